"""In: a Program. Out: the same, with the cheapest guard that lets no doubtful row through.

The error bound is run on thousands of wild rows. If it passes them all, there is no guard. If it passes all within some
limits, the guard is those limits. Otherwise it is the bound itself. A row that fails gets the bound at its sharpest.
"""

import math
from dataclasses import replace

import numpy as np

from glmgen.compiler.ir import Node, Program, interpret, schedule
from glmgen.compiler.ir.review import MOST_SLOTS_FOR_THIRDS, Review, standard
from glmgen.compiler.oracle.sampling import wild_rows
from glmgen.compiler.problem import Problem

# Ordinary rows must lie inside. What is in the user's own units may be large.
_SLOT_LIMITS, _COUNT_LIMITS, _MEASURE_LIMITS = (100.0, 36, 25, 16, 12, 8, 5), (1e9, 1e6, 2e4, 500), (1e9, 1e6)
_CONSTANT_LIMITS = (1e5, 1e4, 1e3, 256, 64, 16, 4, 1)
# The rows of a round, unless that would take more than so many operations.
_ROWS, _MOST_WORK, _MOST_ROUNDS = 6_000, 30_000_000, 8
# Rows are flagged at this share of the tolerance, which leaves the rest for those in between.
_MARGIN = 0.5
# A longer bound is left to NumPy, for a C compiler would take seconds.
_LONGEST_SECOND_GUARD = 6_000


def guarded(problem: Problem, program: Program) -> Program:
    slots, review = len(program.slots), Review(program)
    trial = None if problem.is_costly else _Trial(problem, program)
    limits = trial.limits() if trial else None
    if trial is None or limits is None:
        constant_limit = 4.0 if slots == 1 else 16.0 if program.has_loops else 256.0
        f_share = 1.0 if program.constant.op == "constant" and program.has_loops else 0.5 / constant_limit
        guards = tuple(review.guard(order, f_share) for order in range(3))
    else:
        constant_limit = trial.constant_limit()
        guards = (review.all_of(_tests(program, limits)),) * 3 if np.isfinite(limits).any() else ()
    program = replace(program, constant_limit=math.inf if program.constant.op == "constant" else constant_limit)
    if not guards or guards[2].op == "constant":
        return program
    program = replace(program, guards=guards, wide=False)
    if program.is_large or program.has_loops:
        return program
    tests = review.verdicts(2, 3 if slots == 1 else 2)
    if math.isfinite(program.constant_limit):
        tests.append(review.whole_verdict() | (program.constant_limit * review.whole_scale() < abs(program.constant)))
    second = review.all_of(tests)
    is_worthwhile = (limits is not None or slots == 1) and len(schedule([second])) <= _LONGEST_SECOND_GUARD
    return replace(program, second_guard=second if is_worthwhile else None)


def _tests(program: Program, limits: np.ndarray) -> list[Node]:
    inputs = map(program.f.graph.input, (*program.slots, *program.data))
    sides = [
        (sign * x, limit)
        for x, pair in zip(inputs, limits.T, strict=True)
        for sign, limit in zip((-1, 1), pair, strict=True)
    ]
    return [x <= float(limit) for x, limit in sides if math.isfinite(limit)]


class _Trial:
    """Limits have a row for -x and one for x, and a column for each input."""

    def __init__(self, problem: Problem, program: Program) -> None:
        self._problem, self._program, self._random = problem, program, np.random.default_rng(0)
        review, slots = Review(program, _MARGIN), len(program.slots)
        scale_order = 3 if slots <= MOST_SLOTS_FOR_THIRDS else 1 if program.is_large else 2
        verdict = review.all_of(review.verdicts(2, scale_order))
        excess = abs(program.constant) / review.whole_scale()
        self._nodes = [verdict, review.whole_verdict(), excess, *review.results(2)]
        self._count = min(_ROWS, max(_MOST_WORK // len(schedule(self._nodes)), 200))
        self._least_excess = np.inf
        self._ladders: list[tuple[float, ...]] = [
            _SLOT_LIMITS if j in problem.linked or problem.supports[0].discrete else _MEASURE_LIMITS
            for j in range(slots)
        ]
        self._ladders += [_COUNT_LIMITS if support.discrete else _MEASURE_LIMITS for support in problem.supports]

    def limits(self) -> np.ndarray | None:
        """Narrow them until a fresh round has no flagged row inside. None if nothing is narrow enough."""
        limits, seen, flags = np.full((2, len(self._ladders)), np.inf), [], []
        for _ in range(_MOST_ROUNDS):
            rows, is_flagged = self._round(limits)
            if not is_flagged.any():
                return limits if len(rows) else None
            seen.append(np.stack([-rows, rows], axis=1))
            flags.append(is_flagged)
            sides, flagged = np.concatenate(seen), np.concatenate(flags)
            while (flagged & (inside := (sides <= limits).all(axis=(1, 2)))).any():
                if not self._narrow(limits, sides[inside], flagged[inside]):
                    return None
        return None

    def constant_limit(self) -> float:
        share, _ = standard(len(self._program.slots))
        return float(next(k for k in _CONSTANT_LIMITS if k == 1 or k < min(self._least_excess / 2, share * 2**49)))

    def _narrow(self, limits: np.ndarray, sides: np.ndarray, flagged: np.ndarray) -> bool:
        """Make the cut in which flagged rows are the densest."""
        cuts = [
            (flagged[is_cut].sum() / (is_cut.sum() + 30), limit, side, column)
            for column, ladder in enumerate(self._ladders)
            for side in (0, 1)
            for limit in ladder
            if flagged[is_cut := sides[:, side, column] > limit].any()
        ]
        if cuts:
            _, limit, side, column = max(cuts)
            limits[side, column] = limit
        return bool(cuts)

    def _round(self, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows inside the limits whose results are finite, and which of them are flagged."""
        rows = wild_rows(self._problem, 4 * self._count, self._random)
        rows = rows[((-rows <= limits[0]) & (rows <= limits[1])).all(axis=1)]
        rows = rows[self._run([self._program.valid & self._program.domain], rows)[:, 0] != 0][: self._count]
        found = self._run(self._nodes, rows)
        if self._program.wide and not np.isfinite(limits).any():
            again = np.flatnonzero(~np.isfinite(found[:, 3:]).all(axis=1))[: self._count // 20]
            with np.errstate(over="ignore"):
                found[again] = self._run(self._nodes, rows[again].astype(np.longdouble))
        is_finite = (abs(found[:, 3:]) < 1e300).all(axis=1)
        passes, whole_passes, excess = found[is_finite, :3].T
        is_flagged = (passes == 0) | ((whole_passes == 0) & ~(excess > 2))
        self._least_excess = excess[(whole_passes == 0) & ~is_flagged].min(initial=np.inf)
        return rows[is_finite], is_flagged

    def _run(self, nodes: list[Node], rows: np.ndarray) -> np.ndarray:
        return interpret(nodes, dict(zip((*self._program.slots, *self._program.data), rows.T.copy(), strict=True)))

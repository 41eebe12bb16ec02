"""High-precision values of the density as it was declared, with derivatives by finite differences."""

import math
from collections import Counter
from collections.abc import Container, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from glmgen.compiler.ir import indices
from glmgen.compiler.oracle.arithmetic import Imprecise, OutOfReach, Undefined
from glmgen.compiler.oracle.evaluation import RULE_BITS, Divergent, Evaluation
from glmgen.compiler.problem import Problem

_MAX_BITS = 6_000
# At each higher precision, mpmath's gamma function takes seconds to prepare.
_MAX_BITS_WITH_GAMMA = 2_000
_STEP_BITS, _STEP_BITS_IN_LOOPS = 72, 44
_FLOOR_BITS = 215  # 2⁻²¹⁵ is far below 1e-60, the smallest error that the standard counts.


def holds(problem: Problem, data: Sequence[float]) -> bool:
    """Say whether a row of data meets `where`."""
    try:
        return Evaluation(problem, 128).meets_where(data)
    except (Undefined, Imprecise, OutOfReach, ZeroDivisionError):
        return False


class Reference:
    """The true f and its distinct derivatives at one point, in the order of `indices`.

    Attributes:
        value: None where there are none to check.
        diverges: Whether a sum or an integral has no value there.
        work: The terms of sums and integrals that it took.
        has_terms: Whether it took a sum or an integral.
        is_unreached: Whether a None is the oracle's failure, where otherwise the point is outside the domain or f is
            beyond a double.
    """

    def __init__(
        self,
        problem: Problem,
        u: Sequence[float],
        data: Sequence[float],
        order: int = 2,
        moved: Container[int] | None = None,
        most_terms: float = math.inf,
    ) -> None:
        """With `moved`, derivatives in any other slot are NaN, which saves nearly all the work where slots are many.

        A point whose sums take more than `most_terms` is given up, and one whose derivatives would has only f.
        """
        self._most_terms, self.work = most_terms, 0
        self._moved = [j for j in range(len(u)) if moved is None or j in moved]
        self.problem, self.u, self.data, self._order = problem, tuple(u), tuple(data), order
        # One slot can set the scale on which another acts, as σ = e⁻¹⁸ does for a location.
        self._step_bits = _STEP_BITS_IN_LOOPS if problem.has_loops else _STEP_BITS
        self._step_bits += min(200, int(1.5 * max(map(abs, u)))) if len(u) > 1 else 0
        self._bits = (order + 1) * self._step_bits + (_FLOOR_BITS if len(u) == 1 else 50)
        self._nudge, self._rule_bits = 0, RULE_BITS
        self.is_unreached = self.diverges = self.has_terms = False
        self.exact = None if self._is_at_a_kink() else self._find()
        self.value = None if self.exact is None else np.array([float(v) for v in self.exact])

    @cached_property
    def scale(self) -> np.ndarray:
        """|v| + Σ (|u| + 1)|∂v/∂u| + |y ∂v/∂y|: how far rounding the inputs can move each value, in its units."""
        assert self.exact is not None
        evaluation = Evaluation(self.problem, self._bits, self._rule_bits)
        step, total = evaluation.mp.ldexp(1, -self._step_bits), [abs(v) for v in self.exact]
        moves = [(j, step * (abs(x) + 1)) for j, x in enumerate(self.u) if j in self._moved]
        if not self.problem.supports[0].discrete and 0 < abs(self.data[0]) < math.inf:
            moves.append((len(self.u), step * self.data[0]))
        for position, distance in moves:
            try:
                moved = self._derivatives(evaluation, {position: distance})
            except (Undefined, Imprecise, OutOfReach):
                continue
            total = [
                t + abs(m - v) / step if v is not math.nan else t
                for t, m, v in zip(total, moved, self.exact, strict=True)
            ]
        return np.array([float(t) for t in total])

    def _find(self) -> list[Any] | None:
        needed = self._bits
        self._bits += 32 if self.problem.nesting else 64
        has_gamma = self.problem.expression.has(sp.gamma, sp.beta, sp.binomial, sp.loggamma)
        most = min(_MAX_BITS, _MAX_BITS_WITH_GAMMA + needed if has_gamma else math.inf)
        while self._bits <= most:
            evaluation = Evaluation(self.problem, self._bits, self._rule_bits)
            evaluation.reductions.most_work = self._most_terms
            try:
                value, error = self._at(evaluation, {})
                if abs(value) > 1e300 and error < evaluation.mp.mag(value) + self._bits - 40:
                    return None
                cancelled = max(error - max(evaluation.mp.mag(value), 0), 0)
                is_rule_too_rough = evaluation.reductions.has_terms and self._rule_bits < cancelled + 40
                if self._bits < needed + error or is_rule_too_rough:
                    self._bits = max(self._bits, 64 * math.ceil((needed + error) / 64 + 0.5))
                    self._rule_bits = max(self._rule_bits, int(cancelled) + 48)
                    continue
                # A rule is chosen in about three times the work of applying it.
                evaluations = len(self._moved) * (len(self._moved) + 1)
                if evaluation.reductions.work * (1 + evaluations / 3) > self._most_terms:
                    self._moved = []
                evaluation.reductions.most_work = math.inf
                values = self._derivatives(evaluation, {})
                self.has_terms = evaluation.reductions.has_terms
                return None if self._nudge and self._is_pole(evaluation, values) else values
            except OutOfReach:
                break
            except Divergent:
                self.diverges = True
                return None
            except (Undefined, Imprecise) as failure:
                if not self._nudge and self._may_be_singular():
                    self._nudge = 1
                    self._bits, needed = self._bits + 2 * self._step_bits, needed + self._step_bits
                elif isinstance(failure, Undefined):
                    return None
                else:
                    self._bits = int(most) if most > self._bits > most / 2 else 2 * self._bits
            finally:
                self.work += evaluation.reductions.work
        self.is_unreached = True
        return None

    def _is_at_a_kink(self) -> bool:
        """There each side has its own derivatives."""
        for gap in self.problem.gaps:
            with suppress(Undefined, Imprecise, OutOfReach):
                if abs(Evaluation(self.problem, 128).value(gap, self.u, self.data)) < 1e-14:
                    return True
        return False

    def _is_pole(self, evaluation: Evaluation, values: Sequence[Any]) -> bool:
        """Beside a removable singularity, the slopes foretell the value a little way off."""
        moves = {j: 2.0**-60 * (j + 1) for j in self._moved}
        change, foretold = self._at(evaluation, moves)[0] - values[0], sum(values[1 + j] * d for j, d in moves.items())
        return bool(abs(change - foretold) > 0.1 * abs(foretold) + 2.0**-80 * (1 + abs(values[0])))

    def _may_be_singular(self) -> bool:
        """Whether a slot is 0, or as large as a datum or another slot."""
        return any(abs(x) in map(abs, (0, *self.data, *self.u[:j])) for j, x in enumerate(self.u))

    def _at(self, evaluation: Evaluation, shifts: dict[int, Any]) -> tuple[Any, float]:
        mp, count = evaluation.mp, len(self.u)
        point = [mp.mpf(x) + shifts.get(i, 0) for i, x in enumerate((*self.u, *self.data))]
        # The nudge steps off a removable singularity, such as log1p(ξ)/ξ at 0, by far less than any rounding.
        for j in range(count * self._nudge):
            point[j] += mp.ldexp(3.7 + j / math.pi, -self._step_bits)
        return evaluation.log_density(point[:count], point[count:])

    def _derivatives(self, evaluation: Evaluation, base: dict[int, Any]) -> list[Any]:
        step, known = evaluation.mp.ldexp(1, -self._step_bits), {}

        def at(*moves: tuple[int, int]) -> Any:
            if (key := frozenset(move for move in moves if move[1])) not in known:
                known[key] = self._at(evaluation, base | {j: base.get(j, 0) + k * step for j, k in key})[0]
            return known[key]

        def difference(index: tuple[int, ...]) -> Any:
            if len(set(index)) == len(index) == 2:  # This stencil shares all but two points with the others.
                j, k = index
                along = at((j, 1), (k, 1)) + at((j, -1), (k, -1)) - 2 * at()
                return (along - difference((j, j)) - difference((k, k))) / 2
            stencils = ([((j, k), weight) for k, weight in _STENCILS[n]] for j, n in Counter(index).items())
            return sum(
                math.prod(w for _, w in parts) * at(*(move for move, _ in parts)) for parts in product(*stencils)
            )

        wanted, moved = indices(len(self.u), self._order), set(self._moved)
        return [difference(index) / step ** len(index) if moved.issuperset(index) else math.nan for index in wanted]


# Central differences of each order, as (steps, weight).
_STENCILS = {
    1: ((1, 0.5), (-1, -0.5)),
    2: ((1, 1), (0, -2), (-1, 1)),
    3: ((2, 0.5), (1, -1), (-1, 1), (-2, -0.5)),
}

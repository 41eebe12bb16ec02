"""From a problem to its Program: the oracle chooses among equal forms."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from glmgen.compiler import ir
from glmgen.compiler.accuracy import data_rows, probes
from glmgen.compiler.candidates import Candidate, Strategy
from glmgen.compiler.problem import Problem

# Cheapest first. Most problems need only the first.
_STRATEGIES = {
    "one slot": (
        Strategy(),
        Strategy(complements=True, hoist=False),
        Strategy(second_order=True, hoist=False),
        Strategy(expand_squares=True, hoist=False),
        Strategy(complements=True, second_order=True, hoist=False),
    ),
    "more": (Strategy(), Strategy(expand_squares=True), Strategy(second_order=True)),
}
# A form is good enough when it leaves this much of the tolerance for the points in between.
_MARGIN = 0.5
_FAR = np.array([0, 3, -3, 40, -40, 250, -250, 700, -700, 800, -800, 2_000, -2_000], float)


@lru_cache(maxsize=64)
def derive(problem: Problem) -> ir.Program:
    """Give the first form of the base function that meets the standard at every probe, or else the nearest."""
    scored = []
    for strategy in _STRATEGIES["one slot" if len(problem.slots) == 1 else "more"]:
        program = with_overflow_cure(problem, Candidate(problem, strategy).program())
        points = probes(problem)
        if not points.references:
            return program
        shares = points.errors(run(program, points.u, points.data), exact_above=_MARGIN)
        if shares.max() <= _MARGIN:
            return program
        scored.append((np.log10(np.clip(shares.max(axis=1) / _MARGIN, 1, 1e30)).sum(), program))
    return min(scored, key=lambda pair: pair[0])[1]


def with_overflow_cure(problem: Problem, program: ir.Program) -> ir.Program:
    """Turn on the long double pass if, somewhere far out, it gives finite results where doubles do not."""
    rng, rows = np.random.default_rng(0), np.array(data_rows(problem))
    u = rng.choice(_FAR, (600, len(problem.slots))) * (rng.random((600, len(problem.slots))) < 0.8)
    data = rows[rng.integers(len(rows), size=len(u))]
    failed = ~np.isfinite(run(program, u, data)).all(axis=1)
    cured = np.isfinite(run(replace(program, wide=True), u[failed], data[failed])).all(axis=1)
    return replace(program, wide=bool(cured.any()))


def run(program: ir.Program, u: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Interpret a program. The columns of the result are f, g and the lower triangle of h."""

    def evaluate(nodes: list[ir.Node], columns: np.ndarray) -> np.ndarray:
        return ir.interpret(nodes, dict(zip((*program.slots, *program.data), columns.T, strict=True)))

    columns, outputs = np.hstack([u, data]), list(program.outputs(2).values())
    values = evaluate(outputs, columns)
    with np.errstate(all="ignore"):
        if program.wide:
            rows = ~np.isfinite(values).all(axis=1)
            values[rows] = evaluate(outputs, columns[rows].astype(np.longdouble))
        values[:, :1] += evaluate([program.constant], columns)
    return values

"""Trial runs of a Program, in double and in long double, to find where it overflows or cancels."""

from dataclasses import replace

import numpy as np

from glmgen.compiler.foreign import with_foreign
from glmgen.compiler.ir import Node, Program, interpret
from glmgen.compiler.oracle.probes import Probes, data_rows, scattered, tolerance
from glmgen.compiler.problem import Problem

_FAR = np.array([0, 3, -3, 40, -40, 250, -250, 700, -700, 800, -800, 2_000, -2_000], float)
_TRIAL_ROWS = 3_000
_MOST_SUSPECTS = 8
_SHARE_TO_SUSPECT = 0.2


def run(problem: Problem, program: Program, u: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Interpret a program in the precision of `u`. The result's columns are f, g and the lower triangle of h."""

    def evaluate(nodes: list[Node], columns: np.ndarray) -> np.ndarray:
        return interpret(nodes, dict(zip(problem.inputs, with_foreign(problem, list(columns.T)), strict=True)))

    columns, outputs = np.hstack([u, data]), list(program.outputs(2).values())
    values = evaluate(outputs, columns)
    with np.errstate(all="ignore"):
        if program.wide:
            rows = ~np.isfinite(values).all(axis=1)
            values[rows] = evaluate(outputs, columns[rows].astype(np.longdouble))
        values[:, :1] += evaluate([program.constant], columns)
    return values


def with_overflow_cure(problem: Problem, program: Program) -> Program:
    """Turn on the long double pass if, somewhere far out, it gives finite results where doubles do not."""
    if program.is_large or program.has_loops:
        return program
    rng, rows = np.random.default_rng(0), np.array(data_rows(problem))
    u = rng.choice(_FAR, (600, len(problem.slots))) * (rng.random((600, len(problem.slots))) < 0.8)
    data = rows[rng.integers(len(rows), size=len(u))]
    failed = ~np.isfinite(run(problem, program, u, data)).all(axis=1)
    cured = np.isfinite(run(problem, replace(program, wide=True), u[failed], data[failed])).all(axis=1)
    return replace(program, wide=bool(cured.any()))


def suspects(problem: Problem, program: Program) -> Probes:
    """Search thousands of points for rounding that the inputs do not explain, and ask the oracle about the worst."""
    slots = len(problem.slots)
    u, data = scattered(problem, max(8, _TRIAL_ROWS // max(1, slots**2 // 8)))
    precise_u, step = u.astype(np.longdouble), 2.0**-36
    with np.errstate(all="ignore"):
        precise = run(problem, program, precise_u, data)
        error, scale = abs(run(problem, program, u, data) - precise), abs(precise)
        doubtful = (error > _SHARE_TO_SUSPECT * tolerance(scale, slots)).any(axis=1)
        u, precise_u, data, precise, error, scale = (a[doubtful] for a in (u, precise_u, data, precise, error, scale))
        for moved in np.eye(slots)[:8] if len(u) else ():
            scale += abs(run(problem, program, precise_u + moved * step * (abs(u) + 1), data) - precise) / step
        # Noise in the long double values inflates this scale, so an error as large as a millionth is suspect anyway.
        allowed = np.minimum(tolerance(scale, slots), tolerance(1e6 * abs(precise), slots))
        shares = np.where(abs(precise) < 1e300, error / allowed, 0).max(axis=1, initial=0)
    worst = [row for row in np.argsort(-shares, kind="stable")[:_MOST_SUSPECTS] if shares[row] > _SHARE_TO_SUSPECT]
    return Probes.at(problem, [(tuple(u[row].tolist()), tuple(data[row].tolist())) for row in worst])

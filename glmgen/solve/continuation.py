"""The maximum of an objective that is not smooth, as the limit of the maxima of ever less smoothed ones.

Kinks are rounded, cusps are blunted, and walls get a barrier. Each maximum is off by a multiple of the smoothing's
width, so two of them foretell the next, and at last the limit.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from glmgen.arrays import Array
from glmgen.expander import Penalised
from glmgen.solve.ending import Maximum, ended, height, is_no_lower
from glmgen.solve.loop import climb
from glmgen.solve.settings import Settings

# A stage is solved if no more than this is left of its decrement.
_SOLVED = 1e-6


class Stage(NamedTuple):
    objective: Penalised
    tolerance: float


class Smoothing(ABC):
    """`shrinking` is the ratio of one stage's width to the next one's."""

    shrinking: float

    @abstractmethod
    def narrower(self, beta: Array) -> Stage | None:
        """The next stage, given the maximum of the last; or None if that was the finest."""


class Solver(ABC):
    """What maximises each stage."""

    @abstractmethod
    def maximum(self, stage: Stage, start: Array) -> Maximum: ...

    def height(self, objective: Penalised, beta: Array) -> float:
        """With whatever the solver itself takes from the objective."""
        return height(objective, beta)


class NewtonSolver(Solver):
    def __init__(self, settings: Settings) -> None:
        self._settings = replace(settings, method="auto")

    def maximum(self, stage: Stage, start: Array) -> Maximum:
        settings = replace(self._settings, tolerance=stage.tolerance)
        return ended(stage.objective, climb(stage.objective, start, settings, roughly=True))


def continued(objective: Penalised, smoothing: Smoothing, solver: Solver, first: Maximum) -> Maximum:
    """From the maximum of the widest stage, to the highest point of the true objective that any stage leads to."""
    last, before, trace = first, first.coef, list(first.trace)
    seen = [first.coef]
    while (stage := smoothing.narrower(last.coef)) is not None:
        foretold = last.coef + (last.coef - before) / smoothing.shrinking
        start = max((last.coef, foretold), key=partial(solver.height, stage.objective))
        before, last = last.coef, solver.maximum(stage, start)
        trace += last.trace
        seen.append(last.coef)
        if last.status == "boundary":
            break
    seen.append(last.coef + (last.coef - before) / (smoothing.shrinking - 1))
    heights = [solver.height(objective, beta) for beta in seen]
    # Of points that are as high, the latest is the nearest to the limit.
    best = max(number for number, value in enumerate(heights) if is_no_lower(value, max(heights)))
    return first._replace(
        objective=objective,
        coef=seen[best],
        value=heights[best],
        status=first.status if abs(last.decrement) < _SOLVED else _unsolved(last.status),
        decrement=last.decrement,
        trace=trace,
        newton=None,
    )


def _unsolved(status: str) -> str:
    return status if status in ("max_iter", "boundary") else "stalled"

"""Maxima on the boundary of a parameter's range, where a link lets the predictor leave it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from glmgen.arrays import Array, Mask
from glmgen.expander import Expansion, Likelihood, Penalised
from glmgen.expander.chunked import call_base
from glmgen.expander.penalised import as_penalties
from glmgen.solve.continuation import Smoothing, Solver, Stage, continued
from glmgen.solve.curvature.sparse import least_squares
from glmgen.solve.ending import Maximum, ended
from glmgen.solve.loop import Ascent, NotFiniteError
from glmgen.solve.settings import TOLERANCE

_BARRIER_WEIGHTS = 10.0 ** np.arange(-1, -12, -2)
_MOST_WALLS, _MOST_CORRECTIONS = 4, 10
# So far along a link, as with the variance of an exact fit, a wall is only where the doubles end.
_OVERFLOWING = 300


@dataclass(frozen=True)
class Barrier:
    """A base function, weight · log(side · (bound - u)), that keeps one slot's predictors on their side of a wall."""

    slot: int
    bound: float
    side: float
    weight: float = 1.0

    def __call__(self, u: Array, y: Array, known: Any, order: int) -> tuple[Array, Array, Array]:
        u = u.reshape(len(u), -1)
        gap, g, h = self.bound - u[:, self.slot], np.zeros(u.shape), np.zeros((*u.shape, u.shape[1]))
        g[:, self.slot], h[:, self.slot, self.slot] = -self.weight / gap, -self.weight / gap**2
        return self.weight * np.log(self.side * gap), g, h


class _Fading(Smoothing):
    """Barriers of ever less weight."""

    shrinking = 100.0

    def __init__(self, objective: Penalised, walls: list[Barrier]) -> None:
        self._objective, self._walls, self._weights = objective, walls, iter(_BARRIER_WEIGHTS)

    def narrower(self, beta: Array) -> Stage | None:
        if (weight := next(self._weights, None)) is None:
            return None
        model = self._objective.model
        barriers = as_penalties([model.replace(base=replace(wall, weight=weight)) for wall in self._walls])
        return Stage(Penalised(model, [*self._objective.penalties, *barriers]), TOLERANCE)


class _Sliding(Solver):
    """Each stage gets a verdict, since it may be jammed against a further wall."""

    def __init__(self, run: Callable[[Penalised, Array], Ascent], jammed: Ascent) -> None:
        self._run, self.latest = run, jammed

    def maximum(self, stage: Stage, start: Array) -> Maximum:
        self.latest = self._run(stage.objective, start)
        trace = [row._replace(method="barrier") for row in self.latest.trace]
        return ended(stage.objective, self.latest)._replace(trace=trace)


def along_walls(
    objective: Penalised, start: Array, jammed: Ascent, run: Callable[[Penalised, Array], Ascent]
) -> tuple[Ascent, list[int]]:
    """Go on from a point jammed against the edge of a predictor's range, and say which slots have such an edge.

    Newton's steps cannot slide along a wall, so they may stop far from the best point, even if that is inside.
    A fading barrier leads there.
    """
    model, best, solver = objective.likelihood, jammed, _Sliding(run, jammed)
    walls: list[Barrier] = []
    while model is not None and len(walls) < _MOST_WALLS and (wall := _find_wall(model, solver.latest)):
        walls.append(wall)
        if abs(wall.bound) > _OVERFLOWING and wall.slot in getattr(model.in_memory.base, "linked", list)():
            break
        inside = 0.9 * solver.latest.last.point.beta + 0.1 * start
        try:
            slid = continued(objective, _Fading(objective, walls), solver, ended(objective, best)._replace(coef=inside))
            last = run(objective, slid.coef)
        except NotFiniteError:  # The wall is not at the same place in every row.
            break
        if last.value >= best.value:
            best = last.after(slid.trace)
        if solver.latest.status != "boundary":
            break
    return best, [wall.slot for wall in walls]


def _find_wall(model: Likelihood, jammed: Ascent) -> Barrier | None:
    beta, step = jammed.last.point.beta, jammed.last.step
    first = None
    for length in 0.25 ** np.arange(40):  # The shortest step that still crosses picks out the nearest wall.
        crossing = [row for row in model.reduce(partial(_crossing, beta, length * step)) if row]
        if not crossing:
            break
        first = crossing[0]
    if first is None:
        return None
    row, inside, outside = first
    for slot in range(len(inside)):

        def is_valid(value: float, slot: int = slot) -> bool:
            u = np.where(np.arange(len(inside)) == slot, value, inside)[None]
            return bool(np.isfinite(call_base(row.base, u, row.y, row.known, 0)[0][0]))

        low, high = inside[slot], outside[slot]
        if not is_valid(high):
            for _ in range(60):
                middle = (low + high) / 2
                low, high = (middle, high) if is_valid(middle) else (low, middle)
            return Barrier(slot, low, np.sign(outside[slot] - inside[slot]))
    return None


def _crossing(beta: Array, step: Array, part: Expansion) -> tuple[Expansion, Array, Array] | None:
    """A row that the step takes out of the domain, with its predictors before and after."""
    is_out = ~np.isfinite(part.weighted(part.rows(beta + step, 0)[0]))
    if not is_out.any():
        return None
    row = part.take(np.flatnonzero(is_out)[:1])
    return row, row.predictors(beta)[0], row.predictors(beta + step)[0]


def led_inside(model: Likelihood, inside: Array, wanted: Array, free: Mask) -> Array:
    """Change the `free` coefficients of a point that is out of range, until its rows are on the side of `inside`."""
    tried = [wanted]

    def targets(part: Expansion) -> tuple[Mask, Array]:
        """The rows that have been out, and for each, predictors a little further in than at `inside`."""
        has_left, origin = np.zeros(part.n_rows, bool), part.predictors(inside)
        aims = part.predictors(tried[-1]).copy()
        for beta in tried[::-1]:
            is_out = ~np.isfinite(part.weighted(part.rows(beta, 0)[0]))
            aims[is_out], has_left = (origin - 0.1 * part.moves(beta - inside))[is_out], has_left | is_out
        return has_left, aims - part.predictors(tried[-1])

    def stressed(part: Expansion) -> Expansion:
        return part.replace(counts=np.where(targets(part)[0], 1.0, 1e-8) * (part.weights > 0), precision=None)

    while len(tried) < _MOST_CORRECTIONS and not np.isfinite(model(tried[-1], 0)[0]):
        pulls = model.total(lambda part: stressed(part).assemble(targets(part)[1])[0])
        beta = tried[-1].copy()
        beta[free] += least_squares(model.map(stressed).with_columns(free), pulls[free])
        tried = [*tried, beta]
    return tried[-1]

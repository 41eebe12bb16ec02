"""Maxima that are not interior: coefficients that drift to infinity, and predictors that meet a wall."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from glmgen.expander import Expansion, Objective
from glmgen.expander.arrays import Array
from glmgen.expander.chunked import call_base
from glmgen.solve.loop import NotFiniteError, Solution
from glmgen.solve.parts import counted, moves, row_weights, split, total
from glmgen.solve.rank import Mask, column_squares

# At a true maximum the last step is a vanishing share of each coefficient; in a drift it is a few per cent.
_SUSPECT_SHARE = 1e-3
_BARRIER_WEIGHTS = 10.0 ** np.arange(-1, -12, -2)
_MOST_WALLS = 4


class Drift(NamedTuple):
    """The coefficients that run away, and whether the rows that they move are predicted with certainty."""

    columns: Mask
    is_certain: bool


def find_drift(objective: Objective, solution: Solution) -> Drift | None:
    """See whether the curvature dies away along the last step, as it does when the maximum lies at infinity."""
    beta, step = solution._point.beta, solution._step
    if not (np.abs(step) > _SUSPECT_SHARE * np.abs(beta)).any() or not solution.trace[-1].decrement < 1e-3:
        return None
    model, others = split(objective)

    def bend(at: Array) -> float:
        def of_part(part: Expansion) -> float:
            move = moves(part, step)
            return counted(part, np.einsum("nj,njk,nk->n", move, part.rows(at)[2], move)).sum()

        own = 0.0 if model is None else total(model, of_part)
        return abs(own + sum(step @ (term.hessian_operator(at) @ step) for term in others))

    here = bend(beta)
    if not (bend(beta + 3 * step) < 0.5 * here and bend(beta + 6 * step) < 0.5 * here):
        return None
    if model is None:
        return Drift(np.abs(step) > _SUSPECT_SHARE * np.abs(beta), False)
    largest = max(model.reduce(lambda part: np.abs(moves(part, step)[row_weights(part) > 0]).max(initial=0)))

    def is_certain(part: Expansion) -> bool:
        is_moved = (np.abs(moves(part, step)).max(axis=1) > 0.01 * largest) & (row_weights(part) > 0)
        return bool((np.abs(part.rows(beta, 0)[0][is_moved]) < 1e-3).all())

    effects = np.abs(step) * np.sqrt(column_squares(model))
    return Drift(effects > 1e-4 * effects.max(), all(model.reduce(is_certain)))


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


def along_walls(
    objective: Objective, start: Array, jammed: Solution, run: Callable[[Objective, Array], Solution]
) -> tuple[Solution, list[int]]:
    """Go on from a point jammed against the edge of a predictor's range, and say which slots have such an edge.

    Newton's steps cannot slide along a wall, so they may stop far from the best point, even if that is inside.
    A fading barrier leads there.
    """
    model, best = split(objective)[0], jammed
    walls: list[Barrier] = []
    while model is not None and len(walls) < _MOST_WALLS and (wall := _find_wall(model, jammed)):
        walls.append(wall)
        beta, trace = 0.9 * jammed._point.beta + 0.1 * start, list(best.trace)
        try:
            for weight in _BARRIER_WEIGHTS:
                barriers = [model.replace(base=Barrier(w.slot, w.bound, w.side, weight)) for w in walls]
                jammed = run(sum(barriers, objective), beta)
                beta = jammed._point.beta
                trace += [row._replace(method="barrier") for row in jammed.trace]
                if jammed.status == "boundary":
                    break
            last = run(objective, beta)
        except NotFiniteError:  # The wall is not at the same place in every row.
            break
        if last.value >= best.value:
            best, last.trace = last, trace + last.trace
        if jammed.status != "boundary":
            break
    return best, [wall.slot for wall in walls]


def _find_wall(model: Expansion, jammed: Solution) -> Barrier | None:
    beta, step = jammed._point.beta, jammed._step
    first = None
    for length in 0.25 ** np.arange(40):  # The shortest step that still crosses picks out the nearest wall.
        crossing = [row for row in model.reduce(lambda part, t=length: _crossing(part, beta, t * step)) if row]  # type: ignore[misc]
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


def _crossing(part: Expansion, beta: Array, step: Array) -> tuple[Expansion, Array, Array] | None:
    """A row that the step takes out of the domain, with its predictors before and after."""
    is_out = ~np.isfinite(counted(part, part.rows(beta + step, 0)[0]))
    if not is_out.any():
        return None
    row = part.take(np.flatnonzero(is_out)[:1])
    return row, row.predictors(beta)[0], row.predictors(beta + step)[0]

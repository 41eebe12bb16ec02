"""Stopping points that are not interior maxima: drifts to infinity, inflections, and walls."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from glmgen.expander import Expansion, Objective
from glmgen.expander.arrays import Array
from glmgen.expander.chunked import call_base
from glmgen.solve.loop import NotFiniteError, Solution
from glmgen.solve.parts import counted, moves, row_weights, split
from glmgen.solve.rank import Mask, column_squares

# At a true maximum the last step is a vanishing share of each coefficient; in a drift it is a few per cent.
_SUSPECT_SHARE = 1e-3
_SUSPECT_RCOND = 1e-11
_NEARLY_FLAT = 1e-3
_FAR_MOVE = 50.0
_BARRIER_WEIGHTS = 10.0 ** np.arange(-1, -12, -2)
_MOST_WALLS = 4


class Drift(NamedTuple):
    """The coefficients that run away, and whether the rows that they move are predicted with certainty."""

    columns: Mask
    is_certain: bool


def clearest_drift(objective: Objective, solution: Solution) -> tuple[Solution, Drift | None]:
    """Look where the drift was not yet lost in rounding error, if going on from there gained next to nothing."""
    for earlier in reversed(solution._creeping):
        is_as_good = solution.value - earlier.value < 1e-6 + 10 * earlier.trace[-1].decrement
        if is_as_good and (drift := _find_drift(objective, earlier)):
            return earlier, drift
    return solution, None if solution.status == "boundary" else _find_drift(objective, solution)


def _find_drift(objective: Objective, solution: Solution) -> Drift | None:
    """See whether the curvature dies away in some direction, as it does when the maximum lies at infinity."""
    if not solution.trace[-1].decrement < _NEARLY_FLAT:
        return None
    beta, (model, others) = solution._point.beta, split(objective)

    def bend(step: Array, length: float) -> float:
        at = beta + length * step

        def of_part(part: Expansion) -> float:
            move = moves(part, step)
            return counted(part, np.einsum("nj,njk,nk->n", move, part.rows(at)[2], move)).sum()

        own = 0.0 if model is None else model.total(of_part)
        return abs(own + sum(step @ (term.hessian_operator(at) @ step) for term in others))

    def dies_away(step: Array, here: float) -> bool:
        # So far along that only rounding error is left, the curvature can still be seen to have been larger.
        ahead = max(bend(step, 3), bend(step, 6)) if here else 0.0
        return ahead <= 0.5 * here or 100 * max(here, ahead) < min(bend(step, -1), 100 * _NEARLY_FLAT)

    def along(step: Array) -> Drift | None:
        here = bend(step, 0) if step.any() else np.inf
        if not (here < _NEARLY_FLAT and dies_away(step, here)):
            return None
        if model is None:
            return Drift(np.abs(step) > _SUSPECT_SHARE * np.abs(beta), False) if here else None
        largest = _largest_move(model, step)
        is_certain = _moves_only_certain(model, beta, step, 0.01 * largest)
        # After a far move, no curvature at all is an underflow, not aliasing.
        if not (here or is_certain or largest > _FAR_MOVE):
            return None
        effects = np.abs(step) * np.sqrt(column_squares(model))
        return Drift(effects > 1e-4 * effects.max(), is_certain)

    def first(steps: Iterable[Array]) -> Drift | None:
        return next(filter(None, map(along, steps)), None)

    found = first(_suspect_steps(model, solution))
    if found is None or model is None or len(model.slices) == 1:
        return found
    # Each slot may drift for a reason of its own, and the faster one hides the other.
    steps = [*_suspect_steps(model, solution), beta / 4]
    masks = [np.isin(np.arange(len(beta)), range(span.start, span.stop)) for span in model.slices]
    drifts = [found, *filter(None, (first(mask * step for step in steps) for mask in masks))]
    return Drift(np.any([drift.columns for drift in drifts], axis=0), any(drift.is_certain for drift in drifts))


def _suspect_steps(model: Expansion | None, solution: Solution) -> Iterator[Array]:
    """Directions worth a closer look. An ordinary fit has none, and so pays nothing."""
    beta, curvature = solution._point.beta, solution._curvature
    if (is_suspect := np.abs(solution._step) > _SUSPECT_SHARE * np.abs(beta)).any():
        yield from (solution._step, is_suspect * beta / 4)
    if model is None or curvature is None or (curvature.basis is None and curvature.rcond > _SUSPECT_RCOND):
        return
    # Far along a drift, rounding hides it from the step. Inverse iteration finds where the rows say the least.
    weakest = beta
    for _ in range(2):
        weakest = curvature.solve(model.total(partial(_gram_product, weakest)))
        weakest = weakest / _largest_move(model, weakest)
    if np.isfinite(weakest).all():
        for length in (1.0, _largest_move(model, beta) / 4):  # Tails may fall exponentially, or only as a power.
            yield from (length * weakest, -length * weakest)


def _gram_product(vector: Array, part: Expansion) -> Array:
    return part.assemble(moves(part, vector))[0]


def _largest_move(model: Expansion, step: Array) -> float:
    return max(model.reduce(lambda part: np.abs(moves(part, step)[row_weights(part) > 0]).max(initial=0)))


def _moves_only_certain(model: Expansion, beta: Array, step: Array, least: float) -> bool:
    """Whether every row that the step moves by more than `least` already has a probability of about 1."""

    def of_part(part: Expansion) -> bool:
        is_moved = (np.abs(moves(part, step)).max(axis=1) > least) & (row_weights(part) > 0)
        return bool((np.abs(part.rows(beta, 0)[0][is_moved]) < _NEARLY_FLAT).all())

    return least > 0 and all(model.reduce(of_part))


def past_inflection(objective: Objective, solution: Solution) -> Array | None:
    """A higher point ahead, if there is one. Newton's method creeps toward an inflection as if it were a maximum."""
    decrements = [row.decrement for row in solution.trace[-3:]]
    if not solution.converged or len(decrements) < 3 or decrements[2] < 1e-3 * decrements[0]:
        return None
    ahead = [solution.coef + 4.0**power * solution._step for power in range(1, 16)]
    values = np.nan_to_num([objective(beta, 0)[0] for beta in ahead], nan=-np.inf)
    return ahead[values.argmax()] if values.max() > solution.value + 1e-6 else None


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
    is_out = ~np.isfinite(counted(part, part.rows(beta + step, 0)[0]))
    if not is_out.any():
        return None
    row = part.take(np.flatnonzero(is_out)[:1])
    return row, row.predictors(beta)[0], row.predictors(beta + step)[0]

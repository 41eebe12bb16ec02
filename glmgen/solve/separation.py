"""Separation, and any other maximum that lies at infinity."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array, Mask
from glmgen.data.rows import weighted
from glmgen.expander import Expansion, Likelihood, Penalised
from glmgen.solve.convergence import still_moving
from glmgen.solve.curvature.base import Curvature
from glmgen.solve.curvature.sparse import least_squares
from glmgen.solve.loop import Ascent

_SUSPECT_RCOND = 1e-11
_NEARLY_FLAT = 1e-3
_FAR_MOVE = 50.0
# A row is faint if its curvature is below this share of the mean.
_FAINT = 1e-4


class Drift(NamedTuple):
    """The coefficients that run away, and whether the rows that they move are predicted with certainty."""

    columns: Mask
    is_certain: bool


def clearest_drift(objective: Penalised, ascent: Ascent) -> tuple[Ascent, Drift | None]:
    """Look where the drift was not yet lost in rounding error, if going on from there gained next to nothing."""
    for earlier in reversed(ascent.creeping):
        is_as_good = ascent.value - earlier.value < 1e-6 + 10 * earlier.trace[-1].decrement
        if is_as_good and (drift := _find_drift(objective, earlier)):
            return earlier, drift
    return ascent, None if ascent.status == "boundary" else _find_drift(objective, ascent)


def _find_drift(objective: Penalised, ascent: Ascent) -> Drift | None:
    """See whether the curvature dies away in some direction, as it does when the maximum lies at infinity."""
    if not ascent.trace[-1].decrement < _NEARLY_FLAT:
        return None
    beta, model, others = ascent.last.point.beta, objective.likelihood, objective.penalties
    is_wide = ascent.last.curvature is not None and not ascent.last.curvature.is_dense

    def bend(step: Array, length: float) -> float:
        at = beta + length * step

        def of_part(part: Expansion) -> float:
            move = part.moves(step)
            return part.weighted(np.einsum("nj,njk,nk->n", move, part.rows(at)[2], move)).sum()

        own = 0.0 if model is None else model.total(of_part)
        return abs(own + sum(float(step @ (term.hessian_operator(at) @ step)) for term in others))

    def dies_away(step: Array, here: float) -> bool:
        # So far along that only rounding error is left, the curvature can still be seen to have been larger.
        ahead = max(bend(step, 3), bend(step, 6)) if here else 0.0
        behind = (min(bend(step, -length), 100 * _NEARLY_FLAT) for length in ways_back(step))
        return ahead <= 0.5 * here or any(100 * max(here, ahead) < earlier for earlier in behind)

    def ways_back(step: Array) -> Iterator[float]:
        """A wide fit's first steps can leap hundreds of units along a drift, unless a penalty holds it."""
        yield 1.0
        if model is not None and is_wide and not any((moved(step) & term.curved(beta)).any() for term in others):
            yield _largest_move(model, beta) / _largest_move(model, step)

    def moved(step: Array) -> Mask:
        effects = np.abs(step) * np.sqrt(objective.model.squares())
        return effects > 1e-4 * effects.max()

    def along(step: Array) -> Drift | None:
        here = bend(step, 0) if step.any() else np.inf
        if not (here < _NEARLY_FLAT and dies_away(step, here)):
            return None
        if model is None:
            return Drift(still_moving(ascent.last._replace(step=step)), False) if here else None
        largest = _largest_move(model, step)
        is_certain = _moves_only_certain(model, beta, step, 0.01 * largest)
        # After a far move, no curvature at all is an underflow, not aliasing.
        if not (here or is_certain or largest > _FAR_MOVE):
            return None
        return Drift(moved(step), is_certain)

    def first(steps: Iterable[Array]) -> Drift | None:
        return next(filter(None, map(along, steps)), None)

    found = first(_suspect_steps(model, ascent))
    if found is None or model is None or len(model.slices) == 1:
        return found
    # Each slot may drift for a reason of its own, and the faster one hides the other.
    steps = [*_suspect_steps(model, ascent), beta / 4]
    masks = [np.isin(np.arange(len(beta)), range(span.start, span.stop)) for span in model.slices]
    drifts = [found, *filter(None, (first(mask * step for step in steps) for mask in masks))]
    return Drift(np.any([drift.columns for drift in drifts], axis=0), any(drift.is_certain for drift in drifts))


def _suspect_steps(model: Likelihood | None, ascent: Ascent) -> Iterator[Array]:
    """Directions worth a closer look. An ordinary fit has none, and so pays nothing."""
    beta, curvature = ascent.last.point.beta, ascent.last.curvature
    if (is_suspect := still_moving(ascent.last)).any():
        yield from (ascent.last.step, is_suspect * beta / 4)
    if model is None or curvature is None:
        return
    # Far along a drift, rounding hides it from the step.
    weakest = _by_inverse_iteration(model, beta, curvature) if curvature.is_dense else _by_faint_rows(model, beta)
    if weakest is not None and np.isfinite(weakest := weakest / _largest_move(model, weakest)).all():
        for length in (1.0, _largest_move(model, beta) / 4):  # Tails may fall exponentially, or only as a power.
            yield from (length * weakest, -length * weakest)


def _by_inverse_iteration(model: Likelihood, beta: Array, curvature: Curvature) -> Array | None:
    """The direction of which the rows say the least."""
    if curvature.basis is None and curvature.rcond > _SUSPECT_RCOND:
        return None
    weakest = curvature.solve(model.gram_product(beta))
    return curvature.solve(model.gram_product(weakest / np.abs(weakest).max()))


def _by_faint_rows(model: Likelihood, beta: Array) -> Array | None:
    """With no factorisation: a direction that moves only the rows whose curvature has died away, if there are any."""

    def bends(part: Expansion) -> Array:
        """A row of no weight is never faint."""
        sizes = np.abs(part.rows(beta)[2].trace(axis1=1, axis2=2))
        return sizes if part.data.weights is None else np.where(part.weights > 0, sizes, sizes.mean())

    sums = np.array(model.each(lambda part: [(sizes := bends(part)).sum(), sizes.min()]))
    least = _FAINT * sums[:, 0].sum() / model.n_rows
    if not sums[:, 1].min() < least:
        return None
    faded = model.map(
        lambda part: part.replace(counts=part.weights * np.where(bends(part) < least, _FAINT**2, 1), precision=None)
    )

    def pulls(part: Expansion) -> Array:
        """Where even the slope has underflowed, it led away from 0."""
        slopes = part.rows(beta, 1)[1]
        signs = np.sign(np.where(slopes.any(axis=1, keepdims=True), slopes, part.predictors(beta)))
        return part.assemble((bends(part) < least)[:, None] * signs)[0]

    return least_squares(faded, faded.total(pulls))


def _largest_move(model: Likelihood, step: Array) -> float:
    return max(model.reduce(lambda part: np.abs(part.moves(step)[part.weights > 0]).max(initial=0)))


def _moves_only_certain(model: Likelihood, beta: Array, step: Array, least: float) -> bool:
    """Whether every row that the step moves by more than `least` already has a probability of about 1."""

    def of_part(part: Expansion) -> bool:
        is_moved = (np.abs(part.moves(step)).max(axis=1) > least) & (part.weights > 0)
        f = weighted(part.data.precision, part.rows(beta, 0)[0])
        return bool((np.abs(f[is_moved]) < _NEARLY_FLAT).all())

    return least > 0 and all(model.reduce(of_part))

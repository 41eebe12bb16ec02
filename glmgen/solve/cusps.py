"""Cusps, where a log-density's slope or curvature has no bound: blunted for the solvers and for standard errors."""

from functools import partial

import numpy as np

from glmgen.arrays import Array
from glmgen.expander import Expansion, Likelihood, Penalised
from glmgen.expander.subsets import pilot_rows
from glmgen.runtime.cusps import Blunted, nearest
from glmgen.runtime.kernel import Kernel
from glmgen.solve.continuation import Smoothing, Solver, Stage, continued
from glmgen.solve.ending import Maximum

_ON_A_CUSP = (
    "Some rows sit on a cusp of the density, so other maxima may lie close by. The standard errors take the curvature "
    "over a bandwidth, and are rough."
)
_TOLERANCE = 1e-9
# As shares of the rows' usual distance from a cusp: the first width, and the last, within which a row is on the cusp.
_WIDEST, _FINEST = 0.5, 1e-7
# A width must also be this share of the predictor, or its ends are lost in rounding.
_ROUNDING = 1e-13


def has_cusps(model: Likelihood | None) -> bool:
    return model is not None and isinstance(base := model.in_memory.base, Kernel) and bool(base.cusps)


def blunted(objective: Penalised, beta: Array, share: float = _WIDEST) -> Penalised:
    return _by_widths(objective, _widths(objective.model, beta, share))


def for_errors_at_cusps(objective: Penalised, beta: Array) -> Penalised:
    """Where a row is on a cusp, the curvature is taken over a bandwidth, as it is at kinks."""
    if not (has_cusps(objective.likelihood) and is_on_a_cusp(objective.model, beta)):
        return objective
    return blunted(objective, beta, 2 * objective.model.total_weight() ** (-1 / 3))


def is_on_a_cusp(model: Likelihood, beta: Array) -> bool:
    return bool(model.total(partial(_count_within, beta, 2 * _widths(model, beta, _FINEST))))


class Blunting(Smoothing):
    """From the widest blunting down, for as long as some row is near a cusp."""

    shrinking = 4.0

    def __init__(self, objective: Penalised, beta: Array) -> None:
        self._objective = objective
        self._widths = _widths(objective.model, beta, _WIDEST)
        self._finest = _widths(objective.model, beta, _FINEST)

    def narrower(self, beta: Array) -> Stage | None:
        if (self._widths <= self._finest).all():
            return None
        if not self._objective.model.total(partial(_count_within, beta, self._widths)):
            return None
        self._widths = np.maximum(self._widths / self.shrinking, self._finest)
        return Stage(_by_widths(self._objective, self._widths), _TOLERANCE)


def through_cusps(objective: Penalised, solver: Solver, first: Maximum) -> Maximum:
    """From the maximum of the most blunted objective. Each row on a cusp makes a local maximum, and this is one."""
    found = continued(objective, Blunting(objective, first.coef), solver, first)
    remarks = (_ON_A_CUSP,) if is_on_a_cusp(objective.model, found.coef) else ()
    return found._replace(is_global=False, remarks=remarks)


def _by_widths(objective: Penalised, widths: Array) -> Penalised:
    return objective.on(objective.model.replace(base=Blunted(objective.model.in_memory.kernel, widths.tolist())))


def _distances(part: Expansion, beta: Array) -> list[tuple[Array, Array]]:
    """For each cusp, each row's distance from it, and its place."""
    inputs = [*part.predictors(beta).T, part.y, *part.known.values()]
    with np.errstate(all="ignore"):
        found = [nearest(gap_of, inputs, len(part.slices)) for gap_of in part.kernel.cusps]
    return [(abs(inputs[slot] - place), place) for slot, place, _ in found]


def _count_within(beta: Array, widths: Array, part: Expansion) -> float:
    return sum(part.weights @ (each < width) for (each, _), width in zip(_distances(part, beta), widths, strict=True))


def _widths(model: Likelihood, beta: Array, share: float) -> Array:
    def width(distances: Array, places: Array) -> float:
        if not (is_apart := distances > 0).any():
            return share
        return max(share * float(np.median(distances[is_apart])), _ROUNDING * float(np.nanmax(abs(places))))

    return np.array([width(*pair) for pair in _distances(pilot_rows(model), beta)])

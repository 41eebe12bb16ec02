"""A maximum at which some rows sit on a cusp, as the limit of the maxima with the cusps ever less blunted."""

from dataclasses import replace
from functools import partial

import numpy as np

from glmgen.arrays import Array
from glmgen.expander import Expansion, Likelihood, Penalised
from glmgen.expander.subsets import pilot_rows
from glmgen.runtime.cusps import Blunted, nearest
from glmgen.runtime.kernel import Kernel
from glmgen.solve.directions import Newton
from glmgen.solve.line_search import evaluate
from glmgen.solve.loop import Ascent, climb
from glmgen.solve.settings import Settings

_SHRINKING = 4.0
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


def through_cusps(objective: Penalised, ascent: Ascent, settings: Settings) -> Ascent:
    """From the maximum of the most blunted objective. Each row on a cusp makes a local maximum, and this is one."""
    beta, trace, status = ascent.coef, ascent.trace, ascent.status
    widths, finest = (_widths(objective.model, beta, share) for share in (_WIDEST, _FINEST))
    before, settings = beta, replace(settings, method="auto", tolerance=1e-9)
    while (widths > finest).any() and objective.model.total(partial(_count_within, beta, widths)):
        stage = _by_widths(objective, widths := np.maximum(widths / _SHRINKING, finest))
        ahead = beta + (beta - before) / _SHRINKING
        ascent = climb(stage, ahead if stage(ahead, 0)[0] > stage(beta, 0)[0] else beta, settings, roughly=True)
        before, beta, trace = beta, ascent.coef, [*trace, *ascent.trace]
    if not ascent.last.decrement < 1e-6:
        status = "max_iter" if ascent.status == "max_iter" else "stalled"
    for_errors = for_errors_at_cusps(objective, beta)
    last = Newton(for_errors, "cholesky").propose(evaluate(for_errors, beta, 2))
    point = last.point._replace(value=objective(beta, 0)[0])
    return Ascent(status, last._replace(point=point, step=np.zeros_like(beta), decrement=0.0), trace)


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

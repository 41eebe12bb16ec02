"""Kinks, where a log-density's slope jumps: rounded for the solvers, and spread out for standard errors."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array, Mask
from glmgen.expander import Expansion, Likelihood, Penalised
from glmgen.expander.subsets import observations, pilot_rows
from glmgen.runtime.kernel import Kernel
from glmgen.runtime.kinks import ON_THE_KINK, Rounded, Spread
from glmgen.solve.continuation import Smoothing, Solver, Stage, continued
from glmgen.solve.cusps import blunted, for_errors_at_cusps, has_cusps
from glmgen.solve.ending import Maximum
from glmgen.solve.loop import climb
from glmgen.solve.settings import Settings

# So many stages leave about ten digits. A width must also be this share of the predictor, or it is lost in rounding.
_MOST_STAGES, _ROUNDING = 10, 1e-13
# The rule for the bandwidth suits a model of so many coefficients. With more, each has fewer rows to go by.
_COEFFICIENTS_FOR_ALL = 14
# A level whose other rows are all far from the kink still needs some curvature.
_LEAST_SHARE = 0.1
# A maximum puts one row on a kink for each coefficient. Past this multiple of that, and this share of all, rows tie.
_MULTIPLE_FOR_TIES, _SHARE_FOR_TIES = 3, 0.05


def has_kinks(model: Likelihood | None) -> bool:
    return model is not None and isinstance(base := model.in_memory.base, Kernel) and base.kinks is not None


def rounded(objective: Penalised, widths: Array) -> Penalised:
    return objective.on(objective.model.replace(base=Rounded(objective.model.in_memory.kernel, widths.tolist())))


def widest(model: Likelihood, beta: Array) -> Array:
    """A width for each kink, at which many rows feel it."""
    return np.array([0.5 * _spread(abs(kink.gaps), kink.counts) for kink in _kinks(pilot_rows(model), beta)])


def for_a_search(objective: Penalised, beta: Array) -> Penalised:
    """Smooth, and with no row done in more bits."""
    objective = objective.on(objective.model.replace(base=objective.model.in_memory.kernel.in_haste()))
    if has_kinks(objective.likelihood):
        objective = rounded(objective, widest(objective.model, beta))
    return blunted(objective, beta) if has_cusps(objective.likelihood) else objective


def with_spread_kinks(objective: Penalised, beta: Array) -> Penalised:
    """For standard errors."""
    objective = for_errors_at_cusps(objective, beta)
    if not has_kinks(objective.likelihood):
        return objective
    model = objective.model
    widths = bandwidths(model, beta, len(beta))
    on_a_kink = _count_on_kinks(model, beta, widths)
    by_chance = max(1 - len(beta) / max(on_a_kink, 1), _LEAST_SHARE)
    return objective.on(model.replace(base=Spread(model.in_memory.kernel, widths.tolist(), by_chance)))


def tied_rows(model: Likelihood, beta: Array) -> float:
    """The observations on a kink, if they are far more than a maximum puts there; or else 0."""
    count = _count_on_kinks(model, beta, bandwidths(model, beta, len(beta)))
    most_without_ties = _MULTIPLE_FOR_TIES * len(beta) + _SHARE_FOR_TIES * observations(model)
    return count if count > most_without_ties else 0


def bandwidths(model: Likelihood, beta: Array, edf: float) -> Array:
    """Hall and Sheather's exponent, on the rows that a coefficient has. The factor gave the best errors in trials."""
    rows_each = max(observations(model) / max(edf / _COEFFICIENTS_FOR_ALL, 1), 2)
    spreads = [
        _spread(abs(kink.gaps - _median(kink.gaps, kink.counts)), kink.counts) for kink in _kinks(model.in_memory, beta)
    ]
    return 2.5 * np.array(spreads) * rows_each ** (-1 / 3)


def _count_on_kinks(model: Likelihood, beta: Array, widths: Array) -> float:
    return model.total(partial(_count_within, beta, ON_THE_KINK * widths))


def _count_within(beta: Array, widths: Array, part: Expansion) -> float:
    kinks = zip(_kinks(part, beta), widths, strict=True)
    return sum(kink.counts @ (np.abs(kink.gaps) < width) for kink, width in kinks)


class Rounding(Smoothing):
    """From some widths down. `beta` is the maximum at those."""

    shrinking = 8.0

    def __init__(self, objective: Penalised, widths: Array, beta: Array) -> None:
        self._objective, self._widths, self._stages = objective, widths, 0
        _, _, jumps, sizes = zip(*_kinks(pilot_rows(objective.model), beta), strict=True)
        self._jumps, self._finest = np.array(jumps), _ROUNDING * np.array(sizes)

    def narrower(self, beta: Array) -> Stage | None:
        self._widths = self._widths / self.shrinking
        self._stages += 1
        if self._stages > _MOST_STAGES or (self._widths < self._finest).any():
            return None
        # A row within a width of its kink can gain about the jump times the width.
        tolerance = 1e-4 * min((self._jumps * self._widths).min(), 1e-4)
        return Stage(rounded(self._objective, self._widths), tolerance)


def through_kinks(
    objective: Penalised, beta: Array, solver: Solver, solve_widest: Callable[[Penalised, Array], Maximum]
) -> Maximum:
    """The verdict is that of the most rounded likelihood."""
    for _ in range(2):  # The first widths are those of the start, which may be far off.
        widths = widest(objective.model, beta)
        first = solve_widest(rounded(objective, widths), beta)
        beta = first.coef
    if first.status != "converged":
        return first._replace(objective=objective, value=solver.height(objective, beta), newton=None)
    return continued(objective, Rounding(objective, widths, beta), solver, first)


def nearly_sharp(objective: Penalised, beta: Array, is_free: Mask) -> tuple[Penalised, Array]:
    """The objective with its kinks only just rounded, and its maximum over some coefficients near a true one."""
    stand_in, beta = rounded(objective, 1e-6 * widest(objective.model, beta)), beta.copy()
    if is_free.any():
        held = stand_in.conditional(is_free)(beta)
        beta[is_free] = climb(held, beta[is_free], Settings(), roughly=True).last.point.beta
    return stand_in, beta


def _spread(distances: Array, counts: Array) -> float:
    """About a standard deviation. Where most distances are 0, their mean serves."""
    median, mean = _median(distances, counts), np.average(distances, weights=counts)
    return float(1.5 * median if median > 1e-6 * mean else mean) or 1.0


def _median(values: Array, counts: Array) -> float:
    if (counts == counts[0]).all():
        return float(np.median(values))
    order = np.argsort(values)
    ends = counts[order].cumsum()
    return float(values[order[[np.searchsorted(ends, ends[-1] / 2, side) for side in ("left", "right")]]].mean())


class _Kink(NamedTuple):
    """The gaps of the rows that have it, and their counts; its usual jump; and the size of what a gap is made from."""

    gaps: Array
    counts: Array
    jump: float
    size: float


def _kinks(part: Expansion, beta: Array) -> list[_Kink]:
    u, kinks, found = part.predictors(beta), part.kernel.kinks, []
    assert kinks is not None
    for gap, *rest in kinks([*u.T, part.y, *part.known.values()]):
        jump, size = abs(rest[u.shape[1]]), abs(rest[: u.shape[1]] * u.T).sum(axis=0)
        has_it = (jump > 1e-9 * np.nanmax(jump, initial=0)) & (part.weights > 0)
        if has_it.any():
            counts = part.data.observations[has_it]
            found.append(_Kink(gap[has_it], counts, float(np.median(jump[has_it])), float(size[has_it].max())))
        else:
            found.append(_Kink(np.ones(1), np.ones(1), 1.0, 0.0))
    return found

"""Profile limits from the marginal likelihood F.

A limit of a function g is its extreme among the points where F is within a given drop of its maximum. So each limit is
one constrained optimisation, and a variance of 0 or a correlation of 1 needs no case of its own.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING
from warnings import catch_warnings

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtrc, ndtri

from glmgen.arrays import Array
from glmgen.errors import ConvergenceWarning, DataError, warn
from glmgen.fitting.estimators.variances import FittedRandom
from glmgen.fitting.mixed.surface import surface_of
from glmgen.inference.estimate import Estimate
from glmgen.inference.expressions import Expressions
from glmgen.inference.methods import Question
from glmgen.inference.uncertainty import upper_quantile
from glmgen.model.features import is_loss

if TYPE_CHECKING:
    import pandas as pd

# Of the outer coefficients and θ: a value and its gradient.
Function = Callable[[Array], tuple[float, Array]]
# In standard errors: how far a limit is looked for, and how well it is found.
_FARTHEST, _TOLERANCE = 60.0, 1e-9
# How much the drop in F may miss its target.
_MISS = 1e-4
# What the drop is taken to be where the effects have no mode.
_NO_MODE = 1e6
_MOST_STEPS = 100
# A correlation this near to 1 is 1.
_PERFECT = 1e-5


class Profiler:
    """It works in z, where x = x̂ + Rz and RR' is the covariance, so that the region is nearly a ball."""

    def __init__(self, estimate: Estimate, level: float) -> None:
        self.surface = surface_of(estimate, "a profile interval")
        self.centre, self._radius = self.surface.summit.state.x, float(ndtri(upper_quantile(level)))
        covariance = self.surface.covariance()
        sd = np.sqrt(covariance.diagonal())
        if not np.isfinite(covariance).all():
            raise DataError("the marginal likelihood is flat in some direction, so it has no profile")
        self._root = sd[:, None] * np.linalg.cholesky(covariance / np.outer(sd, sd))
        self.outer = self.surface.places[~self.surface.integral.inner]

    def limits(self, function: Function, name: str) -> list[float]:
        return [self.value_at(function, self.extreme(function, side, name), side) for side in (-1, 1)]

    def value_at(self, function: Function, x: Array, side: int) -> float:
        return function(x)[0] if np.isfinite(x).all() else side * math.inf if np.isinf(x).any() else math.nan

    def extreme(self, function: Function, side: int, name: str, nudge: Array | None = None) -> Array:
        """The point at a limit. It is infinite if there is no limit, and NaN if that could not be found.

        The function's slope is taken after a `nudge` in x, for a variance has none where it is 0.
        """
        slope = self._root.T @ function(self.centre if nudge is None else self.centre + nudge)[1]
        size = float(np.linalg.norm(slope))
        if not size > 0:
            return self.centre

        def loss(z: Array) -> tuple[float, Array]:
            value, gradient = function(self.centre + self._root @ z)
            return -side * self._radius * value / size, -side * self._radius * (self._root.T @ gradient) / size

        room = {
            "type": "ineq",
            "fun": lambda z: self._radius**2 / 2 - self._drop(z)[0],
            "jac": lambda z: -self._drop(z)[1],
        }
        for share in (0.9, 0.3):
            z = self._minimum(loss, side * share * self._radius * slope / size, room)
            if z is not None and self._drop(z)[0] < self._radius**2 / 2 + _MISS:
                is_endless = np.abs(z).max() > 0.999 * _FARTHEST
                return np.full(len(z), math.inf) if is_endless else self.centre + self._root @ z
        warn(ConvergenceWarning(f"an end of the profile of {name} is NaN: it could not be followed"))
        return np.full(len(self.centre), math.nan)

    def p_of_zero(self, function: Function) -> float:
        """By the likelihood ratio. NaN if the function cannot be brought to 0."""
        size = np.linalg.norm(self._root.T @ function(self.centre)[1])
        at_zero = {
            "type": "eq",
            "fun": lambda z: function(self.centre + self._root @ z)[0] / size,
            "jac": lambda z: self._root.T @ function(self.centre + self._root @ z)[1] / size,
        }
        z = self._minimum(self._drop, np.zeros(len(self.centre)), at_zero)
        drop = math.nan if z is None else self._drop(z)[0]
        return float(chdtrc(1, 2 * max(drop, 0.0))) if drop < _NO_MODE else math.nan

    def _minimum(self, loss: Function, start: Array, constraint: dict[str, object]) -> Array | None:
        bounds, options = [(-_FARTHEST, _FARTHEST)] * len(start), {"ftol": _TOLERANCE, "maxiter": _MOST_STEPS}
        with np.errstate(all="ignore"), catch_warnings(action="ignore", category=RuntimeWarning):
            found = minimize(
                loss, start, jac=True, method="SLSQP", bounds=bounds, constraints=constraint, options=options
            )
        return found.x if found.success else None

    def _drop(self, z: Array) -> tuple[float, Array]:
        state = self.surface.summit.laplace.solved(self.centre + self._root @ z)
        if state is None:
            return _NO_MODE, z
        return self.surface.summit.state.value - state.value, -self._root.T @ state.gradient


def coefficient_limits(estimate: Estimate, level: float) -> Array:
    """Of the shown coefficients."""
    profiler, limits = _for_coefficients(estimate, level), np.full((len(estimate.coef), 2), np.nan)
    for number, place in enumerate(profiler.outer):
        if estimate.shown[place]:
            unit = np.eye(1, len(profiler.centre), number)[0]
            limits[place] = profiler.limits(lambda x, unit=unit: (unit @ x, unit), estimate.names[place][1])  # type: ignore[misc]
    return limits[estimate.shown]


def expression_limits(estimate: Estimate, expressions: Expressions, level: float) -> list[list[float]]:
    """For each expression: its lower and upper limits, and the p-value of 0."""
    profiler = _for_coefficients(estimate, level)
    outer = profiler.outer

    def function(row: int, x: Array) -> tuple[float, Array]:
        coef, gradient = estimate.coef.copy(), np.zeros(len(x))
        coef[outer] = x[: len(outer)]
        values, slopes = expressions(coef)
        gradient[: len(outer)] = slopes[row, outer]
        return values[row], gradient

    every = [(partial(function, row), label) for row, label in enumerate(expressions.labels)]
    return [[*profiler.limits(own, label), profiler.p_of_zero(own)] for own, label in every]


def _for_coefficients(estimate: Estimate, level: float) -> Profiler:
    estimate.require(Question.PROFILE)
    profiler = Profiler(estimate, level)
    if not np.isin(np.flatnonzero(estimate.shown & np.isfinite(estimate.coef)), profiler.outer).all():
        raise DataError("this model's coefficients are integrated out, so they have no profile")
    return profiler


def variance_intervals(estimate: Estimate, level: float) -> "pd.DataFrame":
    import pandas as pd

    if estimate.variances and is_loss(estimate.family):
        raise DataError("a working likelihood with random effects has no profile. Use variance_components.")
    rows = []
    if estimate.variances:
        profiler, variances = Profiler(estimate, level), iter(estimate.variances)
        for term in profiler.surface.terms:
            own = [next(variances) for _ in term.placed.effects]
            values = [*(each.sd for each in own), *(value for each in own for value in each.correlations)]
            for value, (label, limits) in zip(values, _of_term(profiler, term), strict=True):
                rows.append([term.placed.parameter, term.placed.grouping, label, value, *limits])
    keys = ["parameter", "group", "term"]
    return pd.DataFrame(rows, columns=[*keys, "estimate", "lower", "upper"]).set_index(keys).astype(float)


def _of_term(profiler: Profiler, term: FittedRandom) -> Iterator[tuple[str, list[float]]]:
    """Each standard deviation's name and limits, and then each correlation's."""
    names = term.placed.effects
    sds = [_sd_limits(profiler, term, k) for k in range(len(names))]
    yield from zip((f"sd({name})" for name in names), sds, strict=True)
    if term.placed.are_independent:
        return
    for k, j in np.transpose(np.tril_indices(len(names), -1)).tolist():
        label = f"cor({names[j]}, {names[k]})"
        if 0 in (sds[j][0], sds[k][0]):  # Beside a variance of 0, every correlation fits alike.
            yield label, [-1.0, 1.0]
        else:
            limits = profiler.limits(partial(_correlation, term, j, k), label)
            yield label, [math.copysign(1, x) if abs(x) > 1 - _PERFECT else x for x in limits]


def _sd_limits(profiler: Profiler, term: FittedRandom, k: int) -> list[float]:
    nudge, limits = np.zeros(len(profiler.centre)), []
    nudge[term.span] = 0.1 * term.effects.start * (term.sd[k] == 0)
    for side in (-1, 1):
        if side < 0 and term.sd[k] == 0:
            limits.append(0.0)
            continue
        x = profiler.extreme(partial(_log_variance, term, k), side, f"sd({term.placed.effects[k]})", nudge)
        limits.append(max(profiler.value_at(lambda x: (term._replace(theta=x[term.span]).sd[k], x), x, side), 0.0))
    return limits


def _covariance_at(term: FittedRandom, x: Array) -> tuple[Array, Array]:
    """With its derivative in each of x."""
    moved = term._replace(theta=x[term.span])
    covariance = moved.effects.covariance(moved.theta)
    changes = np.zeros((len(x), *covariance.shape))
    changes[term.span] = moved.changes()
    return covariance, changes


def _log_variance(term: FittedRandom, k: int, x: Array) -> tuple[float, Array]:
    """What the rows can resolve is added to it, so that it is smooth at 0, and nearly straight in θ elsewhere."""
    covariance, changes = _covariance_at(term, x)
    variance = covariance[k, k] + term.effects.resolution[k] ** 2
    return math.log(variance), changes[:, k, k] / variance


def _correlation(term: FittedRandom, j: int, k: int, x: Array) -> tuple[float, Array]:
    covariance, changes = _covariance_at(term, x)
    product = math.sqrt(covariance[j, j] * covariance[k, k])
    of_scales = (changes[:, j, j] / covariance[j, j] + changes[:, k, k] / covariance[k, k]) / 2
    return covariance[j, k] / product, (changes[:, j, k] - covariance[j, k] * of_scales) / product

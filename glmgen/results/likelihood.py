"""Inference from the likelihood itself: profile intervals and ratio tests."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, ndtri

from glmgen.errors import ConvergenceWarning, DataError, warn
from glmgen.expander import Objective
from glmgen.expander.arrays import Array
from glmgen.expander.objective import Restricted
from glmgen.solve.loop import NotFiniteError, climb

if TYPE_CHECKING:
    from glmgen.results.fit import Fit

_MOST_STEPS = 60


class RatioTest(NamedTuple):
    statistic: float
    df: int
    p_value: float


def ratio_test(one: "Fit", other: "Fit") -> RatioTest:
    small, large = sorted((one, other), key=lambda fit: fit._n_parameters)
    if small._has_prior or large._has_prior:
        raise DataError("a likelihood-ratio test needs maximum-likelihood fits, but one of these has a prior")
    if (small.nobs, small._recipe.response) != (large.nobs, large._recipe.response):
        shown = " and ".join(f"{fit.nobs} of {fit._recipe.response}" for fit in (one, other))
        raise DataError(f"the fits must have the same observations, but they have {shown}. Drop missing values first.")
    if (df := large._n_parameters - small._n_parameters) == 0:
        raise DataError("the fits have the same number of parameters, so neither is nested in the other")
    if small._estimates_dispersion != large._estimates_dispersion:
        raise DataError("a classical fit with an estimated dispersion can only be compared with another such fit")
    if large._estimates_dispersion:
        statistic = (small.deviance - large.deviance) / large.dispersion
    else:
        statistic = 2 * (large.loglik - small.loglik)
    if statistic < -1e-6:
        raise DataError("the larger model fits worse, so the smaller is not nested in it, or it did not converge")
    statistic = max(statistic, 0.0)
    return RatioTest(statistic, df, float(chdtrc(df, statistic)))


def profile_intervals(fit: "Fit", level: float) -> Array:
    """Where the signed root of the likelihood ratio reaches the normal quantile. An end never reached is infinite."""
    rows, kept = fit._rows("a profile interval"), np.flatnonzero(~np.isnan(fit.coef))
    objective, covariance = rows.objective(), fit.cov()[np.ix_(kept, kept)]
    intervals = np.full((len(fit.coef), 2), np.nan)
    for index, place in enumerate(kept):
        # The others follow this line to first order, unless the Hessian says nothing.
        is_regular = np.isfinite(fit.stderr[place]) and np.isfinite(covariance[index]).all()
        line = covariance[index] / fit.stderr[place] if is_regular else np.eye(len(kept))[index]
        if is_regular and fit.converged and _is_rough(objective, rows.beta, line):
            raise DataError("the log-likelihood has too much rounding error to be profiled. Use Wald intervals.")
        for end, side in enumerate((-1, 1)):
            intervals[place, end] = _profile_end(objective, rows.beta, index, side * line, ndtri((1 + level) / 2))
        if np.isnan(intervals[place]).any():
            warn(ConvergenceWarning(f"the profile of {fit.names[place][1]} could not be followed, so an end is NaN"))
    return intervals


def _is_rough(objective: Objective, beta: Array, line: Array) -> bool:
    """Whether, within a tenth of a standard error, the objective's values disagree with its own slopes."""
    (low, low_slope, _), (middle, _, _), (high, high_slope, _) = (objective(beta + k * line, 1) for k in (-0.1, 0, 0.1))
    bend = 0.05 * (high_slope - low_slope) @ line
    return bool(abs(low + high - 2 * middle - bend) > 0.5 * abs(bend))


def _profile_end(objective: Objective, beta: Array, index: int, line: Array, target: float) -> float:
    top, solved = objective(beta, 0)[0], {0.0: np.delete(beta, index)}
    slope = np.delete(line, index)

    def excess(distance: float) -> float:
        held = Restricted(objective, beta + distance * line, np.delete(np.arange(len(beta)), index))
        near, *others = sorted(solved, key=lambda known: abs(known - distance))
        trend = (solved[others[0]] - solved[near]) / (others[0] - near) if others else slope
        start = max(
            (solved[near] + (distance - near) * trend, solved[near]),
            key=lambda point: np.nan_to_num(held(point, 0)[0], nan=-np.inf),
        )
        solution = climb(held, start, tolerance=1e-11)
        solved[distance] = solution._point.beta
        return math.sqrt(2 * max(top - solution.value, 0.0)) - target

    inner, stride = 0.0, target
    for _ in range(_MOST_STEPS):
        try:
            found = excess(inner + stride)
            if found >= 0:
                return beta[index] + brentq(excess, inner, inner + stride, xtol=1e-9) * line[index]
        except NotFiniteError:
            stride /= 4
            if stride < 1e-9:
                return math.nan
            continue
        inner, stride = inner + stride, 2 * stride
        if inner > 300 and abs(inner * line[index]) > 3 * abs(beta[index]) and found < -0.1 * target:
            break
    return math.copysign(math.inf, line[index])

"""Wood's (2013) test of a smooth: Wald's, on as many leading components of its curve as it has degrees of freedom."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc, roots_jacobi

from glmgen.arrays import Array, Indices, Mask
from glmgen.errors import GlmgenWarning, warn
from glmgen.expander import Expansion, Likelihood
from glmgen.formula.roles import Role
from glmgen.inference.estimate import Estimate
from glmgen.inference.methods import Smooth

# With fewer clusters for each component that is tested, simulated null smooths were rejected far too often.
_CLUSTERS_FOR_A_COMPONENT = 20
# A rank this near a whole number is one.
_WHOLE = 1e-3
_ANGLES, _SHARES = 48, 24
Test = tuple[float, float, float]


def smooth_test(
    model: Likelihood, places: Indices, beta: Array, covariance: Array, rank: float, df: float = math.inf
) -> Test:
    """The rank, the chi-squared statistic and p. `covariance` is of its `places`, on `df` degrees of freedom."""
    if not np.isfinite(covariance).all():
        return rank, math.nan, math.nan
    sizes, vectors = np.linalg.eigh(_weighted_gram(model, np.isin(np.arange(model.size), places), beta))
    root = (vectors * np.sqrt(np.maximum(sizes, 0))).T
    sizes, vectors = np.linalg.eigh(root @ covariance @ root.T)
    count = math.ceil(rank - _WHOLE)
    components = ((root @ beta[places]) @ vectors[:, ::-1][:, :count]) / np.sqrt(sizes[::-1][:count])
    if count - rank < _WHOLE:
        statistic = float(components @ components)
        return rank, statistic, float(_tail(statistic, count, df))

    # The last two components are blended, so that the statistic has the mean and the variance of a chi-squared of
    # this rank. The blend depends on their signs, which are arbitrary, so both are averaged.
    fraction, (before, last) = rank - (count - 1), components[-2:]
    statistic = float(components[:-1] @ components[:-1] + fraction * last**2)
    blend = math.sqrt(2 * fraction * (1 - fraction)) * before * last
    p = np.mean([_fractional_tail(statistic + sign * blend, count, fraction, df) for sign in (1, -1)])
    return rank, statistic, float(p)


def _weighted_gram(model: Likelihood, columns: Mask, beta: Array) -> Array:
    """A row counts by its curvature, as in mgcv. With a kink the rows have none, and count alike."""

    def of_part(part: Expansion) -> Array:
        own, identity = part.with_columns(columns).in_memory, np.eye(len(part.slices))
        return np.array([own.assemble(0.0, h)[1] for h in (np.abs(part.rows(beta)[2]) * identity, identity)])

    weighted, plain = model.total(of_part)
    return weighted if (weighted.diagonal() > 0).all() else plain


def _tail(statistic: Any, count: int, df: float) -> Any:
    return chdtrc(count, statistic) if df == math.inf else fdtrc(count, df, statistic / count)


def _fractional_tail(statistic: float, count: int, fraction: float, df: float) -> float:
    """Of a sum of `count` squared normals, of which the last two have weights that total 1 + `fraction`.

    That is a chi-squared times a factor that depends only on the normals' direction: on the share of the squares in the
    last two, and on their angle. Both are averaged over by Gauss's rules.
    """
    cosines = np.cos(np.pi * (np.arange(_ANGLES) + 0.5) / _ANGLES)
    of_pair = (1 + fraction + math.sqrt(1 - fraction**2) * cosines) / 2
    nodes, weights = roots_jacobi(_SHARES, count / 2 - 2, 0) if count > 2 else (np.ones(1), np.ones(1))
    factors = 1 + np.outer((1 + nodes) / 2, of_pair - 1)
    return float(weights @ _tail(statistic / factors, count, df).mean(axis=1) / weights.sum())


def tested_by(
    estimate: Estimate, covariance: Array, df: float = math.inf, clusters: tuple[int, ...] = ()
) -> tuple[Smooth, ...]:
    """A fit's smooths, with their tests by some covariance of the shown coefficients."""
    rows, found = estimate.rows("the test of a smooth"), []
    for smooth, columns in zip(estimate.smooths, _columns_of_smooths(estimate), strict=True):
        shown, kept = (estimate.shown.cumsum() - 1)[columns], (rows.keep.cumsum() - 1)[columns]
        own, rank = covariance[np.ix_(shown, shown)], smooth.test[0]
        test_of_rank = partial(smooth_test, rows.model, kept, rows.beta, own)
        if clusters:
            whole = math.ceil(rank - 0.05)
            test, own_df = _in_clusters(test_of_rank, whole, min(clusters)), math.inf
        else:
            own_df = min(df, smooth.df_resid)
            test = test_of_rank(rank, own_df)
        found.append(smooth._replace(test=test, df_resid=own_df))
    return tuple(found)


def _in_clusters(test_of_rank: Callable[[int], Test], rank: int, clusters: int) -> Test:
    """The smoothness was chosen as if the rows were independent, so the curve follows the clusters' own noise.

    Their residuals then understate the variance of its finer components. So only the broad ones are tested, and the
    statistic is scaled as Hotelling's is, for all that were fitted.
    """
    tested = min(rank, max(clusters // _CLUSTERS_FOR_A_COMPONENT, 1))
    statistic, spare = test_of_rank(tested)[1], clusters - rank
    if spare < 1:
        warn(GlmgenWarning(f"a smooth of {rank} degrees of freedom has no test from {clusters} clusters"))
        return tested, math.nan, math.nan
    if tested < rank:
        problem = f"{clusters} clusters are few for a smooth of {rank} degrees of freedom"
        warn(
            GlmgenWarning(f"{problem}, so its test may reject twice as often as it should. Try (1 | g) in their place.")
        )
    statistic *= spare / (clusters - 1)
    return tested, statistic, float(fdtrc(tested, spare, statistic / tested))


def _columns_of_smooths(estimate: Estimate) -> list[Indices]:
    """Those that are not aliased. The levels of a `by` share their term's columns equally."""
    found = []
    for _, term, span in estimate.recipe.placed_terms:
        if term.role is Role.SMOOTH:
            count = sum(span.start <= smooth.first < span.stop for smooth in estimate.smooths)
            found += np.split(np.arange(span.start, span.stop), count)
    return [columns[np.isfinite(estimate.coef[columns])] for columns in found]

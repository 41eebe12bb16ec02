"""Wood's (2013) test of a smooth: Wald's, on as many leading components of its curve as it has degrees of freedom."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import chdtrc, fdtrc

from glmgen.arrays import Array, Indices
from glmgen.errors import GlmgenWarning, warn
from glmgen.expander import Likelihood
from glmgen.formula.roles import Role
from glmgen.inference.estimate import Estimate
from glmgen.inference.methods import Smooth

# With fewer clusters for each component that is tested, simulated null smooths were rejected far too often.
_CLUSTERS_FOR_A_COMPONENT = 20
Test = tuple[float, float, float]


def smooth_test(
    model: Likelihood, places: Indices, beta: Array, covariance: Array, rank: int, df: float = math.inf
) -> Test:
    """The rank, the chi-squared statistic and p. `covariance` is of its `places`, on `df` degrees of freedom."""
    if not np.isfinite(covariance).all():
        return rank, math.nan, math.nan
    own = model.with_columns(np.isin(np.arange(model.size), places))
    sizes, vectors = np.linalg.eigh(own.total(lambda part: part.assemble(0.0, np.eye(len(part.slices)))[1]))
    root = (vectors * np.sqrt(np.maximum(sizes, 0))).T
    sizes, vectors = np.linalg.eigh(root @ covariance @ root.T)
    statistic = float(((root @ beta[places]) @ vectors[:, -rank:]) ** 2 @ (1 / sizes[-rank:]))
    p = chdtrc(rank, statistic) if df == math.inf else fdtrc(rank, df, statistic / rank)
    return rank, statistic, float(p)


def tested_by(
    estimate: Estimate, covariance: Array, df: float = math.inf, clusters: tuple[int, ...] = ()
) -> tuple[Smooth, ...]:
    """A fit's smooths, with their tests by some covariance of the shown coefficients."""
    rows, found = estimate.rows("the test of a smooth"), []
    for smooth, columns in zip(estimate.smooths, _columns_of_smooths(estimate), strict=True):
        shown, kept = (estimate.shown.cumsum() - 1)[columns], (rows.keep.cumsum() - 1)[columns]
        own, rank = covariance[np.ix_(shown, shown)], int(smooth.test[0])
        test_of_rank = partial(smooth_test, rows.model, kept, rows.beta, own)
        test = _in_clusters(test_of_rank, rank, min(clusters)) if clusters else test_of_rank(rank, df)
        found.append(smooth._replace(test=test))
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

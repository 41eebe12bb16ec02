"""Wood's (2013) test of a smooth: Wald's, on as many leading components of its curve as it has degrees of freedom."""

import math

import numpy as np
from scipy.special import chdtrc, fdtrc

from glmgen.arrays import Array, Indices
from glmgen.expander import Likelihood
from glmgen.formula.roles import Role
from glmgen.inference.estimate import Estimate
from glmgen.inference.methods import Smooth


def smooth_test(
    model: Likelihood, places: Indices, beta: Array, covariance: Array, rank: int, df: float = math.inf
) -> tuple[float, float, float]:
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


def tested_by(estimate: Estimate, covariance: Array, df: float = math.inf) -> tuple[Smooth, ...]:
    """A fit's smooths, with their tests by some covariance of the shown coefficients."""
    rows, found = estimate.rows("the test of a smooth"), []
    for smooth, columns in zip(estimate.smooths, _columns_of_smooths(estimate), strict=True):
        shown, kept = (estimate.shown.cumsum() - 1)[columns], (rows.keep.cumsum() - 1)[columns]
        own, rank = covariance[np.ix_(shown, shown)], int(smooth.test[0])
        found.append(smooth._replace(test=smooth_test(rows.model, kept, rows.beta, own, rank, df)))
    return tuple(found)


def _columns_of_smooths(estimate: Estimate) -> list[Indices]:
    """Those that are not aliased. The levels of a `by` share their term's columns equally."""
    found = []
    for _, term, span in estimate.recipe.placed_terms:
        if term.role is Role.SMOOTH:
            count = sum(span.start <= smooth.first < span.stop for smooth in estimate.smooths)
            found += np.split(np.arange(span.start, span.stop), count)
    return [columns[np.isfinite(estimate.coef[columns])] for columns in found]

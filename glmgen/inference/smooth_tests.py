"""Wood's (2013) test of a smooth: Wald's, on as many leading components of its curve as it has degrees of freedom."""

import math

import numpy as np
from scipy.special import chdtrc, fdtrc

from glmgen.arrays import Array, Indices
from glmgen.expander import Likelihood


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

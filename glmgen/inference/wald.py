"""Wald tests and intervals."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from glmgen.data.arrays import Array
from glmgen.errors import DataError
from glmgen.inference.covariance import standard_errors
from glmgen.inference.estimate import Estimate

if TYPE_CHECKING:
    import pandas as pd


def upper_quantile(level: float) -> float:
    """The probability below a central interval's upper end."""
    if not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    return (1 + level) / 2


def coefficient_table(estimate: Estimate, covariance: Array, level: float) -> "pd.DataFrame":
    import pandas as pd

    errors, df, upper = standard_errors(estimate, covariance), estimate.df_resid, upper_quantile(level)
    uses_t = estimate.kind.estimates_dispersion
    with np.errstate(all="ignore"):
        statistic = estimate.coef / errors
    margin = errors * (stdtrit(df, upper) if uses_t else ndtri(upper))
    columns = {
        "coef": estimate.coef,
        "stderr": errors,
        "t" if uses_t else "z": statistic,
        "p": 2 * (stdtr(df, -np.abs(statistic)) if uses_t else ndtr(-np.abs(statistic))),
        "lower": estimate.coef - margin,
        "upper": estimate.coef + margin,
    }
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(estimate.names, names=["parameter", "term"]))

"""Wald's joint tests, and derived quantities by the delta method."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from glmgen.arrays import Array, readable
from glmgen.errors import DataError, GlmgenWarning, warn
from glmgen.inference.expressions import Expressions
from glmgen.inference.uncertainty import Uncertainty
from glmgen.pickling import Reduction, recorded

if TYPE_CHECKING:
    import pandas as pd


class WaldTest(NamedTuple):
    """`p` is that of the chi-squared `statistic`. Where the errors have `df_resid`, `p_f` refers `f` to F instead."""

    statistic: float
    df: int
    p: float
    df_resid: float

    @property
    def f(self) -> float:
        return self.statistic / self.df

    @property
    def p_f(self) -> float:
        return self.p if self.df_resid == math.inf else float(fdtrc(self.df, self.df_resid, self.f))

    def __repr__(self) -> str:
        text = f"Wald test: chi-squared {self.statistic:.5g} on {self.df} df, p = {self.p:.4g}"
        return text + f"; F {self.f:.5g} on {self.df} and {self.df_resid:.6g} df, p = {self.p_f:.4g}" * (
            self.df_resid < math.inf
        )

    def __reduce__(self) -> Reduction:
        return recorded("WaldTest", **self._asdict())


def quadratic_form(values: Array, matrix: Array) -> float:
    """v'V⁻¹v, or NaN with a warning if V is not positive definite."""
    if np.isfinite(matrix).all() and (matrix.diagonal() > 0).all():
        scale = np.sqrt(matrix.diagonal())
        sizes, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        if (sizes > 1e-13).all():
            return float(((values / scale) @ vectors) ** 2 @ (1 / sizes))
    causes = "too few clusters, clustering in several ways, or a fit with no standard errors"
    warn(
        GlmgenWarning(
            f"a Wald test is NaN, since its covariance is not positive definite. The usual causes are {causes}."
        )
    )
    return math.nan


def wald_test(errors: Uncertainty, hypothesis: Any, wanted: Any) -> WaldTest:
    estimate = errors.estimate
    if isinstance(hypothesis, str) or (
        isinstance(hypothesis, list | tuple) and all(isinstance(x, str) for x in hypothesis)
    ):
        values, slopes = _evaluated(errors, hypothesis if isinstance(hypothesis, str) else ", ".join(hypothesis), True)[
            1:
        ]
    else:
        matrix = np.atleast_2d(readable(hypothesis, "the hypothesis")).astype(np.float64)
        if matrix.shape[1:] != estimate.shown_coef.shape or not np.isfinite(matrix).all():
            raise DataError(
                f"the matrix has shape {matrix.shape}, but needs finite numbers in {len(estimate.shown_coef)} columns"
            )
        if matrix[:, np.isnan(estimate.shown_coef)].any():
            raise DataError("the hypothesis uses a column that is aliased, and so has no coefficient")
        values, slopes = matrix @ np.nan_to_num(estimate.shown_coef), np.zeros((len(matrix), len(estimate.coef)))
        slopes[:, estimate.shown] = matrix
    if np.shape(wanted) not in ((), values.shape):
        raise DataError(f"values= must be one number, or one for each of the {len(values)} equations")
    values, chosen = values - np.asarray(wanted, float), list[int]()
    units = slopes / np.maximum(np.abs(slopes).max(axis=0), 1e-300)
    units = units[:, units.any(axis=0)]
    if not units.size:
        raise DataError("the hypothesis uses no coefficient")
    for row in range(len(values)):
        chosen += [row] * bool(np.linalg.matrix_rank(units[[*chosen, row]]) > len(chosen))
    implied = np.linalg.lstsq(units[chosen].T, units.T)[0].T @ values[chosen]
    if not np.allclose(implied, values, rtol=1e-6, atol=1e-9 * np.abs(values).max()):
        raise DataError("the equations contradict each other")
    statistic = (
        math.nan if slopes[:, estimate.at_edge].any() else quadratic_form(values[chosen], errors.of(slopes[chosen]))
    )
    return WaldTest(statistic, len(chosen), float(chdtrc(len(chosen), statistic)), errors.df)


def derived(errors: Uncertainty, text: Any, level: float) -> tuple[Expressions, "pd.DataFrame"]:
    expressions, values, slopes = _evaluated(errors, ", ".join(text) if isinstance(text, list | tuple) else text, False)
    stderr = errors.stderr_of(slopes)
    stderr[slopes[:, errors.estimate.at_edge].any(axis=1)] = np.nan
    return expressions, errors.table(values, stderr, level, expressions.labels)


def _evaluated(errors: Uncertainty, text: str, are_equations: bool) -> tuple[Expressions, Array, Array]:
    values, slopes = (expressions := Expressions(errors.estimate, text, are_equations))(errors.estimate.coef)
    if not (is_finite := np.isfinite(values) & np.isfinite(slopes).all(axis=1)).all():
        raise DataError(f"{expressions.labels[is_finite.argmin()]} has no finite, real value at the estimate")
    return expressions, values, slopes

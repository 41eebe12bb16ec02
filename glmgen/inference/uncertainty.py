"""What `cov=` and `cluster=` choose: the errors of the coefficients, and of whatever is derived from them."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from glmgen.arrays import Array
from glmgen.errors import DataError
from glmgen.expander import Design, Stacked
from glmgen.expander.subsets import has_blocks
from glmgen.inference.covariance import INFORMATIONS, covariance, default_covariance, default_kind, read_kind
from glmgen.inference.estimate import Covariance, Estimate
from glmgen.inference.information import dispersion_ratio, information
from glmgen.inputs.arguments import RowValues

if TYPE_CHECKING:
    import pandas as pd


def upper_quantile(level: float) -> float:
    """The probability below a central interval's upper end."""
    if not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    return (1 + level) / 2


class Uncertainty:
    """With no kind and no cluster, it is the covariance that the estimate keeps.

    Attributes:
        is_own: Whether it is the fit's default kind, by which the likelihood is believed.
    """

    def __init__(self, estimate: Estimate, kind: str | None = None, cluster: RowValues = None) -> None:
        kept = estimate.covariance
        kept_kind = (kept and kept.kind) or default_kind(estimate)
        self._is_kept = cluster is None and (kind is None or (kind == kept_kind and not (kept and kept.clusters)))
        self.estimate, self._cluster = estimate, cluster
        self.kind = kept_kind if self._is_kept else read_kind(estimate, kind, cluster is not None)
        self.is_own = (
            self.kind == default_kind(estimate) and cluster is None and not (self._is_kept and kept and kept.clusters)
        )

    @cached_property
    def covariance(self) -> Covariance:
        if self._is_kept:
            return self.estimate.covariance or default_covariance(self.estimate, self.estimate.rows("the covariance"))
        return covariance(self.estimate, self.kind, self._cluster)

    @property
    def clusters(self) -> tuple[int, ...]:
        return () if self.kind in INFORMATIONS else self.covariance.clusters

    @property
    def df(self) -> float:
        """Of the t distribution that a test refers to; infinite for the normal."""
        if self.kind.endswith("-t"):
            return min(self.clusters) - 1
        return self.estimate.df_resid if self.estimate.kind.estimates_dispersion else math.inf

    @property
    def stderr(self) -> Array:
        """Of the shown coefficients. Large factors' need only the diagonal of the inverse."""
        estimate, rows = self.estimate, self.estimate.training
        errors = np.full(len(estimate.coef), np.nan)
        is_lazy = (
            self._is_kept and estimate.covariance is None and self.kind in INFORMATIONS and not estimate.is_selected
        )
        if is_lazy and rows and has_blocks(rows.model) and estimate.shown.all():
            curvature, places = information(estimate, estimate.rows("an error"), self.kind), np.arange(len(rows.beta))
            if curvature.definite or estimate.at_edge:
                errors[rows.keep] = curvature.entries(places, places) * dispersion_ratio(estimate, rows)
        else:
            errors[estimate.shown] = self.covariance.matrix.diagonal()
        errors[estimate.at_edge] = np.nan
        return np.sqrt(np.abs(errors[estimate.shown]))

    def of(self, jacobian: Array) -> Array:
        """The covariance of some combinations of all the columns' coefficients."""
        estimate = self.estimate
        estimate.require_errors()
        if jacobian[:, ~estimate.shown].any():
            self._require_rows()
            return covariance(estimate, self.kind, self._cluster, jacobian).matrix
        left, right = self._factors(jacobian[:, estimate.shown & np.isfinite(estimate.coef)])
        return left @ right.T

    def of_rows(self, designs: Sequence[Design], slopes: Array) -> Array:
        """The standard error of a function of each row's predictors, from its slopes in them."""
        estimate, keep = self.estimate, np.isfinite(self.estimate.coef)
        estimate.require_errors()
        slots = np.repeat(range(len(designs)), [X.shape[1] for X in designs])
        if not estimate.shown.all():
            self._require_rows()
            if self.kind not in INFORMATIONS:
                raise DataError("with absorbed factors, the errors of each row's prediction have no sandwich")
            rows = estimate.rows("an error")
            kept = [X.select(keep[slots == slot]) for slot, X in enumerate(designs)]
            covariances = information(estimate, rows, self.kind).row_covariances(kept) * dispersion_ratio(
                estimate, rows
            )
            return np.sqrt(np.maximum(np.einsum("nj,njk,nk->n", slopes, covariances, slopes), 0.0))
        whole, variances, slots = Stacked(designs), np.empty(len(slopes)), slots[keep]
        design, height = whole if keep.all() else whole.select(keep), max(2**20 // max(len(slots), 1), 1)
        for start in range(0, len(slopes), height):
            gradients = design.dense_rows(start, start + height) * slopes[start : start + height, slots]
            variances[start : start + height] = np.einsum("nk,nk->n", *self._factors(gradients))
        return np.sqrt(np.maximum(variances, 0.0))

    def margin(self, level: float) -> float:
        """Half a Wald interval's width, in standard errors."""
        return float(ndtri(upper_quantile(level)) if self.df == math.inf else stdtrit(self.df, upper_quantile(level)))

    def p(self, statistic: Array) -> Array:
        return 2 * (ndtr(-np.abs(statistic)) if self.df == math.inf else stdtr(self.df, -np.abs(statistic)))

    def table(self, values: Array, errors: Array, level: float, index: Any) -> "pd.DataFrame":
        import pandas as pd

        with np.errstate(all="ignore"):
            margin, p = self.margin(level) * errors, self.p(values / errors)
        columns = {"estimate": values, "stderr": errors, "lower": values - margin, "upper": values + margin, "p": p}
        return pd.DataFrame(columns, index)

    def _factors(self, gradients: Array) -> tuple[Array, Array]:
        product = gradients @ self._kept_part
        return product, gradients if self.covariance.root is None else product

    @cached_property
    def _kept_part(self) -> Array:
        keep, (matrix, root, *_) = np.isfinite(self.estimate.shown_coef), self.covariance
        return (matrix if root is None else root)[np.ix_(keep, keep)]

    def _require_rows(self) -> None:
        if self.estimate.training is None or (self._cluster is None and self.clusters):
            advice = " Give random=False, or fit it again." if self.estimate.has_random_effects else ""
            raise DataError(
                "an error that involves absorbed or random effects needs the training rows, and any cluster= to be "
                f"given anew.{advice}"
            )


def coefficient_table(errors: Uncertainty, level: float, exponentiate: bool = False) -> "pd.DataFrame":
    import pandas as pd

    estimate = errors.estimate
    index = pd.MultiIndex.from_tuples(estimate.shown_names, names=["parameter", "term"])
    table = errors.table(estimate.shown_coef, errors.stderr, level, index).rename(columns={"estimate": "coef"})
    table.insert(2, "z" if errors.df == math.inf else "t", table.coef / table.stderr)
    table.insert(3, "p", table.pop("p"))
    if exponentiate:
        with np.errstate(over="ignore"):
            table[["coef", "lower", "upper"]] = np.exp(table[["coef", "lower", "upper"]])
        table["stderr"] *= table.coef
    return table.rename(columns={"coef": "ratio"}) if exponentiate else table

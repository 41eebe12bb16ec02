"""What `cov=` and `cluster=` choose: the errors of the coefficients, and of whatever is derived from them."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from glmgen.arrays import Array, Mask
from glmgen.errors import DataError
from glmgen.expander import Design, Stacked
from glmgen.expander.design import column_slices
from glmgen.formula.roles import Role
from glmgen.inference.covariance import (
    INFORMATIONS,
    MOST_IN_A_WHOLE_SANDWICH,
    covariance,
    default_covariance,
    default_kind,
    read_kind,
    warn_of_negative_variances,
    with_whole,
)
from glmgen.inference.estimate import Covariance, Estimate
from glmgen.inference.information import LEAST_RCOND, MOST_KEPT_ENTRIES, dispersion_ratio, factorised, information
from glmgen.inference.methods import Marginal, Question, Smooth
from glmgen.inference.random_terms import random_terms
from glmgen.inference.smooth_tests import tested_by
from glmgen.inputs.arguments import RowValues
from glmgen.solve.curvature.base import Curvature
from glmgen.solve.plan import Plan

if TYPE_CHECKING:
    import pandas as pd

_ENTRIES_AT_ONCE = 1 << 20


def upper_quantile(level: float) -> float:
    """The probability below a central interval's upper end."""
    if not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    return (1 + level) / 2


class Uncertainty:
    """With no kind and no cluster, it is the covariance that the estimate keeps.

    Attributes:
        is_kept: Whether it is that covariance.
        is_own: Whether it is the fit's default kind, by which the likelihood is believed.
    """

    def __init__(self, estimate: Estimate, kind: str | None = None, cluster: RowValues = None) -> None:
        kept = estimate.covariance
        kept_kind = (kept and kept.kind) or default_kind(estimate)
        self.is_kept = cluster is None and (kind is None or (kind == kept_kind and not (kept and kept.clusters)))
        self.estimate, self._cluster = estimate, cluster
        self.kind = kept_kind if self.is_kept else read_kind(estimate, kind, cluster is not None)
        self.is_own = (
            self.kind == default_kind(estimate) and cluster is None and not (self.is_kept and kept and kept.clusters)
        )

    @cached_property
    def covariance(self) -> Covariance:
        if self.is_kept:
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
        return self.estimate.df_resid if self.estimate.method.estimates_dispersion else math.inf

    @property
    def stderr(self) -> Array:
        """Of the shown coefficients. Large factors' need only the diagonal of the inverse."""
        estimate, rows = self.estimate, self.estimate.training
        variances = np.full(len(estimate.coef), np.nan)
        is_unformed = self.is_kept and estimate.covariance is None and self.kind in INFORMATIONS
        is_lazy = is_unformed and estimate.answers(Question.ERRORS) and estimate.shown.all()
        if is_lazy and rows and Plan(rows.model).uses_blocks:
            curvature, ratio = self._joint
            if curvature.definite or estimate.at_edge:
                places = np.arange(len(rows.beta))
                variances[rows.keep] = curvature.entries(places, places) * ratio
        else:
            variances[estimate.shown] = self.covariance.matrix.diagonal()
        variances[estimate.at_edge] = np.nan
        return self.roots(variances[estimate.shown])

    def roots(self, variances: Array) -> Array:
        """Standard errors. Only clustering in several ways makes a variance negative by more than its rounding."""
        if not (is_negative := variances < 0).any():
            return np.sqrt(variances)
        if len(self.clusters) < 2:
            return np.sqrt(np.where(is_negative, 0.0, variances))
        warn_of_negative_variances(int(is_negative.sum()))
        return np.sqrt(np.where(is_negative, np.nan, variances))

    def of(self, jacobian: Array) -> Array:
        """The covariance of some combinations of all the columns' coefficients."""
        estimate, is_finite = self.estimate, np.isfinite(self.estimate.coef)
        estimate.require(Question.ERRORS)
        if not jacobian[:, is_finite & ~self._at_hand].any():
            left, right = self._factors(jacobian[:, is_finite & self._at_hand])
            return left @ right.T
        gradients = jacobian[:, is_finite]
        if self.kind in INFORMATIONS:
            curvature, ratio = self._joint
            return ratio * gradients @ curvature.solve(gradients.T)
        if self.covariance.whole is None and self._has_rows_for_a_sandwich:
            return covariance(estimate, self.kind, self._cluster, jacobian).matrix
        return gradients @ self._whole_sandwich @ gradients.T

    def stderr_of(self, jacobian: Array) -> Array:
        return self.roots(self.of(jacobian).diagonal())

    def stderr_of_averages(self, jacobian: Array) -> Array:
        """Of averages over some groups, as estimates for all the groups that those were drawn from.

        The modes are uncorrelated with the other coefficients, and vary by the effects' covariance less their error's.
        An average within a single group is that group's own.
        """
        terms = [term for term in random_terms(self.estimate) if jacobian[:, term.places].any(axis=(0, 2)).sum() > 1]
        if not terms:
            return self.stderr_of(jacobian)
        of_modes = np.zeros_like(jacobian)
        for term in terms:
            of_modes[:, term.places] = jacobian[:, term.places]
        drawn = sum(
            np.einsum(
                "egj,jk,egk->e", of_modes[:, term.places], term.covariance, of_modes[:, term.places], optimize=True
            )
            for term in terms
        )
        from_modes = np.maximum(drawn - self.of(of_modes).diagonal(), 0.0)
        return self.roots(self.of(jacobian - of_modes).diagonal() + from_modes)

    def of_rows(self, designs: Sequence[Design], slopes: Array) -> Array:
        """The standard error of a function of each row's predictors, from its slopes in them."""
        return self.roots(self.variances_of_rows(designs, slopes))

    def variances_of_rows(self, designs: Sequence[Design], slopes: Array) -> Array:
        estimate, is_finite = self.estimate, np.isfinite(self.estimate.coef)
        estimate.require(Question.ERRORS)
        variances = _by_blocks_of_rows(designs, slopes, is_finite & self._at_hand, self._factors)
        if estimate.shown.all():
            return variances
        # Any weights will do to find the rows with an entry there, if they do not cancel.
        has_effects = Stacked(designs).matvec(~self._at_hand * np.linspace(1, np.pi, len(is_finite))) != 0
        if has_effects.any():
            variances = np.where(has_effects, self._with_effects(designs, slopes), variances)
        return variances

    def smooths(self) -> tuple[Smooth, ...]:
        """Each with its test by this covariance."""
        estimate = self.estimate
        if self.is_kept or not estimate.smooths:
            return estimate.smooths
        return tested_by(estimate, self.covariance.matrix, self.df, self.clusters)

    def to_keep(self) -> Covariance:
        """With that of any absorbed or random effects, which could not be had later without `cluster=`."""
        return self.covariance if self.is_kept else with_whole(self.estimate, self.covariance, self._cluster)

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
    def _fixed_covariance(self) -> Array | None:
        method = self.estimate.method
        return method.fixed_covariance if isinstance(method, Marginal) and self.is_own else None

    @cached_property
    def _at_hand(self) -> Mask:
        """The columns whose covariance needs no factorisation."""
        return self.estimate.shown if self._fixed_covariance is None else ~self.estimate.recipe.of_role(Role.RANDOM)

    @cached_property
    def _kept_part(self) -> Array:
        if self._fixed_covariance is not None:
            return self._fixed_covariance
        keep, (matrix, root, *_) = np.isfinite(self.estimate.shown_coef), self.covariance
        return (matrix if root is None else root)[np.ix_(keep, keep)]

    def _with_effects(self, designs: Sequence[Design], slopes: Array) -> Array:
        is_finite = np.isfinite(self.estimate.coef)
        if self.kind not in INFORMATIONS:
            return _by_blocks_of_rows(designs, slopes, is_finite, lambda rows: (rows @ self._whole_sandwich, rows))
        curvature, ratio = self._joint
        kept = [X.select(is_finite[span]) for X, span in zip(designs, column_slices(designs), strict=True)]
        return ratio * np.einsum("nj,njk,nk->n", slopes, curvature.row_covariances(kept), slopes)

    @cached_property
    def _joint(self) -> tuple[Curvature, float]:
        """The information of all the finite coefficients, and what turns its inverse into their covariance."""
        estimate = self.estimate
        if estimate.training is not None:
            rows = estimate.rows("an error")
            return information(estimate, rows, self.kind), dispersion_ratio(estimate, rows)
        if estimate.information is not None and (curvature := factorised(estimate.information)).rcond >= LEAST_RCOND:
            return curvature, 1.0
        advice = "Give random=False, or fit it again." if estimate.has_random_effects else "Fit it again."
        raise DataError(
            "an error that involves absorbed or random effects needs the training rows or their information. This "
            f"model has neither: it is older, or its information is ill conditioned or has over {MOST_KEPT_ENTRIES:,} "
            f"entries. {advice}"
        )

    @property
    def _has_rows_for_a_sandwich(self) -> bool:
        return self.estimate.training is not None and (self._cluster is not None or not self.clusters)

    @cached_property
    def _whole_sandwich(self) -> Array:
        found = self.covariance
        if found.whole is None and self._has_rows_for_a_sandwich:
            found = with_whole(self.estimate, found, self._cluster)
        if found.whole is None:
            raise DataError(
                f"this needs a sandwich of the absorbed or random effects too, which is for at most "
                f"{MOST_IN_A_WHOLE_SANDWICH:,} coefficients in all. For an average, give cov= or cluster= anew."
            )
        return found.whole


def _by_blocks_of_rows(
    designs: Sequence[Design], slopes: Array, columns: Mask, factors: Callable[[Array], tuple[Array, Array]]
) -> Array:
    """Each row's variance, from some columns. `factors` turns rows' gradients into two factors of their covariance."""
    slots = np.repeat(range(len(designs)), [X.shape[1] for X in designs])[columns]
    design = Stacked(designs) if columns.all() else Stacked(designs).select(columns)
    variances, height = np.zeros(len(slopes)), max(_ENTRIES_AT_ONCE // max(len(slots), 1), 1)
    for start in range(0, len(slopes), height) if len(slots) else ():
        gradients = design.dense_rows(start, start + height) * slopes[start : start + height, slots]
        variances[start : start + height] = np.einsum("nk,nk->n", *factors(gradients))
    return variances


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

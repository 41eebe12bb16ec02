"""A fitted model: a thin face on an Estimate."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from glmgen.data.arrays import Array
from glmgen.errors import DataError
from glmgen.fitting.estimation import estimated
from glmgen.fitting.specification import Specification
from glmgen.inference import covariance, deviance
from glmgen.inference.estimate import STATISTICS, Covariance, Estimate
from glmgen.inference.likelihood_ratio import RatioTest, fingerprint, ratio_test
from glmgen.inference.prediction import KINDS, Prediction, as_labels, rows_to_predict
from glmgen.inference.residuals import residuals
from glmgen.inference.summary import Summary, summarise
from glmgen.inference.wald import coefficient_table
from glmgen.inputs.arguments import Data, RowValues, is_partitioned, read_given
from glmgen.model.family import Family
from glmgen.pickling import Reduction, recorded
from glmgen.solve.loop import Iteration
from glmgen.storage.files import read_file, write_file
from glmgen.storage.pickles import pickle_record, read_pickle_record

if TYPE_CHECKING:
    import pandas as pd

Known = Mapping[Any, RowValues] | None
Held = TypeVar("Held")


class _OfEstimate(Generic[Held]):
    """An attribute that is the Estimate's own."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, fit: "Fit | None", owner: type) -> Held:
        return self if fit is None else getattr(estimate_of(fit), self._name)  # type: ignore[return-value]

    def __set__(self, fit: "Fit", value: Held) -> None:
        raise AttributeError(f"a Fit's {self._name} cannot be set. For another model, use update().")


class Fit:
    """What `fit`, `fit_matrix` and `glm` return.

    Attributes:
        family: The family that was fitted.
        names: A (parameter, term) pair for each coefficient.
        coef: The coefficients, slot by slot; NaN where a column is aliased.
        loglik: The log-likelihood, without any prior. NaN for a quasi family.
        nobs: The number of observations, with frequency weights counted.
        n_dropped: The number of rows left out for a missing value.
        status: "converged", "boundary", "separated", "max_iter" or "stalled".
        is_global: Whether this is proved to be the one global maximum.
        trace: The solver's iterations.
    """

    family = _OfEstimate[Family]()
    names = _OfEstimate[list[tuple[str, str]]]()
    coef = _OfEstimate[Array]()
    loglik = _OfEstimate[float]()
    nobs = _OfEstimate[float]()
    n_dropped = _OfEstimate[int]()
    status = _OfEstimate[str]()
    is_global = _OfEstimate[bool]()
    trace = _OfEstimate[list[Iteration]]()
    df_resid = _OfEstimate[float]()
    aic = _OfEstimate[float]()
    bic = _OfEstimate[float]()

    def __init__(self, estimate: Estimate, specification: Specification | None = None) -> None:
        self._estimate, self._specification = estimate, specification

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def classes(self) -> list[Any] | None:
        """The labels of a response that was not numbers, in the order of their codes. Of two, the last is the event."""
        return self._estimate.recipe.classes

    @property
    def stderr(self) -> Array:
        """NaN where a column is aliased, or where a coefficient is separated or at a boundary."""
        return covariance.standard_errors(self._estimate, self._covariance().matrix)

    @property
    def deviance(self) -> float | None:
        """None unless every slot but the first is constant."""
        return self._with("deviance").statistics["deviance"]

    @property
    def null_deviance(self) -> float | None:
        return self._with("null_deviance").statistics["null_deviance"]

    @property
    def dispersion(self) -> float | None:
        """Pearson's estimate from `glm`, or the maximum-likelihood one from `fit`. None where there is none."""
        return self._with("dispersion").statistics["dispersion"]

    def cov(self, kind: str | None = None, *, cluster: RowValues = None) -> Array:
        """The covariance: "observed" (the default of `fit`), "expected" (that of `glm`), "HC0" or "HC1".

        `cluster`, a column's name or a label for each row, makes the sandwich a clustered one.
        """
        kind = covariance.read_kind(self._estimate, kind, cluster is not None)
        if kind == covariance.default_kind(self._estimate) and cluster is None:
            return self._covariance().matrix.copy()
        return covariance.covariance(self._estimate, kind, cluster)

    def table(self, cov: str | None = None, *, cluster: RowValues = None, level: float = 0.95) -> "pd.DataFrame":
        """Estimates, standard errors, Wald tests and Wald intervals, indexed by parameter and term."""
        return coefficient_table(self._estimate, self.cov(cov, cluster=cluster), level)

    def conf_int(self, level: float = 0.95, method: str = "wald") -> Array:
        """A lower and an upper limit for each coefficient, by the "wald" or the "profile" method."""
        if method not in ("wald", "profile"):
            raise DataError(f"method must be 'wald' or 'profile', not {method!r}")
        if method == "wald":
            return self.table(level=level)[["lower", "upper"]].to_numpy()
        from glmgen.inference.profile import profile_intervals

        return profile_intervals(self._estimate, self._covariance().matrix, level)

    def lr_test(self, other: "Fit") -> RatioTest:
        """The likelihood-ratio test between this fit and one that is nested in it, or that it is nested in."""
        needed = ["deviance"] * self._estimate.kind.estimates_dispersion
        return ratio_test(self._with("fingerprint", *needed), other._with("fingerprint", *needed))

    def summary(self, cov: str | None = None, *, cluster: RowValues = None) -> Summary:
        kind = covariance.read_kind(self._estimate, cov, cluster is not None)
        return summarise(self._with(*STATISTICS), self.table(cov, cluster=cluster), kind, cluster is not None)

    def residuals(self, kind: str = "deviance", *, seed: int | None = 0) -> Array:
        """Of each fitted row: "response", "pearson", "deviance" or "quantile". Only the last uses `seed`."""
        return residuals(self._estimate, kind, seed)

    def predict(
        self,
        data: Data = None,
        kind: str = "mean",
        *,
        known: Known = None,
        offset: RowValues = None,
        weights: RowValues = None,
        stderr: bool = False,
    ) -> Any:
        """Predict for a frame (or matrices, after `fit_matrix`), or for the fitted rows. Dask data gets a lazy result.

        Args:
            kind: "mean", "variance" or "link" give arrays; "parameters" and class "probabilities" give frames.
            known: Replaces the columns or values that the fit used. Needed if it was given arrays.
            offset: Likewise.
            weights: Likewise, for the variance of a fit by `glm`.
            stderr: Give a pair: the predictions and their standard errors.
        """
        if kind not in KINDS:
            raise DataError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
        if is_partitioned(data):
            from glmgen.inference.lazy_prediction import predict_lazily

            small = replace(self._estimate, covariance=self._covariance() if stderr else None, training=None)
            return predict_lazily(small, data, kind, read_given(self.family, known, offset, weights=weights), stderr)
        prediction = self._prediction(data, kind, known, offset, weights)
        return (
            (prediction.values(kind), prediction.stderr(kind, self._covariance()))
            if stderr
            else prediction.values(kind)
        )

    def quantile(
        self,
        q: Any,
        data: Data = None,
        *,
        known: Known = None,
        offset: RowValues = None,
        weights: RowValues = None,
        labels: bool = False,
    ) -> Array:
        """Quantiles of each row's fitted distribution, with a column for each of `q` if that is a list.

        With `labels`, classes are given as the data had them, and not as their codes.
        """
        self._estimate.require_distribution("quantiles")
        values = self._prediction(data, "quantiles", known, offset, weights).quantiles(q)
        return as_labels(self._estimate, values) if labels else values

    def simulate(
        self,
        data: Data = None,
        *,
        draws: int | None = None,
        seed: Any = None,
        known: Known = None,
        offset: RowValues = None,
        weights: RowValues = None,
        labels: bool = False,
    ) -> Array:
        """A response for each row from its fitted distribution, or an array of shape (draws, rows)."""
        self._estimate.require_distribution("simulation")
        prediction, random = self._prediction(data, "quantiles", known, offset, weights), np.random.default_rng(seed)
        values = prediction.draw(random) if draws is None else np.array([prediction.draw(random) for _ in range(draws)])
        return as_labels(self._estimate, values) if labels else values

    def update(self, **changes: Any) -> "Fit":
        """Fit again, with some arguments of the call that made this fit changed, as in `update(formula="y ~ x")`."""
        if self._specification is None:
            raise DataError("a model that was saved, pickled or stripped of its rows holds no data to fit again")
        if not changes.keys() & {"data", "X"}:
            self._estimate.rows("a refit")
        return fitted(self._specification.changed(**changes))

    def save(self, path: str | PathLike[str]) -> None:
        """Write one JSON file, with no training rows, for `glmgen.load` to read."""
        write_file(self._whole(), path)

    def without_rows(self) -> "Fit":
        """A small copy that can predict and summarise, and holds none of the training data."""
        self._covariance()
        return Fit(replace(self._whole(), training=None))

    def __reduce__(self) -> Reduction:
        is_remote = (rows := self._estimate.training) is not None and not rows.whole.is_local
        return recorded("Fit", record=pickle_record(self._whole() if is_remote else self._estimate))

    def __copy__(self) -> "Fit":
        return Fit(self._estimate, self._specification)

    def __repr__(self) -> str:
        return f"<Fit of {self.family.name}: {len(self.coef)} coefficients, loglik {self.loglik:.6g}, {self.status}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _prediction(self, data: Data, purpose: str, known: Known, offset: RowValues, weights: RowValues) -> Prediction:
        given = read_given(self.family, known, offset, weights=weights)
        return Prediction(self._estimate, rows_to_predict(self._estimate, data, given, purpose))

    def _covariance(self) -> Covariance:
        if (found := self._estimate.covariance) is None:
            found = covariance.default_covariance(self._estimate, self._estimate.rows("the covariance"))
            self._estimate = replace(self._estimate, covariance=found)
        return found

    def _with(self, *names: str) -> Estimate:
        """The estimate with some statistics, or its fingerprint. Each is computed once."""
        estimate = self._estimate
        if lacking := [name for name in names if name in STATISTICS and name not in estimate.statistics]:
            rows = estimate.rows(f"the {lacking[0]}")
            found = {name: deviance.statistic(estimate, rows, name) for name in lacking}
            estimate = replace(estimate, statistics={**estimate.statistics, **found})
        if "fingerprint" in names and estimate.fingerprint is None and estimate.training is not None:
            estimate = replace(estimate, fingerprint=fingerprint(estimate.rows("a comparison of the rows")))
        self._estimate = estimate
        return estimate

    def _whole(self) -> Estimate:
        """With all that is kept of the training rows once they are gone."""
        if (rows := self._estimate.training) is not None and covariance.is_affordable(rows):
            self._covariance()
        return self._with(*STATISTICS, "fingerprint")


def fitted(specification: Specification) -> Fit:
    specification = specification.with_snapshot()
    return Fit(estimated(specification), specification)


def estimate_of(fit: Fit) -> Estimate:
    """For glmgen's other layers."""
    return fit._estimate


def load(path: str | PathLike[str]) -> Fit:
    """Read a model that `fit.save` wrote. It predicts, summarises and exports; it holds no training rows."""
    return Fit(read_file(path))


def from_record(record: dict[str, Any]) -> Fit:
    return Fit(read_pickle_record(record))

"""The methods of a Fit that answer for each row."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from glmgen.arrays import Array
from glmgen.errors import DataError
from glmgen.fitting.holder import Holder
from glmgen.inference.estimate import Estimate
from glmgen.inference.fitted_distribution import FittedDistribution
from glmgen.inference.prediction import KINDS, Prediction, as_labels, rows_to_predict
from glmgen.inference.uncertainty import Uncertainty
from glmgen.inputs.arguments import Data, RowValues, is_partitioned, read_given
from glmgen.inputs.new_rows import NewRows

if TYPE_CHECKING:
    import pandas as pd

Known = Mapping[Any, RowValues] | None


class Predicting(Holder):
    def predict(
        self, data: Data = None, kind: str = "mean", *, known: Known = None, offset: RowValues = None,
        weights: RowValues = None, stderr: bool = False, interval: str | None = None, level: float = 0.95,
        cov: str | None = None, cluster: RowValues = None, random: bool = True,
    ) -> Any:  # fmt: skip
        """Predict for a frame (or matrices, after `fit_matrix`), or for the fitted rows. Dask data gets a lazy result.

        Args:
            kind: "mean", "variance" or "link" give arrays; "parameters" and class "probabilities" give frames.
            known: Replaces the columns or values that the fit used. Needed if it was given arrays.
            offset: Likewise.
            weights: Likewise, for the variance of a fit by `glm`.
            stderr: Give a pair: the predictions and their standard errors.
            interval: "confidence", or "prediction" for a new response, gives a frame with `lower` and `upper`.
            level: Of the interval.
            cov: The kind of covariance behind the errors, as in `cov`.
            cluster: Likewise.
            random: False leaves out the random effects, which gives the population's value.
        """
        if kind not in KINDS:
            raise DataError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
        if interval not in (None, "confidence", "prediction") or (interval == "prediction" and kind != "mean"):
            raise DataError(f"interval must be 'confidence' or, with kind='mean', 'prediction'; not {interval!r}")
        errors = self._errors_for(cov, cluster, random)
        if is_partitioned(data):
            from glmgen.inference.lazy_prediction import predict_lazily

            if interval:
                raise DataError("on Dask, ask for stderr=True in place of interval=")
            small = replace(self._model(random), covariance=errors().covariance if stderr else None, training=None)
            return predict_lazily(small, data, kind, read_given(small.family, known, offset, weights=weights), stderr)
        prediction = self._prediction(
            data, "density" if interval == "prediction" else kind, known, offset, weights, random
        )
        if interval is None:
            return (prediction.values(kind), prediction.stderr(kind, errors())) if stderr else prediction.values(kind)
        table = prediction.intervals(kind, errors(), level)
        if interval == "prediction":
            self._estimate.require_distribution("prediction intervals")
            table[["lower", "upper"]] = FittedDistribution(prediction, errors).prediction_limits(level)
        return table

    def density(self, values: Any, data: Data = None, **options: Any) -> Any:
        """Each row's fitted density, or probability, at some values of the response.

        Args:
            values: One value; a column with one for each row; or a list, which gives a column for each item.
            options: As in `predict`: known, offset, weights, stderr, interval, level, cov, cluster and random.
        """
        return self._ask("density", values, data, **options)

    def cdf(self, values: Any, data: Data = None, **options: Any) -> Any:
        """Each row's probability of a response no greater than the values. The arguments are those of `density`."""
        return self._ask("cdf", values, data, **options)

    def survival(self, values: Any, data: Data = None, **options: Any) -> Any:
        """Each row's probability of a response greater than the values. The arguments are those of `density`."""
        return self._ask("survival", values, data, **options)

    def quantile(
        self, q: Any, data: Data = None, *, known: Known = None, offset: RowValues = None, weights: RowValues = None,
        labels: bool = False, **options: Any,
    ) -> Any:  # fmt: skip
        """Quantiles of each row's fitted distribution, with a column for each of `q` if that is a list.

        With `labels`, classes are given as the data had them, and not as their codes. Options are as in `density`.
        """
        if labels and (options.get("stderr") or options.get("interval")):
            raise DataError("labels have no errors, so give labels=True alone")
        values = self._ask("quantile", q, data, known=known, offset=offset, weights=weights, **options)
        return as_labels(self._estimate, values) if labels else values

    def simulate(
        self, data: Data = None, *, draws: int | None = None, seed: Any = None, known: Known = None,
        offset: RowValues = None, weights: RowValues = None, labels: bool = False, random: bool = True,
    ) -> Array:  # fmt: skip
        """A response for each row from its fitted distribution, or an array of shape (draws, rows)."""
        self._estimate.require_distribution("simulation")
        law = FittedDistribution(self._prediction(data, "quantiles", known, offset, weights, random), self._errors)
        stream = np.random.default_rng(seed)
        values = law.draw(stream) if draws is None else np.array([law.draw(stream) for _ in range(draws)])
        return as_labels(self._estimate, values) if labels else values

    def log_score(
        self, data: Data, y: RowValues = None, *, known: Known = None, offset: RowValues = None,
        weights: RowValues = None, random: bool = True,
    ) -> float:  # fmt: skip
        """The mean log-likelihood of the complete rows of new data. Higher is better. Matrices need `y`."""
        from glmgen.inference.log_score import log_score

        return log_score(
            self._model(random), data, y, read_given(self._estimate.family, known, offset, weights=weights)
        )

    def design(self, data: Data = None, parameter: str | None = None) -> "pd.DataFrame":
        """The design matrix of a parameter, by default the first, with a column for each of its coefficients."""
        import pandas as pd

        estimate = self._estimate
        if (parameter := str(parameter or estimate.family.parameter_names[0])) not in estimate.family.parameter_names:
            raise DataError(f"there is no parameter {parameter!r}. There are {list(estimate.family.parameter_names)}.")
        given = read_given(estimate.family, None, None if data is None else dict.fromkeys(estimate.recipe.offsets, 0.0))
        rows = rows_to_predict(estimate, data, given, "link")
        is_own = np.array([x == parameter for x, _ in estimate.names])
        design = rows.designs[estimate.family.parameter_names.index(parameter)].select(estimate.shown[is_own])
        names = [term for slot, term in estimate.shown_names if slot == parameter]
        return pd.DataFrame(rows.spread(design.dense_rows(0, design.shape[0])), columns=names)

    def _ask(
        self, what: str, values: Any, data: Data, *, known: Known = None, offset: RowValues = None,
        weights: RowValues = None, stderr: bool = False, interval: str | None = None, level: float = 0.95,
        cov: str | None = None, cluster: RowValues = None, random: bool = True,
    ) -> Any:  # fmt: skip
        self._estimate.require_distribution("quantiles" if what == "quantile" else what)
        if interval not in (None, "confidence"):
            raise DataError(f"interval must be None or 'confidence', not {interval!r}")
        if is_partitioned(data):
            raise DataError(f"{what} needs rows in memory. On Dask, call it for each partition, by map_partitions.")
        is_plain = what in ("quantile", "cdf") and not (stderr or interval)
        prediction = self._prediction(data, "quantiles" if is_plain else "density", known, offset, weights, random)
        law = FittedDistribution(prediction, self._errors_for(cov, cluster, random))
        return law.ask(what, values, stderr, level if interval else None)

    def _model(self, random: bool) -> Estimate:
        if random or not self._estimate.has_random_effects:
            return self._estimate
        from glmgen.inference.typical import without_random

        return without_random(self._with("covariance", "spreads"))

    def _errors_for(self, cov: str | None, cluster: RowValues, random: bool) -> Any:
        """A function, since most calls need none."""

        def errors() -> Uncertainty:
            own = self._errors(cov, cluster)
            return own if random or not own.estimate.has_random_effects else Uncertainty(self._model(False))

        return cache(errors)

    def _prediction(
        self, data: Data, purpose: str, known: Known, offset: RowValues, weights: RowValues, random: bool
    ) -> Prediction:
        model, given = self._model(random), read_given(self._estimate.family, known, offset, weights=weights)
        if data is not None or model is self._estimate:
            return Prediction(model, rows_to_predict(model, data, given, purpose))
        rows, is_fixed = rows_to_predict(self._estimate, None, given, purpose), ~self._estimate.recipe.of_role("random")
        masks = np.split(is_fixed, np.cumsum(self._estimate.recipe.widths)[:-1])
        designs = [X.select(mask) for X, mask in zip(rows.designs, masks, strict=True)]
        return Prediction(model, NewRows(designs, rows.data, rows.n_given))

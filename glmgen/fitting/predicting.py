"""The methods of a Fit that answer for each row."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from glmgen.arrays import Array
from glmgen.errors import DataError, GlmgenWarning, RowError, warn
from glmgen.fitting.holder import Holder
from glmgen.inference.fitted_distribution import FittedDistribution
from glmgen.inference.prediction import INTERVAL, KINDS, Prediction, as_labels, predicted, rows_to_predict
from glmgen.inference.targets import Target
from glmgen.inference.uncertainty import Uncertainty
from glmgen.inputs.arguments import Data, RowValues, is_partitioned, read_given

if TYPE_CHECKING:
    import pandas as pd

Known = Mapping[Any, RowValues] | None


class Predicting(Holder):
    def predict(
        self, data: Data = None, kind: str = "mean", *, known: Known = None, offset: RowValues = None,
        weights: RowValues = None, stderr: bool = False, interval: str | None = None, level: float = 0.95,
        cov: str | None = None, cluster: RowValues = None, random: bool | str = True,
    ) -> Any:  # fmt: skip
        """Predict for a frame (or matrices, after `fit_matrix`), or for the fitted rows. Dask data gets a lazy result.

        Args:
            kind: "mean", "variance" or "link" give arrays; "parameters" and class "probabilities" give frames. So
                does "terms", with each term's share of the predictor.
            known: Replaces the columns or values that the fit used. Needed if it was given arrays.
            offset: Likewise.
            weights: Likewise, for the variance of a fit by `glm`.
            stderr: Give a pair: the predictions and their standard errors.
            interval: "confidence", or "prediction" for a new response, gives a frame with `lower` and `upper`.
            level: Of the interval.
            cov: The kind of covariance behind the errors, as in `cov`.
            cluster: Likewise.
            random: True uses each group's fitted effects. False is for a typical group, whose effects are 0, and
                "average" is for a new one, whose effects are integrated over. With True, a group that the fit did not
                see has a typical group's mean and a new group's distribution.
        """
        if kind not in KINDS:
            raise DataError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
        if interval not in (None, "confidence", "prediction") or (interval == "prediction" and kind != "mean"):
            raise DataError(f"interval must be 'confidence' or, with kind='mean', 'prediction'; not {interval!r}")
        errors = self._errors_for(cov, cluster)
        if is_partitioned(data):
            from glmgen.inference.lazy_prediction import predict_lazily

            if interval:
                raise DataError("on Dask, ask for stderr=True in place of interval=")
            small = self._with_errors(cov, cluster, "information") if stderr else self._estimate
            given = read_given(small.family, known, offset, weights=weights)
            return predict_lazily(small.without_rows(), data, kind, given, Target.of(random), stderr)
        prediction = self._prediction(data, kind, known, offset, weights, random)
        if interval is None:
            return (prediction.values(kind), prediction.stderr(kind, errors())) if stderr else prediction.values(kind)
        if interval == "confidence":
            return prediction.intervals(kind, errors(), level)
        self._estimate.require_distribution("prediction intervals")
        law = FittedDistribution(self._prediction(data, "density", known, offset, weights, random), errors)
        limits, table = law.prediction_limits(level), _mean_if_any(prediction, errors(), level)
        table[["lower", "upper"]] = limits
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

    def hazard(self, values: Any, data: Data = None, **options: Any) -> Any:
        """Each row's rate of failure at the values, among those that reach them. The arguments are `density`'s."""
        return self._ask("hazard", values, data, **options)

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
        offset: RowValues = None, weights: RowValues = None, labels: bool = False, random: bool | str = True,
    ) -> Array:  # fmt: skip
        """A response for each row from its fitted distribution, or an array of shape (draws, rows)."""
        self._estimate.require_distribution("simulation")
        law = FittedDistribution(self._prediction(data, "quantiles", known, offset, weights, random), self._errors)
        values = law.draws(1 if draws is None else draws, np.random.default_rng(seed))
        values = values[0] if draws is None else values
        return as_labels(self._estimate, values) if labels else values

    def log_score(
        self, data: Data, y: RowValues = None, *, known: Known = None, offset: RowValues = None,
        weights: RowValues = None, random: bool | str = True,
    ) -> float:  # fmt: skip
        """The mean log-likelihood of the complete rows of new data. Higher is better. Matrices need `y`."""
        from glmgen.inference.log_score import log_score

        given = read_given(self._estimate.family, known, offset, weights=weights)
        return log_score(self._estimate, data, y, given, Target.of(random))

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
        cov: str | None = None, cluster: RowValues = None, random: bool | str = True,
    ) -> Any:  # fmt: skip
        self._estimate.require_distribution("quantiles" if what == "quantile" else what)
        if interval not in (None, "confidence"):
            raise DataError(f"interval must be None or 'confidence', not {interval!r}")
        if is_partitioned(data):
            raise DataError(f"{what} needs rows in memory. On Dask, call it for each partition, by map_partitions.")
        is_plain = what in ("quantile", "cdf") and not (stderr or interval)
        prediction = self._prediction(data, "quantiles" if is_plain else "density", known, offset, weights, random)
        law = FittedDistribution(prediction, self._errors_for(cov, cluster))
        return law.ask(what, values, stderr, level if interval else None)

    def _errors_for(self, cov: str | None, cluster: RowValues) -> Callable[[], Uncertainty]:
        """A function, since most calls need none."""
        return cache(partial(self._errors, cov, cluster))

    def _prediction(
        self, data: Data, purpose: str, known: Known, offset: RowValues, weights: RowValues, random: bool | str
    ) -> Prediction:
        given = read_given(self._estimate.family, known, offset, weights=weights)
        return predicted(self._estimate, data, given, purpose, Target.of(random))


def _mean_if_any(prediction: Prediction, errors: Uncertainty, level: float) -> "pd.DataFrame":
    """A new response has limits even where it has no mean."""
    import pandas as pd

    try:
        return prediction.intervals("mean", errors, level)
    except RowError as error:
        warn(GlmgenWarning(f"the limits are given with NaN for the estimate, since {error}"))
        return pd.DataFrame(np.nan, range(prediction.rows.n_given), INTERVAL)

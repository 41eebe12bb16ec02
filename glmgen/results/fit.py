"""A fitted model."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from glmgen.errors import DataError, RankWarning, warn
from glmgen.expander.arrays import Array
from glmgen.model.family import Family
from glmgen.results.covariance import information, inverse, sandwich
from glmgen.results.prediction import KINDS, Prediction
from glmgen.results.recipe import Given, Recipe, is_partitioned
from glmgen.results.training import Training
from glmgen.solve.linear import Curvature
from glmgen.solve.loop import Iteration

if TYPE_CHECKING:
    from os import PathLike

    import pandas as pd

    from glmgen.results.likelihood import RatioTest
    from glmgen.results.summary import Summary

_COVARIANCES = ("observed", "expected", "HC0", "HC1")
_RCOND_TO_KEEP_ROOT = 1e-7


@dataclass(eq=False, repr=False)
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

    family: Family
    names: list[tuple[str, str]]
    coef: Array
    loglik: float
    nobs: float
    n_dropped: int
    status: str
    is_global: bool
    trace: list[Iteration]
    # Everything from here to `_training` is plain data too.
    _recipe: Recipe
    _at_edge: list[int] = field(default_factory=list)  # The coefficients whose tests are withheld.
    _has_prior: bool = False
    _is_classical: bool = False
    _estimates_dispersion: bool = False
    _is_quasi: bool = False
    _covariance: Array | None = None  # The default kind.
    _covariance_root: Array | None = None  # S, with SS' equal to that, where x'Vx would lose its digits.
    _statistics: dict[str, float | None] = field(default_factory=dict)  # Deviances and dispersion, once computed.
    _training: Training | None = None

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def classes(self) -> list[Any] | None:
        """The labels of a response that was not numbers, in the order of their codes. Of two, the last is the event."""
        return self._recipe.classes

    @property
    def stderr(self) -> Array:
        """NaN where a column is aliased, or where a coefficient is separated or at a boundary."""
        return self._errors(self.cov())

    @property
    def df_resid(self) -> float:
        return self.nobs - np.count_nonzero(~np.isnan(self.coef))

    @property
    def aic(self) -> float:
        return 2 * self._n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(self.nobs) * self._n_parameters - 2 * self.loglik

    @property
    def deviance(self) -> Any:
        """None unless every slot but the first is constant."""
        return self._statistic("deviance")

    @property
    def null_deviance(self) -> Any:
        return self._statistic("null_deviance")

    @property
    def dispersion(self) -> Any:
        """Pearson's estimate from `glm`, or the maximum-likelihood one from `fit`. None where there is none."""
        return self._statistic("dispersion")

    def cov(self, kind: str | None = None, *, cluster: Any = None) -> Array:
        """The covariance: "observed" (the default of `fit`), "expected" (that of `glm`), "HC0" or "HC1".

        `cluster`, a column's name or a label for each row, makes the sandwich a clustered one.
        """
        default = "expected" if self._is_classical else "observed"
        kind = kind or (default if cluster is None else "HC0")
        if kind not in _COVARIANCES[2 * (cluster is not None) :]:
            allowed = _COVARIANCES[2 * (cluster is not None) :]
            raise DataError(f"kind must be one of {', '.join(map(repr, allowed))}, not {kind!r}")
        if kind == default and self._covariance is not None:
            return self._covariance.copy()
        rows = self._rows(f"the {kind} covariance")
        bread = information(self.family, rows, kind == "expected" or (kind != "observed" and self._is_classical))
        if kind == default:
            self._keep_covariance(bread)
            return self.cov()
        if kind in ("observed", "expected"):
            return self._padded(bread, inverse(bread, len(rows.beta)))
        matrix = sandwich(rows, bread, cluster)
        if kind == "HC1":
            matrix *= (self.nobs - (cluster is not None)) / self.df_resid if self.df_resid > 0 else math.nan
        return self._padded(bread, (matrix + matrix.T) / 2, power=0)

    def table(self, cov: str | None = None, *, cluster: Any = None, level: float = 0.95) -> "pd.DataFrame":
        """Estimates, standard errors, Wald tests and Wald intervals, indexed by parameter and term."""
        import pandas as pd

        errors, df = self._errors(self.cov(cov, cluster=cluster)), self.df_resid
        uses_t, upper = self._estimates_dispersion, (1 + _checked_level(level)) / 2
        with np.errstate(all="ignore"):
            statistic = self.coef / errors
        margin = errors * (stdtrit(df, upper) if uses_t else ndtri(upper))
        columns = {
            "coef": self.coef,
            "stderr": errors,
            "t" if uses_t else "z": statistic,
            "p": 2 * (stdtr(df, -np.abs(statistic)) if uses_t else ndtr(-np.abs(statistic))),
            "lower": self.coef - margin,
            "upper": self.coef + margin,
        }
        return pd.DataFrame(columns, pd.MultiIndex.from_tuples(self.names, names=["parameter", "term"]))

    def conf_int(self, level: float = 0.95, method: str = "wald") -> Array:
        """A lower and an upper limit for each coefficient, by the "wald" or the "profile" method."""
        from glmgen.results.likelihood import profile_intervals

        if method not in ("wald", "profile"):
            raise DataError(f"method must be 'wald' or 'profile', not {method!r}")
        if method == "wald":
            return self.table(level=level)[["lower", "upper"]].to_numpy()
        return profile_intervals(self, _checked_level(level))

    def lr_test(self, other: "Fit") -> "RatioTest":
        """The likelihood-ratio test between this fit and one that is nested in it, or that it is nested in."""
        from glmgen.results.likelihood import ratio_test

        return ratio_test(self, other)

    def summary(self, cov: str | None = None, *, cluster: Any = None) -> "Summary":
        from glmgen.results.summary import summarise

        return summarise(self, cov, cluster)

    def residuals(self, kind: str = "deviance", *, seed: int | None = 0) -> Array:
        """Of each fitted row: "response", "pearson", "deviance" or "quantile". Only the last uses `seed`."""
        from glmgen.results.residuals import residuals

        return residuals(self, kind, seed)

    def predict(
        self,
        data: Any = None,
        kind: str = "mean",
        *,
        known: Any = None,
        offset: Any = None,
        weights: Any = None,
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
            from glmgen.results.lazy import predict_lazily

            return predict_lazily(self, data, kind, Given(known, offset, weights), stderr)
        prediction = Prediction(self, data, Given(known, offset, weights), kind)
        return (prediction.values(kind), prediction.stderr(kind)) if stderr else prediction.values(kind)

    def quantile(
        self, q: Any, data: Any = None, *, known: Any = None, offset: Any = None, weights: Any = None
    ) -> Array:
        """Quantiles of each row's fitted distribution, with a column for each of `q` if that is a list."""
        self._require_distribution("quantiles")
        return Prediction(self, data, Given(known, offset, weights), "quantiles").quantiles(q)

    def simulate(
        self,
        data: Any = None,
        *,
        draws: int | None = None,
        seed: Any = None,
        known: Any = None,
        offset: Any = None,
        weights: Any = None,
    ) -> Array:
        """A response for each row from its fitted distribution, or an array of shape (draws, rows)."""
        self._require_distribution("simulation")
        prediction, random = (
            Prediction(self, data, Given(known, offset, weights), "quantiles"),
            np.random.default_rng(seed),
        )
        return prediction.draw(random) if draws is None else np.array([prediction.draw(random) for _ in range(draws)])

    def save(self, path: "str | PathLike[str]") -> None:
        """Write one JSON file, with no training rows, for `glmgen.load` to read."""
        from glmgen.results.saved import save

        save(self, path)

    def without_rows(self) -> "Fit":
        """A small copy that can predict and summarise, and holds none of the training data."""
        statistics = {name: self._statistic(name) for name in ("dispersion", "deviance", "null_deviance")}
        return replace(self, _covariance=self.cov(), _statistics=statistics, _training=None)

    def __repr__(self) -> str:
        return f"<Fit of {self.family.name}: {len(self.coef)} coefficients, loglik {self.loglik:.6g}, {self.status}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _n_parameters(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.coef))) + self._estimates_dispersion

    def _rows(self, purpose: str) -> Training:
        if self._training is None:
            raise DataError(f"{purpose} needs the training rows, which this model does not hold. Fit it again.")
        return self._training

    def _require_distribution(self, purpose: str) -> None:
        if self._is_quasi:
            raise DataError(f"a quasi family has no distribution, so it has no {purpose}")

    def _statistic(self, name: str) -> float | None:
        if name not in self._statistics:
            from glmgen.results.deviance import statistic

            self._statistics[name] = statistic(self, name)
        return self._statistics[name]

    def _keep_covariance(self, curvature: Curvature) -> None:
        if self.converged and not curvature.definite:
            warn(RankWarning("the information is singular, so there are no standard errors. Look for aliased columns."))
        self._covariance = self._padded(curvature, inverse(curvature, len(self._rows("the covariance").beta)))
        if curvature.basis is not None or curvature.rcond < _RCOND_TO_KEEP_ROOT:
            self._covariance_root = self._padded(curvature, curvature.root(), power=0.5)

    def _padded(self, curvature: Curvature, matrix: Array, power: float = 1) -> Array:
        """With NaN for the aliased columns, and everywhere if the information gives no covariance.

        The matrix goes as this `power` of an estimated dispersion.
        """
        if self._estimates_dispersion and power:
            matrix = matrix * (self.dispersion / self._rows("the covariance").unit) ** power
        if not curvature.definite and not self._at_edge:
            matrix = np.full_like(matrix, np.nan)
        if len(matrix) == len(self.coef):
            return matrix
        full, kept = np.full((len(self.coef),) * 2, np.nan), ~np.isnan(self.coef)
        full[np.ix_(kept, kept)] = matrix
        return full

    def _errors(self, covariance: Array) -> Array:
        errors = np.sqrt(np.abs(covariance.diagonal()))
        errors[self._at_edge] = np.nan
        return errors


def _checked_level(level: float) -> float:
    if not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    return level

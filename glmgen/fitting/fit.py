"""A fitted model: a thin face on an Estimate."""

from itertools import compress
from os import PathLike
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from glmgen.arrays import Array
from glmgen.errors import DataError
from glmgen.fitting.estimation import estimated
from glmgen.fitting.holder import estimate_of as estimate_of
from glmgen.fitting.predicting import Predicting
from glmgen.fitting.questions import Questions, require_own
from glmgen.fitting.specification import Specification
from glmgen.inference import groups
from glmgen.inference.expressions import coefficient_names
from glmgen.inference.likelihood_ratio import RatioTest, ratio_test
from glmgen.inference.residuals import residuals
from glmgen.inference.summary import Summary, shown_statistics, summarise
from glmgen.inference.uncertainty import coefficient_table
from glmgen.inputs.arguments import RowValues
from glmgen.model.family import Family
from glmgen.pickling import Reduction, recorded
from glmgen.solve.loop import Iteration
from glmgen.storage.files import read_file, write_file
from glmgen.storage.pickles import pickle_record, read_pickle_record

if TYPE_CHECKING:
    import pandas as pd

Held = TypeVar("Held")


class _OfEstimate(Generic[Held]):
    """An attribute that is the Estimate's own."""

    def __init__(self, source: str = "") -> None:
        self._source = source

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, fit: "Fit | None", owner: type) -> Held:
        return self if fit is None else getattr(estimate_of(fit), self._source or self._name)  # type: ignore[return-value]

    def __set__(self, fit: "Fit", value: Held) -> None:
        raise AttributeError(f"a Fit's {self._name} cannot be set. For another model, use update().")


class Fit(Predicting, Questions):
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
        edf: The effective number of coefficients, which a penalty lowers.
    """

    family = _OfEstimate[Family]()
    names = _OfEstimate[list[tuple[str, str]]]("shown_names")
    coef = _OfEstimate[Array]("shown_coef")
    loglik = _OfEstimate[float]()
    nobs = _OfEstimate[float]()
    n_dropped = _OfEstimate[int]()
    status = _OfEstimate[str]()
    is_global = _OfEstimate[bool]()
    trace = _OfEstimate[list[Iteration]]()
    df_resid = _OfEstimate[float]()
    aic = _OfEstimate[float]()
    bic = _OfEstimate[float]()
    edf = _OfEstimate[float]()

    @property
    def converged(self) -> bool:
        """Whether the status is "converged"."""
        return self.status == "converged"

    @property
    def classes(self) -> list[Any] | None:
        """The labels of a response that was not numbers, in the order of their codes. Of two, the last is the event."""
        return self._estimate.recipe.classes

    @property
    def stderr(self) -> Array:
        """NaN where a column is aliased, or where a coefficient is separated or at a boundary."""
        return self._errors(is_whole=False).stderr

    @property
    def deviance(self) -> float | None:
        """None unless every slot but the first is constant."""
        return self._with("deviance").statistics["deviance"]

    @property
    def null_deviance(self) -> float | None:
        """That of a model with no terms in the first slot but its intercept and offset."""
        return self._with("null_deviance").statistics["null_deviance"]

    @property
    def dispersion(self) -> float | None:
        """Pearson's estimate from `glm`, or the maximum-likelihood one from `fit`. None where there is none."""
        return self._with("dispersion").statistics["dispersion"]

    @property
    def coefficients(self) -> "pd.Series":
        """`coef` by name. Those of the other parameters are named as in `phi.Intercept`."""
        import pandas as pd

        names = compress(coefficient_names(self._estimate), self._estimate.shown)
        return pd.Series(self.coef, list(names), name="coef")

    @property
    def absorbed_effects(self) -> "dict[str, pd.Series]":
        """Each absorbed factor's effects, by level. The first holds the intercept, and others have a level at 0."""
        return groups.absorbed_effects(self._estimate)

    @property
    def random_effects(self) -> "dict[str, pd.DataFrame]":
        """For each grouping, the conditional modes, with a row for each level."""
        return groups.random_effects(self._estimate)

    @property
    def variance_components(self) -> "pd.DataFrame":
        """Each random effect's `sd` with 95% limits, and its correlations with the earlier ones of its term."""
        return groups.variance_components(self._estimate)

    @property
    def smooths(self) -> "pd.DataFrame":
        """Each smooth's effective degrees of freedom, with an approximate test that it is 0."""
        return groups.smooths(self._estimate)

    @property
    def smoothness(self) -> "pd.Series":
        """Each smooth's smoothing parameter, as `sp=` takes it. A tensor product has one for each variable."""
        return groups.smoothness(self._estimate)

    @property
    def plan(self) -> str:
        """Which solver and curvature the model's shape got, and why, as text to print."""
        if (lines := self._with("plan").plan) is None:
            raise DataError("this model is from an earlier release, which did not record its plan. Fit it again.")
        return "\n".join(lines)

    def cov(self, kind: str | None = None, *, cluster: RowValues = None) -> Array:
        """The covariance: "observed" (the default of `fit`), "expected" (that of `glm`), or a sandwich, "HC0" to "HC3".

        `cluster`, a column's name, a label for each row, or a list of those, makes "HC0" or "HC1" a clustered
        sandwich. As "HC0-t" or "HC1-t", its tests refer to t with one degree of freedom fewer than the clusters.
        """
        return self._errors(kind, cluster).covariance.matrix.copy()

    def covariance(self, cov: str | None = None, *, cluster: RowValues = None) -> "pd.DataFrame":
        """`cov`, by the names of `coefficients`."""
        import pandas as pd

        return pd.DataFrame(self.cov(cov, cluster=cluster), names := self.coefficients.index, names)

    def with_cov(self, cov: str | None = None, *, cluster: RowValues = None) -> "Fit":
        """The same fit, with this covariance as its default, which it keeps when it is saved."""
        return Fit(self._with_errors(cov, cluster), self._specification)

    def table(
        self, cov: str | None = None, *, cluster: RowValues = None, level: float = 0.95, exponentiate: bool = False
    ) -> "pd.DataFrame":
        """Estimates, standard errors, Wald tests and Wald intervals, indexed by parameter and term.

        With `exponentiate`, they are on the ratio scale: odds ratios, rate ratios or relativities.
        """
        return coefficient_table(self._errors(cov, cluster, is_whole=False), level, exponentiate)

    def conf_int(
        self, level: float = 0.95, method: str = "wald", *, cov: str | None = None, cluster: RowValues = None
    ) -> Array:
        """A lower and an upper limit for each coefficient, by the "wald" or the "profile" method."""
        if method not in ("wald", "profile"):
            raise DataError(f"method must be 'wald' or 'profile', not {method!r}")
        if method == "wald":
            return self.table(cov, cluster=cluster, level=level)[["lower", "upper"]].to_numpy()
        from glmgen.inference.profile import profile_intervals

        require_own(errors := self._errors(cov, cluster))
        if errors.estimate.variances:
            from glmgen.fitting.mixed.profiles import coefficient_limits

            return coefficient_limits(errors.estimate, level)
        return profile_intervals(errors, level)

    def variance_intervals(self, level: float = 0.95) -> "pd.DataFrame":
        """Profile limits of the random effects' standard deviations and correlations."""
        from glmgen.fitting.mixed.profiles import variance_intervals

        return variance_intervals(self._estimate, level)

    def lr_test(self, other: "Fit") -> RatioTest:
        """The likelihood-ratio test between this fit and one that is nested in it, or that it is nested in."""
        needed = ["fingerprint", *["deviance"] * self._estimate.method.estimates_dispersion]
        return ratio_test(estimate_of(self, *needed), estimate_of(other, *needed))

    def summary(self, cov: str | None = None, *, cluster: RowValues = None, exponentiate: bool = False) -> Summary:
        """The tables and figures of the fit, to print. The arguments are those of `table`."""
        self._with(*shown_statistics(self._estimate))
        return summarise(self._errors(cov, cluster, is_whole=False), exponentiate)

    def residuals(self, kind: str = "deviance", *, seed: int | None = 0) -> Array:
        """Of each fitted row: "response", "pearson", "deviance" or "quantile". Only the last uses `seed`."""
        return residuals(self._estimate, kind, seed)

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
        self._with("covariance")
        return Fit(self._whole().without_rows())

    def __reduce__(self) -> Reduction:
        is_remote = (rows := self._estimate.training) is not None and not rows.whole.is_local
        return recorded("Fit", record=pickle_record(self._whole() if is_remote else self._with("spreads", "plan")))

    def __copy__(self) -> "Fit":
        return Fit(self._estimate, self._specification)

    def __repr__(self) -> str:
        return f"<Fit of {self.family.name}: {len(self.coef)} coefficients, loglik {self.loglik:.6g}, {self.status}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def fitted(specification: Specification) -> Fit:
    specification = specification.with_snapshot()
    return Fit(estimated(specification), specification)


def load(path: str | PathLike[str]) -> Fit:
    """Read a model that `fit.save` wrote. It predicts, summarises and exports; it holds no training rows."""
    return Fit(read_file(path))


def from_record(record: dict[str, Any]) -> Fit:
    return Fit(read_pickle_record(record))

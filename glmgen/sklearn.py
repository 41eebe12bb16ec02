"""scikit-learn estimators for any declared family."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.special import softmax

from glmgen.arrays import Array, per_row
from glmgen.distributions.classes import has_class_logits
from glmgen.distributions.dispersion import dispersion_of
from glmgen.errors import DataError
from glmgen.expander import Design, Intercept, Objective, Stacked
from glmgen.expander.matrices import as_design
from glmgen.fitting.classical import rough_dispersion
from glmgen.fitting.conventions import with_fractions
from glmgen.fitting.fit import Fit, estimate_of, fitted
from glmgen.fitting.objectives import expand
from glmgen.fitting.specification import Specification
from glmgen.inference.prediction import Prediction, rows_to_predict
from glmgen.inputs.arguments import Given
from glmgen.kernels.compiling import choose_backend, compile
from glmgen.model.catalogue import as_family
from glmgen.model.exponential import exponential_form
from glmgen.model.families.classes import categorical
from glmgen.model.family import Family
from glmgen.optional import require
from glmgen.penalties.elastic_net import ElasticNet
from glmgen.penalties.quadratic import Quadratic
from glmgen.solve.settings import Settings

require("sklearn", "sklearn")
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["GLMClassifier", "GLMRegressor"]

_MATRICES = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
_FAINT_RIDGE = 1e-8  # As alpha, for columns whose variance is 1.


class _GLM(BaseEstimator):
    def __init__(
        self,
        family: Family | str | None = None,
        *,
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        varying: Sequence[str] | None = None,
        known: Mapping[Any, float] | None = None,
        method: str = "auto",
        backend: str = "auto",
    ) -> None:
        self.family, self.alpha, self.fit_intercept, self.varying = family, alpha, fit_intercept, varying
        self.known, self.method, self.backend, self.l1_ratio = known, method, backend, l1_ratio

    def _fit(self, family: Family, X: Any, y: Array, weights: Array | None, varying: Sequence[str]) -> Self:
        if not (isinstance(self.alpha, int | float | np.number) and 0 <= self.alpha < np.inf):
            raise DataError(f"alpha must be a number, 0 or more, not {self.alpha!r}")
        names, varying = family.parameter_names, list(map(str, varying if self.varying is None else self.varying))
        if not varying or not set(varying) <= set(names):
            raise DataError(f"varying must list some of the parameters {list(names)}, not {varying}")
        self._varies = [name in varying for name in names]
        # A constant dispersion does not move the mean. Held at 1, it makes the penalty the usual one, on the deviance.
        dispersion = dispersion_of(family) if self._varies == [True, False] else None
        self._holds_dispersion = dispersion is not None
        designs, prior, unit = self._designs(X), None, self._unit(family, y, dispersion is not None)
        net = ElasticNet(self.alpha, self.l1_ratio, standardize=False)
        if self.alpha > 0 and self.l1_ratio == 0:
            strength = self.alpha * (len(y) if weights is None else weights.sum()) / unit
            prior = self._ridge(family, designs, np.r_[[0.0] * self.fit_intercept, np.full(X.shape[1], strength)], 0.0)
        options: dict[str, Any] = {"freq_weights": weights}
        settings = Settings(self.method, needs_errors=False)
        if dispersion is not None:
            options["offset"] = {names[1]: dispersion.predictor(unit)[0]}
        elif unit != 1:
            options = {"freq_weights": (1.0 if weights is None else weights) / unit}
            settings = replace(settings, tolerance=1e-12)
        if self.alpha > 0 and self.l1_ratio > 0:  # A dispersion that is held at `unit` divides the log-likelihood.
            options["penalty"] = replace(net, alpha=self.alpha / (unit if dispersion else 1))
        options |= {"y": y, "known": self.known, "settings": settings, "backend": self.backend}

        def fit(prior: Objective | None) -> Fit:
            return fitted(Specification("fit_matrix", family, designs, prior=prior, **options))

        result = fit(prior=prior)
        self.family_, self.status_ = family, result.status
        if result.status == "separated" and self.alpha == 0:
            # There is no maximum, and where the solver stopped is an accident of rounding. Predictions must not be.
            columns = designs[self._varies.index(True)]
            counts = per_row(1.0 if weights is None else weights, len(y), "sample_weight")
            squares = columns.squares(counts)
            spreads = squares - self.fit_intercept * columns.rmatvec(counts) ** 2 / counts.sum()
            spreads = np.where(spreads > 1e-13 * squares, spreads, 1e-12 * np.maximum(squares, 1.0))  # A constant.
            result = fit(
                prior=self._ridge(family, designs, _FAINT_RIDGE * spreads, _FAINT_RIDGE * 1e-12 * counts.sum())
            )
        self._model, self.n_iter_ = Fit(replace(estimate_of(result), training=None)), max(len(result.trace) - 1, 1)
        by_slot = np.split(np.nan_to_num(result.coef), np.cumsum([design.shape[1] for design in designs])[:-1])
        rows = np.array([coef for coef, varies in zip(by_slot, self._varies, strict=True) if varies])
        self.coef_, self.intercept_ = rows[:, self.fit_intercept :], rows[:, 0] * self.fit_intercept
        return self

    def _unit(self, family: Family, y: Array, has_dispersion: bool) -> float:
        """The solver's tests need a log-likelihood of ordinary size, so a response in extreme units divides it."""
        is_free = has_dispersion or (len(family.links) == 1 and not family.known and exponential_form(family))
        if not is_free or not y.any() or 1e-3 < np.abs(y).mean() < 1e6 or len(np.unique(y)) <= 2:
            return 1.0
        return rough_dispersion(family, expand(family, [None] * len(family.links), y, known=self.known))

    def _ridge(self, family: Family, designs: list[Design], on_columns: Array, on_constants: float) -> Objective:
        """Log-odds against one class are penalised about their mean over all classes, so that none is special."""
        if all(self._varies) and has_class_logits(family, choose_backend(self.backend)):
            slots = len(designs)
            return Quadratic(sparse.kron(np.eye(slots) - 1 / (slots + 1), sparse.diags_array(on_columns)))
        each = [
            on_columns if varies else [on_constants] * X.shape[1]
            for X, varies in zip(designs, self._varies, strict=True)
        ]
        return Quadratic(sparse.diags_array(np.concatenate(each)))

    def _designs(self, X: Any) -> list[Design]:
        ones = Intercept(X.shape[0])
        design = Stacked([ones, as_design(X)]) if self.fit_intercept else as_design(X)
        constant = ones.select([]) if self._holds_dispersion else ones
        return [design if varies else constant for varies in self._varies]

    def _predict(self, X: Any, kind: str) -> Any:
        check_is_fitted(self)
        estimate, designs = estimate_of(self._model), self._designs(validate_data(self, X, reset=False, **_MATRICES))
        rows = rows_to_predict(estimate, designs, Given({}, {}, {}), kind)
        return Prediction(estimate, rows, guessed=True).values(kind)  # A pipeline has no use for NaN.

    def predict_parameters(self, X: Any) -> Any:
        """A frame with each of the family's parameters for each row, less a dispersion that was not estimated."""
        parameters = self._predict(X, "parameters")
        return parameters.iloc[:, :1] if self._holds_dispersion else parameters

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"l1_ratio": 0.0, **state})  # The first release had none.

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class GLMRegressor(RegressorMixin, _GLM):
    """Predicts the mean of any family. It minimises the mean of -log p(y), plus alpha/2 times the squared slopes.

    Args:
        family: A Family or a catalogue name. The default is "gaussian".
        alpha: The ridge penalty, scaled as that of scikit-learn's PoissonRegressor. Intercepts are not penalised.
        l1_ratio: The share of it that is on the absolute values instead, as in scikit-learn's ElasticNet.
        fit_intercept: Add an intercept to the features.
        varying: The parameters that depend on the features. The default is the first; the others are constants.
        known: A number for each known symbol.
        method: As in `glmgen.fit`.
        backend: Likewise.

    Attributes:
        coef_: The slopes, with a row for each varying parameter if there are several. An aliased column's is 0.
        intercept_: The intercept, likewise.
        status_: The fit's status. If it is "separated", the coefficients are those under a faint ridge.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to a matrix of features, dense or sparse."""
        X, y = validate_data(self, X, y, y_numeric=True, **_MATRICES)
        family, y = as_family(self.family or "gaussian"), np.asarray(y, float)
        if family.support.name == "count" and (y != np.floor(y)).any() and exponential_form(family):
            family = with_fractions(family)  # Rates, with the exposures as sample weights.
        self._fit(family, X, y, _weights(sample_weight, len(y)), family.parameter_names[:1])
        if len(self.coef_) == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any) -> Array:
        """Each row's mean."""
        return self._predict(X, "mean")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = as_family(self.family or "gaussian").support.low >= 0
        return tags


class GLMClassifier(ClassifierMixin, _GLM):
    """Predicts classes with any family on a few values, which stand for the labels in their order.

    The default family is the logit, or the multinomial logit for three classes or more. By default the parameters with
    the same link as the first depend on the features. The other arguments are GLMRegressor's.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to a matrix of features and any labels. An ordered categorical keeps its order."""
        order = list(y.dtype.categories) if getattr(getattr(y, "dtype", None), "ordered", False) else None
        X, y = validate_data(self, X, y, **_MATRICES)
        check_classification_targets(y)
        weights = _weights(sample_weight, len(y))
        self.classes_, codes = np.unique(y, return_inverse=True)
        count = len(self.classes_)
        if len(np.unique(codes if weights is None else codes[weights > 0])) < 2:
            raise DataError("a classifier needs at least 2 classes, but the data has only one class")
        family = as_family(self.family or ("bernoulli" if count == 2 else categorical(count)))
        if len(values := family.support.classes()) != count:
            limit = "Only binary classification is supported. " * (len(values) == 2)
            raise DataError(f"{limit}y has {count} classes, but the family {family.name!r} has {family.support.name!r}")
        links = list(family.links.values())
        varying = [name for name, link in zip(family.parameter_names, links, strict=True) if link == links[0]]
        # Unless the family orders its classes, each slope is for a later one of `classes_` against the first.
        order = None if count == 2 or has_class_logits(family, choose_backend(self.backend)) else order
        ranks = np.argsort(np.argsort([order.index(label) for label in self.classes_])) if order else slice(None)
        self._codes = np.array(values, float)[ranks]
        return self._fit(family, X, self._codes[codes], weights, varying)

    def predict(self, X: Any) -> Any:
        """Each row's likeliest class."""
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> Array:
        """A column of probabilities for each of `classes_`."""
        return softmax(self.predict_log_proba(X), axis=1)

    def predict_log_proba(self, X: Any) -> Array:
        """Their logarithms, which keep their digits in the tails."""
        u, kernel = self._predict(X, "link"), compile(self.family_, self.backend)
        return np.column_stack([kernel(u, value, self.known, order=0)[0] for value in self._codes])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.family is None or not as_family(self.family).support.is_binary
        return tags


def _weights(given: Any, n_rows: int) -> Array | None:
    if given is None:
        return None
    if np.ndim(given := np.asarray(given)) > 1:
        raise DataError(f"sample_weight must have one dimension, but it has shape {given.shape}")
    if not (weights := per_row(given, n_rows, "sample_weight")).any():
        raise DataError("every sample weight is zero, so there is nothing to fit")
    return weights

"""scikit-learn estimators for any declared family."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import softmax

from glmgen.errors import DataError
from glmgen.expander import Intercept, NormalPrior, Stacked, as_design
from glmgen.expander.arrays import Array, per_row
from glmgen.frontend.classical import with_fractions
from glmgen.frontend.fitting import fit_matrix
from glmgen.kernels.compile import compile
from glmgen.model.catalogue import as_family
from glmgen.model.discrete import categorical
from glmgen.model.exponential import exponential_form
from glmgen.model.family import Family
from glmgen.optional import require
from glmgen.results.dispersion import dispersion_of

require("sklearn", "sklearn")
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["GLMClassifier", "GLMRegressor"]

_MATRICES = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
_MOST_CLASSES = 1000
_FAINT_RIDGE = 1e-8  # As alpha, for columns whose variance is 1.


class _GLM(BaseEstimator):
    def __init__(
        self,
        family: Family | str | None = None,
        *,
        alpha: float = 0.0,
        fit_intercept: bool = True,
        varying: Sequence[str] | None = None,
        known: Mapping[Any, float] | None = None,
        method: str = "auto",
        backend: str = "auto",
    ) -> None:
        self.family, self.alpha, self.fit_intercept, self.varying = family, alpha, fit_intercept, varying
        self.known, self.method, self.backend = known, method, backend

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
        designs, prior = self._designs(X), None
        if self.alpha > 0:
            sd = (self.alpha * (len(y) if weights is None else weights.sum())) ** -0.5
            slots = [
                [np.inf] * self.fit_intercept + [sd] * X.shape[1] if varies else [np.inf] for varies in self._varies
            ]
            prior = NormalPrior(0, np.concatenate(slots[:1] if dispersion else slots))
        fit = partial(
            fit_matrix, family, designs, y, known=self.known, freq_weights=weights, method=self.method,
            offset=dispersion and {names[1]: dispersion.predictor(1.0)[0]}, backend=self.backend,
        )  # fmt: skip
        result = fit(prior=prior)
        self.family_, self.status_ = family, result.status
        if result.status == "separated" and prior is None:
            # There is no maximum, and where the solver stopped is an accident of rounding. Predictions must not be.
            columns, counts = Stacked(designs), per_row(1.0 if weights is None else weights, len(y), "sample_weight")
            squares = columns.squares(counts)
            spreads = squares - self.fit_intercept * columns.rmatvec(counts) ** 2 / counts.sum()
            spreads = np.where(spreads > 1e-13 * squares, spreads, 1e-12 * np.maximum(squares, 1.0))  # A constant.
            result = fit(prior=NormalPrior(0, (_FAINT_RIDGE * spreads) ** -0.5))
        self._model, self.n_iter_ = replace(result, _training=None), max(len(result.trace) - 1, 1)
        by_slot = np.split(np.nan_to_num(result.coef), np.cumsum(result._recipe.widths)[:-1])
        rows = np.array([coef for coef, varies in zip(by_slot, self._varies, strict=True) if varies])
        self.coef_, self.intercept_ = rows[:, self.fit_intercept :], rows[:, 0] * self.fit_intercept
        return self

    def _designs(self, X: Any) -> list[Any]:
        ones = Intercept(X.shape[0])
        design = Stacked([ones, X]) if self.fit_intercept else as_design(X)
        constant = ones.select([]) if self._holds_dispersion else ones
        return [design if varies else constant for varies in self._varies]

    def _predict(self, X: Any, kind: str) -> Any:
        check_is_fitted(self)
        return self._model.predict(self._designs(validate_data(self, X, reset=False, **_MATRICES)), kind)

    def predict_parameters(self, X: Any) -> Any:
        """A frame with each of the family's parameters for each row, less a dispersion that was not estimated."""
        parameters = self._predict(X, "parameters")
        return parameters.iloc[:, :1] if self._holds_dispersion else parameters

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class GLMRegressor(RegressorMixin, _GLM):
    """Predicts the mean of any family. It minimises the mean of -log p(y), plus alpha/2 times the squared slopes.

    Args:
        family: A Family or a catalogue name. The default is "gaussian".
        alpha: The ridge penalty, scaled as that of scikit-learn's PoissonRegressor. Intercepts are not penalised.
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
        X, y = validate_data(self, X, y, y_numeric=True, **_MATRICES)
        family, y = as_family(self.family or "gaussian"), np.asarray(y, float)
        if family.support.name == "count" and (y != np.floor(y)).any() and exponential_form(family):
            family = with_fractions(family)  # Rates, with the exposures as sample weights.
        self._fit(family, X, y, _weights(sample_weight, len(y)), family.parameter_names[:1])
        if len(self.coef_) == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any) -> Array:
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
        order = list(y.dtype.categories) if getattr(getattr(y, "dtype", None), "ordered", False) else None
        X, y = validate_data(self, X, y, **_MATRICES)
        check_classification_targets(y)
        weights = _weights(sample_weight, len(y))
        self.classes_, codes = np.unique(y, return_inverse=True)
        count = len(self.classes_)
        if len(np.unique(codes if weights is None else codes[weights > 0])) < 2:
            raise DataError("a classifier needs at least 2 classes, but the data has only one class")
        family = as_family(self.family or ("bernoulli" if count == 2 else categorical(count)))
        if len(values := family.support.classes(_MOST_CLASSES)) != count:
            limit = "Only binary classification is supported. " * (len(values) == 2)
            raise DataError(f"{limit}y has {count} classes, but the family {family.name!r} has {family.support.name!r}")
        links = list(family.links.values())
        varying = [name for name, link in zip(family.parameter_names, links, strict=True) if link == links[0]]
        ranks = np.argsort(np.argsort([order.index(label) for label in self.classes_])) if order else slice(None)
        self._codes = np.array(values, float)[ranks]
        return self._fit(family, X, self._codes[codes], weights, varying)

    def predict(self, X: Any) -> Any:
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> Array:
        return softmax(self.predict_log_proba(X), axis=1)

    def predict_log_proba(self, X: Any) -> Array:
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

"""Predictions, their standard errors by the delta method, and draws from the fitted distribution."""

from typing import TYPE_CHECKING, Any

import numpy as np

from glmgen.errors import DataError
from glmgen.expander import Stacked
from glmgen.expander.arrays import Array
from glmgen.expander.design import column_slices
from glmgen.kernels.distribution import distribution
from glmgen.model.family import Family
from glmgen.results.dispersion import with_precision
from glmgen.results.recipe import Given, NewRows

if TYPE_CHECKING:
    from glmgen.results.fit import Fit

KINDS = ("mean", "link", "parameters", "variance", "probabilities")
_MOST_CLASSES = 1000


class Prediction:
    """A fit's predictors for new data, or for its own rows. `purpose` is a kind, or "quantiles"."""

    def __init__(self, fit: "Fit", data: Any, given: Given, purpose: str) -> None:
        self._fit, self._columns = fit, ~np.isnan(fit.coef)
        if data is None:
            self._rows = self._own_rows(given)
        else:
            self._rows, self._columns[:] = self._new_rows(data, given, purpose), True
        self._trials, self._precision = (self._rows.weights.get(key, 1.0) for key in ("trials", "precision"))
        beta, designs = np.nan_to_num(fit.coef)[self._columns], self._rows.designs
        with np.errstate(invalid="ignore"):
            self._u = np.stack(
                [X.matvec(beta[span]) for X, span in zip(designs, column_slices(designs), strict=True)], axis=1
            )
        for slot, shift in enumerate(self._rows.offsets):
            self._u[:, slot] += 0.0 if shift is None else shift

    def _own_rows(self, given: Given) -> NewRows:
        if any(value is not None for value in given):
            raise DataError("known=, offset= and weights= go with new data, but none was given")
        rows = self._fit._rows("a prediction without data")
        if (model := rows.model).in_memory is not model:
            raise DataError("the training rows are in Dask's partitions, so give the frame to predict for")
        return NewRows(model.designs, model.offsets, model.known, {"trials": rows.trials, "precision": rows.precision})

    def _new_rows(self, data: Any, given: Given, purpose: str) -> NewRows:
        family, recipe = self._fit.family, self._fit._recipe
        if given.weights is not None and not self._fit._is_classical:
            raise DataError("weights= is for a fit by glm")
        needed, needs_weights = _needed_known(family, purpose), purpose in ("variance", "quantiles")
        rows = recipe.read(family, [term for _, term in self._fit.names], data, given, needed, needs_weights)
        for key, values in rows.weights.items():
            if not (values > 0).all():
                raise DataError(f"the weights of new rows must be positive, but one is {values.min()}")
            rows.known.update(dict.fromkeys(needed if key == "trials" else (), values))
        for name, values in rows.known.items():
            support = list(family.known.values())[family.known_names.index(name)]
            if not (inside := support.contains(values)).all():
                raise DataError(f"{name} is {values[~inside][0]}, outside its support {support.name!r}")
        return rows

    def values(self, kind: str) -> Any:
        u, known = self._u, self._rows.known
        if kind == "link":
            return self._per_slot(kind, u)
        law = distribution(self._fit.family)
        if kind == "parameters":
            return self._per_slot(kind, law.parameters(u))
        if kind == "mean":
            return self._rows.spread(law.mean(u, known) / self._trials)
        self._fit._require_distribution(f"predicted {kind}")
        if kind == "variance":
            with np.errstate(divide="ignore"):
                return self._rows.spread(law.variance(u, known) / (self._precision * self._trials**2))
        return self._by_class([np.exp(self._log_density(value, 0)[0]) for value in self._class_codes()])

    def stderr(self, kind: str) -> Any:
        u, covariance = self._u, self._fit.cov()
        if self._fit._covariance_root is not None:
            covariance = self._fit._covariance_root
        covariance, is_aliased = (
            covariance[np.ix_(self._columns, self._columns)],
            np.isnan(self._fit.coef[self._columns]),
        )
        covariance[is_aliased], covariance[:, is_aliased] = 0.0, 0.0
        if kind in ("link", "parameters"):
            slopes = np.ones_like(u) if kind == "link" else distribution(self._fit.family).parameter_slopes(u)
            each = [self._delta(slopes * alone, covariance) for alone in np.eye(u.shape[1])]
            return self._per_slot(kind, np.stack(each, axis=1))
        if kind == "mean":
            slopes = distribution(self._fit.family).mean_gradient(u, self._rows.known)
            return self._rows.spread(self._delta(slopes, covariance) / self._trials)
        if kind == "variance":
            raise DataError("a predicted variance has no standard error; those of kind='parameters' do")
        densities = [self._log_density(value, 1) for value in self._class_codes()]
        return self._by_class([np.exp(f) * self._delta(g, covariance) for f, g, _ in densities])

    def quantiles(self, q: Any) -> Array:
        levels = np.asarray(q, float)
        if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
            raise DataError(f"q must be a probability between 0 and 1, or a list of them, not {q!r}")
        quantile, u = (
            distribution(self._fit.family).quantile,
            with_precision(self._fit.family, self._u, self._precision),
        )
        columns = [quantile(level, u, self._rows.known) / self._trials for level in levels.flat]
        return self._rows.spread(np.stack(columns, axis=1) if levels.ndim else columns[0])

    def draw(self, random: np.random.Generator) -> Array:
        u = with_precision(self._fit.family, self._u, self._precision)
        return self._rows.spread(distribution(self._fit.family).simulate(u, self._rows.known, random) / self._trials)

    def _delta(self, slopes: Array, covariance: Array) -> Array:
        """The standard error of a function of each row's predictors, from its slopes in them.

        `covariance` is the fit's root of it, if it has one.
        """
        design, errors = Stacked(self._rows.designs), np.empty(len(slopes))
        slots = np.repeat(range(slopes.shape[1]), [X.shape[1] for X in self._rows.designs])
        height = max(2**20 // max(len(slots), 1), 1)
        for start in range(0, len(slopes), height):
            gradients = design.dense_rows(start, start + height) * slopes[start : start + height, slots]
            product = gradients @ covariance
            other = gradients if self._fit._covariance_root is None else product
            errors[start : start + height] = np.einsum("nk,nk->n", product, other)
        return np.sqrt(np.maximum(errors, 0.0))

    def _per_slot(self, kind: str, values: Array) -> Any:
        values = self._rows.spread(values)
        if kind == "link":
            return values[:, 0] if values.shape[1] == 1 or self._fit._is_classical else values
        import pandas as pd

        return pd.DataFrame(values, columns=self._fit.family.parameter_names)

    def _class_codes(self) -> list[float]:
        family = self._fit.family
        if not (codes := family.support.classes(_MOST_CLASSES)):
            raise DataError(
                f"kind='probabilities' needs a few classes, but {family.name!r} has {family.support.name!r}"
            )
        return codes

    def _log_density(self, value: float, order: int) -> tuple[Any, Any, Any]:
        from glmgen.kernels.compile import compile

        return compile(self._fit.family)(self._u, value, self._rows.known, order)

    def _by_class(self, columns: list[Array]) -> Any:
        import pandas as pd

        labels = self._fit.classes or self._class_codes()
        return pd.DataFrame(self._rows.spread(np.stack(columns, axis=1)), columns=labels)


def _needed_known(family: Family, purpose: str) -> list[str]:
    """A censored family's flags, for one, have no part in its mean."""
    if purpose in ("link", "parameters") or not family.known:
        return []
    formula = family.cdf if purpose == "quantiles" else distribution(family).formulas.get(purpose)
    return [symbol.name for symbol in family.known if formula is None or formula.has(symbol)]

"""Predictions, their standard errors by the delta method, and draws from the fitted distribution."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from glmgen.errors import DataError
from glmgen.expander import Stacked
from glmgen.expander.arrays import Array
from glmgen.expander.design import column_slices
from glmgen.kernels.distribution import distribution
from glmgen.results.recipe import NewRows, by_known_name, by_parameter

if TYPE_CHECKING:
    from glmgen.results.fit import Fit

KINDS = ("mean", "link", "parameters", "variance", "probabilities")
_MOST_CLASSES = 1000


def predict_lazily(fit: "Fit", data: Any, kind: str, known: Any, offset: Any, stderr: bool) -> Any:
    """For a Dask frame or array, another with the same rows. Each partition is sent the model without its rows."""
    given = [*by_known_name(fit.family, known).values(), *by_parameter(fit.family, offset).values()]
    if not all(isinstance(value, str | int | float) for value in given):
        raise DataError("with Dask data, known= and offset= are columns' names or numbers")
    small = fit.without_rows()
    is_frame = hasattr(data, "map_partitions")
    first = small.predict(
        data.head(1, npartitions=-1) if is_frame else data[:1].compute(), kind, known=known, offset=offset
    )

    def lazy(errors: bool) -> Any:
        predict = partial(_predict_part, small, kind, known, offset, errors, first)
        if is_frame:
            return data.map_partitions(predict, meta=predict(data._meta))
        rows, shape = data.rechunk({1: -1}), np.shape(first)[1:]
        return rows.map_blocks(
            predict, chunks=(rows.chunks[0], *shape), drop_axis=[] if shape else 1, meta=np.asarray(first)[:0]
        )

    return (lazy(False), lazy(True)) if stderr else lazy(False)


def _predict_part(fit: "Fit", kind: str, known: Any, offset: Any, errors: bool, first: Any, part: Any) -> Any:
    import pandas as pd

    values = fit.predict(part, kind, known=known, offset=offset, stderr=errors) if part.shape[0] else first[:0]
    values = np.asarray(values[1] if errors and part.shape[0] else values)
    if not isinstance(part, pd.DataFrame):
        return values
    if values.ndim == 1:
        return pd.Series(values, part.index, name=kind)
    return pd.DataFrame(values, part.index, getattr(first, "columns", fit.family.parameter_names))


class Prediction:
    """A fit's predictors for new data, or for its own rows."""

    def __init__(self, fit: "Fit", data: Any, known: Any, offset: Any, needs_known: bool = True) -> None:
        self._fit, self._columns = fit, ~np.isnan(fit.coef)
        if data is not None:
            self._rows = fit._recipe.read(fit.family, [term for _, term in fit.names], data, known, offset, needs_known)
            self._columns[:] = True
            for name, values in self._rows.known.items():
                support = fit.family.known[next(symbol for symbol in fit.family.known if symbol.name == name)]
                if not (inside := support.contains(values)).all():
                    raise DataError(f"{name} is {values[~inside][0]}, outside its support {support.name!r}")
        elif known is not None or offset is not None:
            raise DataError("known= and offset= go with new data, but none was given")
        else:
            model = fit._rows("a prediction without data").model
            if model.in_memory is not model:
                raise DataError("the training rows are in Dask's partitions, so give the frame to predict for")
            self._rows = NewRows(model.designs, model.offsets, model.known)
        self._trials = 1.0 if data is not None else fit._rows("").trials
        beta, designs = np.nan_to_num(fit.coef)[self._columns], self._rows.designs
        self._slices = column_slices(designs)
        with np.errstate(invalid="ignore"):
            self._u = np.stack([X.matvec(beta[span]) for X, span in zip(designs, self._slices, strict=True)], axis=1)
        for slot, shift in enumerate(self._rows.offsets):
            self._u[:, slot] += 0.0 if shift is None else shift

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
            return self._rows.spread(law.variance(u, known) / self._trials**2)
        return self._by_class([np.exp(self._log_density(value, 0)[0]) for value in self._class_codes()])

    def stderr(self, kind: str, covariance: Array) -> Any:
        u, covariance = self._u, covariance[np.ix_(self._columns, self._columns)]
        is_aliased = np.isnan(self._fit.coef[self._columns])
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
        quantile, n = distribution(self._fit.family).quantile, len(self._u)
        columns = [quantile(np.full(n, level), self._u, self._rows.known) / self._trials for level in levels.flat]
        return self._rows.spread(np.stack(columns, axis=1) if levels.ndim else columns[0])

    def draw(self, random: np.random.Generator) -> Array:
        return self._rows.spread(
            distribution(self._fit.family).simulate(self._u, self._rows.known, random) / self._trials
        )

    def _delta(self, slopes: Array, covariance: Array) -> Array:
        """The standard error of a function of each row's predictors, from its slopes in them."""
        design, errors = Stacked(self._rows.designs), np.empty(len(slopes))
        slots = np.repeat(range(slopes.shape[1]), [X.shape[1] for X in self._rows.designs])
        height = max(2**20 // max(len(slots), 1), 1)
        for start in range(0, len(slopes), height):
            gradients = design.dense_rows(start, start + height) * slopes[start : start + height, slots]
            errors[start : start + height] = np.einsum("nk,nk->n", gradients @ covariance, gradients)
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

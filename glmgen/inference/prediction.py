"""Predictions for some rows, and their standard errors by the delta method."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from glmgen.arrays import Array
from glmgen.distributions.distribution import distribution
from glmgen.errors import DataError, renumbered
from glmgen.expander.matrices import linear_predictors
from glmgen.inference.estimability import inestimable_rows
from glmgen.inference.estimate import FAR, Estimate, sides_of_rows
from glmgen.inference.intervals import confidence_limits
from glmgen.inference.quantities import Quantity, quantities
from glmgen.inference.uncertainty import Uncertainty
from glmgen.inputs.arguments import Data, Given, RowValues
from glmgen.inputs.new_rows import NewRows, read_new_rows, renewed
from glmgen.model.family import Family
from glmgen.model.features import uncensored

if TYPE_CHECKING:
    import pandas as pd

KINDS = ("mean", "link", "parameters", "variance", "probabilities")
Predicted: TypeAlias = "Array | pd.DataFrame"


def rows_to_predict(estimate: Estimate, data: Data, given: Given[RowValues], purpose: str) -> NewRows:
    """New data, or the fit's own rows. `purpose` is a kind, "quantiles", "density" or "score"."""
    if data is None:
        if given.values():
            raise DataError("known=, offset= and weights= go with new data, but none was given")
        model = estimate.local_rows("a prediction without data").whole.in_memory
        return NewRows(model.designs, model.data, model.n_rows)
    if given.weights and not estimate.kind.is_classical:
        raise DataError("weights= is for a fit by glm")
    needed, recipe = needed_known(estimate.family, purpose), estimate.recipe
    given = renewed(recipe, given, needed, needs_weights=purpose not in ("mean", "link", "parameters", "probabilities"))
    return read_new_rows(estimate.family, recipe, [term for _, term in estimate.names], data, given)


class Prediction:
    """A row that the design cannot estimate gets NaN, unless it is to be `guessed` with aliased coefficients of 0.

    Attributes:
        u: The predictors of the complete rows.
    """

    def __init__(self, estimate: Estimate, rows: NewRows, guessed: bool = False) -> None:
        self.estimate, self.rows, coef = estimate, rows, estimate.coef
        self.u = linear_predictors(rows.designs, rows.data, np.where(np.isfinite(coef), coef, 0.0))
        if np.isinf(coef).any():
            sides = sides_of_rows(rows.designs[0], np.where(np.isinf(coef), coef, 0.0)[: rows.designs[0].shape[1]])
            self.u[:, 0] = np.where(sides == 0, self.u[:, 0], FAR * sides)
        self._is_lost = inestimable_rows(estimate, rows)
        if guessed:
            self._is_lost = None
        elif self._is_lost is not None:
            self.u[self._is_lost] = np.nan

    def values(self, kind: str) -> Predicted:
        if kind != "variance":
            return self._of_each(kind, lambda quantity: quantity.values(self.u))
        self.estimate.require_distribution("predicted variance")
        data, law = self.rows.data, distribution(self.estimate.family)
        with np.errstate(divide="ignore", invalid="ignore"):
            divisor = data.or_ones(data.precision) * data.or_ones(data.trials) ** 2
            return self.spread(lambda: law.variance(self.u, data.known) / divisor)

    def stderr(self, kind: str, errors: Uncertainty) -> Predicted:
        return self._of_each(kind, lambda quantity: errors.of_rows(self.rows.designs, quantity.slopes(self.u)))

    def intervals(self, kind: str, errors: Uncertainty, level: float) -> "pd.DataFrame":
        """With a group of columns for each parameter or class, where the kind has several."""
        import pandas as pd

        def table(quantity: Quantity) -> Array:
            values, slopes = quantity.values(self.u), quantity.slopes(self.u)
            stderr = errors.of_rows(self.rows.designs, slopes)
            return np.c_[
                values, stderr, confidence_limits(quantity, self.u, values, slopes, stderr, errors.margin(level))
            ]

        columns = ["estimate", "stderr", "lower", "upper"]
        tables = {
            q.label: pd.DataFrame(self.spread(partial(table, q)), columns=columns) for q in self._quantities(kind)
        }
        return next(iter(tables.values())) if self._is_one(kind, len(tables)) else pd.concat(tables, axis=1)

    def spread(self, compute: Callable[[], Array]) -> Array:
        """A result for the complete rows, as one for all that were given."""
        with renumbered(self.rows.data.numbers.__getitem__):
            values = compute()
        if self._is_lost is not None:
            values[self._is_lost] = np.nan
        return self.rows.spread(values)

    def _quantities(self, kind: str) -> list[Quantity]:
        if kind == "variance":
            raise DataError("a predicted variance has no standard error; those of kind='parameters' do")
        return quantities(self.estimate, self.rows.data, kind)

    def _is_one(self, kind: str, count: int) -> bool:
        return kind == "mean" or (kind == "link" and (count == 1 or self.estimate.kind.is_classical))

    def _of_each(self, kind: str, compute: Callable[[Quantity], Array]) -> Predicted:
        every = self._quantities(kind)
        if self._is_one(kind, len(every)):
            return self.spread(lambda: compute(every[0]))
        values = self.spread(lambda: np.stack(list(map(compute, every)), axis=1))
        if kind == "link":
            return values
        import pandas as pd

        return pd.DataFrame(values, columns=[quantity.label for quantity in every])


def as_labels(estimate: Estimate, codes: Array) -> Any:
    """None stands for a row with no prediction."""
    if not (known_codes := estimate.family.support.classes()):
        raise DataError(f"labels=True needs a family of classes, which {estimate.family.name!r} is not")
    labels = np.fromiter([*(estimate.recipe.classes or known_codes), None], object)
    return labels[np.searchsorted(known_codes, codes)]


def needed_known(family: Family, purpose: str) -> list[str]:
    """A censored family's flags, for one, have no part in its mean."""
    if purpose in ("link", "parameters") or not family.known:
        return []
    formula = family.cdf if purpose == "quantiles" else distribution(family).formulas.get(purpose)
    known = family.known if purpose in ("probabilities", "score") else uncensored(family).known
    return [symbol.name for symbol in known if formula is None or formula.has(symbol)]

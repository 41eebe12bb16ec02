"""Predictions, their standard errors by the delta method, and draws from the fitted distribution."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from glmgen.data.arrays import Array
from glmgen.distributions.dispersion import with_precision
from glmgen.distributions.distribution import distribution
from glmgen.errors import DataError, renumbered
from glmgen.expander import Stacked
from glmgen.expander.design import column_slices
from glmgen.inference.estimability import inestimable_rows
from glmgen.inference.estimate import Covariance, Estimate
from glmgen.inputs.arguments import Data, Given, RowValues
from glmgen.inputs.new_rows import NewRows, read_new_rows, renewed
from glmgen.kernels.compiling import compile
from glmgen.model.family import Family
from glmgen.model.features import uncensored

if TYPE_CHECKING:
    import pandas as pd

KINDS = ("mean", "link", "parameters", "variance", "probabilities")
Predicted: TypeAlias = "Array | pd.DataFrame"


def rows_to_predict(estimate: Estimate, data: Data, given: Given[RowValues], purpose: str) -> NewRows:
    """New data, or the fit's own rows. `purpose` is a kind, or "quantiles"."""
    if data is None:
        if given.values():
            raise DataError("known=, offset= and weights= go with new data, but none was given")
        model = estimate.local_rows("a prediction without data").whole.in_memory
        return NewRows(model.designs, model.data, model.n_rows)
    if given.weights and not estimate.kind.is_classical:
        raise DataError("weights= is for a fit by glm")
    needed, recipe = _needed_known(estimate.family, purpose), estimate.recipe
    given = renewed(recipe, given, needed, needs_weights=purpose in ("variance", "quantiles"))
    return read_new_rows(estimate.family, recipe, [term for _, term in estimate.names], data, given)


class Prediction:
    """A row that the design cannot estimate gets NaN, unless it is to be `guessed` with aliased coefficients of 0."""

    def __init__(self, estimate: Estimate, rows: NewRows, guessed: bool = False) -> None:
        self._estimate, self._family, self._rows, self._known = estimate, estimate.family, rows, rows.data.known
        self._trials, self._precision = (rows.data.or_ones(w) for w in (rows.data.trials, rows.data.precision))
        beta, spans = np.nan_to_num(estimate.coef), column_slices(rows.designs)
        with np.errstate(invalid="ignore"):
            self._u = np.stack([X.matvec(beta[span]) for X, span in zip(rows.designs, spans, strict=True)], axis=1)
        for slot, shift in enumerate(rows.data.offsets):
            self._u[:, slot] += 0.0 if shift is None else shift
        self._is_lost = inestimable_rows(estimate, rows)
        if guessed:
            self._is_lost = None
        elif self._is_lost is not None:
            self._u[self._is_lost] = np.nan

    def values(self, kind: str) -> Predicted:
        u, law = self._u, distribution(self._family)
        if kind in ("link", "parameters"):
            return self._per_slot(kind, lambda: u if kind == "link" else law.parameters(u))
        if kind == "mean":
            return self._spread(lambda: law.mean(u, self._known) / self._trials)
        self._estimate.require_distribution(f"predicted {kind}")
        if kind == "variance":
            with np.errstate(divide="ignore", invalid="ignore"):
                return self._spread(lambda: law.variance(u, self._known) / (self._precision * self._trials**2))
        return self._by_class(lambda value: np.exp(self._log_density(value, 0)[0]))

    def stderr(self, kind: str, covariance: Covariance) -> Predicted:
        u, law = self._u, distribution(self._family)
        if kind in ("link", "parameters"):
            slopes = np.ones_like(u) if kind == "link" else law.parameter_slopes(u)
            return self._per_slot(
                kind, lambda: np.stack([self._delta(slopes * k, covariance) for k in np.eye(u.shape[1])], axis=1)
            )
        if kind == "mean":
            return self._spread(lambda: self._delta(law.mean_gradient(u, self._known), covariance) / self._trials)
        if kind == "variance":
            raise DataError("a predicted variance has no standard error; those of kind='parameters' do")

        def of_class(value: float) -> Array:
            f, g, _ = self._log_density(value, 1)
            return np.exp(f) * self._delta(g, covariance)

        return self._by_class(of_class)

    def quantiles(self, q: Any) -> Array:
        levels = np.asarray(q, float)
        if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
            raise DataError(f"q must be a probability between 0 and 1, or a list of them, not {q!r}")
        law, u = distribution(self._family), with_precision(self._family, self._u, self._rows.data.precision)

        def at(level: float) -> Array:
            return law.quantile(level, u, self._known) / self._trials

        return self._spread(lambda: np.stack(list(map(at, levels)), axis=1) if levels.ndim else at(float(levels)))

    def draw(self, random: np.random.Generator) -> Array:
        law, u = distribution(self._family), with_precision(self._family, self._u, self._rows.data.precision)
        return self._spread(lambda: law.simulate(u, self._known, random) / self._trials)

    def _spread(self, compute: Callable[[], Array]) -> Array:
        with renumbered(self._rows.data.numbers.__getitem__):
            values = compute()
        if self._is_lost is not None:
            values[self._is_lost] = np.nan
        return self._rows.spread(values)

    def _delta(self, slopes: Array, covariance: Covariance) -> Array:
        """The standard error of a function of each row's predictors, from its slopes in them."""
        keep = ~np.isnan(self._estimate.coef)
        matrix = (covariance.matrix if covariance.root is None else covariance.root)[np.ix_(keep, keep)]
        whole, errors = Stacked(self._rows.designs), np.empty(len(slopes))
        slots = np.repeat(range(slopes.shape[1]), [X.shape[1] for X in self._rows.designs])[keep]
        design, height = whole if keep.all() else whole.select(keep), max(2**20 // max(len(slots), 1), 1)
        for start in range(0, len(slopes), height):
            gradients = design.dense_rows(start, start + height) * slopes[start : start + height, slots]
            product = gradients @ matrix
            errors[start : start + height] = np.einsum(
                "nk,nk->n", product, gradients if covariance.root is None else product
            )
        return np.sqrt(np.maximum(errors, 0.0))

    def _per_slot(self, kind: str, compute: Callable[[], Array]) -> Predicted:
        values = self._spread(compute)
        if kind == "link":
            return values[:, 0] if values.shape[1] == 1 or self._estimate.kind.is_classical else values
        import pandas as pd

        return pd.DataFrame(values, columns=self._family.parameter_names)

    def _log_density(self, value: float, order: int) -> tuple[Array, Array, Array]:
        return compile(self._family)(self._u, value, self._known, order)

    def _by_class(self, of_class: Callable[[float], Array]) -> "pd.DataFrame":
        import pandas as pd

        family = self._family
        if not (codes := family.support.classes()):
            raise DataError(
                f"kind='probabilities' needs a few classes, but {family.name!r} has {family.support.name!r}"
            )
        values = self._spread(lambda: np.stack(list(map(of_class, codes)), axis=1))
        return pd.DataFrame(values, columns=self._estimate.recipe.classes or codes)


def as_labels(estimate: Estimate, codes: Array) -> Any:
    """None stands for a row with no prediction."""
    if not (known_codes := estimate.family.support.classes()):
        raise DataError(f"labels=True needs a family of classes, which {estimate.family.name!r} is not")
    labels = np.fromiter([*(estimate.recipe.classes or known_codes), None], object)
    return labels[np.searchsorted(known_codes, codes)]


def _needed_known(family: Family, purpose: str) -> list[str]:
    """A censored family's flags, for one, have no part in its mean."""
    if purpose in ("link", "parameters") or not family.known:
        return []
    formula = family.cdf if purpose == "quantiles" else distribution(family).formulas.get(purpose)
    known = family.known if purpose == "probabilities" else uncensored(family).known
    return [symbol.name for symbol in known if formula is None or formula.has(symbol)]

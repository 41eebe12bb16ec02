"""Predictions for some rows, and their standard errors by the delta method."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import sympy as sp

from glmgen.arrays import Array
from glmgen.distributions.distribution import distribution
from glmgen.errors import DataError, GlmgenWarning, renumbered, warn
from glmgen.expander.design import column_slices
from glmgen.expander.matrices import linear_predictors
from glmgen.formula.roles import Role
from glmgen.inference.estimability import inestimable_rows
from glmgen.inference.estimate import FAR, Estimate, sides_of_rows
from glmgen.inference.intervals import confidence_limits
from glmgen.inference.methods import Marginal
from glmgen.inference.quantities import Quantity, averaged_quantities, quantities
from glmgen.inference.row_laws import Averaged, Conditional
from glmgen.inference.targets import NewEffects, Target, fitted_rows_for, rows_for, variances_of
from glmgen.inference.term_shares import Share, shares
from glmgen.inference.uncertainty import Uncertainty
from glmgen.inputs.arguments import Data, Given, RowValues
from glmgen.inputs.new_rows import NewRows, read_new_rows, renewed
from glmgen.inputs.recipe import Recipe
from glmgen.model.family import Family, split_where
from glmgen.model.features import uncensored

if TYPE_CHECKING:
    import pandas as pd

KINDS = ("mean", "link", "parameters", "variance", "probabilities", "terms")
INTERVAL = ["estimate", "stderr", "lower", "upper"]
Predicted: TypeAlias = "Array | pd.DataFrame"


def predicted(
    estimate: Estimate, data: Data, given: Given[RowValues], purpose: str, target: Target = Target.FITTED_GROUPS
) -> "Prediction":
    """For new data, or the fit's own rows. `purpose` is a kind, "quantiles", "density" or "score"."""
    purpose = "link" if purpose == "terms" else purpose
    if estimate.has_wrong_total and purpose not in ("link", "parameters", "score"):
        problem = f"the density of {estimate.family.name!r} does not total 1"
        warn(GlmgenWarning(f"{problem}, so this is not of the response's own distribution. The summary says more."))
    if not estimate.has_random_effects:
        return Prediction(estimate, rows_to_predict(estimate, data, given, purpose))
    if data is None:
        rows, effects = fitted_rows_for(estimate, target, rows_to_predict(estimate, None, given, purpose))
    else:
        from glmgen.data.frame import Frame

        # A new group's quantile is found by Newton's method, with the density, which needs every known column.
        frame, needed = Frame.of(data), "density" if purpose == "quantiles" else purpose
        read = partial(_read, estimate, frame, given, needed)
        rows, effects = rows_for(estimate, target, read, frame.__contains__)
    is_of_the_mean = purpose in ("mean", "link", "parameters", "probabilities")
    return Prediction(estimate, rows, effects=[] if is_of_the_mean and target is not Target.NEW_GROUP else effects())


def rows_to_predict(estimate: Estimate, data: Data, given: Given[RowValues], purpose: str) -> NewRows:
    if data is not None:
        return _read(estimate, data, given, purpose, estimate.recipe)
    if given.values():
        raise DataError("known=, offset= and weights= go with new data, but none was given")
    model = estimate.local_rows("a prediction without data").whole.in_memory
    return NewRows(model.designs, model.data, model.n_rows)


def _read(estimate: Estimate, data: Data, given: Given[RowValues], purpose: str, recipe: Recipe) -> NewRows:
    if given.weights and not estimate.method.is_classical:
        raise DataError("weights= is for a fit by glm")
    needs_weights = purpose not in ("mean", "link", "parameters", "probabilities")
    given = renewed(recipe, given, needed_known(estimate.family, purpose), needs_weights)
    return read_new_rows(estimate.family, recipe, [term for _, term in estimate.names], data, given)


class Prediction:
    """A row that the design cannot estimate gets NaN, unless it is to be `guessed` with aliased coefficients of 0.

    Attributes:
        u: The predictors of the complete rows.
        effects: Those of new groups, which are averaged over.
        point: What every answer is a function of: `u`, and then the variances of any such effects.
        sides: For each row, 1 or -1 if an absorbed effect makes its first predictor infinite; or None if none does.
    """

    def __init__(
        self, estimate: Estimate, rows: NewRows, guessed: bool = False, effects: Sequence[NewEffects] = ()
    ) -> None:
        self.estimate, self.rows, self.effects, coef = estimate, rows, effects, estimate.coef
        self.u, self.sides = linear_predictors(rows.designs, rows.data, np.where(np.isfinite(coef), coef, 0.0)), None
        if np.isinf(coef).any():
            self.sides = sides_of_rows(rows.designs[0], np.where(np.isinf(coef), coef, 0.0)[: rows.designs[0].shape[1]])
            self.u[:, 0] = np.where(self.sides == 0, self.u[:, 0], FAR * self.sides)
        self._is_lost = inestimable_rows(estimate, rows)
        if guessed:
            self._is_lost = None
        elif self._is_lost is not None:
            self.u[self._is_lost] = np.nan
        self.point, self.law = self.u, Conditional(estimate.family, rows.data)
        if any(each.columns.any() for each in effects) and (variances := variances_of(effects, self.u.shape)).any():
            self.point, self.law = np.c_[self.u, variances], Averaged(estimate.family, rows.data)

    def values(self, kind: str) -> Predicted:
        if kind == "terms":
            return self._of_terms(lambda share: share.values(self.estimate))
        if kind != "variance":
            return self._of_each(kind, lambda quantity: self.at_limits(quantity.values))
        self.estimate.require_distribution("predicted variance", warns=self.estimate.family.variance is None)
        return self.spread(lambda: self.at_limits(self.law.variance))

    def stderr(self, kind: str, errors: Uncertainty) -> Predicted:
        if kind == "terms":
            return self._of_terms(lambda share: share.stderr(errors))
        return self._of_each(kind, lambda quantity: self.errors_of(errors, quantity.slopes(self.point)))

    def intervals(self, kind: str, errors: Uncertainty, level: float) -> "pd.DataFrame":
        """With a group of columns for each parameter or class, where the kind has several."""
        import pandas as pd

        if kind == "terms":
            return self._intervals_of_terms(errors, level)

        def table(quantity: Quantity) -> Array:
            values, slopes = self.at_limits(quantity.values), quantity.slopes(self.point)
            stderr = self.errors_of(errors, slopes)
            limits = confidence_limits(quantity, self.point, values, slopes, stderr, errors.margin(level))
            return np.c_[values, stderr, limits]

        tables = {
            q.label: pd.DataFrame(self.spread(partial(table, q)), columns=INTERVAL) for q in self._quantities(kind)
        }
        return next(iter(tables.values())) if self._is_one(kind, len(tables)) else pd.concat(tables, axis=1)

    def at_limits(self, function: Callable[[Array], Array]) -> Array:
        """An infinite predictor is stood for by a large one. What still grows with that is infinite too."""
        values = function(self.point)
        if self.sides is None or not self.sides.any():
            return values
        further = self.point.copy()
        further[:, 0] *= np.where(self.sides == 0, 1, 2)
        with np.errstate(all="ignore"):
            still_grows = np.abs(function(further)) > 1.5 * np.abs(values)
        return np.where(still_grows & (self.sides != 0) & (np.abs(values) > 1), np.copysign(np.inf, values), values)

    def errors_of(self, errors: Uncertainty, slopes: Array) -> Array:
        """The standard error of a function of each row's `point`. A row with an infinite predictor has none."""
        count = self.u.shape[1]
        variances = errors.variances_of_rows(self.rows.designs, slopes[:, :count])
        if slopes.shape[1] > count:
            variances = variances + self._from_the_variances(slopes[:, :count], slopes[:, count:])
        return errors.roots(variances if self.sides is None else np.where(self.sides == 0, variances, np.nan))

    def spread(self, compute: Callable[[], Array]) -> Array:
        """A result for the complete rows, as one for all that were given."""
        with renumbered(self.rows.data.numbers.__getitem__):
            values = compute()
        if self._is_lost is not None:
            values[self._is_lost] = np.nan
        return self.rows.spread(values)

    def _from_the_variances(self, in_predictors: Array, in_variances: Array) -> Array | float:
        """What the error of the random effects' covariances adds to a variance."""
        method = self.estimate.method
        if not isinstance(method, Marginal) or method.variance_errors is None:
            warn(
                GlmgenWarning("this older model does not hold its variances' errors, which are left out. Fit it again.")
            )
            return 0.0
        changes, coupling = method.variance_errors
        direct = sum(
            in_variances[:, [each.term.slot]] * np.einsum("nj,mjk,nk->nm", each.columns, own, each.columns)
            for each, own in zip(self.effects, changes, strict=True)
        )
        moves = np.zeros((len(self.estimate.coef), coupling.shape[1]))
        moves[~self.estimate.recipe.of_role(Role.RANDOM)] = coupling
        slots = zip(self.rows.designs, column_slices(self.rows.designs), in_predictors.T, strict=True)
        coupled = sum(
            own[:, None] * np.column_stack([X.matvec(move) for move in moves[span].T]) for X, span, own in slots
        )
        return np.sum(direct * (direct + 2 * coupled), axis=1)

    def _of_terms(self, compute: Callable[[Share], Array]) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(
            {share.name: self.spread(partial(compute, share)) for share in shares(self.estimate, self.rows)}
        )

    def _intervals_of_terms(self, errors: Uncertainty, level: float) -> "pd.DataFrame":
        import pandas as pd

        values = self._of_terms(lambda share: share.values(self.estimate))
        stderr = self._of_terms(lambda share: share.stderr(errors))
        tables = {name: errors.table(values[name], stderr[name], level, None)[INTERVAL] for name in values}
        return pd.concat(tables, axis=1)

    def _quantities(self, kind: str) -> list[Quantity]:
        if kind == "variance":
            raise DataError("a predicted variance has no standard error; those of kind='parameters' do")
        if self.point is self.u:
            return quantities(self.estimate, self.rows.data, kind)
        return averaged_quantities(self.estimate, self.rows.data, kind)

    def _is_one(self, kind: str, count: int) -> bool:
        return kind == "mean" or (kind == "link" and (count == 1 or self.estimate.method.is_classical))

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
    if purpose == "quantiles" and formula is not None:  # `where` may bound the response.
        formula = sp.Tuple(formula, split_where(uncensored(family))[0])
    return [symbol.name for symbol in known if formula is None or formula.has(symbol)]

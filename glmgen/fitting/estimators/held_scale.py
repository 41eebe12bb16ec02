"""A constant scale, which an elastic net holds at 1 while it chooses the slopes.

Fitted with the slopes, a variance falls as each one enters, which lets the others in too, so the sparse models are
skipped. Here the scale is in fact held at its value with no slopes, and the penalty is multiplied to match. That has
the same maximum, and keeps the solver's tolerances free of the response's units.
"""

from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array, Mask
from glmgen.distributions.dispersion import dispersion_of
from glmgen.expander import Expansion, Penalised
from glmgen.expander.subsets import thinned
from glmgen.fitting.estimators.base import FreeFit, Task
from glmgen.model.exponential import is_least_squares
from glmgen.model.family import Family
from glmgen.model.features import is_loss
from glmgen.solve.grid_search import SEARCH_ROWS
from glmgen.solve.loop import climb
from glmgen.solve.settings import Settings

# A variance below this share of the held one is lost in the rounding of the log-likelihoods.
_LEAST_SHARE = 1e-6


class HeldScale(NamedTuple):
    """
    Attributes:
        whole: The objective of the columns that are not aliased, of which `column` is the scale's.
        objective: That of the others.
        unit: What the penalty is multiplied by.
    """

    whole: Penalised
    column: Mask
    objective: Penalised
    unit: float

    def estimated(self, beta: Array) -> Array:
        """With the scale that suits the other coefficients best."""
        beta = beta.copy()
        alone = self.whole.conditional(self.column)(beta)
        beta[self.column] = climb(alone, beta[self.column], Settings(), roughly=True).coef
        return beta

    def estimated_along(self, family: Family, coef: Array, logliks: Array) -> Array:
        """For each row of coefficients, whose log-likelihood at the held scale is known.

        That of least squares falls by half the residuals' squares over the held variance. So one estimate gives all.
        """
        last, dispersion = self.estimated(coef[-1]), dispersion_of(family)
        if dispersion is None or self.whole.penalties or not is_least_squares(family):
            return np.array([*map(self.estimated, coef[:-1]), last])
        held, least = (dispersion.at(beta[self.column][0]) for beta in (coef[-1], last))
        if not least > _LEAST_SHARE * held:
            return np.array([*map(self.estimated, coef[:-1]), last])
        variances = least + 2 * held * (logliks[-1] - logliks) / self.whole.model.total_weight()
        coef = coef.copy()
        coef[:, self.column] = dispersion.predictor(variances)[:, None]
        return coef


def held_scale(task: Task, free: FreeFit, is_unbounded: Mask) -> HeldScale | None:
    """None unless the second of two slots is a constant that only multiplies the first one's score."""
    column, dispersion = task.constants & is_unbounded, dispersion_of(task.family)
    if len(task.family.links) != 2 or column.sum() != 1 or not (dispersion or is_loss(task.family)):
        return None
    column, whole = column[free.keep], task.objective.with_columns(free.keep)
    at_one = free.beta.copy()
    at_one[column] = dispersion.predictor(1.0) if dispersion else 0.0
    rows = thinned(whole.model, SEARCH_ROWS)
    if not dispersion and _ratio_of_scores(rows, at_one + column, at_one) is None:
        return None
    # A prior's weight against the rows depends on the scale, so with one the scale is truly held at 1.
    is_usable = not task.has_prior and free.maximum is not None and free.maximum.status == "converged"
    unit = _ratio_of_scores(rows, free.beta, at_one) if is_usable else None
    held = at_one if unit is None else free.beta
    return HeldScale(whole, column, whole.conditional(~column)(held), unit or 1.0)


def _ratio_of_scores(rows: Expansion, beta: Array, other: Array) -> float | None:
    """None unless it is the same in every row."""
    with np.errstate(all="ignore"):
        own, others = (rows.rows(each, 1)[1][:, 0] for each in (beta, other))
        ratio = float(np.abs(own).sum() / np.abs(others).sum())
        is_common = np.abs(own - ratio * others).max() <= 1e-9 * np.abs(own).max()
    return ratio if is_common and 0 < ratio < np.inf else None

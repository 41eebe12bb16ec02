"""Fit a model again with some of its columns."""

from dataclasses import replace

import numpy as np

from glmgen.arrays import Mask
from glmgen.errors import ConvergenceWarning, warn
from glmgen.expander import Penalised
from glmgen.fitting.estimators.base import Task
from glmgen.fitting.estimators.choosing import for_family
from glmgen.fitting.estimators.integration import Integration
from glmgen.inference.estimate import Estimate
from glmgen.inference.methods import Firth, Marginal
from glmgen.inference.profile import profiled_objective
from glmgen.solve.ending import Maximum
from glmgen.solve.maximum import from_best_start, maximum_of_any_rank
from glmgen.solve.settings import Settings


def refit(estimate: Estimate, keep: Mask) -> tuple[float, int]:
    """The maximum, and the rank of the columns. A column that was aliased may now be needed.

    It is never by REML, whose likelihoods with different columns cannot be compared.
    """
    rows = estimate.rows("a likelihood ratio")
    keep = keep & (estimate.shown | rows.keep)
    settings = for_family(Settings(), estimate.family, rows.backend, ())
    objective = Penalised(rows.whole).with_columns(keep)
    if isinstance(estimate.method, Marginal) and estimate.has_random_effects:
        from glmgen.fitting.estimators.marginal import MarginalEstimator

        task = Task(estimate.family, estimate.recipe, estimate.names, objective, keep, settings)
        estimator = MarginalEstimator(Integration(points=estimate.method.points))
        solved = estimator.solve(task._replace(settings=replace(settings, needs_errors=False)))
        assert solved.loglik is not None
        return _checked(solved.maximum, solved.loglik)
    if isinstance(estimate.method, Firth):  # The penalty stays that of the whole model.
        within = keep[rows.keep]
        penalised = profiled_objective(estimate, rows).with_columns(within)
        found = from_best_start(penalised, [0 * rows.beta[within]], Settings())
        return _checked(found, found.value)
    if (keep >= rows.keep).all() and not isinstance(estimate.method, Marginal):
        return rows.model(rows.beta, 0)[0], len(rows.beta)
    if not keep.any():
        return objective(np.zeros(0), 0)[0], 0
    found = maximum_of_any_rank(objective, None, settings, estimate.nobs / rows.whole.n_rows)
    return _checked(found, found.value)


def _checked(found: Maximum, value: float) -> tuple[float, int]:
    if found.status in ("max_iter", "stalled"):
        warn(ConvergenceWarning(f"a model with fewer terms ended as {found.status!r}, so its test may be too large"))
    return value, len(found.coef)

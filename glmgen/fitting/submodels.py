"""Fit a model again with some of its columns."""

import numpy as np

from glmgen.arrays import Mask
from glmgen.errors import ConvergenceWarning, warn
from glmgen.expander import Penalised
from glmgen.fitting.maximum_likelihood import for_family, kept
from glmgen.fitting.penalised import Problem
from glmgen.inference.estimate import Estimate
from glmgen.inference.profile import profiled_objective
from glmgen.solve.maximum import from_best_start, maximum_of_any_rank
from glmgen.solve.settings import Settings


def refit(estimate: Estimate, keep: Mask) -> tuple[float, int]:
    """The maximum, and the rank of the columns. A column that was aliased may now be needed."""
    rows = estimate.rows("a likelihood ratio")
    keep = keep & (estimate.shown | rows.keep)
    if estimate.has_random_effects:
        from glmgen.fitting.marginal import marginal_maximum

        settings = for_family(Settings(), estimate.family, rows.backend, ())
        objective = Penalised(rows.whole).with_columns(keep)
        found = marginal_maximum(
            Problem(estimate.family, estimate.recipe, estimate.names, objective, keep, settings), False
        )
        return found.extras.loglik, len(found.at_edge)
    if estimate.penalty is not None:  # The penalty stays that of the whole model.
        objective, within = profiled_objective(estimate, rows), keep[rows.keep]
        return from_best_start(
            objective.with_columns(within), [0 * rows.beta[within]], Settings()
        ).ascent.value, within.sum()
    if (keep >= rows.keep).all():
        return rows.model(rows.beta, 0)[0], len(rows.beta)
    objective = Penalised(rows.whole).with_columns(keep)
    if not keep.any():
        return objective(np.zeros(0), 0)[0], 0
    settings = for_family(Settings(), estimate.family, rows.backend, ())
    found = maximum_of_any_rank(objective, None, settings, estimate.nobs / rows.whole.n_rows)
    if found.status in ("max_iter", "stalled"):
        warn(ConvergenceWarning(f"a model with fewer terms ended as {found.status!r}, so its test may be too large"))
    return found.ascent.value, int(kept(found).sum())

"""Maximum likelihood, the classical GLM and the posterior mode, which all maximise their objective as it stands."""

import numpy as np

from glmgen.fitting.estimators.base import Estimator, Solved, Task, effective_counts
from glmgen.inference.methods import Classical, Conventions, MaximumLikelihood, PosteriorMode
from glmgen.solve.curvature.blocks import exact_curvature
from glmgen.solve.ending import Maximum
from glmgen.solve.kinks import with_spread_kinks
from glmgen.solve.maximum import maximum_of_any_rank
from glmgen.solve.plan import Plan

_TOO_WIDE = "The model is too wide for its effective degrees of freedom, so the criteria count every coefficient."


class Plain(Estimator):
    subject = "maximum likelihood"

    def solve(self, task: Task) -> Solved:
        found = maximum_of_any_rank(task.objective, task.start, task.settings, task.typical_weight)
        if task.conventions is not Conventions.LIKELIHOOD:
            return Solved(found, Classical(conventions=task.conventions))
        if not task.has_prior:
            return Solved(found, MaximumLikelihood())
        edf = edf_under_prior(found) if task.settings.needs_errors else None
        if edf is None:
            found = found._replace(remarks=(*found.remarks, _TOO_WIDE))
        return Solved(found, PosteriorMode(has_prior=True, edf=edf))


def edf_under_prior(found: Maximum) -> float | None:
    plan = Plan(found.objective.model)
    if plan.is_too_wide and not plan.uses_blocks:
        return None
    curvature = found.newton.curvature if found.newton else None
    with np.errstate(all="ignore"):
        if curvature is None or not curvature.is_dense:
            curvature = exact_curvature(with_spread_kinks(found.objective, found.coef), found.coef)
        return float(effective_counts(found.objective, found.coef, curvature).sum())

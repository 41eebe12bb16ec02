"""A fitted model's marginal likelihood, built again from its rows."""

from dataclasses import replace

import numpy as np

from glmgen.errors import DataError
from glmgen.fitting.estimators.base import Task
from glmgen.fitting.estimators.choosing import for_family
from glmgen.fitting.estimators.integration import Integration
from glmgen.fitting.estimators.marginal import MarginalEstimator, Surface
from glmgen.inference.estimate import Estimate
from glmgen.inference.methods import Marginal
from glmgen.solve.settings import Settings


def surface_of(estimate: Estimate, purpose: str) -> Surface:
    """After REML it is that of maximum likelihood, as in lme4, for only that one has the fixed effects in it."""
    rows, method = estimate.rows(purpose), estimate.method
    assert isinstance(method, Marginal)
    objective = rows.with_penalties()
    settings = for_family(Settings(), estimate.family, rows.backend, objective.penalties)
    task = Task(
        estimate.family, estimate.recipe, estimate.names, objective, rows.keep, replace(settings, tolerance=1e-9)
    )
    with np.errstate(all="ignore"):
        surface = MarginalEstimator(Integration(points=method.points)).surface(task._replace(start=rows.beta))
    if estimate.status != "converged" or surface.summit.maximum.status != "converged":
        raise DataError(f"with random effects, {purpose} needs a fit that has converged")
    return surface

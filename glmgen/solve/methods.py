"""The directions that each named method follows."""

from glmgen.errors import DataError
from glmgen.expander import Penalised
from glmgen.solve.directions import Direction, Gradient, Newton, Scoring
from glmgen.solve.plan import Plan
from glmgen.solve.quasi_newton import QuasiNewton, WarmStart, WideWarmStart
from glmgen.solve.settings import Settings


def choose_directions(
    objective: Penalised, size: int, settings: Settings, has_hessian: bool = False
) -> list[Direction]:
    """Every method ends with Newton's, which alone can tell that a point is a maximum."""
    model, method = objective.likelihood, settings.method
    if model is None and (method == "irls" or settings.linear_solver == "qr"):
        raise DataError("'irls' and 'qr' work on rows, so the objective must hold an expansion")
    plan = Plan(model, size)
    solver = plan.linear_solver(settings)
    is_strictly_concave = settings.is_concave and settings.has_full_rank
    newton = Newton(objective, solver, is_strictly_concave)
    if method == "irls":
        return [Scoring(objective, solver, settings.scoring_base), newton]
    if method == "gradient":
        return [Gradient(objective), newton]
    if method in ("subsampled", "bfgs", "lbfgs"):
        return [QuasiNewton(method, objective, settings.seed), newton]
    warm_start = None if has_hessian and newton.order == 2 else plan.warm_start(settings)
    if warm_start is None:
        return [newton]
    if warm_start == "wide":
        return [WideWarmStart("lbfgs", objective, settings.seed), newton]
    return [WarmStart(objective, is_final=is_strictly_concave and not settings.needs_errors), newton]

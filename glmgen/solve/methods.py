"""The directions that each named method follows."""

from glmgen.errors import DataError
from glmgen.expander import Penalised
from glmgen.expander.subsets import has_blocks, is_too_wide
from glmgen.solve.directions import Direction, Gradient, Newton, Scoring
from glmgen.solve.quasi_newton import Opening, QuasiNewton, WideOpening, opening_pays
from glmgen.solve.settings import Settings


def choose_directions(
    objective: Penalised, size: int, settings: Settings, has_hessian: bool = False
) -> list[Direction]:
    """Every method ends with Newton's, which alone can tell that a point is a maximum."""
    model, method, solver = objective.likelihood, settings.method, settings.linear_solver
    if model is None and (method == "irls" or solver == "qr"):
        raise DataError("'irls' and 'qr' work on rows, so the objective must hold an expansion")
    if solver in ("auto", "cholesky") and method != "newton-cg" and has_blocks(model):
        solver = "blocks"
    is_wide = is_too_wide(model, size)
    if solver == "auto" and (method == "newton-cg" or (method != "newton" and is_wide)):
        solver = "cg"
    newton = Newton(objective, solver, is_strictly_concave=settings.is_concave and settings.has_full_rank)
    match method:
        case "irls":
            return [Scoring(objective, solver, settings.scoring_base), newton]
        case "gradient":
            return [Gradient(objective), newton]
        case "subsampled" | "bfgs" | "lbfgs":
            return [QuasiNewton(method, objective, settings.seed), newton]
        case "auto" if has_hessian and newton.order == 2:
            pass
        case "auto" if solver == "cg" and is_wide:
            return [WideOpening("lbfgs", objective, settings.seed), newton]
        case "auto" if model is not None and (newton.order == 2 or solver == "blocks") and opening_pays(model):
            is_final = settings.is_concave and settings.has_full_rank and not settings.needs_errors
            return [Opening(objective, is_final), newton]
    return [newton]

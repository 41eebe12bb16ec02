"""The directions that each named method follows."""

from glmgen.errors import DataError
from glmgen.expander import Penalised
from glmgen.expander.subsets import hessian_cost, is_too_wide, pilot_size
from glmgen.solve.directions import Direction, Gradient, Newton, Scoring
from glmgen.solve.quasi_newton import Opening, QuasiNewton, WideOpening
from glmgen.solve.settings import Settings


def choose_directions(objective: Penalised, size: int, settings: Settings) -> list[Direction]:
    """Every method ends with Newton's, which alone can tell that a point is a maximum."""
    model, method, solver = objective.likelihood, settings.method, settings.linear_solver
    if model is None and (method == "irls" or solver == "qr"):
        raise DataError("'irls' and 'qr' work on rows, so the objective must hold an expansion")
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
        case "auto" if solver == "cg" and is_wide:
            return [WideOpening("lbfgs", objective, settings.seed), newton]
        case "auto" if newton.order == 2 and model is not None and model.n_rows >= 3 * pilot_size(model):
            cost = hessian_cost(model)
            if (cost - 1) * model.n_rows > 1.5 * cost * pilot_size(model):  # The pilot's Hessian pays for itself.
                return [Opening(objective), newton]
    return [newton]

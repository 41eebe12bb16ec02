"""A small concave fit starts at 0, and a well conditioned Hessian there proves full rank at no further cost."""

import numpy as np

from glmgen.expander import Penalised
from glmgen.expander.subsets import pilot_size
from glmgen.solve.aliasing import CERTAIN_RCOND
from glmgen.solve.curvature.dense import Cholesky
from glmgen.solve.line_search import Point, evaluate, magnitude
from glmgen.solve.loop import Iteration
from glmgen.solve.plan import Plan
from glmgen.solve.settings import Settings


def from_the_origin(objective: Penalised, settings: Settings) -> tuple[Point, list[Iteration]] | None:
    """A point that proves full rank, and the steps that led to it. While they are whole ones, C takes them."""
    model = objective.model
    if model.n_rows > pilot_size(model):
        return None
    is_plain = settings.is_automatic and settings.tolerance is None and model.is_local and not objective.penalties
    if is_plain and (steps := model.in_memory.whole_steps(settings.default_tolerance)):
        beta, _, (value, gradient, hessian) = steps[-1]
        trace = [Iteration(value, decrement, 1.0, "newton") for _, decrement, (value, _, _) in steps[:-1]]
        if Cholesky(hessian).rcond > CERTAIN_RCOND:
            return Point(beta, value, gradient, hessian, True, magnitude(hessian.diagonal(), beta)), trace
    if not Plan(model).has_cheap_steps:
        return None
    with np.errstate(all="ignore"):
        point = evaluate(objective, np.zeros(model.size), 2)
        return (point, []) if point.is_finite and Cholesky(point.hessian).rcond > CERTAIN_RCOND else None

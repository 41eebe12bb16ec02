"""Where f is a weighted square of the first slot's residual, one pass over the rows gives the maximum."""

import numpy as np

from glmgen.arrays import Array
from glmgen.expander import Intercept, Likelihood, Penalised
from glmgen.expander.subsets import sample_size, thinned
from glmgen.solve.curvature.dense import Cholesky
from glmgen.solve.line_search import EPSILON, Point, evaluate, magnitude
from glmgen.solve.loop import climb
from glmgen.solve.plan import Plan
from glmgen.solve.settings import TOLERANCE, Settings

# The covariance then keeps nine digits.
_LEAST_RCOND = 1e-7
# A residual variance below this share of the explained one may be rounding error alone.
_EXACT = 1e-16


def takes_one_pass(objective: Penalised, settings: Settings) -> bool:
    """The later slots must be the same in every row, and a dense Hessian must be wanted or cheap."""
    if not settings.is_least_squares or objective.penalties:
        return False
    model, rows = objective.model, objective.model.in_memory
    plan = Plan(model)
    if not plan.has_dense_hessian or any(X.is_sparse for X in rows.designs[1:]):
        return False
    columns = [piece.values for X in rows.designs[1:] for piece in X.pieces() if piece.width]
    columns += [offset for offset in rows.offsets[1:] if offset is not None]
    is_constant = all(column.strides[0] == 0 for column in columns)
    return is_constant and (settings.needs_errors or not plan.starts_on_the_diagonal)


def direct_start(objective: Penalised, settings: Settings) -> Array | None:
    """The normal equations' solution, with its mean squared residual for the variance. None where that is no start."""
    model = objective.model
    if settings.predictor_of_variance is None or objective.penalties or not model.is_local:
        return None
    first, scale = model.slices[0], model.in_memory.designs[1]
    is_constant = isinstance(scale, Intercept) and model.in_memory.offsets[1] is None
    if not (is_constant and first.stop and Plan(model).has_cheap_steps):
        return None
    beta = np.r_[np.zeros(first.stop), settings.predictor_of_variance(1.0)]
    _, gradient, hessian = model(beta)
    if not np.isfinite(hessian).all() or (curvature := Cholesky(hessian[first, first])).rcond < _LEAST_RCOND:
        return None
    beta[first] = curvature.solve(gradient[first])
    _, g, h = model.in_memory.rows(beta)
    variance = np.average((g[:, 0] / h[:, 0, 0]) ** 2, weights=model.in_memory.weights)
    if not _EXACT * gradient[first] @ beta[first] / model.total_weight() < variance < np.inf:
        return None
    beta[-1:] = settings.predictor_of_variance(variance)
    return beta


def by_one_pass(objective: Penalised, beta: Array) -> Point | Array:
    """The maximum with its derivatives, from a point near it; or else a point to go on from."""
    model, seen = objective.model, evaluate(objective, beta, 2)
    first = model.slices[0]
    if not seen.is_finite or (curvature := Cholesky(seen.hessian[first, first])).rcond < _LEAST_RCOND:
        return seen if seen.is_finite else beta
    best, gradient, hessian = beta.copy(), np.zeros_like(beta), np.zeros_like(seen.hessian)
    best[first] += (step := curvature.solve(seen.gradient[first]))
    gain, later, shrinking = float(step @ seen.gradient[first]) / 2, slice(first.stop, None), 1.0
    if gain * (EPSILON / curvature.rcond) ** 2 > TOLERANCE:  # So long a step needs to be refined.
        return best
    if first.stop < model.size:
        if (found := _best_scale(model, seen, gain)) is None:
            return best
        scale, gain, shrinking = found
        best[later], gradient[later], hessian[later, later] = scale.beta, scale.gradient, scale.hessian
    hessian[first, first] = shrinking * seen.hessian[first, first]
    return Point(best, seen.value + gain, gradient, hessian, True, magnitude(hessian.diagonal(), best), seen)


def _best_scale(model: Likelihood, seen: Point, gain: float) -> tuple[Point, float, float] | None:
    """With the whole gain, and the ratio of the precisions there and at `seen`.

    f and its slope in the scale are linear in the squared residual. So two rows, weighted to have the same mean square
    as all the rows, have the same likelihood of the scale.
    """
    sample, weight, first = thinned(model, sample_size(model.size)), model.total_weight(), model.slices[0]
    sizes, start = abs(sample.rows(seen.beta, 1)[1][:, 0]), seen.beta[first.stop :]
    pair = sample.take(np.array([sizes.argmin(), sizes.argmax()]))
    two = pair.conditional(np.arange(model.size) >= first.stop)(seen.beta).in_memory
    _, g, h = two.rows(start)
    (low, high), slopes = g[:, 0] ** 2 / -h[:, 0, 0], g[:, 1] * two.designs[1].dense_rows(0, 1)[0, 0]
    share_at_seen = (seen.gradient[first.stop] / weight - slopes[0]) / (slopes[1] - slopes[0])
    share = share_at_seen - 2 * gain / weight / (high - low)
    if not (0 < share < 1 and low + share * (high - low) > 0.25 and gain < weight):
        return None
    scale = Penalised(two := two.replace(counts=weight * np.array([1 - share, share]), precision=None))
    point = evaluate(scale, climb(scale, start, Settings(), roughly=True).coef, 2)
    return point, gain + point.value - scale(start, 0)[0], two.rows(point.beta)[2][0, 0, 0] / h[0, 0, 0]

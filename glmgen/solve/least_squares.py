"""Where f is a weighted square of the first slot's residual, one pass over the rows gives the maximum."""

import numpy as np

from glmgen.arrays import Array
from glmgen.expander import Likelihood, Penalised
from glmgen.expander.subsets import sample_size, thinned
from glmgen.solve.curvature.dense import Cholesky
from glmgen.solve.line_search import Point, evaluate, magnitude
from glmgen.solve.loop import climb
from glmgen.solve.settings import Settings

# The step is a few dozen standard errors long, and is not refined, so this leaves it eight digits.
_LEAST_RCOND = 1e-7


def has_one_scale(model: Likelihood) -> bool:
    """Whether the later slots are the same in every row."""
    rows = model.in_memory
    columns = [piece.values for X in rows.designs[1:] for piece in X.pieces() if piece.width]
    columns += [offset for offset in rows.offsets[1:] if offset is not None]
    return not any(X.is_sparse for X in rows.designs[1:]) and all(column.strides[0] == 0 for column in columns)


def by_one_pass(objective: Penalised, beta: Array) -> Point | Array:
    """The maximum with its derivatives, from a point near it; or else a point to go on from."""
    model, seen = objective.model, evaluate(objective, beta, 2)
    first = model.slices[0]
    if not seen.is_finite or (curvature := Cholesky(seen.hessian[first, first])).rcond < _LEAST_RCOND:
        return seen if seen.is_finite else beta
    best, gradient, hessian = beta.copy(), np.zeros_like(beta), np.zeros_like(seen.hessian)
    best[first] += (step := curvature.solve(seen.gradient[first]))
    gain, later, shrinking = float(step @ seen.gradient[first]) / 2, slice(first.stop, None), 1.0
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
    _, g, h = sample.rows(seen.beta)
    squares = g[:, 0] ** 2 / -h[:, 0, 0]
    pair = np.array([squares.argmin(), squares.argmax()])
    (low, high), slopes = squares[pair], g[pair, 1] * sample.designs[1].dense_rows(0, 1)[0, 0]
    share = (seen.gradient[first.stop] / weight - slopes[0]) / (slopes[1] - slopes[0]) - 2 * gain / weight / (
        high - low
    )
    if not (0 < share < 1 and low + share * (high - low) > 0.25 and gain < weight):
        return None
    two = sample.take(pair).replace(counts=weight * np.array([1 - share, share]), precision=None)
    scale, start = Penalised(two).conditional(np.arange(model.size) >= first.stop)(seen.beta), seen.beta[first.stop :]
    point = evaluate(scale, climb(scale, start, Settings(), roughly=True).coef, 2)
    precision = scale.model.in_memory.rows(point.beta)[2][0, 0, 0]
    return point, gain + point.value - scale(start, 0)[0], precision / h[0, 0, 0]

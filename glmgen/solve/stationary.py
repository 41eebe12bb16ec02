"""Points where the gradient vanishes and the curvature hardly bends, which may be no maxima at all."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from glmgen.arrays import Array
from glmgen.expander import Penalised
from glmgen.solve.curvature.base import Curvature
from glmgen.solve.loop import Ascent, NotFiniteError
from glmgen.solve.plan import Plan

# An information this ill conditioned, after Newton's method has been slow, is taken for a singular one.
_NEARLY_SINGULAR = 1e-4
# A new start lies about this far below the point: far enough for its own side's slope to outweigh the way back.
_DROP = 2.0
_HIGHER = 1e-6
# In standard errors. If that drop comes sooner, the curvature says nothing of the objective's shape.
_QUADRATIC_REACH = 0.1


def look_further(objective: Penalised, ascent: Ascent, run: Callable[[Penalised, Array], Ascent]) -> Ascent:
    """Newton's method creeps toward an inflection as if it were a maximum, so climb again from beyond it."""
    decrements = [row.decrement for row in ascent.trace[-3:]]
    was_slow = len(decrements) == 3 and decrements[2] >= 1e-3 * decrements[0]
    if ascent.status == "converged" and was_slow and (beyond := _ahead(objective, ascent)) is not None:
        return run(objective, beyond).after(ascent.trace)
    curvature = ascent.last.curvature
    if (
        ascent.status not in ("converged", "stalled")
        or curvature is None
        or not curvature.is_dense
        or not Plan(None, len(ascent.coef)).is_narrow
    ):
        return ascent
    is_suspect = curvature.rcond < (_NEARLY_SINGULAR if was_slow else _NEARLY_SINGULAR**2)
    # Just off a curved ridge, the curvature along it is of the size of the gradient that is left.
    may_be_ridge = curvature.rcond < min(100 * abs(ascent.last.decrement) ** 0.5, _NEARLY_SINGULAR)
    if len(ascent.coef) < 2 or not (is_suspect or may_be_ridge):
        return ascent
    best, weakest, errors = ascent, _weakest_direction(curvature), np.linalg.norm(curvature.root(), axis=1)
    for side in (weakest, -weakest):
        start = _down_the_slope(objective, ascent, side)
        went = np.abs((start - ascent.coef) / errors).max()
        if is_suspect or went < _QUADRATIC_REACH:
            with suppress(NotFiniteError):
                other = run(objective, start)
                is_as_high = abs(other.value - ascent.value) < _HIGHER**2 * max(abs(ascent.value), 1e3)
                is_elsewhere = np.abs((other.coef - ascent.coef) / errors).max() > 1e-3 * went
                if other.value > best.value + _HIGHER * max(1e-6 * abs(best.value), 1):
                    best = other.after(ascent.trace)
                elif best is ascent and is_as_high and is_elsewhere and went < _QUADRATIC_REACH:
                    best = ascent._replace(status="stalled")
    return best


def _ahead(objective: Penalised, ascent: Ascent) -> Array | None:
    """A higher point along the last step, if there is one."""
    ahead = [ascent.coef + 4.0**power * ascent.last.step for power in range(1, 16)]
    values = np.nan_to_num([objective(beta, 0)[0] for beta in ahead], nan=-np.inf)
    return ahead[values.argmax()] if values.max() > ascent.value + _HIGHER else None


def _weakest_direction(curvature: Curvature) -> Array:
    """About a standard error along the direction in which the coefficients are most correlated."""
    root = curvature.root()
    correlated = root / np.linalg.norm(root, axis=1, keepdims=True)
    vector = correlated[np.abs(correlated @ correlated.sum(axis=0)).argmax()]
    for _ in range(5):
        vector = correlated.T @ (correlated @ vector)
        vector /= np.linalg.norm(vector)
    return root @ vector


def _down_the_slope(objective: Penalised, ascent: Ascent, direction: Array) -> Array:
    for length in 2.0 ** np.arange(2, -60, -1):
        beta = ascent.coef + length * direction
        if objective(beta, 0)[0] > ascent.value - _DROP:
            break
    return beta

"""The weights of smooths and random effects that maximise Laplace's marginal likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array, Mask
from glmgen.errors import DataError
from glmgen.expander import Penalised
from glmgen.penalties.cross_products import CrossProducts
from glmgen.penalties.laplace import Laplace, State
from glmgen.penalties.quadrature import Quadrature
from glmgen.penalties.smoothness_scan import rival_weights
from glmgen.penalties.weights import Effects, Weights
from glmgen.solve.ending import Maximum, among_rivals, unchecked
from glmgen.solve.loop import climb
from glmgen.solve.settings import Settings

# In squared standard errors. The last step, which is taken, leaves far less.
_TOLERANCE = 1e-6
# θ = 0 is always stationary, so a start keeps this far from it.
_LEAST_THETA = 0.3
_MOST_SCANS = 3


class Integral(NamedTuple):
    """An objective whose `inner` coefficients are integrated out. Its `constants` are dispersions and the like.

    With more than one point, each effect is integrated by adaptive quadrature. Least squares have `variance_at`.
    """

    objective: Penalised
    weights: Weights
    inner: Mask
    constants: Mask
    points: int = 1
    variance_at: Callable[[float], float] | None = None

    def laplace(self, beta: Array) -> Laplace:
        arguments = self.objective, self.weights, self.inner, self.constants, beta
        if self.variance_at is not None:
            return CrossProducts(*arguments, self.variance_at)
        return Laplace(*arguments) if self.points == 1 else Quadrature(*arguments, self.points)

    def as_start(self, theta: Array) -> Array:
        is_too_small = (self.weights.start != 0) & (np.abs(theta) < _LEAST_THETA)
        return np.where(is_too_small, _LEAST_THETA, theta)


class Summit(NamedTuple):
    """`maximum` is in the outer coefficients and θ."""

    laplace: Laplace
    state: State
    maximum: Maximum


def highest_summit(integral: Integral, beta: Array, theta: Array, settings: Settings) -> Summit:
    """From the first summit, and then from any other that a scan along the smooths' weights shows."""
    start = _after_held_steps(integral, beta, theta)
    best = summit_from(integral, start.beta, start.x, settings)
    for _ in range(_MOST_SCANS if settings.max_iter is None else 0):
        if (higher := _among_scanned(integral, best, settings)) is best:
            break
        best = higher
    return best


def summit_from(integral: Integral, beta: Array, x: Array, settings: Settings) -> Summit:
    laplace = integral.laplace(beta)
    objective = Penalised(None, [laplace])
    if not len(x):  # Every weight was given, and every coefficient is inner.
        state = laplace.solved(x)
        assert state is not None
        return Summit(laplace, state, Maximum(objective, x, state.value, "converged", 0.0, [], np.zeros(0, bool)))
    ascent = climb(
        objective, x, Settings(max_iter=settings.max_iter, default_tolerance=settings.tolerance or _TOLERANCE)
    )
    found = unchecked(objective, ascent)
    if ascent.status == "stalled" and abs(found.decrement) < 10 * _TOLERANCE:  # A weight may have no effect at all.
        found = found._replace(status="converged", newton=None)
    state = laplace.solved(found.coef, needs_gradient=settings.needs_errors)
    if state is None or state.value < ascent.last.point.value - _TOLERANCE:
        state = laplace.solved(ascent.last.point.beta)
    assert state is not None
    return Summit(laplace, state, found._replace(coef=state.x, value=state.value))


def _after_held_steps(integral: Integral, beta: Array, theta: Array) -> State:
    """θ is first fitted with the rows' curvature held, which takes no pass over them."""
    laplace, outer = integral.laplace(beta), beta[~integral.inner]
    state = laplace.solved(np.r_[outer, theta], needs_gradient=False)
    if state is None:
        raise DataError(
            "the penalised likelihood has no maximum at the first smoothness or variance tried. Simplify the model."
        )
    is_only_random = all(isinstance(part, Effects) for part in integral.weights.parts)
    if not len(theta) or (integral.variance_at and is_only_random):  # No step of those reads the rows.
        return state
    held = Penalised(None, [laplace.held(state)])
    better = climb(held, theta, Settings(tolerance=1e-2, max_iter=15), roughly=True).coef
    laplace.start_from(state)
    other = laplace.solved(np.r_[outer, integral.as_start(better)], needs_gradient=False)
    return other if other is not None and other.value > state.value else state


def _among_scanned(integral: Integral, first: Summit, settings: Settings) -> Summit:
    state, count, summits = first.state, int((~integral.inner).sum()), [first]

    def solve(theta: Array) -> Maximum:
        start = np.r_[state.x[:count], integral.as_start(theta)]
        summits.append(summit_from(integral, state.beta, start, settings))
        return summits[-1].maximum

    nobs = integral.objective.model.total_weight() if integral.constants.any() else None
    rivals = rival_weights(first.laplace.held(state), integral.weights, state.x[count:], integral.inner, nobs)
    best = among_rivals(first.maximum, rivals, solve)
    return next(summit for summit in summits if summit.maximum.coef is best.coef)

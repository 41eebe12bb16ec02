"""How far Laplace's approximation leaves a fit from the maximum of the true marginal likelihood.

Each effect is integrated by a short Gauss-Hermite rule about its mode, with the others held. The sum of the logarithms
of those integrals over Laplace's is a correction to the marginal likelihood. Its slope, for one standard error of a
variance, is Newton's step toward the true maximum, in standard errors.
"""

from functools import partial

import numpy as np
from scipy.special import logsumexp

from glmgen.arrays import Array, Mask
from glmgen.expander import Expansion, Likelihood
from glmgen.penalties.laplace import Laplace, State
from glmgen.penalties.weights import Effects, Weights

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
# The step is a few times the corrections' total over the root of their number, so below this it is not measured.
_NEGLIGIBLE = 0.02
_SHARE_OF_AN_ERROR = 0.25


def laplace_shift(
    laplace: Laplace, model: Likelihood, weights: Weights, inner: Mask, state: State, covariance: Array
) -> float:
    """The longest such step. `covariance` is that of the outer coefficients and θ."""
    corrections = _corrections(model, weights, inner, state)
    if not np.abs(corrections).sum() > _NEGLIGIBLE * np.sqrt(len(corrections)):
        return 0.0
    shifts, first = [0.0], int((~inner).sum())
    for part, span in zip(weights.parts, weights.spans, strict=True):
        if not isinstance(part, Effects):
            continue
        for place in first + span.start + np.flatnonzero(part.start):
            direction = covariance[place] / np.sqrt(covariance[place, place])
            if (moved := laplace.solved(state.x + _SHARE_OF_AN_ERROR * direction, needs_gradient=False)) is not None:
                change = _corrections(model, weights, inner, moved).sum() - corrections.sum()
                shifts.append(abs(change) / _SHARE_OF_AN_ERROR)
    return float(np.nanmax(shifts))


def _corrections(model: Likelihood, weights: Weights, inner: Mask, state: State) -> Array:
    """One for each random effect."""
    beta, found = state.beta, []
    precision = weights.precision(weights.theta_in(state.x), len(beta))[0]
    pulls, stiffness, spreads = precision @ beta, precision.diagonal(), np.zeros(len(beta))
    assert state.curvature.diagonal is not None
    spreads[inner] = np.abs(state.curvature.diagonal) ** -0.5
    for places in (own for part in weights.parts if isinstance(part, Effects) for own in part.places.T):
        step = np.zeros(len(beta))
        step[places] = spreads[places]
        moves = np.outer(_NODES, spreads[places])
        gains = model.total(partial(_gains, beta, step))[:, places] * spreads[places]
        gains -= moves * pulls[places] + stiffness[places] * moves**2 / 2
        found.append(logsumexp(gains + _NODES[:, None] ** 2 / 2, axis=0, b=_WEIGHTS[:, None] / _WEIGHTS.sum()))
    return np.concatenate(found)


def _gains(beta: Array, step: Array, part: Expansion) -> Array:
    """For each node, and each column that the step moves: its rows' gain, over its step."""
    u, moves = part.predictors(beta), part.moves(step)
    here, found = part.kernel_columns(u, 0)[0], np.zeros((len(_NODES), len(beta)))
    for number in np.flatnonzero(np.abs(_NODES) > 1e-9):
        gains = np.nan_to_num(part.kernel_columns(u + _NODES[number] * moves, 0)[0] - here, nan=-1e3, neginf=-1e3)
        # The product with the design multiplies by a row's entry, which is its move over the step.
        found[number] = part.assemble(np.where(moves == 0, 0.0, gains[:, None] / moves))[0]
    return found

"""Jeffreys' penalty: half the log-determinant of the expected information."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array, Mask
from glmgen.expander import Expansion, Likelihood, Penalised, Penalty
from glmgen.expander.objectives import Evaluation
from glmgen.solve.curvature.base import Curvature
from glmgen.solve.curvature.blocks import exact_curvature

# A central difference of the fourth order: the multiples of its step, and their weights.
_STENCIL = ((1, 2 / 3), (-1, -2 / 3), (2, -1 / 12), (-2, 1 / 12))


class Jeffreys(Penalty):
    """`expected` has E[h] in place of h, which may be a sum or an integral, so its slopes are differences.

    The gradient is good to about eleven digits. The Hessian only steers: it adds each row's leverage to its weight.
    """

    def __init__(self, expected: Likelihood) -> None:
        self._expected, self.size = expected, expected.size

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        beta = self._coefficients(beta, order)
        if not (curvature := exact_curvature(Penalised(self._expected), beta, 1e-9)).definite:
            return -np.inf, np.zeros(len(beta)), np.zeros((len(beta),) * 2)
        if order == 0:
            return curvature.log_determinant() / 2, None, None
        sums = self._expected.total(partial(_sums, beta, curvature, order))
        return curvature.log_determinant() / 2, sums[0], sums[1:] if order == 2 else None

    def curved(self, beta: Array) -> Mask:
        return np.zeros(len(beta), bool)


def _sums(beta: Array, curvature: Curvature, order: int, part: Expansion) -> Array:
    u, covariances = part.predictors(beta), curvature.row_covariances(part.designs)

    def expected(u: Array) -> Array:
        return part.bare().replace(offsets=list(u.T)).rows(np.zeros(0))[2]

    steps, slopes = np.minimum(1e-3, 0.01 * np.sqrt(covariances.diagonal(axis1=1, axis2=2))), np.zeros_like(u)
    for slot in (slot for slot, span in enumerate(part.slices) if span.stop > span.start):
        step = np.maximum(steps[:, [slot]], 1e-9 * np.abs(u[:, [slot]]) + 1e-100)
        change = sum(weight * expected(u + k * step * np.eye(u.shape[1])[slot]) for k, weight in _STENCIL)
        slopes[:, slot] = -np.einsum("njk,njk->n", covariances, change) / (2 * step[:, 0])
    if order < 2:
        return part.assemble(slopes)[0][None]
    h = expected(u)
    return np.vstack(part.assemble(slopes, -np.einsum("njk,njk->n", covariances, h)[:, None, None] * h))

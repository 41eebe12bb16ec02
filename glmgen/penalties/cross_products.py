"""The marginal likelihood of least squares, from cross-products that are formed once.

At some first coefficients, let the rows have the gradient g, the Hessian H and the squared residuals Q, over their
variance. After a move d in the first slot, and with the precision multiplied by r, W rows have gained

    (Q - r·(Q - 2g'd - d'Hd) + W log r) / 2.

So the mode is one solve, Laplace's approximation is exact, and no row is read again.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from glmgen.arrays import Array, Mask
from glmgen.expander import Expansion, Penalised
from glmgen.expander.bordered import Bordered
from glmgen.penalties.laplace import FARTHEST, Laplace, Sensitivity, State, inner_products, row_slopes_of
from glmgen.penalties.weights import Weights

# Once the residuals' squares are below this share of the first ones, too few of their digits are left.
_LEAST_SHARE = 1e-5
_STEP = 1e-5
# Up to so many inner coefficients, a dense factorisation costs less than the sparse algebra's overhead.
_MOST_DENSE = 250


class CrossProducts(Laplace):
    """The last coefficient is the whole of the second slot, and `variance_at` gives the variance from it."""

    def __init__(
        self,
        objective: Penalised,
        weights: Weights,
        inner: Mask,
        constants: Mask,
        beta: Array,
        variance_at: Callable[[float], float],
    ) -> None:
        super().__init__(objective, weights, inner, constants, beta)
        self._variance_at, self._total_weight = variance_at, objective.model.total_weight()
        self._stored_sparse = self._is_sparse
        if inner.sum() <= _MOST_DENSE:
            self._layout, self._is_sparse = np.full_like(self._layout, -1), np.zeros_like(self._is_sparse)
        self._outer = np.flatnonzero(~inner)[:-1]
        self._read_rows(beta)

    def _read_rows(self, beta: Array) -> None:
        model = self._objective.model
        self._origin, (self._value, self._gradient, _) = beta.copy(), model(beta, 1)
        first, *others = model.each(partial(inner_products, beta, self._inner))
        self._own = sum(others, first)
        if not np.array_equal(self._is_sparse, self._stored_sparse):
            self._own = Bordered.of(self._own.whole(self._stored_sparse), self._is_sparse)
        self._border = self._products(beta, np.eye(len(self._outer)), self._outer)
        self._squares = model.total(partial(_squares, beta))

    def solved(self, x: Array, needs_gradient: bool = True) -> State | None:
        if self._last is not None and np.array_equal(x, self._last.x):
            return self._last
        state = self._at(x, self._origin, needs_gradient)
        self._last = state if needs_gradient else None
        return state

    def hessian(self, state: State, is_exact: Mask) -> Array:
        """Exact in the outer coefficients, and by differences of the gradient in the scale and in θ."""
        count, ratio = len(self._outer), self._ratio(state.beta[-1])
        moves = np.zeros((int(self._inner.sum()), self.size))
        moves[:, :count] = state.curvature.solve(ratio * self._border[self._inner])
        hessian = np.zeros((self.size, self.size))
        hessian[:count, :count] = ratio * (self._border[self._outer] + self._border[self._inner].T @ moves[:, :count])
        for k in range(count, self.size):
            step = _STEP / abs(self._slope_of_log_ratio(state.beta[-1])) if k == count else _STEP
            if (moved := self._at(state.x + step * np.eye(1, self.size, k)[0], state.beta)) is not None:
                hessian[:, k] = (moved.gradient - state.gradient) / step
                moves[:, k] = (moved.beta - state.beta)[self._inner] / step
        hessian[count:, :count] = hessian[:count, count:].T
        self._anchor = state, moves
        return (hessian + hessian.T) / 2

    def _ratio(self, scale: float) -> float:
        return self._variance_at(self._origin[-1]) / np.float64(self._variance_at(scale))

    def _slope_of_log_ratio(self, scale: float) -> float:
        """The second step suits the first's slope, whatever the link's units."""

        def over(step: float) -> float:
            return float(np.log(self._ratio(scale + step) / self._ratio(scale - step))) / (2 * step)

        return over(_STEP / abs(over(1e-4 * abs(scale) if abs(scale) > 1e-8 else 1e-12)))

    def _at(self, x: Array, beta: Array, needs_gradient: bool = True, may_read: bool = True) -> State | None:
        inner, count, theta = self._inner, len(self._outer), x[self._count :]
        if not (0 < (ratio := self._ratio(x[count])) < math.inf and np.abs(theta).max(initial=0) < FARTHEST):
            return None
        sparse, border, corner = self._own
        own = Bordered(ratio * sparse if len(border) else sparse, ratio * border, ratio * corner)
        precision, logarithm, curvature = self.factorised(own, theta)
        if not curvature.definite:
            return None

        outer_move = x[:count] - self._origin[self._outer]
        gradient = self._gradient + self._border @ outer_move
        move = curvature.solve(ratio * gradient[inner] - precision @ self._origin[inner])
        beta = self._origin.copy()
        beta[~inner], beta[inner] = x[: self._count], self._origin[inner] + move

        # At the mode, the inner gradient of the rows is the pull of the penalty.
        pull = precision @ beta[inner]
        squares = self._squares - (self._gradient + gradient)[self._outer] @ outer_move
        squares -= (gradient[inner] + pull / ratio) @ move
        if not squares > _LEAST_SHARE * self._squares and may_read:
            self._read_rows(beta)
            return self._at(x, beta, needs_gradient, may_read=False)
        value = self._value + (self._squares - ratio * squares + self._total_weight * math.log(ratio)) / 2
        value += (logarithm - beta[inner] @ pull - curvature.log_determinant()) / 2
        if not np.isfinite(value):
            return None
        if not needs_gradient:
            return State(x, beta, value, x[:0], own, curvature)

        moments = self.moments(curvature, beta[inner])
        effective_count = len(move) - (moments @ self._weights.entries(theta)[0] - beta[inner] @ pull)
        in_outer = ratio * (gradient[self._outer] + self._border[inner].T @ move)
        in_scale = (self._total_weight - ratio * squares - effective_count) / 2 * self._slope_of_log_ratio(x[count])
        slopes = np.r_[in_outer, in_scale, self._weights.slopes(theta, moments)]
        sensitivity = Sensitivity(partial(row_slopes_of, beta, inner, curvature), moments, np.zeros(len(move)))
        return State(x, beta, value, slopes, own, curvature, sensitivity)


def _squares(beta: Array, part: Expansion) -> float:
    _, g, h = part.rows(beta)
    return float(part.weighted(g[:, 0] ** 2 / -h[:, 0, 0]).sum())

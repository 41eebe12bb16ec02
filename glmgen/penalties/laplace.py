"""Laplace's approximation to the marginal likelihood, with its exact gradient.

With the inner coefficients at their mode, and A their block of -H + P, it is

    F = L - β'Pβ/2 + log |P|/2 - log |A|/2.

A moves with β through f's third derivatives: -log |A|/2 has the gradient q = X't/2, where tᵐ = Σ Vʲᵏ fʲᵏᵐ and V is a
row's covariance under A. The mode's own movement then enters through a = A⁻¹q alone.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array, Mask
from glmgen.expander import Expansion, Penalised, Penalty
from glmgen.expander.bordered import Bordered, bordered_products, layout_of
from glmgen.expander.objectives import Evaluation
from glmgen.penalties.quadratic import Quadratic
from glmgen.penalties.weights import Pattern, Weights
from glmgen.solve.curvature.blocks import Blocks
from glmgen.solve.loop import NotFiniteError, climb
from glmgen.solve.settings import Settings

# The last step, which is taken, squares this.
_INNER = Settings(tolerance=1e-8, has_full_rank=True, max_iter=60)
_STEP, _FINE_STEP, _LEAST_THETA, FARTHEST = 1e-4, 1e-6, 0.01, 40.0
# After so many Hessians with the rows' curvature held, θ and the constants get exact columns, and later all do.
_CHEAP_HESSIANS, _PARTLY_EXACT_HESSIANS = 4, 12
_FEW_WEIGHTS = 6
# Up to these, one dense inverse costs less than a factorisation for each weight.
_MOST_FOR_AN_INVERSE, _COLUMNS_PER_WEIGHT = 2500, 50


class Sensitivity(NamedTuple):
    """What the gradient is made of.

    Attributes:
        row_slopes: For some rows, the slope of F in each one's predictors, with the mode held.
        moments: The inner coefficients' second moments, at the entries of P. The slope of F in P is -moments / 2.
        shift: The a of the formula above, by which the mode's movement enters.
    """

    row_slopes: Callable[[Expansion], Array]
    moments: Array
    shift: Array


class State(NamedTuple):
    """At x, the outer coefficients and θ. `own` is the inner Hessian without P."""

    x: Array
    beta: Array
    value: float
    gradient: Array
    own: Bordered
    curvature: Blocks
    sensitivity: Sensitivity | None = None


class Laplace(Penalty):
    """A function of x. `constants` marks the outer coefficients that are dispersions and the like."""

    def __init__(self, objective: Penalised, weights: Weights, inner: Mask, constants: Mask, beta: Array) -> None:
        self._objective, self._weights, self._inner, self._beta = objective, weights, inner, beta
        self._count, self._within = int((~inner).sum()), inner.cumsum() - 1
        self._layout = layout_of(objective.model.in_memory.with_columns(inner).in_memory.designs)
        self._is_sparse = self._layout >= 0
        self._is_slow = np.r_[constants[~inner], np.ones(len(weights.start), bool)]
        self.size: int = len(self._is_slow)
        self._pattern = Pattern(self._within[weights.rows], self._within[weights.columns], int(inner.sum()))
        self._hessians = 0
        self._last: State | None = None
        self._anchor: tuple[State, Array] | None = None  # With the slopes of its mode in x.

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        if (state := self.solved(self._coefficients(beta, order))) is None:
            return -np.inf, np.zeros(self.size), np.zeros((self.size,) * 2)
        if order < 2:
            return state.value, state.gradient, None
        self._hessians += 1
        # An exact column costs as much as a step, so with many the cheap Hessians are given longer.
        tried = self._hessians - max(self.size - self._count - _FEW_WEIGHTS, 0)
        is_exact = self._is_slow & (tried > _CHEAP_HESSIANS) | (tried > _PARTLY_EXACT_HESSIANS)
        return state.value, state.gradient, _damped(self.hessian(state, is_exact), state.gradient, self._count)

    def solved(self, x: Array, needs_gradient: bool = True) -> State | None:
        """None where the inner coefficients have no mode."""
        if self._last is not None and np.array_equal(x, self._last.x):
            return self._last
        if not np.abs(theta := x[self._count :]).max(initial=0) < FARTHEST:
            return None
        penalty = Quadratic(self._weights.precision(theta, len(self._inner))[0])
        objective, beta = Penalised(self._objective.model, [*self._objective.penalties, penalty]), self._beta.copy()
        beta[~self._inner] = x[: self._count]
        objective = objective.conditional(self._inner)(beta) if self._count else objective
        tried = [beta[self._inner]]
        if self._anchor is not None:
            tried.insert(0, tried[0] + self._anchor[1] @ (x - self._anchor[0].x))
            tried = tried if np.abs(theta - self._anchor[0].x[self._count :]).max(initial=0) < 1 else tried[1:]
        for start in tried:
            with suppress(NotFiniteError):
                if (ascent := climb(objective, start, _INNER, roughly=True)).last.decrement < 1e-4:
                    beta[self._inner] = ascent.last.point.beta + ascent.last.step
                    state = self._at(x, beta, needs_gradient)
                    self._last = state if needs_gradient else None
                    return state
        return None

    def hessian(self, state: State, is_exact: Mask) -> Array:
        """With the rows' curvature held, but for some columns, which are differences of the exact gradient."""
        count, inner, held = self._count, self._inner, self.held(state)
        cross = self._products(state.beta, np.eye(count), np.flatnonzero(~inner))
        moves, hessian = np.empty((int(inner.sum()), self.size)), np.zeros((self.size,) * 2)
        moves[:, :count] = state.curvature.solve(cross[inner])
        hessian[:count, :count] = cross[~inner] + cross[inner].T @ moves[:, :count]
        if held.size:
            hessian[count:, count:], moves[:, count:] = held.hessian(state.x[count:])
        hessian[:count, count:] = cross[inner].T @ moves[:, count:]
        hessian[count:, :count] = hessian[:count, count:].T
        self._anchor, self._beta = (state, moves), state.beta
        steps = np.r_[10 * _STEP / np.sqrt(np.abs(hessian.diagonal()[:count]) + 1e-300), [_STEP] * (self.size - count)]
        steps[:count] = np.minimum(
            steps[:count], 10 * _STEP * (np.abs(state.x[:count]) + steps[:count] * (steps[:count] < 0.1) / _STEP)
        )
        columns = {}
        for k in np.flatnonzero(is_exact).tolist():
            x, beta = state.x + steps[k] * np.eye(1, self.size, k)[0], state.beta.copy()
            beta[~inner], beta[inner] = x[:count], beta[inner] + steps[k] * moves[:, k]
            if (moved := self._at(x, beta)) is not None:
                hessian[k] = columns[k] = (moved.gradient - state.gradient) / steps[k]
        for k, column in columns.items():
            hessian[:, k] = column
        return (hessian + hessian.T) / 2

    def slope_change(self, state: State, direction: Array) -> Array:
        """The Hessian times a direction, by a central difference. NaN where there is no mode."""
        ahead, behind = (self.solved(state.x + side * _STEP * direction) for side in (1, -1))
        if ahead is None or behind is None:
            return np.full(self.size, np.nan)
        return (ahead.gradient - behind.gradient) / (2 * _STEP)

    def start_from(self, state: State) -> None:
        self._beta = state.beta

    def held(self, state: State) -> "Held":
        return Held(self, state, self._weights, self._inner)

    def factorised(self, own: Bordered, theta: Array) -> tuple[Any, float, Blocks]:
        """The inner block of P, its log-determinant, and A."""
        entries, logarithm = self._weights.entries(theta)
        precision = self._pattern.filled(entries)
        return precision, logarithm, Blocks(own - Bordered.of(precision, self._is_sparse), self._layout)

    def moments(self, curvature: Blocks, mode: Array) -> Array:
        """Those of a normal distribution about the mode, at the entries of P."""
        rows, columns = self._within[self._weights.rows], self._within[self._weights.columns]
        return mode[rows] * mode[columns] + curvature.entries(rows, columns)

    def mode_slopes(self, state: State) -> Array:
        """How the inner coefficients' mode moves with the outer ones, and then with θ."""
        self.hessian(state, np.zeros(self.size, bool))
        assert self._anchor is not None
        return self._anchor[1]

    def _at(self, x: Array, beta: Array, needs_gradient: bool = True) -> State | None:
        objective, inner, theta = self._objective, self._inner, x[self._count :]
        value = objective(beta, 0)[0]
        parts = objective.model.each(partial(inner_products, beta, inner))
        parts += [
            Bordered.of(term.sparse_hessian(beta).tocsr()[inner][:, inner], self._is_sparse)
            for term in objective.penalties
        ]
        own = sum(parts[1:], parts[0])
        if not (np.isfinite(value) and np.isfinite(own.corner).all() and np.isfinite(own.sparse.data).all()):
            return None
        precision, logarithm, curvature = self.factorised(own, theta)
        if not curvature.definite:
            return None
        value += (logarithm - (mode := beta[inner]) @ (precision @ mode) - curvature.log_determinant()) / 2
        state = State(x, beta, value, x[:0], own, curvature)
        return self._completed(state, precision, needs_gradient)

    def _completed(self, state: State, precision: Any, needs_gradient: bool) -> State | None:
        """From Laplace's value at the mode. `precision` is the inner block of P."""
        if not needs_gradient:
            return state
        mode = state.beta[self._inner]
        row_slopes = partial(row_slopes_of, state.beta, self._inner, state.curvature)
        return self._with_gradient(state, row_slopes, precision @ mode, self.moments(state.curvature, mode))

    def _with_gradient(
        self, state: State, row_slopes: Callable[[Expansion], Array], penalty_slope: Array, moments: Array
    ) -> State:
        beta, inner = state.beta, self._inner
        gradient = self._objective.model.total(partial(_assembled, row_slopes))
        for term in self._objective.penalties:
            gradient = gradient + term(beta, 1)[1]

        # What is left of the way to the mode is part of a, which corrects the gradient to first order.
        shift = state.curvature.solve(gradient[inner] - penalty_slope)
        if self._count:
            gradient += self._products(beta, shift[:, None], np.flatnonzero(inner))[:, 0]
        mode, rows, columns = beta[inner], self._within[self._weights.rows], self._within[self._weights.columns]
        moments = moments + mode[rows] * shift[columns] + shift[rows] * mode[columns]

        in_theta = self._weights.slopes(self._weights.theta_in(state.x), moments)
        sensitivity = Sensitivity(row_slopes, moments, shift)
        return state._replace(gradient=np.r_[gradient[~inner], in_theta], sensitivity=sensitivity)

    def _products(self, beta: Array, vectors: Array, places: Any) -> Array:
        """H times some columns, which are 0 but at the `places`."""
        whole = np.zeros((vectors.shape[1], len(beta)))
        whole[:, places] = vectors.T

        def of(term: Any) -> Array:
            operator = term.hessian_operator(beta)
            return np.array([operator @ vector for vector in whole])

        parts = [*self._objective.model.each(of), *map(of, self._objective.penalties)] if len(whole) else [whole]
        return np.sum(parts, axis=0).T


class Held(Penalty):
    """F as a function of θ, if the log-likelihood were the quadratic that it is at one state. It reads no row."""

    def __init__(self, whole: Laplace, state: State, weights: Weights, inner: Mask) -> None:
        self._whole, self._own, self._mode = whole, state.own, state.beta[inner]
        self._weights, self._within = weights, inner.cumsum() - 1
        self.size: int = len(weights.start)
        self._slope = (weights.precision(weights.theta_in(state.x), len(inner))[0] @ state.beta)[inner]

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        if not np.abs(theta := self._coefficients(beta, order)).max() < FARTHEST:
            return -np.inf, theta, np.diag(theta)
        value, gradient, _ = found = self._at(theta)
        return value, gradient, _damped(self.hessian(theta, found)[0], gradient, 0) if order == 2 else None

    def mode(self, theta: Array) -> tuple[Array, Blocks]:
        """The inner coefficients, and A."""
        precision, _, curvature = self._whole.factorised(self._own, theta)
        return self._mode + curvature.solve(self._slope - precision @ self._mode), curvature

    def hessian(self, theta: Array, here: tuple[float, Array, Array] | None = None) -> tuple[Array, Array]:
        """With the slopes of the mode."""
        has_correlations = not self._weights.start.all()
        if not has_correlations and len(self._mode) <= min(_MOST_FOR_AN_INVERSE, _COLUMNS_PER_WEIGHT * self.size):
            # Near 0 the terms below cancel. F is even in each θ, so its mixed derivatives are proportional to θ there.
            away = np.copysign(np.maximum(np.abs(theta), _LEAST_THETA), theta)
            (hessian, moves), shares = self._by_the_inverse(away), theta / away
            mixed = hessian * np.outer(shares, shares)
            np.fill_diagonal(mixed, hessian.diagonal())
            return mixed, moves * shares
        here, moved = here or self._at(theta), [self._at(theta + step) for step in _STEP * np.eye(self.size)]
        hessian, moves = (np.array([each[k] - here[k] for each in moved]) / _STEP for k in (1, 2))
        return (hessian + hessian.T) / 2, moves.T

    def _by_the_inverse(self, theta: Array) -> tuple[Array, Array]:
        """With V = A⁻¹ and Pₐ = ∂P/∂θₐ, the mode moves by -VPₐβ, and the moments V + ββ' by -VPₐV and its like."""
        (mode, curvature), weights = self.mode(theta), self._weights
        inverse, rows, columns = curvature.inverse(), self._within[weights.rows], self._within[weights.columns]
        moments = inverse[rows, columns] + mode[rows] * mode[columns]
        hessian, moves = np.zeros((self.size, self.size)), np.zeros((len(mode), self.size))
        changes = weights.changes(theta, _FINE_STEP)
        for number, change in enumerate(changes):
            own = np.flatnonzero(change)
            used = np.unique(rows[own])
            block = np.zeros((len(used), len(used)))
            block[np.searchsorted(used, rows[own]), np.searchsorted(used, columns[own])] = change[own]
            pushed = inverse[:, used] @ block
            moves[:, number] = move = -pushed @ mode[used]
            of_inverse = np.einsum("nk,nk->n", pushed[rows], inverse[np.ix_(columns, used)])
            hessian[number] = changes @ (of_inverse - move[rows] * mode[columns] - mode[rows] * move[columns]) / 2
        hessian += weights.curvature(theta, moments, _FINE_STEP)
        return (hessian + hessian.T) / 2, moves

    def _at(self, theta: Array) -> tuple[float, Array, Array]:
        precision, logarithm, curvature = self._whole.factorised(self._own, theta)
        move = curvature.solve(slope := self._slope - (pulled := precision @ self._mode))
        value = (slope @ move - self._mode @ pulled + logarithm - curvature.log_determinant()) / 2
        gradient = self._weights.slopes(theta, self._whole.moments(curvature, self._mode + move))
        return value if curvature.definite else -np.inf, gradient, move


def _damped(hessian: Array, gradient: Array, first: int) -> Array:
    """So that θ moves by no more than about 2. The change vanishes with the gradient."""
    places = np.arange(first, len(gradient))
    bends, least = hessian[places, places], np.abs(gradient[first:]) / 2
    hessian[places, places] = np.where(np.abs(bends) < least, -least, bends)
    return hessian


def inner_products(beta: Array, inner: Mask, part: Expansion) -> Bordered:
    return bordered_products(part.with_columns(inner).in_memory, part.rows(beta)[2])


def row_slopes_of(beta: Array, inner: Mask, curvature: Blocks, part: Expansion) -> Array:
    u, covariances = part.predictors(beta), curvature.row_covariances(part.with_columns(inner).in_memory.designs)
    return np.column_stack(part.kernel_columns(u, 1)[1:]) + determinant_slopes(part, u, covariances)


def determinant_slopes(part: Expansion, u: Array, covariances: Array) -> Array:
    """t / 2, for each row and slot."""
    varied = tuple(np.flatnonzero(covariances.any(axis=(0, 1))).tolist())
    if not varied:
        return np.zeros_like(u)
    return np.einsum("njk,njkm->nm", covariances, part.kernel.thirds_for_sums(u, part.y, part.known, varied)) / 2


def _assembled(row_slopes: Callable[[Expansion], Array], part: Expansion) -> Array:
    return part.assemble(row_slopes(part))[0]

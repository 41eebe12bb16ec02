"""Directions: each solver is one way to turn a point into a step."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from glmgen.errors import DataError
from glmgen.expander import Expansion, Objective
from glmgen.expander.arrays import Array
from glmgen.expander.chunked import call_base
from glmgen.expander.memory import hessian_fits
from glmgen.solve.linear import LU, Cholesky, ConjugateGradients, Curvature, Diagonal, SparseLU
from glmgen.solve.orthogonal import QR, factorise
from glmgen.solve.parts import (
    hessian_cost,
    pilot_rows,
    pilot_size,
    row_width,
    sample_size,
    sparse_hessian,
    split,
)
from glmgen.solve.search import Point, evaluate

METHODS = ("auto", "newton", "newton-cg", "irls", "subsampled", "bfgs", "lbfgs", "gradient")
LINEAR_SOLVERS = ("auto", "cholesky", "qr", "lu", "sparse", "cg")

# A step only has to point the right way, so Cholesky serves until it has about three digits left.
_LEAST_RCOND = 1e-13
# With more coefficients than this, factorising a dense Hessian costs more than iterating on a sparse design.
_MOST_DENSE = 2500
_MEMORY = 20

Base = Callable[..., Any]


class Direction(ABC):
    """A rule for steps. It is shown each accepted point once, with derivatives up to `order`."""

    name: str
    order = 1
    patience = 2000  # The default limit on iterations.

    @abstractmethod
    def step(self, point: Point) -> Array: ...

    def hands_over(self, decrement: float, tolerance: float) -> bool:
        """Whether Newton's method should take over at the end of this step."""
        return False


class Newton(Direction):
    """The exact curvature. Every method ends with this one, which alone can tell that a point is a maximum."""

    name, patience = "newton", 200
    curvature: Curvature

    def __init__(self, objective: Objective, linear_solver: str) -> None:
        self._objective, self._solver = objective, linear_solver
        self.order = 1 if linear_solver in ("qr", "sparse", "cg") else 2

    def step(self, point: Point) -> Array:
        self.curvature = self._factorise(point.beta, point.hessian)
        return self.curvature.solve(point.gradient)

    def _factorise(self, beta: Array, hessian: Array) -> Curvature:
        match self._solver:
            case "auto":
                return factorise(self._objective, beta, hessian, _LEAST_RCOND)
            case "qr":
                return QR(self._objective, beta)
            case "sparse":
                return SparseLU(sparse_hessian(self._objective, beta))
            case "cg":
                return ConjugateGradients(self._objective.hessian_operator(beta))
        return (LU if self._solver == "lu" else Cholesky)(hessian)


class Scoring(Newton):
    """Fisher scoring, or iteratively reweighted least squares: Newton's step for a base function whose h is E[h]."""

    name, patience = "irls", 500

    def __init__(self, objective: Objective, linear_solver: str, scoring_base: Base | None) -> None:
        model, others = split(objective)
        super().__init__(
            sum(others, model.replace(base=scoring_base or _with_outer_products(model.base))), linear_solver
        )
        self._needs_hessian, self.order = self.order == 2, 1

    def step(self, point: Point) -> Array:
        return super().step(evaluate(self._objective, point.beta, 2) if self._needs_hessian else point)


class QuasiNewton(Direction):
    """The Hessian of some random rows, corrected by the latest `memory` changes in the full gradient.

    The corrections also supply what the sample lacks, such as a rare level. With `resample`, each iteration draws new
    rows; otherwise only those do that are still far from the maximum, where the Hessian changes quickly.
    """

    def __init__(self, name: str, objective: Objective, memory: int | None, resample: bool, seed: int | None) -> None:
        self.name, self._objective, self._resample = name, objective, resample
        self._model, self._others = split(objective)
        self._random = np.random.default_rng(seed)
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=memory)
        self._previous: Point | None = None
        self._is_far = True

    def step(self, point: Point) -> Array:
        if self._is_far:
            self._pairs.clear()
        elif self._previous is not None:
            move, change = point.beta - self._previous.beta, self._previous.gradient - point.gradient
            if (bend := move @ change) > 0:
                self._pairs.append((move, change, bend))
        if self._is_far or self._resample:
            self._curvature = self._sampled_curvature(point.beta)
        step = self._corrected_solve(point.gradient)
        self._previous = point
        self._is_far = self._model is not None and point.gradient @ step > max(0.1 * self._model.n_rows, len(step))
        return step

    def _corrected_solve(self, gradient: Array) -> Array:
        """The two-loop form of the BFGS update."""
        rest, shares = gradient.copy(), []
        for move, change, bend in reversed(self._pairs):
            shares.append(move @ rest / bend)
            rest -= shares[-1] * change
        step = self._curvature.solve(rest)
        for move, change, bend in self._pairs:
            step += (shares.pop() - change @ step / bend) * move
        return step

    def _sampled_curvature(self, beta: Array) -> Curvature:
        model = self._model
        if is_too_wide(self._objective, len(beta)):
            return Diagonal(self._objective.hessian_operator(beta).diagonal())
        if model is None or model.n_rows <= sample_size(len(beta)):
            return factorise(self._objective, beta, self._objective(beta)[2], _LEAST_RCOND)
        sample = self._sample()
        hessian = sum((term(beta)[2] for term in self._others), sample(beta)[2] * (model.n_rows / sample.n_rows))
        if len(missed := np.flatnonzero(hessian.diagonal() == 0)):
            hessian[missed, missed] = self._objective.hessian_operator(beta).diagonal()[missed]
        # A direction that the sample missed has about one sampled row's curvature, or less.
        return Cholesky(hessian, floor=1 / sample.n_rows)

    def _sample(self) -> Expansion:
        pool = self._model.in_memory
        count = min(sample_size(pool.size), pool.n_rows)
        return pool.take(np.sort(self._random.choice(pool.n_rows, count, replace=False)))


class Opening(QuasiNewton):
    """L-BFGS on the pilot's Hessian, for as long as its cheaper passes are expected to save more than they cost."""

    patience = 30

    def __init__(self, objective: Objective) -> None:
        super().__init__("lbfgs", objective, _MEMORY, resample=False, seed=0)
        self._pilot, self._cost = pilot_rows(self._model), hessian_cost(self._model)
        self._decrements: list[float] = []

    def _sample(self) -> Expansion:
        return self._pilot

    def hands_over(self, decrement: float, tolerance: float) -> bool:
        self._decrements.append(decrement)
        if self._is_far or len(self._decrements) >= self.patience:
            return len(self._decrements) >= self.patience
        # A sampled Hessian leaves about this share of the decrement at each step, until experience says otherwise.
        share = self._model.size / self._pilot.n_rows
        if self._pairs:
            share = max(decrement / self._decrements[-2], share)
        costs = [k + self._cost * self._newton_passes(decrement * share ** (k + 1), tolerance) for k in range(15)]
        return share > 0.5 or costs[0] <= min(costs)

    def _newton_passes(self, decrement: float, tolerance: float) -> int:
        passes = 1
        while decrement > tolerance and passes < 10:
            decrement, passes = decrement * min(decrement / self._model.n_rows, 0.1), passes + 1
        return passes


class WideOpening(QuasiNewton):
    """L-BFGS on the Hessian's diagonal. While each pass halves the decrement, conjugate gradients do no better."""

    patience = 50
    _steps, _first = 0, 0.0

    def hands_over(self, decrement: float, tolerance: float) -> bool:
        self._steps, self._first = self._steps + 1, self._first or decrement
        return self._steps >= self.patience or decrement > self._first * 0.5 ** (self._steps - 4)


class Gradient(Direction):
    """Steepest ascent, with each coefficient in units of its own curvature, and Barzilai and Borwein's length."""

    name, patience = "gradient", 200_000

    def __init__(self, objective: Objective) -> None:
        self._objective, self._length, self._steps = objective, 1.0, 0
        self._previous: Point | None = None

    def step(self, point: Point) -> Array:
        if self._steps.bit_count() <= 1:  # The units settle, so they are measured ever more rarely.
            self._units = Diagonal(self._objective.hessian_operator(point.beta).diagonal())
        if self._previous is not None:
            move, change = point.beta - self._previous.beta, self._previous.gradient - point.gradient
            bend = move @ change
            self._length = bend / (change @ self._units.solve(change)) if bend > 0 else 1.0
        self._previous, self._steps = point, self._steps + 1
        return self._length * self._units.solve(point.gradient)


def is_too_wide(objective: Objective, size: int) -> bool:
    """Whether to do without a dense Hessian."""
    if size <= _MOST_DENSE:
        return False
    model = split(objective)[0]
    return not hessian_fits(size) or (model is not None and row_width(model)[1])


def choose_directions(
    objective: Objective, size: int, method: str, linear_solver: str, seed: int | None, scoring_base: Base | None
) -> tuple[Direction, Newton]:
    """The direction to start with, and the one to finish with."""
    for name, given, allowed in (("method", method, METHODS), ("linear_solver", linear_solver, LINEAR_SOLVERS)):
        if given not in allowed:
            raise DataError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {given!r}")
    model = split(objective)[0]
    if model is None and (method == "irls" or linear_solver == "qr"):
        raise DataError("'irls' and 'qr' work on rows, so the objective must hold exactly one expansion")
    if linear_solver == "auto" and (method == "newton-cg" or (method != "newton" and is_too_wide(objective, size))):
        linear_solver = "cg"
    newton = Newton(objective, linear_solver)
    match method:
        case "irls":
            return Scoring(objective, linear_solver, scoring_base), newton
        case "gradient":
            return Gradient(objective), newton
        case "subsampled" | "bfgs" | "lbfgs":
            memory = None if method == "bfgs" else _MEMORY
            return QuasiNewton(method, objective, memory, method == "subsampled", seed), newton
        case "auto" if linear_solver == "cg" and is_too_wide(objective, size):
            return WideOpening("lbfgs", objective, _MEMORY, resample=False, seed=seed), newton
        case "auto" if newton.order == 2 and model is not None and model.n_rows >= 3 * pilot_size(model):
            cost = hessian_cost(model)
            if (cost - 1) * model.n_rows > 1.5 * cost * pilot_size(model):  # The pilot's Hessian pays for itself.
                return Opening(objective), newton
    return newton, newton


def _with_outer_products(base: Base) -> Base:
    """Where no family gives the expectation of h, the scores' outer products estimate it."""

    def scoring(u: Array, y: Array, known: dict[str, Array], order: int) -> tuple[Array, Array, Array]:
        f, g = call_base(base, u.reshape(len(u), -1), y, known, 1)
        return f, g, -g[:, :, None] * g[:, None, :]

    return scoring

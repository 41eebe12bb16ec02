"""Directions: each solver is one way to turn a point into a step."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array
from glmgen.errors import RowError
from glmgen.expander import Penalised
from glmgen.expander.chunked import Base, call_base
from glmgen.solve.curvature.base import Curvature, unit_scale
from glmgen.solve.curvature.blocks import exact_curvature
from glmgen.solve.curvature.dense import LU, Cholesky
from glmgen.solve.curvature.qr import QR, factorise
from glmgen.solve.curvature.sparse import ConjugateGradients, Diagonal, SparseLU, find_weakness, sparse_hessian
from glmgen.solve.line_search import Point, evaluate, magnitude
from glmgen.solve.plan import Plan


class Proposal(NamedTuple):
    """A method's step from a point, with the decrement g·step, and the exact curvature if that gave it."""

    method: str
    point: Point
    step: Array
    decrement: float
    curvature: Curvature | None

    @staticmethod
    def of(method: str, point: Point, step: Array, curvature: Curvature | None = None) -> "Proposal":
        return Proposal(method, point, step, float(point.gradient.dot(step)), curvature)

    @property
    def is_definite(self) -> bool:
        return self.curvature is not None and self.curvature.definite


class Direction(ABC):
    """A rule for steps. It is shown each accepted point once, with derivatives up to `order`."""

    name: str
    order = 1
    patience = 2000  # The default limit on iterations.
    doubt = 1.0  # The true decrement may be this many times its own.
    is_final = False  # Whether its word that a point is the maximum needs no successor's.

    @abstractmethod
    def propose(self, point: Point) -> Proposal: ...

    def certified(self, proposal: Proposal) -> Proposal:
        """The proposal at a stopping point, with all that can be known of whether its curvature is definite."""
        return proposal

    def hands_over(self, decrement: float, tolerance: float) -> bool:
        """Whether the next direction should take over at the end of this step."""
        return False


class Newton(Direction):
    """The exact curvature."""

    name, patience = "newton", 200

    def __init__(self, objective: Penalised, linear_solver: str, is_strictly_concave: bool = False) -> None:
        self._objective, self._solver, self._is_strictly_concave = objective, linear_solver, is_strictly_concave
        self.order = 1 if linear_solver in ("qr", "sparse", "cg", "blocks") else 2

    def propose(self, point: Point) -> Proposal:
        curvature = self._factorise(point.beta, point.hessian)
        if curvature.diagonal is not None:
            point = point._replace(magnitude=magnitude(curvature.diagonal, point.beta))
        return Proposal.of(self.name, point, curvature.solve(point.gradient), curvature)

    def certified(self, proposal: Proposal) -> Proposal:
        """A solver that forms no Hessian sees only the directions that the gradient leads it to."""
        curvature, beta = proposal.curvature, proposal.point.beta
        if curvature is None or curvature.is_dense:
            return proposal
        if Plan(None, len(beta)).is_narrow and (point := evaluate(self._objective, beta, 2)).is_finite:
            return Newton(self._objective, "auto").propose(point)
        if not self._is_strictly_concave:
            hessian = self._objective.hessian_operator(beta)
            weakness = find_weakness(lambda v: -(hessian @ v), unit_scale(hessian.diagonal()), 2 * len(beta))
            curvature.definite = weakness is None
            if weakness is not None and weakness.is_negative:
                curvature.escape = weakness.direction / np.sqrt(-weakness.bend)
        return proposal

    def _factorise(self, beta: Array, hessian: Array) -> Curvature:
        match self._solver:
            case "auto":
                return factorise(self._objective, beta, hessian)
            case "blocks":
                return exact_curvature(self._objective, beta)
            case "qr":
                return QR(self._objective, beta)
            case "sparse":
                return SparseLU(sparse_hessian(self._objective, beta))
            case "cg":
                return ConjugateGradients(self._objective.hessian_operator(beta))
        return (LU if self._solver == "lu" else Cholesky)(hessian)


class Scoring(Direction):
    """Fisher scoring, or iteratively reweighted least squares: Newton's step for a base function whose h is E[h]."""

    name, patience = "irls", 500

    def __init__(self, objective: Penalised, linear_solver: str, scoring_base: Base | None) -> None:
        base = scoring_base or _with_outer_products(objective.model.in_memory.base)
        self._expected = objective.on(objective.model.replace(base=base))
        self._newton, self._has_served = Newton(self._expected, linear_solver), False

    def propose(self, point: Point) -> Proposal:
        try:
            at = evaluate(self._expected, point.beta, 2) if self._newton.order == 2 else point
            step, self._has_served = self._newton.propose(at).step, True
        except RowError:  # Against a wall an expectation can fail. With no step, Newton's method takes over.
            if not self._has_served:
                raise
            step = np.zeros_like(point.beta)
        return Proposal.of(self.name, point, step)


class Gradient(Direction):
    """Steepest ascent, with each coefficient in units of its own curvature, and Barzilai and Borwein's length."""

    name, patience = "gradient", 200_000

    def __init__(self, objective: Penalised) -> None:
        self._objective, self._length, self._steps = objective, 1.0, 0
        self._previous: Point | None = None

    def propose(self, point: Point) -> Proposal:
        if self._steps.bit_count() <= 1:  # The units settle, so they are measured ever more rarely.
            self._units = Diagonal(self._objective.hessian_operator(point.beta).diagonal())
        if self._previous is not None:
            move, change = point.beta - self._previous.beta, self._previous.gradient - point.gradient
            bend = move @ change
            self._length = bend / (change @ self._units.solve(change)) if bend > 0 else 1.0
        self._previous, self._steps = point, self._steps + 1
        return Proposal.of(self.name, point, self._length * self._units.solve(point.gradient))


def _with_outer_products(base: Base) -> Base:
    """Where no family gives the expectation of h, the scores' outer products estimate it."""

    def scoring(u: Array, y: Array, known: dict[str, Array], order: int) -> tuple[Array, Array, Array]:
        f, g = call_base(base, u.reshape(len(u), -1), y, known, 1)
        return f, g, -g[:, :, None] * g[:, None, :]

    return scoring

"""Objectives: functions of the coefficients, with two derivatives, that add."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from glmgen.errors import DataError
from glmgen.expander.arrays import Array, readable
from glmgen.expander.memory import require_room_for_hessian

# (L, gradient, Hessian), with None above the order asked for.
Evaluation = tuple[float, Any, Any]


class HessianOperator(NamedTuple):
    """A Hessian that is never formed: `operator @ v` is its product with a vector."""

    matvec: Callable[[Array], Array]
    diagonal: Callable[[], Array]

    def __matmul__(self, vector: Array) -> Array:
        return self.matvec(vector)


class Objective(ABC):
    """A function to maximise. `objective(beta, order=2)` is (L, gradient, Hessian), with None above `order`.

    Attributes:
        size: The number of coefficients, or None if any number will do.
    """

    size: int | None

    @abstractmethod
    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation: ...

    @property
    def terms(self) -> tuple["Objective", ...]:
        """The objectives that this one is the sum of."""
        return (self,)

    def hessian_operator(self, beta: ArrayLike) -> HessianOperator:
        """The Hessian at `beta`, for solvers that only multiply by it."""
        hessian = self(beta)[2]
        return HessianOperator(hessian.__matmul__, hessian.diagonal)

    def __add__(self, other: "Objective") -> "Objective":
        return Sum(*self.terms, *other.terms) if isinstance(other, Objective) else NotImplemented

    def __radd__(self, other: int) -> "Objective":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # For the built-in sum.

    def _coefficients(self, beta: ArrayLike, order: int = 0) -> Array:
        """Check the arguments of a call."""
        if order not in (0, 1, 2):
            raise DataError(f"order must be 0, 1 or 2, not {order!r}")
        beta = np.ascontiguousarray(readable(beta, "beta"), np.float64)
        if beta.ndim != 1 or self.size not in (None, len(beta)):
            count = "" if self.size is None else f"{self.size} "
            raise DataError(f"beta has shape {beta.shape}, but the objective needs a flat array of {count}coefficients")
        if order == 2:
            require_room_for_hessian(len(beta))
        return beta


class Sum(Objective):
    """Objectives of the same coefficients, added."""

    def __init__(self, *terms: Objective) -> None:
        sizes = {term.size for term in terms if term.size is not None}
        if len(sizes) > 1:
            raise DataError(f"objectives with different numbers of coefficients cannot be added: {sorted(sizes)}")
        self._terms, self.size = terms, sizes.pop() if sizes else None

    @property
    def terms(self) -> tuple[Objective, ...]:
        return self._terms

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        parts = [term(beta, order) for term in self._terms]
        total: list[Any] = [sum(part[rank] for part in parts) if rank <= order else None for rank in range(3)]
        return total[0], total[1], total[2]

    def hessian_operator(self, beta: ArrayLike) -> HessianOperator:
        parts = [term.hessian_operator(beta) for term in self._terms]
        return HessianOperator(
            lambda vector: np.sum([part @ vector for part in parts], axis=0),
            lambda: np.sum([part.diagonal() for part in parts], axis=0),
        )

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._terms))


class Restricted(Objective):
    """An objective of the `free` coefficients, with the others held as they are in `beta`."""

    def __init__(self, objective: Objective, beta: Array, free: NDArray[np.intp]) -> None:
        self._objective, self._beta, self._free, self.size = objective, beta, free, len(free)

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        whole, free = self._beta.copy(), self._free
        whole[free] = beta
        value, gradient, hessian = self._objective(whole, order)
        return value, gradient[free] if order else None, hessian[np.ix_(free, free)] if order == 2 else None


class NormalPrior(Objective):
    """The log-density of independent normal coefficients.

    `mean` and `sd` are scalars, or have a value for each coefficient. An infinite `sd` leaves a coefficient free.
    """

    def __init__(self, mean: ArrayLike = 0.0, sd: ArrayLike = 1.0) -> None:
        self.mean = readable(mean, "the prior's mean").astype(np.float64)
        self.sd = readable(sd, "the prior's sd").astype(np.float64)
        shapes = {self.mean.shape, self.sd.shape} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise DataError(
                f"a prior's mean and sd must be scalars or vectors of one length, not of shapes {self.mean.shape} "
                f"and {self.sd.shape}"
            )
        if not np.isfinite(self.mean).all():
            raise DataError(f"a prior's mean must be finite, not {self.mean}")
        if not (self.sd > 0).all():
            raise DataError(f"a prior's sd must be positive, not {self.sd}")
        self.size = shapes.pop()[0] if shapes else None

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        beta = self._coefficients(beta, order)
        sd = np.broadcast_to(self.sd, beta.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            z = (beta - self.mean) / sd
            value = -0.5 * (z @ z) - np.sum(np.log(sd[np.isfinite(sd)]) + 0.5 * math.log(2 * math.pi))
            return float(value), -z / sd if order >= 1 else None, np.diag(-(sd**-2.0)) if order == 2 else None

    def hessian_operator(self, beta: ArrayLike) -> HessianOperator:
        diagonal = -(np.broadcast_to(self.sd, self._coefficients(beta).shape) ** -2.0)
        return HessianOperator(diagonal.__mul__, diagonal.copy)

    def __repr__(self) -> str:
        return f"NormalPrior(mean={self.mean}, sd={self.sd})"

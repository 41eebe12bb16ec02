"""Objectives: functions of the coefficients, with two derivatives, that add."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array, readable
from glmgen.errors import DataError
from glmgen.expander.memory import require_room_for_hessian
from glmgen.pickling import Reduction, recorded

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
        return Sum([*self.terms, *other.terms]) if isinstance(other, Objective) else NotImplemented

    def __radd__(self, other: int) -> "Objective":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # For the built-in sum.

    def _coefficients(self, beta: ArrayLike, order: int = 0) -> Array:
        """Check the arguments of a call."""
        if order not in (0, 1, 2):
            raise DataError(f"order must be 0, 1 or 2, not {order!r}")
        if not (type(beta) is np.ndarray and beta.dtype == np.float64 and beta.flags.carray):
            beta = np.ascontiguousarray(readable(beta, "beta"), np.float64)
        if beta.ndim != 1 or self.size not in (None, len(beta)):
            count = "" if self.size is None else f"{self.size} "
            raise DataError(f"beta has shape {beta.shape}, but the objective needs a flat array of {count}coefficients")
        if order == 2:
            require_room_for_hessian(len(beta))
        return beta


class Sum(Objective):
    """Objectives of the same coefficients, added."""

    def __init__(self, terms: Sequence[Objective]) -> None:
        sizes = {term.size for term in terms if term.size is not None}
        if len(sizes) > 1:
            raise DataError(f"objectives with different numbers of coefficients cannot be added: {sorted(sizes)}")
        self._terms, self.size = tuple(terms), sizes.pop() if sizes else None

    @property
    def terms(self) -> tuple[Objective, ...]:
        return self._terms

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        if len(self._terms) == 1:
            return self._terms[0](beta, order)
        parts = [term(beta, order) for term in self._terms]
        total: list[Any] = [sum(part[rank] for part in parts) if rank <= order else None for rank in range(3)]
        return total[0], total[1], total[2]

    def hessian_operator(self, beta: ArrayLike) -> HessianOperator:
        parts = [term.hessian_operator(beta) for term in self._terms]
        return HessianOperator(
            lambda vector: np.sum([part @ vector for part in parts], axis=0),
            lambda: np.sum([part.diagonal() for part in parts], axis=0),
        )

    def __reduce__(self) -> Reduction:
        return recorded("Sum", terms=self._terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._terms))

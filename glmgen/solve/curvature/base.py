"""What a solver asks of the curvature."""

from abc import ABC, abstractmethod

import numpy as np

from glmgen.data.arrays import Array

# On a matrix with a unit diagonal, an eigenvalue below minus this is not rounding error.
CLEARLY_NEGATIVE = 1e-8
SMALLEST_EIGENVALUE = 1e-14


class Curvature(ABC):
    """A positive definite stand-in for -H, which is -H itself if `definite`.

    Attributes:
        is_dense: Whether it has factorised all of H. Only then does `definite` prove anything, and is there a `root`.
        rcond: The reciprocal condition number with the diagonal scaled to 1, where it is known.
        escape: A direction in which the objective curves upward, if one was found.
        basis: The triangle R, if the work was done on the orthogonal columns X R⁻¹.
        diagonal: That of H, where no Hessian was formed.
    """

    definite = True
    is_dense = False
    rcond = 1.0
    escape: Array | None = None
    basis: Array | None = None
    diagonal: Array | None = None

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """(-H)⁻¹ times a vector; or, if dense, times a matrix."""

    def root(self) -> Array:
        """S, with SS' = (-H)⁻¹."""
        raise NotImplementedError

    def sandwich(self, meat: Array) -> Array:
        """H⁻¹ M H⁻¹, where M is in the `basis` if there is one."""
        return self.solve(self.solve(meat).T)


def unit_scale(diagonal: Array) -> Array:
    """The factors that make a matrix's diagonal ±1, so that no test depends on the columns' units."""
    size = np.abs(diagonal)
    size[size < 1e-300] = 1.0
    return size**-0.5

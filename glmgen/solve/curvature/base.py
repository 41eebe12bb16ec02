"""What a solver asks of the curvature."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from glmgen.arrays import Array
from glmgen.expander.design import Design, column_slices

# On a matrix with a unit diagonal, an eigenvalue below minus this is not rounding error.
CLEARLY_NEGATIVE = 1e-8
SMALLEST_EIGENVALUE = 1e-14
_ENTRIES_AT_ONCE = 1 << 18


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

    def inverse(self) -> Array:
        """(-H)⁻¹."""
        root = self.root()
        return root @ root.T

    def log_determinant(self) -> float:
        """Of -H."""
        return -2 * float(np.linalg.slogdet(self.root())[1])

    def entries(self, rows: Any, columns: Any) -> Array:
        """Some of the inverse's."""
        return self.inverse()[rows, columns]

    def row_covariances(self, designs: Sequence[Design]) -> Array:
        """Xʲ (-H)⁻¹ Xᵏ' for each row, of shape (n, J, J)."""
        return row_products(designs, self.root())

    def sandwich(self, meat: Array) -> Array:
        """H⁻¹ M H⁻¹, where M is in the `basis` if there is one."""
        return self.solve(self.solve(meat).T)


def unit_scale(diagonal: Array) -> Array:
    """The factors that make a matrix's diagonal ±1, so that no test depends on the columns' units."""
    size = np.abs(diagonal)
    size[size < 1e-300] = 1.0
    return size**-0.5


def row_products(designs: Sequence[Design], root: Array) -> Array:
    """Xʲ RR' Xᵏ' for each row, of shape (n, J, J)."""
    found = np.zeros((designs[0].shape[0], len(designs), len(designs)))
    height = max(_ENTRIES_AT_ONCE // max(root.shape[1], 1), 256)
    for start in range(0, len(found), height) if root.size else ():
        rows = slice(start, start + height)
        roots = [_times(X.take(rows), root[span]) for X, span in zip(designs, column_slices(designs), strict=True)]
        found[rows] = np.array([[np.einsum("nk,nk->n", a, b) for b in roots] for a in roots]).T
    return found


def _times(design: Design, matrix: Array) -> Array:
    """X M, for some rows."""
    parts = design.matrices()
    if parts and all(isinstance(part, np.ndarray) for part in parts):  # One product, not one for each term.
        return (matrix.T @ (parts[0].T if len(parts) == 1 else np.concatenate([part.T for part in parts]))).T
    found, first = np.zeros((design.shape[0], matrix.shape[1])), 0
    for part in parts:
        found += part @ matrix[first : (first := first + part.shape[1])]
    return found

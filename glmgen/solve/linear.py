"""Factorisations of the curvature, -H. Each gives an ascent direction even where H is not negative definite."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.linalg import eigh, lapack

from glmgen.expander.arrays import Array
from glmgen.expander.objective import HessianOperator

# On a matrix with a unit diagonal, an eigenvalue below minus this is not rounding error.
_CLEARLY_NEGATIVE = 1e-8
SMALLEST_EIGENVALUE = 1e-14


class Curvature(ABC):
    """A positive definite stand-in for -H, which is -H itself if `definite`.

    Attributes:
        rcond: The reciprocal condition number with the diagonal scaled to 1, where it is known.
        escape: A direction in which the objective curves upward, if one was found.
        basis: The triangle R, if the work was done on the orthogonal columns X R⁻¹.
    """

    definite = True
    rcond = 1.0
    escape: Array | None = None
    basis: Array | None = None

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """(-H)⁻¹ times a vector; or times a matrix, for the dense factorisations."""

    def root(self) -> Array:
        """S, with SS' = (-H)⁻¹, for the dense factorisations."""
        raise NotImplementedError


def unit_scale(diagonal: Array) -> Array:
    """The factors that make a matrix's diagonal ±1, so that no test depends on the columns' units."""
    size = np.abs(diagonal)
    return (size + (size < 1e-300)) ** -0.5


class Cholesky(Curvature):
    """Cholesky's factor; failing that, the eigenvalues made positive and no smaller than `floor`."""

    def __init__(self, hessian: Array, floor: float = SMALLEST_EIGENVALUE) -> None:
        self._scale = scale = unit_scale(hessian.diagonal())
        matrix = (hessian * scale).T
        matrix *= -scale
        self._factor, failed = lapack.dpotrf(matrix, lower=True, clean=False)
        if len(scale) and not failed:
            self.rcond = lapack.dpocon(self._factor, lapack.dlange("1", matrix), "L")[0]
        if failed or not self.rcond > SMALLEST_EIGENVALUE:
            self.definite, self.rcond = False, 0.0
            values, self._vectors = eigh(matrix, check_finite=False, driver="evd")
            self._values = np.maximum(np.abs(values), floor)
            if values[0] < -_CLEARLY_NEGATIVE:
                self.escape = scale * self._vectors[:, 0] / np.sqrt(-values[0])

    def solve(self, right: Array) -> Array:
        if len(right) == 0:
            return right
        scale = self._scale if right.ndim == 1 else self._scale[:, None]
        if self.definite:
            return scale * self._solve_definite(scale * right)
        return scale * ((self._vectors / self._values) @ (self._vectors.T @ (scale * right)))

    def root(self) -> Array:
        if self.definite:
            return self._scale[:, None] * np.tril(lapack.dtrtri(self._factor, lower=True)[0]).T
        return self._scale[:, None] * self._vectors / np.sqrt(self._values)

    def _solve_definite(self, right: Array) -> Array:
        return lapack.dpotrs(self._factor, right, lower=True)[0]


class LU(Cholesky):
    """Elimination with row pivoting. It cannot tell a maximum from a saddle, so Cholesky still judges that."""

    def __init__(self, hessian: Array) -> None:
        super().__init__(hessian)
        if self.definite and len(hessian):
            self._lu, self._pivots, _ = lapack.dgetrf(-hessian * self._scale * self._scale[:, None])

    def _solve_definite(self, right: Array) -> Array:
        return lapack.dgetrs(self._lu, self._pivots, right)[0]


class SparseLU(Curvature):
    """A sparse factorisation with diagonal pivots, shifted until they are all positive."""

    def __init__(self, hessian: Any) -> None:
        from scipy.sparse import diags_array, eye_array
        from scipy.sparse.linalg import splu

        self._scale = unit_scale(hessian.diagonal())
        matrix, shift = -(diags_array(self._scale) @ hessian @ diags_array(self._scale)), SMALLEST_EIGENVALUE
        while True:
            shifted = (matrix + shift * eye_array(len(self._scale))).tocsc()
            self._factor = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
            if (self._factor.U.diagonal() > 0).all():
                break
            self.definite, shift = False, max(10 * shift, 1e-6)

    def solve(self, right: Array) -> Array:
        return self._scale * self._factor.solve(self._scale * right)


class Diagonal(Curvature):
    """The diagonal alone."""

    def __init__(self, diagonal: Array) -> None:
        self._inverse = unit_scale(diagonal) ** 2

    def solve(self, right: Array) -> Array:
        return self._inverse * right


class ConjugateGradients(Curvature):
    """Products with H only. It solves more exactly as the maximum nears, and stops where H curves upward."""

    def __init__(self, hessian: HessianOperator) -> None:
        self._hessian, self._preconditioner = hessian, Diagonal(hessian.diagonal())

    def solve(self, right: Array) -> Array:
        solution, residual = np.zeros_like(right), right.copy()
        direction = self._preconditioner.solve(residual)
        size = float(residual @ direction)
        target = size * min(max(size, 1e-8), 1e-3)
        for iteration in range(10 * len(right) + 20):
            if size <= target:
                break
            product = -(self._hessian @ direction)
            bend = direction @ product
            if not bend > 0:
                self.definite = False
                return solution if iteration else direction
            solution += size / bend * direction
            residual -= size / bend * product
            preconditioned = self._preconditioner.solve(residual)
            size, previous = float(residual @ preconditioned), size
            direction = preconditioned + size / previous * direction
        return solution

"""Factorisations of a Hessian that is formed."""

from functools import cached_property

import numpy as np
from scipy.linalg import eigh, lapack

from glmgen.arrays import Array
from glmgen.solve.curvature.base import CLEARLY_NEGATIVE, SMALLEST_EIGENVALUE, Curvature, unit_scale

# LAPACK's own inverse wakes BLAS's threads at any size, and its last bits depend on their number.
_FEWEST_FOR_THREADS = 64


class Cholesky(Curvature):
    """Cholesky's factor; failing that, the eigenvalues made positive and no smaller than `floor`."""

    is_dense = True

    def __init__(self, hessian: Array, floor: float = SMALLEST_EIGENVALUE, is_scaled: bool = False) -> None:
        """What is left of a matrix with a unit diagonal `is_scaled`: a small diagonal then means a lost column."""
        self._scale = scale = np.ones(len(hessian)) if is_scaled else unit_scale(hessian.diagonal())
        matrix = (hessian * scale).T
        matrix *= -scale
        self._factor, failed = lapack.dpotrf(matrix, lower=True, clean=False)
        if len(scale) and not failed:
            self.rcond = lapack.dpocon(self._factor, max(lapack.dlange("1", matrix), 1.0), "L")[0]
        if failed or not self.rcond > SMALLEST_EIGENVALUE:
            self.definite, self.rcond, self._matrix, self._floor = False, 0.0, matrix, floor

    @cached_property
    def _eigen(self) -> tuple[Array, Array]:
        return eigh(self._matrix, check_finite=False, driver="evd")

    @property
    def _values(self) -> Array:
        return np.maximum(np.abs(self._eigen[0]), self._floor)

    @property
    def _vectors(self) -> Array:
        return self._eigen[1]

    @cached_property
    def escape(self) -> Array | None:  # type: ignore[override]
        if self.definite or (least := self._eigen[0][0]) >= -CLEARLY_NEGATIVE:
            return None
        return self._scale * self._vectors[:, 0] / np.sqrt(-least)

    def solve(self, right: Array) -> Array:
        if len(right) == 0:
            return right
        scale = self._scale if right.ndim == 1 else self._scale[:, None]
        if self.definite:
            return scale * self._solve_definite(scale * right)
        return scale * ((self._vectors / self._values) @ (self._vectors.T @ (scale * right)))

    def log_determinant(self) -> float:
        pivots = self._factor.diagonal() ** 2 if self.definite else self._values
        return float(np.log(pivots).sum() - 2 * np.log(self._scale).sum())

    def inverse(self) -> Array:
        if not self.definite or len(self._scale) < _FEWEST_FOR_THREADS:
            inverse = self.solve(np.eye(len(self._scale)))
            return (inverse + inverse.T) / 2
        lower = lapack.dpotri(self._factor, lower=True)[0]
        return np.where(np.tri(len(lower), dtype=bool), lower, lower.T) * np.outer(self._scale, self._scale)

    def root(self) -> Array:
        if len(self._scale) == 0:
            return np.zeros((0, 0))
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

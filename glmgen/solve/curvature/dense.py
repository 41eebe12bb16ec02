"""Factorisations of a Hessian that is formed."""

import numpy as np
from scipy.linalg import eigh, lapack

from glmgen.data.arrays import Array
from glmgen.solve.curvature.base import CLEARLY_NEGATIVE, SMALLEST_EIGENVALUE, Curvature, unit_scale


class Cholesky(Curvature):
    """Cholesky's factor; failing that, the eigenvalues made positive and no smaller than `floor`."""

    is_dense = True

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
            if values[0] < -CLEARLY_NEGATIVE:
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

"""Curvatures that form no dense matrix."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from glmgen.arrays import Array
from glmgen.expander import Dense, Design, Expansion, Likelihood, Penalised, Stacked
from glmgen.expander.design import Piece
from glmgen.expander.objectives import HessianOperator
from glmgen.solve.curvature.base import CLEARLY_NEGATIVE, SMALLEST_EIGENVALUE, Curvature, unit_scale
from glmgen.solve.curvature.dense import Cholesky

# A random vector's part in a null space is standard normal, so it is smaller than this once in 100,000 times.
_NOTHING_LEFT = 1e-5
_COARSE_ROWS = 20_000


def sparse_products(part: Expansion, h: Array) -> Any:
    """Xʲ' diag(w hʲᵏ) Xᵏ as one SciPy sparse matrix."""
    from scipy.sparse import block_array, csr_array, diags_array, hstack

    X = [hstack([csr_array(matrix) for matrix in design.matrices()], "csr") for design in part.designs]
    h, slots = part.weighted(np.broadcast_to(h, (part.n_rows, len(X), len(X)))), range(len(X))
    return block_array([[X[j].T @ diags_array(h[:, j, k]) @ X[k] for k in slots] for j in slots], format="csr")


def sparse_hessian(objective: Penalised, beta: Array) -> Any:
    terms = [penalty.sparse_hessian(beta) for penalty in objective.penalties]
    if objective.likelihood is not None:
        terms.append(objective.likelihood.total(lambda part: sparse_products(part, part.rows(beta)[2])))
    return sum(terms[1:], terms[0])


class SparseLU(Curvature):
    """A sparse factorisation with diagonal pivots, shifted until they are all positive."""

    def __init__(self, hessian: Any) -> None:
        from scipy.sparse import diags_array, eye_array
        from scipy.sparse.linalg import splu

        self.diagonal = hessian.diagonal()
        self._scale = unit_scale(hessian.diagonal())
        matrix, shift = -(diags_array(self._scale) @ hessian @ diags_array(self._scale)), SMALLEST_EIGENVALUE
        while True:
            shifted = (matrix + shift * eye_array(len(self._scale))).tocsc()
            with suppress(RuntimeError):  # A pivot is 0.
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


class Centred(Curvature):
    """As if the columns were uncorrelated once they are centred: for each slot, D + mm' by Woodbury's formula.

    It is taken on a `sample` of the rows, and `extra` is the diagonal of the penalties' -H.
    """

    def __init__(self, sample: Expansion, beta: Array, n_rows: int, extra: Array) -> None:
        weights = _bends(sample, beta, n_rows)
        totals = np.repeat(sample.weighted(weights).sum(axis=0), [X.shape[1] for X in sample.designs])
        self._slices, self._means = sample.slices, sample.assemble(weights)[0] * unit_scale(totals)
        squares = sample.squares(weights) + extra
        self._inverse = unit_scale(np.maximum(squares - self._means**2, 1e-10 * squares)) ** 2

    def solve(self, right: Array) -> Array:
        solution, along = self._inverse * right, self._inverse * self._means
        for span in self._slices:
            solution[span] -= along[span] * (along[span] @ right[span]) / (1 + along[span] @ self._means[span])
        return solution


class TwoLevel(Curvature):
    """The diagonal, plus the exact curvature in a few directions: each dense column, and each factor as a whole.

    A factor's columns add up to nearly the intercept, which makes the direction that the diagonal alone is slowest in.
    The arguments are those of Centred.
    """

    def __init__(self, sample: Expansion, beta: Array, n_rows: int, extra: Array) -> None:
        weights = _bends(sample, beta, n_rows)
        squares = sample.squares(weights)
        self._fine, designs, sizes = Diagonal(squares + extra), [], []
        stride = max(sample.n_rows // _COARSE_ROWS, 1) | 1
        sample, weights = sample.take(slice(None, None, stride)), stride * weights[::stride]
        for design in sample.designs:
            parts: list[Design] = [design.select([])]
            for piece in design.pieces():
                if piece.codes is None:
                    parts.append(Dense(piece.values))
                    sizes += [1] * piece.width
                elif piece.width:
                    parts.append(Dense(_row_sums(piece)))
                    sizes.append(piece.width)
            designs.append(Stacked(parts))
        self._groups, identity = np.repeat(range(len(sizes)), sizes), np.eye(len(designs))
        coarse = sample.replace(designs=designs).assemble(0.0, weights[:, :, None] * identity)[1]
        # A rare column may be missing from those rows.
        np.fill_diagonal(coarse, np.maximum(coarse.diagonal(), np.bincount(self._groups, squares) / 2))
        self._coarse = Cholesky(-coarse - np.diag(np.bincount(self._groups, extra)), floor=1e-10)

    def solve(self, right: Array) -> Array:
        sums = np.asarray(np.bincount(self._groups, right), float)
        return self._fine.solve(right) + self._coarse.solve(sums)[self._groups]


def _bends(sample: Expansion, beta: Array, n_rows: int) -> Array:
    """Each row's |h| in each slot, scaled up to so many rows."""
    return np.abs(sample.rows(beta)[2].diagonal(axis1=1, axis2=2)) * (n_rows / sample.n_rows)


def _row_sums(piece: Piece) -> Array:
    if piece.starts is None:
        return piece.values * (piece.codes >= 0)  # type: ignore[operator]
    return np.diff(np.r_[0.0, piece.values.cumsum(dtype=np.float64)][piece.starts])


class ConjugateGradients(Curvature):
    """Products with H only. It solves more exactly as the maximum nears, and stops where H curves upward."""

    def __init__(self, hessian: HessianOperator) -> None:
        self.diagonal = diagonal = hessian.diagonal()
        self._hessian, self._preconditioner = hessian, Diagonal(diagonal)
        self._inverse = unit_scale(diagonal) ** 2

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
            if not bend > SMALLEST_EIGENVALUE**2 * (direction @ (direction / self._inverse)):
                self.definite = False
                return solution if iteration else direction
            solution += size / bend * direction
            residual -= size / bend * product
            preconditioned = self._preconditioner.solve(residual)
            size, previous = float(residual @ preconditioned), size
            direction = preconditioned + size / previous * direction
        return solution


def least_squares(model: Likelihood, right: Array) -> Array:
    """Solve X'WX β = right for each slot, by products alone."""
    solver = ConjugateGradients(HessianOperator(lambda vector: -model.gram_product(vector), model.squares))
    beta = solver.solve(right)
    return beta + solver.solve(right - model.gram_product(beta))


class Weakness(NamedTuple):
    """A direction in which a matrix is not clearly positive, with its eigenvalue: about 0, or negative."""

    direction: Array
    bend: float

    @property
    def is_negative(self) -> bool:
        return self.bend < -CLEARLY_NEGATIVE


def find_weakness(product: Callable[[Array], Array], scale: Array, most_products: int) -> Weakness | None:
    """Test a symmetric matrix, which `scale` gives a unit diagonal, by its products alone. None if it is definite.

    Conjugate gradients on Ax = 0 take a random x to nothing, unless A is singular or they meet a negative curvature.
    A coefficient whose scale is 0 is left out. If the products run out, the result is what is left of x.
    """
    x = np.random.default_rng(0).standard_normal(len(scale)) * (scale != 0)
    residual = -scale * product(scale * x)
    direction, size = residual.copy(), float(residual @ residual)
    for _ in range(most_products):
        if (length := float(x @ x)) < _NOTHING_LEFT**2:
            return None
        if size < (SMALLEST_EIGENVALUE * 100) ** 2 * length:
            break
        image = scale * product(scale * direction)
        bend, squared = float(direction @ image), float(direction @ direction)
        if not bend > SMALLEST_EIGENVALUE * squared:
            return Weakness(scale * direction / np.sqrt(squared), bend / squared)
        x += size / bend * direction
        residual -= size / bend * image
        size, previous = float(residual @ residual), size
        direction = residual + size / previous * direction
    return Weakness(scale * x / np.linalg.norm(x), float(-(x @ residual) / (x @ x)))

"""QR of √w·X, a block of rows at a time, for columns so nearly collinear that X'WX has lost their difference."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.linalg import block_diag, qr, solve_triangular

from glmgen.arrays import Array
from glmgen.expander import Dense, Expansion, Likelihood, Penalised
from glmgen.expander.subsets import row_width
from glmgen.solve.curvature.base import Curvature
from glmgen.solve.curvature.dense import Cholesky

# QR makes each block dense. Past this many operations, that is too slow to do unasked to a sparse design.
_MOST_SPARSE_WORK = 5e9
# What earlier columns leave of a column, as a share of its length, may be this much from rounding alone.
ROUNDING_TOLERANCE = 1e-13
# A step only has to point the right way, so Cholesky serves until it has about three digits left.
LEAST_RCOND = 1e-13


def qr_is_affordable(model: Likelihood) -> bool:
    return model.n_rows * model.size**2 <= _MOST_SPARSE_WORK or not row_width(model)[1]


def triangle(matrices: Iterable[Array], width: int) -> Array:
    """The square R of matrices stacked one above another."""
    R = np.zeros((width, width))
    for matrix in matrices if width else ():
        R = qr(np.vstack([R, matrix]), mode="raw", overwrite_a=True, check_finite=False)[1]
    return R


def in_basis(part: Expansion, R: Array | None) -> Iterable[tuple[Expansion, Expansion]]:
    """Blocks of rows, each with its twin whose designs are X R⁻¹."""
    if R is None:
        yield part, part
        return
    for block in part.blocks():
        dense = [design.dense_rows(0, block.n_rows) for design in block.designs]
        rotated = [solve_triangular(R[s, s], X.T, trans="T").T for X, s in zip(dense, block.slices, strict=True)]
        yield block, block.replace(designs=list(map(Dense, rotated)))


class QR(Curvature):
    """The curvature in a basis that makes each slot's weighted columns orthonormal.

    For one concave slot that is R'R itself. The second pass, which sums the Hessian in the new basis, serves any
    number of slots and any sign of h.
    """

    basis: Array
    is_dense = True

    def __init__(self, objective: Penalised, beta: Array) -> None:
        model, others = objective.model, objective.penalties
        extra = sum((term(beta)[2] for term in others), np.zeros((len(beta), len(beta))))
        self.basis = R = _weighted_triangles(model, beta, np.sqrt(np.abs(extra.diagonal())))
        # Any invertible R is a valid basis, so a column that adds only rounding error just needs some other pivot.
        norms = np.linalg.norm(R, axis=0)
        lost = np.flatnonzero(np.abs(R.diagonal()) <= ROUNDING_TOLERANCE * norms)
        R[lost, lost] = np.where(norms[lost] > 0, norms[lost], 1.0)

        def rotated_hessian(part: Expansion) -> Array:
            return np.sum([twin.assemble(0.0, block.rows(beta)[2])[1] for block, twin in in_basis(part, R)], axis=0)

        extra = solve_triangular(R, solve_triangular(R, extra, trans="T").T, trans="T")
        hessian = model.total(rotated_hessian) + extra
        hessian[lost, lost] -= 1.0
        self._rotated = Cholesky(hessian)
        self.definite, self.rcond = self._rotated.definite and not len(lost), self._rotated.rcond
        if self._rotated.escape is not None:
            self.escape = solve_triangular(R, self._rotated.escape)

    def root(self) -> Array:
        return solve_triangular(self.basis, self._rotated.root(), check_finite=False)

    def sandwich(self, meat: Array) -> Array:
        return solve_triangular(self.basis, solve_triangular(self.basis, self._rotated.sandwich(meat)).T)

    def solve(self, right: Array) -> Array:
        rotated = self._rotated.solve(solve_triangular(self.basis, right, trans="T", check_finite=False))
        return solve_triangular(self.basis, rotated, check_finite=False)


def _weighted_triangles(model: Likelihood, beta: Array, ridge: Array) -> Array:
    def of_part(part: Expansion) -> list[Array]:
        found: list[Any] = [np.zeros((0, design.shape[1])) for design in part.designs]
        for block in part.blocks():
            roots = np.sqrt(np.abs(block.weighted(block.rows(beta)[2])).diagonal(axis1=1, axis2=2))
            for j, design in enumerate(block.designs):
                found[j] = triangle([found[j], roots[:, [j]] * design.dense_rows(0, block.n_rows)], design.shape[1])
        return found

    parts = model.reduce(of_part)
    return block_diag(
        *(
            triangle([np.diag(ridge[span]), *(part[j] for part in parts)], span.stop - span.start)
            for j, span in enumerate(model.slices)
        )
    )


def factorise(objective: Penalised, beta: Array, hessian: Array, least_rcond: float = LEAST_RCOND) -> Curvature:
    """Cholesky, or QR where the Hessian is too ill conditioned and its rows are at hand."""
    curvature = Cholesky(hessian)
    if curvature.rcond >= least_rcond or curvature.escape is not None:
        return curvature
    model = objective.likelihood
    return QR(objective, beta) if model is not None and qr_is_affordable(model) else curvature

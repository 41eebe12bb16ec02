"""The exact curvature of a model with large factors, in about the time of a few passes over its rows."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from glmgen.arrays import Array, Indices
from glmgen.expander import Design, Expansion, Penalised
from glmgen.expander.bordered import Bordered, bordered_products, large_factors, layout_of, meetings
from glmgen.expander.memory import require_room_for_hessian
from glmgen.solve.curvature.base import Curvature, row_products, unit_scale
from glmgen.solve.curvature.dense import Cholesky
from glmgen.solve.curvature.elimination import Places, factorised
from glmgen.solve.curvature.qr import LEAST_RCOND, factorise
from glmgen.solve.plan import Plan


class Blocks(Curvature):
    """-H = [[K, B], [B', E]], by way of W = K⁻¹B and the Schur complement E - B'W. See `layout_of`."""

    is_dense = True

    def __init__(self, hessian: Bordered, layout: Indices) -> None:
        self._is_sparse = layout >= 0
        has_factors = bool(len(hessian.border))
        self.diagonal = self._joined(
            hessian.sparse.diagonal() if has_factors else np.zeros(0), hessian.corner.diagonal()
        )
        self._scale = unit_scale(self.diagonal)
        upper, lower = self._scale[self._is_sparse], self._scale[~self._is_sparse]
        matrix = _negated_and_scaled(hessian.sparse, upper) if has_factors else np.zeros((0, 0))
        border = -(upper[:, None] * hessian.border * lower)
        self._sparse = factorised(matrix, layout[self._is_sparse])
        self._shares = self._sparse.solve(border)
        self._corner = Cholesky(lower[:, None] * hessian.corner * lower + border.T @ self._shares, is_scaled=True)
        self.definite = self._sparse.definite and self._corner.definite
        self.rcond = min(self._sparse.rcond, self._corner.rcond)
        if (escape := self._corner.escape) is not None:
            self.escape = self._scale * self._joined(-self._shares @ escape, escape)

    @staticmethod
    def of(objective: Penalised, beta: Array) -> "Blocks":
        return Blocks(*bordered_hessian(objective, beta))

    def solve(self, right: Array) -> Array:
        scale = self._scale if right.ndim == 1 else self._scale[:, None]
        right = scale * right
        upper = right[self._is_sparse]
        lower = self._corner.solve(right[~self._is_sparse] - self._shares.T @ upper)
        return scale * self._joined(self._sparse.solve(upper) - self._shares @ lower, lower)

    def root(self) -> Array:
        values, vectors = np.linalg.eigh(self.inverse() / self._scale / self._scale[:, None])
        return self._scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))

    def inverse(self) -> Array:
        require_room_for_hessian(len(self._scale))
        return self.solve(np.eye(len(self._scale)))

    def log_determinant(self) -> float:
        return self._sparse.log_determinant() + self._corner.log_determinant() - 2 * float(np.log(self._scale).sum())

    def entries(self, rows: Places, columns: Places) -> Array:
        if not self._is_sparse.any() and len(rows) > len(self._scale):
            return (self._root @ self._root.T)[rows, columns]
        found, are_sparse = np.einsum("nk,nk->n", *self._root[[rows, columns]]), self._is_sparse[[rows, columns]].all(0)
        if are_sparse.any():
            within = self._is_sparse.cumsum() - 1
            found[are_sparse] += self._unscaled(within[rows[are_sparse]], within[columns[are_sparse]])
        return found

    def row_covariances(self, designs: Sequence[Design]) -> Array:
        found, within = row_products(designs, self._root), self._is_sparse.cumsum() - 1
        for a, b, are_alike in meetings(large_factors(designs)[0] if self._is_sparse.any() else []):
            left, right = (f.design.codes.astype(np.intp) for f in (a, b))
            if are_alike:
                levels = np.arange(a.design.shape[1])
                entries = np.append(self._unscaled(within[a.column] + levels, within[b.column] + levels), 0.0)[left]
            else:
                entries = self._unscaled(within[a.column] + left.clip(0), within[b.column] + right.clip(0)) * (
                    (left | right) >= 0
                )
            for j, k in [(a.slot, b.slot), (b.slot, a.slot)][: 1 + (a is not b)]:
                found[:, j, k] += entries * a.values * b.values
        return found

    @cached_property
    def _root(self) -> Array:
        """R, with RR' the inverse less K⁻¹."""
        root = self._corner.root()
        return self._scale[:, None] * self._joined(-self._shares @ root, root)

    def _unscaled(self, rows: Places, columns: Places) -> Array:
        """Entries of K⁻¹."""
        scale = self._scale[self._is_sparse]
        return scale[rows] * self._sparse.entries(rows, columns) * scale[columns]

    def _joined(self, upper: Any, lower: Any) -> Array:
        whole = np.empty((len(self._is_sparse), *upper.shape[1:]))
        whole[self._is_sparse], whole[~self._is_sparse] = upper, lower
        return whole


def _negated_and_scaled(matrix: Any, scale: Array) -> Any:
    matrix = matrix.tocsr(copy=True)
    matrix.data *= -scale.repeat(np.diff(matrix.indptr)) * scale[matrix.indices]
    return matrix


def exact_curvature(objective: Penalised, beta: Array, least_rcond: float = LEAST_RCOND) -> Curvature:
    """By blocks where the model has them, unless they are ill conditioned and a dense Hessian is cheap."""
    plan = Plan(objective.likelihood, len(beta))
    if plan.factorises_by_blocks:
        blocks = Blocks.of(objective, beta)
        if blocks.rcond >= least_rcond or not blocks.definite or not plan.is_narrow:
            return blocks
    hessian = objective(beta)[2]
    return (
        factorise(objective, beta, hessian, least_rcond)
        if np.isfinite(hessian).all()
        else Cholesky(np.zeros_like(hessian))
    )


def bordered_hessian(objective: Penalised, beta: Array) -> tuple[Bordered, Indices]:
    """With its layout."""
    layout = layout_of(objective.model.in_memory.designs)
    parts = objective.model.each(partial(own_products, beta))
    parts += [Bordered.of(term.sparse_hessian(beta), layout >= 0) for term in objective.penalties]
    return sum(parts[1:], parts[0]), layout


def own_products(beta: Array, part: Expansion) -> Bordered:
    h = part.rows(beta)[2]
    return bordered_products(part, np.nan_to_num(h * np.eye(h.shape[1]) if part.block_diagonal else h, copy=False))

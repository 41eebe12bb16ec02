"""Factorise a sparse, symmetric matrix with a unit diagonal, by eliminating one block-diagonal part after another.

The levels of a factor share no row, so their block is diagonal. What their elimination leaves is diagonal again for a
factor that they are nested in, and is small and dense for one that they cross.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmgen.arrays import Array, Mask
from glmgen.errors import DataError
from glmgen.expander import Sparse
from glmgen.expander.matrices import gram
from glmgen.expander.subsets import MOST_CROSSED
from glmgen.solve.curvature.base import SMALLEST_EIGENVALUE
from glmgen.solve.curvature.dense import Cholesky

Places = NDArray[np.integer[Any]]
_LARGEST_BLOCK, _ENTRIES_AT_ONCE = 16, 1 << 21
_MOST_PRODUCTS = 20_000_000


class Factorised(ABC):
    """Where the matrix is not `definite`, its pivots were made positive. `rcond` is about the least of them."""

    definite, rcond = True, 1.0

    @abstractmethod
    def solve(self, right: Array) -> Array: ...

    @abstractmethod
    def log_determinant(self) -> float: ...

    @abstractmethod
    def entries(self, rows: Places, columns: Places) -> Array:
        """Of the inverse."""


def factorised(matrix: Any, factors: Places) -> Factorised:
    """`factors` says which factor each column belongs to."""
    if isinstance(matrix, np.ndarray):
        return _Dense(matrix)
    size = matrix.shape[0]
    if size > _LARGEST_BLOCK and matrix.nnz < 0.2 * size**2 and (is_apart := _apart(matrix, factors)).any():
        return _Eliminated(matrix, factors, is_apart)
    return _Dense(matrix.toarray()) if size <= MOST_CROSSED else _Iterated(matrix)


class _Dense(Factorised):
    def __init__(self, matrix: Array) -> None:
        self._factor = Cholesky(-matrix, is_scaled=True)
        self.definite, self.rcond = self._factor.definite, self._factor.rcond

    def solve(self, right: Array) -> Array:
        return self._factor.solve(right)

    def log_determinant(self) -> float:
        return self._factor.log_determinant()

    def entries(self, rows: Places, columns: Places) -> Array:
        return self.inverse[rows, columns]

    @cached_property
    def inverse(self) -> Array:
        return self._factor.inverse()


class _Iterated(Factorised):
    """By conjugate gradients, which prove nothing of the rank."""

    rcond = 0.0

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    def solve(self, right: Array) -> Array:
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import cg

        if right.ndim == 2:
            return np.array([self.solve(column) for column in right.T]).reshape(right.shape[::-1]).T
        solution, failed = cg(self._matrix, right, rtol=1e-11, M=diags_array(1 / self._matrix.diagonal()))
        return np.full(len(right), np.nan) if failed else solution

    def log_determinant(self) -> float:
        raise self._refusal()

    def entries(self, rows: Places, columns: Places) -> Array:
        raise self._refusal()

    def _refusal(self) -> DataError:
        return DataError(
            f"besides the largest factor, {self._matrix.shape[0]:,} levels are crossed with others. Random effects, "
            f"leverages and the errors of predictions allow {MOST_CROSSED:,}."
        )


class _Eliminated(Factorised):
    """[[D, C], [C', E]], by way of G = D⁻¹C and the Schur complement E - C'G."""

    def __init__(self, matrix: Any, factors: Places, is_apart: Mask) -> None:
        self._is_apart, self._own, self._others = is_apart, np.flatnonzero(is_apart), np.flatnonzero(~is_apart)
        self._within = np.where(is_apart, is_apart.cumsum(), (~is_apart).cumsum()) - 1
        upper = matrix[self._own]
        self._inverse, pivots = _block_inverse(upper[:, self._own])
        between = upper[:, self._others]
        self._shares = self._inverse @ between
        rest = matrix[self._others][:, self._others]
        if _is_diagonal(self._inverse) and _fills_in(between):
            rest = rest.toarray() - gram(Sparse(between), self._inverse.diagonal())
        else:
            rest = rest - between.T.tocsr() @ self._shares
        self._rest, self._pivots = factorised(rest, factors[self._others]), _positive(pivots)
        self.definite = self._rest.definite and bool(pivots.min() > SMALLEST_EIGENVALUE)
        self.rcond = min(self._rest.rcond, max(float(pivots.min()), 0.0))

    def solve(self, right: Array) -> Array:
        solution, own = np.empty_like(right), right[self._own]
        solution[self._others] = rest = self._rest.solve(right[self._others] - self._shares.T @ own)
        solution[self._own] = self._inverse @ own - self._shares @ rest
        return solution

    def log_determinant(self) -> float:
        return float(np.log(self._pivots).sum()) + self._rest.log_determinant()

    def entries(self, rows: Places, columns: Places) -> Array:
        """A row of the inverse that is in D's part is that of D⁻¹, less G times the later rows."""
        a, b = np.where(self._is_apart[rows], [rows, columns], [columns, rows])
        found, is_own = np.zeros(len(a)), self._is_apart[a]
        if not is_own.all():
            found[~is_own] = self._rest.entries(self._within[a[~is_own]], self._within[b[~is_own]])
        if (are_own := self._is_apart[b]).any():
            found[are_own] = self._inverse[self._within[a[are_own]], self._within[b[are_own]]]
        wanted = np.flatnonzero(is_own)
        if self._products is not None:
            found[wanted] += self._from_products(self._within[a[wanted]], self._within[b[wanted]], are_own[wanted])
            return found
        count = int(np.diff(self._shares.indptr)[self._within[a[wanted]]].sum())
        for some in np.array_split(wanted, 1 + count // _ENTRIES_AT_ONCE) if count else ():
            terms = self._shares[self._within[a[some]]].tocoo()
            later = self.entries(self._others[terms.col], b[some][terms.row])
            found[some] -= np.bincount(terms.row, terms.data * later, len(some))
        return found

    @cached_property
    def _products(self) -> Array | None:
        """G times the later part of the inverse, if that is dense and this is not too large."""
        if not isinstance(self._rest, _Dense) or not 0 < len(self._own) * len(self._others) <= _MOST_PRODUCTS:
            return None
        return self._shares @ self._rest.inverse

    def _from_products(self, rows: Places, columns: Places, are_own: Mask) -> Array:
        assert self._products is not None
        found = np.zeros(len(rows))
        found[~are_own] = -self._products[rows[~are_own], columns[~are_own]]
        wanted = np.flatnonzero(are_own)
        count = int(np.diff(self._shares.indptr)[columns[wanted]].sum())
        for some in np.array_split(wanted, 1 + count // _ENTRIES_AT_ONCE) if count else ():
            terms = self._shares[columns[some]].tocoo()
            found[some] = np.bincount(
                terms.row, terms.data * self._products[rows[some][terms.row], terms.col], len(some)
            )
        return found


def _apart(matrix: Any, factors: Places) -> Mask:
    """Whole factors, the largest first, for as long as their part falls into small blocks."""
    from scipy.sparse.csgraph import connected_components

    chosen, (numbers, sizes) = np.zeros(len(factors), bool), np.unique(factors, return_counts=True)
    for number in numbers[np.argsort(-sizes, kind="stable")]:
        tried = np.flatnonzero(chosen | (factors == number))
        part = matrix if len(tried) == len(factors) else matrix[tried][:, tried]
        if part.nnz <= _LARGEST_BLOCK * len(tried) and (
            _is_diagonal(part) or np.bincount(connected_components(part, directed=False)[1]).max() <= _LARGEST_BLOCK
        ):
            chosen[tried] = True
    return chosen


def _fills_in(between: Any) -> bool:
    """Whether C'C has so many terms for each of its entries that it is quickest made dense."""
    counts, size = np.diff(between.indptr).astype(float), between.shape[1]
    return size <= MOST_CROSSED and counts @ counts > max(size**2, counts.sum())


def _is_diagonal(matrix: Any) -> bool:
    return matrix.nnz == np.count_nonzero(matrix.diagonal())


def _positive(pivots: Array) -> Array:
    return np.maximum(np.abs(pivots), SMALLEST_EIGENVALUE)


def _block_inverse(matrix: Any) -> tuple[Any, Array]:
    """With the eigenvalues."""
    from scipy.sparse import coo_array, diags_array
    from scipy.sparse.csgraph import connected_components

    if _is_diagonal(matrix):
        return diags_array(1 / _positive(matrix.diagonal())).tocsr(), matrix.diagonal()
    blocks = connected_components(matrix, directed=False)[1]
    order, sizes, parts = np.argsort(blocks, kind="stable"), np.bincount(blocks)[blocks], []
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        rows, columns = members.repeat(size, axis=1).ravel(), np.tile(members, size).ravel()
        values, vectors = np.linalg.eigh(matrix[rows, columns].reshape(-1, size, size))
        inverses = (vectors / _positive(values)[:, None]) @ vectors.mT
        parts.append((values.ravel(), inverses.ravel(), rows, columns))
    values, entries, *places = map(np.concatenate, zip(*parts, strict=True))
    return coo_array((entries, tuple(places)), shape=matrix.shape).tocsr(), values

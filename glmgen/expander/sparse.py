"""Designs that are mostly zeros: factors held as codes, and SciPy's sparse matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from glmgen.arrays import C_TYPES, Array, Selection, per_row, readable, repeated
from glmgen.errors import DataError
from glmgen.expander.design import Design, Piece
from glmgen.pickling import Reduction, recorded


class Categorical(Design):
    """Indicator columns: row i holds `values[i]` (by default 1) in column `codes[i]`, or nothing if that code is -1.

    So a reference level has the code -1, two factors interact through a combined code, and a factor interacts with a
    number through `values`.
    """

    def __init__(self, codes: ArrayLike, n_columns: int, values: ArrayLike | None = None) -> None:
        codes = np.asarray(codes)
        if codes.ndim != 1 or codes.dtype.kind not in "iu":
            raise DataError(f"a factor's codes must be a 1-D array of integers, not {codes.dtype} {codes.shape}")
        if len(codes) and not -1 <= int(codes.min()) <= int(codes.max()) < n_columns:
            raise DataError(f"a factor's codes must lie in -1..{n_columns - 1}, not in {codes.min()}..{codes.max()}")
        self.codes = codes if codes.dtype in C_TYPES and codes.flags.aligned else codes.astype(np.int64)
        self.values = None if values is None else readable(values, "a factor's values")
        if self.values is not None and self.values.shape != codes.shape:
            raise DataError(f"a factor has {len(codes)} codes, but its values have shape {self.values.shape}")
        self.shape = (len(codes), int(n_columns))

    @staticmethod
    def of(piece: Piece) -> "Categorical":
        """From a design that was checked already."""
        design = object.__new__(Categorical)
        design.codes, design.values, design.shape = piece.codes, piece.values, (len(piece.values), piece.width)  # type: ignore[assignment]
        return design

    def take(self, rows: Selection) -> Design:
        return Categorical(self.codes[rows], self.shape[1], None if self.values is None else self.values[rows])

    def rmatvec(self, r: ArrayLike) -> Array:
        return self._sums(self._bins(), self._times(r))

    def cross(self, other: Design, weights: ArrayLike | None = None) -> Array:
        bins, weighted = self._bins(), self._times(1.0 if weights is None else weights)
        parts = [np.zeros((self.shape[1], 0))]
        for piece in other.pieces():
            if piece.starts is not None:
                return super().cross(other, weights)
            if piece.codes is not None:
                cells = bins * (piece.width + 1) + piece.codes + 1
                sums = np.bincount(cells, weighted * piece.values, (self.shape[1] + 1) * (piece.width + 1))
                parts.append(np.asarray(sums, float).reshape(-1, piece.width + 1)[1:, 1:])
            elif piece.values.ndim == 2 and piece.values.flags.c_contiguous and piece.values.dtype == np.float64:
                from scipy.sparse import csc_array

                shape = (self.shape[1] + 1, len(bins))
                parts.append((csc_array((weighted, bins, np.arange(len(bins) + 1)), shape=shape) @ piece.values)[1:])
            else:
                parts += [self._sums(bins, weighted * x) for x in piece.values.reshape(len(bins), piece.width).T]
        return np.column_stack(parts)

    def _bins(self) -> NDArray[np.intp]:
        return np.add(self.codes, 1, dtype=np.intp)

    def _sums(self, bins: NDArray[np.intp], values: Array) -> Array:
        return np.bincount(bins, values, self.shape[1] + 1)[1:].astype(np.float64, copy=False)

    def _times(self, r: ArrayLike) -> Array:
        return per_row(r, self.shape[0], "r") * self.pieces()[0].values

    def select(self, columns: Sequence[int] | NDArray[Any]) -> Design:
        numbers = self._column_numbers(columns)
        if np.array_equal(numbers, np.arange(self.shape[1])):
            return self
        if np.bincount(numbers).max(initial=0) > 1:
            return Sparse(self.matrices()[0]).select(numbers)
        new_codes = np.full(self.shape[1] + 1, -1, np.int32)  # The last one serves the code -1.
        new_codes[numbers] = np.arange(len(numbers))
        return Categorical(new_codes[self.codes], len(numbers), self.values)

    def pieces(self) -> list[Piece]:
        return [Piece(self.shape[1], repeated(1.0, self.shape[0]) if self.values is None else self.values, self.codes)]

    def matrices(self) -> list[Any]:
        from scipy.sparse import csr_array

        has_entry = self.codes >= 0
        values = self.pieces()[0].values[has_entry].astype(np.float64, copy=False)
        return [csr_array((values, self.codes[has_entry], np.r_[0, has_entry.cumsum()]), shape=self.shape)]

    def __reduce__(self) -> Reduction:
        return recorded("Categorical", codes=self.codes, n_columns=self.shape[1], values=self.values)


class Sparse(Design):
    """A SciPy sparse matrix. CSR is read in place; other formats are turned into it once."""

    def __init__(self, matrix: Any) -> None:
        from scipy.sparse import csr_array

        if matrix.ndim != 2:
            raise DataError(f"a design matrix needs rows and columns, but this one has shape {matrix.shape}")
        try:
            if matrix.format in ("csr", "csc"):  # Checked on a new wrapper, since checking may replace its arrays.
                type(matrix)(matrix).check_format(full_check=True)
        except ValueError as error:
            raise DataError(f"the sparse design matrix is malformed: {error}") from None
        rows = csr_array(matrix)
        rows.data = readable(rows.data, "a design matrix")
        if not rows.has_canonical_format:
            rows = rows.astype(np.float64, copy=True)
            rows.sum_duplicates()
        self.matrix, self.shape = rows, rows.shape

    def take(self, rows: Selection) -> Design:
        return Sparse(self.matrix[rows])

    def select(self, columns: Sequence[int] | NDArray[Any]) -> Design:
        return Sparse(self.matrix[:, self._column_numbers(columns)])

    def pieces(self) -> list[Piece]:
        return [Piece(self.shape[1], self.matrix.data, self.matrix.indices, self.matrix.indptr)]

    def matrices(self) -> list[Any]:
        return [self.matrix.astype(np.float64, copy=False)]

    def __reduce__(self) -> Reduction:
        return recorded("Sparse", matrix=self.matrix)

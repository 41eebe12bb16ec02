"""Designs: one interface to a slot's matrix, however it is stored. Users' arrays are read in place."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from glmgen.arrays import Array, Selection, count_rows, per_row, readable, repeated
from glmgen.errors import DataError
from glmgen.pickling import Reduction, recorded

# NumPy works on about this many entries at a time, which bounds its temporary arrays.
_CHUNK_ENTRIES = 1 << 19
_CHUNK_ROWS = (1024, 16_384)


class Piece(NamedTuple):
    """Adjacent columns as the fused pass reads them.

    Dense columns have only `values`. A factor has one column number in `codes` for each row. Compressed sparse rows
    have `starts` too, which says where each row begins in `codes` and `values`.
    """

    width: int
    values: NDArray[Any]
    codes: NDArray[Any] | None = None
    starts: NDArray[Any] | None = None


class Design(ABC):
    """A matrix with a row for each observation and a column for each coefficient. All sums are in double precision."""

    shape: tuple[int, int]

    @abstractmethod
    def take(self, rows: Selection) -> "Design":
        """Some rows, by slice (which copies nothing dense), by number or by mask."""

    @abstractmethod
    def select(self, columns: Sequence[int] | NDArray[Any]) -> "Design":
        """Some columns, by number or by mask."""

    @abstractmethod
    def pieces(self) -> list[Piece]:
        """The storage, from left to right."""

    @abstractmethod
    def matrices(self) -> list[Any]:
        """The design as NumPy and SciPy matrices of doubles, from left to right. This may copy: use it on a chunk."""

    @property
    def is_sparse(self) -> bool:
        """Whether any columns are held as codes or as sparse rows."""
        return any(piece.codes is not None for piece in self.pieces())

    def entries_per_row(self) -> float:
        """The mean number of values stored for a row."""
        stored = sum(piece.values.size for piece in self.pieces())
        return stored / max(self.shape[0], 1)

    def chunks(self) -> list[slice]:
        """Ranges of rows that are small enough for `matrices`."""
        size = min(max(int(_CHUNK_ENTRIES / (1 + self.entries_per_row())), _CHUNK_ROWS[0]), _CHUNK_ROWS[1])
        return [slice(start, start + size) for start in range(0, self.shape[0], size)]

    def matvec(self, b: ArrayLike) -> Array:
        """X b."""
        b, result = np.asarray(b, np.float64), np.zeros(self.shape[0])
        for rows in self.chunks():
            for columns, matrix in _placed(self, rows):
                result[rows] += matrix @ b[columns]
        return result

    def rmatvec(self, r: ArrayLike) -> Array:
        """X' r."""
        r, result = per_row(r, self.shape[0], "r"), np.zeros(self.shape[1])
        for rows in self.chunks():
            for columns, matrix in _placed(self, rows):
                result[columns] += matrix.T @ r[rows]
        return result

    def cross(self, other: "Design", weights: ArrayLike | None = None) -> Array:
        """X' diag(weights) Z, as a dense matrix."""
        weights = per_row(1.0 if weights is None else weights, self.shape[0], "weights")
        result = np.zeros((self.shape[1], other.shape[1]))
        for rows in max(self.chunks(), other.chunks(), key=len):
            weighted = [(columns, matrix * weights[rows, None]) for columns, matrix in _placed(other, rows)]
            for left_columns, left in _placed(self, rows):
                for right_columns, right in weighted:
                    result[left_columns, right_columns] += _as_array(left.T @ right)
        return result

    def squares(self, weights: ArrayLike | None = None) -> Array:
        """The diagonal of X' diag(weights) X."""
        weights = per_row(1.0 if weights is None else weights, self.shape[0], "weights")
        result = np.zeros(self.shape[1])
        for rows in self.chunks():
            for columns, matrix in _placed(self, rows):
                result[columns] += (matrix * matrix).T @ weights[rows]
        return result

    def dense_rows(self, start: int, stop: int) -> Array:
        """A new array that holds a range of rows."""
        part = self.take(slice(start, stop))
        return np.hstack([np.empty((part.shape[0], 0)), *map(_as_array, part.matrices())])

    def first_nonfinite(self) -> tuple[int, int] | None:
        """The (row, column) of the first NaN or infinity, if there is one."""
        zeros = np.zeros(self.shape[1])
        with np.errstate(invalid="ignore"):
            is_bad = np.isnan(self.matvec(zeros))
        if not is_bad.any():
            return None
        row = int(is_bad.argmax())
        return row, int(np.isfinite(self.dense_rows(row, row + 1)[0]).argmin())

    def _column_numbers(self, columns: Sequence[int] | NDArray[Any]) -> NDArray[np.intp]:
        return np.arange(self.shape[1])[np.asarray(columns) if len(columns) else slice(0)]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} design, {self.shape[0]} × {self.shape[1]}>"


class Dense(Design):
    """A 2-D array in any memory order."""

    def __init__(self, matrix: ArrayLike) -> None:
        array = readable(matrix, "a design matrix")
        if array.ndim not in (1, 2):
            raise DataError(f"a design matrix needs rows and columns, but this one has shape {array.shape}")
        self.matrix = array[:, None] if array.ndim == 1 else array
        self.shape = (self.matrix.shape[0], self.matrix.shape[1])

    def take(self, rows: Selection) -> Design:
        return Dense(self.matrix[rows])

    def select(self, columns: Sequence[int] | NDArray[Any]) -> Design:
        numbers = self._column_numbers(columns)
        if len(numbers) == 0:
            return Dense(self.matrix[:, :0])
        runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
        return side_by_side([Dense(self.matrix[:, run[0] : run[-1] + 1]) for run in runs])

    def pieces(self) -> list[Piece]:
        return [Piece(self.shape[1], self.matrix)]

    def matrices(self) -> list[Any]:
        return [self.matrix.astype(np.float64, copy=False)]

    def __reduce__(self) -> Reduction:
        return recorded("Dense", matrix=self.matrix)


class Columns(Design):
    """Separate 1-D arrays, such as a data frame's columns."""

    def __init__(self, columns: Sequence[ArrayLike]) -> None:
        self.columns = [readable(column, f"column {index}") for index, column in enumerate(columns)]
        shapes = {column.shape for column in self.columns}
        if len(shapes) != 1 or self.columns[0].ndim != 1:
            raise DataError(f"a design needs 1-D columns of one length, but their shapes are {sorted(shapes)}")
        self.shape = (len(self.columns[0]), len(self.columns))

    def take(self, rows: Selection) -> Design:
        return Columns([column[rows] for column in self.columns])

    def select(self, columns: Sequence[int] | NDArray[Any]) -> Design:
        chosen = [self.columns[number] for number in self._column_numbers(columns)]
        return Columns(chosen) if chosen else Dense(np.empty((self.shape[0], 0)))

    def pieces(self) -> list[Piece]:
        return [Piece(1, column) for column in self.columns]

    def matrices(self) -> list[Any]:
        return [np.array(self.columns, dtype=np.float64).T]

    def __reduce__(self) -> Reduction:
        return recorded("Columns", columns=self.columns)


class Intercept(Columns):
    """A column of ones, which takes no memory."""

    def __init__(self, n_rows: int) -> None:
        self.columns, self.shape = [repeated(1.0, n_rows)], (n_rows, 1)

    def take(self, rows: Selection) -> Design:
        return Intercept(count_rows(rows, self.shape[0]))

    def select(self, columns: Sequence[int] | NDArray[Any]) -> Design:
        return self if len(self._column_numbers(columns)) == 1 else super().select(columns)

    def __reduce__(self) -> Reduction:
        return recorded("Intercept", n_rows=self.shape[0])


class Stacked(Design):
    """Designs side by side."""

    def __init__(self, parts: Sequence[Design]) -> None:
        self.parts = list(parts)
        heights = {part.shape[0] for part in self.parts}
        if len(heights) != 1:
            raise DataError(f"designs side by side need the same number of rows, but they have {sorted(heights)}")
        self.shape = (heights.pop(), sum(part.shape[1] for part in self.parts))

    def take(self, rows: Selection) -> Design:
        return Stacked([part.take(rows) for part in self.parts])

    def select(self, columns: Sequence[int] | NDArray[Any]) -> Design:
        numbers = self._column_numbers(columns)
        if len(numbers) == 0:
            return self.parts[0].select([])
        spans = column_slices(self.parts)
        owners = np.searchsorted([span.stop for span in spans], numbers, side="right")
        breaks = np.flatnonzero(np.diff(owners)) + 1
        runs = zip(owners[np.r_[0, breaks]], np.split(numbers, breaks), strict=True)
        return side_by_side([self.parts[owner].select(run - spans[owner].start) for owner, run in runs])

    def pieces(self) -> list[Piece]:
        return [piece for part in self.parts for piece in part.pieces()]

    def matrices(self) -> list[Any]:
        # Neighbours that are sparse become one matrix, or a Hessian would take a product for each pair of them.
        matrices = (matrix for part in self.parts for matrix in part.matrices())
        runs = [(is_dense, list(run)) for is_dense, run in groupby(matrices, lambda m: isinstance(m, np.ndarray))]
        return [m for is_dense, run in runs for m in (run if is_dense or len(run) == 1 else [_joined(run)])]

    def __reduce__(self) -> Reduction:
        return recorded("Stacked", parts=self.parts)


def side_by_side(parts: Sequence[Design]) -> Design:
    return parts[0] if len(parts) == 1 else Stacked(parts)


def once_each(change: Callable[[Any], Design], items: Sequence[Any]) -> list[Design]:
    """Slots that share an object get the same design, which a pass then reads once."""
    changed = {key: change(item) for key, item in {id(item): item for item in items}.items()}
    return [changed[id(item)] for item in items]


def column_slices(designs: Sequence[Design]) -> list[slice]:
    """Where each design's columns lie when they are put end to end."""
    return [slice(*ends) for ends in pairwise(accumulate((design.shape[1] for design in designs), initial=0))]


def _placed(design: Design, rows: slice) -> Iterator[tuple[slice, Any]]:
    first = 0
    for matrix in design.take(rows).matrices():
        yield slice(first, first + matrix.shape[1]), matrix
        first += matrix.shape[1]


def _joined(matrices: list[Any]) -> Any:
    from scipy.sparse import hstack

    return hstack(matrices, format="csr")


def _as_array(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()

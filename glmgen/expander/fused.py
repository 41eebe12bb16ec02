"""The fused pass: describe the data to the C library in `templates/pass/`, and run it on fixed chunks of rows."""

from collections.abc import Sequence
from enum import IntEnum
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmgen.arrays import C_TYPES, Array
from glmgen.data.rows import Rows
from glmgen.expander.chunked import accurate_sum
from glmgen.expander.design import Design
from glmgen.expander.objectives import Evaluation
from glmgen.runtime.build import ffi, load_library
from glmgen.runtime.kernel import Kernel
from glmgen.runtime.threads import map_chunks
from glmgen.templating import render


class Task(IntEnum):
    """What a pass does. The first four are the modes of a block function; the last three start from given rows."""

    VALUE = 0
    GRADIENT = 1
    HESSIAN = 2
    CONSTANT = 3
    PREDICT = 4
    ASSEMBLE = 5
    MULTIPLY = 6
    DIAGONAL = 7


_TYPE_NUMBERS = {dtype: number for number, dtype in enumerate(C_TYPES)}
_DOUBLES = ffi.typeof("double[]")
_ABSENT = (0, 0, 0, 0)

# Chunks depend on the data's shape alone, never on the threads, so that sums are always made in the same order.
# Their costs are rough nanoseconds, and only have to be right within a factor of a few.
_ROW_COST, _ENTRY_COST, _DENSE_PRODUCT_COST, _SPARSE_PRODUCT_COST = 5.0, 0.6, 0.03, 1.0
_LOOP_COST = 1_500.0  # Of a row with a sum or an integral.
_SHORTEST_CHUNK = 4e5  # Hides the hand-over to a thread.
_LONGEST_CHUNK = 5e7  # Keeps Ctrl-C prompt.
_COST_PER_SUM = 50.0  # Hides the clearing and adding of each number in a chunk's own result.
_CHUNKS_WANTED = 32
# The most memory that chunks' results hold before they are added up.
_WAITING_BYTES = 1 << 24
_MOST_STEPPED, _MOST_STEPS = 40, 12
# The coefficients, Newton's decrement, and the derivatives.
Step = tuple[Array, float, Evaluation]


def render_pass(template: str) -> str:
    return render(f"pass/{template}.j2", types=list(C_TYPES.values()), tasks=[task.name for task in Task])


@cache
def library() -> Any:
    return load_library(render_pass("pass.c"), render_pass("interface.h"))


def _describe(array: NDArray[Any] | None) -> tuple[int, int, int, int]:
    """The fields of a `glmgen_array`. Whoever uses them must keep the array alive."""
    if array is None:
        return _ABSENT
    return array.ctypes.data, array.strides[0], array.strides[-1], _TYPE_NUMBERS[array.dtype]


def _table(arrays: Sequence[NDArray[Any] | None]) -> Any:
    return ffi.new("glmgen_array[]", list(map(_describe, arrays)))


class FusedPass:
    """The same sums as a ChunkedPass gives, for a kernel in C. With none, it serves the tasks that need none."""

    def __init__(self, kernel: Kernel | None, designs: Sequence[Design], rows: Rows, block_diagonal: bool) -> None:
        self._library, self._has_loops = library(), kernel is not None and kernel.has_loops
        self._n_rows, self._size, self._slots = len(rows), sum(X.shape[1] for X in designs), len(designs)
        self._dense_entries = self._sparse_entries = 0.0
        pieces, fields, first = [], [], 0
        for slot, design in enumerate(designs):
            for piece in design.pieces():
                if piece.width == 0:
                    continue
                pieces.append(piece)
                fields.append((slot, first, piece.width, *map(_describe, (piece.values, piece.codes, piece.starts))))
                first += piece.width
                if piece.codes is None:
                    self._dense_entries += piece.width
                else:
                    self._sparse_entries += len(piece.codes) / max(self._n_rows, 1)
        data = (
            kernel.completed([*[rows.y] * kernel.slots, rows.y, *rows.known.values()])[kernel.slots :] if kernel else []
        )
        self._data = _table(data)
        twins = [next(k for k, other in enumerate(designs) if other is design) for design in designs]
        tables = ffi.new("glmgen_piece[]", fields), ffi.new("size_t[]", twins), _table(rows.offsets)
        sizes = (self._n_rows, self._size, self._slots, len(pieces))
        self._model = ffi.new(
            "glmgen_model *",
            (*sizes, *tables, _describe(rows.weights), block_diagonal, kernel.block if kernel else ffi.NULL),
        )
        self._kept_alive = (pieces, data, tables, rows.weights, tuple(rows.offsets), kernel)

    def evaluate(self, beta: Array, order: int) -> Evaluation:
        value, gradient, hessian = self._sum(order, order, self._data, beta)
        return value + self.constant, gradient, hessian

    def whole_steps(self, tolerance: float) -> list[Step]:
        """From 0, by Newton's method. There are none unless a pass is too short to be worth a call of its own."""
        size, length = self._size, 2 + self._size * (self._size + 2)
        if not 0 < size <= _MOST_STEPPED or len(self._chunks(2, length)) > 1:
            return []
        points = np.zeros((_MOST_STEPS, length))
        arguments = (self._data, len(self._data), tolerance, _MOST_STEPS, ffi.from_buffer(_DOUBLES, points))
        points = points[: self._library.glmgen_steps(self._model, *arguments)]
        gradients, hessians = points[:, size + 2 : 2 * size + 2], points[:, 2 * size + 2 :].reshape(-1, size, size)
        evaluations = zip((points[:, size + 1] + self.constant).tolist(), gradients, hessians, strict=True)
        return list(zip(points[:, :size], points[:, size].tolist(), evaluations, strict=True))

    def predictors(self, beta: Array) -> Array:
        u, no_data = np.empty((self._slots, self._n_rows)), _table([])
        map_chunks(lambda rows: self._run(Task.PREDICT, no_data, beta, rows, u), self._chunks(0, 0))
        return u.T

    def assemble(self, g: Sequence[Array], h: Sequence[Array]) -> tuple[Array, Any]:
        return self._sum(Task.ASSEMBLE, 2 if h else 1, _table([*g, *h]), None)[1:]

    def diagonal(self, curvatures: Sequence[Array]) -> Array:
        return self._sum(Task.DIAGONAL, 1, _table(curvatures), None)[1]

    def multiply(self, h: Sequence[Array], vector: Array) -> Array:
        return self._sum(Task.MULTIPLY, 1, _table(h), vector)[1]

    @cached_property
    def constant(self) -> float:
        return self._sum(Task.CONSTANT, 0, self._data, None)[0]

    def _sum(self, task: int, order: int, data: Any, beta: Array | None) -> Evaluation:
        size = self._size
        length = (1, 1 + size, 1 + size + size * size)[order]
        chunks = self._chunks(order, length)
        if len(chunks) == 1:
            total = self._run(task, data, beta, chunks[0], np.zeros(length))
            value = float(total[0])
        else:
            total, values = np.zeros(length), []
            at_once = max(2, _WAITING_BYTES // (8 * length))
            for first in range(0, len(chunks), at_once):
                wave = chunks[first : first + at_once]
                parts = map_chunks(lambda rows: self._run(task, data, beta, rows, np.zeros(length)), wave)
                with np.errstate(over="ignore", invalid="ignore"):
                    while parts:
                        values.append(float(parts[-1][0]))
                        total += parts.pop()
            value = accurate_sum(values)
        if order < 2:
            return value, total[1:] if order else None, None
        self._library.glmgen_fold(size, ffi.from_buffer(_DOUBLES, total) + 1 + size)
        return value, total[1 : 1 + size], total[1 + size :].reshape(size, size)

    def _run(self, task: int, data: Any, beta: Array | None, rows: tuple[int, int], result: Array) -> Array:
        coefficients = ffi.NULL if beta is None else ffi.from_buffer(_DOUBLES, beta)
        out = ffi.from_buffer(_DOUBLES, result)
        if self._library.glmgen_pass(self._model, task, data, len(data), coefficients, *rows, out):
            raise MemoryError(f"no memory is left for a block of rows of {self._size:,} columns")
        return result

    def _chunks(self, order: int, result_length: int) -> list[tuple[int, int]]:
        """Ranges of rows of equal cost: a power of two of them, which shares out evenly on most machines."""
        n, dense, sparse = self._n_rows, self._dense_entries, self._sparse_entries
        cost = n * (_ROW_COST * self._slots + _ENTRY_COST * (dense + 2 * sparse))
        cost += n * _LOOP_COST * self._has_loops
        if order == 2:
            cost += n * (_DENSE_PRODUCT_COST * dense**2 / 2 + _SPARSE_PRODUCT_COST * sparse * (dense + sparse / 2))
        if cost < 2 * _SHORTEST_CHUNK:
            return [(0, n)]
        each = max(min(cost / _CHUNKS_WANTED, _LONGEST_CHUNK), _SHORTEST_CHUNK, _COST_PER_SUM * result_length)
        count = 1 << max(round(cost / each).bit_length() - 1, 0)
        return [(n * index // count, n * (index + 1) // count) for index in range(count)]

"""Passes over the rows in NumPy, a chunk at a time: the path with no compiler, and the fused pass's cross-check."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from glmgen.arrays import Array, Selection
from glmgen.data.rows import Rows
from glmgen.derivatives import triangle
from glmgen.errors import DataError
from glmgen.expander.design import Design, Stacked, column_slices
from glmgen.expander.objectives import Evaluation
from glmgen.runtime.kernel import CONSTANT_MODE, Kernel
from glmgen.runtime.reserve import Need

# A Kernel, or a function of the same signature.
Base = Callable[..., Any]
# A constant for each row beyond which a solver could no longer tell its last steps from rounding error.
_HUGE = 1e9


def accurate_sum(values: Iterable[float]) -> float:
    """The correctly rounded sum, or the plain one where that is not finite."""
    values = list(values)
    try:
        return math.fsum(values)
    except (OverflowError, ValueError):
        return sum(values)


def is_huge(constant: float, n_rows: int, weights: Array | None) -> bool:
    """Whether f's data-only constant is so large, as for counts beyond 10⁸, that its rounding would hide f."""
    return abs(constant) > _HUGE and _HUGE * (n_rows if weights is None else weights.sum()) < abs(constant) < math.inf


def call_base(base: Base, u: Array, y: Array, known: Mapping[str, Array], order: int) -> list[Array]:
    """A base function's results up to `order`, with the shapes (n,), (n, J) and (n, J, J)."""
    (n, slots), base = u.shape, base.for_sums if isinstance(base, Kernel) else base
    try:
        results = base(u[:, 0] if slots == 1 else u, y, known=known, order=order)
    except IndexError:
        if slots > 1:
            raise
        results = base(u, y, known=known, order=order)  # It is written for a matrix of one column.
    if not isinstance(results, tuple | list) or len(results) <= order:
        raise DataError(f"a base function must return (f, g, h), but this one returned {type(results).__name__}")
    checked = []
    for rank in range(order + 1):
        values, shape = np.asarray(results[rank], np.float64), (n, *[slots] * rank)
        if values.shape != shape and not (slots == 1 and values.shape in ((n,), (n, 1))):
            raise DataError(f"the base function's {'fgh'[rank]} has shape {values.shape}, but it must have {shape}")
        checked.append(values.reshape(shape))
    return checked


class _Chunk(Stacked):
    """Some rows of a design, which become matrices once for all the products of a pass."""

    def __init__(self, design: Design, rows: slice) -> None:
        super().__init__([design.take(rows)])
        self._matrices = self.parts[0].matrices()

    def chunks(self) -> list[slice]:
        return [slice(None)]

    def take(self, rows: Selection) -> Design:
        return self if isinstance(rows, slice) and rows == slice(None) else super().take(rows)

    def matrices(self) -> list[Any]:
        return self._matrices


class ChunkedPass:
    """The sums over an expansion's rows. `g` is a column for each slot, and `h` one for each of `triangle`."""

    def __init__(self, base: Base, designs: Sequence[Design], data: Rows, block_diagonal: bool) -> None:
        self._base, self._designs, self._slices = base, designs, column_slices(designs)
        self._y, self._known, self._weights, self._offsets = data.y, data.known, data.weights, data.offsets
        pairs = enumerate(triangle(len(designs)))
        self._pairs = [(index, j, k) for index, (j, k) in pairs if j == k or not block_diagonal]
        self._size, self._chunks = self._slices[-1].stop, Stacked(designs).chunks()

    def evaluate(self, beta: Array, order: int) -> Evaluation:
        values, slots = [0.0 if self._is_huge else self.constant], len(self._designs)
        gradient, hessian = self._zeros(order)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for rows in self._chunks:
                designs = [_Chunk(design, rows) for design in self._designs]
                f, *derivatives = self._weighted(rows, self._columns(rows, self._predict(rows, designs, beta), order))
                values.append(float(f.sum()))
                self._add(designs, derivatives[:slots], derivatives[slots:], gradient, hessian)
                if math.isnan(values[-1]) or values[-1] == -math.inf:
                    break
            return accurate_sum(values), gradient, _mirrored(hessian)

    def predictors(self, beta: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.stack(self._predict(slice(None), self._designs, beta), axis=1)

    def assemble(self, g: Sequence[Array], h: Sequence[Array]) -> tuple[Array, Any]:
        gradient, hessian = self._zeros(2 if h else 1)
        with np.errstate(over="ignore", invalid="ignore"):
            for rows in self._chunks:
                weighted = self._weighted(rows, [column[rows] for column in (*g, *h)])
                designs = [_Chunk(design, rows) for design in self._designs]
                self._add(designs, weighted[: len(g)], weighted[len(g) :], gradient, hessian)
        return gradient, _mirrored(hessian)

    def multiply(self, h: Sequence[Array], vector: Array) -> Array:
        moves = [design.matvec(vector[span]) for design, span in zip(self._designs, self._slices, strict=True)]
        g = [np.zeros(len(self._y)) for _ in moves]
        with np.errstate(over="ignore", invalid="ignore"):
            for index, j, k in self._pairs:
                g[j] += h[index] * moves[k]
                if j != k:
                    g[k] += h[index] * moves[j]
        return self.assemble(g, [])[0]

    def diagonal(self, curvatures: Sequence[Array]) -> Array:
        weighted = self._weighted(slice(None), list(curvatures))
        return np.concatenate([design.squares(column) for design, column in zip(self._designs, weighted, strict=True)])

    @cached_property
    def _is_huge(self) -> bool:
        return is_huge(self.constant, len(self._y), self._weights)

    @cached_property
    def constant(self) -> float:
        if not isinstance(self._base, Kernel):
            return 0.0
        sums = []
        for rows in self._chunks:
            unread = [self._y[rows]] * len(self._designs)
            sums.append(float(self._weighted(rows, self._columns(rows, unread, CONSTANT_MODE))[0].sum()))
        return accurate_sum(sums)

    def _zeros(self, order: int) -> tuple[Any, Any]:
        return np.zeros(self._size) if order >= 1 else None, np.zeros((self._size,) * 2) if order == 2 else None

    def _predict(self, rows: slice, designs: Sequence[Any], beta: Array) -> list[Array]:
        u = [design.matvec(beta[span]) for design, span in zip(designs, self._slices, strict=True)]
        for column, offset in zip(u, self._offsets, strict=True):
            if offset is not None:
                column += offset[rows]
        return u

    def _columns(self, rows: slice, u: list[Array], mode: int) -> list[Array]:
        y, known = self._y[rows], {name: column[rows] for name, column in self._known.items()}
        if isinstance(self._base, Kernel):
            counted = True if self._weights is None else self._weights[rows] > 0
            run = self._base.whole_columns if mode != CONSTANT_MODE and self._is_huge else self._base.columns
            return run(mode, [*u, y, *known.values()], Need(summed=counted))
        f, *derivatives = call_base(self._base, np.stack(u, axis=1), y, known, mode)
        g = list(derivatives[0].T) if mode >= 1 else []
        h = [derivatives[1][:, j, k] for j, k in triangle(len(u))] if mode == 2 else []
        return [f, *g, *h]

    def _weighted(self, rows: slice, columns: list[Array]) -> list[Array]:
        if self._weights is None:
            return columns
        weights = self._weights[rows]
        return [weights * np.where(weights == 0, 0.0, column) for column in columns]

    def _add(self, designs: Sequence[Any], g: list[Array], h: list[Array], gradient: Any, hessian: Any) -> None:
        for design, span, column in zip(designs, self._slices, g, strict=False):
            gradient[span] += design.rmatvec(column)
        for index, j, k in self._pairs if h else ():
            hessian[self._slices[j], self._slices[k]] += designs[j].cross(designs[k], h[index])


def _mirrored(lower: Array | None) -> Array | None:
    return None if lower is None else np.where(np.tri(len(lower), dtype=bool), lower, lower.T)

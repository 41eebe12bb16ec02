"""Dask arrays as designs: everything is cut into the same blocks of rows."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmgen.errors import DataError
from glmgen.expander import Expansion
from glmgen.expander.deferred import Source, over_partitions
from glmgen.expander.partitioned import Partitioned, sample_stride
from glmgen.frontend.inputs import Inputs, from_matrices
from glmgen.frontend.partitions.inputs import PartitionedInputs, checked_inputs
from glmgen.model.family import Family
from glmgen.optional import require
from glmgen.results.recipe import as_matrices, is_partitioned


class _Blocks:
    """Arguments in which each array is replaced by its place in a list, so that one block of each can be put back."""

    def __init__(self, X: Any, *others: Any) -> None:
        self._arrays: list[Any] = []
        self._columns: list[Any] = []
        self._arguments = self._marked((as_matrices(X), *others))
        self.size = sum(array.shape[1] for array in self._arrays if array.ndim == 2)

    def cut(self) -> tuple[list[tuple[Any, int]], int]:
        """Each block that has rows, delayed, with the number of its first row; and the number of rows."""
        dask_array, delayed = require("dask.array", "dask"), require("dask", "dask").delayed
        arrays, self._arrays = self._arrays, []
        if len(lengths := {array.shape[0] for array in arrays}) > 1:
            raise DataError(f"the arrays need the same number of rows, but they have {sorted(lengths)}")
        heights = next(array.chunks[0] for array in arrays if is_partitioned(array))
        if not sum(heights):
            raise DataError("the data has no rows")
        shapes = [(heights, *array.shape[1:]) for array in arrays]
        chunked = [
            array.rechunk(shape) if is_partitioned(array) else dask_array.from_array(array, shape, asarray=False)
            for array, shape in zip(arrays, shapes, strict=True)
        ]
        blocks = zip(*(array.to_delayed(optimize_graph=False).ravel() for array in chunked), strict=True)
        starts = np.cumsum([0, *heights]).tolist()
        placed = zip(blocks, starts, heights, strict=False)
        return [(delayed(list)(list(block)), start) for block, start, height in placed if height], starts[-1]

    def call(self, function: Callable[..., Any], block: list[Any]) -> Any:
        def filled(value: Any) -> Any:
            if isinstance(value, _Place):
                columns = self._columns[value]
                return block[value] if columns is None else pd.DataFrame(block[value], columns=columns, copy=False)
            return _within(value, filled)

        return function(*filled(self._arguments))

    def _marked(self, value: Any) -> Any:
        if not getattr(value, "shape", ()):
            is_numbers = isinstance(value, list) and value and np.isscalar(value[0])
            return self._marked(np.asarray(value)) if is_numbers else _within(value, self._marked)
        self._columns.append(list(value.columns) if hasattr(value, "columns") and value.ndim == 2 else None)
        if hasattr(value, "to_dask_array"):
            value = value.to_dask_array(lengths=True)
        elif not is_partitioned(value):
            value = sparse.csr_array(value) if sparse.issparse(value) else np.asarray(value)
        elif np.isnan(value.shape).any():
            value = value.copy().compute_chunk_sizes()
        self._arrays.append(value)
        return _Place(len(self._arrays) - 1)


class _Place(int):
    pass


def _within(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, Mapping):
        return {key: change(item) for key, item in value.items()}
    return list(map(change, value)) if isinstance(value, list | tuple) else value


def _thinned(stride: int, block: list[Any], rows: Any = None) -> list[Any]:
    return [(sparse.csr_array(array) if sparse.issparse(array) else array)[::stride].copy() for array in block]


def _joined(blocks: list[list[Any]]) -> list[Any]:
    parts = zip(*blocks, strict=True)
    return [sparse.vstack(part, "csr") if sparse.issparse(part[0]) else np.concatenate(part) for part in parts]


def from_arrays(family: Family, X: Any, y: Any, known: Any, offset: Any, weights: Any) -> PartitionedInputs:
    blocks = _Blocks(X, y, known, offset, weights)
    placed, n_rows = blocks.cut()
    thin = partial(_thinned, sample_stride(n_rows, blocks.size))
    return checked_inputs(placed, partial(blocks.call, partial(_numeric, family)), thin, _joined, n_rows, 0)


def _numeric(family: Family, X: Any, y: Any, *others: Any) -> Inputs:
    if y.dtype.kind not in "biuf":  # Each block would code its own labels differently.
        raise DataError(f"with Dask arrays the response must be numbers, not {y.dtype}")
    return from_matrices(family, X, y, *others)


def expand_arrays(expand: Callable[..., Expansion], X: Any, *others: Any) -> Partitioned:
    """`expand` makes the Expansion of a block, from the same arguments."""
    blocks = _Blocks(X, *others)
    placed, n_rows = blocks.cut()
    partitions, read = [block for block, _ in placed], partial(blocks.call, expand)
    sample = read(_joined(over_partitions(partial(_checked, read, sample_stride(n_rows, blocks.size)), partitions)))
    source = Source(partitions, read, n_rows, sample)
    return Partitioned(
        source,
        sample.base,
        source.designs(),
        source.column("y"),
        {name: source.column("known", name) for name in sample.known},
        None if sample.weights is None else source.column("weights"),
        [source.column("offsets", slot) for slot in range(len(sample.designs))],
        sample.block_diagonal,
    )


def _checked(read: Callable[[Any], Expansion], stride: int, block: list[Any]) -> list[Any]:
    read(block)
    return _thinned(stride, block)

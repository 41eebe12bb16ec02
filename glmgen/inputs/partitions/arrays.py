"""Dask arrays and frames as matrices: everything is cut into the same blocks of rows."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmgen.errors import DataError, renumbered
from glmgen.expander import Expansion
from glmgen.expander.partitioned import Partition, Partitioned, over_partitions
from glmgen.expander.subsets import gathering_stride
from glmgen.inputs.arguments import Data, Given, RowValues, as_matrices, is_partitioned
from glmgen.inputs.matrices import from_matrices
from glmgen.inputs.partitions.aligning import refuse_separate_shuffles, together
from glmgen.inputs.partitions.gathering import gathered, placed
from glmgen.inputs.recipe import Inputs
from glmgen.model.family import Family
from glmgen.optional import require


class _Place(int):
    """Stands for an array among the arguments, by its place in a block."""


def _within(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, Mapping):
        return {key: change(item) for key, item in value.items()}
    return list(map(change, value)) if isinstance(value, list | tuple) else value


def _marked(arrays: list[Data], value: Any) -> Any:
    """Move each array among some arguments to a list."""
    if isinstance(value, list) and value and np.isscalar(value[0]):
        value = np.asarray(value)
    if not getattr(value, "ndim", len(getattr(value, "shape", ()))):
        return _within(value, partial(_marked, arrays))
    arrays.append(value)
    return _Place(len(arrays) - 1)


def _filled(block: list[Data], value: Any) -> Any:
    return block[value] if isinstance(value, _Place) else _within(value, partial(_filled, block))


def _blocks(arrays: list[Data]) -> tuple[list[Partition], list[int]]:
    """Delayed lists with the same rows of each array, and their heights. Frames keep their own partitions."""
    delayed = require("dask", "dask").delayed
    labelled = [k for k, array in enumerate(arrays) if hasattr(array, "map_partitions")]
    plain = {k: _with_known_size(array) for k, array in enumerate(arrays) if k not in labelled}
    frames = together([arrays[k] for k in labelled]) if labelled else []
    graphs: list[Any] = [array.__dask_graph__() if is_partitioned(array) else {} for array in plain.values()]
    refuse_separate_shuffles([*graphs, *(frame.__dask_graph__() for frame in frames[:1])])
    if frames:
        heights = tuple(over_partitions(_height, frames))
    else:
        heights = next(array.chunks[0] for array in plain.values() if is_partitioned(array))
    if len(lengths := {sum(heights), *(array.shape[0] for array in plain.values())}) > 1:
        raise DataError(f"the arrays need the same number of rows, but they have {sorted(lengths)}")
    if not sum(heights):
        raise DataError("the data has no rows")
    cut = [_cut(array, heights) for array in plain.values()]
    order = np.argsort([*labelled, *plain]).tolist()
    lists = [(frames[i] if frames else [], [pieces[i] for pieces in cut]) for i in range(len(heights))]
    return [delayed(partial(_in_order, order))(*both) for both in lists], list(heights)


def _with_known_size(array: Data) -> Data:
    if is_partitioned(array):
        return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array
    return sparse.csr_array(array) if sparse.issparse(array) else array if hasattr(array, "iloc") else np.asarray(array)


def _cut(array: Data, heights: tuple[int, ...]) -> list[Partition]:
    if is_partitioned(array):
        return list(array.rechunk((heights, *array.shape[1:])).to_delayed(optimize_graph=False).ravel())
    delayed, ends = require("dask", "dask").delayed, np.cumsum([0, *heights])
    return [delayed(_rows(array, slice(a, b)), traverse=False) for a, b in pairwise(ends)]


def _height(frames: list[Data]) -> int:
    return len(frames[0])


def _in_order(order: list[int], labelled: list[Data], plain: list[Data]) -> list[Data]:
    return [[*labelled, *plain][place] for place in order]


def _rows(array: Data, rows: slice) -> Data:
    if hasattr(array, "iloc"):
        return array.iloc[rows].reset_index(drop=True)
    return (sparse.csr_array(array) if sparse.issparse(array) else array)[rows]


def _thinned(stride: int, block: list[Data], *_: object) -> list[Data]:
    return [_rows(array, slice(None, None, stride)).copy() for array in block]


def _joined(blocks: list[list[Data]]) -> list[Data]:
    def stacked(parts: tuple[Data, ...]) -> Data:
        if hasattr(parts[0], "iloc"):
            return pd.concat(parts, ignore_index=True)
        return sparse.vstack(parts, "csr") if sparse.issparse(parts[0]) else np.concatenate(parts)

    return list(map(stacked, zip(*blocks, strict=True)))


def expand_arrays(expand: Callable[..., Expansion], X: Data, *others: Any) -> tuple[Partitioned, list[Any]]:
    """`expand` makes the Expansion of a block from the same arguments. Gives those of the sample too."""
    arrays: list[Data] = []
    arguments = _marked(arrays, (as_matrices(X), *others))
    blocks, heights = _blocks(arrays)
    pairs = [
        pair for pair, height in zip(placed(blocks, np.cumsum([0, *heights]).tolist()), heights, strict=True) if height
    ]
    size = sum(len(getattr(array, "columns", ())) or array.shape[1] for array in arrays if len(array.shape) == 2)
    thin = partial(_thinned, gathering_stride(sum(heights), size))
    likelihood, sample = gathered(pairs, partial(_read, expand, arguments), thin, _joined, sum(heights))
    return likelihood, _filled(sample, arguments)


def _read(expand: Callable[..., Expansion], arguments: list[Any], block: list[Data], first_row: int) -> Expansion:
    with renumbered(lambda row: row + first_row):
        part = expand(*_filled([_rows(array, slice(None)) for array in block], arguments))
    return part.replace(numbers=range(first_row, first_row + part.n_rows))


def from_arrays(family: Family, X: Data, y: RowValues, given: Given[RowValues]) -> Inputs:
    likelihood, sample = expand_arrays(partial(_expansion, family), X, y, vars(given))
    return replace(_inputs(family, *sample), likelihood=likelihood, n_given=likelihood.n_rows)


def _expansion(family: Family, *arguments: Any) -> Expansion:
    return _inputs(family, *arguments).likelihood.in_memory


def _inputs(family: Family, X: Data, y: RowValues, given: dict[str, Any]) -> Inputs:
    if y.dtype.kind not in "biuf":  # Each block would code its own labels differently.
        raise DataError(f"with Dask arrays the response must be numbers, not {y.dtype}")
    return from_matrices(family, X, y, Given(**given))

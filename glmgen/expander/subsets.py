"""Samples of a likelihood's rows, from which a large fit starts, and what a pass over the rows costs."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from weakref import WeakKeyDictionary, ref

import numpy as np

from glmgen.expander.bordered import large_factors
from glmgen.expander.design import Stacked
from glmgen.expander.likelihood import Expansion, Likelihood
from glmgen.runtime.blas import one_blas_thread

_SAMPLE_ROWS, _SAMPLE_ROWS_PER_COEFFICIENT = 1000, 40
# A pilot fit to about one row in this many leaves a large fit two or three passes.
_PILOT_STRIDE, _LEAST_PILOT_ROWS = 24, 4000
_LINE = 8  # Doubles in a line of the cache.
# What Dask's workers send back stays small, whatever the number of rows.
_ENTRIES_FOR_A_START, _MOST_GATHERED_ENTRIES = 4_000_000, 20_000_000
# With more coefficients than this, factorising a dense Hessian costs more than iterating on a sparse design.
MOST_DENSE = 2500
# Below this many coefficients a dense factorisation takes less than the sparse algebra's fixed overhead.
_FEWEST_FOR_BLOCKS = 500
# The most levels, beyond those of the largest factor, to factorise densely: 300 MB and a second or two.
MOST_CROSSED = 6000
# Entries for a pass of a millisecond, and columns that one core factorises in 30 ms.
_FEWEST_THREADED, _MOST_ON_ONE_THREAD = 1_000_000, 1500
# While a pass reads one number from memory, a core does about this many multiply-adds in a dense product, and this
# many where each goes to a place of its own. A row's other work, most of it the kernel, is worth so many numbers.
_DENSE_PER_READ, _SCATTERED_PER_READ, _READS_PER_ROW = 9.0, 0.4, 20.0
# Each model's copied pilot, for as long as something else holds it.
_copies: WeakKeyDictionary[Likelihood, Callable[[], Expansion | None]] = WeakKeyDictionary()


def thinned(model: Likelihood, n_rows: int) -> Expansion:
    """Evenly spaced rows, about `n_rows` of them or more. An odd stride is less apt to match a period in the data."""
    rows = model.in_memory
    stride = (rows.n_rows // n_rows - 1) | 1
    return rows if stride <= 1 else rows.take(slice(None, None, stride))


def sample_size(coefficients: int) -> int:
    """How many rows give a useful estimate of a Hessian."""
    return max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_COEFFICIENT * coefficients)


def pilot_size(model: Likelihood) -> int:
    if has_blocks(model):
        return model.n_rows  # A sample would miss many levels.
    return max(model.n_rows // _PILOT_STRIDE, _LEAST_PILOT_ROWS, sample_size(model.size))


def pilot_rows(model: Likelihood, is_reused: bool = False) -> Expansion:
    """Short rows that are far apart waste most of each line of the cache. They are copied, a line's worth at a time."""
    if (copy := _copies.get(model, lambda: None)()) is not None:
        return copy
    pilot = thinned(model, pilot_size(model))
    if pilot.n_rows > model.n_rows / 10 or not model.is_local:
        return pilot
    if len(pilot.designs[0].pieces()) <= 2 and not (is_reused and row_width(pilot)[0] < 4 * _LINE):
        return pilot
    firsts = np.arange(0, model.n_rows - _LINE, _LINE * (model.n_rows // pilot.n_rows) + 1)
    _copies[model] = ref(copy := model.in_memory.take((firsts[:, None] + np.arange(_LINE)).ravel()))
    return copy


def gathering_stride(n_rows: int, size: int) -> int:
    """One row in this many of those in partitions is brought into memory."""
    for_a_start = min(max(n_rows // _PILOT_STRIDE, _LEAST_PILOT_ROWS // 2), _ENTRIES_FOR_A_START // max(size, 20))
    for_a_hessian = min(sample_size(size), _MOST_GATHERED_ENTRIES // max(size, 1))
    return max(n_rows // max(for_a_start, for_a_hessian), 1) | 1


def row_width(model: Likelihood) -> tuple[float, bool]:
    """The mean number of values stored for a row, and whether any are sparse."""
    design = Stacked(thinned(model, 64).designs)
    return design.entries_per_row(), design.is_sparse


def hessian_cost(model: Likelihood) -> float:
    """Roughly, a pass with the Hessian as a multiple of one without. It is never timed, so results are repeatable."""
    if not model.is_local:
        return 1.0  # Reading the partitions outweighs the rest.
    entries, is_sparse = row_width(model)
    if not has_blocks(model):  # Each of a row's pairs of entries is one multiply-add.
        reads = entries * (2 / _SCATTERED_PER_READ if is_sparse else 1) + _READS_PER_ROW * len(model.slices)
        return 1 + entries**2 / 2 / (_SCATTERED_PER_READ if is_sparse else _DENSE_PER_READ) / reads
    # Each level couples all the crossed levels that its rows have, and what is left is dense. NumPy and SciPy take
    # about three passes' time for each factor, and ten times as long as the pass for each scattered sum.
    *others, largest = widths = _factor_widths(model)
    coupled, dense = min(model.n_rows / largest * len(others), sum(others)), model.size - largest
    reads = (
        10 * largest * coupled**2 / _SCATTERED_PER_READ
        + dense**2 * (dense / 6 + largest * (not others)) / _DENSE_PER_READ
    )
    return 1 + 3 * len(widths) + reads / (model.n_rows * (entries + _READS_PER_ROW))


def factorisation_cost(model: Likelihood) -> float:
    """Of a dense Hessian, in passes. It takes p³/6 multiply-adds, and about as long again for its condition."""
    return model.size**3 / 3 / _DENSE_PER_READ / (model.n_rows * (row_width(model)[0] + _READS_PER_ROW))


def _factor_widths(model: Likelihood) -> list[int]:
    """Of the large factors, in rising order. Those with the same codes count as one."""
    groups: list[list] = []
    for factor in large_factors(thinned(model, 256).designs)[0]:
        if not (same := [group for group in groups if np.array_equal(group[0], factor.design.codes)]):
            groups.append(own := [factor.design.codes, 0])
        (same[0] if same else own)[1] += factor.design.shape[1]
    return sorted(width for _, width in groups)


def observations(model: Likelihood) -> float:
    if model.in_memory.data.weights is None:
        return model.n_rows
    count = model.total(lambda part: part.data.observations.sum())
    return int(count) if count == int(count) else float(count)


def has_blocks(model: Likelihood | None, even_if_tangled: bool = False) -> bool:
    """Whether most columns are those of large factors, whose elimination is then the way to the exact curvature."""
    if model is None or model.size < _FEWEST_FOR_BLOCKS or not (widths := _factor_widths(model)):
        return False
    rest = model.size - sum(widths)
    if sum(widths[:-1]) > MOST_CROSSED and not even_if_tangled:
        return False
    return 2 * widths[-1] > min(model.size, MOST_DENSE) and rest <= MOST_DENSE and rest * model.size < 2e8


def cores_for_passes(model: Likelihood) -> AbstractContextManager[None]:
    """BLAS is held to one thread where the fused passes are long, and the dense algebra is slight beside them."""
    is_fused = model.is_local and getattr(model.in_memory.base, "block", None) is not None
    if not is_fused or model.n_rows * model.size < _FEWEST_THREADED:
        return nullcontext()
    dense = model.size - _factor_widths(model)[-1] if has_blocks(model, even_if_tangled=True) else model.size
    return one_blas_thread() if dense < _MOST_ON_ONE_THREAD else nullcontext()

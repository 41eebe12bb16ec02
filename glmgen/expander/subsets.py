"""Samples of a likelihood's rows, from which a large fit starts, and what a pass over the rows costs."""

from glmgen.expander.design import Stacked
from glmgen.expander.likelihood import Expansion, Likelihood
from glmgen.expander.memory import hessian_fits

_SAMPLE_ROWS, _SAMPLE_ROWS_PER_COEFFICIENT = 1000, 40
# A pilot fit to about one row in this many leaves a large fit two or three passes.
_PILOT_STRIDE, _LEAST_PILOT_ROWS = 24, 4000
# What Dask's workers send back stays small, whatever the number of rows.
_MOST_GATHERED_ROWS, _MOST_GATHERED_ENTRIES = 50_000, 20_000_000
# With more coefficients than this, factorising a dense Hessian costs more than iterating on a sparse design.
_MOST_DENSE = 2500


def thinned(model: Likelihood, n_rows: int) -> Expansion:
    """Evenly spaced rows, about `n_rows` of them or more. An odd stride is less apt to match a period in the data."""
    rows = model.in_memory
    stride = (rows.n_rows // n_rows - 1) | 1
    return rows if stride <= 1 else rows.take(slice(None, None, stride))


def sample_size(coefficients: int) -> int:
    """How many rows give a useful estimate of a Hessian."""
    return max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_COEFFICIENT * coefficients)


def pilot_size(model: Likelihood) -> int:
    return max(model.n_rows // _PILOT_STRIDE, _LEAST_PILOT_ROWS, sample_size(model.size))


def pilot_rows(model: Likelihood) -> Expansion:
    return thinned(model, pilot_size(model))


def gathering_stride(n_rows: int, size: int) -> int:
    """One row in this many of those in partitions is brought into memory."""
    for_a_start = min(max(n_rows // _PILOT_STRIDE, _LEAST_PILOT_ROWS // 2), _MOST_GATHERED_ROWS)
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
    return 1 + entries / (12 if is_sparse else 32)


def is_narrow(size: int) -> bool:
    """Whether a dense Hessian is cheap, whatever the design."""
    return size <= _MOST_DENSE


def is_too_wide(model: Likelihood | None, size: int) -> bool:
    """Whether to do without a dense Hessian."""
    return not is_narrow(size) and (not hessian_fits(size) or (model is not None and row_width(model)[1]))

"""Checks that turn users' arrays into ones that native code can read in place."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmgen.errors import DataError, RowError

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
# A slice, row numbers or a mask.
Selection = slice | NDArray[Any]

# The types that the fused pass reads, with their names in C.
C_TYPES = {
    np.dtype(np.float64): "double",
    np.dtype(np.float32): "float",
    np.dtype(np.int64): "int64_t",
    np.dtype(np.int32): "int32_t",
    np.dtype(np.int16): "int16_t",
    np.dtype(np.int8): "int8_t",
    np.dtype(np.uint8): "uint8_t",
}


def readable(values: Any, name: str) -> NDArray[Any]:
    """Real numbers of a type in C_TYPES, copied only if they are not that already."""
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    try:
        array = np.asarray(values)
        if array.dtype in C_TYPES and array.flags.aligned:
            return array
        if array.dtype.kind == "b":
            return array.view(np.uint8)
        if array.dtype.kind in "iufO":
            return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold real numbers: {error}") from None
    raise DataError(f"{name} must hold real numbers, not values of type {array.dtype}")


def per_row(values: Any, n_rows: int, name: str) -> Array:
    """One double for each row. A scalar is repeated without using memory."""
    array = readable(values, name).astype(np.float64, copy=False)
    if array.shape == (n_rows,):
        return array
    if array.shape == (n_rows, 1):
        return array[:, 0]
    if array.ndim == 0:
        return repeated(float(array), n_rows)
    raise DataError(f"{name} has shape {array.shape}, but it needs one value for each of {n_rows} rows")


def check_weights(weights: Array, name: str) -> Array:
    if len(weights) and not (weights.min() >= 0 and weights.max() < np.inf):
        row = np.argmin(np.isfinite(weights) & (weights >= 0))
        raise RowError(f"{name} must be finite and not negative, but ", row, f" has {weights[row]}")
    return weights


def repeated(value: float, n_rows: int) -> Array:
    """A read-only column of one value; several times quicker to make than by `np.broadcast_to`."""
    return np.ndarray((n_rows,), np.float64, np.float64(value).tobytes(), strides=(0,))


def count_rows(rows: Selection, n_rows: int) -> int:
    return len(repeated(0.0, n_rows)[rows])

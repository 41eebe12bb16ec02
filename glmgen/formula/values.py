"""What a term evaluates to: a Column, several columns, a marked factor, or a constant."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.cast import as_columns
from numpy.typing import NDArray

from glmgen.data.column import Column, Level
from glmgen.data.reading import read_column
from glmgen.errors import DataError


@dataclass(frozen=True)
class Marked:
    """What `C(…)` gives: labels, and how to code them. `levels` outrank those that occur."""

    labels: Column
    contrasts: object = None
    levels: list[Level] | None = None
    spans_intercept: bool = True
    reference: Level | None = None  # It must occur, though a part of the rows may lack it.


@dataclass(frozen=True)
class Basis:
    """Several columns of numbers, such as a spline's.

    Attributes:
        original: As its function gave it, which is how other functions take it.
        pattern: Makes a column's name from the term's `name` and the column's `field`.
        redundant: The field to drop where the constant is already spanned, if the columns span it.
        unused: The fields that no term takes.
    """

    columns: dict[Any, NDArray[Any]]
    original: Any
    pattern: str = "{name}[{field}]"
    redundant: object = None
    unused: frozenset[Any] = frozenset()


# Anything but the three classes is a constant.
Value = Column | Marked | Basis | object


def read_result(result: Any, n_rows: int, name: str) -> Value:
    """Give a function's result its type. What has no entry for each row is a constant."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    if metadata is not None and metadata.encoder is not None:
        raise DataError("it brings its own encoding, which is not supported. Use C(…).")
    plain = _unwrapped(result)
    if isinstance(plain, np.generic | np.ndarray) and plain.ndim == 0 and plain.dtype.kind in "biufU":
        return plain.item()
    if isinstance(plain, dict) or getattr(plain, "ndim", 0) == 2:
        named = {k: v for k, v in _unwrapped(as_columns(result)).items() if not str(k).startswith("__")}
        if not named or not all(np.shape(values) == (n_rows,) for values in named.values()):
            return plain
        columns = {key: read_column(_unwrapped(values), name).numbers(name) for key, values in named.items()}
        if metadata is None:
            return Basis(columns, plain)
        return Basis(columns, plain, metadata.format, metadata.drop_field if metadata.spans_intercept else None)
    is_column = (isinstance(plain, list | tuple) or getattr(plain, "ndim", 0) == 1) and len(plain) == n_rows
    return read_column(plain, name) if is_column else plain


def _unwrapped(values: Any) -> Any:
    return values.__wrapped__ if hasattr(values, "__formulaic_metadata__") else values


def varies(value: Value) -> bool:
    return isinstance(value, Column | Marked | Basis)


def to_python(value: Value) -> Any:
    """As pandas and NumPy would hold it."""
    if isinstance(value, Marked):
        value = label_column(value, 0, "a factor")
    return value.to_series() if isinstance(value, Column) else value.original if isinstance(value, Basis) else value


def is_labels(value: Value) -> bool:
    return isinstance(value, Marked | str) or (isinstance(value, Column) and value.is_labels)


def as_column(value: Value, n_rows: int, name: str) -> Column:
    """A constant is repeated."""
    if isinstance(value, Marked):
        return value.labels if value.levels is None else value.labels.with_levels(value.levels, name)
    if isinstance(value, Basis):
        if len(value.columns) > 1:
            raise DataError(f"{name} must be one column, but it gives {len(value.columns)}")
        return read_column(next(iter(value.columns.values())), name)
    if isinstance(value, Column):
        return value
    if not pd.api.types.is_scalar(value):
        count = f"{len(value)} values" if isinstance(value, list | tuple | np.ndarray | pd.Series) else repr(value)[:60]
        raise DataError(f"{name} gives {count}, but the data has {n_rows} rows")
    return read_column([value], name).take(np.zeros(n_rows, np.intp))


def label_column(value: Value, n_rows: int, name: str) -> Column:
    return as_column(value, n_rows, name).as_factor()


def number_columns(value: Value, n_rows: int, name: str) -> list[NDArray[Any]]:
    return list(value.columns.values()) if isinstance(value, Basis) else [as_column(value, n_rows, name).numbers(name)]

"""One way to read the columns of a pandas frame, a polars frame or a dict."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmgen.errors import DataError

# Numbers are a NumPy array with NaN where missing. Labels are a Categorical.
Column = Any
_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


class Frame:
    """Columns by name, each converted once. Numeric ones are not copied."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping):
            self.names = list(data)
            lengths = {len(values) for values in data.values() if np.ndim(values)}
            if len(lengths) > 1:
                raise DataError(f"the data's columns have different lengths: {sorted(lengths)}")
            self.n_rows = lengths.pop() if lengths else 1
        elif hasattr(data, "columns") and hasattr(data, "__len__"):
            self.names, self.n_rows = list(data.columns), len(data)
        else:
            raise DataError(f"data must be a pandas or polars frame or a dict of columns, not {type(data).__name__}")
        self._data = data
        self._columns: dict[str, Column] = {}

    def require(self, name: str) -> str:
        """Check that exactly one column has this name."""
        if name not in self.names:
            raise DataError(f"the data has no column {name!r}. {suggestion(name, self.names)}")
        if self.names.count(name) > 1:
            raise DataError(f"the data has {self.names.count(name)} columns named {name!r}. Rename all but one.")
        return name

    def __getitem__(self, name: str) -> Column:
        if name not in self._columns:
            values = self._data[self.require(name)]
            self._columns[name] = as_column([values] * self.n_rows if np.isscalar(values) else values, name)
        return self._columns[name]

    def where(self, used: NDArray[np.bool_] | None, names: Iterable[str]) -> "Frame":
        """Some columns, in the rows of a mask."""
        if used is None:
            return self
        frame = Frame({name: self[name][used] for name in names})
        frame.n_rows = int(used.sum())
        return frame

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves the data behind, since most of its columns may have nothing to do with the model."""
        return {"names": [], "n_rows": self.n_rows, "_data": {}, "_columns": {}}


def suggestion(name: object, names: Iterable[object]) -> str:
    spellings = {str(other).strip().lower(): other for other in names}
    if close := difflib.get_close_matches(str(name).lower(), spellings, 1):
        return f"Did you mean {spellings[close[0]]!r}?"
    return f"There are: {listed(spellings.values())}."


def listed(values: Iterable[object], most: int = 12) -> str:
    shown = [repr(value) for value in values]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "") or "none"


def as_column(values: Any, name: str) -> Column:
    if type(values).__module__.startswith("polars"):
        values = _from_polars(values)
    elif np.ma.isMaskedArray(values):
        values = pd.Series(values)
    if not isinstance(values, pd.Series | pd.Categorical):
        array = np.asarray(values, object if isinstance(values, list | tuple) else None)
        if array.ndim == 2 and array.shape[1] == 1:
            array = array[:, 0]
        if array.ndim != 1:
            raise DataError(f"{name} must be one column, but it has shape {array.shape}")
        if array.dtype.kind in "biuf":
            return array
        values = pd.Series(array)
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return values.array if isinstance(values, pd.Series) else values
    if dtype.kind in "biuf":
        return values.to_numpy() if isinstance(dtype, np.dtype) else values.to_numpy(np.float64, na_value=np.nan)
    if dtype.kind in "mMc":
        return values.to_numpy()
    if pd.api.types.is_object_dtype(dtype):
        kind = pd.api.types.infer_dtype(values, skipna=True)
        if kind in _NUMERIC_OBJECTS:
            return values.to_numpy(np.float64, na_value=np.nan)
        if kind.startswith("mixed") and (texts := [value for value in values if isinstance(value, str)]):
            raise DataError(
                f"{name} mixes text, such as {texts[0]!r}, with other values. Correct those cells, or make the whole "
                "column text if it is a factor."
            )
    return as_labels(values)


def as_labels(values: Column) -> pd.Categorical:
    if isinstance(values, pd.Categorical):
        return values
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError as error:
        raise DataError(f"the column {getattr(values, 'name', '')} holds neither numbers nor labels: {error}") from None
    return pd.Categorical.from_codes(codes, levels, validate=False)


def _from_polars(series: Any) -> Any:
    import polars as pl

    if series.dtype in (pl.String, pl.Categorical):
        series = series.cast(pl.String)
        series = series.cast(pl.Enum(series.drop_nulls().unique().sort()))
    if series.dtype != pl.Enum:
        return series.to_numpy()
    codes = series.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
    return pd.Categorical.from_codes(codes, series.dtype.categories.to_list())


def is_labels(column: Column) -> bool:
    return isinstance(column, pd.Categorical)


def as_numbers(column: Column, name: str) -> NDArray[Any]:
    if is_labels(column):
        raise DataError(f"{name} must hold numbers, but it holds labels: {listed(column.categories, 5)}")
    if column.dtype.kind not in "biuf":
        raise DataError(
            f"{name} has the type {column.dtype}. Turn it into numbers, or make it a factor with C({name})."
        )
    return column


def complete_rows(columns: Iterable[Column]) -> NDArray[np.bool_] | None:
    """The rows where no column is missing, or None if that is all of them."""
    used = None
    for column in columns:
        if (missing := pd.isna(column)).any():
            used = ~missing if used is None else used & ~missing
    return used


def observed_levels(labels: pd.Categorical) -> list[Any]:
    """The levels that occur, in the labels' own order."""
    occurs = np.zeros(len(labels.categories) + 1, bool)
    occurs[labels.codes[:: 1 + len(labels) // 20_000]] = True
    if not occurs[:-1].all():
        occurs[labels.codes] = True
    return labels.categories[occurs[:-1]].tolist()


def level_numbers(labels: pd.Categorical, levels: list[Any], name: str) -> NDArray[np.int32]:
    """For each of the labels' categories, its place among `levels`. One that occurs and has no place is an error."""
    places = {level: place for place, level in enumerate(levels)}
    numbers = np.array([places.get(level, -1) for level in labels.categories.tolist()], np.int32)
    if (numbers < 0).any() and (unseen := [level for level in observed_levels(labels) if level not in places]):
        raise DataError(f"{name} has the level {listed(unseen)}, which is not among the model's: {listed(levels)}")
    return numbers


def read_complete(
    frame: Frame, inputs: list[str], groups: Mapping[str, Mapping[str, Any]]
) -> tuple[Frame, list[dict[str, Any]], NDArray[np.bool_] | None]:
    """Drop the rows with a missing value from a frame and from groups of column names, arrays and scalars alike."""

    def read(given: Any, name: str) -> Any:
        if isinstance(given, str):
            return as_numbers(frame[given], given)
        if np.ndim(given) == 0:
            return given
        column = as_numbers(as_column(given, name), name)
        if len(column) != frame.n_rows:
            raise DataError(f"{name} has {len(column)} values, but the data has {frame.n_rows} rows")
        return column

    values = [{key: read(given, f"{what} ({key})") for key, given in group.items()} for what, group in groups.items()]
    arrays = [column for group in values for column in group.values() if np.ndim(column)]
    used = complete_rows([*(frame[name] for name in dict.fromkeys(inputs)), *arrays])
    if used is not None:
        values = [{key: column[used] if np.ndim(column) else column for key, column in g.items()} for g in values]
    return frame.where(used, inputs), values, used

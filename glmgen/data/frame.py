"""One face for a pandas, polars or Arrow frame and for a dict of columns."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmgen.arrays import Array, Selection, count_rows, readable
from glmgen.data.column import Column
from glmgen.data.order import check_order
from glmgen.data.reading import read_column
from glmgen.errors import DataError
from glmgen.wording import suggestion

_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
_WITNESS_ROWS = 256


class Frame:
    """Columns by name, each read once, when it is first asked for.

    Attributes:
        index: pandas' labels of the rows, if there are any.
        counts: How often each row counts in whatever is learnt from the rows, or None for once.
    """

    def __init__(
        self,
        names: Sequence[str],
        n_rows: int,
        fetch: Callable[[str], object],
        index: pd.Index | None = None,
        counts: Array | None = None,
    ) -> None:
        self.names, self.n_rows, self.index, self._fetch = list(names), n_rows, index, fetch
        self.counts, self._times_named = counts, Counter(self.names)
        self._columns: dict[str, Column] = {}

    @staticmethod
    def of(data: Any) -> "Frame":
        """The data as it is now. Sorting it or replacing its columns later does not reach the Frame."""
        if isinstance(data, Frame):
            return data
        if isinstance(data, pd.DataFrame):
            data = data.copy(deep=False)
            fetch = data.__getitem__ if _COPIES_ON_WRITE else _Witnessed(data, data.iloc[_witness(len(data))].copy())
            return Frame(data.columns.tolist(), len(data), fetch, data.index)
        if isinstance(data, Mapping):
            return _of_mapping(data)
        if hasattr(data, "column_names"):
            return Frame(data.column_names, len(data), data.column)
        if hasattr(data, "collect"):
            raise DataError("the data is a lazy frame. Give data.collect().")
        if not (hasattr(data, "columns") and hasattr(data, "__len__")):
            raise DataError(f"data must be a pandas or polars frame or a dict of columns, not {type(data).__name__}")
        data = data.clone() if hasattr(data, "clone") else data
        return Frame(list(data.columns), len(data), data.__getitem__)

    @staticmethod
    def of_columns(columns: Mapping[str, Column], n_rows: int) -> "Frame":
        return Frame(list(columns), n_rows, columns.__getitem__)

    def __contains__(self, name: object) -> bool:
        return name in self._times_named

    def require(self, name: str) -> str:
        """Check that exactly one column has this name."""
        if name not in self:
            raise DataError(f"the data has no column {name!r}. {suggestion(name, self.names)}")
        if self._times_named[name] > 1:
            raise DataError(f"the data has {self._times_named[name]} columns named {name!r}. Rename all but one.")
        return name

    def __getitem__(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = read_column(self._fetch(self.require(name)), name)
        return self._columns[name]

    def with_column(self, name: str, column: Column) -> "Frame":
        return Frame(self.names, self.n_rows, lambda wanted: column if wanted == name else self[wanted])

    def counted(self, counts: Array | None) -> "Frame":
        """The same columns, whose rows stand for so many observations each."""
        return self if counts is None else Frame(self.names, self.n_rows, self.__getitem__, self.index, counts)

    def take(self, rows: Selection, names: Iterable[str]) -> "Frame":
        columns = {name: self[name].take(rows) for name in dict.fromkeys(names)}
        return Frame.of_columns(columns, count_rows(rows, self.n_rows))


def _witness(n_rows: int) -> slice:
    return slice(None, None, 1 + n_rows // _WITNESS_ROWS)


class _Witnessed:
    """Columns that share their memory with the user's, and copies of some rows, by which a change is noticed."""

    def __init__(self, columns: Any, copies: Any) -> None:
        self._columns, self._copies = columns, copies

    def __call__(self, name: str) -> object:
        values = self._columns[name]
        if name in self._copies:
            now, then = (np.asarray(v) for v in (_spaced(values), self._copies[name]))
            if now.tobytes() != then.tobytes() and not pd.DataFrame(now).equals(pd.DataFrame(then)):
                raise DataError(f"the column {name!r} has been changed in place since the fit. Fit again.")
        return values


def _spaced(values: Any) -> Any:
    return (values.iloc if isinstance(values, pd.Series) else values)[_witness(len(values))]


def _of_mapping(data: Mapping[str, Any]) -> Frame:
    sized = {name: values for name, values in data.items() if _has_rows(values)}
    if len(lengths := set(map(len, sized.values()))) > 1:
        raise DataError(f"the data's columns have different lengths: {sorted(lengths)}")
    n_rows = lengths.pop() if lengths else 1
    columns = {name: _snapshot(values) if name in sized else [values] * n_rows for name, values in data.items()}
    series = {name: values for name, values in sized.items() if isinstance(values, pd.Series)}
    index = next((values.index for values in series.values()), None)
    shared = {name: values for name, values in columns.items() if isinstance(values, np.ndarray | pd.Series)}
    fetch = _Witnessed(columns, {name: _spaced(values).copy() for name, values in shared.items()})

    def labelled(name: str) -> object:
        check_order(index, series.get(name), f"the column {name}")
        return fetch(name)

    return Frame(list(data), n_rows, labelled, index)


def _has_rows(values: object) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str | bytes) and getattr(values, "ndim", 1) > 0


def _snapshot(values: Any) -> Any:
    if isinstance(values, pd.Series):
        return values.copy(deep=False)
    return list(values) if isinstance(values, list) else values


def matrix_columns(matrix: Any) -> list[NDArray[Any]]:
    """The numbers of a frame that is given as a matrix. Going by position allows for repeated names."""
    if hasattr(matrix, "column_names"):
        named = list(zip(matrix.column_names, matrix.columns, strict=True))
    else:
        named = list(matrix.items()) if hasattr(matrix, "items") else [(c.name, c) for c in matrix.get_columns()]
    return [_as_numbers(read_column(values, f"the column {name!r}"), f"the column {name!r}") for name, values in named]


def _as_numbers(column: Column, name: str) -> NDArray[Any]:
    return readable(column.to_series().to_numpy() if column.is_labels else column.numbers(name), name)

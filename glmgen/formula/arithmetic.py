"""Arithmetic, comparisons and logic with a statistician's meaning, whatever the dtype."""

import math
import operator
import re
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from glmgen.arrays import Array
from glmgen.data.column import Column, Kind
from glmgen.data.reading import read_column
from glmgen.data.times import as_times, holds_dates
from glmgen.errors import DataError
from glmgen.formula.values import Basis, Marked, Value, is_labels, read_result, to_python, varies

Function = Callable[..., Value]
_LARGEST_WHOLE = 2.0**62
_LONGEST_CONSTANT = 100_000


def is_numeric(value: Value) -> bool:
    return value.is_numeric if isinstance(value, Column) else isinstance(value, Real | np.bool_)


def is_boolean(value: Value) -> bool:
    return value.kind is Kind.BOOLEAN if isinstance(value, Column) else isinstance(value, bool | np.bool_)


def doubles(value: Value) -> Any:
    if isinstance(value, Marked) or (isinstance(value, Column) and not value.is_numeric):
        return (value.labels if isinstance(value, Marked) else value).doubles("its argument")
    if not is_numeric(value):
        raise DataError(f"it needs a number or a column of them, not {repr(to_python(value))[:60]}")
    return value.doubles("") if isinstance(value, Column) else np.float64(to_python(value))


def _exact(value: Value) -> Any:
    """Whole numbers as they are stored, or None for any others."""
    if isinstance(value, Column):
        if value.kind not in (Kind.INTEGER, Kind.BOOLEAN) or value.missing is not None:
            return None
        values = value.values
        is_long = values.dtype == object or (values.dtype == np.uint64 and values.max(initial=0) >= 2**63)
        return values.astype(object) if is_long else values.astype(np.int64, copy=False)
    if not isinstance(value, Integral | np.bool_):
        return None
    return np.int64(int(value)) if abs(int(value)) < 2**63 else np.array(int(value), object)


def typed(result: Any) -> Value:
    return read_column(result, "the result") if np.ndim(result) else np.asarray(result).item()


def in_doubles(function: Callable[..., Any], keeps_whole: bool = False) -> Function:
    """If it `keeps_whole`, whole numbers give whole ones where those cannot overflow: they may be labels."""

    def apply(*values: Value) -> Value:
        if isinstance(function, np.ufunc) and len(values) != function.nin:  # NumPy would write into one more.
            raise DataError(f"{function.__name__} takes {function.nin} argument{'s' * (function.nin > 1)}")
        if not all(map(is_numeric, values)):
            return _on_others(function, values)
        result = function(*map(doubles, values))
        whole: list[Any] = list(map(_exact, values)) if keeps_whole else [None]
        if all(part is not None for part in whole) and (np.abs(result) < _LARGEST_WHOLE).all():
            is_fraction = function is np.power and (whole[1] < 0).any()
            return typed(result if is_fraction else function(*whole))
        return typed(result)

    return apply


def _on_others(function: Callable[..., Any], values: Sequence[Value]) -> Value:
    """Times, several columns, arrays of constants, and text that is joined."""
    sized = [value for value in values if isinstance(value, Column | Basis)]
    is_python = not any(varies(value) or isinstance(value, np.ndarray | pd.Series) for value in values)
    if is_python and function in (np.add, np.multiply, np.mod):
        return _on_sequences(function, *values)
    if function is np.subtract:
        values = list(map(as_times, values))
    if any(map(is_labels, values)):
        if function is not np.add or not all(map(_is_text, values)):
            doubles(next(filter(is_labels, values)))
        return _per_row(operator.add(*(_as_objects(value) for value in values)), sized)
    if sized and any(isinstance(value, list | tuple | dict | np.ndarray | pd.Series) for value in values):
        raise DataError("it combines a column with a list. Put a value for each row in a column of the data.")
    has_times = any(isinstance(value, Column) and value.kind is Kind.TIME for value in values)
    return _per_row(function(*(to_python(v) if has_times or not is_numeric(v) else doubles(v) for v in values)), sized)


def _on_sequences(function: object, left: Any, right: Any) -> Value:
    """Python's lists and text are joined, repeated and formatted. A saved file must not fill the memory that way."""
    if function is np.add:
        return left + right
    if function is np.mod:
        size = np.inf if re.search(r"%[^a-z]*(\d{4}|\*)", left) else 0
    else:
        size = math.prod(side if is_numeric(side) else len(repr(side)) for side in (left, right))
    if size > _LONGEST_CONSTANT:
        raise DataError("a constant in it is too large")
    return left % right if function is np.mod else left * right


def _per_row(result: Any, sized: Sequence[Column | Basis]) -> Value:
    return read_result(result, len(result) if sized else -1, "the result")


def _is_text(value: Value) -> bool:
    column = value.labels if isinstance(value, Marked) else value
    if isinstance(column, Column):
        return column.levels is not None and column.levels.inferred_type in ("string", "empty")
    return isinstance(value, str)


def _as_objects(value: Value) -> Any:
    plain = to_python(value)
    return plain.astype(object) if is_labels(value) and isinstance(plain, pd.Series) else plain


def booleans(holds: Any, unknown: Any) -> Value:
    if not np.ndim(holds):
        return np.nan if unknown else bool(holds)
    holds = np.asarray(holds, bool)
    return Column(Kind.BOOLEAN, holds, gaps=np.broadcast_to(unknown, holds.shape) if np.any(unknown) else None)


def missing(value: Value) -> Any:
    if isinstance(value, Marked):
        value = value.labels
    if isinstance(value, Column):
        return np.zeros(len(value), bool) if value.missing is None else value.missing
    return pd.isna(value)


def comparison(relation: Callable[[Any, Any], Any]) -> Function:
    """A comparison with NaN is missing, not false. Text is never compared with numbers."""

    def apply(left: Value, right: Value) -> Value:
        sides: list[Any] = [left, right]
        if all(map(is_numeric, sides)):
            whole = list(map(_exact, sides))
            sides = whole if all(side is not None for side in whole) else _alike(left, right)
        else:
            check_comparable(left, right)
            # A factor's own order decides what is less. Equality goes by the labels.
            by_label = relation in (operator.eq, operator.ne) or any(map(holds_dates, sides))
            sides = list(map(_as_objects if by_label else to_python, sides))
        return booleans(relation(*sides), missing(left) | missing(right))

    return apply


def _alike(*sides: Value) -> list[Any]:
    """The float32 that was written as 0.3 is not above the constant 0.3, though as a double it is."""
    columns = [side.values.dtype for side in sides if isinstance(side, Column)]
    kind = columns[0] if len(columns) == 1 and columns[0] in (np.float16, np.float32) else np.float64
    return [doubles(side).astype(kind, copy=False) for side in sides]


def check_comparable(left: Value, right: Value) -> None:
    if callable(left) or callable(right):
        raise DataError("it compares a column with a function")
    if (_is_text(left) and is_numeric(right)) or (is_numeric(left) and _is_text(right)):
        raise DataError("it compares text with a number. Put quotes round the one, or convert the column.")
    if any(isinstance(side, list | tuple | np.ndarray) for side in (left, right)):
        raise DataError("it compares a column with a list. Write x.isin([…]).")


def truth(value: Value) -> Array:
    """1, 0, or NaN where it is missing."""
    numbers = doubles(value)
    return np.where(np.isnan(numbers), np.nan, numbers != 0)


def logical(decisive: int) -> Function:
    """`and` is decided by a 0 and `or` by a 1, even if the other side is missing."""

    def apply(left: Value, right: Value) -> Value:
        a, b = truth(left), truth(right)
        is_decided = (a == decisive) | (b == decisive)
        return booleans(is_decided == bool(decisive), np.isnan(a + b) & ~is_decided)

    return apply


def logical_not(value: Value) -> Value:
    return booleans(truth(value) == 0, missing(value))


def is_indicator(value: Value) -> bool:
    return is_boolean(value) or bool(np.isin(np.nan_to_num(doubles(value)), (0, 1)).all())


def bitwise(function: np.ufunc, on_booleans: Function) -> Function:
    """On 0 and 1 the two meanings agree. Other whole numbers are flags."""

    def apply(*values: Value) -> Value:
        gaps = missing(values[0]) | missing(values[1])
        if all(map(is_boolean, values)) or (np.any(gaps) and all(map(is_indicator, values))):
            return on_booleans(*values)
        numbers = [np.nan_to_num(doubles(value)) for value in values]
        if any((part % 1).any() for part in numbers):
            raise DataError("& and | need conditions, in brackets, as in (x > 1) & (z < 2)")
        whole = [n.astype(np.int64) if _exact(v) is None else _exact(v) for v, n in zip(values, numbers, strict=True)]
        return typed(np.where(gaps, np.nan, function(*whole)) if np.any(gaps) else function(*whole))

    return apply


def invert(value: Value) -> Value:
    if not is_indicator(value):
        raise DataError("~ needs a condition in brackets, as in ~(x > 1), or a column of 0 and 1")
    return logical_not(value)


def choose(condition: Value, if_true: Value, if_false: Value) -> Value:
    holds, sides = truth(condition), [if_true, if_false]
    is_unknown = np.isnan(holds).any()
    if not all(map(is_numeric, sides)):
        chosen = np.where(holds == 1, *(np.asarray(_as_objects(side), object) for side in sides))
        return typed(np.where(np.isnan(holds), np.array(None), chosen))
    whole = list(map(_exact, sides))
    if is_unknown or any(side is None for side in whole):
        return typed(np.where(np.isnan(holds), np.nan, np.where(holds == 1, *map(doubles, sides))))
    chosen = np.where(holds == 1, *whole)
    return typed(chosen.astype(bool) if all(map(is_boolean, sides)) else chosen)

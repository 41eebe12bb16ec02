"""The elementwise functions of a term, by the names under which they are saved. None can reach beyond its arguments."""

import operator
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmgen.data.column import Column, Kind
from glmgen.data.reading import read_column
from glmgen.data.times import as_times
from glmgen.errors import DataError
from glmgen.formula.arithmetic import (
    Function,
    bitwise,
    booleans,
    check_comparable,
    choose,
    comparison,
    doubles,
    in_doubles,
    invert,
    is_boolean,
    is_numeric,
    logical,
    logical_not,
    missing,
    truth,
    typed,
)
from glmgen.formula.values import Marked, Value, as_column, to_python

_ON_DOUBLES = (
    *("divide", "sqrt", "cbrt", "reciprocal", "hypot", "exp", "exp2", "expm1", "log2", "log10", "log1p", "logaddexp"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "sinh", "cosh", "tanh"),
    *("arcsinh", "arccosh", "arctanh", "deg2rad", "radians"),
)
_KEEPING_WHOLE = (
    *("add", "subtract", "multiply", "floor_divide", "mod", "power", "negative", "positive", "square", "abs", "sign"),
    *("floor", "ceil", "trunc", "minimum", "maximum"),
)
_RELATIONS = ("eq", "ne", "lt", "le", "gt", "ge")
# NumPy has a function of each of these names, with the same meaning.
NUMPY_NAMES = frozenset({*_ON_DOUBLES, *_KEEPING_WHOLE, "log", "clip", "round", "where", "isin", "digitize"}) | {
    *("logical_and", "logical_or", "logical_not")
}
TIME_PARTS = ("year", "quarter", "month", "day", "hour", "minute", "dayofweek", "weekday", "dayofyear", "days")
TEXT_METHODS = ("lower", "upper", "strip", "len", "startswith", "endswith")


def _log(x: Value, base: Value = None) -> Value:
    natural = in_doubles(np.log)
    return natural(x) if base is None else FUNCTIONS["divide"](natural(x), natural(base))


def _caret(left: Value, right: Value) -> Value:
    return FUNCTIONS["ne" if is_boolean(left) and is_boolean(right) else "power"](left, right)


def _clip(x: Value, lower: Value = None, upper: Value = None) -> Value:
    x = x if lower is None else FUNCTIONS["maximum"](x, lower)
    return x if upper is None else FUNCTIONS["minimum"](x, upper)


def _round(x: Value, decimals: int = 0) -> Value:
    return in_doubles(partial(np.round, decimals=operator.index(decimals)), keeps_whole=True)(x)


def _between(x: Value, left: Value, right: Value, inclusive: str = "both") -> Value:
    above, below = {"both": ("ge", "le"), "left": ("ge", "lt"), "right": ("gt", "le"), "neither": ("gt", "lt")}[
        inclusive
    ]
    return FUNCTIONS["logical_and"](FUNCTIONS[above](x, left), FUNCTIONS[below](x, right))


def _is_in(x: Value, values: Iterable[object]) -> Value:
    listed = [values] if isinstance(values, str) or is_numeric(values) else list(values)
    for value in listed:
        check_comparable(x, value)
    labels = as_column(x, 1, "x").as_factor()
    return booleans(np.append(pd.Index(labels.levels).isin(listed), False)[labels.values], missing(x))


def _digitize(x: Value, bins: Iterable[float], right: bool = False) -> Value:
    return Column(Kind.INTEGER, np.digitize(doubles(x), np.asarray(bins, float), right), gaps=missing(x))


def _by_level(x: Value, change: Callable[[Any], object]) -> Column:
    """Each distinct value is changed once. A missing one stays so."""
    labels = as_column(x, 1, "x").as_factor()
    changed = np.fromiter((*map(change, labels.declared_levels), None), object)
    used, codes = np.unique(labels.values, return_inverse=True)
    return read_column(changed[used], "the result").take(codes)


def _convert(x: Value, kind: str) -> Value:
    if kind == "category":
        return as_column(x, 1, "x").as_factor()
    if kind == "str":
        return _by_level(x, str)
    if kind == "bool":
        return booleans(truth(x) == 1, missing(x))
    if isinstance(x, Column) and x.kind is Kind.TIME:
        return read_column(x.to_series().astype(np.int64), "the result")
    if isinstance(x, Column | Marked) and not is_numeric(x):
        x = _by_level(x, int if kind == "int" else float)
    numbers = doubles(x)
    if kind == "float":
        return typed(numbers)
    if isinstance(x, Column) and x.kind is Kind.INTEGER:
        return x
    return typed(np.trunc(numbers).astype(np.int64) if (np.abs(numbers) < 2.0**63).all() else np.trunc(numbers))


def _as_numeric(x: Value, kind: str = "float") -> Value:
    if isinstance(x, Column) and x.kind is Kind.TIME:
        raise DataError("of times, say the unit, as in (t - t.min()).dt.days")
    if isinstance(x, Marked) or (isinstance(x, Column) and x.kind is Kind.FACTOR):
        raise DataError("of a factor, write x.astype(float) for its labels as numbers, or x.map({…}) for scores")
    return _convert(x, kind)


def _vector(*items: Any) -> object:
    """R's c(…). Arithmetic on it goes by element, where + joins Python's lists."""
    flat = [part for item in items for part in (item if np.ndim(item) else [item])]
    return np.array(flat) if all(map(is_numeric, flat)) else flat


def _fill_missing(x: Value, value: Value = 0.0) -> Value:
    if isinstance(x, Column) and x.kind is Kind.FACTOR and not isinstance(value, Column):
        levels = list(dict.fromkeys([*x.declared_levels, value]))
        return Column(Kind.FACTOR, np.where(x.values < 0, levels.index(value), x.values), pd.Index(levels))
    return choose(booleans(missing(x), False), value, x)


def _map(x: Value, table: Mapping[object, object], keeps_others: bool = False) -> Value:
    changed = _by_level(x, lambda level: table.get(level, level if keeps_others else None))
    if not (isinstance(x, Column) and x.kind is Kind.FACTOR and changed.is_labels):
        return changed
    order = dict.fromkeys(table.get(level, level if keeps_others else None) for level in x.declared_levels)
    return changed.with_levels([level for level in order if level is not None], "x", x.is_ordered)


def _combination(*parts: Value) -> Column:
    """The grouping `a:b`. Its levels are the tuples that occur."""
    factors = [as_column(part, 1, "a grouping").as_factor() for part in parts]
    codes, is_missing = np.zeros(len(factors[0]), np.int64), np.any([x.values < 0 for x in factors], axis=0)
    for x in factors:
        codes = np.unique(codes * (len(x.declared_levels) + 1) + x.values, return_inverse=True)[1]
    present = np.flatnonzero(~is_missing)
    _, firsts, codes[present] = np.unique(codes[present], return_index=True, return_inverse=True)
    levels = list(zip(*(x.levels[x.values[present[firsts]]].tolist() for x in factors), strict=True))  # type: ignore[index]
    return Column(Kind.FACTOR, np.where(is_missing, -1, codes), pd.Index(levels, tupleize_cols=False))


def _time_part(name: str, x: Value) -> Value:
    times = x.dt if isinstance(x := to_python(as_times(x)), pd.Series) else x
    name = {"dayofweek": "day_of_week", "weekday": "day_of_week", "dayofyear": "day_of_year"}.get(name, name)
    return typed(times.total_seconds() if name == "total_seconds" else getattr(times, name))


def _of_text(name: str, x: Value, *arguments: str) -> Value:
    return _by_level(x, lambda text: str.__len__(text) if name == "len" else getattr(str, name)(text, *arguments))


def _version_1(on_booleans: str, otherwise: Function) -> Function:
    return lambda *values: (FUNCTIONS[on_booleans] if all(map(is_boolean, values)) else otherwise)(*values)


FUNCTIONS: dict[str, Function] = {
    **{name: in_doubles(getattr(np, name)) for name in _ON_DOUBLES},
    **{name: in_doubles(getattr(np, name), keeps_whole=True) for name in _KEEPING_WHOLE},
    **{name: comparison(getattr(operator, name)) for name in _RELATIONS},
    **{name: partial(_time_part, name) for name in (*TIME_PARTS, "total_seconds")},
    **{name: partial(_of_text, name) for name in TEXT_METHODS},
    "log": _log,
    "exp10": in_doubles(lambda x: 10.0**x),
    "logit": in_doubles(lambda p: np.log(p) - np.log1p(-p)),
    "expit": in_doubles(lambda x: np.exp(-np.logaddexp(0, -x))),
    "caret": _caret,
    "clip": _clip,
    "round": _round,
    "between": _between,
    "isin": _is_in,
    "digitize": _digitize,
    "where": choose,
    "logical_and": logical(0),
    "logical_or": logical(1),
    "logical_not": logical_not,
    "bitwise_and": bitwise(np.bitwise_and, logical(0)),
    "bitwise_or": bitwise(np.bitwise_or, logical(1)),
    "invert": invert,
    "convert": _convert,
    "as_numeric": _as_numeric,
    "as_integer": partial(_as_numeric, kind="int"),
    "vector": _vector,
    "is_missing": lambda x: booleans(missing(x), False),
    "fill_missing": _fill_missing,
    "combination": _combination,
    "map": _map,
    "replace": partial(_map, keeps_others=True),
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "dict": lambda keys, items: dict(zip(keys, items, strict=True)),
}
# The coefficients of a model in format version 1 belong to columns that had NumPy's meanings.
FUNCTIONS |= {
    "version 1 add": _version_1("logical_or", FUNCTIONS["add"]),
    "version 1 negative": _version_1("logical_not", FUNCTIONS["negative"]),
    "version 1 invert": _version_1("logical_not", lambda x: FUNCTIONS["subtract"](-1, x)),
    "version 1 caret": bitwise(np.bitwise_xor, FUNCTIONS["ne"]),
    "version 1 exp10": in_doubles(lambda x: x**10),
    # Under these names they do not keep a row with a missing value, which the fit had left out.
    **{f"version 1 {name}": FUNCTIONS[name] for name in ("is_missing", "fill_missing", "where")},
}

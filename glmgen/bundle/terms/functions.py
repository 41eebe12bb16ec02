"""The elementwise functions of a term, in C. Each has the meaning that `formula/functions.py` gives it."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from glmgen.bundle.terms.code import (
    TIMES,
    Code,
    Label,
    NoCError,
    Number,
    Several,
    Spelt,
    Time,
    as_double,
    labels_of,
    table_of,
)
from glmgen.data.times import holds_dates

_IN_LIBM = (
    *("sqrt", "cbrt", "hypot", "exp", "exp2", "expm1", "log2", "log10", "log1p", "sin", "cos", "tan", "sinh", "cosh"),
    *("tanh", "floor", "ceil", "trunc"),
)
_NUMBERS = {
    **{name: f"{name}({{0}}{', {1}' * (name == 'hypot')})" for name in _IN_LIBM},
    **{f"arc{name}": f"a{name}({{0}})" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **dict.fromkeys(("deg2rad", "radians"), f"{{0}} * {np.pi / 180!r}"),
    "arctan2": "atan2({0}, {1})",
    "power": "isunordered({0}, {1}) ? NAN : pow({0}, {1})",
    "floor_divide": "floor(({0} - @mod({0}, {1})) / {1} + 0.5)",
    "square": "{0} * {0}",
    "reciprocal": "1 / {0}",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "exp10": "pow(10, {0})",
    "logit": "log({0}) - log1p(-{0})",
    "expit": "1 / (1 + exp(-{0}))",
    "logaddexp": "fmax({0}, {1}) + log1p(exp(-fabs({0} - {1})))",
    "version 1 exp10": "pow({0}, 10)",
}
# Of times, these give a time.
_KEEPING_TIME = {
    **{name: f"{{0}} {sign} {{1}}" for name, sign in (("add", "+"), ("subtract", "-"), ("multiply", "*"))},
    "divide": "{0} / {1}",
    "mod": "@mod({0}, {1})",
    "negative": "-{0}",
    "positive": "{0}",
    "abs": "fabs({0})",
    "minimum": "isunordered({0}, {1}) ? NAN : fmin({0}, {1})",
    "maximum": "isunordered({0}, {1}) ? NAN : fmax({0}, {1})",
}
_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_CONDITIONS = {
    **{name: f"isunordered({{0}}, {{1}}) ? NAN : (double)({{0}} {sign} {{1}})" for name, sign in _RELATIONS.items()},
    **dict.fromkeys(("logical_not", "invert"), "isnan({0}) ? NAN : (double)({0} == 0)"),
    "logical_and": "{0} == 0 || {1} == 0 ? 0 : isunordered({0}, {1}) ? NAN : 1",
    "logical_or": "fabs({0}) > 0 || fabs({1}) > 0 ? 1 : isunordered({0}, {1}) ? NAN : 0",
    "is_missing": "isnan({0}) ? 1 : 0",
}
_CLOCK = {
    "hour": "floor(@mod({0}, 86400) / 3600)",
    "minute": "floor(@mod({0}, 3600) / 60)",
    **dict.fromkeys(("dayofweek", "weekday"), "@mod(floor({0} / 86400) + 3, 7)"),
    "days": "floor({0} / 86400)",
    "total_seconds": "{0}",
    **{name: f"@calendar({{0}}, {k})" for k, name in enumerate(("year", "quarter", "month", "day", "dayofyear"))},
}
_OF_DURATIONS = ("days", "total_seconds")
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_ZONED_YEARS = ("1900", "2100")


def is_time(value: Any) -> bool:
    return isinstance(value, (Time, *TIMES)) or (isinstance(value, Label) and holds_dates(value.table))


def takes_times(name: str) -> bool:
    return name in _CLOCK or name == "subtract" or name in _RELATIONS


def call(code: Code, name: str, *values: Any, **keywords: Any) -> Any:
    """Some value is computed. A function of a basis applies to each of its columns."""
    if name == "combination":
        return Several(values)
    if widths := [len(value.parts) for value in values if isinstance(value, Several)]:
        columns = ([x.parts[k] if isinstance(x, Several) else x for x in values] for k in range(widths[0]))
        return Several(tuple(call(code, name, *each, **keywords) for each in columns))
    if name in _OTHERS:
        return _OTHERS[name](code, *values, **keywords)
    if name in _CLOCK:
        seconds = code.double(values[0]) if name in _OF_DURATIONS else _local(code, values[0])
        return Number(code.let(_CLOCK[name].format(seconds)))
    if zones := [value.zone for value in values if isinstance(value, Time) and value.zone]:
        values = tuple(_in_zone(value, zones[0]) if isinstance(value, str) else value for value in values)
    if (form := (_NUMBERS | _KEEPING_TIME | _CONDITIONS).get(name)) is None:
        raise NoCError(f"it applies {name} to a number")
    result = code.let(form.format(*map(code.double, values)))
    is_ratio = name == "divide" and all(map(is_time, values))
    return _like(result, values) if name in _KEEPING_TIME and not is_ratio else Number(result, name in _CONDITIONS)


def _like(c: str, values: Iterable[Any]) -> Number | Time:
    times = [value for value in values if is_time(value)]
    own = [value for value in times if isinstance(value, Time)]
    if not times:
        return Number(c)
    return Time(c, zone=own[0].zone) if own else Time(c)


def _is_boolean(value: Any) -> bool:
    return value.is_boolean if isinstance(value, Number) else isinstance(value, bool | np.bool_)


def _in_zone(written: str, zone: str) -> pd.Timestamp:
    """Beside a time with a zone, one that is written without is local."""
    return time if (time := pd.Timestamp(written)).tz else time.tz_localize(zone)


def _local(code: Code, time: Any) -> str:
    if not isinstance(time, Time) or time.zone in (None, "UTC"):
        return code.double(time)
    starts, shifts = _shifts(time.zone)
    return code.let(f"{time.c} + {code.table(shifts)}[@count_up_to({time.c}, {code.table(starts)}, {len(starts)})]")


@cache
def _shifts(zone: str) -> tuple[Any, Any]:
    """When a zone's clocks change, and how far ahead they are before the first change and after each."""

    def ahead(seconds: Any) -> Any:
        times = pd.to_datetime(seconds, unit="s", utc=True)
        return (times.tz_convert(zone).tz_localize(None) - times.tz_localize(None)).total_seconds().to_numpy()

    first, last = (int(as_double(pd.Timestamp(year))) for year in _ZONED_YEARS)
    days = np.arange(first, last, 86400)
    changes = np.flatnonzero(np.diff(ahead(days)))
    low, high = days[changes], days[changes + 1]
    while (high - low > 1).any():
        is_before = ahead(middle := (low + high) // 2) == ahead(low)
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return np.r_[days[0], high, days[-1]], np.r_[np.nan, ahead(np.r_[days[0], high]), np.nan]


def _log(code: Code, x: Any, base: Any = None) -> Any:
    return Number(code.let(f"log({code.double(x)})" + ("" if base is None else f" / log({code.double(base)})")))


def _clip(code: Code, x: Any, lower: Any = None, upper: Any = None) -> Any:
    x = x if lower is None else call(code, "maximum", x, lower)
    return x if upper is None else call(code, "minimum", x, upper)


def _round(code: Code, x: Any, decimals: int = 0) -> Any:
    (out, back), factor = "*/" if decimals >= 0 else "/*", repr(10.0 ** abs(decimals))
    return Number(code.let(f"rint({code.double(x)} {out} {factor}) {back} {factor}"))


def _between(code: Code, x: Any, left: Any, right: Any, inclusive: str = "both") -> Any:
    above = call(code, "ge" if inclusive in ("both", "left") else "gt", x, left)
    return call(code, "logical_and", above, call(code, "le" if inclusive in ("both", "right") else "lt", x, right))


def _is_in(code: Code, x: Any, values: Any) -> Any:
    place, _ = code.find([c := code.double(x)], list(map(as_double, [values] if np.isscalar(values) else values)))
    return Number(code.let(f"isnan({c}) ? NAN : (double)({place} >= 0)"), True)


def _digitize(code: Code, x: Any, bins: Any, right: bool = False) -> Any:
    edges, c = np.asarray(bins, float), code.double(x)
    rising = code.table(np.nextafter(np.sort(edges), np.inf) if right else np.sort(edges))
    count = f"{len(edges)} - " * bool(edges[0] > edges[-1]) + f"@count_up_to({c}, {rising}, {len(edges)})"
    return Number(code.let(f"isnan({c}) ? NAN : (double)({count})"))


def _where(code: Code, condition: Any, if_true: Any, if_false: Any) -> Any:
    holds, sides = code.double(condition), (if_true, if_false)
    if not any(isinstance(side, Label | str) for side in sides):
        result = code.let(f"isnan({holds}) ? NAN : {holds} != 0 ? {code.double(if_true)} : {code.double(if_false)}")
        return Number(result, True) if all(map(_is_boolean, sides)) else _like(result, sides)
    if any(isinstance(side, Number | Time | Spelt) for side in sides):
        raise NoCError("it chooses between labels and numbers")
    first, second = (labels_of(side.table) if isinstance(side, Label) else [side] for side in sides)
    a, b = (code.place(side) if isinstance(side, Label) else "0" for side in sides)
    choice = f"isnan({holds}) ? {len(first) + len(second)} : {holds} != 0 ? {a} : {len(first)} + {b}"
    return Label(code.let(choice, "int"), table_of([*first, *second]))


def _fill_missing(code: Code, x: Any, value: Any = 0.0) -> Any:
    gaps = Number(code.let(f"{code.table(x.table.missing)}[{code.place(x)}]")) if isinstance(x, Label) else None
    return _where(code, gaps or call(code, "is_missing", x), value, x)


def _map(code: Code, x: Any, table: Mapping[Any, Any], keeps_others: bool = False) -> Any:
    place, order = code.find([c := code.double(x)], list(map(as_double, table)))
    results = [list(table.values())[k] for k in order]
    if any(isinstance(result, str) for result in results) and not keeps_others:
        return Label(code.let(f"{place} < 0 ? {len(results)} : {place}", "int"), table_of(results))
    numbers = code.table(list(map(as_double, results)))
    return Number(code.let(f"{place} < 0 ? {c if keeps_others else 'NAN'} : {numbers}[{place}]"))


def _convert(code: Code, x: Any, kind: str = "float") -> Any:
    c = x.c if isinstance(x, Spelt) else code.double(x)
    if kind in ("str", "category"):
        return Spelt(c)
    if isinstance(x, Time):
        if x.unit is None:
            raise NoCError("it turns a computed time into a number")
        return Number(code.let(f"{c} * {_PER_SECOND[x.unit]!r}"))
    return call(code, "ne", Number(c), 0) if kind == "bool" else Number(code.let(f"trunc({c})") if kind == "int" else c)


def _bitwise(sign: str, logical: str, code: Code, left: Any, right: Any) -> Any:
    truth = call(code, logical, left, right)
    if _is_boolean(left) and _is_boolean(right):
        return truth
    a, b = code.double(left), code.double(right)
    flags = f"(double)((long long){a} {sign} (long long){b})"
    return Number(code.let(f"fabs({a}) + fabs({b}) < 0x1p62 ? {flags} : isunordered({a}, {b}) ? {truth.c} : NAN"))


def _by_type(on_booleans: str, otherwise: str, *first: float) -> Callable[..., Any]:
    return lambda code, *values: (
        call(code, on_booleans, *values) if all(map(_is_boolean, values)) else call(code, otherwise, *first, *values)
    )


_OTHERS: dict[str, Callable[..., Any]] = {
    "log": _log,
    "clip": _clip,
    "round": _round,
    "between": _between,
    "isin": _is_in,
    "digitize": _digitize,
    "map": _map,
    "replace": partial(_map, keeps_others=True),
    "caret": _by_type("ne", "power"),
    "bitwise_and": partial(_bitwise, "&", "logical_and"),
    "bitwise_or": partial(_bitwise, "|", "logical_or"),
    "as_integer": partial(_convert, kind="int"),
    **dict.fromkeys(("convert", "as_numeric"), _convert),
    **dict.fromkeys(("where", "version 1 where"), _where),
    **dict.fromkeys(("fill_missing", "version 1 fill_missing"), _fill_missing),
    "version 1 is_missing": _by_type("is_missing", "is_missing"),
    "version 1 add": _by_type("logical_or", "add"),
    "version 1 negative": _by_type("logical_not", "negative"),
    "version 1 invert": _by_type("logical_not", "subtract", -1.0),
    "version 1 caret": partial(_bitwise, "^", "ne"),
}

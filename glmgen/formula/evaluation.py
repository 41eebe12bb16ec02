"""Evaluate a term's tree on a frame. The first time, in the fit, also freezes all that it takes from other rows."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmgen.data.column import Column, Kind
from glmgen.data.frame import Frame
from glmgen.data.times import holds_dates
from glmgen.errors import DataError, GlmgenWarning, warn
from glmgen.formula.arithmetic import doubles, is_boolean, is_indicator, is_numeric
from glmgen.formula.contrasts import MARKINGS
from glmgen.formula.counting import counted_aggregate, counted_state
from glmgen.formula.functions import FUNCTIONS
from glmgen.formula.smooths import SMOOTHS, main_effects
from glmgen.formula.transforms import options_of, transform
from glmgen.formula.tree import Aggregate, Call, Constant, Elementwise, Marking, Name, Node, Opaque, Transform
from glmgen.formula.values import (
    Basis,
    Marked,
    Value,
    as_column,
    is_labels,
    label_column,
    number_columns,
    read_result,
    to_python,
    varies,
)

OWN_TRANSFORM = "the caller's"  # Its first argument is the function.


@contextmanager
def evaluating(name: str) -> Iterator[None]:
    """Whatever goes wrong inside a term is the data's error, with the term's name."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        cause = error if isinstance(error, DataError) else f"{type(error).__name__}: {error}"
        raise DataError(f"cannot evaluate {name}: {cause}") from error


def evaluate(node: Node, frame: Frame) -> Value:
    """The value of a tree that is frozen."""
    if not isinstance(node, Call):
        return frame[node.column] if isinstance(node, Name) else node.value
    if isinstance(node, Aggregate) or (isinstance(node, Transform) and node.state is None):
        raise DataError(f"its {node.function} was not frozen by the fit. Fit the model again.")
    state = copy.deepcopy(node.state) if isinstance(node, Transform) else {}
    return apply(node, [evaluate(child, frame) for child in node.children], frame.n_rows, state)


def freeze(node: Node, frame: Frame) -> tuple[Node, Value]:
    """The value, and the tree that gives each of these rows the same value whatever rows it is among."""
    if not isinstance(node, Call):
        return node, evaluate(node, frame)
    pairs = [freeze(child, frame) for child in node.children]
    node, values = node.with_children([child for child, _ in pairs]), [value for _, value in pairs]
    if isinstance(node, Opaque):
        node, value = _with_its_types(node, values, frame.n_rows)
    elif isinstance(node, Transform):
        if node.state is None and frame.counts is not None:
            node = replace(node, state=counted_state(node, values, frame.counts, apply))
        node = replace(node, state=copy.deepcopy(node.state or {}))
        value = apply(node, values, frame.n_rows, node.state)
    elif isinstance(node, Aggregate) and frame.counts is not None:
        value = counted_aggregate(node, values, frame.counts, apply)
    else:
        value = apply(node, values, frame.n_rows, None)
        if node.function == "caret" and not is_boolean(value) and all(varies(v) and is_indicator(v) for v in values):
            warn(GlmgenWarning("^ between two columns of 0 and 1 is a power. For one or the other, write !=."))
    return (node if varies(value) else Constant(value)), value


def apply(node: Call, values: Sequence[Value], n_rows: int, state: Any) -> Value:
    count = len(node.arguments)
    arguments, keywords = list(values[:count]), dict(zip(node.keywords, values[count:], strict=True))
    if isinstance(node, Elementwise):
        if node.function in ("list", "tuple", "vector") and any(map(varies, values)):
            raise DataError("a list cannot hold columns here")
        return FUNCTIONS[node.function](*arguments, **keywords)
    if isinstance(node, Marking):
        marked = MARKINGS[node.function](as_column(arguments[0], n_rows, "its argument"), *arguments[1:], **keywords)
        is_inherited = isinstance(arguments[0], Marked) and marked.reference is None
        return replace(marked, reference=arguments[0].reference) if is_inherited else marked  # type: ignore[attr-defined]
    if isinstance(node, Aggregate):
        return _aggregate(node.function, *arguments, **keywords)
    if isinstance(node, Opaque):
        names = {f"_{k}": _for_python(value, node.takes_stored) for k, value in enumerate(arguments)}
        return read_result(eval(node.function, names), n_rows, "the result")
    if node.function == OWN_TRANSFORM:
        function, *given = (_for_python(value, False) for value in arguments)
        return read_result(function(*given, **keywords, _state=state), n_rows, "the result")
    x = arguments[0].original if isinstance(arguments[0], Basis) else doubles(arguments[0])
    if node.function in SMOOTHS:
        options = options_of(node.function, [doubles(v) if varies(v) else v for v in arguments], keywords)
        columns = transform(node.function, x, options, state)
        return Basis(columns, columns, redundant=0, unused=main_effects(state))
    result = transform(node.function, x, options_of(node.function, arguments, keywords), state)
    return read_result(result, n_rows, "the result")


def _aggregate(function: str, x: Value, *arguments: Any, **keywords: Any) -> object:
    is_exact = function in ("min", "max", "size") or not is_numeric(x)
    series = pd.Series(to_python(x) if is_exact else doubles(x))
    series = series.astype(object).dropna() if holds_dates(x) and function != "size" else series
    result = len(series) if function == "size" else getattr(series, function)(*arguments, **keywords)
    return result.to_numpy() if isinstance(result, pd.Series) else read_result(result, -1, "")


def _for_python(value: Value, as_stored: bool) -> Any:
    if not isinstance(value, Column):
        return to_python(value)
    if value.kind is Kind.TEXT and as_stored:
        return value.to_series().astype("category")
    if not value.is_numeric:
        return value.to_series()
    if as_stored and value.kind is not Kind.NUMBER:
        series = value.to_series()
        return series.astype(np.int64) if series.dtype.kind in "iu" and series.dtype.itemsize < 8 else series
    return pd.Series(doubles(value), copy=True)


def _with_its_types(node: Opaque, values: Sequence[Value], n_rows: int) -> tuple[Opaque, Value]:
    """Python is given doubles, in which nothing wraps round, unless it needs whole numbers as they are."""
    kinds = {value.kind for value in values if isinstance(value, Column)}
    stored, has_whole = replace(node, takes_stored=True), bool(kinds & {Kind.INTEGER, Kind.BOOLEAN})
    try:
        in_doubles = apply(node, values, n_rows, None)
    except Exception:
        if not has_whole and Kind.TEXT not in kinds:
            raise
        return stored, apply(stored, values, n_rows, None)
    try:
        as_stored = apply(stored, values, n_rows, None) if has_whole else None
    except Exception:
        return node, in_doubles
    if as_stored is None or not varies(as_stored):
        return node, in_doubles
    has_long = any(isinstance(v, Column) and v.kind is Kind.INTEGER and abs(doubles(v)).max() > 2**53 for v in values)
    if has_long or is_labels(as_stored):
        return stored, as_stored
    if same_values(as_stored, in_doubles, slice(None), n_rows):
        return node, in_doubles
    with suppress(Exception):  # Python's own integers cannot wrap round, and its booleans add up.
        unbounded = [_for_python(v, True).astype(object) if varies(v) and is_numeric(v) else v for v in values]
        if same_values(apply(stored, unbounded, n_rows, None), as_stored, slice(None), n_rows):
            return stored, as_stored
    problem = "a function in a term gives other numbers for integers than for doubles, which it is given"
    advice = "Convert the column to floats to say that this is meant, or compute the term in a column of its own."
    warn(GlmgenWarning(f"{problem}. {advice}"))
    return node, in_doubles


def same_values(part: Value, whole: Value, rows: Any, n_rows: int) -> bool:
    """Whether the value of some rows is what they have among all."""
    count = len(np.arange(n_rows)[rows])
    if is_labels(part) or is_labels(whole) or (isinstance(whole, Column) and whole.kind is Kind.TIME):
        labels = label_column(part, count, ""), label_column(whole, n_rows, "").take(rows)
        return labels[0].to_series().astype(object).equals(labels[1].to_series().astype(object))
    found, expected = number_columns(part, count, ""), number_columns(whole, n_rows, "")
    return len(found) == len(expected) and all(
        np.allclose(a, b[rows], rtol=1e-9, atol=1e-12 * float(np.nanmedian(np.abs(b[rows] * 1.0))), equal_nan=True)
        for a, b in zip(found, expected, strict=True)
    )

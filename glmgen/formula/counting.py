"""What an aggregate or a transform learns from rows that count several times, or not at all."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from glmgen.arrays import Array, Indices
from glmgen.data.column import Column
from glmgen.formula.arithmetic import doubles, is_numeric
from glmgen.formula.moments import NOTHING, Totals, next_sums, state_of, statistic
from glmgen.formula.smooths import SMOOTHS, centre
from glmgen.formula.transforms import SPLINES, TRANSFORMS, options_of
from glmgen.formula.tree import Aggregate, Call, Transform
from glmgen.formula.values import Basis, Value

# Where rows must truly be repeated, as for a spline's knots, greater counts are scaled down to about this total.
_MOST_REPEATED = 1_000_000

# From a node, its children's values, their number of rows, and any state to fill in.
Apply = Callable[[Call, Sequence[Value], int, Any], Value]


def counted_aggregate(node: Aggregate, values: Sequence[Value], counts: Array, apply: Apply) -> Value:
    x, name = values[0], node.function
    if name == "size":
        return counts.sum().item()
    if name in ("min", "max") or not (isinstance(x, Column) and is_numeric(x)):
        rows = np.flatnonzero(counts) if name in ("min", "max") else _repeats(counts)
        return apply(node, _taken(values, rows), len(rows), None)
    keywords = dict(zip(node.keywords, values[len(node.arguments) :], strict=True))
    if name in ("median", "quantile"):
        return _quantile(doubles(x), _as_repeats(counts), keywords.get("q", values[1] if values[1:] else 0.5))
    counts = counts if name == "sum" else _as_repeats(counts)
    return statistic(name, _totals(doubles(x), counts, 2), keywords.get("ddof", 1))


def counted_state(node: Transform, values: Sequence[Value], counts: Array, apply: Apply) -> dict[str, Any]:
    name = node.function
    if name in TRANSFORMS and name not in (*SPLINES, *SMOOTHS) and isinstance(values[0], Column):
        rows = np.flatnonzero(counts)
        apply(node, _taken(values, rows), len(rows), {})  # It checks the arguments.
        options = _options(node, values)
        totals = _totals(doubles(values[0]), _as_repeats(counts), int(options.get("degree", 1)) + 1)
        return state_of(name, options, totals) or {}
    rows = np.flatnonzero(counts) if name in SMOOTHS else _repeats(counts)
    state: dict[str, Any] = {}
    basis = apply(node, _taken(values, rows), len(rows), state)
    if name in SMOOTHS and isinstance(basis, Basis):  # Its knots are among the distinct values, so only centres move.
        means = [np.average(column, weights=counts[rows]) for column in basis.columns.values()]
        centre(state, means)
    if name == "bs" and not counts.all():
        _reach_every_row(state, _options(node, values), doubles(values[0]))
    return state


def _options(node: Transform, values: Sequence[Value]) -> dict[str, Any]:
    count = len(node.arguments)
    return options_of(node.function, values[:count], dict(zip(node.keywords, values[count:], strict=True)))


def _reach_every_row(state: dict[str, Any], options: Mapping[str, Any], x: Array) -> None:
    """A B-spline refuses rows beyond its ends, even those that count 0. Wider ends change the basis but not the fit."""
    for end, extreme in (("lower_bound", np.nanmin(x)), ("upper_bound", np.nanmax(x))):
        if options[end] is None and options["extrapolation"] == "raise":
            state["knots"] = [float(extreme) if knot == state[end] else knot for knot in state["knots"]]
            state[end] = float(extreme)


def _as_repeats(counts: Array) -> Array:
    """Sampling weights may total less than the rows, too few for a spread, and are then scaled up."""
    return counts * max(np.count_nonzero(counts) / counts.sum(), 1.0)


def _repeats(counts: Array) -> Indices:
    """The rows, each as often as it counts. Counts that are not whole, or too many, are kept in proportion."""
    total, is_counted = counts.sum(), counts > 0
    if (counts % 1).any() or total > _MOST_REPEATED:
        wanted = min(100 * is_counted.sum(), _MOST_REPEATED) if total <= _MOST_REPEATED else _MOST_REPEATED
        counts = is_counted * np.maximum(np.round(counts * wanted / total), 1)
    return np.repeat(np.arange(len(counts)), counts.astype(np.intp))


def _taken(values: Sequence[Value], rows: Indices) -> list[Value]:
    def taken(value: Value) -> Value:
        if isinstance(value, Basis):
            columns = {key: column[rows] for key, column in value.columns.items()}
            return Basis(columns, np.column_stack(list(columns.values())))
        return value.take(rows) if isinstance(value, Column) else value

    return list(map(taken, values))


def _totals(x: Array, counts: Array, terms: int) -> Totals:
    totals, is_counted = NOTHING, counts > 0
    for _ in range(terms):
        totals = totals.advanced([next_sums(x[is_counted], counts[is_counted], totals)])
    return totals


def _quantile(x: Array, counts: Array, q: Any) -> Any:
    """Between the order statistics, as NumPy's is."""
    order = np.argsort(x)
    order = order[(counts[order] > 0) & ~np.isnan(x[order])]
    ends = counts[order].cumsum()
    place = np.asarray(q, float) * (ends[-1] - 1)
    below, above = (
        x[order[np.searchsorted(ends, np.floor(place) + k, "right").clip(max=len(order) - 1)]] for k in (0, 1)
    )
    found = below + place % 1 * (above - below)
    return found if found.ndim else float(found)

"""Whether a numeric variable has a slope in a model, and where the model jumps as it moves."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array, Indices, Mask
from glmgen.data.column import Column, Kind
from glmgen.data.frame import Frame
from glmgen.distributions.inversion import least_double
from glmgen.formula.evaluation import evaluate, evaluating
from glmgen.formula.slopes import slopes_of
from glmgen.formula.terms import Terms
from glmgen.formula.tree import Constant, Node, inputs, walk
from glmgen.formula.values import Basis, as_column
from glmgen.inference.estimate import Spread
from glmgen.inference.typical import Typical

_POINTS, _MOST_JUMPS = 500, 20
# A hinge has a threshold but no jump. Its columns differ on the two sides by far less than this share of their size.
_ROUNDING = 1e-9


class Shape(NamedTuple):
    """`jumps` has the doubles on both sides of each. It is None if they are many, or move with another variable."""

    has_slope: bool
    jumps: list[tuple[float, float]] | None


def shape_of(slots: Sequence[Terms], name: str, spread: Spread, typical: Typical) -> Shape:
    """`slots` have the terms and the offsets that use the variable."""
    others = typical.grid(
        [column for column in dict.fromkeys(c for terms in slots for c in terms.inputs) if column != name], 1000
    )[0]
    x = _points_to_try(slots, spread)
    frame = _crossed(others, name, x, [0])
    slopes = [slopes_of(terms, frame, name, (spread.low, spread.high)) for terms in slots]
    has_slope = any(each.designs or each.offset is not None for each in slopes)
    steps = [node for each in slopes for node in each.steps]
    if not steps:
        return Shape(has_slope, [])
    if any(inputs(node) != [name] for node in steps):
        return Shape(has_slope, None)
    places = np.flatnonzero(_differ(steps, name, x[:-1], x[1:]))
    if len(places) > _MOST_JUMPS:
        return Shape(has_slope, None)

    def has_changed(some: Indices, tried: Array) -> Mask:
        return _differ(steps, name, x[places[some]], tried) if len(some) else np.zeros(0, bool)

    above = least_double(has_changed, x[places], x[places + 1])
    pairs = [(float(np.nextafter(value, -np.inf)), float(value)) for value in above]
    return Shape(has_slope, [pair for pair in pairs if any(_jumps(terms, others, name, pair, x) for terms in slots)])


def _points_to_try(slots: Sequence[Terms], spread: Spread) -> Array:
    """An even grid, and the terms' own numbers, between which thresholds may lie closer."""
    named = [np.zeros(0)]
    for node in (node for terms in slots for root in terms.nodes for node in walk(root)):
        if isinstance(node, Constant) and isinstance(node.value, int | float | list | tuple | np.ndarray):
            with suppress(TypeError, ValueError):
                named.append(np.ravel(np.asarray(node.value, float))[:_POINTS])
    numbers = np.concatenate(named)
    beside = [np.nextafter(numbers, side) for side in (-np.inf, np.inf)]
    x = np.unique(np.concatenate([np.linspace(spread.low, spread.high, _POINTS), numbers, *beside]))
    return x[(x >= spread.low) & (x <= spread.high)]


def _crossed(others: Frame, name: str, x: Array, rows: Sequence[int]) -> Frame:
    """Some rows of the other columns, for each value of x in turn."""
    columns = {column: others[column].take(np.tile(rows, len(x))) for column in others.names}
    return Frame.of_columns(columns | {name: Column(Kind.NUMBER, x.repeat(len(rows)))}, len(x) * len(rows))


def _differ(steps: list[Node], name: str, left: Array, right: Array) -> Mask:
    frame, found = Frame.of_columns({name: Column(Kind.NUMBER, np.r_[left, right])}, 2 * len(left)), False
    for node in steps:
        with evaluating(name):
            value = evaluate(node, frame)
        if isinstance(value, Basis):
            columns = list(value.columns.values())
        else:
            columns = [as_column(value, frame.n_rows, name).as_factor().values]
        for codes in columns:
            found = found | (codes[: len(left)] != codes[len(left) :])
    return np.broadcast_to(found, len(left))


def _jumps(terms: Terms, others: Frame, name: str, pair: tuple[float, float], x: Array) -> bool:
    def columns(at: Array) -> Array:
        frame = _crossed(others, name, at, range(others.n_rows))
        values, offset = terms.values(frame)
        design = terms.design(values, frame.n_rows).design
        weights = np.linspace(1, np.pi, design.shape[1])  # Any will do, if they do not cancel.
        return (design.matvec(weights) + (0.0 if offset is None else offset)).reshape(len(at), -1)

    below, above, *ends = columns(np.array([*pair, x[0], x[-1]]))
    return bool(np.abs(above - below).max() > _ROUNDING * np.abs([below, above, *ends]).max())

"""Freeze aggregates and transforms for all partitions, from sums that each partition returns."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmgen.data.column import Column
from glmgen.data.frame import Frame
from glmgen.errors import DataError
from glmgen.formula.arithmetic import doubles, is_numeric
from glmgen.formula.evaluation import OWN_TRANSFORM, apply, evaluate, evaluating, freeze
from glmgen.formula.moments import NOTHING, Sums, Totals, next_sums, state_of, statistic
from glmgen.formula.parsing import Source
from glmgen.formula.smooths import SMOOTHS
from glmgen.formula.transforms import SPLINES, options_of, transform
from glmgen.formula.tree import Aggregate, Call, Constant, Node, Transform, inputs, walk
from glmgen.formula.values import to_python


class Request(NamedTuple):
    term: str
    argument: Node
    so_far: Totals


def partition_sums(request: Request, frame: Frame) -> Sums:
    if frame.counts is not None:
        counts = frame.counts[frame.counts > 0]
        frame = frame.take(frame.counts > 0, inputs(request.argument)).counted(counts)
    with evaluating(request.term):
        value = evaluate(request.argument, frame)
        found = [apply(Aggregate(end, (request.argument,)), [value], frame.n_rows, None) for end in ("min", "max")]
    is_ordered = isinstance(value, Column) and value.is_ordered
    ends = pd.Series(found, dtype=to_python(value).dtype if is_ordered else None)
    counts = np.ones(frame.n_rows) if frame.counts is None else frame.counts
    if not is_numeric(value):
        return Sums(counts.sum(), np.nan, ends, counts.sum())
    return next_sums(doubles(value), counts, request.so_far)._replace(ends=ends)


def settled(
    sources: Sequence[Source], ask: Callable[[list[Request]], list[list[Sums]]], sample: Callable[[list[Call]], Frame]
) -> list[Source]:
    """`ask` is one pass: it answers each request for each partition. Inner transforms are settled first.

    `sample` is another: it gathers the rows on which smooths place their knots.
    """
    known: dict[Node, Totals] = {}
    while ready := {node: source.name for source in sources for node in _ready(source.node)}:
        done: dict[Node, Node] = {}
        smooths = [node for node in ready if node.function in SMOOTHS]
        rows = sample(smooths) if smooths else Frame.of({})
        for node, term in ready.items():
            with evaluating(term):
                if node in smooths:
                    done[node] = freeze(node, rows)[0]
                elif (frozen := _frozen(node, known.get(node, NOTHING))) is not None:
                    done[node] = frozen
        if not done:
            requests = [Request(term, node.arguments[0], known.get(node, NOTHING)) for node, term in ready.items()]
            for node, request, parts in zip(ready, requests, zip(*ask(requests), strict=True), strict=True):
                known[node] = request.so_far.advanced(parts)
        sources = [Source(source.name, _substituted(source.node, done)) for source in sources]
    return list(sources)


def _is_open(node: Node) -> bool:
    return isinstance(node, Aggregate) or (isinstance(node, Transform) and node.state is None)


def _ready(root: Node) -> Iterator[Call]:
    for node in walk(root):
        if isinstance(node, Call) and _is_open(node) and not any(map(_is_open, list(walk(node))[1:])):
            yield node


def _substituted(node: Node, done: dict[Node, Node]) -> Node:
    """A node with nothing to replace in it stays the same object, by which its totals are found."""
    if not isinstance(node, Call):
        return node
    children = [_substituted(child, done) for child in node.children]
    return done.get(node, node) if children == node.children else node.with_children(children)


def _frozen(node: Call, totals: Totals) -> Node | None:
    """None until enough is known."""
    others = node.children[1:]
    if node.function == OWN_TRANSFORM or any(map(inputs, others)):
        raise DataError("on Dask, a transform takes one column and constants")
    values = [None, *(evaluate(child, Frame.of({})) for child in others)]
    count = len(node.arguments)
    keywords = dict(zip(node.keywords, values[count:], strict=True))
    if isinstance(node, Transform):
        options = options_of(node.function, values[:count], keywords)
        if node.function not in SPLINES:
            state = state_of(node.function, options, totals)
        else:
            state = _spline_state(node.function, options, totals.low, totals.high) if totals.norms else None
        return None if state is None else replace(node, state=state)
    if node.function in ("median", "quantile"):
        raise DataError(f"a {node.function} cannot be settled across Dask's partitions. Write its value.")
    if len(totals.norms) <= (node.function in ("std", "var")):
        return None
    if node.function not in ("min", "max", "size") and not is_numeric(totals.low):
        raise DataError(f"on Dask, a {node.function} needs numbers. Of times, take the min or the max.")
    return Constant(statistic(node.function, totals, keywords.get("ddof", 1)))


def _spline_state(name: str, options: dict[str, Any], low: float, high: float) -> dict[str, Any]:
    """A spline can be settled if its state depends on the range alone, so that two spreads of x give the same."""
    states: list[dict[str, Any]] = [{}, {}]
    for power, state in enumerate(states, 1):
        transform(
            name, np.r_[low + (high - low) * np.linspace(0, 1, 2_000, endpoint=False) ** power, high], options, state
        )
    if not all(np.array_equal(value, states[1][key]) for key, value in states[0].items()):
        raise DataError(
            "it cannot be settled across Dask's partitions, because it depends on quantiles or sums of all the rows. "
            "Give it knots=[…] instead of df=, and no constraints='center'."
        )
    return states[0]

"""What a row's value of a term relies on: which of its cells, and whether any other rows."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from glmgen.arrays import Mask
from glmgen.data.column import Column, Kind
from glmgen.data.frame import Frame
from glmgen.errors import DataError
from glmgen.formula.arithmetic import truth
from glmgen.formula.evaluation import evaluate, evaluating, same_values
from glmgen.formula.tree import Aggregate, Call, Elementwise, Name, Node, Opaque, Transform, inputs, walk
from glmgen.formula.values import Marked, Value, as_column

_SEES_MISSING = frozenset({"is_missing", "fill_missing"})
_TRIAL_ROWS = 1000


def lacking(root: Node, frame: Frame) -> list[Mask]:
    """Masks of the rows that lack a value which the term needs. It needs no column that it tests for being missing."""
    if isinstance(root, Name):
        return [] if (gaps := frame[root.column].missing) is None else [gaps]
    tested = _tested(root)

    def within(node: Node) -> list[Mask]:
        if not isinstance(node, Call):
            return lacking(node, frame) if isinstance(node, Name) and node.column not in tested else []
        parts = list(map(within, node.children))
        if node.function == "where" and any(parts[1:]) and _is_plain(node.arguments[0]):
            with suppress(DataError), evaluating(""):
                holds = truth(evaluate(node.arguments[0], frame))
                parts[1:] = [gaps & (holds != 0) for gaps in parts[1]], [gaps & (holds != 1) for gaps in parts[2]]
        return [gaps for part in parts for gaps in part]

    return within(root)


def always_needed(root: Node) -> list[str]:
    """The columns without which no row has a value."""

    def within(node: Node) -> list[str]:
        if not isinstance(node, Call):
            return inputs(node)
        is_choice = node.function == "where" and _is_plain(node.arguments[0])
        return [name for child in node.children[: 1 if is_choice else None] for name in within(child)]

    return [name for name in within(root) if name not in _tested(root)]


def _tested(root: Node) -> set[str]:
    tests = (part for part in walk(root) if isinstance(part, Elementwise) and part.function in _SEES_MISSING)
    return {name for test in tests for name in inputs(test.arguments[0])}


def _is_plain(root: Node) -> bool:
    return not any(isinstance(node, Aggregate | Transform | Opaque) for node in walk(root))


def is_rowwise(node: Node, frame: Frame, value: Value) -> bool:
    """Whether rows keep their values in other company and order. Python's own functions can only be tried."""
    names = inputs(node)
    keys = [frame[name].values for name in names if frame[name].kind is not Kind.TIME]
    if isinstance(value, Marked | Column) and (own := as_column(value, frame.n_rows, "")).kind is not Kind.TIME:
        keys.append(own.values)
    for rows in _trial_rows(keys, frame.n_rows):
        try:
            with evaluating(""):
                if not same_values(evaluate(node, frame.take(rows, names)), value, rows, frame.n_rows):
                    return False
        except DataError:
            return False
    return True


def _trial_rows(keys: Sequence[Any], n_rows: int) -> Iterator[Any]:
    """Shuffled and repeated rows, then each column's low and high halves, and its extremes alone or outnumbered."""
    random = np.random.default_rng(0)
    sample = random.choice(n_rows, min(n_rows, _TRIAL_ROWS), replace=False)
    yield from (sample, sample[::2], np.repeat(sample[:100], 2), np.arange(n_rows - min(n_rows, 2), n_rows))
    for key in keys:
        ranked = sample[np.argsort(key[sample], kind="stable")]
        yield from (half for half in np.array_split(ranked, 2) if len(half))
        yield from (np.array([row]) for row in (key.argmin(), key.argmax(), ranked[len(ranked) // 2]))
        yield from (np.repeat([key.argmin(), key.argmax()], counts) for counts in ([1, 200], [200, 1]))

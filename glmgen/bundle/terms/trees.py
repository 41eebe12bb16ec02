"""A term's tree in C. A function of labels alone is not translated: Python gives its value for each label."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from glmgen.bundle.terms.code import COMPUTED, Code, Label, NoCError, Number, Several, Spelt, as_double, labels_of
from glmgen.bundle.terms.fields import Fields
from glmgen.bundle.terms.functions import call, is_time, takes_times
from glmgen.bundle.terms.transforms import transformed
from glmgen.data.column import Column
from glmgen.data.times import as_times
from glmgen.formula.evaluation import apply
from glmgen.formula.tree import Call, Constant, Elementwise, Marking, Name, Node, Transform
from glmgen.formula.values import as_column

_MOST_COMBINATIONS = 200_000


class Translator:
    def __init__(self, code: Code, fields: Fields) -> None:
        self._code, self._members = code, fields
        self._values: dict[Node, Any] = {}

    def value(self, node: Node) -> Any:
        if node not in self._values:
            self._values[node] = self._new(node)
        return self._values[node]

    def level(self, node: Node, levels: Sequence[Any], is_open: bool) -> str:
        """An int for the row's place among a factor's levels. If it `is_open`, a new level is -1."""
        code, value = self._code, self.value(node)
        parts = value.parts if isinstance(value, Several) else (value,)
        for part in parts:
            if not isinstance(part, Label):
                code.refuse(f"isnan({self._key(part)})", "NOT_FINITE")
        if isinstance(value, Label):
            places = {level: place for place, level in enumerate(levels)}
            table = code.table([-1, *(places.get(x, -1) for x in labels_of(value.table))], "int")
            place = code.let(f"{table}[{value.c} + 1]", "int")
        else:
            columns = zip(*levels, strict=True) if isinstance(value, Several) else [levels]
            keys, rows = zip(*map(self._keys, parts, columns), strict=True)
            found, order = code.find(list(keys), np.transpose(rows))
            place = code.let(f"{code.table([-1, *order], 'int')}[{found} + 1]", "int")
        if not is_open:
            code.refuse(f"{place} < 0", "UNSEEN_LEVEL")
        return place

    def _key(self, value: Any) -> str:
        return value.c if isinstance(value, Spelt) else self._code.double(value)

    def _keys(self, part: Any, levels: Sequence[Any]) -> tuple[str, list[float]]:
        """A double that tells a part's levels apart, and what it is for each."""
        if not isinstance(part, Label):
            return self._key(part), list(map(_as_key, levels))
        codes = {level: float(number) for number, level in enumerate(dict.fromkeys(levels))}
        table = self._code.table([-1, *(codes.get(x, -1) for x in labels_of(part.table))])
        return f"{table}[{part.c} + 1]", [codes[level] for level in levels]

    def _new(self, node: Node) -> Any:
        if isinstance(node, Name):
            return self._members.column(node.column).value(self._code)
        if isinstance(node, Constant):
            return node.value
        if isinstance(node, Marking):
            value = self.value(node.arguments[0])
            return value if isinstance(value, Label | Several) else Spelt(self._key(value))
        if not isinstance(node, Elementwise | Transform):
            raise NoCError("it runs Python of your own")
        values, count = list(map(self.value, node.children)), len(node.arguments)
        keywords = dict(zip(node.keywords, values[count:], strict=True))
        if isinstance(node, Transform):
            return transformed(self._code, node.function, node.state or {}, values[:count], keywords)
        computed = [value for value in values if isinstance(value, COMPUTED)]
        labels = [value for value in computed if isinstance(value, Label)]
        is_dated = takes_times(node.function) and any(is_time(label) and label.raw for label in labels)
        if len(labels) == len(computed) and not is_dated and node.function != "combination":
            return self._tabulated(node, values)
        return call(self._code, node.function, *values[:count], **keywords)

    def _tabulated(self, node: Call, values: list[Any]) -> Any:
        labels = list({id(value): value for value in values if isinstance(value, Label)}.values())
        sizes = [len(label.table) for label in labels]
        if (count := math.prod(sizes)) > _MOST_COMBINATIONS:
            raise NoCError(f"its labels make {count:,} combinations")
        if not labels:
            return apply(node, values, 1, None)
        rows = dict(zip(map(id, labels), np.unravel_index(np.arange(count), sizes), strict=True))
        given = [value.table.take(rows[id(value)]) if isinstance(value, Label) else value for value in values]
        result: Column = as_column(apply(node, given, count, None), count, "a term")
        place = "0"
        for label, size in zip(labels, sizes, strict=True):
            place = self._code.place(label) if place == "0" else f"({place}) * {size} + {self._code.place(label)}"
        if not result.is_numeric:
            return Label(self._code.let(place, "int"), result.as_factor())
        return Number(self._code.let(f"{self._code.table(result.doubles(''))}[{place}]"), result.kind == "boolean")


def _as_key(level: Any) -> float:
    """The number that a level is, or that it spells."""
    if isinstance(level, str) and isinstance(as_times(level), str):
        return float({"True": "1", "False": "0"}.get(level, level))
    return as_double(level)

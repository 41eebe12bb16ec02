"""The typed tree of a term. One tree serves fitting, prediction, Dask's workers and saved files."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self


@dataclass(frozen=True)
class Name:
    """A column of the data."""

    column: str


@dataclass(frozen=True, eq=False)
class Constant:
    """The same for every row: a literal, a value of the caller's, or what an aggregate came to in the fit."""

    value: Any


@dataclass(frozen=True, eq=False)
class Call:
    function: str
    arguments: tuple["Node", ...]
    keywords: Mapping[str, "Node"] = field(default_factory=dict)

    @property
    def children(self) -> list["Node"]:
        return [*self.arguments, *self.keywords.values()]

    def with_children(self, children: Sequence["Node"]) -> Self:
        count = len(self.arguments)
        keywords = dict(zip(self.keywords, children[count:], strict=True))
        return replace(self, arguments=tuple(children[:count]), keywords=keywords)


class Elementwise(Call):
    """Computes each row from that row alone."""


class Aggregate(Call):
    """A statistic of all the rows. The fit puts a Constant in its place."""


class Marking(Call):
    """`C(…)` and its like: the first argument is a factor, and the others say how to code it."""


@dataclass(frozen=True, eq=False)
class Transform(Call):
    """`scale`, `poly` or a spline. `state` is what it learnt from the fitted rows."""

    state: Mapping[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Opaque(Call):
    """Any other Python. `function` is its source, in which _0, _1, … stand for the arguments.

    Attributes:
        takes_stored: It needs integers, booleans and categoricals, where others are given doubles and text.
    """

    takes_stored: bool = False


Node = Name | Constant | Call


def walk(node: Node) -> Iterator[Node]:
    yield node
    for child in node.children if isinstance(node, Call) else ():
        yield from walk(child)


def inputs(node: Node) -> list[str]:
    return list(dict.fromkeys(part.column for part in walk(node) if isinstance(part, Name)))


def first_opaque(node: Node) -> Opaque | None:
    return next((part for part in walk(node) if isinstance(part, Opaque)), None)

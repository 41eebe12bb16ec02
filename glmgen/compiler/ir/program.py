"""A base function in the IR."""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce

from glmgen.compiler.ir.graph import Graph, Node, schedule, select, total
from glmgen.compiler.ir.loops import has_loops
from glmgen.derivatives import indices, triangle

_MOST_ENTRIES, _MOST_OPERATIONS = 40, 9_000
# Rows are sorted by their kind in a buffer on the stack, which holds all their results.
KIND_BITS, _MOST_SLOTS_TO_SORT = 4, 8


@dataclass(frozen=True)
class Program:
    """What every back end prints. The log-density is `constant + f`.

    Attributes:
        valid: Whether a row's data are inside their supports.
        requirements: Pairs of a flag, and a number that must not be negative unless the flag is 0.
        h: The lower triangle, by rows.
        wide: Whether to repeat, in long double, rows where an intermediate value overflows.
        guards: For each order, whether a row is sure to meet the standard. If not it is NaN, and is done again.
        second_guard: A dearer test that passes more rows, for those that fail the first.
        region: The condition on the slots outside which the density is 0, if there is one.
        constant_limit: How many times the log-density the constant may be, before their rounding needs a second look.
    """

    slots: tuple[str, ...]
    data: tuple[str, ...]
    whole_data: frozenset[str]
    valid: Node
    requirements: tuple[tuple[Node, Node], ...]
    constant: Node
    f: Node
    g: tuple[Node, ...]
    h: tuple[Node, ...]
    wide: bool = False
    guards: tuple[Node, ...] = ()
    second_guard: Node | None = None
    constant_limit: float = math.inf
    region: Node | None = None

    @property
    def domain(self) -> Node:
        """Whether a row's predictors keep the parameters in range. If not, f, g and h are NaN."""
        return all_met(self.f.graph, self.requirements)

    @cached_property
    def is_large(self) -> bool:
        """Whether a C compiler would take many seconds over its Hessian, entry by entry, or over its guard."""
        if self.has_loops:
            return False
        return len(self.h) > _MOST_ENTRIES or len(schedule(self.outputs(2).values())) > _MOST_OPERATIONS

    @cached_property
    def has_loops(self) -> bool:
        return has_loops([self.f, self.constant])

    @cached_property
    def kind(self) -> Node | None:
        """A small whole number that says which loops a row needs, if rows differ in that and it is quick to tell."""
        loops = dict.fromkeys(node.detail[0] for node in schedule([self.f]) if node.op == "result")
        flags = dict.fromkeys(loop.initial[0] for loop in loops)
        quick = [flag for flag in flags if flag.op != "constant" and not has_loops([flag])][:KIND_BITS]
        if not quick or len(self.slots) > _MOST_SLOTS_TO_SORT:
            return None
        return total(select(flag.equals(0), 0, 2**place) for place, flag in enumerate(quick))

    def outputs(self, order: int, guard: Node | None = None) -> dict[str, Node]:
        """Name the results of one order."""
        names = ["f", *(f"g{j}" for j in range(len(self.g))), *(f"h{j}_{k}" for j, k in triangle(len(self.g)))]
        nodes = [self.f, *self.g, *self.h][: len(indices(len(self.slots), order))]
        if guard := guard or (self.guards[order] if self.guards else None):
            doubt = select(guard, 0, math.nan).named("doubt")
            nodes = [node + doubt for node in nodes]
        if self.region:
            nodes[0] = select(self.region, nodes[0], -math.inf)
        return dict(zip(names, nodes, strict=False))


def all_met(graph: Graph, requirements: Iterable[tuple[Node, Node]]) -> Node:
    tests = (flag.equals(0) | (number >= 0) for flag, number in requirements)
    return reduce(operator.and_, tests, graph.constant(True)).named("in_domain")

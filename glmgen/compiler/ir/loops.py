"""The IR's one loop: each row steps its states until the first of them is 0.

A loop's results are nodes whose arguments are what it reads from outside, so other code need not look inside.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from glmgen.compiler.ir.graph import CONDITIONS, Graph, Node, Operand, schedule, select

States = dict[Any, Node]


class Part(NamedTuple):
    """As much of a loop as some results need. `results` has their nodes, by their places in `states`."""

    states: list[Node]
    initial: list[Node]
    following: list[Node]
    body: list[Node]
    captured: list[Node]
    results: dict[int, Node]


class Loop:
    def __init__(self, states: Sequence[Node], initial: Sequence[Node], following: Sequence[Node]) -> None:
        self.states, self.initial, self.following = states, initial, following
        self._places, self._part = {state: k for k, state in enumerate(states)}, cache(self._needed)
        self._inside = set(states)
        for node in schedule(following):
            if any(argument in self._inside for argument in node.args):
                self._inside.add(node)
        parts = [self._part(frozenset([k]))[1] for k in range(len(states))]
        self.results = [
            states[0].graph.make("result", *part.initial, *part.captured, detail=(self, k))
            for k, part in enumerate(parts)
        ]

    def part(self, results: Iterable[Node]) -> Part:
        wanted = {node.detail[1]: node for node in results}
        places, part = self._part(frozenset(wanted))
        return part._replace(results={places.index(k): node for k, node in wanted.items()})

    def _needed(self, wanted: frozenset[int]) -> tuple[list[int], Part]:
        pending, seen = [self.states[k] for k in {0, *wanted}], set()
        while pending:
            if (node := pending.pop()) not in seen:
                seen.add(node)
                if node in self._inside:
                    pending += [self.following[self._places[node]]] if node in self._places else node.args
        nodes = sorted(seen, key=lambda node: node.index)
        places = sorted(self._places[node] for node in nodes if node in self._places)
        body = [node for node in nodes if node in self._inside and node not in self._places]
        states, initial, following = ([row[k] for k in places] for row in (self.states, self.initial, self.following))
        return places, Part(states, initial, following, body, [node for node in nodes if node not in self._inside], {})


def repeat(graph: Graph, initial: Mapping[Any, Operand], step: Callable[[States], Mapping[Any, Operand]]) -> States:
    """Give the last states. The first is the condition for going on, and every loop must bound its own count."""

    def number(x: Operand) -> Node:
        return select(x, 1, 0) if isinstance(x, Node) and x.op in CONDITIONS else graph.constant(x)

    first = list(map(number, initial.values()))
    states = {name: _state(graph, name) for name in initial}
    following = step(states)
    loop = Loop(list(states.values()), first, [number(following[name]) for name in states])
    return dict(zip(states, loop.results, strict=True))


def _state(graph: Graph, name: Hashable) -> Node:
    return graph.make("state", detail=object()).named(name if isinstance(name, str) else "total")


def with_loops(nodes: Sequence[Node]) -> Iterator[Node | Part]:
    """Go through a schedule, with each loop in place of its results."""
    results: dict[Loop, list[Node]] = {}
    for node in nodes:
        if node.op == "result":
            results.setdefault(node.detail[0], []).append(node)
    for node in nodes:
        if node.op != "result":
            yield node
        elif node is (together := results[node.detail[0]])[0]:
            yield node.detail[0].part(together)


def everything(nodes: Sequence[Node]) -> Iterator[Node]:
    """The nodes of a schedule, and those inside its loops."""
    for item in with_loops(nodes):
        yield from [item] if isinstance(item, Node) else everything(item.body)


def has_loops(outputs: Iterable[Node]) -> bool:
    return any(node.op == "result" for node in schedule(outputs))


def transplanted(nodes: Sequence[Node], graph: Graph, inputs: Mapping[str, Node]) -> list[Node]:
    return Copier(graph, inputs)(nodes)


class Copier:
    """Copies nodes to a graph, with some of their inputs replaced. A copy has no Given rules."""

    def __init__(self, graph: Graph, inputs: Mapping[str, Node]) -> None:
        self._graph, self._inputs = graph, inputs
        self._copies: dict[Node, Node] = {}

    def __call__(self, nodes: Sequence[Node]) -> list[Node]:
        copies = self._copies
        for node in schedule(nodes, copies):
            if node in copies:
                continue
            args = tuple(map(copies.__getitem__, node.args))
            if node.op == "input" and node.detail in self._inputs:
                copies[node] = self._inputs[node.detail]
            elif node.graph is self._graph and args == node.args:
                copies[node] = node
            elif node.op == "result":
                self._copy(node.detail[0])
            else:
                copies[node] = args[0] if node.op == "given" else self._graph.make(node.op, *args, detail=node.detail)
        return [copies[node] for node in nodes]

    def _copy(self, loop: Loop) -> None:
        initial, states = self(loop.initial), [_state(self._graph, state.label) for state in loop.states]
        self._copies |= zip(loop.states, states, strict=True)
        self._copies |= zip(loop.results, Loop(states, initial, self(loop.following)).results, strict=True)

"""The IR's one loop: each row steps its states until the first of them is 0.

A loop's results are nodes whose arguments are what it reads from outside, so other code need not look inside.

A *fold* is a loop whose steps do not depend on each other, so that a back end may take them all at once. Its first
state counts the steps that are left, and its second those that are done. Each of the others is a sum, which starts at
0, or a maximum, which starts at -FAR.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from glmgen.compiler.ir.graph import CONDITIONS, FAR, Graph, Node, Operand, maximum, schedule, select

States = dict[Any, Node]


class Part(NamedTuple):
    """As much of a loop as some results need. `results` has their nodes, by their places in `states`."""

    states: list[Node]
    initial: list[Node]
    following: list[Node]
    body: list[Node]
    captured: list[Node]
    results: dict[int, Node]
    is_fold: bool


class Loop:
    def __init__(
        self, states: Sequence[Node], initial: Sequence[Node], following: Sequence[Node], is_fold: bool = False
    ) -> None:
        self.states, self.initial, self.following, self.is_fold = states, initial, following, is_fold
        self._places, self._part = {state: k for k, state in enumerate(states)}, cache(self._needed)
        self._inside = set(states)
        for node in schedule(following):
            if any(argument in self._inside for argument in node.args):
                self._inside.add(node)
        self._controls = frozenset([0, 1] if is_fold else [0])
        self._always = self._reached(self._controls, set())
        self.result = cache(self._result)

    def _result(self, place: int) -> Node:
        """The last value of a state. It reads only what that state needs."""
        reached = self._reached([place], self._always)
        initial = [self.initial[k] for k in self._places_among(reached)]
        return self.states[0].graph.make("result", *initial, *self._captured(reached), detail=(self, place))

    def part(self, results: Iterable[Node]) -> Part:
        wanted = {node.detail[1]: node for node in results}
        places, part = self._part(frozenset(wanted))
        return part._replace(results={places.index(k): node for k, node in wanted.items()})

    def _needed(self, wanted: frozenset[int]) -> tuple[list[int], Part]:
        reached = self._reached(wanted, self._always)
        places = self._places_among(reached)
        body = _in_order(node for node in reached if node in self._inside and node not in self._places)
        states, initial, following = ([row[k] for k in places] for row in (self.states, self.initial, self.following))
        return places, Part(states, initial, following, body, self._captured(reached), {}, self.is_fold)

    def _reached(self, places: Iterable[int], known: set[Node]) -> set[Node]:
        """With some that are known, the nodes that these states need in this step or an earlier one."""
        pending, seen = [self.states[k] for k in places], set(known)
        while pending:
            node = pending.pop()
            if node in seen:
                continue
            seen.add(node)
            if node in self._places:
                pending.append(self.following[self._places[node]])
            elif node in self._inside:
                pending += node.args
        return seen

    def _places_among(self, nodes: set[Node]) -> list[int]:
        return [place for place, state in enumerate(self.states) if state in nodes]

    def _captured(self, nodes: set[Node]) -> list[Node]:
        return _in_order(nodes - self._inside)


def _in_order(nodes: Iterable[Node]) -> list[Node]:
    return sorted(nodes, key=lambda node: node.index)


class Results(Mapping[Any, Node]):
    """A loop's last states, by their names. Each is made when it is first read."""

    def __init__(self, loop: Loop, places: Mapping[Any, int]) -> None:
        self._loop, self._places = loop, places

    def __getitem__(self, name: Any) -> Node:
        return self._loop.result(self._places[name])

    def __iter__(self) -> Iterator[Any]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def repeat(graph: Graph, initial: Mapping[Any, Operand], step: Callable[[States], Mapping[Any, Operand]]) -> Results:
    """Give the last states. The first is the condition for going on, and every loop must bound its own count."""

    def number(x: Operand) -> Node:
        return select(x, 1, 0) if isinstance(x, Node) and x.op in CONDITIONS else graph.constant(x)

    first = list(map(number, initial.values()))
    states = {name: _state(graph, name) for name in initial}
    following = step(states)
    loop = Loop(list(states.values()), first, [number(following[name]) for name in states])
    return Results(loop, {name: place for place, name in enumerate(states)})


def fold(count: Node, body: Callable[[Node], tuple[States, States]]) -> Results:
    """Over k = 0, 1, … below `count`, the sums of the body's first results and the maxima of its second."""
    graph = count.graph
    left, counter = _state(graph, "folding"), _state(graph, "k")
    addends, candidates = body(counter)
    states, initial, following = [left, counter], [count, graph.constant(0)], [left - 1, counter + 1]
    for name, addend in addends.items():
        states.append(_state(graph, name))
        initial.append(graph.constant(0))
        following.append(states[-1] + addend)
    for name, candidate in candidates.items():
        states.append(_state(graph, name))
        initial.append(graph.constant(-FAR))
        following.append(maximum(states[-1], candidate))
    places = {name: place for place, name in enumerate([*addends, *candidates], start=2)}
    return Results(Loop(states, initial, following, is_fold=True), places)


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
        self._loops: dict[Loop, Loop] = {}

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
                loop, place = node.detail
                copies[node] = self._copy(loop).result(place)
            else:
                copies[node] = args[0] if node.op == "given" else self._graph.make(node.op, *args, detail=node.detail)
        return [copies[node] for node in nodes]

    def _copy(self, loop: Loop) -> Loop:
        if loop not in self._loops:
            initial, states = self(loop.initial), [_state(self._graph, state.label) for state in loop.states]
            self._copies |= zip(loop.states, states, strict=True)
            self._loops[loop] = Loop(states, initial, self(loop.following), loop.is_fold)
        return self._loops[loop]

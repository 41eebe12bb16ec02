"""The intermediate representation: arithmetic on rows, with no branches. Its loops are in `loops.py`.

A Graph makes each distinct operation once, which removes common subexpressions as the code is built.
"""

import operator
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

# Every back end supplies these operations. NumPy's versions define them.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "less": np.less,
    "less_equal": np.less_equal,
    "equal": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select": np.where,
    "given": lambda x: x,
    **{name: getattr(np, name) for name in ("abs", "floor", "sqrt", "exp", "log", "log1p")},
}
CONDITIONS = frozenset({"less", "less_equal", "equal", "and", "or", "not"})


@dataclass(frozen=True)
class Table:
    """Fixed numbers, which generated code holds in an array."""

    name: str
    coefficients: tuple[float, ...]

    @property
    def length(self) -> int:
        return len(self.coefficients)


@dataclass(frozen=True)
class Polynomial(Table):
    """Its coefficients have the lowest power first. Calling it on a node evaluates it.

    Attributes:
        slack: How far it may be from the function that it stands for, beyond a few roundings of its value.
    """

    slack: float = 0.0

    def __call__(self, x: "Node") -> "Node":
        return x.graph.make("polynomial", x, detail=self)


@dataclass(eq=False, repr=False, slots=True)
class Node:
    """One operation. `detail` is a constant's value, an input's name, a Table, a Given or a place in a Loop."""

    graph: "Graph"
    index: int
    op: str
    args: tuple["Node", ...]
    detail: Any
    label: str = ""

    def named(self, label: str) -> "Node":
        """Suggest a variable name for generated code."""
        self.label = self.label or label
        return self

    def equals(self, other: "Operand") -> "Node":
        return self.graph.make("equal", self, other)

    def _binary(op: str, swap: bool = False) -> Any:  # type: ignore[misc]
        return lambda a, b: a.graph.make(op, *((b, a) if swap else (a, b)))

    __add__ = __radd__ = _binary("add")
    __mul__ = __rmul__ = _binary("mul")
    __sub__, __rsub__ = _binary("sub"), _binary("sub", swap=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", swap=True)
    __lt__, __gt__ = _binary("less"), _binary("less", swap=True)
    __le__, __ge__ = _binary("less_equal"), _binary("less_equal", swap=True)
    __and__, __or__ = _binary("and"), _binary("or")

    def __neg__(self) -> "Node":
        return self.graph.make("neg", self)

    def __abs__(self) -> "Node":
        return self.graph.make("abs", self)

    def __invert__(self) -> "Node":
        return self.graph.make("not", self)


Operand = Node | float


@dataclass(frozen=True, eq=False)
class Given:
    """The rules of a value that comes out of a loop, and cannot be read off its operations.

    Attributes:
        slope: Its derivative in an input, or None for 0.
        error: A bound on its absolute error, or None for 0, from a function that gives that of any node.
    """

    slope: Callable[[str], Node | None] = lambda name: None
    error: Callable[[Callable[[Node], Node | None]], Node | None] = lambda error_of: None

    def __call__(self, value: Node) -> Node:
        return value.graph.make("given", value, detail=self)


_EXACT = Given()
# It stands for infinity where arithmetic has to go on.
FAR = 1e300


class Graph:
    """Builds nodes, with the few simplifications that never change a rounded result.

    Attributes:
        keeps_sides: It is to be differentiated, so |-x| is not made |x|: at 0 their slopes take different sides.
        slopes: For a primitive's node, each argument and the derivative in it. These outrank its operations' own.
    """

    # The relative error of a number that is placed as well as this arithmetic can.
    rounding = 2.0**-53

    def __init__(self, keeps_sides: bool = False) -> None:
        self._nodes: dict[tuple[Any, ...], Node] = {}
        self.keeps_sides = keeps_sides
        self.slopes: dict[Node, list[tuple[Node, Node]]] = {}

    def input(self, name: str) -> Node:
        return self.make("input", detail=name)

    def constant(self, value: Operand) -> Node:
        return value if isinstance(value, Node) else self.make("constant", detail=float(value) + 0.0)

    def settled(self, x: Node) -> Node:
        """A guess, which is taken for an exact constant. It is -FAR where x has no value."""
        return _EXACT(select(x > -FAR, x, -FAR))

    def widened(self, x: Node, error: Node) -> Node:
        """x, with more error than its operations show."""
        return x + Given(error=lambda _: abs(error))(self.constant(0))

    def depth(self) -> Node:
        """Minus the log of the relative error at which an iteration may stop."""
        return self.constant(34.5)

    def lookup(self, parts: Sequence[Table], counter: Node) -> Node:
        """An entry of a table, at a fold's counter. The later `parts` hold the digits that a double cannot."""
        return self.make("lookup", counter, detail=parts[0])

    def call(self, name: str, arguments: Sequence[Operand], count: int) -> list[Node]:
        """The results of a function that the generated code's host supplies."""
        together = self.make("call", *arguments, detail=name)
        return [self.make("item", together, detail=str(place)) for place in range(count)]

    def make(self, op: str, *operands: Operand, detail: Any = None) -> Node:
        args = tuple([x if type(x) is Node else self.constant(x) for x in operands])
        if op in ("add", "mul") and _rank(args[1]) < _rank(args[0]):
            args = args[::-1]
        key = (op, repr(detail) if op == "constant" else detail, args)
        if (node := self._nodes.get(key)) is None:
            if args and op not in ("result", "given", "call") and (simpler := self._simplify(op, args, detail)):
                return simpler
            node = self._nodes[key] = Node(self, len(self._nodes), op, args, detail)
        return node

    def _simplify(self, op: str, args: tuple[Node, ...], detail: Any) -> Node | None:
        a, b = args[0], args[-1]
        if a.op == "constant" and all(node.op == "constant" for node in args):
            with np.errstate(all="ignore"):
                return self.constant(apply(op, [np.float64(node.detail) for node in args], detail))
        if op == "select":
            return (args[1] if a.detail else b) if a.op == "constant" else b if args[1] is b else None
        if op in ("and", "or") and (fixed := [node for node in args if node.op == "constant"]):
            return fixed[0] if bool(fixed[0].detail) == (op == "or") else b if a is fixed[0] else a
        if op in ("neg", "not") and a.op == op:
            return a.args[0]
        if op == "abs" and (a.op == "abs" or (a.op == "neg" and not self.keeps_sides)):
            return abs(a.args[0])
        if (op, a.detail) in (("add", 0), ("mul", 1)):
            return b
        if (op, a.detail) in (("sub", 0), ("mul", -1)):
            return -b
        if (op, b.detail) in (("sub", 0), ("div", 1)):
            return a
        if op in ("add", "sub") and b.op == "neg":
            return a - b.args[0] if op == "add" else a + b.args[0]
        if op == "add" and a.op == "neg":
            return b - a.args[0]
        if op == "mul" and "neg" in (a.op, b.op):
            return -(a.args[0] * b) if a.op == "neg" else -(a * b.args[0])
        return None


def _rank(node: Node) -> tuple[bool, int]:
    return node.op != "constant", node.index


def _function(op: str) -> Callable[[Node], Node]:
    return lambda x: x.graph.make(op, x)


floor, sqrt, exp, log, log1p = map(_function, ("floor", "sqrt", "exp", "log", "log1p"))


def select(condition: Node, if_true: Operand, if_false: Operand) -> Node:
    """Choose by row. Both sides are computed, and whatever the other holds, NaN included, is dropped."""
    return condition.graph.make("select", condition, if_true, if_false)


def maximum(a: Node, b: Operand) -> Node:
    return select(a < b, b, a)


def minimum(a: Node, b: Operand) -> Node:
    return select(a < b, a, b)


def clamped(x: Node, least: Operand, most: Operand) -> Node:
    return minimum(maximum(x, least), most)


def total(nodes: Iterable[Node]) -> Node:
    return reduce(operator.add, nodes)


def sum_of(a: Node | None, b: Node | None) -> Node | None:
    """Add, where None stands for 0."""
    return a + b if a and b else a or b


def vanishing_product(factor: Node, other: Node) -> Node:
    """Multiply, with 0·∞ = 0, as in 0·log 0."""
    return select(factor.equals(0), 0, factor * other)


def schedule(outputs: Iterable[Node], done: Container[Node] = ()) -> list[Node]:
    """List what the outputs need, and nothing else, each node after its arguments."""
    needed: dict[int, Node] = {}
    pending = list(outputs)
    while pending:
        node = pending.pop()
        if node.index not in needed and node not in done:
            needed[node.index] = node
            pending.extend(node.args)
    return [needed[index] for index in sorted(needed)]


def apply(op: str, values: list[Any], detail: Any) -> Any:
    if op == "lookup":
        return np.take(detail.coefficients, np.asarray(values[0], int))
    return np.polyval(detail.coefficients[::-1], values[0]) if op == "polynomial" else OPERATIONS[op](*values)

"""Derivatives of IR nodes, by the chain rule, one operation at a time."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import reduce

from glmgen.compiler.ir.graph import CONDITIONS, Node, Polynomial, schedule, select, sum_of
from glmgen.derivatives import indices

# The slope of a fitted polynomial is further from the true one than its value is: by this share of its first terms.
_SLOPE_SLACK = 5e-14


def _slope_of(polynomial: Polynomial) -> Polynomial:
    coefficients = tuple(k * c for k, c in enumerate(polynomial.coefficients))[1:]
    slack = 100 * polynomial.slack + _SLOPE_SLACK * sum(map(abs, polynomial.coefficients[:2]))
    return Polynomial(f"{polynomial.name}_slope", (*coefficients, 0.0, 0.0)[: max(len(coefficients), 2)], slack)


def _bessel_slope(x: Node, v: Node) -> Node:
    first, second = (x.graph.make(f"bessel{order}", x) for order in (0, 1))
    return second - first if v is first else first - second - second / x


# Each function's derivative, from its argument x and its value v.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "abs": lambda x, v: select(x > 0, 1, -1),
    "sqrt": lambda x, v: 0.5 / v,
    "exp": lambda x, v: v,
    "expm1": lambda x, v: x.graph.make("exp", x),
    "log": lambda x, v: 1 / x,
    "log1p": lambda x, v: 1 / (1 + x),
    "polynomial": lambda x, v: _slope_of(v.detail)(x),
    "atan": lambda x, v: 1 / (1 + x * x),
    "sin": lambda x, v: x.graph.make("sin", x + 0.5 * x.graph.make("pi")),
    "mills": lambda x, v: x * v - 1,
    "bessel0": _bessel_slope,
    "bessel1": _bessel_slope,
    **{f"binet{order}": lambda x, v: x.graph.make(f"binet{int(v.op[-1]) + 1}", x) for order in range(3)},
}


class Calculus:
    """Both sides of a choice are forms of one smooth function, so each has the derivative on its own side."""

    def __init__(self) -> None:
        self._known: dict[str, dict[Node, Node | None]] = defaultdict(dict)  # None stands for 0.

    def slopes(self, nodes: Sequence[Node], name: str) -> list[Node]:
        """The derivatives in one input."""
        known = self._known[name]
        for node in schedule(nodes, known):
            if node.op in ("given", "result"):
                known[node] = node.detail.slope(name) if node.op == "given" else None
                continue
            inner, is_input = [known[x] for x in node.args], node.op == "input" and node.detail == name
            known[node] = _rule(node, inner, known) if any(inner) else node.graph.constant(1) if is_input else None
        return [known[node] or node.graph.constant(0) for node in nodes]

    def extended(self, nodes: Sequence[Node], slots: Sequence[str], order: int) -> list[Node]:
        """Add to f and its first derivatives, which are in the order of `indices`, the rest up to an order."""
        wanted = indices(len(slots), order)
        found = dict(zip(wanted, nodes, strict=False))
        for length in range(1, order + 1):
            for slot, name in enumerate(slots):
                lacking = [
                    index for index in wanted if len(index) == length and index[-1] == slot and index not in found
                ]
                found |= zip(lacking, self.slopes([found[index[:-1]] for index in lacking], name), strict=True)
        return [found[index] for index in wanted]


def _rule(node: Node, inner: list[Node | None], known: dict[Node, Node | None]) -> Node | None:
    if (given := node.graph.slopes.get(node)) and all(argument in known for argument, _ in given):
        return reduce(sum_of, (slope * moved for argument, slope in given if (moved := known[argument])), None)
    a, b, da, db = node.args[0], node.args[-1], inner[0], inner[-1]
    match node.op:
        case "add":
            return sum_of(da, db)
        case "sub":
            return sum_of(da, db and -db)
        case "neg":
            return da and -da
        case "mul":
            return sum_of(da and da * b, db and a * db)
        case "div":
            return (top := sum_of(da, db and -(node * db))) and top * (1 / b)
        case "select":
            if a.op == "equal" and db and any(known[side] for side in a.args):
                a = a & ~db.equals(db)  # A product is 0 where its factor is, but its slope need not be.
            return select(a, inner[1] or 0, db or 0)
    if node.op in (*CONDITIONS, "floor", "round", "settled"):
        return None
    return da and _SLOPES[node.op](a, node) * da

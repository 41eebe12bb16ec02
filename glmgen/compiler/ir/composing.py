"""The chain rule between two sets of slots."""

from collections.abc import Iterable, Sequence

from glmgen.compiler.ir.calculus import Calculus
from glmgen.compiler.ir.graph import Node, schedule, total
from glmgen.derivatives import triangle


def composed(results: Sequence[Node], inner: Sequence[Node], slots: Sequence[str]) -> list[Node]:
    """From f, g and h in the `inner` slots, to those in the slots of which they are functions."""
    (f, *g), calculus, count = results[: 1 + len(inner)], Calculus(), len(inner)
    h = dict(zip(triangle(count), results[1 + count :], strict=True))

    def dot(factors: Iterable[Node], slopes: Iterable[Node]) -> Node:
        pairs = [(a, b) for a, b in zip(factors, slopes, strict=True) if b.op != "constant" or b.detail]
        return total([f.graph.constant(0), *(a * b for a, b in pairs)])

    first = [calculus.slopes(inner, name) for name in slots]
    pulled = [[dot((h[max(i, m), min(i, m)] for m in range(count)), row) for i in range(count)] for row in first]
    used = [{node.detail for node in schedule(row) if node.op == "input"} for row in first]
    second = [
        dot(pulled[j], first[k]) + (dot(g, calculus.slopes(first[j], slots[k])) if slots[k] in used[j] else 0)
        for j, k in triangle(len(slots))
    ]
    return [f, *(dot(g, row) for row in first), *second]

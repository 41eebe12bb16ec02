"""Apply a rule to one panel, and say how well it did."""

from collections.abc import Hashable, Sequence

from glmgen.compiler.integrator.integrand import Integrand
from glmgen.compiler.integrator.rules import Rule
from glmgen.compiler.ir.graph import FAR, Node, exp, select, total
from glmgen.compiler.ir.loops import States, fold

# One term may be 0 by chance, so a panel's far edge is its last few.
EDGE_POINTS = 3


class Panel:
    """Its sums are in units of exp(top). A walk's first panel is the peak alone, which sets `top` and the centres."""

    def __init__(
        self,
        integrand: Integrand,
        rule: Rule,
        near: Node,
        side: Node,
        count: Node,
        is_first: Node,
        top: Node,
        centres: Sequence[Node],
    ) -> None:
        graph = near.graph
        self._settled = graph.settled
        self._rule, self._null_count = rule, len(rule.sample(graph.constant(0)).nulls)

        def body(k: Node) -> tuple[States, States]:
            sample = rule.sample(k)
            point = integrand.at(near + side * sample.offset)
            density = exp(point.height - select(is_first, point.height, top))
            own_centres = [select(is_first, *pair) for pair in zip(point.slopes, centres, strict=True)]

            sums: States = {("slope", j): slope for j, slope in enumerate(point.slopes)}
            sums["height"] = point.height
            for name, value in point.values(own_centres).items():
                is_plain = value.op == "constant"
                term = density * value if is_plain else select(density.equals(0), 0, density * value)
                size = term if is_plain else abs(term)
                sums["total", name] = sample.weight * term
                if name in integrand.measured:
                    sums["size", name] = sample.weight * size
                    sums["edge", name] = select(k < count - EDGE_POINTS, 0, size)
                    sums |= {("null", name, m): weight * term for m, weight in enumerate(sample.nulls)}
            return sums, {"highest": graph.settled(point.height)}

        self._sums = fold(count, body)

    @property
    def highest(self) -> Node:
        return self._sums["highest"]

    @property
    def only_height(self) -> Node:
        """That of a panel of one point."""
        return self._sums["height"]

    def only_slope(self, j: int) -> Node:
        return self._sums["slope", j]

    def total(self, name: Hashable) -> Node:
        return self._sums["total", name]

    def size(self, name: Hashable) -> Node:
        """The total of the terms' magnitudes."""
        return abs(self._sums["size", name])

    def edge(self, name: Hashable) -> Node:
        """The magnitude of the terms at the far end."""
        return self._sums["edge", name]

    def null(self, name: Hashable) -> Node:
        return self._settled(total(abs(self._sums["null", name, m]) for m in range(self._null_count)))

    def error(self, name: Hashable) -> Node:
        size, null = self._settled(self.size(name)), self.null(name)
        roughness = self._settled(null / size + 1 / FAR)
        return select((null < size) & (null > 0), self._settled(size * self._rule.error(roughness)), null)

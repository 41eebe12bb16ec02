"""The accuracy standard in the IR: whether each result's error bound is within its tolerance."""

import operator
from collections.abc import Sequence
from functools import reduce

from glmgen.compiler.ir.bounds import Bounds
from glmgen.compiler.ir.calculus import Calculus
from glmgen.compiler.ir.graph import Node, select, total
from glmgen.compiler.ir.program import Program
from glmgen.derivatives import indices

# The error allowed in a value is share · (scale + floor): *tight* for one slot, and *sound* for more.
_TIGHT, _SOUND = (1e-12, 1e-48), (1e-9, 1.0)

# With more, third derivatives would cost too much to serve as the scale of the second.
MOST_SLOTS_FOR_THIRDS = 4


def standard(slots: int) -> tuple[float, float]:
    return _TIGHT if slots == 1 else _SOUND


class Review:
    def __init__(self, program: Program, margin: float = 1.0) -> None:
        self._program, self._calculus = program, Calculus()
        self._bounds = Bounds(program.whole_data)
        self._graph, self._slots = program.f.graph, len(program.slots)
        share, self._floor = standard(self._slots)
        self._share = margin * share

    def results(self, order: int) -> list[Node]:
        """f less its constant, and its distinct derivatives."""
        program, count = self._program, len(indices(self._slots, order))
        nodes = self._calculus.extended([program.f, *program.g, *program.h][:count], program.slots, order)
        given = 1 + len(program.g) + len(program.h)
        return [*nodes[:given], *(select(program.domain, node, float("nan")) for node in nodes[given:])]

    def guard(self, order: int, f_share: float = 1.0) -> Node:
        """The cheapest test of an order's results: against their own sizes. f gets a share of its tolerance."""
        nodes, tests = self.results(order), []
        for node, error in zip(nodes, self._bounds.of(nodes), strict=True):
            share = self._share * (f_share if node is nodes[0] else 1) - error.relative
            if error.absolute or share <= 0:
                tests.append((error.absolute or self._graph.constant(1)) <= share * (abs(node) + self._floor))
        return self.all_of(tests)

    def verdicts(self, order: int, scale_order: int) -> list[Node]:
        """A test for each result, whose scale takes in the derivatives up to another order."""
        highest = max(order, scale_order)
        known = dict(zip(indices(self._slots, highest), self.results(highest), strict=True))

        def slopes(index: tuple[int, ...]) -> list[Node]:
            return [known[tuple(sorted((*index, j))[::-1])] for j in range(self._slots * (len(index) < scale_order))]

        return [self._within(known[index], slopes(index)) for index in indices(self._slots, order)]

    def whole_verdict(self) -> Node:
        """The same for the log-density with its constant."""
        return self._within(self._program.f + self._program.constant, self._program.g)

    def whole_scale(self) -> Node:
        """As the back ends compute it, to compare with the constant."""
        program = self._program
        move = (abs(self._graph.input(program.slots[0])) + 1) * abs(program.g[0]) if self._slots == 1 else 0
        return abs(program.f + program.constant) + self._floor + move

    def _within(self, node: Node, slopes: Sequence[Node]) -> Node:
        self._bounds.of([node, *slopes])
        pairs = zip(self._program.slots, slopes, strict=False)
        moves = [(abs(self._graph.input(name)) + 1) * self._least(slope) for name, slope in pairs]
        error = self._bounds.whole(node) or self._graph.constant(0)
        return error <= self._share * total([abs(node) + self._floor, *moves])

    def most(self) -> Node:
        """The most that the whole log-density can be."""
        whole = self._program.f + self._program.constant
        self._bounds.of([whole])
        return whole + (self._bounds.whole(whole) or 0)

    def may_be_inside(self) -> Node:
        """Whether a row is in the domain, or outside it by no more than rounding error."""
        pairs = self._program.requirements
        self._bounds.of([number for _, number in pairs])
        return self.all_of([flag.equals(0) | ~(x + (self._bounds.whole(x) or 0) < 0) for flag, x in pairs])

    def all_of(self, tests: Sequence[Node]) -> Node:
        return reduce(operator.and_, tests, self._graph.constant(True))

    def _least(self, node: Node) -> Node:
        size = abs(node) - (self._bounds.whole(node) or 0)
        return select((size > 0) & (size < float("inf")), size, 0)


def review_nodes(program: Program, order: int) -> list[Node]:
    """What a Reserve reads: the constant, the most that f can be, a verdict on all of f, the results, and theirs."""
    review = Review(program)
    most = 1 if program.has_loops else MOST_SLOTS_FOR_THIRDS
    verdicts = review.verdicts(order, 3 if len(program.slots) <= most else order)
    return [program.constant, review.most(), review.whole_verdict(), *review.results(order), *verdicts]

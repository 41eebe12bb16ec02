"""The log of a sum or integral of exp(a), with its derivatives and their errors.

With the weights exp(a) / Σ exp(a), the first derivative is E[∂a], the second is E[∂²a] + Cov(∂a), and the third is the
next cumulant. So one walk over the terms gives them all.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from glmgen.compiler.ir.calculus import Calculus
from glmgen.compiler.ir.graph import Given, Node, exp, log1p, maximum, schedule, select
from glmgen.compiler.ir.loops import States, repeat, transplanted
from glmgen.compiler.ir.peaks import Axis, find_peak, find_reach
from glmgen.compiler.ir.walks import Walk, walk
from glmgen.derivatives import indices

Index = tuple[int, ...]
ErrorOf = Callable[[Node], Node | None]

# The rounding of a long sum, as a share of its terms' sizes.
_ROUNDING = 2.0**-50
_IN_A_TAIL = 2.0**-46
# The errors at three points about the peak stand for all, with this much to spare.
_SPARE = 2
# A moment's quadrature converges later than the sum's own.
_LAG = 30


class Summation:
    """`term` is a, in the input named `index`. A row that is not `active` takes no step."""

    def __init__(self, term: Node, index: str, axis: Axis, slots: Sequence[str], active: Node) -> None:
        self._term, self._index, self._axis, self._graph = term, index, axis, term.graph
        inputs = {node.detail for node in schedule([term]) if node.op == "input"}
        self._slots, self._calculus = [name for name in slots if name in inputs], Calculus()
        self._has_terms = axis.low <= axis.high if axis.low and axis.high else self._graph.constant(True)
        self._peak = find_peak(self._height, axis, active & self._has_terms)
        self._active = active & self._has_terms & self._peak.is_found
        self._reach = find_reach(self._height, axis, self._peak, self._active)
        self._walk, self._derivative = cache(self._walked), cache(self._given)
        self._errors: dict[int, States] = {}

    @property
    def value(self) -> Node:
        return self._derivative(())

    @property
    def diverges(self) -> Node:
        return self._peak.has_no_top | self._walk(2).has_no_end

    def _height(self, t: Node) -> Node:
        return transplanted([self._term], self._graph, {self._index: t})[0]

    def _jet(self, order: int) -> dict[Index, Node]:
        nodes = self._calculus.extended([self._term], self._slots, order)
        return dict(zip(indices(len(self._slots), order), nodes, strict=True))

    def _walked(self, order: int) -> Walk:
        jet, count = self._jet(order), len(self._slots)

        def body(t: Node) -> tuple[Node, list[Node], Callable[[Sequence[Node]], Any]]:
            here = dict(zip(jet, transplanted(list(jet.values()), self._graph, {self._index: t}), strict=True))
            return here[()], [here[(j,)] for j in range(count)], partial(_products, here)

        return walk(body, list(jet)[1:], self._axis, self._peak, self._reach, self._active)

    def _given(self, index: Index) -> Node:
        def slope(name: str) -> Node | None:
            if name not in self._slots:
                return None
            return self._derivative(tuple(sorted((*index, self._slots.index(name)), reverse=True)))

        order = max(len(index), 2)
        walked, moment = self._walk(order), partial(self._moment, order)
        match index:
            case ():
                value = walked.log_unit + log1p(walked.rest)
                value = self._graph.widened(value, walked.doubt)
                value = Given(error=partial(self._error, order, (), value))(value)
            case (j,):
                value = walked.centres[j] + moment(j)
            case (j, k):
                value = moment(j, k) - moment(j) * moment(k)
            case _:
                j, k, m = index
                pairs = moment(j, k) * moment(m) + moment(j, m) * moment(k) + moment(k, m) * moment(j)
                value = moment(j, k, m) - pairs + 2 * moment(j) * moment(k) * moment(m)
        value = select(self._peak.is_found & (walked.doubt < 1), value, math.nan)
        value = select(self._has_terms, value, 0 if index else -math.inf)
        return Given(slope, lambda error_of: error_of(value))(value)

    def _moment(self, order: int, *index: int) -> Node:
        walked = self._walk(order)
        value = walked.totals[index] * (1 / (1 + walked.rest))
        value = self._graph.widened(value, (_LAG * walked.doubt + self._left_out(walked)) * (1 + abs(value)))
        return Given(error=partial(self._error, order, index, value))(value)

    def _left_out(self, walked: Walk) -> Node:
        return 1e-2 * exp(-self._graph.depth()) * walked.rest / (1 + walked.rest)

    def _error(self, order: int, index: Index, value: Node, error_of: ErrorOf) -> Node:
        if order not in self._errors:
            self._errors[order] = self._sampled_errors(order, error_of)
        walked, sampled = self._walk(order), self._errors[order]
        share = _SPARE / sampled["weight"]
        if not index:
            in_total = share * sampled["error", ()] + _ROUNDING * walked.rest / (1 + walked.rest) + walked.doubt
            return in_total + 2.0**-52 * (abs(walked.log_unit) + abs(value))
        own = sampled["error", index] + (_ROUNDING + _LAG * walked.doubt) * sampled["size", index]
        # A long tail may hold most of a moment, unseen from the peak.
        return share * own + self._left_out(walked) + (_IN_A_TAIL + _LAG * walked.doubt) * abs(value)

    def _sampled_errors(self, order: int, error_of: ErrorOf) -> States:
        """Sums, over the peak and a point on each side, of the weights, and with them of errors and sizes."""
        graph, peak, jet = self._graph, self._peak, self._jet(order)
        weight, in_term = exp(self._term - peak.height), error_of(self._term) or graph.constant(0)
        parts: dict[Any, Node] = {"weight": graph.constant(1), ("error", ()): in_term}
        for index, value in _products(jet, self._walk(order).centres).items():
            parts["size", index], parts["error", index] = abs(value), in_term * abs(value) + (error_of(value) or 0)
        distance = maximum(self._axis.stepped(1.5 * peak.width), graph.constant(self._axis.is_discrete))

        def step(s: States) -> dict[Any, Any]:
            t = peak.place + s["side"] * distance
            w, *values = transplanted([weight, *parts.values()], graph, {self._index: t})
            counts = (w > 0) & self._axis.clamped(t).equals(t)
            sums = {name: s[name] + select(counts, w * x, 0) for name, x in zip(parts, values, strict=True)}
            return sums | {"sampling": s["side"] < 1, "side": s["side"] + 1}

        return repeat(graph, {"sampling": self._active, "side": -1} | dict.fromkeys(parts, 0), step)


def _products(jet: dict[Index, Node], centres: Sequence[Node]) -> dict[Index, Node]:
    """The derivatives of exp(a), over itself. Each slope of a is less its value at the peak, to keep them small."""
    d = [jet[(j,)] - centre for j, centre in enumerate(centres)]

    def product(index: Index) -> Node:
        match index:
            case (j,):
                return d[j]
            case (j, k):
                return jet[index] + d[j] * d[k]
        j, k, m = index
        return jet[index] + jet[j, k] * d[m] + jet[j, m] * d[k] + (jet[k, m] + d[k] * d[m]) * d[j]

    return {index: product(index) for index in jet if index}

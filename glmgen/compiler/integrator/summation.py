"""A sum or an integral of exp(a)·s in a kernel, with its derivatives and their errors.

Where s is 1, the result is the log of the sum. With the weights exp(a) / Σ exp(a), its first derivative is E[∂a], its
second is E[∂²a] + Cov(∂a), and its third is the next cumulant. So one walk over the terms gives them all.

Where s may change sign, the sum may be 0. The result is then the log of a unit, and the sum in that unit. The terms'
cancellation goes into the error bound like any other.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations
from typing import Any

from glmgen.compiler.integrator.integrand import MASS, Axis, Integrand, Point
from glmgen.compiler.integrator.peaks import find_peak
from glmgen.compiler.integrator.walks import LEFT_OUT, Walk, walk
from glmgen.compiler.ir.calculus import Calculus
from glmgen.compiler.ir.graph import Given, Node, exp, log, log1p, maximum, schedule, select, sqrt, total
from glmgen.compiler.ir.loops import Results, States, fold, transplanted
from glmgen.derivatives import indices

Index = tuple[int, ...]
Jet = dict[Index, Node]
ErrorOf = Callable[[Node], Node | None]

# The rounding of a long sum, as a share of its terms' sizes.
_ROUNDING = 2.0**-50
_IN_A_TAIL = 2.0**-46
# The errors at three points about the summit stand for all, with this much to spare.
_SPARE = 2
# A moment's quadrature converges later than the sum's own.
_LAG = 30
# It keeps an error of 0 out of a quotient, and is far below any that counts.
_TINY = 1e-150


@dataclass(frozen=True)
class Terms:
    """Functions of the input named `index`.

    Attributes:
        log: The a of exp(a)·s.
        signed: The s, or None for 1.
        factors: Logs that add up to at least that of a term's size. See `Integrand`, which has the `options` too.
    """

    index: str
    axis: Axis
    log: Node
    signed: Node | None
    factors: Sequence[Node]
    options: dict[str, Any]

    def at(self, t: Node, nodes: Sequence[Node]) -> list[Node]:
        return transplanted(nodes, t.graph, {self.index: t})


class Summation:
    """A row that is not `active` takes no step."""

    def __init__(self, terms: Terms, slots: Sequence[str], active: Node) -> None:
        self._terms, self._graph, self._calculus = terms, active.graph, Calculus()
        parts = [terms.log] if terms.signed is None else [terms.log, terms.signed]
        inputs = {node.detail for node in schedule(parts) if node.op == "input"}
        self._slots = [name for name in slots if name in inputs]

        axis = terms.axis
        self._has_terms = axis.low <= axis.high if axis.low and axis.high else self._graph.constant(True)
        height = terms.log if terms.signed is None else total(terms.factors)
        start = axis.stepped(0.5 * (axis.low + axis.high)) if axis.low and axis.high else self._graph.constant(0)
        self._peak = find_peak(lambda t: terms.at(t, [height])[0], axis, active & self._has_terms, start)
        self._active = active & self._has_terms & self._peak.is_found
        self._walk, self._given = cache(self._walked), cache(self._with_rules)
        self._samples: dict[int, Results] = {}

    @property
    def log_unit(self) -> Node:
        """Where the terms are positive, the sum is its own unit."""
        return self._given(self._log_of_sum if self._terms.signed is None else self._log_of_unit, ())

    @property
    def in_units(self) -> Node:
        return self._given(self._signed_sum, ())

    @property
    def diverges(self) -> Node:
        return self._peak.has_no_top | self._walk(2).has_no_end

    def _jets(self, order: int) -> list[Jet]:
        """The derivatives of a, and of any s."""
        parts = [part for part in (self._terms.log, self._terms.signed) if part is not None]
        wanted = indices(len(self._slots), order)
        return [dict(zip(wanted, self._calculus.extended([part], self._slots, order), strict=True)) for part in parts]

    def _walked(self, order: int) -> Walk:
        terms, jets, count = self._terms, self._jets(order), len(self._slots)

        def at(t: Node) -> Point:
            moved = iter(terms.at(t, [node for jet in jets for node in jet.values()]))
            here = [{index: next(moved) for index in jet} for jet in jets]
            return Point(here[0][()], [here[0][j,] for j in range(count)], partial(_products, here))

        integrand = Integrand(terms.axis, at, lambda t: terms.at(t, terms.factors), **terms.options)
        watched = [(j, j) for j in range(count)]
        integrand = replace(integrand, names=list(jets[0]), watched=watched, slope_count=count)
        return walk(integrand, self._peak, self._active)

    def _with_rules(self, derivative: Callable[[int, Index], Node], index: Index) -> Node:
        """One derivative of a result, which knows the next."""

        def slope(name: str) -> Node | None:
            if name not in self._slots:
                return None
            return self._given(derivative, tuple(sorted((*index, self._slots.index(name)), reverse=True)))

        order = max(len(index), 2)
        walked = self._walk(order)
        is_sure = self._peak.is_found & walked.is_complete & (walked.doubts[MASS] <= walked.first + walked.rest)
        of_nothing = -math.inf if derivative == self._log_of_sum and not index else 0
        value = select(self._has_terms, select(is_sure, derivative(order, index), math.nan), of_nothing)
        return Given(slope, lambda error_of: error_of(value))(value)

    def _log_of_sum(self, order: int, index: Index) -> Node:
        walked = self._walk(order)

        def moment(*index: int) -> Node:
            return self._share(order, index, 1 / (walked.first + walked.rest))

        match index:
            case ():
                return self._log_of_total(order)
            case (j,):
                return walked.centres[j] + moment(j)
            case (j, k):
                return moment(j, k) - moment(j) * moment(k)
        j, k, m = index
        pairs = moment(j, k) * moment(m) + moment(j, m) * moment(k) + moment(k, m) * moment(j)
        return moment(j, k, m) - pairs + 2 * moment(j) * moment(k) * moment(m)

    def _log_of_total(self, order: int) -> Node:
        """A series that is nearly its largest term alone keeps the relative accuracy of the rest."""
        walked = self._walk(order)
        mass = walked.first + walked.rest
        in_units = select(walked.first.equals(1), log1p(walked.rest), log(mass))
        doubt = (walked.doubts[MASS] + self._left_out(walked)) / mass
        value = self._graph.widened(walked.log_unit + in_units, doubt)

        def error(error_of: ErrorOf) -> Node:
            sampled = self._sampled(order, error_of)
            in_terms = _SPARE * sampled["error", MASS] / sampled["size", MASS] + _ROUNDING * walked.rest / mass
            return in_terms + doubt + 2.0**-52 * (abs(walked.log_unit) + abs(value))

        return Given(error=error)(value)

    def _log_of_unit(self, order: int, index: Index) -> Node:
        """It is the tangent, in the slots, of the term at the peak. Any smooth function would do, so it is exact."""
        walked = self._walk(order)
        if len(index) > 1:
            return self._graph.constant(0)
        return walked.centres[index[0]] if index else walked.log_unit

    def _signed_sum(self, order: int, index: Index) -> Node:
        return self._share(order, index, self._graph.constant(1))

    def _share(self, order: int, index: Index, scale: Node) -> Node:
        """One of the walk's totals, times `scale`, with its error."""
        walked = self._walk(order)
        value, mass = walked.totals[index] * scale, (walked.first + walked.rest) * scale
        lag = _LAG if index else 1
        doubt = lag * (walked.doubts[MASS] * scale + self._left_out(walked) * scale)
        doubt = doubt * (1 + abs(value) / mass) + self._doubt_in_moment(walked, index) * scale
        value = self._graph.widened(value, doubt)

        def error(error_of: ErrorOf) -> Node:
            sampled = self._sampled(order, error_of)
            in_terms = sampled["error", index] + _ROUNDING * sampled["size", index]
            # A long tail may hold most of a moment, unseen from the summit.
            return _SPARE * mass * in_terms / sampled["size", MASS] + doubt + _IN_A_TAIL * abs(value)

        return Given(error=error)(value)

    def _doubt_in_moment(self, walked: Walk, index: Index) -> Node:
        """Only the pure second derivatives are measured. They show by how much each slot magnifies an error."""
        settled = self._graph.settled
        doubt = settled(walked.doubts[MASS] + _TINY)
        return math.prod((sqrt(settled(abs(walked.doubts[j, j]) / doubt + _TINY)) for j in index), start=doubt)

    def _left_out(self, walked: Walk) -> Node:
        return LEFT_OUT * self._terms.options["margin"] * exp(-self._graph.depth()) * walked.rest

    def _sampled(self, order: int, error_of: ErrorOf) -> Results:
        """Over the summit and a point on each side, the weighted sums of each value's size and of its error."""
        if order in self._samples:
            return self._samples[order]
        graph, terms, walked = self._graph, self._terms, self._walk(order)
        in_log = error_of(terms.log) or graph.constant(0)
        parts: States = {}
        for index, value in _products(self._jets(order), walked.centres).items():
            parts["size", index] = abs(value)
            parts["error", index] = in_log * abs(value) + (error_of(value) or 0)
        place, width = walked.summit
        distance = maximum(terms.axis.stepped(1.5 * width), int(terms.axis.is_discrete))

        def body(k: Node) -> tuple[States, States]:
            t = place + (k - 1) * distance
            height, *values = terms.at(t, [terms.log, *parts.values()])
            weight = exp(height - walked.log_unit)
            counts = (weight > 0) & terms.axis.clamped(t).equals(t)
            return {name: select(counts, weight * x, 0) for name, x in zip(parts, values, strict=True)}, {}

        self._samples[order] = fold(select(self._active, 3, 0), body)
        return self._samples[order]


def _products(jets: Sequence[Jet], centres: Sequence[Node]) -> Jet:
    """The derivatives of exp(a)·s, over exp(a). Each slope of a is less its value at the peak, to keep them small."""
    of_exponential = _of_exponential(jets[0], centres)
    if len(jets) == 1:
        return of_exponential

    def by_leibniz(index: Index) -> Node:
        places, products = range(len(index)), []
        for count in range(len(index) + 1):
            for chosen in combinations(places, count):
                own, others = tuple(index[k] for k in chosen), tuple(index[k] for k in places if k not in chosen)
                factor = jets[1][own]
                if factor.op != "constant" or factor.detail:
                    products.append(factor * of_exponential[others])
        return total(products)

    return {index: by_leibniz(index) for index in of_exponential}


def _of_exponential(jet: Jet, centres: Sequence[Node]) -> Jet:
    d = [jet[j,] - centre for j, centre in enumerate(centres)]

    def product(index: Index) -> Node:
        match index:
            case ():
                return jet[()].graph.constant(1)
            case (j,):
                return d[j]
            case (j, k):
                return jet[index] + d[j] * d[k]
        j, k, m = index
        return jet[index] + jet[j, k] * d[m] + jet[j, m] * d[k] + (jet[k, m] + d[k] * d[m]) * d[j]

    return {index: product(index) for index in jet}

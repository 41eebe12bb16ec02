"""Lower sums, integrals and the derivatives of what is sealed, for doubles and for any precision alike."""

import math
import operator
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache, reduce
from typing import Any

import sympy as sp

from glmgen.compiler.integrator.integrand import Axis
from glmgen.compiler.integrator.peaks import find_crossing
from glmgen.compiler.integrator.summation import Summation, Terms
from glmgen.compiler.ir import Node, log, select
from glmgen.compiler.ir.calculus import Calculus
from glmgen.compiler.ir.graph import FAR
from glmgen.compiler.ir.loops import transplanted
from glmgen.compiler.ir.program import all_met
from glmgen.compiler.primitives.elementary import Cos, Sin
from glmgen.compiler.primitives.reductions import Converges, InUnits, LogSum, Opaque, Requirement, Sealed, Slope
from glmgen.compiler.rewriting.shapes import slope_in

# The errors allowed in a sum, as multiples of the usual, under the tight standard of one slot and under the sound one.
_TIGHT_MARGIN, _SOUND_MARGIN = 1e-2, 10.0
# A series with switches takes every term, or so many on a side that has no end.
_TERMS_WITH_SWITCHES = 100
_WAVES = (Sin.whole[0], Cos.whole[0])


def lowered(requirements: Iterable[Requirement], lower: Callable[[sp.Expr], Node]) -> tuple[tuple[Node, Node], ...]:
    return tuple((lower(flag), reduce(operator.mul, map(lower, signs))) for flag, signs in list(requirements))


class Reductions:
    """`lower` takes any expression in whole primitives. The `requirements` tell in which rows a sum is needed."""

    def __init__(
        self, lower: Callable[[sp.Expr], Node], slots: Sequence[str], requirements: Collection[Requirement]
    ) -> None:
        self._lower, self._slots, self._requirements = lower, slots, requirements
        self._calculus, self._summation = Calculus(), cache(self._summed)
        self._enclosing: list[tuple[Node, list[Requirement]]] = []

    def node(self, e: Opaque) -> Node:
        if isinstance(e, Sealed):
            return self._lower(e.args[0])
        if isinstance(e, Slope):
            return reduce(lambda x, u: self._calculus.slopes([x], u.name)[0], e.args[1:], self._lower(e.args[0]))
        if isinstance(e, Converges):
            return select(self._summation(e.args[0]).diverges, -1, 1)
        if isinstance(e, InUnits):
            return self._summation(e.args[0]).in_units
        return self._summation(e).log_unit

    def _summed(self, e: LogSum) -> Summation:
        span, active = e.span, self._is_needed(e)
        low, high = (None if end.is_infinite else self._lower(end) for end in (span.low, span.high))
        axis = Axis(bool(span.is_discrete), low, high)

        self._enclosing.append((active, e.requirements))
        term = self._lower(e.term)
        undefined = select(all_met(term.graph, lowered(e.requirements, self._lower)), 0, math.nan)
        signed = None if e.signed == 1 else self._lower(e.signed)
        factors = [*self._factors(e), undefined]
        breaks = [place for offset in e.offsets for place in self._zeros(offset, span.variable, axis, active)]
        self._enclosing.pop()

        options = {**self._traits(e), "breaks": breaks}
        terms = Terms(span.variable.name, axis, term + undefined, signed, factors, options)
        return Summation(terms, self._slots, active)

    def _traits(self, e: LogSum) -> dict[str, Any]:
        """The options of an Integrand."""
        span, both = e.span, sp.Tuple(e.term, e.signed)
        is_bounded = not (span.low.is_infinite or span.high.is_infinite)
        is_periodic = any(wave.has(span.variable) for wave in both.atoms(*_WAVES))
        return {
            "margin": _TIGHT_MARGIN if len(self._slots) == 1 else _SOUND_MARGIN,
            "has_one_peak": bool(span.has_one_peak or span.has_switches),
            "has_enclosure": not (span.has_hidden_peaks or _has_inner_sum(both, span.variable)),
            "takes_strides": not (span.has_switches or is_periodic),
            "least_reach": (FAR if is_bounded else _TERMS_WITH_SWITCHES) if span.has_switches else 0,
        }

    def _factors(self, e: LogSum) -> list[Node]:
        """With an inner sum there is no enclosure, and the term stays whole, so that its code is not repeated."""
        is_whole = _has_inner_sum(e.term, e.span.variable)
        factors = [self._lower(part) for part in ([e.term] if is_whole else sp.Add.make_args(e.term))]
        return factors if e.signed == 1 else [*factors, log(self._envelope(e.signed, e.span.variable))]

    def _envelope(self, e: sp.Expr, index: sp.Symbol) -> Node:
        """At least the size of e, with each wave in the index at its crest."""
        if any(wave.has(index) for wave in e.atoms(*_WAVES)):
            if isinstance(e, _WAVES):
                return self._lower(sp.S.One)
            if e.is_Add or e.is_Mul or isinstance(e, Sealed):
                return reduce(operator.add if e.is_Add else operator.mul, (self._envelope(x, index) for x in e.args))
            if e.is_Pow and e.exp.is_Integer and e.exp > 0:
                return reduce(operator.mul, [self._envelope(e.base, index)] * int(e.exp))
        return abs(self._lower(e))

    def _zeros(self, offset: sp.Expr, index: sp.Symbol, axis: Axis, active: Node) -> list[Node]:
        """That of a straight line, or else the nearest on each side of 0."""
        node, graph = self._lower(offset), active.graph

        def at(t: Node) -> Node:
            return transplanted([node], graph, {index.name: t})[0]

        if (slope := slope_in(offset, index)) is None:
            zeros = [find_crossing(at, side, active) for side in (-1, 1)]
        else:
            zeros = [-at(graph.constant(0)) / self._lower(slope)]
        return [graph.settled(axis.stepped(zero + 0.5 * axis.is_discrete)) for zero in zeros]

    def _is_needed(self, e: LogSum) -> Node:
        always = self._lower(sp.S.One).equals(1)
        tests = [
            outer & ~self._lower(flag).equals(0)
            for outer, requirements in [(always, list(self._requirements)), *self._enclosing]
            for flag, signs in requirements
            if signs == (Converges(e),)
        ]
        return reduce(operator.or_, tests) if tests else always


def _has_inner_sum(e: sp.Basic, index: sp.Symbol) -> bool:
    return any(inner.has(index) for inner in e.atoms(LogSum))

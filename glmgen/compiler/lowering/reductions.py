"""Lower sums, integrals and the derivatives of what is sealed, for doubles and for any precision alike."""

import math
import operator
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache, reduce

import sympy as sp

from glmgen.compiler.ir import Node, select
from glmgen.compiler.ir.calculus import Calculus
from glmgen.compiler.ir.peaks import Axis
from glmgen.compiler.ir.program import all_met
from glmgen.compiler.ir.summation import Summation
from glmgen.compiler.primitives.reductions import Converges, LogSum, Opaque, Sealed, Slope

Requirement = tuple[sp.Expr, tuple[sp.Expr, ...]]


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
        return self._summation(e).value

    def _summed(self, e: LogSum) -> Summation:
        span, active = e.span, self._is_needed(e)
        low, high = (None if end.is_infinite else self._lower(end) for end in (span.low, span.high))
        # With two scales, the estimate can be a hundred times too low. Only the tight standard has no room for that.
        margin = 1e-4 if len(self._slots) == 1 else 1.0
        axis = Axis(bool(span.is_discrete), low, high, bool(span.is_smooth), bool(span.has_one_peak), margin)
        self._enclosing.append((active, e.requirements))
        term, requirements = self._lower(e.args[0]), lowered(e.requirements, self._lower)
        self._enclosing.pop()
        term = select(all_met(term.graph, requirements), term, math.nan)
        return Summation(term, span.variable.name, axis, self._slots, active)

    def _is_needed(self, e: LogSum) -> Node:
        always = self._lower(sp.S.One).equals(1)
        tests = [
            outer & ~self._lower(flag).equals(0)
            for outer, requirements in [(always, list(self._requirements)), *self._enclosing]
            for flag, signs in requirements
            if signs == (Converges(e),)
        ]
        return reduce(operator.or_, tests) if tests else always

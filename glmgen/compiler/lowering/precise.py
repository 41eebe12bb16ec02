"""Lower sums of whole primitives to operations that work in any precision."""

import math
from collections.abc import Callable, Set
from functools import cache, reduce

import sympy as sp

from glmgen.compiler import ir
from glmgen.compiler.ir import Node, select
from glmgen.compiler.ir.tape import ExactGraph
from glmgen.compiler.lowering.conditions import lower_condition
from glmgen.compiler.primitives import precise
from glmgen.compiler.primitives.base import Call, Holds, JointCall, Step
from glmgen.compiler.primitives.elementary import Log
from glmgen.compiler.primitives.gamma import LogGamma
from glmgen.compiler.primitives.reductions import Opaque
from glmgen.compiler.rewriting.algebra import Algebra, factors
from glmgen.compiler.vocabulary import Abs

_DIGITS = 500  # More than the highest precision holds.
_FUNCTIONS: dict[type, Callable[..., Node]] = {
    Abs: abs,
    sp.floor: ir.floor,
    sp.ceiling: lambda x: -ir.floor(-x),
    Step: lambda x: x > 0,
    LogGamma: precise.log_gamma,
}


class PreciseLowering:
    """The arguments are those of a Lowering. An infinite input is given as a number beyond the doubles."""

    def __init__(
        self,
        algebra: Algebra,
        prepare: Callable[[sp.Expr], sp.Expr],
        open_ended: Set[sp.Symbol],
        opaque: Callable[[Opaque], Node],
    ) -> None:
        self.graph, self._algebra, self._prepare, self._open_ended = ExactGraph(), algebra, prepare, open_ended
        self.node, self._opaque = cache(self._node), opaque

    def condition(self, condition: sp.Basic) -> Node:
        """A threshold of 0.1 is the double that the data hold."""
        return lower_condition(condition, self.graph, lambda x: precise.call("round")(self.node(self._prepare(x))))

    def _node(self, e: sp.Expr) -> Node:
        if e.is_Symbol:
            x = self.graph.input(e.name)
            return select(abs(x) < math.inf, x, 1) if e in self._open_ended else x
        if e.is_Atom:
            return self._number(e)
        if e.is_Add and not self._algebra.is_coefficient(e):
            return ir.total(self._product(c, *factors(key)) for key, c in self._algebra.grouped(e).items())
        if e.is_Add:
            return ir.total(map(self.node, e.args))
        if e.is_Mul:
            return self._product(*e.args)
        if e.is_Pow:
            return self._power(e.base, e.exp)
        if isinstance(e, Holds):
            return self.condition(e.args[0])
        if isinstance(e, Opaque):
            return self._opaque(e)
        arguments = list(map(self.node, e.args))
        value = (e.primitive.precise if isinstance(e, Call | JointCall) else _FUNCTIONS[type(e)])(*arguments)
        is_log_of_data = Log.matches(e) and not self._algebra.ranges.varies(e)
        return select(arguments[0].equals(0), -math.inf, value) if is_log_of_data else value

    def _product(self, *parts: sp.Expr) -> Node:
        """A coefficient of 0 switches the rest off, even where that is undefined."""
        switches, others = (
            math.prod(map(self.node, group), start=self.graph.constant(1))
            for group in sp.sift(parts, self._algebra.is_coefficient, binary=True)
        )
        is_fixed = all(part.is_Rational for part in parts if self._algebra.is_coefficient(part))
        return switches * others if is_fixed else select(switches.equals(0), 0, switches * others)

    def _power(self, base: sp.Expr, k: sp.Rational) -> Node:
        x = self.node(base)
        if k < 0:
            return 1 / self._power(base, -k)
        if k.q > 1:
            root = ir.exp(self._number(k) * ir.log(x))
            return root if self._algebra.ranges.varies(base) else select(x.equals(0), 0, root)
        return reduce(lambda so_far, bit: so_far * so_far * (x if bit == "1" else 1), bin(k.p)[3:], x)

    def _number(self, e: sp.Expr) -> Node:
        if e is sp.pi:
            return self.graph.make("pi")
        if not (e.is_extended_real and e.is_finite):
            return self.graph.constant(float(e) if e.is_extended_real else math.nan)
        ratio = e if e.is_Rational else sp.Rational(e.evalf(_DIGITS))
        if abs(ratio.p) < 2**53 and ratio.q < 2**53 and ratio.q.bit_count() == 1:
            return self.graph.constant(ratio.p / ratio.q)
        return self._whole(ratio.p) / self._whole(ratio.q)

    def _whole(self, number: int) -> Node:
        places = range(number.bit_length() // 48 * 48, -1, -48)
        high, *lower = ((number >> place) & (2**48 - 1) if k else number >> place for k, place in enumerate(places))
        return reduce(lambda so_far, digit: so_far * 2.0**48 + digit, lower, self.graph.constant(high))

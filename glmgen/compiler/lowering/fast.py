"""Lower flat sums of primitives to the IR, in an order that keeps exact cancellations exact."""

import math
import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence, Set
from functools import cache
from itertools import pairwise

import sympy as sp

from glmgen.compiler import ir
from glmgen.compiler.ir import Node
from glmgen.compiler.lowering.conditions import lower_condition
from glmgen.compiler.primitives.base import Call, Holds, JointCall, Primitive, Step
from glmgen.compiler.primitives.elementary import Exp, Log
from glmgen.compiler.primitives.gamma import LogGamma, log_gamma, log_gamma_ratio
from glmgen.compiler.primitives.reductions import Opaque
from glmgen.compiler.rewriting.algebra import Algebra, base_and_power, factors, leads_with_minus, terms
from glmgen.compiler.vocabulary import Abs

_DATA_FUNCTIONS: dict[type, Callable[[Node], Node]] = {
    Abs: abs,
    sp.floor: ir.floor,
    sp.ceiling: lambda x: -ir.floor(-x),
    Step: lambda x: ir.select(x > 0, 1, 0).named("step"),
}


class Lowering:
    """`prepare` rewrites the two sides of a condition, and `opaque` lowers sums and integrals.

    The data in `open_ended` may be infinite. Only a condition sees that; the case that it rules out is given a 1.
    """

    def __init__(
        self,
        graph: ir.Graph,
        algebra: Algebra,
        prepare: Callable[[sp.Expr], sp.Expr],
        open_ended: Set[sp.Symbol],
        opaque: Callable[[Opaque], Node],
    ) -> None:
        self.graph, self._open_ended, self._opaque = graph, open_ended, opaque
        self._algebra, self._ranges, self._prepare = algebra, algebra.ranges, prepare
        self.node = cache(self._node)
        self._numeric = cache(self._jet)
        self._is_finite = cache(self._always_finite)

    def condition(self, condition: sp.Basic) -> Node:
        return lower_condition(condition, self.graph, lambda side: self._quotient(self._prepare(side)))

    def _quotient(self, e: sp.Expr) -> Node:
        """Data is divided once, at the end, so that a whole result is exact. In doubles 0.7 · 90 is below 63."""
        top, bottom = e.as_numer_denom()
        if bottom == 1 or e.is_number or self._ranges.varies(e):
            return self.node(e)
        return self.node(top) / self.node(bottom)

    def _node(self, e: sp.Expr) -> Node:
        if e.is_Symbol:
            x = self.graph.input(e.name)
            return ir.select(abs(x) < math.inf, x, 1) if e in self._open_ended else x
        if e.is_Rational and e != 0 and float(e) == 0:  # It would be a false 0.
            return self.graph.constant(math.nan)
        if e.is_Atom:
            return self.graph.constant(float(e) if e.is_extended_real else math.nan)  # A case may give acosh(0).
        if e.is_Add and leads_with_minus(e):
            return -self.node(-e)
        if e.is_Add or e.is_Mul:
            return self._coefficient(e) if self._algebra.is_coefficient(e) else self._sum(e)
        if e.is_Pow:
            return self._power(e.base, e.exp)
        if isinstance(e, Call):
            name = type(e).__name__ if e.is_tail else ""
            return self._numeric(e.primitive, self.node(e.args[0]))[e.order].named(name)
        if isinstance(e, Holds):
            return ir.select(self.condition(e.args[0]), 1, 0).named("case")
        if isinstance(e, JointCall) and e.rules.lower:
            return e.rules.lower(e, self.node).named(e.primitive.name)
        if isinstance(e, Opaque):
            return self._opaque(e)
        if isinstance(e, LogGamma):
            z = e.args[0]
            return log_gamma(self.node(z), self.node(z - 1) if z.as_coeff_Add()[0] == 1 else None)
        lower = self._quotient if isinstance(e, sp.floor | sp.ceiling) else self.node
        return _DATA_FUNCTIONS[type(e)](lower(e.args[0]))

    def _jet(self, primitive: Primitive, x: Node) -> Sequence[Node]:
        nodes = primitive.numeric(x)
        self.graph.slopes |= {node: [(x, slope)] for node, slope in pairwise(nodes)}
        return nodes

    def _power(self, base: sp.Expr, k: sp.Rational) -> Node:
        x = self.node(base)
        if k < 0:
            return 1 / self.node(sp.Pow(base, -k, evaluate=False) if k != -1 else base)
        if k.q > 2:
            return ir.exp(float(k) * ir.log(x))
        result = ir.sqrt(x) if k.q == 2 else self.graph.constant(1)
        for bit in reversed(bin(k.p // k.q)[2:]):
            result, x = result * x if bit == "1" else result, x * x
        return result

    def _coefficient(self, e: sp.Expr) -> Node:
        """Sum the flags that go with each product of data first. They are small integers, so a zero is exact."""
        content, e = e.as_content_primitive()
        groups = defaultdict(list)
        for term in terms(e):
            flags, data = sp.sift(factors(term), lambda f: f.is_Rational or isinstance(f, Step | Holds), binary=True)
            groups[tuple(data)].append(self._plain_product(flags))
        return float(content) * ir.total(self._plain_product(data) * ir.total(flags) for data, flags in groups.items())

    def _sum(self, e: sp.Expr) -> Node:
        """Add Σ coefficient · key, with the keys that share a coefficient added first."""
        shared: dict[tuple[int, sp.Expr], dict[sp.Expr, sp.Rational]] = defaultdict(dict)
        for key, coefficient in self._algebra.grouped(e).items():
            number = coefficient.primitive()[0] * (-1 if leads_with_minus(coefficient) else 1)
            shared[self._rank(key), coefficient / number][key] = number
        parts = defaultdict(list)
        for (rank, coefficient), keys in shared.items():
            factor, rest = self.node(coefficient), self._combination(keys)
            is_safe = self._ranges(coefficient).nonzero or all(map(self._is_finite, keys))
            parts[rank].append(factor * rest if is_safe else ir.vanishing_product(factor, rest))
        return ir.total(ir.total(parts[rank]) for rank in sorted(parts))

    def _rank(self, key: sp.Expr) -> int:
        """Class terms by size. Those that may cancel each other are added first, and cannot swallow smaller ones."""
        if not self._ranges.varies(key):
            return 1
        if any(map(Exp.matches, factors(key))):
            return 0
        return 3 if any(isinstance(f, Call) and f.is_tail for f in factors(key)) else 2

    def _combination(self, keys: dict[sp.Expr, sp.Rational]) -> Node:
        """Add Σ number · key, taking out common factors, and adding like functions to each other first."""
        counts = Counter(f for key in keys for f in factors(key) if f != 1 and not self._is_singular(f))
        for factor, count in counts.most_common(1):
            if count > 1:
                having, others = sp.sift(keys, lambda key: factor in factors(key), binary=True)  # noqa: B023
                inner = {sp.Mul(*(f for f in factors(key) if f != factor)): keys[key] for key in having}
                is_singular = any(map(self._is_singular, inner))
                part = (ir.vanishing_product if is_singular else operator.mul)(
                    self.node(factor), self._combination(inner)
                )
                return part + self._combination({key: keys[key] for key in others}) if others else part
        gammas = {key: k for key, k in keys.items() if isinstance(key, LogGamma) and abs(k) == 1}
        alike = defaultdict(list, {LogGamma: self._log_gammas(gammas)} if gammas else {})
        for key, number in keys.items():
            if key not in gammas:
                alike[type(key)].append(float(number) * self._product(factors(key)))
        return ir.total(map(ir.total, alike.values()))

    def _log_gammas(self, signs: dict[sp.Expr, sp.Rational]) -> list[Node]:
        """Pair the largest gamma function above the line with the largest below it, and so on down."""
        if len(signs) == 1:
            return [float(sign) * self.node(key) for key, sign in signs.items()]
        above, below = (_descending([self.node(g.args[0]) for g, k in signs.items() if k == side]) for side in (1, -1))
        paired = min(len(above), len(below))
        return [
            *map(log_gamma_ratio, above, below),
            *map(log_gamma, above[paired:]),
            *(-log_gamma(z) for z in below[paired:]),
        ]

    def _product(self, parts: Iterable[sp.Expr]) -> Node:
        """Multiply. Where a datum of 0 makes a log infinite, a factor that is then 0 wins, as in y^β log y."""
        singular, regular = sp.sift(parts, self._is_singular, binary=True)
        if singular and any(not self._is_finite(factor) for factor in regular):
            return ir.vanishing_product(self._plain_product(regular), self._plain_product(singular))
        return self._plain_product([*regular, *singular])

    def _plain_product(self, parts: Iterable[sp.Expr]) -> Node:
        return math.prod(map(self.node, parts), start=self.graph.constant(1))

    def _is_singular(self, e: sp.Expr) -> bool:
        """Say whether the data alone can make an expression infinite."""
        base, k = base_and_power(e)
        if Log.matches(e) or k < 0:
            return not self._ranges.varies(e) and not self._ranges(e.args[0]).nonzero
        return (base.is_Add or base.is_Mul or base is not e) and any(map(self._is_singular, e.args))

    def _always_finite(self, e: sp.Expr) -> bool:
        if e.is_Atom or isinstance(e, Step | Holds):
            return True
        if Log.matches(e):
            return not self._ranges.varies(e) and self._ranges(e.args[0]).nonzero and self._is_finite(e.args[0])
        if e.is_Pow:
            return bool(e.exp > 0 and (e.exp.is_Integer or self._ranges(e.base).nonnegative)) and self._is_finite(
                e.base
            )
        is_bounded = not isinstance(e, LogGamma | Opaque) and (
            not isinstance(e, Call | JointCall) or e.primitive.finite
        )
        return is_bounded and all(map(self._is_finite, e.args))


def _descending(nodes: list[Node]) -> list[Node]:
    """Sort by row, with a network of comparisons."""
    nodes = list(nodes)
    for i in range(len(nodes)):
        for j in range(i + 1, len(nodes)):
            nodes[i], nodes[j] = ir.maximum(nodes[i], nodes[j]), ir.minimum(nodes[i], nodes[j])
    return nodes

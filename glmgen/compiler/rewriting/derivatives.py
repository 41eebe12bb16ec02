"""First and second derivatives of flat sums, by each primitive's own rule."""

from collections import Counter
from collections.abc import Iterator
from functools import cache
from itertools import combinations, permutations, product

import sympy as sp

from glmgen.compiler.primitives.base import Call, Holds, JointCall, Step
from glmgen.compiler.primitives.elementary import Log1p
from glmgen.compiler.primitives.reductions import Opaque, Slope
from glmgen.compiler.rewriting.algebra import Algebra, terms


class Differentiator:
    """Applies the chain rule to second order in one step, so that a squared inner derivative stays a square."""

    def __init__(self, algebra: Algebra) -> None:
        self._algebra = algebra
        self.first = cache(self._first)
        self.second = cache(self._second)
        self.slots_in = cache(self._slots_in)
        self._grouped = cache(algebra.grouped)

    def _slots_in(self, e: sp.Basic) -> frozenset[sp.Symbol]:
        if e in self._algebra.ranges.slots:
            return frozenset([e])
        return frozenset() if isinstance(e, Step | Holds) else frozenset().union(*map(self.slots_in, e.args))

    def _first(self, e: sp.Expr, u: sp.Symbol) -> sp.Expr:
        if u not in self.slots_in(e):
            return sp.S.Zero
        if e == u:
            return sp.S.One
        if isinstance(e, Opaque):
            return Slope(e, u)
        if isinstance(e, JointCall) and e.rules.plain:
            return self.first(e.rules.plain(*e.args), u)
        if e.is_Add:
            return sp.Add(*(self._times(c, self.first(key, u)) for key, c in self._grouped(e).items()))
        if e.is_Mul:
            return sp.Add(*(self._times(self.first(f, u), *_without(e, f)) for f in e.args))
        if isinstance(e, JointCall):
            return sp.Add(*(self._times(e.partial(i), self.first(a, u)) for i, a in enumerate(e.args)))
        return self._times(self._outer(e, 1), self.first(e.args[0], u))

    def _second(self, e: sp.Expr, u: sp.Symbol, v: sp.Symbol) -> sp.Expr:
        if e.is_Symbol or not {u, v} <= self.slots_in(e):
            return sp.S.Zero
        if isinstance(e, Opaque):
            return Slope(e, u, v)
        if isinstance(e, JointCall) and e.rules.plain:
            return self.second(e.rules.plain(*e.args), u, v)
        return sp.Add(*(self._times(*parts) for parts in self._second_terms(e, u, v)))

    def _second_terms(self, e: sp.Expr, u: sp.Symbol, v: sp.Symbol) -> Iterator[tuple[sp.Expr, ...]]:
        first, second = self.first, self.second
        if e.is_Add:
            yield from ((c, second(key, u, v)) for key, c in self._grouped(e).items())
        elif e.is_Mul:
            yield from ((second(f, u, v), *_without(e, f)) for f in e.args)
            yield from ((first(f, u), first(g, v), *_without(e, f, g)) for f, g in permutations(e.args, 2))
        elif isinstance(e, JointCall):
            yield from ((e.partial(i), second(a, u, v)) for i, a in enumerate(e.args))
            if e.rules.is_covariance:  # As a sum over pairs, in which w(1 - w) is never formed by subtraction.
                for (i, a), (j, b) in combinations(enumerate(e.args), 2):
                    if {u, v} <= self.slots_in(a) | self.slots_in(b):
                        yield e.partial(i), e.partial(j), first(a, u) - first(b, u), first(a, v) - first(b, v)
            else:
                for (i, a), (j, b) in product(enumerate(e.args), repeat=2):
                    yield e.partial(i, j), first(a, u), first(b, v)
        elif Log1p.matches(e) and not (x := e.args[0]).is_Add:
            # Over the common denominator, the terms that dominate for large x cancel symbolically.
            square = self._algebra.power(1 + x, sp.S(-2))
            yield square, second(x, u, v) + self._times(x, second(x, u, v)) - self._times(first(x, u), first(x, v))
        elif e.is_Pow and e.exp.q > 1 and len(terms(x := e.base)) == 2:
            bracket = self._times(x, second(x, u, v)) + self._times(e.exp - 1, first(x, u), first(x, v))
            yield e.exp, self._algebra.power(x, e.exp - 2), bracket
        else:
            x = e.args[0]
            yield self._outer(e, 1), second(x, u, v)
            yield self._outer(e, 2), first(x, u), first(x, v)

    def _outer(self, e: sp.Expr, times: int) -> sp.Expr:
        """Differentiate a power or a primitive in its own argument."""
        if isinstance(e, Call):
            slope = e.derivative(times)
            return self._algebra.product(*(self._tidy(factor) for factor in sp.Mul.make_args(slope)))
        return sp.ff(e.exp, times) * self._algebra.power(e.base, e.exp - times)

    def _tidy(self, factor: sp.Expr) -> sp.Expr:
        return self._algebra.power(*factor.args) if factor.is_Pow else factor

    def _times(self, *parts: sp.Expr) -> sp.Expr:
        if 0 in parts:
            return sp.S.Zero
        squared = (self._algebra.power(part, sp.S(count)) for part, count in Counter(parts).items())
        return self._algebra.product(*squared, keep_sums=True)


def _without(product: sp.Mul, *left_out: sp.Expr) -> list[sp.Expr]:
    return [factor for factor in product.args if factor not in left_out]

"""A Sum or an Integral in mpmath. Its points are chosen once, so that their error is smooth in the slots."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import sympy as sp

from glmgen.compiler.oracle.rules import Rule, Term, line_rule, on_the_line, series_rule
from glmgen.compiler.vocabulary import SPECIAL_FUNCTIONS, gaps, outermost

_PLAIN = (sp.log, sp.gamma, sp.factorial, sp.loggamma, sp.binomial, sp.sin, sp.cos, sp.atan, sp.asinh)
_SPECIAL_COST = 100


class Reductions:
    """`value` evaluates any expression, with some bound variables set. Rules are right to `bits`."""

    def __init__(self, mp: Any, bits: int, value: Callable[[sp.Expr, dict[sp.Symbol, Any]], Any]) -> None:
        self._mp, self._bits, self._value = mp, bits, value
        self._rules: dict[Any, Rule] = {}
        self.signs: set[tuple[Any, Any]] = set()  # Of the terms of each sum that has been added up.
        self.work_left = math.inf  # In plain terms.
        self._path: tuple[Any, ...] = ()  # The points of the enclosing rules.

    def terms(self, e: sp.Sum | sp.Integral) -> list[Any]:
        if self._bits > 220:
            raise OverflowError
        mp, (inner, (x, *limits)) = self._mp, outermost(e)
        (low, high), term = (self._value(end, {}) for end in limits), self._compiled(inner, x)
        if isinstance(e, sp.Sum):
            low, high = mp.ceil(low), mp.floor(high)
            return self._applied((e, low, high), term, lambda f: series_rule(mp, f, low, high, self._bits))
        roots = [self._root(gap, x) for gap in gaps(inner) if gap.has(x) and gap.free_symbols <= {x, *e.free_symbols}]
        ends = sorted({low, high, *(root for root in roots if min(low, high) < root < max(low, high))})
        terms = []
        for piece, (a, b) in enumerate(pairwise(ends)):

            def mapped(t: Any, a: Any = a, b: Any = b) -> Any:
                point, slope = on_the_line(mp, a, b, t)
                return term(point) * slope * mp.sign(high - low)

            terms += self._applied((e, piece), mapped, lambda f: line_rule(mp, f, self._bits))
        return terms

    def _root(self, gap: sp.Expr, x: sp.Symbol) -> Any:
        at_zero, at_one = (self._value(gap, {x: self._mp.mpf(k)}) for k in (0, 1))
        return at_zero / (at_zero - at_one) if at_zero != at_one else self._mp.inf

    def _applied(self, name: Any, term: Term, choose: Callable[[Term], Rule]) -> list[Any]:
        path, known = self._path, {}

        def at(t: Any) -> Any:
            if t not in known:
                self._spend(1)
                self._path = (*path, name, t)
                try:
                    known[t] = term(t)
                finally:
                    self._path = path
            return known[t]

        if (key := (*path, name)) not in self._rules:
            self._rules[key] = choose(at)
        self.signs |= {(name, self._mp.sign(at(t))) for t, _ in self._rules[key] if at(t)}
        return [at(t) * weight for t, weight in self._rules[key]]

    def _compiled(self, e: sp.Expr, x: sp.Symbol) -> Term:
        """Plain mpmath for the commonest operations, which is several times as fast as `value`."""
        mp = self._mp
        if x not in e.free_symbols:
            fixed = self._value(e, {})
            return lambda _: fixed
        if e == x:
            return lambda point: point
        if not (e.is_Add or e.is_Mul or e.is_Pow or isinstance(e, (sp.exp, *_PLAIN))):
            cost = _SPECIAL_COST if e.has(*SPECIAL_FUNCTIONS) else 1
            return lambda point: self._spend(cost) or self._value(e, {x: point})
        parts = [self._compiled(part, x) for part in e.args]
        first, last = parts[0], parts[-1]
        if e.is_Add or e.is_Mul:
            return lambda point: (mp.fsum if e.is_Add else mp.fprod)([part(point) for part in parts])
        if isinstance(e, sp.exp):
            return lambda point: self._exp(first(point))
        if e.is_Pow:
            return lambda point: self._power(first(point), last(point))
        function = getattr(mp, type(e).__name__)
        return lambda point: self._real(function(*self._moderate([part(point) for part in parts], e)))

    def _spend(self, work: int) -> Any:
        self.work_left -= work
        if self.work_left < 0:
            raise OverflowError

    def _exp(self, x: Any) -> Any:
        if self._mp.mag(x) < 400:
            return self._mp.exp(x)
        return self._mp.ldexp(1, int(self._mp.sign(x)) << 400)  # It is lost beside anything, or anything beside it.

    def _power(self, base: Any, exponent: Any) -> Any:
        if base > 0 and self._mp.mag(exponent) > 10:
            return self._exp(exponent * self._mp.log(base))
        return self._real(base**exponent)

    def _moderate(self, values: list[Any], e: sp.Expr) -> list[Any]:
        if not isinstance(e, sp.log | sp.atan | sp.asinh) and max(map(self._mp.mag, values)) > 1_200:
            raise OverflowError
        return values

    def _real(self, value: Any) -> Any:
        if not isinstance(value, self._mp.mpf):
            raise ValueError
        return value

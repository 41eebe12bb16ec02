"""A Sum or an Integral in mpmath. Its points are chosen once, so that their error is smooth in the slots."""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import Any

import sympy as sp

from glmgen.compiler.oracle.peaks import Term
from glmgen.compiler.oracle.rules import Rule, line_rule, on_the_line, series_rule
from glmgen.compiler.oracle.special import BetaShare, GammaShare
from glmgen.compiler.vocabulary import SPECIAL_FUNCTIONS, gaps, outermost, uses_loops

_PLAIN = (sp.log, sp.gamma, sp.factorial, sp.loggamma, sp.binomial, sp.sin, sp.cos, sp.atan, sp.asinh)
_WAVES = (sp.sin, sp.cos)
_SPECIAL_COST = 100


class Reductions:
    """`value` evaluates any expression, with some bound variables set. Rules are right to `bits`."""

    def __init__(self, mp: Any, bits: int, value: Callable[[sp.Expr, dict[sp.Symbol, Any]], Any]) -> None:
        self._mp, self._bits, self._value = mp, bits, value
        self._rules: dict[Any, Rule] = {}
        self.has_terms = False  # Whether any sum has been added up.
        self.work, self.most_work = 0, math.inf  # In plain terms.
        self._path: tuple[Any, ...] = ()  # The points of the enclosing rules.

    def terms(self, e: sp.Sum | sp.Integral) -> list[Any]:
        if self._bits > 220:
            raise OverflowError
        mp, (inner, (x, *limits)) = self._mp, outermost(e)
        (low, high), term = (self._value(end, {}) for end in limits), self._compiled(inner, x)

        def parts() -> list[Term]:
            return [self._compiled(part, x) for part in _peaked_parts(inner, x)]

        if isinstance(e, sp.Sum):
            low, high = mp.ceil(low), mp.floor(high)
            has_waves = any(wave.has(x) for wave in inner.atoms(*_WAVES))
            return self._applied(
                (e, low, high), term, lambda f: series_rule(mp, f, parts(), low, high, self._bits, has_waves)
            )
        roots = [self._root(gap, x) for gap in gaps(inner) if gap.has(x) and gap.free_symbols <= {x, *e.free_symbols}]
        ends = sorted({low, high, *(root for root in roots if min(low, high) < root < max(low, high))})
        terms = []
        for piece, (a, b) in enumerate(pairwise(ends)):

            def mapped(t: Any, a: Any = a, b: Any = b) -> Any:
                point, slope = on_the_line(mp, a, b, t)
                return term(point) * slope * mp.sign(high - low)

            def rule(f: Term, a: Any = a, b: Any = b) -> Rule:
                return line_rule(mp, f, [partial(_on_the_line, mp, a, b, part) for part in parts()], self._bits)

            terms += self._applied((e, piece), mapped, rule)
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
        self.has_terms = True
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
            cost = _SPECIAL_COST if e.has(*SPECIAL_FUNCTIONS, GammaShare, BetaShare) else 1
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
        self.work += work
        if self.work > self.most_work:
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


@cache
def _peaked_parts(term: sp.Expr, x: sp.Symbol) -> list[sp.Expr]:
    """The factors that may have a peak of their own, and the components of any mixture. None is a costly one."""
    parts = []
    for factor in sp.Mul.make_args(term):
        is_mixture = factor.is_Add and factor.has(sp.exp, sp.gamma, sp.factorial)
        if is_mixture:
            parts += [part for each in factor.args for part in (each, *_peaked_parts(each, x))]
        elif isinstance(factor, sp.exp):
            parts += map(sp.exp, sp.Add.make_args(factor.args[0]))
        elif factor.is_Pow and not factor.exp.has(x):
            parts += [factor, *([1 / factor.base] if factor.base.is_Add else [])]
    return [part for part in dict.fromkeys(parts) if part.has(x) and not uses_loops(part) and not part.has(*_WAVES)]


def _on_the_line(mp: Any, low: Any, high: Any, part: Term, t: Any) -> Any:
    return part(on_the_line(mp, low, high, t)[0])

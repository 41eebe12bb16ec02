"""Prepare a declaration: its special functions become sums and integrals, and those become Series on a plain axis."""

from collections.abc import Iterator, Sequence

import sympy as sp
from sympy.core.relational import Relational

from glmgen.compiler.primitives.elementary import Residual
from glmgen.compiler.primitives.reductions import Span
from glmgen.compiler.rewriting.parity import with_signs_apart
from glmgen.compiler.rewriting.ranges import Ranges
from glmgen.compiler.rewriting.shapes import components, has_hidden_peaks, is_log_concave
from glmgen.compiler.rewriting.special import DEFINITIONS, OnePeak
from glmgen.compiler.rewriting.spelling import Series, respell, respelled
from glmgen.compiler.vocabulary import DATA_FUNCTIONS, Abs, outermost, uses_loops
from glmgen.errors import DeclarationError

_CLOSED = {sp.Lt: sp.Le, sp.Gt: sp.Ge, sp.Eq: lambda *_: sp.false, sp.Ne: lambda *_: sp.true}


def unfolded(expression: sp.Expr, ranges: Ranges) -> sp.Expr:
    """Respell it too."""
    return _Unfolding(ranges, 0)(with_signs_apart(expression, ranges))


def without_limit_cases(density: sp.Expr, ranges: Ranges) -> sp.Expr:
    """A case that holds only on a boundary has no derivative across it, so it is left to its neighbours."""
    return density.xreplace({r: _CLOSED[type(r)](*r.args) for r in density.atoms(*_CLOSED) if ranges.varies(r)})


def in_residuals(density: sp.Expr, y: sp.Symbol, slots: Sequence[sp.Symbol]) -> sp.Expr:
    """If the response occurs only in its differences from some slots, make each of those one quantity."""
    sums = [{term.as_coeff_Mul()[1] for term in total.args} for total in density.atoms(sp.Add)]
    shifted = density.xreplace({u: y - Residual(y - u) for u in slots if any({y, u} <= terms for terms in sums)})
    return density if shifted.xreplace(dict.fromkeys(shifted.atoms(Residual.whole[0]), sp.Dummy())).has(y) else shifted


class _Unfolding:
    def __init__(self, ranges: Ranges, depth: int) -> None:
        self._ranges, self._depth = ranges, depth

    def __call__(self, e: sp.Basic) -> sp.Basic:
        if not uses_loops(e):
            return respell(e)
        if isinstance(e, OnePeak):
            return self._reduction(e.args[0], True)
        if isinstance(e, sp.Sum | sp.Integral):
            return self._reduction(e, False)
        if isinstance(e, sp.Piecewise):
            conditions = [self(pair.cond) for pair in e.args]
            cases = (self._given(sp.And(c, *map(sp.Not, conditions[:k]))) for k, c in enumerate(conditions))
            return sp.Piecewise(*((case(p.expr), c) for case, p, c in zip(cases, e.args, conditions, strict=True)))
        args = tuple(map(self, e.args))
        if type(e) in DEFINITIONS and (defined := DEFINITIONS[type(e)](self._ranges, *args)) is not None:
            return self(defined)
        return respelled(e, args)

    def _given(self, condition: sp.Basic) -> "_Unfolding":
        return _Unfolding(self._ranges.given(condition), self._depth)

    def _reduction(self, e: sp.Sum | sp.Integral, has_one_peak: bool) -> sp.Expr:
        term, (x, low, high) = outermost(e)
        outside, term = term.as_independent(x, as_Add=False)
        index, low, high = sp.Symbol(f"j{self._depth}"), self(low), self(high)
        term, span = term.xreplace({x: index}), Span(index, has_one_peak=has_one_peak)
        if isinstance(e, sp.Sum):
            is_whole = self._ranges.is_whole
            low, high = low if is_whole(low) else sp.ceiling(low), high if is_whole(high) else sp.floor(high)
            span = span._replace(low=low, high=high, is_discrete=1)

        parts = [term]
        if term.has(sp.Add) and not has_one_peak:
            inside = self._ranges.with_index(span._replace(low=low, high=high))
            parts = components(respell(term), index, inside)
        if isinstance(e, sp.Sum):
            return self(outside) * sp.Add(*(self._sum(part, span) for part in parts))
        return self(outside) * sp.Add(*(self._integral(_with_sizes(part, index), span, low, high) for part in parts))

    def _sum(self, term: sp.Expr, span: Span) -> sp.Expr:
        j, low, high = span[:3]
        if not self._alternating(term, j):
            has_switches = any(part.has(j) for part in term.atoms(Relational, *DATA_FUNCTIONS))
            return self._series(term, span._replace(has_switches=has_switches))
        halves = []  # The even terms and the odd ones each have one sign.
        for odd in (0, 1):
            half = term.xreplace({j: 2 * j + odd})
            signs = {p: _signed_power(p, j) for p in self._alternating(half, j)}
            ends = {"low": sp.ceiling((low - odd) / 2), "high": sp.floor((high - odd) / 2)}
            outside, half = half.xreplace(signs).as_independent(j, as_Add=False)
            halves.append(self(outside) * self._sum(half, span._replace(**ends)))
        return sp.Add(*halves)

    def _alternating(self, term: sp.Expr, j: sp.Symbol) -> list[sp.Pow]:
        return [power for power in term.atoms(sp.Pow) if power.exp.has(j) and self._ranges(power.base).negative]

    def _integral(self, term: sp.Expr, span: Span, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        t = span.variable
        for root, on_the_left, on_the_right in self._corners(term, t):
            both = self._integral(on_the_left, span, low, root) + self._integral(on_the_right, span, root, high)
            left, right = (self._integral(side, span, low, high) for side in (on_the_left, on_the_right))
            beyond = [
                sp.false if end.is_infinite else sp.Ge(sign * root, sign * end) for end, sign in ((high, 1), (low, -1))
            ]
            return sp.Piecewise((left, beyond[0]), (right, beyond[1]), (both, True))
        if low is sp.oo or high is -sp.oo:
            return -self._integral(term, span, high, low)
        if low.is_infinite and high.is_infinite:
            return self._series(term, span)
        if low.is_infinite or high.is_infinite:
            x = high - sp.exp(t) if low.is_infinite else low + sp.exp(t)
            return self._series(term.xreplace({t: x}) * sp.exp(t), span)
        share = 1 / (1 + sp.exp(-t))
        return (high - low) * self._series(term.xreplace({t: low + (high - low) * share}) * share**2 * sp.exp(-t), span)

    def _corners(self, term: sp.Expr, t: sp.Symbol) -> Iterator[tuple[sp.Expr, sp.Expr, sp.Expr]]:
        """A point at which the integrand switches, and what it is on each side."""
        if not any(part.has(t) for part in term.atoms(Relational, *DATA_FUNCTIONS)):
            return
        term = respell(term)
        switches = [part for part in sp.postorder_traversal(term) if isinstance(part, (Relational, *DATA_FUNCTIONS))]
        for switch in (part for part in switches if part.has(t)):
            gap = switch.args[0] - (switch.args[1] if switch.is_Relational else 0)
            slope = gap.diff(t) if gap.is_polynomial(t) else t
            extent = self._ranges(slope)
            if slope.has(t) or not (extent.positive or extent.negative) or isinstance(switch, sp.floor | sp.ceiling):
                raise DeclarationError("an Integral may switch only where a straight line in its variable crosses 0")
            signs = (-1, 1) if extent.positive else (1, -1)
            sides = (switch.func(sign, 0) if switch.is_Relational else sign * gap for sign in signs)
            left, right = (term.xreplace({switch: side}) for side in sides)
            yield sp.expand_mul(-gap.xreplace({t: sp.S.Zero}) / slope), left, right

    def _series(self, term: sp.Expr, span: Span) -> sp.Expr:
        if term == 0:
            return term
        ranges = self._ranges.with_index(span)
        term = _Unfolding(ranges, self._depth + 1)(term)
        if is_log_concave(term, span.variable, ranges):
            span = span._replace(has_one_peak=True)
        span = span._replace(has_hidden_peaks=has_hidden_peaks(term, span.variable))
        return Series(term, *(int(x) if isinstance(x, bool) else x for x in span))


def _with_sizes(term: sp.Expr, t: sp.Symbol) -> sp.Expr:
    """A root of a squared difference has a corner, as Abs has."""
    roots = [p for p in term.atoms(sp.Pow) if not p.exp.is_Integer and p.base.is_Pow and p.base.exp.is_even]
    return term.xreplace({p: Abs(p.base.base) ** (p.base.exp * p.exp) for p in roots if p.base.has(t)})


def _signed_power(power: sp.Pow, j: sp.Symbol) -> sp.Expr:
    """bⁿ for a negative b, where n is an even multiple of j and a number."""
    number, rest = sp.expand_mul(power.exp).as_coeff_Add()
    if not (number.is_Integer and (rest / j).is_even):
        raise DeclarationError(f"the terms of a Sum may alternate only as (-1)**j does, and not as {power}")
    return (-1) ** number * (-power.base) ** power.exp

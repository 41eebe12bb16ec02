"""Points and weights for a sum or an integral: term by term, by Gregory's formula, and by Gauss panels."""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cache
from typing import Any

import mpmath
from mpmath.calculus.quadrature import GaussLegendre

Rule = list[tuple[Any, Any]]
Term = Callable[[Any], Any]

_DIRECT_TERMS, _ALL_TERMS, _END_TERMS, _GREGORY_ORDER = 400, 3_000, 150, 24
_MOST_PANELS, _MOST_DOUBLINGS = 400, 90


class Diverges(Exception):
    pass


def on_the_line(mp: Any, low: Any, high: Any, t: Any) -> tuple[Any, Any]:
    """The point of an interval that t stands for, and its slope."""
    if mp.isinf(low) and mp.isinf(high):
        return t, 1
    if abs(t) > 2**40:
        raise OverflowError
    e = mp.exp(t)
    if mp.isinf(low) or mp.isinf(high):
        return high - e if mp.isinf(low) else low + e, e
    # Near an end the term may be singular, so the distance from it is kept whole, within reason.
    inset, bits = (high - low) * (e if t < 0 else 1) / (1 + e), mp.prec + min(int(2 * abs(t)), 100_000)
    return mp.fadd(*((low, inset) if t < 0 else (high, -inset)), prec=bits), (high - low) * e / (1 + e) ** 2


def line_rule(mp: Any, term: Term, bits: int) -> Rule:
    """For the integral over the real line. Panels double outward from the peak, and are halved as needed."""
    term = cache(term)
    peak, width = _peak(mp, term, lambda t: t)
    if not term(peak):
        return []
    least, rule, budget = mp.ldexp(abs(term(peak)) * width, -bits), [], iter(range(_MOST_PANELS))

    def panel(a: Any, b: Any) -> Rule:
        return [((a + b + (b - a) * x) / 2, abs(b - a) * w / 2) for x, w in _gauss(bits > 110)]

    def refined(a: Any, b: Any) -> Iterator[tuple[Any, Any]]:
        if next(budget, None) is None:
            raise OverflowError
        whole, *halves = (_total(mp, term, panel(*ends)) for ends in ((a, b), (a, (a + b) / 2), ((a + b) / 2, b)))
        if abs(sum(halves) - whole) <= max(least, mp.ldexp(abs(whole), -bits)):
            yield from panel(a, b)
        else:
            yield from (*refined(a, (a + b) / 2), *refined((a + b) / 2, b))

    for side in (width, -width):
        a, quiet, panels = peak, 0, []
        for k in range(1, _MOST_DOUBLINGS):
            b = peak + side * 2**k
            is_nothing = all(abs(term(a + (b - a) * share / 4) * (b - a)) < least for share in range(5))
            panels += [] if is_nothing else [(a, b)]
            if (quiet := (quiet + 1) * is_nothing) == 4:
                break
            if abs(a := b) > 2**38 and abs(term(a)) > least:
                raise Diverges
        else:
            raise Diverges
        rule += [point for ends in panels for point in refined(*ends)]
    return rule


def series_rule(mp: Any, term: Term, low: Any, high: Any, bits: int) -> Rule:
    """For the sum from `low` to `high`."""
    if high - low < 60:
        return [(low + k, 1) for k in range(int(high - low) + 1)]
    term = cache(term)
    peak, _ = _peak(mp, term, lambda t: min(max(mp.floor(t), low), high))
    least, ends = mp.ldexp(abs(term(peak)), -bits - 8), []
    for side, end in ((-1, low), (1, high)):
        j, quiet = peak, 0
        while j != end and quiet < 8 and abs(j - peak) < _DIRECT_TERMS:
            j += side
            quiet = quiet + 1 if abs(term(j)) <= least else 0
        further = (min(max(j + side * 4**k, low), high) for k in range(1, 8))
        ends += [j] if j == end or (quiet == 8 and all(abs(term(x)) <= least for x in further)) else []
    if len(ends) == 2 or high - low < _ALL_TERMS:
        first, last = ends if len(ends) == 2 else (low, high)
        return [(first + k, 1) for k in range(int(last - first) + 1)]
    if term(peak) * term(peak + 1) < 0 or bits > 120:
        raise OverflowError

    def between(t: Any) -> tuple[Any, Any]:
        return on_the_line(mp, low + _END_TERMS, high - _END_TERMS, t)

    points = line_rule(mp, lambda t: term((point := between(t))[0]) * point[1], bits)
    rule = [(x, w * slope) for t, w in points for x, slope in [between(t)]]
    for side, end in ((1, low), (-1, high)):
        weights = [*[Fraction(1)] * _END_TERMS, *_gregory()] if mp.isfinite(end) else []
        rule += [(end + side * k, mp.mpf(w.numerator) / w.denominator) for k, w in enumerate(weights)]
    return rule


def _total(mp: Any, term: Term, rule: Rule) -> Any:
    return mp.fsum(w * term(x) for x, w in rule)


def _peak(mp: Any, term: Term, allowed: Callable[[Any], Any]) -> tuple[Any, Any]:
    """The best of a ladder of points, then of the points between its neighbours, until they are nearly as high."""
    reach = 6
    while True:
        ladder = sorted({allowed(mp.mpf(sign * 2.0**k)) for k in range(-1, reach) for sign in (-1, 0, 1)})
        best = max(range(len(ladder)), key=lambda k: abs(term(ladder[k])))
        if abs(ladder[best]) < 2.0 ** (reach - 1) or not term(ladder[best]):
            break
        if (reach := reach + 8) > 80:
            raise Diverges
    a, m, b = ladder[max(best - 1, 0)], ladder[best], ladder[min(best + 1, len(ladder) - 1)]
    for _ in range(300):
        points = sorted({a, allowed((a + m) / 2), m, allowed((m + b) / 2), b})
        if len(points) <= 3 or 8 * min(abs(term(a)), abs(term(b))) >= abs(term(m)):
            return m, (b - a) / 2
        best = max(range(len(points)), key=lambda k: abs(term(points[k])))
        a, m, b = points[max(best - 1, 0)], points[best], points[min(best + 1, len(points) - 1)]
    raise OverflowError


@cache
def _gauss(is_fine: bool) -> Rule:
    context = mpmath.MPContext()
    context.prec = 260
    return GaussLegendre(context).calc_nodes(4 + is_fine, context.prec)


@cache
def _gregory() -> list[Fraction]:
    """What Σ f(k) from 0 on exceeds its integral by, as weights on f(0), f(1), …."""
    coefficients = [Fraction(1)]
    for n in range(1, _GREGORY_ORDER + 1):
        parts = (c * Fraction((-1) ** (n - k), n - k + 1) for k, c in enumerate(coefficients))
        coefficients.append(-sum(parts, Fraction(0)))
    return [
        sum((c * (-1) ** (n - k) * math.comb(n, k) for n, c in enumerate(coefficients[1:]) if n >= k), Fraction(0))
        for k in range(_GREGORY_ORDER)
    ]

"""Points and weights for a sum or an integral: term by term, by Gregory's formula, and by Gauss panels."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cache, partial
from typing import Any

import mpmath
from mpmath.calculus.quadrature import GaussLegendre

from glmgen.compiler.oracle.peaks import Diverges, Peak, Term, peaks

Rule = list[tuple[Any, Any]]

_DIRECT_TERMS, _ALL_TERMS, _END_TERMS, _GREGORY_ORDER = 400, 3_000, 150, 24
_MOST_PANELS, _MOST_DOUBLINGS = 400, 90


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


def line_rule(mp: Any, term: Term, parts: Sequence[Term], bits: int) -> Rule:
    """For the integral over the real line. Panels double outward from each peak, and are halved as needed."""
    term = cache(term)
    found = peaks(mp, term, list(map(cache, parts)), lambda t: t, bits)
    if not term(found[0].place):
        return []
    least, budget = mp.ldexp(abs(term(found[0].place)) * found[0].width, -bits), iter(range(_MOST_PANELS))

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

    rule, places = [], sorted(peak.place for peak in found)
    for peak in found:
        others = [place for place in places if place != peak.place]
        low = max((place for place in others if place < peak.place), default=-mp.inf)
        high = min((place for place in others if place > peak.place), default=mp.inf)
        for limit in ((low + peak.place) / 2, (high + peak.place) / 2):
            rule += [point for ends in _doubling_panels(mp, term, peak, limit, least) for point in refined(*ends)]
    return rule


def _doubling_panels(mp: Any, term: Term, peak: Peak, limit: Any, least: Any) -> list[tuple[Any, Any]]:
    """Those that hold anything, from a peak to a limit, or until several in a row are empty."""
    side, a, quiet, panels = mp.sign(limit - peak.place), peak.place, 0, []
    for k in range(1, _MOST_DOUBLINGS):
        b = peak.place + side * min(peak.width * 2**k, abs(limit - peak.place))
        is_last = peak.width * 2**k >= abs(limit - peak.place)
        is_nothing = all(abs(term(a + (b - a) * share / 4) * (b - a)) < least for share in range(5))
        quiet = quiet + 1 if is_nothing else 0
        if not is_nothing:
            panels.append((a, b))
        if is_last or (quiet == 4 and mp.isinf(limit)):
            return panels
        a = b
        if abs(a) > 2**38 and abs(term(a)) > least:
            break
    raise Diverges


def series_rule(mp: Any, term: Term, parts: Sequence[Term], low: Any, high: Any, bits: int, has_waves: bool) -> Rule:
    """For the sum from `low` to `high`. A long one is taken as an integral, which it is not if its terms have waves."""
    if high - low < 60:
        return [(low + k, 1) for k in range(int(high - low) + 1)]
    term = cache(term)
    found = peaks(mp, term, list(map(cache, parts)), lambda t: min(max(mp.floor(t), low), high), bits)
    peak = found[0].place
    least = mp.ldexp(abs(term(peak)), -bits - 8)
    ranges = [[_last_term(term, each.place, end, least) for end in (low, high)] for each in found]
    has_ends = all(None not in ends for ends in ranges)
    if has_ends or high - low < _ALL_TERMS:
        ranges = ranges if has_ends else [[low, high]]
        return [(j, 1) for j in sorted({first + k for first, last in ranges for k in range(int(last - first) + 1)})]
    if has_waves or term(peak) * term(peak + 1) < 0 or bits > 120:
        raise OverflowError

    def between(t: Any) -> tuple[Any, Any]:
        return on_the_line(mp, low + _END_TERMS, high - _END_TERMS, t)

    points = line_rule(
        mp,
        lambda t: term((point := between(t))[0]) * point[1],
        [partial(_at_first, part, between) for part in parts],
        bits,
    )
    rule = [(x, w * slope) for t, w in points for x, slope in [between(t)]]
    for side, end in ((1, low), (-1, high)):
        weights = [*[Fraction(1)] * _END_TERMS, *_gregory()] if mp.isfinite(end) else []
        rule += [(end + side * k, mp.mpf(w.numerator) / w.denominator) for k, w in enumerate(weights)]
    return rule


def _at_first(part: Term, between: Term, t: Any) -> Any:
    return part(between(t)[0])


def _last_term(term: Term, start: Any, end: Any, least: Any) -> Any:
    """Where the terms from a peak towards an end have died away, or None if that is too far."""
    j, quiet, side = start, 0, 1 if end > start else -1
    while j != end and quiet < 8:
        if abs(j - start) >= _DIRECT_TERMS:
            return None
        j += side
        quiet = quiet + 1 if abs(term(j)) <= least else 0
    beyond = j + side * min(4, abs(end - j))
    return j if j == end or abs(term(beyond)) <= least else None


def _total(mp: Any, term: Term, rule: Rule) -> Any:
    return mp.fsum(w * term(x) for x, w in rule)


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

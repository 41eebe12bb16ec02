"""Where the oracle's rules start from: every peak of a term, found by searching the term and each of its parts."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from glmgen.compiler.oracle.arithmetic import Imprecise

Term = Callable[[Any], Any]

# A ladder of points from each peak goes so many doublings out, unless the term falls by so many bits first.
_RUNGS, _DEEPEST = 40, 100_000
# A rung that is this many bits above the next may be beside a narrow peak.
_STEEP = 8


class Diverges(Exception):
    pass


class Peak(NamedTuple):
    place: Any
    width: Any


def peaks(mp: Any, term: Term, parts: Sequence[Term], allowed: Term, bits: int) -> list[Peak]:
    """Those that hold some of the mass, the heaviest first. `allowed` gives the nearest point of the axis."""
    found = [_highest(mp, term, allowed)]
    for part in parts:
        with suppress(Diverges, Imprecise, OverflowError, ValueError, ZeroDivisionError):
            peak = _highest(mp, part, allowed)
            if term(peak.place):
                found.append(peak)
    if parts:
        found += [other for peak in _distinct(found) for other in _along_ladders(mp, term, allowed, peak)]

    def mass(peak: Peak) -> Any:
        return abs(term(peak.place)) * peak.width

    least = mp.ldexp(max(map(mass, found)), -bits - 16)
    found = _distinct(sorted((peak for peak in found if mass(peak) >= least), key=mass, reverse=True))
    return sorted(found, key=mass, reverse=True)


def _distinct(found: Sequence[Peak]) -> list[Peak]:
    """Less each that lies on the side of an earlier one. If it is much narrower, it takes the place of one it is on."""
    kept: list[Peak] = []
    for peak in found:
        if not any(abs(peak.place - x.place) < 8 * x.width and 4 * peak.width > x.width for x in kept):
            kept = [x for x in kept if abs(peak.place - x.place) > peak.width] + [peak]
    return kept


def _along_ladders(mp: Any, term: Term, allowed: Term, start: Peak) -> Iterator[Peak]:
    """A peak that no part has alone still shows from afar, as a rise in the term's log."""
    lowest = mp.ldexp(abs(term(start.place)), -_DEEPEST)
    for side in (-1, 1):
        rungs = [start.place]
        with suppress(Imprecise, OverflowError, ValueError, ZeroDivisionError):
            for k in range(1, _RUNGS):
                rung = allowed(start.place + side * start.width * 2**k)
                size = abs(term(rung))
                if rung == rungs[-1]:
                    break
                rungs.append(rung)
                if size <= lowest:
                    break
        for before, rung, after in zip(rungs, rungs[1:], [*rungs[2:], rungs[-1]], strict=False):
            beside = abs(term(before)), abs(term(after))
            if abs(term(rung)) >= max(beside) and abs(term(rung)) > mp.ldexp(min(beside), _STEEP):
                yield _refined(term, allowed, *sorted((before, rung, after)))


def _highest(mp: Any, term: Term, allowed: Term) -> Peak:
    """From the best of a ladder of points about 0."""
    reach = 6
    while True:
        ladder = sorted({allowed(mp.mpf(sign * 2.0**k)) for k in range(-1, reach) for sign in (-1, 0, 1)})
        best = max(range(len(ladder)), key=lambda k: abs(term(ladder[k])))
        if abs(ladder[best]) < 2.0 ** (reach - 1) or not term(ladder[best]):
            break
        if (reach := reach + 8) > 80:
            raise Diverges
    return _refined(term, allowed, ladder[max(best - 1, 0)], ladder[best], ladder[min(best + 1, len(ladder) - 1)])


def _refined(term: Term, allowed: Term, a: Any, m: Any, b: Any) -> Peak:
    """Take the best of the points between the neighbours of m, until they are nearly as high."""
    for _ in range(300):
        points = sorted({a, allowed((a + m) / 2), m, allowed((m + b) / 2), b})
        if len(points) <= 3 or 8 * min(abs(term(a)), abs(term(b))) >= abs(term(m)):
            return Peak(m, (b - a) / 2)
        best = max(range(len(points)), key=lambda k: abs(term(points[k])))
        a, m, b = points[max(best - 1, 0)], points[best], points[min(best + 1, len(points) - 1)]
    raise OverflowError

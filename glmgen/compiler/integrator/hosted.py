"""Sums, integrals and quantiles of a density that the generated code's host computes: NumPy, or a bundle's C.

The host supplies `density(row, y)`, which gives the log-density, and `moments(row, y)`, which gives that and then each
statistic. The density may jump, and need have no value far out. Its tail is then carried on as it was going.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

from glmgen.compiler.integrator.integrand import MASS, Axis, Integrand, Point
from glmgen.compiler.integrator.peaks import Peak, find_peak
from glmgen.compiler.integrator.walks import walk
from glmgen.compiler.ir.graph import FAR, Graph, Node, clamped, exp, floor, log, log1p, maximum, minimum, select
from glmgen.compiler.ir.loops import States, fold, repeat

# Errors of about 10⁻¹³ are allowed, or of 10⁻⁷ in a rough sum.
_MARGIN, _ROUGH_MARGIN = 100.0, 1e8
# The largest response whose square is a double, and the largest count that has room for its neighbours.
_LARGEST, _LARGEST_COUNT = 1e140, 2.0**50
# Nearer to an end than this share of it, or than this to 0, a response has too few digits.
_NEAREST_SHARE, _NEAREST = 2.0**-44, 1e-300
# An integral that needs more panels on a side is lost in rounding error. A series may have to take every term.
_MOST_PANELS, _MOST_SERIES_PANELS = 150, 2_500
# A tail that falls by less than this for each unit of its log is taken to have no total.
_SLOWEST_DECAY = 1e-4
# Newton's next step is about the square of its last, so a log this near its target is the last.
_LAST_STEP, _MOST_NEWTON_STEPS = 1e-7, 300
# In nats. A difference from a tail this near the target loses no digit that matters.
_NEAR = 2.0
# A sum of probabilities that is this near its target has reached it.
_TIE = 1e-12


@dataclass(frozen=True)
class Hosted:
    """What the code depends on. See `Integrand` for `takes_strides` and `has_one_peak`."""

    is_discrete: bool
    statistics: int = 0
    breaks: int = 0
    takes_strides: bool = True
    has_one_peak: bool = False
    is_rough: bool = False

    def inputs(self, *own: str) -> list[str]:
        """A piece of the support is the open interval from `low` to `high`, or the whole numbers in the closed one."""
        return ["row", "low", "high", *own, *(f"break{k}" for k in range(self.breaks))]


TOTALS_INPUTS, CROSSING_INPUTS = ("start", "stop"), ("side", "log_mass")


def totals(hosted: Hosted) -> dict[str, Node]:
    """Over the part of a piece from `start` to `stop`: the mass and each statistic, in a unit, and their errors.

    Also the response at the peak, and a little above it.
    """
    piece = _Piece(hosted, Graph())
    graph = piece.graph
    start, stop = (piece.place_of(graph.input(name)) for name in TOTALS_INPUTS)
    found = piece.sums(start, stop, piece.first_guess(), graph.constant(1))
    results = {"log_unit": found.log_unit}
    results |= {f"total{k}": total for k, total in enumerate(found.totals)}
    results |= {f"doubt{k}": doubt for k, doubt in enumerate(found.doubts)}
    place, width = found.peak.place, found.peak.width
    return results | {"peak": piece.response(place), "beside": piece.response(piece.whole.clamped(place + width))}


def crossing(hosted: Hosted) -> dict[str, Node]:
    """The response at which a piece's tail on one `side`, -1 or 1, has a given mass.

    Among counts it is the outermost at which the tail, that count included, has at least so much.
    """
    piece = _Piece(hosted, Graph())
    graph, axis = piece.graph, piece.whole
    side, target = map(graph.input, CROSSING_INPUTS)
    peak = find_peak(piece.height, axis, graph.constant(True), piece.first_guess())

    def log_tail(position: Node, before: Node, log_before: Node) -> Node:
        """Once an earlier tail is near the target, only the stretch between the two is added up."""
        is_near = abs(log_before - target) < _NEAR
        first = select(is_near, minimum(position, before), position)
        last = select(is_near, maximum(position, before) - int(axis.is_discrete), math.inf)
        start, stop = select(side > 0, first, -last), select(side > 0, last, -first)
        stride = floor(peak.width) + 1 if axis.is_discrete else peak.width
        found = piece.sums(start, stop, peak.place, stride)
        log_found = graph.settled(found.log_unit + log(found.totals[0]))
        change = select(position < before, 1, -1) * exp(log_found - log_before)
        return graph.settled(select(is_near, log_before + log1p(change), log_found))

    # As in a walk, a position is a place times the side. The tail is too heavy at `inner`, and too light at `outer`.
    def step(s: States) -> dict[str, Any]:
        position, place = s["position"], side * s["position"]
        distance = abs(place - peak.place) + peak.width
        log_mass = log_tail(position, s["before"], s["log_mass"])
        excess = log_mass - target
        is_inner = excess > side * _TIE
        inner, outer = select(is_inner, position, s["inner"]), select(is_inner, s["outer"], position)

        by_newton = position + clamped(excess * exp(log_mass - piece.height(place)), -3 * distance, 3 * distance)
        by_halving = clamped(0.5 * (inner + outer), position - 3 * distance, position + 3 * distance)
        if axis.is_discrete:
            by_newton = floor(by_newton + 0.5)
            by_newton = select(is_inner, maximum(by_newton, inner + 1), minimum(by_newton, outer - 1))
            is_done, by_halving = outer - inner <= 1, floor(by_halving)
        else:
            is_done = (abs(excess) < _LAST_STEP) | (outer - inner <= 2.0**-51 * abs(position))
        # Newton's steps may go to and fro where the density has several peaks, so every eighth is a halving.
        may_be_newton = is_done | (s["steps"] - 8 * floor(s["steps"] / 8) < 7)
        is_inside = (by_newton > inner) & (by_newton < outer) & (log_mass > -FAR)
        return {
            "searching": ~is_done & (s["steps"] < _MOST_NEWTON_STEPS),
            "position": select(is_inside & may_be_newton, by_newton, select(is_done, position, by_halving)),
            "before": position,
            "log_mass": log_mass,
            "inner": inner,
            "outer": outer,
            "steps": s["steps"] + 1,
            "done": is_done,
        }

    assert axis.low is not None and axis.high is not None
    inner, outer = (select(side > 0, *ends) for ends in ((axis.low, -axis.high), (axis.high, -axis.low)))
    first: dict[str, Any] = {"searching": peak.height > -FAR, "position": side * peak.place, "steps": 0, "done": 0}
    first |= {"before": 0, "log_mass": -FAR, "inner": inner, "outer": outer + int(axis.is_discrete)}
    last = repeat(graph, first, step)
    place = side * last["inner" if axis.is_discrete else "position"]
    return {"response": select(last["done"] > 0, piece.response(place), math.nan)}


class _Sums(NamedTuple):
    log_unit: Node
    totals: list[Node]
    doubts: list[Node]
    peak: Peak


class _Piece:
    """An interval is mapped to the real line: by a logit if it has two ends, and by a log if it has one."""

    def __init__(self, hosted: Hosted, graph: Graph) -> None:
        self._hosted, self.graph = hosted, graph
        self._row, self._low, self._high, *breaks = map(graph.input, hosted.inputs())
        self._names: list[Hashable] = [MASS, *range(hosted.statistics)]
        self._has_low, self._has_high = self._low > -math.inf, self._high < math.inf
        self._is_mapped = graph.constant(False) if hosted.is_discrete else self._has_low | self._has_high
        if hosted.is_discrete:
            limits = maximum(self._low, -_LARGEST_COUNT), minimum(self._high, _LARGEST_COUNT)
            self._is_open = self._low < limits[0], self._high > limits[1]
        else:
            self._is_open = graph.constant(True), graph.constant(True)
            limits = self._limits()
        self.whole = Axis(hosted.is_discrete, *limits)
        self._breaks = [self.whole.stepped(self.place_of(y)) for y in breaks]

    def _limits(self) -> tuple[Node, Node]:
        width = select(self._has_low & self._has_high, self._high - self._low, 1)
        near_low, near_high = (
            log(maximum(_NEAREST_SHARE * abs(end), _NEAREST) / width) for end in (self._low, self._high)
        )
        far = select(self._is_mapped, math.log(_LARGEST), _LARGEST)
        return select(self._has_low, minimum(near_low, -1), -far), select(self._has_high, -minimum(near_high, -1), far)

    def response(self, t: Node) -> Node:
        if self._hosted.is_discrete:
            return select(t.equals(0), 0, t)  # It may be -0.
        low, high, odds = self._low, self._high, exp(-abs(t))
        inset = (high - low) * (odds / (1 + odds))
        between = select(t > 0, high - inset, low + inset)
        beyond = exp(select(self._has_low, t, -t))
        return select(
            self._has_low, select(self._has_high, between, low + beyond), select(self._has_high, high - beyond, t)
        )

    def place_of(self, y: Node) -> Node:
        """It is infinite at an end of the piece, or beyond."""
        if self._hosted.is_discrete:
            return y
        from_low, from_high = self._logs_of_gaps(clamped(y, self._low, self._high))
        return select(self._is_mapped, from_low - from_high, y)

    def _logs_of_gaps(self, y: Node) -> tuple[Node, Node]:
        return select(self._has_low, log(y - self._low), 0), select(self._has_high, log(self._high - y), 0)

    def _log_slope(self, y: Node) -> Node:
        """It is taken at the rounded response, so that the two agree even near an end."""
        if self._hosted.is_discrete:
            return self.graph.constant(0)
        from_low, from_high = self._logs_of_gaps(y)
        return from_low + from_high - select(self._has_low & self._has_high, log(self._high - self._low), 0)

    def first_guess(self) -> Node:
        guess = self.graph.constant(0)
        for place in self._breaks:
            guess = select(abs(place) < _LARGEST, place, guess)
        return guess

    def height(self, t: Node) -> Node:
        y = self.response(t)
        return self.graph.call("density", [self._row, y], 1)[0] + self._log_slope(y)

    def _point(self, t: Node) -> Point:
        if not self._hosted.statistics:
            return Point(self.height(t), (), lambda _: {MASS: self.graph.constant(1)})
        y = self.response(t)
        log_density, *statistics = self.graph.call("moments", [self._row, y], len(self._names))
        values = dict(zip(self._names, [self.graph.constant(1), *statistics], strict=True))
        return Point(log_density + self._log_slope(y), (), lambda _: values)

    def sums(self, start: Node, stop: Node, guess: Node, stride: Node) -> _Sums:
        """Between two places. Where there is no mass they are 0."""
        hosted, (low, high) = self._hosted, (self.whole.low, self.whole.high)
        assert low is not None and high is not None
        is_open = self._is_open[0] & (start < low), self._is_open[1] & (stop > high)
        axis = Axis(hosted.is_discrete, maximum(start, low), minimum(stop, high), is_open)
        active = maximum(start, low) <= minimum(stop, high)
        peak = find_peak(self.height, axis, active, guess, stride)
        active &= peak.height > -FAR
        # A search that ends at a jump finds no width.
        peak = peak._replace(width=maximum(peak.width, 2.0**-48 * abs(peak.place) + 1e-100))

        integrand = Integrand(
            axis,
            self._point,
            lambda t: [self.height(t)],
            names=self._names,
            steering=self._names,
            breaks=self._breaks,
            margin=_ROUGH_MARGIN if hosted.is_rough else _MARGIN,
            has_one_peak=hosted.has_one_peak,
            may_jump=True,
            takes_strides=hosted.takes_strides,
            most_steps=_MOST_SERIES_PANELS if hosted.is_discrete else _MOST_PANELS,
        )
        walked = walk(integrand, peak, active)
        tails = self._tails(walked.open_ends, peak, walked.log_unit)
        sums = [walked.totals[name] + tails["total", name] for name in self._names]
        doubts = [walked.doubts[name] + tails["doubt", name] for name in self._names]
        return _Sums(walked.log_unit, sums, doubts, peak)

    def _tails(self, ends: tuple[Node, Node], peak: Peak, log_unit: Node) -> States:
        """What lies beyond each open end, if the terms go on falling as a power of the response.

        They then fall exponentially in s, which is a mapped place, or else the log of the distance from the peak.
        Three points a unit of s apart give the rate twice, and the two results differ by about the error.
        """

        def of_side(k: Node) -> tuple[States, States]:
            side, end = 2 * k - 1, select(k > 0, ends[1], ends[0])
            is_open = end.equals(end)

            def sample(m: Node) -> tuple[States, States]:
                distance = self.whole.stepped(abs(end - peak.place) * exp(-m))
                t = select(self._is_mapped, end - side * m, peak.place + side * distance)
                s = select(self._is_mapped, side * self.place_of(self.response(t)), log(distance))
                point = self._point(t)
                density = exp(point.height - log_unit + select(self._is_mapped, 0, s))
                values = {name: select(density > 0, density * x, 0) for name, x in point.values(()).items()}
                named = {"s": s, **values}.items()
                return {(name, n): select(m.equals(n), x, 0) for name, x in named for n in range(3)}, {}

            found, results = fold(select(is_open, 3, 0), sample), {}
            for name in self._names:
                last = found[name, 0]
                rates = [log(found[name, n + 1] / found[name, n]) / (found["s", n] - found["s", n + 1]) for n in (0, 1)]
                near, far = (last / maximum(self.graph.settled(rate), _SLOWEST_DECAY) for rate in rates)
                falls = (rates[0] > _SLOWEST_DECAY) & (rates[1] > _SLOWEST_DECAY)
                results["total", name] = select(falls, near, 0)
                results["doubt", name] = select(falls, abs(near - far), abs(last) / _SLOWEST_DECAY)
            return results, {}

        has_open_end = ends[0].equals(ends[0]) | ends[1].equals(ends[1])
        return dict(fold(select(has_open_end, 2, 0), of_side))

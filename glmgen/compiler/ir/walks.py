"""Add up exp(term), and other things with those weights, outward from a peak.

An integral is a trapezoid rule, stretched by sinh, whose step is halved until it converges. A wide series is the same
rule, whose step stops at 1. Far out on an endless side, its points spread exponentially; by Poisson's summation
formula that leaves the sum of smooth terms as it is, and lets a slow tail end in a few thousand of them.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from glmgen.compiler.ir.graph import FAR, Node, exp, floor, log, maximum, select
from glmgen.compiler.ir.loops import States, repeat
from glmgen.compiler.ir.peaks import Axis, Peak

_MOST_TERMS, _MOST_POINTS = 50_000, 4_000
# A series narrower than this takes every term.
_WIDE = 8
_MOST_NOISE = 1e-6
# From the index: the log of its term, the things to be centred on their values at the peak, and from those, the rest.
Body = Callable[[Node], tuple[Node, Sequence[Node], Callable[[Sequence[Node]], Mapping[Hashable, Node]]]]


class Walk(NamedTuple):
    """The sum is exp(log_unit) · (1 + rest), with a relative error of about `doubt`. `totals` are in that unit too."""

    log_unit: Node
    rest: Node
    centres: list[Node]
    totals: States
    doubt: Node
    has_no_end: Node


class _Points:
    """From a position on the grid to a distance from the peak, and the slope of that."""

    def __init__(self, axis: Axis, peak: Peak) -> None:
        self._axis, self._depth, graph = axis, peak.place.graph.depth(), peak.place.graph
        self.unit = graph.constant(1) if axis.is_discrete else graph.settled(3 * peak.width)
        self.first_step = graph.constant(1 if axis.is_discrete else 0.5)
        if axis.is_discrete and axis.is_smooth:
            power = floor(exp(math.log(2) * floor(log(peak.width + 1) * (1 / math.log(2)))) + 0.5)
            self.first_step = select(peak.width < _WIDE, 1, power)

    def __call__(self, position: Node, is_right: Node) -> tuple[Node, Node | float]:
        axis, depth = self._axis, self._depth
        if not axis.is_discrete:
            shrink = 1 / (growth := exp(position))
            return (0.5 * self.unit) * (growth - shrink), 0.5 * (growth + shrink)
        if not axis.is_smooth or (axis.low and axis.high):
            return position, 1.0
        length = position.graph.settled(self.first_step * depth * 0.25)
        is_spread = position > 3 * length
        is_spread = is_spread & is_right if axis.low else is_spread & ~is_right if axis.high else is_spread
        growth = select(is_spread, exp(position * (1 / length) - (depth + 10)), 0)
        return position + length * growth, 1 + growth


def walk(
    body: Body, names: Sequence[tuple[int, ...]], axis: Axis, peak: Peak, reach: Sequence[Node], active: Node
) -> Walk:
    """Each round goes right, then left, over the points that the earlier rounds left out."""
    graph, points = active.graph, _Points(axis, peak)
    tolerance, centred = exp(-graph.depth()), sum(len(name) == 1 for name in names)
    room = [graph.constant(FAR) if end is None else abs(end - peak.place) for end in (axis.low, axis.high)]

    def step(s: States) -> dict[Any, Any]:
        is_first, is_right, position = s["points"].equals(0), s["rightward"] > 0, s["position"]
        (distance, slope), side_room = points(position, is_right), select(is_right, room[1], room[0])
        height, to_centre, others = body(peak.place + select(is_right, distance, -distance))
        top = select(is_first, height, s["top"])
        centres = [select(is_first, x, s["centre", k]) for k, x in enumerate(to_centre)]
        weight = slope * exp(height - top)
        weight = select(position <= side_room, weight, 0) if axis.high else weight
        rest, values = s["rest"] + select(is_first, 0, weight), others(centres)
        totals: dict[Any, Any] = {
            ("total", name): s["total", name] + select(weight > 0, weight * values[name], 0) for name in names
        }
        totals |= {("centre", k): x for k, x in enumerate(centres)}
        is_spent = (weight <= (1e-3 * tolerance) * rest) & (distance >= select(is_right, reach[1], reach[0]))
        side_ends = is_spent | (position + s["stride"] > side_room)
        turns = side_ends & is_right & (s["step"] <= room[0])
        round_ends = side_ends & ~turns
        # A series that is cut off by an end converges slowly, and goes on to its exact sum if that is within reach.
        is_cut = (s["cut"] > 0) | (side_ends & ~is_spent)
        noise = select(is_cut & (s["points"] * s["step"] < _MOST_TERMS), 0, 0.01) if axis.is_discrete else _MOST_NOISE
        change, doubt, is_stuck = _judged(1 + rest, s, noise)
        has_converged = (doubt <= axis.margin * tolerance) | ((change <= tolerance) & (doubt <= tolerance))
        is_late = s["points"] > (_MOST_TERMS if axis.is_discrete else _MOST_POINTS) / 8
        has_converged |= is_stuck & ((s["stuck"] > 0) | (doubt <= 100 * tolerance) | is_late)
        if axis.is_discrete:
            doubt, has_converged = select(s["step"] > 1, doubt, 0), has_converged | (s["step"] <= 1)
        is_done, halves = round_ends & has_converged, round_ends & ~has_converged
        new_step = select(halves, 0.5 * s["step"], s["step"])
        is_endless = (distance > 1e-10 * FAR) | (s["points"] >= (_MOST_TERMS if axis.is_discrete else _MOST_POINTS))
        return totals | {
            "walking": ~is_done & ~is_endless & (rest < FAR),
            "points": s["points"] + 1,
            "position": select(side_ends, new_step, position + s["stride"]),
            "rightward": round_ends | (is_right & ~side_ends),
            "step": new_step,
            "stride": select(halves, s["step"], s["stride"]),
            "top": top,
            "rest": rest,
            "before": select(round_ends, 1 + rest, s["before"]),
            "change": select(round_ends, change, s["change"]),
            "stuck": select(round_ends, select(is_stuck, 1, 0), s["stuck"]),
            "cut": is_cut,
            "doubt": select(is_done, doubt, 1),
            "endless": is_endless & s["before"].equals(0),
        }

    first: dict[Any, Any] = {"walking": active, "rightward": 1, "step": points.first_step, "stride": points.first_step}
    first |= {"change": 1, "doubt": 1} | dict.fromkeys(
        ("points", "position", "top", "rest", "before", "stuck", "cut", "endless"), 0
    )
    first |= dict.fromkeys([*(("centre", k) for k in range(centred)), *(("total", name) for name in names)], 0)
    last = repeat(graph, first, step)
    centres, totals = [last["centre", k] for k in range(centred)], {name: last["total", name] for name in names}
    log_unit = last["top"] + log(points.unit * last["step"])
    return Walk(log_unit, last["rest"], centres, totals, last["doubt"], last["endless"] > 0)


def _judged(total: Node, s: States, noise: Node | float) -> tuple[Node, Node, Node]:
    """How much a round changed the sum, the error that is left, and whether the changes have stopped shrinking.

    Each halving about squares the error. Two changes have to show that, since one can be small by chance. Small changes
    that twice fail to shrink are rounding error.
    """
    change, before = abs(1 - 2 * s["before"] / total), s["change"]
    is_stuck = (before < noise) & (16 * change >= before)
    square = before * before
    doubt = select(is_stuck, maximum(change, before), maximum(change * change / before, square * square))
    return change, doubt, is_stuck

"""Find where the log of a term is highest, how wide its peak is, and how far out the terms may still count."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from glmgen.compiler.ir.graph import FAR, Node, floor, maximum, minimum, select, sqrt
from glmgen.compiler.ir.loops import States, repeat

_MOST_TRIALS, _MOST_BLIND_TRIALS = 250, 30
# The bracket is tight once its larger drop, times the ratio of its sides, is below this.
_LARGEST_DROP = 8
_SCANS = 5


@dataclass(frozen=True)
class Axis:
    """The real line, or the whole numbers from `low` to `high`, where None is no end.

    Attributes:
        is_smooth: Whether the terms are analytic in the index, so that a few of them can stand for many.
        has_one_peak: Whether that is known.
        margin: The share of the tolerance that a rule's estimate of its own error must reach.
    """

    is_discrete: bool
    low: Node | None = None
    high: Node | None = None
    is_smooth: bool = True
    has_one_peak: bool = False
    margin: float = 1.0

    def clamped(self, t: Node) -> Node:
        t = t if self.low is None else maximum(t, self.low)
        return t if self.high is None else minimum(t, self.high)

    def stepped(self, distance: Node) -> Node:
        return floor(distance) if self.is_discrete else distance


class Peak(NamedTuple):
    place: Node
    height: Node
    width: Node
    is_found: Node
    has_no_top: Node


def find_peak(term: Callable[[Node], Node], axis: Axis, active: Node) -> Peak:
    """Keep the best point between two lower ones, and try the longer side: by doubling steps, or else halfway."""
    graph = active.graph

    def step(s: States) -> dict[str, Any]:
        t, height = s["trial"], graph.settled(term(s["trial"]))
        is_higher, new = height > s["top"], dict(s)
        is_lower = ~is_higher & (s["top"] > -FAR)
        for side, is_here, is_opposite in (
            ("left", t < s["best"], t > s["best"]),
            ("right", t > s["best"], t < s["best"]),
        ):
            for name, tried, best in ((side, t, s["best"]), (f"{side}_height", height, s["top"])):
                new[name] = select(is_higher & is_opposite, best, select(is_lower & is_here, tried, s[name]))
        new["best"], new["top"] = select(is_higher, t, s["best"]), maximum(height, s["top"])
        (left, left_drop), (right, right_drop) = _sides(new)
        longer, is_blind = maximum(left, right), ~(new["top"] > -FAR)
        is_tight = maximum(left_drop, right_drop) * longer <= _LARGEST_DROP * minimum(left, right)
        is_tight = (is_tight | (longer <= 1) if axis.is_discrete else is_tight) & ~is_blind
        goes_right = (is_blind & (t <= s["best"])) | (~is_blind & (left <= right))
        distance = axis.stepped(minimum(0.5 * select(goes_right, right, left), s["stride"]))
        has_time = s["trials"] < select(is_blind, _MOST_BLIND_TRIALS, _MOST_TRIALS)
        return new | {
            "searching": ~is_tight & has_time & (new["top"] < FAR),
            "trial": new["best"] + select(goes_right, distance, -distance),
            "stride": 2 * s["stride"],
            "trials": s["trials"] + 1,
            "tight": is_tight,
        }

    start = axis.clamped(graph.constant(0))
    if axis.low is not None and axis.high is not None and not axis.has_one_peak:
        start = axis.stepped(0.5 * (axis.low + axis.high))  # A spike at an end may hide a far higher peak.
    ends = {"left": -FAR if axis.low is None else axis.low - 1, "right": FAR if axis.high is None else axis.high + 1}
    heights = dict.fromkeys(("top", "left_height", "right_height"), -FAR)
    first: dict[str, Any] = {"searching": active, "trial": start, "best": start, "stride": 1, "trials": 0, "tight": 0}
    last = repeat(graph, first | ends | heights, step)
    widths = [length / sqrt(2 * drop + 1 / 16) for length, drop in _sides(last)]
    has_no_top = (last["top"] > -FAR) & ((last["left"] <= -FAR) | (last["right"] >= FAR))
    place, height, width = map(graph.settled, (last["best"], last["top"], minimum(*widths)))
    return Peak(place, height, width, last["tight"] > 0, has_no_top)


def _sides(s: States) -> list[tuple[Node, Node]]:
    """The length of each side of the bracket, and its drop."""
    return [
        (s["best"] - s["left"], s["top"] - s["left_height"]),
        (s["right"] - s["best"], s["top"] - s["right_height"]),
    ]


def find_reach(term: Callable[[Node], Node], axis: Axis, peak: Peak, active: Node) -> list[Node]:
    """Look for other peaks, ever further out. Give the distances to the left and right that must be covered."""
    graph = active.graph
    if not axis.is_smooth:
        return [graph.constant(100 if end is None else FAR) for end in (axis.low, axis.high)]
    if axis.has_one_peak:
        return [graph.constant(0)] * 2
    nearest = axis.stepped(4 * peak.width + 2) if axis.is_discrete else 4 * peak.width

    def step(s: States) -> dict[str, Any]:
        is_right, is_last = s["side"] > 0, s["scans"] >= _SCANS
        to_ends = (0 if end is None else select(is_last, FAR, 0) for end in (axis.high, axis.low))
        wanted = peak.place + s["side"] * (s["distance"] + select(is_right, *to_ends))
        t = axis.clamped(wanted)
        height, distance = graph.settled(term(t)), abs(t - peak.place)
        counts = height > peak.height - graph.depth() - 7
        reach = select(height > s["before"], 3 * distance, select(counts, distance, 0))
        is_over = is_last | ~t.equals(wanted)
        return {
            "scanning": is_right | ~is_over,
            "side": select(is_over, -1, s["side"]),
            "scans": select(is_over, 1, s["scans"] + 1),
            "distance": select(is_over, nearest, 3 * s["distance"]),
            "before": select(is_over, peak.height, height),
            "reach_left": maximum(s["reach_left"], select(is_right, 0, reach)),
            "reach_right": maximum(s["reach_right"], select(is_right, reach, 0)),
        }

    first: dict[str, Any] = {"scanning": active, "side": 1, "scans": 1, "distance": nearest, "before": peak.height}
    last = repeat(graph, first | {"reach_left": 0, "reach_right": 0}, step)
    return [last["reach_left"], last["reach_right"]]

"""Find a place where the log of a term is highest, and how wide its peak is. Find where a function crosses 0."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from glmgen.compiler.integrator.integrand import Axis
from glmgen.compiler.ir.graph import FAR, Node, Operand, maximum, minimum, select, sqrt
from glmgen.compiler.ir.loops import States, repeat

# Two trials halve a bracket, so these reach a peak of the width 10⁻¹⁵⁰.
_MOST_TRIALS, _MOST_BLIND_TRIALS = 1_000, 30
# A term that rises for ever is followed no faster than this, so that it does not overflow into a false peak.
_LONGEST_STRIDE = 1e75
# The bracket is tight once its larger drop, times the ratio of its sides, is below this.
_LARGEST_DROP = 8
# A crossing is sought this far out, and then halved down to a double's last digit.
_FARTHEST_CROSSING, _HALVINGS = 1e15, 56


class Peak(NamedTuple):
    place: Node
    height: Node
    width: Node
    is_found: Node
    has_no_top: Node


def find_peak(term: Callable[[Node], Node], axis: Axis, active: Node, start: Node, stride: Operand = 1) -> Peak:
    """Keep the best point between two lower ones, and try the longer side: by doubling steps, or else halfway."""
    graph = active.graph

    def step(s: States) -> dict[str, Any]:
        t, height = s["trial"], graph.settled(term(axis.clamped(s["trial"])))
        is_higher, new = height > s["top"], dict(s)
        is_lower = ~is_higher & (s["top"] > -FAR)
        for side, is_here, is_opposite in (
            ("left", t < s["best"], t > s["best"]),
            ("right", t > s["best"], t < s["best"]),
        ):
            for name, tried, best in ((side, t, s["best"]), (f"{side}_height", height, s["top"])):
                new[name] = select(is_higher & is_opposite, best, select(is_lower & is_here, tried, s[name]))
        new["best"], new["top"] = select(is_higher, axis.clamped(t), s["best"]), maximum(height, s["top"])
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
            "stride": minimum(2 * s["stride"], _LONGEST_STRIDE),
            "trials": s["trials"] + 1,
            "tight": is_tight,
        }

    start = axis.clamped(start)
    ends: dict[str, Any] = {"left": -FAR, "right": FAR}  # Beyond an integral's limits the term is taken to be level.
    if axis.is_discrete:
        ends = {
            "left": -FAR if axis.low is None else axis.low - 1,
            "right": FAR if axis.high is None else axis.high + 1,
        }
    heights = dict.fromkeys(("top", "left_height", "right_height"), -FAR)
    first: dict[str, Any] = {"searching": active, "trial": start, "best": start, "stride": stride}
    first |= {"trials": 0, "tight": 0}
    last = repeat(graph, first | ends | heights, step)
    widths = [length / sqrt(2 * drop + 1 / 16) for length, drop in _sides(last)]
    if axis.is_discrete:  # The end of a series says nothing of a peak's width.
        widths = [select(x < 1 / 16, maximum(*widths), x) for x in widths]
    has_no_top = (last["top"] > -FAR) & ((last["left"] <= -FAR) | (last["right"] >= FAR))
    place, height, width = map(graph.settled, (last["best"], last["top"], minimum(*widths)))
    return Peak(place, height, width, last["tight"] > 0, has_no_top)


def _sides(s: Mapping[Any, Node]) -> list[tuple[Node, Node]]:
    """The length of each side of the bracket, and its drop."""
    return [
        (s["best"] - s["left"], s["top"] - s["left_height"]),
        (s["right"] - s["best"], s["top"] - s["right_height"]),
    ]


def find_crossing(function: Callable[[Node], Node], side: int, active: Node) -> Node:
    """The first change of sign on one side of 0: by ever longer steps, and then by halving. -FAR if there is none."""
    graph = active.graph
    starts_above = function(graph.constant(0)) > 0

    def step(s: States) -> dict[str, Any]:
        is_bracketed = s["halvings"] > 0
        trial = select(is_bracketed, 0.5 * (s["inner"] + s["outer"]), 4 * s["inner"] + side)
        is_above = graph.settled(function(trial)) > 0
        has_crossed = (is_above & ~starts_above) | (starts_above & ~is_above)
        halvings = s["halvings"] + select(is_bracketed | has_crossed, 1, 0)
        return {
            "searching": (halvings < _HALVINGS) & (abs(trial) < _FARTHEST_CROSSING),
            "inner": select(has_crossed, s["inner"], trial),
            "outer": select(has_crossed, trial, s["outer"]),
            "halvings": halvings,
        }

    last = repeat(graph, {"searching": active, "inner": 0, "outer": 0, "halvings": 0}, step)
    return select(last["halvings"] > 0, last["outer"], -FAR)

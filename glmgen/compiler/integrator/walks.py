"""Add up an integrand, outward from a peak: first to the right, and then to the left.

A walk is in one of two modes. *Among the mass*, it applies a rule to a panel, keeps the sums if their error is small,
and sizes the next panel by that error. Once the terms have died away it is *in a gap*, and leaps over each stretch that
is shown to hold no mass. A stretch that may hold some is halved, until the walk is among the mass again.

No panel or leap crosses a break point, so the peak of every factor is looked at, however narrow it is.
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from glmgen.compiler.integrator.gaps import SLIVER, probe
from glmgen.compiler.integrator.integrand import MASS, Integrand
from glmgen.compiler.integrator.panels import EDGE_POINTS, Panel
from glmgen.compiler.integrator.peaks import Peak
from glmgen.compiler.integrator.rules import Lobatto, Romberg, Rule
from glmgen.compiler.ir.graph import FAR, Node, Operand, clamped, exp, floor, log, maximum, minimum, select
from glmgen.compiler.ir.loops import States, repeat

Changes = dict[Any, Operand]

# No walk goes further. Its square is still a double.
_HORIZON = 1e150
# The share of the tolerance that may be left out beyond each place where the terms die away.
LEFT_OUT = 1e-2
# A panel must follow its own terms this well, however little they add, or a sharp step could spoil a derivative. It
# need not if they are so low that the whole distance from the peak would add only this many tolerances.
_ROUGHEST, _LOW = 1e-6, 1e3
# Beside the mass, a value this small is not worth a narrower panel. It may be nothing but rounding error.
_FAINT = 1e-6
# A series is added up to full accuracy without its largest term, down to this share of that term.
_LEAST_REST = 1e-60
# A panel's error goes about as this power of its width.
_ORDER = 25
# Terms that are this many nats above the unit get a new unit, long before they could overflow.
_NEW_UNIT = 200
# A side is given up after so many panels with a term that has no value.
_MOST_FAULTS = 12
# In a gap: the leaps that rest on a tangent, how many of those an enclosed leap counts for, and a leap's usual
# length, as a multiple of the distance from the peak.
_MOST_LEAPS, _ENCLOSED_LEAP, _LEAP = 5, 0.125, 3
# With no enclosure, terms that have fallen this many nats are not followed beyond the last break point.
_ABYSS = 1_000
# Terms that vary by fewer nats than this can be added up in a panel or two.
_GENTLE = 20


class Walk(NamedTuple):
    """Every sum is in units of exp(log_unit).

    Attributes:
        first: The term at the peak of a series, and 0 for an integral.
        rest: The total size of the other terms.
        doubts: For each name that was measured, an estimate of its total's error.
        summit: The middle of the heaviest panel, and a distance within it.
        open_ends: For the left and the right, the place where the walk gave up, or else NaN.
        is_complete: Whether it gave up on neither side.
        has_no_end: Whether the terms had not died away when the walk ran out of room or of steps.
    """

    log_unit: Node
    first: Node
    rest: Node
    centres: list[Node]
    totals: Mapping[Hashable, Node]
    doubts: Mapping[Hashable, Node]
    summit: tuple[Node, Node]
    open_ends: tuple[Node, Node]
    is_complete: Node
    has_no_end: Node


def walk(integrand: Integrand, peak: Peak, active: Node) -> Walk:
    graph = active.graph
    initial: Changes = {"walking": active, "is_first": 1, "gave_up": 0, "endless": 0}
    initial |= _start_of_side(integrand, peak, 1)
    initial |= {"top": 0, "first": 0, "least_mass": -FAR, "most_skipped": -FAR, "noise": 0}
    initial |= {"summit": peak.place, "summit_width": peak.width, "left_end": math.nan, "right_end": math.nan}
    initial |= {("centre", j): 0 for j in range(integrand.slope_count)}
    initial |= {("total", name): 0 for name in integrand.names}
    initial |= {(kind, name): 0 for kind in ("size", "doubt") for name in integrand.measured}
    last = repeat(graph, initial, lambda states: _Step(integrand, peak, states).following())

    doubts = {name: last["doubt", name] for name in integrand.measured}
    if not integrand.has_one_peak:
        doubts[MASS] += exp(last["most_skipped"] - last["top"])
    return Walk(
        log_unit=last["top"],
        first=last["first"],
        rest=last["size", MASS],
        centres=[last["centre", j] for j in range(integrand.slope_count)],
        totals={name: last["total", name] for name in integrand.names},
        doubts=doubts,
        summit=(last["summit"], last["summit_width"]),
        open_ends=(last["left_end"], last["right_end"]),
        is_complete=last["gave_up"].equals(0),
        has_no_end=last["endless"] > 0,
    )


def _start_of_side(integrand: Integrand, peak: Peak, side: int) -> Changes:
    """A *position* is a place times the side, so it grows on both. In a series it is that of the next term."""
    width: Operand = 4 * peak.width
    position = side * peak.place
    if integrand.axis.is_discrete:
        width = select(peak.width < 48, minimum(9 * peak.width + 3, 24), 1.5 * peak.width)
        position += int(side < 0)
    counts = dict.fromkeys(("steps", "faults", "leaps", "in_gap"), 0)
    return {"side": side, "position": position, "width": width, "roughness": 1, **counts}


class _Outcome(NamedTuple):
    """Of a step in one mode."""

    changes: Changes
    is_finished: Node
    is_stuck: Node


class _Step:
    def __init__(self, integrand: Integrand, peak: Peak, states: States) -> None:
        self._integrand, self._peak, self._s = integrand, peak, states
        self._graph, self._axis = peak.place.graph, integrand.axis
        self._side, self._position = states["side"], states["position"]
        self._near = self._side * self._position
        self._is_first = states["is_first"] > 0
        self._in_gap = self._graph.constant(False) if integrand.has_one_peak else states["in_gap"] > 0
        self._tolerance = integrand.margin * exp(-self._graph.depth())

        self._end = select(self._side > 0, self._end_of(1), self._end_of(-1))
        self._far = self._graph.settled(minimum(self._position + states["width"], self._next_stop(self._position)))

    def following(self) -> Changes:
        s = self._s
        changes, is_finished, is_stuck = self._among_the_mass()
        if not self._integrand.has_one_peak:
            leap = self._in_a_gap()
            changes = _either(self._in_gap, leap.changes, changes, s)
            is_finished = (self._in_gap & leap.is_finished) | (~self._in_gap & is_finished)
            is_stuck = ~self._in_gap & is_stuck
        new: dict[Any, Any] = s | changes | {"is_first": 0, "steps": s["steps"] + 1}

        is_at_the_end = new["position"] >= self._end
        if self._axis.open_limits:
            is_open = select(self._side > 0, *(select(limit, 1, 0) for limit in self._axis.open_limits[::-1])) > 0
            is_stuck |= is_at_the_end & is_open & new["in_gap"].equals(0)
        is_finished |= is_at_the_end & ~is_stuck
        is_endless = (new["position"] >= _HORIZON) | (s["steps"] >= self._integrand.most_steps)
        gives_up = (is_stuck | is_endless) & ~is_finished
        is_over, is_right = is_finished | gives_up, self._side > 0
        place = self._axis.clamped(self._side * new["position"])
        new["gave_up"] = select(gives_up, 1, s["gave_up"])
        new["endless"] = select(gives_up & is_endless, 1, s["endless"])
        new["left_end"] = select(gives_up & ~is_right, place, s["left_end"])
        new["right_end"] = select(gives_up & is_right, place, s["right_end"])

        left = _start_of_side(self._integrand, self._peak, -1)
        has_left = self._end_of(-1) > left["position"]
        new["walking"] = ~is_over | (is_right & has_left)
        return new | {name: select(is_over, value, new[name]) for name, value in left.items()}

    def _end_of(self, side: int) -> Node:
        """As a position. That of a series is one past its last term."""
        limit = self._axis.high if side > 0 else self._axis.low
        return self._graph.constant(FAR) if limit is None else side * limit + int(self._axis.is_discrete)

    def _next_stop(self, position: Node) -> Node:
        stop = minimum(self._end, _HORIZON)
        for place in self._integrand.breaks:
            own = self._side * place
            stop = select((own > position) & (own < stop), own, stop)
        return stop

    def _distance(self, position: Node) -> Node:
        """From the peak. It is never less than the peak's own width."""
        return position - self._side * self._peak.place + self._peak.width

    def _mass_so_far(self) -> Node:
        return self._s["size", MASS] + _LEAST_REST * self._s["first"]

    # Among the mass.

    def _among_the_mass(self) -> _Outcome:
        s, integrand, settled = self._s, self._integrand, self._graph.settled
        rule = self._rule()
        count = select(self._is_first, 1, select(self._in_gap, 0, rule.count))
        centres = [s["centre", j] for j in range(integrand.slope_count)]
        panel = Panel(integrand, rule, self._near, self._side, count, self._is_first, s["top"], centres)

        has_new_unit = ~self._is_first & (panel.highest > s["top"] + _NEW_UNIT)
        has_values = self._graph.constant(True)
        for name in integrand.steering:
            has_values &= abs(settled(panel.size(name))) < FAR
        excess, roughness = self._excess_and_roughness(panel)
        is_noise = self._is_noise(roughness, rule.length) & (excess > 1)
        is_too_narrow = rule.length <= self._tolerance * abs(self._near) / integrand.margin
        is_good = (excess <= 1) | is_noise | (is_too_narrow & integrand.may_jump)
        is_kept = self._is_first | (has_values & ~has_new_unit & is_good)

        changes = self._sums(panel, rule, is_kept, is_kept & (excess > 1), has_new_unit)
        position = select(is_kept, self._after(rule), self._position)
        width = self._next_width(rule, select(is_noise, 1e-6, excess), is_kept, position)
        faults = s["faults"] + select(is_kept | has_values | has_new_unit, 0, 1)
        changes |= {"position": position, "width": width, "faults": faults}
        changes["noise"] = select(is_kept & is_noise, maximum(s["noise"], roughness), s["noise"])
        changes["roughness"] = select(is_kept | ~has_values, 1, roughness)

        has_died = is_kept & (count >= EDGE_POINTS) & self._has_died(panel, position, changes)
        is_stuck = ~is_kept & ((faults > _MOST_FAULTS) | (is_too_narrow & ~rule.is_exact))
        if integrand.has_one_peak:
            return _Outcome(changes, has_died, is_stuck)

        # Far higher terms lie ahead, so those at hand may be a gap beside them.
        least_mass = settled(panel.highest + log(SLIVER * rule.length))
        is_dwarfed = ~is_kept & (least_mass > self._log_mass())
        changes["least_mass"] = select(is_dwarfed, least_mass, s["least_mass"])
        changes["in_gap"] = select(has_died | is_dwarfed, 1, 0)
        changes["leaps"] = 0
        changes["width"] = select(has_died, self._leap_from(position, integrand.has_enclosure), width)
        return _Outcome(changes, self._graph.constant(False), is_stuck)

    def _rule(self) -> Rule:
        offered = select(self._is_first, int(self._axis.is_discrete), self._far - self._position)
        if self._axis.is_discrete:
            return Romberg(offered, self._end - self._position, self._integrand.takes_strides)
        return Lobatto(offered)

    def _after(self, rule: Rule) -> Node:
        if self._axis.is_discrete:
            return self._graph.settled(self._position + rule.length)
        return select(self._is_first, self._position, self._far)

    def _excess_and_roughness(self, panel: Panel) -> tuple[Node, Node]:
        """The largest error over what is allowed, and the largest null over the panel's own size."""
        mass = self._mass_so_far() + panel.size(MASS)
        at_most = exp(minimum(panel.highest - self._s["top"], _NEW_UNIT)) * self._distance(self._position)
        is_low = self._graph.settled(at_most) <= _LOW * self._tolerance * self._graph.settled(mass)
        excess = roughness = self._graph.constant(1 / FAR)
        for name in self._integrand.steering:
            size, whole = panel.size(name), mass
            if name != MASS:
                size, whole = size + _FAINT * panel.size(MASS), self._s["size", name] + size + _FAINT * mass
            allowed = self._tolerance * whole
            allowed = select(is_low | self._integrand.may_jump, allowed, minimum(allowed, _ROUGHEST * size))
            excess = maximum(excess, self._graph.settled(panel.error(name) / allowed))
            roughness = maximum(roughness, self._graph.settled(panel.null(name) / size))
        return excess, roughness

    def _is_noise(self, roughness: Node, length: Node) -> Node:
        """Whether rounding explains a roughness. It does if that is small, and a narrower panel had as much."""
        s = self._s
        stays = (roughness < exp(-0.42 * self._graph.depth())) & (2 * roughness > s["roughness"])
        explained = 4 * self._graph.rounding * self._graph.settled(abs(s["top"]) + abs(self._near) / length)
        return stays | (roughness <= 2 * s["noise"]) | (roughness <= explained)

    def _sums(self, panel: Panel, rule: Rule, is_kept: Node, is_rough: Node, has_new_unit: Node) -> Changes:
        s, is_first = self._s, self._is_first
        shrink = select(has_new_unit, exp(s["top"] - panel.highest), 1)
        changes: Changes = {
            "top": select(is_first, panel.only_height, select(has_new_unit, panel.highest, s["top"])),
            "first": select(is_first, panel.size(MASS), shrink * s["first"]),
        }
        for j in range(self._integrand.slope_count):
            changes["centre", j] = select(is_first, panel.only_slope(j), s["centre", j])
        for name in self._integrand.names:
            changes["total", name] = shrink * s["total", name] + select(is_kept, panel.total(name), 0)

        # An integral's points are rounded, which matters where a panel is narrow beside its distance from 0.
        misplacement = 0 if self._axis.is_discrete else self._graph.rounding * (2 + abs(self._near) / rule.length)
        counts = is_kept & ~is_first
        for name in self._integrand.measured:
            doubt = select(is_rough, panel.null(name), panel.error(name)) + panel.size(name) * misplacement
            changes["size", name] = shrink * s["size", name] + select(counts, panel.size(name), 0)
            changes["doubt", name] = shrink * s["doubt", name] + select(counts, doubt, 0)

        is_heaviest = counts & (self._position > self._side * self._peak.place + 1)
        is_heaviest &= self._graph.settled(panel.size(MASS)) > 2 * (s["size", MASS] + s["first"])
        middle = self._near + self._side * self._axis.stepped(0.5 * rule.length)
        changes["summit"] = select(is_heaviest, middle, s["summit"])
        changes["summit_width"] = select(is_heaviest, 0.2 * rule.length, s["summit_width"])
        return changes

    def _next_width(self, rule: Rule, excess: Node, is_kept: Node, position: Node) -> Node:
        s = self._s
        fitting = exp(log(excess) * (-1 / _ORDER))
        wider = rule.length * clamped(1.15 * fitting, 1, 4)
        wider = select(self._position + s["width"] > self._far, maximum(wider, s["width"]), wider)  # It was cut short.
        narrower = rule.length * select(excess > 1, clamped(0.85 * fitting, 0.25, 0.7), 0.25)
        if self._axis.is_discrete:
            wider = select(rule.is_exact, maximum(0.5 * self._distance(position), 8), wider)
            narrower = maximum(narrower, 1)
        return self._graph.settled(select(self._is_first, s["width"], select(is_kept, wider, narrower)))

    def _has_died(self, panel: Panel, position: Node, sums: Mapping[Any, Any]) -> Node:
        """Whether terms like the last would add nothing, even if they went on several times as far."""
        distance = self._distance(position)
        has_died = distance >= self._integrand.least_reach
        for name in self._integrand.steering:
            whole = sums["size", name] + _LEAST_REST * sums["first"]
            has_died &= self._graph.settled(panel.edge(name)) * distance <= LEFT_OUT * self._tolerance * whole
        return has_died

    # In a gap.

    def _in_a_gap(self) -> _Outcome:
        s, integrand = self._s, self._integrand
        distance = self._distance(self._position)
        length = self._axis.stepped(self._far - self._position)
        gap = probe(integrand, self._near, self._side, length, self._in_gap)

        # Only an enclosure is trusted over a longer stretch, unless it is the last one before a break point.
        is_usual = (s["width"] <= self._leap_from(self._position, False)) | (s["leaps"] >= _MOST_LEAPS)
        least_mass = select(is_usual, maximum(s["least_mass"], gap.least_mass), s["least_mass"])
        spread = log(minimum(length, _LEAP * distance))
        negligible = maximum(self._log_mass(), least_mass) + log(LEFT_OUT * self._tolerance) - spread
        is_enclosed = gap.enclosure < negligible
        is_empty = is_enclosed | (is_usual & (gap.tangent < negligible))

        position = self._position + length if self._axis.is_discrete else self._far
        is_closing_in = s["width"] < distance
        leaps = s["leaps"] + select(is_closing_in, 0, select(is_enclosed, _ENCLOSED_LEAP, 1))
        bottom = -FAR if integrand.has_enclosure else s["top"] - _ABYSS
        leaps = select(is_usual & (gap.far > gap.near + 1), 0, select(gap.far > bottom, leaps, _MOST_LEAPS))
        is_spent = leaps >= _MOST_LEAPS
        onward = select(is_closing_in, 2 * s["width"], self._leap_from(position, is_enclosed))
        leapt: Changes = {
            "position": position,
            "width": select(is_spent, FAR, onward),
            "leaps": leaps,
            "most_skipped": maximum(s["most_skipped"], select(is_enclosed, gap.enclosure, gap.tangent) + spread),
        }

        is_gentle = gap.tangent - minimum(gap.near, gap.far) < _GENTLE
        is_short = length < 8 if self._axis.is_discrete else length <= self._tolerance * abs(self._near)
        wakes = is_usual & ((gap.near > negligible) | is_gentle | is_short)
        shorter = select(is_usual, 0.5 * length, self._leap_from(self._position, False))
        stayed: Changes = {"width": select(wakes, length, shorter), "in_gap": select(wakes, 0, 1)}

        changes = _either(is_empty, leapt, stayed, s) | {"least_mass": least_mass}
        changes["width"] = self._graph.settled(self._graph.constant(changes["width"]))
        is_last = (position >= _HORIZON) | (is_spent & (self._next_stop(position) >= _HORIZON))
        return _Outcome(changes, is_empty & is_last, self._graph.constant(False))

    def _leap_from(self, position: Node, may_be_whole: Node | bool) -> Node:
        """An enclosure often clears all that lies ahead, so that is tried first."""
        usual = _LEAP * self._distance(position)
        usual = floor(usual) + 1 if self._axis.is_discrete else usual
        return select(self._graph.constant(may_be_whole), FAR, self._graph.settled(usual))

    def _log_mass(self) -> Node:
        """The least that the whole sum's log can be."""
        return maximum(self._graph.settled(self._s["top"] + log(self._mass_so_far())), self._s["least_mass"])


def _either(condition: Node, if_true: Changes, if_false: Changes, unchanged: States) -> Changes:
    return {
        name: select(condition, if_true.get(name, unchanged[name]), if_false.get(name, unchanged[name]))
        for name in if_false | if_true
    }

"""Bound the terms on a stretch where they seem to have died away, from the points at its two ends.

Between break points each factor is largest at one end, so the sum of those largest logs encloses the term's. Where
factors pull against each other that is too generous. The term is then taken to stay below its tangent at the higher
end, as one does that rises, falls, dips, or has a log-concave peak.
"""

from typing import NamedTuple

from glmgen.compiler.integrator.integrand import Integrand
from glmgen.compiler.ir.graph import FAR, Node, floor, log, maximum, minimum, select, total
from glmgen.compiler.ir.loops import States, fold

# A slope is taken over this share of the stretch. No peak fits in it, and rounding does not swamp it.
SLIVER = 2.0**-30


class Gap(NamedTuple):
    """All are logs.

    Attributes:
        near: The term at one end, as `far` is at the other.
        enclosure: The most that a term can be.
        tangent: The most that a term is likely to be.
        least_mass: That of the sliver at the far end, which the whole sum must exceed.
    """

    near: Node
    far: Node
    enclosure: Node
    tangent: Node
    least_mass: Node


def probe(integrand: Integrand, near: Node, side: Node, length: Node, active: Node) -> Gap:
    graph, axis = near.graph, integrand.axis
    sliver = floor(SLIVER * length) + 1 if axis.is_discrete else SLIVER * length
    offsets = [graph.constant(0), sliver, length - sliver, length]

    def body(k: Node) -> tuple[States, States]:
        offset = offsets[0]
        for place in range(1, len(offsets)):
            offset = select(k.equals(place), offsets[place], offset)
        factors = integrand.factors(axis.clamped(near + side * offset))
        height = graph.settled(total(factors))
        heights: States = {("height", place): select(k.equals(place), height, 0) for place in range(len(offsets))}
        # A factor that has no value may be of any size.
        return heights, {("factor", number): -graph.settled(-x) for number, x in enumerate(factors)}

    found = fold(select(active, len(offsets), 0), body)
    at_near, beside_near, beside_far, at_far = (found["height", place] for place in range(len(offsets)))
    inward_rise = select(at_near < at_far, beside_far - at_far, beside_near - at_near)
    tangent = maximum(at_near, at_far) + maximum(inward_rise, 0) * (length / sliver)
    largest = [found[name] for name in found if name[0] == "factor"]
    enclosure = total(largest) if integrand.has_enclosure else graph.constant(FAR)
    least_mass = minimum(at_far, beside_far) + log(sliver)
    return Gap(at_near, at_far, enclosure, tangent, graph.settled(least_mass))

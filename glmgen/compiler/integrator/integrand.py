"""What the integrator is told of a sum or an integral."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from glmgen.compiler.ir.graph import Node, floor, maximum, minimum

# The name of the terms themselves, among the things that are added up.
MASS = ()


@dataclass(frozen=True)
class Axis:
    """The real numbers or the whole ones, from `low` to `high`, where None is no end.

    Attributes:
        open_limits: For each limit, whether it is only as far as doubles can go. The terms beyond it are then unknown.
    """

    is_discrete: bool
    low: Node | None = None
    high: Node | None = None
    open_limits: tuple[Node, Node] | None = None

    def clamped(self, t: Node) -> Node:
        t = t if self.low is None else maximum(t, self.low)
        return t if self.high is None else minimum(t, self.high)

    def stepped(self, distance: Node) -> Node:
        return floor(distance) if self.is_discrete else distance


class Point(NamedTuple):
    """The integrand at one place. Each thing to be added up is exp(height) times a value.

    Attributes:
        slopes: Quantities that the values are centred on, at the peak, to keep them small.
        values: From the slopes at the peak, to each value by its name.
    """

    height: Node
    slopes: Sequence[Node]
    values: Callable[[Sequence[Node]], Mapping[Any, Node]]


@dataclass(frozen=True)
class Integrand:
    """
    Attributes:
        factors: The logs of the factors of a term's size. Between break points, each only rises or only falls.
        names: Those of the values. MASS is the first.
        steering: The names whose errors decide how wide a panel may be.
        watched: Further names, whose errors are only measured.
        breaks: The places at which some factor peaks. One that is NaN does not count.
        margin: The error allowed, as a multiple of what the arithmetic's `depth` allows.
        has_one_peak: Whether that is known, so that nothing lies beyond the place where the terms die away.
        has_enclosure: Whether `factors` can be trusted, and is cheap even far out. If not, only their sum is used.
        may_jump: Whether a jump is to be stepped over. Its derivatives would be wrong, so a kernel says no.
        takes_strides: Whether a few of a series' terms can stand for many, as they cannot if it is periodic.
        least_reach: How far from the peak every term must be taken, however small they have become.
        most_steps: The panels that one side of the peak may have.
    """

    axis: Axis
    at: Callable[[Node], Point]
    factors: Callable[[Node], Sequence[Node]]
    names: Sequence[Hashable] = (MASS,)
    steering: Sequence[Hashable] = (MASS,)
    watched: Sequence[Hashable] = ()
    slope_count: int = 0
    breaks: Sequence[Node] = ()
    margin: float = 1.0
    has_one_peak: bool = False
    has_enclosure: bool = False
    may_jump: bool = False
    takes_strides: bool = True
    least_reach: float = 0.0
    most_steps: int = 2_500

    @property
    def measured(self) -> list[Hashable]:
        """The names whose sizes and errors are kept."""
        return [*self.steering, *self.watched]

"""The one loop: a direction, a line search and a stopping rule."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array
from glmgen.errors import DataError
from glmgen.expander import Penalised
from glmgen.expander.subsets import thinned
from glmgen.pickling import Reduction, recorded, recorded_fields
from glmgen.progress import Progress
from glmgen.solve.convergence import StoppingRule
from glmgen.solve.directions import Direction, Proposal
from glmgen.solve.line_search import EPSILON, Found, Point, evaluate, search
from glmgen.solve.methods import choose_directions
from glmgen.solve.settings import Settings

# After this many ever shorter steps that the domain's edge cut short, the point is on that edge.
_MOST_BLOCKED = 8
# And after this many shortened steps in a row that gain nothing, it has stalled.
_MOST_IDLE = 5
# With a decrement below this, a direction of upward curvature is worth more than the gradient.
_NEARLY_STATIONARY = 1e-6
_LONGEST_COSTLY_MOVE, _SOME_ROWS = 5.0, 50
_PROGRESS = "iteration {}, objective {:.10g}, about {:.2g} to gain"


class NotFiniteError(DataError):
    """The objective or a derivative is not finite at the start."""


class Iteration(NamedTuple):
    """The objective and the decrement at a point, the share of the step taken from it, and who proposed the step."""

    value: float
    decrement: float
    step: float
    method: str

    def __reduce__(self) -> Reduction:
        return recorded("Iteration", **self._asdict())


@dataclass
class Solution:
    """Where a solver stopped, and why.

    Attributes:
        coef: The coefficients.
        value: The objective there.
        status: "converged", "boundary", "separated", "max_iter" or "stalled".
        trace: An Iteration for each point visited.
        is_global: Whether this is proved to be the one global maximum.
    """

    coef: Array
    value: float
    status: str
    trace: list[Iteration] = field(repr=False)
    is_global: bool = False

    __reduce__ = recorded_fields

    @property
    def converged(self) -> bool:
        return self.status == "converged"


class Ascent(NamedTuple):
    """How a climb ended.

    Attributes:
        last: What was proposed at the last point.
        creeping: Where it stood, twice, while it was only creeping, before rounding error could blur the direction.
    """

    status: str
    last: Proposal
    trace: list[Iteration]
    creeping: tuple["Ascent", ...] = ()

    @property
    def coef(self) -> Array:
        """At a maximum the last step is taken, which is too short to need a pass."""
        return self.last.point.beta + self.last.step if self.status == "converged" else self.last.point.beta

    @property
    def value(self) -> float:
        return self.last.point.value + (self.last.decrement / 2 if self.status == "converged" else 0.0)

    def after(self, earlier: list[Iteration]) -> "Ascent":
        return self._replace(trace=[*earlier, *self.trace])


class _Halt(Enum):
    NEAR = auto()
    HANDED_OVER = auto()
    BLOCKED = auto()
    STUCK = auto()
    OUT_OF_ITERATIONS = auto()


@dataclass
class _State:
    """`before` is the proposal that led to this point, if the present direction made it."""

    objective: Penalised
    rule: StoppingRule
    limit: int
    point: Point
    trace: list[Iteration] = field(default_factory=list)
    creeping: list[Ascent] = field(default_factory=list)
    before: Proposal | None = None
    blocked_steps: int = 0
    idle_steps: int = 0
    met_wall: bool = False

    def ended(self, status: str, last: Proposal) -> Ascent:
        row = Iteration(last.point.value, last.decrement, 0.0, last.method)
        return Ascent(status, last, [*self.trace, row], tuple(self.creeping))


def climb(
    objective: Penalised,
    start: Array | Point,
    settings: Settings,
    *,
    roughly: bool = False,
    directions: list[Direction] | None = None,
) -> Ascent:
    """Maximise an objective with one direction after another, the last of which has the exact curvature.

    A start that is already evaluated saves a pass. To climb `roughly` is to stop at the tolerance, with no verdict.
    """
    beta = start.beta if isinstance(start, Point) else start
    has_hessian = isinstance(start, Point) and start.hessian is not None
    directions = directions or choose_directions(objective, len(beta), settings, has_hessian)
    limit = sum(direction.patience for direction in directions) if settings.max_iter is None else settings.max_iter
    with np.errstate(all="ignore"), Progress() as progress:
        point = start if isinstance(start, Point) else evaluate(objective, start, directions[0].order)
        if not point.is_finite:
            raise NotFiniteError("the objective or its derivatives are not finite at the start. Give another start=")
        state = _State(objective, StoppingRule(objective, settings), limit, point)
        for direction, successor in zip(directions, [*directions[1:], None], strict=True):
            halt, last = _follow(state, direction, successor, progress, judges=successor is None and not roughly)
            if (
                successor is None
                or halt is _Halt.OUT_OF_ITERATIONS
                or ((roughly or direction.is_final) and halt is _Halt.NEAR)
            ):
                break
            state.before = None
            if successor.order == 2 and state.point.hessian is None:
                state.point = evaluate(objective, state.point.beta, successor.order)
                if not state.point.is_finite:
                    return state.ended("stalled", last)
    return state.ended(_status(halt, last), last)


def _follow(
    state: _State, direction: Direction, successor: Direction | None, progress: Progress, judges: bool
) -> tuple[_Halt, Proposal]:
    """Take one direction's steps for as long as they serve."""
    while True:
        proposal = direction.propose(state.point)
        if judges:
            proposal, is_near = _judged(state, direction, proposal)
        else:
            is_near = state.rule.is_near(proposal._replace(decrement=direction.doubt * proposal.decrement))
        progress.show(_PROGRESS, len(state.trace), state.point.value, proposal.decrement / 2)
        if is_near:
            return _Halt.NEAR, proposal
        if len(state.trace) >= state.limit:
            return _Halt.OUT_OF_ITERATIONS, proposal
        is_last = successor is not None and direction.hands_over(proposal.decrement, state.rule.tolerance)
        order = successor.order if successor and is_last else direction.order
        found = search(state.objective, proposal.point, proposal.step, order, _longest_step(state, proposal))
        if _is_jammed(state, found, counts_idle=successor is None) or found.point is None:
            if found.blocked or not (judges and proposal.decrement <= state.rule.allowance):
                return _Halt.BLOCKED if found.blocked else _Halt.STUCK, proposal
            return _Halt.NEAR, direction.certified(proposal)
        state.trace.append(Iteration(state.point.value, proposal.decrement, found.length, proposal.method))
        state.point, state.before = found.point, proposal
        if is_last:
            return _Halt.HANDED_OVER, proposal


def _judged(state: _State, direction: Direction, proposal: Proposal) -> tuple[Proposal, bool]:
    """Whether the exact curvature says to stop here. If it shows a way out of a saddle, the step takes that."""
    rule = state.rule
    is_near = rule.is_at_rest(proposal, state.met_wall) or rule.is_lost_in_rounding(proposal, state.before)
    if is_near:
        proposal = direction.certified(proposal)
        is_near = rule.is_near(proposal) or proposal.decrement <= rule.allowance
    escape = None if proposal.curvature is None else proposal.curvature.escape
    if escape is not None and (is_near or proposal.decrement < _NEARLY_STATIONARY):
        proposal = proposal._replace(step=proposal.step + math.copysign(1, state.point.gradient @ escape) * escape)
        is_near = is_near and rule.is_flat(proposal)
    if len(state.creeping) < 2 and rule.is_creeping(proposal.decrement, state.trace, len(state.creeping)):
        state.creeping.append(state.ended("stalled", proposal)._replace(creeping=()))
    return proposal, is_near


def _longest_step(state: _State, proposal: Proposal) -> float:
    """Whole steps that hardly shrink a large decrement are too short. At a wild point, a series takes far too long."""
    model = state.objective.likelihood
    if model is not None and getattr(model.in_memory.base, "has_loops", False):
        moves = thinned(model, _SOME_ROWS).moves(proposal.step)[:, model.in_memory.kernel.linked()]
        if (largest := abs(moves).max(initial=0)) > _LONGEST_COSTLY_MOVE:
            return _LONGEST_COSTLY_MOVE / largest
    if state.before is None or len(state.trace) < 2 or state.trace[-1].step < 1:
        return 1
    return 16 if proposal.decrement > max(0.3 * state.before.decrement, 10) else 1


def _is_jammed(state: _State, found: Found, counts_idle: bool) -> bool:
    gain = found.point.value - state.point.value if found.point else 0.0
    is_idle = counts_idle and found.length < 0.5 and gain <= 8 * EPSILON * abs(state.point.value)
    state.idle_steps = state.idle_steps + 1 if is_idle else 0
    state.blocked_steps = state.blocked_steps + 1 if found.blocked else 0
    state.met_wall |= found.blocked
    return state.idle_steps >= _MOST_IDLE or (state.blocked_steps >= _MOST_BLOCKED and found.length < 1e-4)


def _status(halt: _Halt, last: Proposal) -> str:
    if halt is _Halt.NEAR and last.is_definite:
        return "converged"
    return {_Halt.BLOCKED: "boundary", _Halt.OUT_OF_ITERATIONS: "max_iter"}.get(halt, "stalled")

"""The one loop: a direction, a line search and a stopping rule."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from glmgen.errors import DataError
from glmgen.expander import Objective
from glmgen.expander.arrays import Array
from glmgen.solve.directions import Base, Newton, choose_directions
from glmgen.solve.linear import Curvature
from glmgen.solve.progress import Progress
from glmgen.solve.search import Point, evaluate, search

STATUSES = ("converged", "boundary", "separated", "max_iter", "stalled")
# The Newton decrement g'(-H)⁻¹g is the squared distance to the maximum in standard errors, whatever the units.
TOLERANCE = 1e-14
# This many times the tolerance is near enough, if rounding error allows no nearer.
_ROUNDING_ALLOWANCE = 1e7
_CREEPING = 1e-5
# After this many ever shorter steps that the domain's edge cut short, the point is on that edge.
_MOST_BLOCKED = 8
# And after this many shortened steps in a row that gain nothing, it has stalled.
_MOST_IDLE = 5
# Coefficients that rounding moves by more than a tenth of a standard error have not converged.
_LARGEST_FLOOR = 1e-2
_EPSILON = float(np.finfo(float).eps)


class NotFiniteError(DataError):
    """The objective or a derivative is not finite at the start."""


class Iteration(NamedTuple):
    """The objective and the decrement at a point, the share of the step taken from it, and who proposed the step."""

    value: float
    decrement: float
    step: float
    method: str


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
    # The last point evaluated, the step proposed from it, and its exact curvature if that was factorised.
    _point: Point = field(repr=False)
    _step: Array = field(repr=False)
    _curvature: Curvature | None = field(repr=False)
    is_global: bool = False
    # Where it stood, twice, while it was only creeping, before rounding error could blur the direction.
    _creeping: list["Solution"] = field(default_factory=list, repr=False)

    @property
    def converged(self) -> bool:
        return self.status == "converged"


def climb(
    objective: Objective,
    start: Array,
    method: str = "auto",
    *,
    linear_solver: str = "auto",
    max_iter: int | None = None,
    tolerance: float = TOLERANCE,
    seed: int | None = 0,
    scoring_base: Base | None = None,
    confirm: bool = True,
    at_hand: Point | None = None,
) -> Solution:
    """Maximise an objective from a start. Unless `confirm`, stop without the exact Hessian's verdict.

    A point `at_hand` saves the first pass, if it is at the start.
    """
    direction, newton = choose_directions(objective, len(start), method, linear_solver, seed, scoring_base)
    if max_iter is None:
        max_iter = direction.patience + (direction is not newton) * newton.patience
    trace: list[Iteration] = []
    creeping: list[Solution] = []
    status, blocked_steps, idle_steps, previous = "max_iter", 0, 0, math.inf
    with np.errstate(all="ignore"), Progress() as progress:
        is_at_start = at_hand is not None and not (at_hand.beta != start).any()
        point = at_hand if at_hand and is_at_start else evaluate(objective, start, direction.order)
        if not point.is_finite:
            raise NotFiniteError("the objective or its derivatives are not finite at the start. Give another start=")
        while True:
            step = direction.step(point)
            decrement = float(point.gradient @ step)
            is_near = decrement <= tolerance + _rounding_floor(point)
            if direction is newton:
                if previous <= decrement <= _ROUNDING_ALLOWANCE * tolerance and newton.curvature.definite:
                    # No nearer, and the last step did not gain what it promised: only rounding error is left.
                    is_near |= not 0.2 * previous < point.value - trace[-1].value < 1.5 * previous
                if newton.curvature.escape is not None and (is_near or decrement < 1e-6):
                    step = step + math.copysign(1, point.gradient @ newton.curvature.escape) * newton.curvature.escape
                    is_near = is_near and _is_flat(objective, point, step, tolerance)
                if (
                    len(creeping) < 2
                    and decrement <= max(_CREEPING * 1e-4 ** len(creeping), 100 * tolerance)
                    and _is_steady(trace, decrement)
                ):
                    so_far = [*trace, Iteration(point.value, decrement, 0.0, direction.name)]
                    creeping.append(Solution(point.beta, point.value, "stalled", so_far, point, step, newton.curvature))
            progress.show(len(trace), point.value, decrement)

            found, is_jammed = None, False
            successor = newton if direction.hands_over(decrement, tolerance) else direction
            if not is_near and len(trace) < max_iter:
                is_slow = len(trace) > 1 and decrement > max(0.3 * previous, 10) and trace[-1].step >= 1
                found = search(objective, point, step, successor.order, 16 if is_slow else 1)
                blocked_steps = blocked_steps + 1 if found.blocked else 0
                gain = found.point.value - point.value if found.point else 0.0
                is_idle = direction is newton and found.length < 0.5 and gain <= 8 * _EPSILON * abs(point.value)
                idle_steps = idle_steps + 1 if is_idle else 0
                is_jammed = idle_steps >= _MOST_IDLE or (blocked_steps >= _MOST_BLOCKED and found.length < 1e-4)
            if found is not None and found.point is not None and not is_jammed:
                trace.append(Iteration(point.value, decrement, found.length, direction.name))
                point, previous, direction = found.point, decrement if successor is direction else math.inf, successor
                continue
            if found is None and not is_near:
                break
            if direction is newton or (is_near and not confirm):
                is_near |= decrement <= _ROUNDING_ALLOWANCE * tolerance
                status = "converged" if is_near else "boundary" if found and found.blocked else "stalled"
                break
            direction, previous = newton, math.inf
            point = evaluate(objective, point.beta, newton.order)
            if not point.is_finite:
                return Solution(point.beta, point.value, "stalled", trace, point, step, None)

    trace.append(Iteration(point.value, decrement, 0.0, direction.name))
    curvature = newton.curvature if direction is newton else None
    solution = Solution(point.beta, point.value, status, trace, point, step, curvature, _creeping=creeping)
    if solution.converged and direction is newton:
        _finish(solution, newton, decrement)
    return solution


def _finish(solution: Solution, newton: Newton, decrement: float) -> None:
    """Take the last step, which is too short to need a pass, if the point is a strict maximum."""
    if newton.curvature.definite:
        solution.coef, solution.value = solution.coef + solution._step, solution.value + decrement / 2
    else:
        solution.status = "stalled"


def _is_steady(trace: list[Iteration], decrement: float) -> bool:
    """Near a maximum each step squares the decrement. In a drift it only shrinks by a steady factor."""
    recent = [*(row.decrement for row in trace[-3:]), decrement]
    return len(recent) == 4 and all(0.1 * before < after < before for before, after in pairwise(recent))


def _rounding_floor(point: Point) -> float:
    """The decrement that rounding the coefficients alone would cause."""
    return min((2 * _EPSILON) ** 2 * point.magnitude, _LARGEST_FLOOR)


def _is_flat(objective: Objective, point: Point, step: Array, tolerance: float) -> bool:
    """Whether a direction of upward curvature leads nowhere higher."""
    least = point.value + max(tolerance, 8 * _EPSILON * abs(point.value))
    return not any(objective(point.beta + step * 0.1**power, 0)[0] > least for power in range(10))


def describe_status(status: str, iterations: int) -> str:
    steps = f"{iterations} iteration{'s' * (iterations != 1)}"
    return {
        "converged": f"Converged in {steps}.",
        "max_iter": f"No convergence in {steps}. Raise max_iter, or try another method or start.",
        "stalled": (
            f"Stalled after {steps}: no step improves on this point, but it is not a strict maximum. Some "
            "coefficients may not be identified, or the fit may be exact. Simplify the model, or give prior= or start=."
        ),
        "boundary": "The maximum is on the edge of the objective's domain, or at infinity.",
        "separated": "The objective keeps rising as some coefficients go to infinity. Add a prior.",
    }[status]

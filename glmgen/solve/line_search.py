"""The line search. Its first trial has every derivative that the next iteration needs, so it is rarely extra work."""

import math
from typing import Any, NamedTuple

import numpy as np

from glmgen.arrays import Array
from glmgen.expander import Objective

# A step must gain this share of what its slope promises. More than is usual: it bars leaps onto a plateau.
_ENOUGH = 0.1
# A change in L smaller than this share of it may be rounding error, so the slopes judge the step instead.
_NOISE = 1e-7
_MOST_CANCELLATION = 100.0
_MOST_TRIALS = 120
EPSILON = float(np.finfo(float).eps)


class Point(NamedTuple):
    """`magnitude` is about how large the terms of L are before they cancel, or 0 without the Hessian.

    A point that had no pass of its own was worked out from its `source`.
    """

    beta: Array
    value: float
    gradient: Any
    hessian: Any
    is_finite: bool
    magnitude: float
    source: "Point | None" = None


class Found(NamedTuple):
    """The accepted point, or None; its share of the step; and whether a trial left the objective's domain."""

    point: Point | None
    length: float
    blocked: bool


def evaluate(objective: Objective, beta: Array, order: int) -> Point:
    value, gradient, hessian = objective(beta, order)
    is_finite = math.isfinite(value) and (order < 1 or math.isfinite(np.add.reduce(gradient)))
    if order < 2:
        return Point(beta, value, gradient, None, is_finite, 0.0)
    is_finite = is_finite and math.isfinite(np.add.reduce(hessian, None))
    return Point(beta, value, gradient, hessian, is_finite, magnitude(hessian.diagonal(), beta))


def magnitude(diagonal: Array, beta: Array) -> float:
    return float(abs(diagonal).dot(beta * beta))


def search(objective: Objective, start: Point, step: Array, order: int, longest: float = 1.0) -> Found:
    """Find a finite, improving point along `step`, at most `longest` times as far. Beyond 1 it must pay well."""
    slope = float(start.gradient.dot(step))
    noise = _NOISE * abs(start.value) + min(1e-15 * start.magnitude, _MOST_CANCELLATION)
    length, blocked = min(1.0, longest), False
    for trials in range(_MOST_TRIALS):
        beta = start.beta + length * step
        if trials and np.array_equal(beta, start.beta):
            break
        trial = evaluate(objective, beta, 1 if trials else order)
        gain, promised = trial.value - start.value, length * slope
        if trial.is_finite:
            if 0 < promised <= noise and abs(gain) <= noise:
                gain = (promised + length * float(trial.gradient @ step)) / 2
            if gain > 0 and gain >= _ENOUGH * promised:
                if not trials and longest > 1:
                    trial, length = _extend(objective, start, step, trial, longest)
                if order == 2 and trial.hessian is None:
                    trial = evaluate(objective, trial.beta, order)
                if trial.is_finite:
                    return Found(trial, length, blocked)
        if trial.is_finite:
            peak = promised / (2 * (promised - gain)) if promised > gain else 0.5  # Of the parabola through both ends.
            blocked, length = False, length * min(max(peak, 0.1), 0.5)
        else:
            blocked, length = True, length * (0.5 if trials < 3 else 0.1)
        if trials > 20:
            length *= 0.01
    return Found(None, 0.0, blocked)


def _extend(objective: Objective, start: Point, step: Array, best: Point, longest: float) -> tuple[Point, float]:
    """Double the step. Far up an exponential's side, Newton's step is 1 however far there is to go."""
    length = 1.0
    while length < longest and best.gradient @ step > 0:
        trial = evaluate(objective, start.beta + 2 * length * step, 1)
        if not (trial.is_finite and trial.value > best.value + 1):
            break
        best, length = trial, 2 * length
    return best, length

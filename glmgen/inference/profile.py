"""Profile-likelihood intervals: where the signed root of the likelihood ratio reaches the normal quantile."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from glmgen.arrays import Array
from glmgen.distributions.distribution import expected_base
from glmgen.errors import ConvergenceWarning, DataError, warn
from glmgen.expander import Objective, Penalised
from glmgen.inference.estimate import Estimate, Training
from glmgen.inference.methods import Firth, Question
from glmgen.inference.uncertainty import Uncertainty, upper_quantile
from glmgen.model.features import has_kinks, is_loss
from glmgen.penalties.jeffreys import Jeffreys
from glmgen.solve.boundary import led_inside
from glmgen.solve.ending import Maximum
from glmgen.solve.line_search import Point
from glmgen.solve.loop import NotFiniteError
from glmgen.solve.maximum import maximum_from
from glmgen.solve.settings import Settings
from glmgen.solve.start import starts

_MOST_STEPS, _MOST_RESTARTS = 200, 8
# A log-likelihood this much higher than another is not the same maximum.
_HIGHER, _ABOVE = 1e-5, 1e-2
# A profile that is level this far along a linked predictor stays so. Much further on, its parameter would overflow.
_FAR = 60


def profiled_objective(estimate: Estimate, rows: Training) -> Penalised:
    estimate.require(Question.PROFILE)
    if not isinstance(estimate.method, Firth):
        return rows.objective
    penalty = Jeffreys(rows.model.replace(base=expected_base(estimate.family, rows.backend)))
    return Penalised(rows.model, [*rows.objective.penalties, penalty])


def inflations(uncertainty: Uncertainty, jacobian: Array) -> Array:
    """The sd of the likelihood ratio's signed root. For a loss, that is the sandwich's error over the curvature's."""
    estimate = uncertainty.estimate
    if not is_loss(estimate.family):
        return np.ones(len(jacobian))
    return uncertainty.stderr_of(jacobian) / Uncertainty(estimate, estimate.method.information).stderr_of(jacobian)


def profile_intervals(uncertainty: Uncertainty, level: float) -> Array:
    """An end that is never reached is infinite, and one past a parameter's range is the edge of that range."""
    estimate = uncertainty.estimate
    rows, target = estimate.rows("a profile interval"), ndtri(upper_quantile(level))
    objective, kept, shown = profiled_objective(estimate, rows), np.flatnonzero(rows.keep), estimate.shown
    errors, covariance = np.zeros(len(shown)), np.zeros((shown.sum(), len(shown)))
    errors[shown], covariance[:, shown] = uncertainty.stderr, uncertainty.covariance.matrix
    intervals, top = np.full((len(estimate.coef), 2), np.nan), objective(rows.beta, 0)[0]
    units = np.sqrt(rows.model.total_weight() / np.maximum(rows.model.squares(), 1e-300))
    links = np.repeat([link.name for link in estimate.family.links.values()], estimate.recipe.widths)
    for index, place in enumerate(kept):
        if not shown[place]:
            continue
        inflation = inflations(uncertainty, np.eye(1, len(shown), int(place)))[0]
        # The others follow this line to first order, unless the Hessian says nothing.
        is_regular = (
            errors[place] > 0 and np.isfinite(line := covariance[shown[:place].sum(), kept] / errors[place]).all()
        )
        if not is_regular or estimate.status != "converged":
            line = np.eye(1, len(kept), index)[0] * (errors[place] if is_regular else units[index])
        elif not has_kinks(estimate.family) and _is_rough(objective, rows.beta, line):
            raise DataError("the log-likelihood has too much rounding error to be profiled. Use Wald intervals.")
        # A predictor with a link has a scale of its own, on which a long step could pass over a whole valley.
        scale = math.inf if estimate.is_global or links[place] == "identity" else units[index]
        for end, side in enumerate((-1, 1)):
            with np.errstate(all="ignore"):
                profile = _Profile(objective, rows.beta, top, index, side * line, estimate.is_global)
                intervals[place, end] = profile.end(target * inflation, scale)
        if np.isnan(intervals[place]).any():
            cause = "it leads above the fit, which is then not the maximum, or it could not be followed"
            warn(ConvergenceWarning(f"an end of the profile of {estimate.names[place][1]} is NaN: {cause}"))
    return intervals[shown]


def _is_rough(objective: Objective, beta: Array, line: Array) -> bool:
    """Whether, within a tenth of a standard error, the objective's values disagree with its own slopes."""
    (low, low_slope, _), (middle, _, _), (high, high_slope, _) = (objective(beta + k * line, 1) for k in (-0.1, 0, 0.1))
    bend = 0.05 * (high_slope - low_slope) @ line
    return bool(abs(bend) < 0.02 and abs(low + high - 2 * middle - bend) > 0.5 * abs(bend))


class _Lost(Exception):
    """The profile cannot be followed."""


class _Profile:
    """One coefficient's, along a line from the maximum. Distances are in lengths of that line."""

    def __init__(
        self, objective: Penalised, beta: Array, top: float, index: int, line: Array, is_concave: bool
    ) -> None:
        self._free, self._model = np.arange(len(beta)) != index, objective.model
        self._given, self._beta, self._top = objective.conditional(self._free), beta, top
        self._origin, self._length, self._line = float(beta[index]), float(line[index]), line
        self._settings = Settings(tolerance=1e-11, default_tolerance=1e-11, is_concave=is_concave, has_full_rank=True)
        self._solved = {0.0: (top, beta[self._free])}

    def end(self, target: float, scale: float) -> float:
        """Following the profile can lose its highest branch, so an end stands only if fresh starts agree."""
        inner = 0.0
        with suppress(_Lost):
            for _ in range(_MOST_RESTARTS):
                distance, is_crossing = self._crossing(inner, target, scale)
                if math.isinf(distance) or (is_crossing and self._settings.is_concave):
                    return self._origin + distance * self._length
                before = self._solved[distance][0] if is_crossing else -math.inf
                beyond = distance if is_crossing else distance + 1e-6 * max(distance, 1)
                self._solved = {at: found for at, found in self._solved.items() if at <= beyond}
                if not self._solve(beyond, afresh=True) > before + _HIGHER or self._root(beyond) > target:
                    return self._origin + distance * self._length
                if math.isnan(self._root(beyond)):
                    break
                inner = beyond
        return math.nan

    def _crossing(self, inner: float, target: float, scale: float) -> tuple[float, bool]:
        """Where the profile next reaches the target; or, with False, how far it can be followed."""
        stride = target
        reach = max(min(1e3, _FAR * scale / abs(self._length)), 3 * abs(self._origin / self._length))
        for _ in range(_MOST_STEPS):
            stride = min(stride, max(scale, abs(self._origin + inner * self._length) / 2) / abs(self._length))
            found = self._root(inner + stride)
            if found <= target:
                is_level = found < self._root(inner) + 1e-4
                inner, stride = inner + stride, 2 * stride
                if inner > 1e15 * reach or (inner > reach and is_level):
                    return math.inf, False
            elif found < 4 * target or (math.isfinite(found) and stride < 1e-3):
                distance = brentq(lambda at: min(1e3, self._root(at)) - target, inner, inner + stride, xtol=1e-9)
                return distance, math.isfinite(self._root(distance))
            else:  # The others' maximum is not to be trusted after so long a step.
                self._solved.pop(inner + stride, None)
                if (stride := stride / 4) < 1e-9 * max(inner, 1):
                    if math.isnan(found):
                        break
                    return (math.inf if self._is_level(inner) else inner), False
        raise _Lost

    def _is_level(self, distance: float) -> bool:
        """Whether the profile had stopped falling, long before a parameter overflowed."""
        earlier = max((at for at in self._solved if at <= 0.9 * distance), default=distance)
        return distance > 10 and earlier > 0 and self._root(distance) < self._root(earlier) + 1e-4

    def _root(self, distance: float) -> float:
        """NaN if the profile is above the fit there."""
        value = self._solved[distance][0] if distance in self._solved else self._solve(distance)
        return math.nan if value > self._top + _ABOVE else math.sqrt(2 * max(self._top - value, 0.0))

    def _solve(self, distance: float, afresh: bool = False) -> float:
        """The maximum over the other coefficients, or -inf if no start is in range."""
        held = self._given(self._beta + distance * self._line)
        if not self._free.any():
            value = np.nan_to_num(held(np.empty(0), 0)[0], nan=-np.inf, neginf=-np.inf)
            best: Maximum | None = None
        else:
            tried = starts(held, None, self._settings) if afresh else [self._warm_start(held, distance)]
            best = max(self._maxima(held, tried), key=lambda found: found.value, default=None)
            if not afresh and (best is None or best.status in ("stalled", "max_iter")):
                others = self._maxima(held, starts(held, None, self._settings))
                best = max([*others, *([best] if best else [])], key=lambda found: found.value, default=None)
            value = -math.inf if best is None else best.value
        if value > self._solved.get(distance, (-math.inf,))[0]:
            self._solved[distance] = value, np.empty(0) if best is None else best.coef
        return value

    def _maxima(self, held: Penalised, tried: Iterable[Array | Point]) -> Iterator[Maximum]:
        for start in tried:
            with suppress(NotFiniteError):
                yield maximum_from(held, start, self._settings)

    def _warm_start(self, held: Penalised, distance: float) -> Array:
        """The best of the nearest solution, its continuation, and the fit itself; or else a point along the wall."""
        near, *others = sorted(self._solved, key=lambda at: abs(at - distance))
        there = self._solved[near][1]
        trend = (self._solved[others[0]][1] - there) / (others[0] - near) if others else self._line[self._free]
        candidates = (there + (distance - near) * trend, there, self._beta[self._free])
        values = np.array([held(point, 0)[0] for point in candidates])
        if np.isfinite(values).any():
            return candidates[np.where(np.isfinite(values), values, -np.inf).argmax()]
        inside, wanted = (self._beta + at * self._line for at in (near, distance))
        inside[self._free] = wanted[self._free] = there
        return led_inside(self._model, inside, wanted, self._free)[self._free]

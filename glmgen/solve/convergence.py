"""When to stop."""

from collections.abc import Sequence
from itertools import pairwise
from math import isfinite

import numpy as np

from glmgen.arrays import Mask
from glmgen.expander import Objective
from glmgen.solve.directions import Proposal
from glmgen.solve.line_search import EPSILON
from glmgen.solve.settings import TOLERANCE, Settings

# This many times the tolerance is near enough, if rounding error allows no nearer.
_ROUNDING_ALLOWANCE = 1e7
# Coefficients that rounding moves by more than a tenth of a standard error have not converged.
_LARGEST_FLOOR = 1e-2
_CREEPING = 1e-5
# At a true maximum the last step is a vanishing share of each coefficient; in a drift it is a few per cent.
_SETTLED_SHARE = 1e-3


def still_moving(proposal: Proposal) -> Mask:
    return np.abs(proposal.step) > _SETTLED_SHARE * np.abs(proposal.point.beta)


class StoppingRule:
    def __init__(self, objective: Objective, settings: Settings) -> None:
        self._objective = objective
        self.tolerance = settings.tolerance or settings.default_tolerance
        self._sure = min(self.tolerance, settings.default_tolerance)
        self.allowance = min(_ROUNDING_ALLOWANCE * settings.default_tolerance, _LARGEST_FLOOR)

    def is_near(self, proposal: Proposal) -> bool:
        return proposal.decrement <= self.tolerance + _rounding_floor(proposal)

    def is_at_rest(self, proposal: Proposal, met_wall: bool) -> bool:
        """A loose tolerance is also met on the way to a wall or to infinity, so it needs more evidence."""
        if not self.is_near(proposal):
            return False
        if proposal.decrement <= self._sure + _rounding_floor(proposal):
            return not met_wall or self._stays_inside(proposal)
        has_seen_all = proposal.curvature is not None and proposal.curvature.is_dense
        return has_seen_all and not still_moving(proposal).any() and self._stays_inside(proposal)

    def is_lost_in_rounding(self, proposal: Proposal, before: Proposal | None) -> bool:
        """Whether this point is no nearer than the last, whose step did not gain what it promised."""
        if before is None or not before.decrement <= proposal.decrement <= self.allowance:
            return False
        gain = proposal.point.value - before.point.value
        return proposal.is_definite and not 0.2 * before.decrement < gain < 1.5 * before.decrement

    def is_flat(self, proposal: Proposal) -> bool:
        """Whether a direction of upward curvature leads nowhere higher."""
        beta, value = proposal.point.beta, proposal.point.value
        least = value + max(min(self._sure, TOLERANCE), 8 * EPSILON * abs(value))
        return not any(self._objective(beta + proposal.step * 0.1**power, 0)[0] > least for power in range(10))

    def is_creeping(self, decrement: float, trace: Sequence[tuple[float, float, float, str]], times_seen: int) -> bool:
        """Near a maximum each step squares the decrement. In a drift it only shrinks by a steady factor."""
        if len(trace) < 3 or decrement > max(_CREEPING * 1e-4**times_seen, 100 * self._sure):
            return False
        recent = [*(earlier for _, earlier, _, _ in trace[-3:]), decrement]
        return all(0.1 * before < after < before for before, after in pairwise(recent))

    def _stays_inside(self, proposal: Proposal) -> bool:
        return isfinite(self._objective(proposal.point.beta + proposal.step, 0)[0])


def _rounding_floor(proposal: Proposal) -> float:
    """The decrement that rounding the coefficients alone would cause."""
    return min((2 * EPSILON) ** 2 * proposal.point.magnitude, _LARGEST_FLOOR)

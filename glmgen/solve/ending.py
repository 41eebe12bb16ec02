"""How every solver ends.

The point that it returns is no lower, on the true objective, than any that it saw. Its optimality conditions hold, or
its status says that they do not. And where the objective may have several maxima, other starts have been tried.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array, Mask
from glmgen.expander import Objective, Penalised
from glmgen.solve.aliasing import Aliases
from glmgen.solve.convergence import still_moving
from glmgen.solve.directions import Proposal
from glmgen.solve.loop import Ascent, Iteration, NotFiniteError, Solution

# A climb with a smaller decrement has levelled off. Maxima that differ by less, for a row of weight 1, are the same.
_LEVEL = 1e-3
# Two values of an objective that differ by this share of it may be equal but for rounding.
_ROUNDING = 1e-13


class Maximum(NamedTuple):
    """The best point that was found.

    Attributes:
        objective: What was maximised, which has no aliased column.
        value: The true objective at `coef`, less any absolute values that a lasso takes from it.
        decrement: What was left of the optimality conditions of the last problem that was solved.
        at_edge: Which of its coefficients drift to infinity, or belong to a slot that met a wall.
        has_drifted: Whether it is the former.
        newton: The last step on the objective itself, with its curvature, if the solver took one.
        aliases: The columns that were left out, if any were.
        lower_maxima: How far below this maximum lie the others that were found.
        remarks: Sentences for the summary.
        cautions: Those that are also warnings.
    """

    objective: Penalised
    coef: Array
    value: float
    status: str
    decrement: float
    trace: list[Iteration]
    at_edge: Mask
    has_drifted: bool = False
    is_global: bool = False
    newton: Proposal | None = None
    aliases: Aliases | None = None
    lower_maxima: tuple[float, ...] = ()
    remarks: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    @property
    def kept(self) -> Mask:
        """The columns that are not aliased."""
        return np.ones(len(self.coef), bool) if self.aliases is None else self.aliases.keep

    def after(self, earlier: list[Iteration]) -> "Maximum":
        return self._replace(trace=[*earlier, *self.trace])

    def solution(self) -> Solution:
        return Solution(self.coef, self.value, self.status, self.trace, self.is_global)


def ended(objective: Penalised, ascent: Ascent) -> Maximum:
    """The last step needs no pass if it is short. Where the objective is nearly flat it is long, and may lead down."""
    found, point = unchecked(objective, ascent), ascent.last.point
    is_long = ascent.status == "converged" and still_moving(ascent.last).any()
    if is_long and not is_no_lower(height(objective, found.coef), point.value):
        return found._replace(coef=point.beta, value=point.value)
    return found


def unchecked(objective: Penalised, ascent: Ascent) -> Maximum:
    at_edge, last = np.zeros(len(ascent.coef), bool), ascent.last
    return Maximum(
        objective, ascent.coef, ascent.value, ascent.status, last.decrement, ascent.trace, at_edge, newton=last
    )


def height(objective: Objective, beta: Array) -> float:
    """The objective, or minus infinity outside its domain."""
    with np.errstate(all="ignore"):
        value = objective(beta, 0)[0]
    return -np.inf if np.isnan(value) else value


def is_no_lower(value: float, other: float) -> bool:
    return value >= other - _ROUNDING * abs(other)


def among_rivals(first: Maximum, starts: Iterable[Array], solve: Callable[[Array], Maximum]) -> Maximum:
    """A climb that never levels off, as into a mixture's spike, is no rival of a maximum, however high it gets."""
    found = [first]
    for start in starts:
        with suppress(NotFiniteError):
            found.append(solve(start))
    if len(found) == 1:
        return first
    model = first.objective.likelihood
    apart = _LEVEL if model is None else _LEVEL * model.total_weight() / model.n_rows
    levelled = [each for each in found if each.status == "converged" or abs(each.decrement) < _LEVEL] or found
    top = max(each.value for each in levelled)
    highest = [each for each in levelled if each.value > top - apart]
    best = min(highest, key=lambda each: each.status != "converged")
    heights = sorted({each.value for each in found if each.status == "converged"}, reverse=True)
    gaps = [best.value - value for before, value in pairwise([top, *heights]) if value < before - apart]
    return best._replace(lower_maxima=tuple(gaps))

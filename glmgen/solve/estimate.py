"""From an expansion to an estimate: check the rank, find a start, climb, and name the outcome."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glmgen.errors import DataError
from glmgen.expander import Expansion, Objective
from glmgen.expander.arrays import Array, readable
from glmgen.solve.directions import Base, is_too_wide
from glmgen.solve.edges import along_walls, clearest_drift, past_inflection
from glmgen.solve.loop import TOLERANCE, NotFiniteError, Solution, climb
from glmgen.solve.parts import hessian_cost, pilot_rows, split, thinned, total_weight
from glmgen.solve.rank import (
    Mask,
    Moments,
    NonFiniteDesignError,
    column_squares,
    full_rank_columns,
    origin_of_full_rank,
    sampled_moments,
    with_columns,
)
from glmgen.solve.search import Point
from glmgen.solve.start import SEARCH_ROWS, coefficients_for, constant_predictors, from_the_data, in_stages, roughly


@dataclass(frozen=True)
class Settings:
    """How to climb. `concave` says that the base function is proved concave, so that any finite start will do."""

    method: str = "auto"
    linear_solver: str = "auto"
    max_iter: int | None = None
    tolerance: float | None = None
    seed: int | None = 0
    block_diagonal: bool = False
    scoring_base: Base | None = None
    concave: bool = False
    at_hand: Point | None = None

    def __post_init__(self) -> None:
        if self.max_iter is not None and not (isinstance(self.max_iter, int | np.integer) and self.max_iter >= 0):
            raise DataError(f"max_iter must be a whole number, 0 or more, not {self.max_iter!r}")
        if self.tolerance is not None and not 0 < self.tolerance < np.inf:
            raise DataError(f"tolerance must be a positive number, not {self.tolerance!r}")

    def climb(self, objective: Objective, start: Array) -> Solution:
        options: dict[str, Any] = {
            "linear_solver": self.linear_solver,
            "tolerance": self.tolerance or TOLERANCE,
            "seed": self.seed,
            "scoring_base": self.scoring_base,
        }
        model, others = split(objective)
        if model is None or not (self.block_diagonal or model.block_diagonal):
            return climb(objective, start, self.method, max_iter=self.max_iter, at_hand=self.at_hand, **options)
        blockwise, exact = (sum(others, model.replace(block_diagonal=flag)) for flag in (True, False))
        first = climb(
            blockwise, start, self.method, max_iter=2000 if self.max_iter is None else self.max_iter, **options
        )
        left = None if self.max_iter is None else self.max_iter + 1 - len(first.trace)
        last = climb(exact, first._point.beta, max_iter=left, **options)
        last.trace[:0] = [row._replace(method=f"block {row.method}") for row in first.trace[:-1]]
        return last


@dataclass
class Estimate:
    """A solution for the columns kept.

    Attributes:
        objective: The model of those columns, plus any prior.
        keep: Which of the original columns are not aliased.
        at_edge: Which of the kept columns drift to infinity or belong to a slot that met a wall.
        has_drifted: Whether it is the former.
    """

    objective: Objective
    solution: Solution
    keep: Mask
    at_edge: Mask
    has_drifted: bool = False


def solve(objective: Objective, start: Array, settings: Settings) -> Estimate:
    """Climb, get round any wall, and tell a maximum from a drift."""
    solution, at_edge = settings.climb(objective, start), np.zeros(len(start), bool)
    with np.errstate(all="ignore"):
        if not settings.concave and (beyond := past_inflection(objective, solution)) is not None:
            trace, solution = solution.trace, settings.climb(objective, beyond)
            solution.trace[:0] = trace
        if solution.status == "boundary":
            solution, slots = along_walls(
                objective, start, solution, replace(settings, method="newton", at_hand=None).climb
            )
            for slot in slots if solution.status == "boundary" else ():
                at_edge[split(objective)[0].slices[slot]] = True
        solution, drift = clearest_drift(objective, solution)
    if drift:
        solution.status, at_edge = "separated" if drift.is_certain else "boundary", drift.columns
    solution.is_global = settings.concave and solution.converged
    return Estimate(objective, solution, np.ones(len(start), bool), at_edge, drift is not None)


def estimate(model: Expansion, prior: Objective | None, start: ArrayLike | None, settings: Settings) -> Estimate:
    """Fit a kernel's expansion, whatever its rank. With a prior, every column is kept."""
    weight = total_weight(model)
    if weight == 0:
        raise DataError("every row has the weight 0, so there is nothing to fit")
    tolerance = settings.tolerance
    if tolerance is None:
        # The error left in the standard errors is about √(decrement / rows), so large fits may stop sooner.
        tolerance = min(max(1e-20 * model.n_rows**2, TOLERANCE), 1e-8) * min(weight / model.n_rows, 1e4)
    keep, found, at_hand = np.ones(model.size, bool), None, None
    if prior is None and start is None and settings.concave:
        at_hand = origin_of_full_rank(model)
    if prior is None and at_hand is None:
        keep, found = full_rank_columns(model)
    settings = replace(settings, tolerance=tolerance, at_hand=at_hand)
    if not keep.all():
        model, found = with_columns(model, keep), None
    objective = model if prior is None else model + prior
    result = from_best_start(objective, found, settings, None if start is None else read_start(start, len(keep))[keep])
    result.keep = keep
    return result


def from_best_start(
    objective: Objective, found: Moments | None, settings: Settings, start: Array | None = None
) -> Estimate:
    """Solve from the start given, or from one start after another until the outcome is final."""
    best = None
    with np.errstate(all="ignore"):
        for beta in _starts(objective, found, settings) if start is None else [start]:
            try:
                result = solve(objective, beta, settings)
            except NotFiniteError:
                if not np.isfinite(column_squares(split(objective)[0])).all():
                    raise NonFiniteDesignError from None
                continue
            if best is None or result.solution.value > best.solution.value + 1e-6:
                best = result
            if _is_final(best, settings):
                break
    if best is None:
        tried = "at any start that was tried" if start is None else "at the start given"
        raise DataError(
            f"the log-likelihood is not finite {tried}. Give start= coefficients that keep every row's parameters "
            "in range, or use links that cannot leave it."
        )
    return best


def read_start(start: ArrayLike, size: int | None) -> Array:
    beta = np.array(readable(start, "start"), np.float64)
    if beta.ndim != 1 or size not in (None, len(beta)):
        raise DataError(f"start has shape {beta.shape}, but it must be a flat array of {size or 'the'} coefficients")
    return np.where(np.isnan(beta), 0.0, beta)  # An earlier fit's aliased coefficients are NaN.


def _is_final(result: Estimate, settings: Settings) -> bool:
    """Whether another start could do no better."""
    status = result.solution.status
    if status == "max_iter":
        return settings.max_iter is not None
    return status in ("converged", "separated") or (settings.concave and status == "boundary")


def _starts(objective: Objective, found: Moments | None, settings: Settings) -> Iterator[Array]:
    """Starts in order of promise. The later ones are made only if the earlier ones fail."""
    model, others = split(objective)
    pilot, zeros = pilot_rows(model), np.zeros(model.size)
    slots = [slot for slot, span in enumerate(model.slices) if span.stop > span.start]

    is_wide = is_too_wide(model, model.size)

    def refined(beta: Array) -> Array:
        if settings.method == "irls" and not is_wide:
            return from_the_data(model, beta)
        if len(slots) > 1 and not settings.concave and not is_wide:
            beta = in_stages(model, found, beta, slots)
        # A pilot fit takes about four of its own Hessians, and saves about two passes.
        pays = model.in_memory is not model or 2 * hessian_cost(model) * pilot.n_rows < model.n_rows
        if settings.method == "auto" and not is_wide and pays:
            return roughly(sum(others, pilot), beta)
        return beta

    if settings.concave and pilot is model and settings.method != "irls":
        yield zeros
    if found is None and not is_wide:
        found = sampled_moments(model)
    sample = thinned(model, SEARCH_ROWS)
    first = coefficients_for(model, found, constant_predictors(sample, slots))
    if sample is not model and not np.isfinite(pilot(first, 0)[0]):
        first = coefficients_for(model, found, constant_predictors(pilot, slots))
    yield (better := refined(first))
    if better is not first:
        yield first
    if len(slots) > 1:
        yield coefficients_for(model, found, constant_predictors(sample, slots[::-1]))
    if pilot is not model and not np.isfinite(model(first, 0)[0]):
        yield coefficients_for(model, found, constant_predictors(model, slots))
    if not (settings.concave and pilot is model):
        yield zeros

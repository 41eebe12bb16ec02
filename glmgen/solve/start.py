"""Starting values. Least squares turns a constant for each predictor into coefficients, and a sample refines them."""

from collections.abc import Iterator, Sequence

import numpy as np

from glmgen.arrays import Array
from glmgen.expander import Expansion, Likelihood, Penalised
from glmgen.expander.subsets import hessian_cost, pilot_rows, sample_size, thinned
from glmgen.solve.aliasing import Moments, sampled_moments
from glmgen.solve.curvature.dense import Cholesky
from glmgen.solve.curvature.sparse import least_squares
from glmgen.solve.grid_search import anchored_predictors, constant_predictors, rows_to_search
from glmgen.solve.kinks import for_a_search
from glmgen.solve.least_squares import by_one_pass, direct_start, takes_one_pass
from glmgen.solve.line_search import Point
from glmgen.solve.loop import NotFiniteError, climb
from glmgen.solve.plan import Plan
from glmgen.solve.saturated import row_maxima
from glmgen.solve.settings import Settings


def starts(objective: Penalised, found: Moments | None, settings: Settings) -> Iterator[Array | Point]:
    """Starts in order of promise. The later ones are made only if the earlier ones fail."""
    model, is_direct = objective.model, takes_one_pass(objective, settings)
    if not is_direct and (solved := direct_start(objective, settings)) is not None:
        yield solved
    pilot = thinned(model, sample_size(model.size)) if is_direct else pilot_rows(model, is_reused=True)
    zeros = np.zeros(model.size)
    plan = Plan(model)
    is_wide = plan.is_too_wide and not plan.uses_blocks
    slots = [slot for slot, span in enumerate(model.slices) if span.stop > span.start]
    begins_at_zero = settings.is_concave and pilot is model and settings.method != "irls"
    has_dear_steps = not plan.has_cheap_steps
    if begins_at_zero and not has_dear_steps:
        yield zeros
    sample = rows_to_search(model)
    is_near = settings.is_concave and settings.method == "auto" and _is_near_zero(sample)
    constants = np.zeros(len(model.slices)) if is_near else constant_predictors(sample, slots)
    # With no Hessian to scale its steps, a wide fit comes from afar too slowly.
    if begins_at_zero and has_dear_steps and (begins_at_zero := np.abs(constants).max() <= 1):
        yield zeros
    if found is None and not is_wide:
        found = sampled_moments(model)
    first = coefficients_for(model, found, constants)
    if sample is not model and not np.isfinite(pilot(first, 0)[0]):
        first = coefficients_for(model, found, constant_predictors(pilot, slots))
    better = first if is_wide else _refined(objective, pilot, found, settings, first, slots)
    yield by_one_pass(objective, better) if is_direct else better
    if len(slots) > 1 and not settings.is_concave and (anchored := anchored_predictors(sample, slots)) is not None:
        yield coefficients_for(model, found, anchored)
    if better is not first:
        yield first
    if (len(slots) > 1 or is_near) and ((others := constant_predictors(sample, slots[::-1])) != constants).any():
        yield coefficients_for(model, found, others)
    if pilot is not model and not np.isfinite(model(first, 0)[0]):
        yield coefficients_for(model, found, constant_predictors(model, slots))
    if not begins_at_zero:
        yield zeros


def constant_scale(rows: Expansion, beta: Array) -> Array:
    """A start for a second slot that is one constant, with the first as in `beta`."""
    offsets = [rows.predictors(beta)[:, 0], rows.offsets[1]]
    return constant_predictors(rows_to_search(rows.replace(offsets=offsets)), [1])[1:]


def _is_near_zero(sample: Expansion) -> bool:
    """Whether a constant for each slot would move by less than 1, by Newton's step. A search then gains nothing."""
    slots = len(sample.slices)
    f, *rest = sample.kernel_columns(sample.predictors(np.zeros(sample.size)), 2)
    sums = sample.weighted(np.column_stack([f, *rest])).sum(axis=0)
    bends = -sums[slots + np.arange(1, slots + 1).cumsum()]
    return slots > 1 and bool(np.isfinite(sums).all() and (np.abs(sums[1 : 1 + slots]) < bends).all())


def _refined(
    objective: Penalised, pilot: Expansion, found: Moments | None, settings: Settings, beta: Array, slots: list[int]
) -> Array:
    model = objective.model
    if settings.method == "irls":
        return from_the_data(model, beta)
    if len(slots) > 1 and not settings.is_concave:
        beta = in_stages(model, found, beta, slots)
    # A pilot fit takes about four of its own Hessians, and saves about two passes.
    pays = not model.is_local or 2 * hessian_cost(model) * pilot.n_rows < model.n_rows
    return roughly(objective.on(pilot), beta) if settings.method == "auto" and pays else beta


def in_stages(model: Likelihood, found: Moments | None, beta: Array, slots: Sequence[int]) -> Array:
    """Fit the first of the slots alone, then search the others again.

    Until the covariates explain what they can, a scale or a shape mistakes their effect for its own, and may follow
    that onto a plateau.
    """
    sample = model.in_memory if Plan(model).uses_blocks else thinned(model, sample_size(model.size))
    first, span = slots[0], model.slices[slots[0]]
    u = list(sample.predictors(beta).T)
    alone = sample.replace(
        designs=[X if slot == first else X.select([]) for slot, X in enumerate(sample.designs)],
        offsets=[*u[:first], sample.offsets[first], *u[first + 1 :]],
    )
    own = roughly(Penalised(alone), beta[span])
    explained = sample.replace(
        offsets=[*sample.offsets[:first], alone.predictors(own)[:, first], *sample.offsets[first + 1 :]]
    )
    staged = coefficients_for(model, found, constant_predictors(rows_to_search(explained), slots[1:]))
    staged[span] = own
    return staged


def roughly(objective: Penalised, beta: Array) -> Array:
    """Climb a sample's objective. It stops within the sample's own error, before a chance separation can lead far."""
    try:
        settings = Settings(linear_solver="cholesky", max_iter=25, tolerance=2.0 * len(beta) or None)
        return climb(for_a_search(objective, beta), beta, settings, roughly=True).coef
    except NotFiniteError:
        return beta


def coefficients_for(model: Likelihood, found: Moments | None, constants: Array) -> Array:
    """The least-squares coefficients that make each slot's Xβ its constant."""
    each = np.repeat(constants, [span.stop - span.start for span in model.slices])
    if found is not None:
        return each * found.factor.solve(found.sums)
    return each * least_squares(model, model.total(lambda part: part.assemble(1.0)[0]))


def from_the_data(model: Likelihood, beta: Array) -> Array:
    """The classical start of IRLS: regress each row's own best predictor, drawn a little toward `beta`'s."""
    first = model.slices[0]

    def normal_equations(part: Expansion) -> Array:
        u, slots = part.predictors(beta), len(part.slices)
        pull = 0.1 * np.median(np.abs(part.kernel_columns(u, 2)[1 + slots])) if part.n_rows else 0.0
        own = row_maxima(part, u, pull, iterations=8)[0]
        weights = np.abs(part.kernel_columns(own, 2)[1 + slots]) + pull
        right, gram = part.assemble(weights[:, None] * (own - u), weights[:, None, None] * np.eye(slots))
        return np.vstack([right[first], gram[first, first]])

    both, moved = model.total(normal_equations), beta.copy()
    if np.isfinite(both).all():
        moved[first] += Cholesky(-both[1:]).solve(both[0])
    return moved if model(moved, 0)[0] > model(beta, 0)[0] else beta

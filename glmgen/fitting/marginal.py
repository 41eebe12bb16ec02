"""Fit a model with smooths or random effects, by Laplace's marginal likelihood."""

from functools import partial
from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array, Indices, Mask
from glmgen.errors import DataError
from glmgen.expander import Expansion, Penalised
from glmgen.expander.objectives import Sum
from glmgen.fitting.marginal_report import Placed, smooth_record, variance_records
from glmgen.fitting.penalised import Extras, Problem, drifting, first_fit
from glmgen.formula.smooths import penalty_diagonals
from glmgen.formula.tree import Transform
from glmgen.inference.penalisation import Penalisation, Variance
from glmgen.penalties.laplace import Laplace, State
from glmgen.penalties.quadratic import Quadratic
from glmgen.penalties.weights import Grouped, Weighted, Weights, Wiggliness
from glmgen.solve.curvature.blocks import Blocks, exact_curvature
from glmgen.solve.curvature.dense import Cholesky
from glmgen.solve.line_search import evaluate
from glmgen.solve.loop import Ascent, climb
from glmgen.solve.maximum import Maximum
from glmgen.solve.settings import Settings
from glmgen.solve.start import starts

# In squared standard errors. The last step, which is taken, leaves far less.
_TOLERANCE = 1e-6


def placed_penalties(problem: Problem) -> list[Placed]:
    """Each smooth, once for each level of its `by`, and each random term."""
    found, parameters = [], problem.family.parameter_names
    for slot, term, span in problem.recipe.placed_terms:
        terms, prefix = (problem.recipe.terms or ())[slot], f"{parameters[slot]}." * (slot > 0)
        last = terms.variables[term.variables[-1]] if term.variables else None
        columns = np.arange(span.start, span.stop)
        if term.role == "random" and last:
            names, places = terms.by_group(term)
            if len(places) < 2:
                raise DataError(f"{term.label} needs at least two groups")
            found.append(Placed(term.label, slot, columns[places], None, (parameters[slot], last.name, names)))
        elif term.role == "smooth" and last and last.codings:
            smooth = terms.variables[term.variables[0]].node
            assert isinstance(smooth, Transform) and smooth.state
            diagonals = penalty_diagonals(smooth.state)[:, int(term.blocks[0].factors[0][1]) :]
            labels = [f": {level}" for level in last.codings.levels] if last.codings.levels else [""]
            if len(columns) != len(labels) * diagonals.shape[1]:
                raise DataError(f"in {term.label}, by= must be one column of numbers, or a factor")
            for label, own in zip(labels, columns.reshape(len(labels), -1), strict=True):
                found.append(Placed(prefix + term.label + label, slot, own, diagonals))
    return found


class _Setup(NamedTuple):
    """All in the columns that are not aliased, of which `places` gives the recipe's."""

    objective: Penalised
    placed: list[Placed]
    weights: Weights
    inner: Mask
    constants: Mask
    places: Indices


def marginal_maximum(problem: Problem, needs_errors: bool = True) -> Maximum:
    """Random effects are integrated out. With a smooth, so is every slot that has terms, as in REML."""
    problem.require_smooth("a smooth or a random effect")
    recipe, every = problem.recipe, placed_penalties(problem)
    is_free = np.ones(len(problem.columns), bool)
    for each in every:
        is_free[each.places if each.diagonals is None else each.places[each.diagonals.any(axis=0)]] = False
    first, beta, aliases = first_fit(problem, is_free[problem.columns])
    keep = np.ones(len(beta), bool) if aliases is None else aliases.keep
    if first is not None and first.status == "boundary":  # From a plateau there is no way back.
        with np.errstate(all="ignore"):
            start = next(starts(first.objective, None, Settings()))
        beta[is_free[problem.columns][keep]] = start
    places, objective = np.flatnonzero(problem.columns)[keep], problem.objective.with_columns(keep)
    placed = [each.among(places) for each in every]
    constants = np.repeat([slot > 0 and flag for slot, flag in enumerate(recipe.constant)], recipe.widths)[places]
    inner = ~constants if any(each.diagonals is not None for each in placed) else ~recipe.shown[places]
    weights = Weights([_weighted(each, objective, beta) for each in placed])
    setup = _Setup(objective, placed, weights, inner, constants, places)
    laplace = Laplace(objective, weights, inner, constants, beta)
    with np.errstate(all="ignore"):
        ascent, state = _climbed(
            laplace, np.r_[beta[~inner], weights.start], len(weights.start), problem.settings, recipe.has_role("random")
        )
        at_edge = drifting(first, is_free[places])
        status = "separated" if at_edge.any() else ascent.status
        if not at_edge.any() and ascent.status == "converged":
            at_edge = _at_infinity(problem, setup, ascent)
            status = "boundary" if at_edge.any() else status
        extras, remarks = _extras(problem, setup, laplace, state, needs_errors)
    last = ascent.last._replace(point=evaluate(objective, state.beta, 0), step=0 * beta, decrement=0.0, curvature=None)
    return Maximum(
        objective, ascent._replace(last=last), status, False, at_edge, False, aliases, remarks=remarks, extras=extras
    )


def _weighted(placed: Placed, objective: Penalised, beta: Array) -> Weighted:
    model, slot = objective.model, placed.slot
    if placed.diagonals is not None:
        return Wiggliness(placed.places, placed.diagonals, model.total(partial(_squares, beta))[placed.places])

    def products(part: Expansion) -> Array:
        effects = np.array(
            [part.moves(np.bincount(own, minlength=len(beta)).astype(float))[:, slot] for own in placed.places.T]
        )
        return (effects * part.weighted(np.abs(part.rows(beta)[2][:, slot, slot]))) @ effects.T

    information, count = model.total(products), len(placed.places)
    if not Cholesky(-information).rcond > 1e-13:
        raise DataError(
            f"the effects in {placed.name} are combinations of each other, or of nothing. Remove one, or centre them."
        )
    return Grouped(placed.places, information / count, model.n_rows / count)


def _squares(beta: Array, part: Expansion) -> Array:
    return part.squares(np.abs(part.rows(beta)[2].diagonal(axis1=1, axis2=2)))


def _climbed(laplace: Laplace, x: Array, count: int, given: Settings, needs_gradient: bool) -> tuple[Ascent, State]:
    """θ is first fitted with the rows' curvature held, which takes no pass over them."""
    if (state := laplace.solved(x, needs_gradient=False)) is None:
        raise DataError(
            "the penalised likelihood has no maximum at the first smoothness or variance tried. Simplify the model."
        )
    theta = climb(
        Penalised(None, [laplace.held(state)]), x[-count:], Settings(tolerance=1e-2, max_iter=15), roughly=True
    ).coef
    better = np.r_[x[:-count], np.where((x[-count:] != 0) & (np.abs(theta) < 0.3), 0.3, theta)]
    laplace.start_from(state)
    if (other := laplace.solved(better)) is not None and other.value > state.value:
        x = better
    settings = Settings(max_iter=given.max_iter, default_tolerance=given.tolerance or _TOLERANCE)
    ascent = climb(Penalised(None, [laplace]), x, settings)
    # A weight may have no effect at all.
    if ascent.status == "stalled" and abs(ascent.last.decrement) < 10 * _TOLERANCE:
        ascent = ascent._replace(status="converged", last=ascent.last._replace(step=0 * x))
    state = laplace.solved(ascent.coef, needs_gradient) or laplace.solved(ascent.last.point.beta)
    assert state is not None
    return ascent, state


def _at_infinity(problem: Problem, setup: _Setup, ascent: Ascent) -> Mask:
    """The outer coefficients whose steps are still long, though they gain nothing, as a dispersion's may be."""
    links = [link.name != "identity" or problem.family.support.discrete for link in problem.family.links.values()]
    model, outer, at_edge = setup.objective.model, ~setup.inner, np.zeros(len(setup.inner), bool)
    sizes = np.sqrt(model.squares() / model.total_weight()) * np.repeat(links, problem.recipe.widths)[setup.places]
    at_edge[outer] = np.abs(ascent.last.step[: outer.sum()]) * sizes[outer] > 0.05
    return at_edge


def _extras(
    problem: Problem, setup: _Setup, laplace: Laplace, state: State, needs_errors: bool
) -> tuple[Extras, tuple[str, ...]]:
    from scipy.sparse import eye_array

    objective, placed, weights, inner, _, places = setup
    size, count = len(inner), int((~inner).sum())
    pairs = list(zip(placed, weights.split(state.x[count:]), strict=True))
    groups = [(each, *pair) for each, pair in pairs if each.diagonals is None]
    precisions, logarithms = zip(
        *(
            Weights([part for part, _ in own]).precision(np.concatenate([[], *(theta for _, theta in own)]), size)
            for own in ([pair for each, pair in pairs if (each.diagonals is None) == flag] for flag in (False, True))
        ),
        strict=True,
    )
    spread = eye_array(len(problem.columns), format="csc")[:, places]
    quadratic = Sum([Quadratic(spread @ precision @ spread.T) for precision in precisions])
    whole = Penalised(objective.model, [*objective.penalties, *map(Quadratic, precisions)])
    by_blocks, entries = Blocks.of(whole, state.beta), sum(precisions[1:], precisions[0]).tocoo()
    curvature = by_blocks if by_blocks.definite or not count else exact_curvature(whole, state.beta)
    edfs = 1 - np.bincount(entries.row, entries.data * curvature.entries(entries.row, entries.col), size)
    smooths = tuple(
        smooth_record(each, places, state.beta, curvature, entries.tocsr(), objective)
        for each in placed
        if each.diagonals is not None
    )
    is_random, loglik, covariance = problem.recipe.of_role("random")[places], None, None
    variances: tuple[Variance, ...] = ()
    remarks: tuple[str, ...] = ()
    if groups:
        outer = (
            Cholesky(laplace.hessian(state, np.full(laplace.size, needs_errors))).inverse()
            if needs_errors
            else np.zeros((laplace.size,) * 2)
        )
        own = Penalised(objective.model, [Quadratic(precisions[1])])
        determinant = Blocks.of(own.conditional(is_random)(state.beta), state.beta[is_random]).log_determinant()
        loglik = own(state.beta, 0)[0] + (logarithms[1] - determinant) / 2
        firsts = np.cumsum([count, *(len(t) for _, (_, t) in pairs)])
        blocks = [
            outer[a:b, a:b]
            for a, b, (each, _) in zip(firsts, firsts[1:], pairs, strict=False)
            if each.diagonals is None
        ]
        variances, remarks = variance_records(groups, blocks)
        covariance = outer[:count, :count] if (~inner == problem.recipe.shown[places]).all() else None
    n_parameters = edfs[~is_random].sum() + sum(len(theta) for *_, theta in groups)
    penalty = Penalisation("marginal", float(edfs.sum()), float(round(n_parameters, 9)), smooths, variances)
    return Extras(penalty, quadratic, loglik, covariance), remarks

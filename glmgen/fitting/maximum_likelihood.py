"""Maximum likelihood, and the posterior mode."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array, Mask
from glmgen.distributions.classes import has_class_logits
from glmgen.distributions.distribution import expected_base
from glmgen.errors import AccuracyWarning, DataError, GlmgenWarning, warn
from glmgen.expander import Likelihood, Objective, Penalised, Penalty
from glmgen.expander.subsets import cores_for_passes, sample_size
from glmgen.fitting.absorbing import absorbed_levels, at_limits
from glmgen.fitting.classes import family_for
from glmgen.fitting.penalised import Net, Problem, jeffreys
from glmgen.fitting.specification import Specification
from glmgen.inference.covariance import default_covariance, is_affordable
from glmgen.inference.estimate import Covariance, Estimate, Kind, Training, Witness
from glmgen.inference.information import LEAST_RCOND
from glmgen.inputs.checks import checked
from glmgen.inputs.recipe import Inputs, Recipe
from glmgen.kernels.accuracy import effect_on_rows
from glmgen.kernels.compiling import choose_backend, compile_quietly
from glmgen.kernels.concavity import proved_concavity
from glmgen.model.exponential import is_least_squares
from glmgen.model.family import Family
from glmgen.penalties.elastic_net import ElasticNet
from glmgen.penalties.partial import on_shown
from glmgen.solve.aliasing import NonFiniteDesignError
from glmgen.solve.curvature.blocks import Blocks
from glmgen.solve.maximum import Maximum, maximum_of_any_rank, read_start
from glmgen.solve.settings import Settings


def maximum_likelihood(specification: Specification) -> Estimate:
    family, prior = family_for(specification), specification.prior
    inputs = specification.read(family, specification.known, specification.formulas)
    model = compiled(family, inputs, specification.backend)
    if (
        specification.formulas is None
        and not family.shared_terms
        and inputs.recipe.terms
        and not inputs.recipe.constant[0]
    ):
        _warn_of_one_class(family, model)
    objective = _posterior(model, prior, inputs)
    found = maximise(
        family, inputs, objective, specification.start, specification.settings, penalty=specification.penalty
    )
    beta, point, curvature = found.ascent.coef, found.ascent.last.point, found.ascent.last.curvature
    model, kind = at_limits(model, found, beta), Kind.MAXIMUM_LIKELIHOOD if prior is None else Kind.POSTERIOR_MODE
    if prior is None and found.sides is None and found.extras is None:
        loglik, point = found.ascent.value, point.source or point
        witness = Witness.of(model, point.beta, point.value, 1 if point.hessian is None else 2)
    else:
        loglik = model.with_columns(kept(found))(beta, 0)[0]
        witness = Witness.of(model, beta, loglik, 0)
    rows = Training(
        model, kept(found), beta, on_shown(prior, inputs.recipe.shown), inputs.n_given, 1.0, inputs.frame,
        witness if model.is_local else None,
    )  # fmt: skip
    estimate = as_estimate(family, kind, inputs, found, rows, loglik)
    rows = estimate.training or rows
    if isinstance(curvature, Blocks) and estimate.shown.all() and curvature.rcond >= LEAST_RCOND:
        rows.curvatures["observed"] = curvature  # Its whole inverse is large, and seldom wanted.
        return estimate
    if estimate.covariance or not is_affordable(estimate, rows) or not specification.settings.needs_errors:
        return estimate
    return replace(estimate, covariance=default_covariance(estimate, rows, curvature))


def compiled(family: Family, inputs: Inputs, backend: str) -> Likelihood:
    likelihood = checked(family, inputs.likelihood, inputs.recipe.response)
    return likelihood.replace(base=compile_quietly(family, choose_backend(backend))[0])


def _warn_of_one_class(family: Family, model: Likelihood) -> None:
    if len(family.links) > 1 and has_class_logits(family, model.in_memory.kernel.backend):
        warn(
            GlmgenWarning(
                f"the formula's terms are for {family.parameter_names[0]} alone, so the other classes have only an "
                "intercept. For a multinomial model use the family 'multinomial', or formulas='~ …'; if this is "
                "meant, give formulas='~ 1'."
            )
        )


def _posterior(model: Likelihood, prior: Objective | None, inputs: Inputs) -> Penalised:
    if prior is None:
        return Penalised(model)
    if not isinstance(prior, Objective):
        raise DataError(f"prior must be an objective, such as NormalPrior(0, 10), not {type(prior).__name__}")
    names = list(compress(inputs.names, shown := inputs.recipe.shown))
    if prior.size not in (None, len(names)):
        raise DataError(f"the prior is for {prior.size} coefficients, but the model has {len(names)}: {names}")
    return Penalised.of(model + on_shown(prior, shown))


def for_family(settings: Settings, family: Family, backend: str, penalties: Sequence[Penalty]) -> Settings:
    """Add what a family knows about its objective."""
    proved, is_kept = proved_concavity(family), all(penalty.is_concave for penalty in penalties)
    return replace(
        settings,
        is_concave=is_kept and proved.verdict == "concave",
        is_concave_in_each_slot=is_kept and set(proved.blocks) == {"concave"},
        scoring_base=expected_base(family, backend) if settings.method == "irls" else None,
    )


def maximise(
    family: Family,
    inputs: Inputs,
    objective: Penalised,
    start: ArrayLike | None,
    settings: Settings,
    typical_weight: float | None = None,
    penalty: ElasticNet | str | None = None,
) -> Maximum:
    model = objective.model
    settings = for_family(settings, family, model.in_memory.kernel.backend, objective.penalties)
    fitted = list(compress(proved_concavity(family).blocks, inputs.recipe.widths))
    if fitted == ["concave"] and not settings.is_concave and all(term.is_concave for term in objective.penalties):
        settings = replace(settings, is_concave_in_each_slot=True)
    if settings.is_automatic and model.n_rows > 3 * sample_size(model.size) and is_least_squares(family):
        settings = replace(settings, is_least_squares=True)

    def solved(objective: Penalised, columns: Mask) -> Maximum:
        given = None if start is None else with_hidden(start, inputs.recipe)[columns]
        problem = Problem(family, inputs.recipe, inputs.names, objective, columns, settings)
        if is_marginal:
            from glmgen.fitting.marginal import marginal_maximum

            return marginal_maximum(problem)
        if penalty is None:
            return maximum_of_any_rank(objective, given, settings, typical_weight)
        return jeffreys(problem, given) if isinstance(penalty, str) else Net(problem, penalty).maximum(penalty)

    if not (penalty is None or isinstance(penalty, ElasticNet) or (isinstance(penalty, str) and penalty == "jeffreys")):
        raise DataError(
            f"penalty must be an ElasticNet or 'jeffreys', not {penalty!r:.80}. For an objective, give prior=."
        )
    if (is_marginal := inputs.recipe.has_role("smooth", "random")) and penalty is not None:
        raise DataError("penalty= does not go with smooths or random effects, whose weights are fitted")
    try:
        with cores_for_passes(objective.model):
            if (levels := absorbed_levels(inputs.recipe, objective.model)) is None:
                return solved(objective, np.ones(objective.model.size, bool))
            objective = objective.on(levels.for_the_fit(objective.model)).with_columns(levels.fitted)
            return levels.restored(solved(objective, levels.fitted))
    except NonFiniteDesignError:
        raise inputs.nonfinite_error() from None


def with_hidden(start: ArrayLike, recipe: Recipe) -> Array:
    """A start for the shown coefficients, as one for all."""
    shown = recipe.shown
    if np.shape(start) == shown.shape:
        return read_start(start, len(shown))
    whole = np.zeros(len(shown))
    whole[shown] = read_start(start, int(shown.sum()))
    return whole


def kept(found: Maximum) -> np.ndarray:
    return np.ones(len(found.at_edge), bool) if found.aliases is None else found.aliases.keep


def observations(model: Likelihood) -> float:
    if model.in_memory.data.weights is None:
        return model.n_rows
    count = model.total(lambda part: part.data.observations.sum())
    return int(count) if count == int(count) else float(count)


def _warn_if_weak(family: Family, rows: Training) -> None:
    kernel, weakness = compile_quietly(family, rows.whole.in_memory.kernel.backend)
    if weakness:
        part = rows.model.in_memory
        effect = effect_on_rows(
            family, kernel, part.predictors(rows.beta), np.column_stack([part.y, *part.known.values()])
        )
        warn(AccuracyWarning(f"the kernel of {family.name!r} {weakness}. {effect}."))


def as_estimate(family: Family, kind: Kind, inputs: Inputs, found: Maximum, rows: Training, loglik: float) -> Estimate:
    # Among a few classes, any drift rules some class out for some rows.
    is_separated = found.has_drifted and family.support.discrete and family.support.high < np.inf
    _warn_if_weak(family, rows)
    coef = np.full(len(rows.keep), np.nan)
    coef[rows.keep] = rows.beta
    if found.sides is not None:
        coef[found.sides != 0] = np.inf * found.sides[found.sides != 0]
    remarks, covariance = (*found.remarks, *([] if rows.prior is None else [f"Prior: {rows.prior!r:.200}."])), None
    if extras := found.extras:
        if extras.quadratic is not None:
            rows = replace(rows, prior=extras.quadratic if rows.prior is None else rows.prior + extras.quadratic)
        if extras.covariance is not None:
            keep = rows.keep[inputs.recipe.shown]
            covariance = Covariance(np.full((len(keep),) * 2, np.nan))
            covariance.matrix[np.ix_(keep, keep)] = extras.covariance
        separated = np.count_nonzero(np.isinf(coef))
        extras = extras._replace(
            penalty=extras.penalty._replace(
                edf=extras.penalty.edf + separated, n_parameters=extras.penalty.n_parameters + separated
            )
        )
        loglik = loglik if extras.loglik is None else extras.loglik
    return Estimate(
        family=family,
        kind=kind,
        recipe=inputs.recipe,
        names=inputs.names,
        coef=coef,
        loglik=loglik,
        nobs=observations(rows.whole),
        n_dropped=inputs.n_given - rows.whole.n_rows,
        status="separated" if is_separated else found.status,
        is_global=found.is_global,
        trace=found.ascent.trace,
        at_edge=np.flatnonzero(rows.keep)[found.at_edge].tolist(),
        aliases=found.aliases if not rows.keep.all() else None,
        training=rows,
        lower_maxima=tuple(found.ascent.value - height for height in found.lower_maxima),
        remarks=remarks,
        covariance=covariance,
        penalty=extras and extras.penalty,
    )

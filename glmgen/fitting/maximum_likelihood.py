"""What `fit` does, and the Estimate that any estimator's maximum comes to."""

from dataclasses import replace
from itertools import compress

import numpy as np

from glmgen.distributions.classes import has_class_logits
from glmgen.distributions.totals import require_a_total
from glmgen.errors import AccuracyWarning, ConvergenceWarning, DataError, GlmgenWarning, warn
from glmgen.expander import Likelihood, Objective, Penalised
from glmgen.expander.subsets import observations
from glmgen.fitting.absorbing import at_limits
from glmgen.fitting.classes import family_for
from glmgen.fitting.estimators.base import Solved
from glmgen.fitting.estimators.choosing import estimator_for, maximise, task_of
from glmgen.fitting.specification import Specification
from glmgen.formula.roles import Role
from glmgen.inference.covariance import default_covariance, is_affordable
from glmgen.inference.estimate import Covariance, Estimate, Training, Witness
from glmgen.inference.information import LEAST_RCOND
from glmgen.inference.methods import Marginal, MaximumLikelihood
from glmgen.inference.smooth_tests import tested_by
from glmgen.inputs.checks import checked
from glmgen.inputs.recipe import Inputs
from glmgen.kernels.accuracy import effect_on_rows
from glmgen.kernels.compiling import choose_backend, compile_quietly
from glmgen.model.family import Family
from glmgen.model.features import is_loss
from glmgen.penalties.partial import on_shown
from glmgen.solve.curvature.blocks import Blocks
from glmgen.solve.ending import Maximum

# As a multiple of the log-likelihood. One rounding of a larger constant is over 10⁻⁹ of that.
_LARGEST_CONSTANT = 4e6


def maximum_likelihood(specification: Specification) -> Estimate:
    family, prior = family_for(specification), specification.prior
    inputs = specification.read(family, specification.known, specification.formulas)
    model = compiled(family, inputs, specification.backend)
    _warn_of_one_class(family, specification, inputs, model)
    require_a_total(family, model.in_memory.kernel.backend)
    task = task_of(family, inputs, _posterior(model, prior, inputs), specification.settings, specification.start)
    estimator = estimator_for(inputs.recipe, specification.penalty, specification.reml, specification.quadrature)
    solved = maximise(estimator, task, inputs)
    found = solved.maximum
    model = at_limits(model, solved.sides, found.kept, found.coef)
    loglik, witness = _likelihood_at(model, solved)
    rows = Training(model, found.kept, found.coef, on_shown(prior, inputs.recipe.shown), inputs.n_given)
    rows = replace(rows, frame=inputs.frame, witness=witness if model.is_local else None)
    estimate = as_estimate(family, inputs, solved, rows, loglik)
    return _with_covariance(estimate, found) if specification.settings.needs_errors else estimate


def _likelihood_at(model: Likelihood, solved: Solved) -> tuple[float, Witness]:
    """A pass is saved if the solver's objective was the likelihood itself."""
    found = solved.maximum
    if found.newton is not None and isinstance(solved.method, MaximumLikelihood) and solved.sides is None:
        point = found.newton.point.source or found.newton.point
        return found.value, Witness.of(model, point.beta, point.value, 1 if point.hessian is None else 2)
    loglik = model.with_columns(found.kept)(found.coef, 0)[0]
    return loglik, Witness.of(model, found.coef, loglik, 0)


def _with_covariance(estimate: Estimate, found: Maximum) -> Estimate:
    rows, curvature = estimate.training, found.newton.curvature if found.newton else None
    assert rows is not None
    if isinstance(curvature, Blocks) and estimate.shown.all() and curvature.rcond >= LEAST_RCOND:
        rows.curvatures["observed"] = curvature  # Its whole inverse is large, and seldom wanted.
        return estimate
    if estimate.covariance or not is_affordable(estimate, rows):
        return estimate
    return replace(estimate, covariance=default_covariance(estimate, rows, curvature))


def compiled(family: Family, inputs: Inputs, backend: str) -> Likelihood:
    likelihood = checked(family, inputs.likelihood, inputs.recipe.response)
    return likelihood.replace(base=compile_quietly(family, choose_backend(backend))[0])


def _warn_of_one_class(family: Family, specification: Specification, inputs: Inputs, model: Likelihood) -> None:
    recipe = inputs.recipe
    if family.shared_terms or len(family.links) == 1 or recipe.terms is None:
        return
    first, advice = family.parameter_names[0], "For a multinomial model use the family 'multinomial'"
    if specification.formulas is None and not recipe.constant[0]:
        problem = f"the formula's terms are for {first} alone, so the other classes have only an intercept"
        advice += ", or formulas='~ …'; if this is meant, give formulas='~ 1'"
    elif recipe.has_role(Role.ABSORBED):
        problem = f"the absorbed factors are for {first} alone, and not for the other classes"
    else:
        return
    if has_class_logits(family, model.in_memory.kernel.backend):
        warn(GlmgenWarning(f"{problem}. {advice}."))


def _posterior(model: Likelihood, prior: Objective | None, inputs: Inputs) -> Penalised:
    if prior is None:
        return Penalised(model)
    if not isinstance(prior, Objective):
        raise DataError(f"prior must be an objective, such as NormalPrior(0, 10), not {type(prior).__name__}")
    names = list(compress(inputs.names, shown := inputs.recipe.shown))
    if prior.size not in (None, len(names)):
        raise DataError(f"the prior is for {prior.size} coefficients, but the model has {len(names)}: {names}")
    return Penalised.of(model + on_shown(prior, shown))


def _warn_if_weak(family: Family, rows: Training) -> None:
    kernel, weakness = compile_quietly(family, rows.whole.in_memory.kernel.backend)
    if weakness:
        part = rows.model.in_memory
        effect = effect_on_rows(
            family, kernel, part.predictors(rows.beta), np.column_stack([part.y, *part.known.values()])
        )
        warn(AccuracyWarning(f"the kernel of {family.name!r} {weakness}. {effect}."))


def as_estimate(family: Family, inputs: Inputs, solved: Solved, rows: Training, loglik: float) -> Estimate:
    found = solved.maximum
    _warn_if_weak(family, rows)
    for caution in found.cautions:
        warn(ConvergenceWarning(caution))
    coef = np.full(len(rows.keep), np.nan)
    coef[rows.keep] = rows.beta
    if solved.sides is not None:
        coef[solved.sides != 0] = np.inf * solved.sides[solved.sides != 0]
    remarks = [*found.remarks, *found.cautions]
    if rows.prior is not None:
        remarks.append(f"Prior: {rows.prior!r:.200}.")
    covariance = None
    if solved.covariance is not None:
        keep = rows.keep[inputs.recipe.shown]
        covariance = Covariance(np.full((len(keep),) * 2, np.nan))
        covariance.matrix[np.ix_(keep, keep)] = solved.covariance
    if solved.smooth_precision is not None or solved.random_precision is not None:
        rows = replace(rows, smooth_precision=solved.smooth_precision, random_precision=solved.random_precision)
    # Among a few classes, any drift rules some class out for some rows.
    is_separated = found.has_drifted and family.support.discrete and family.support.high < np.inf
    estimate = Estimate(
        family=family,
        method=solved.method,
        recipe=inputs.recipe,
        names=inputs.names,
        coef=coef,
        loglik=_to_the_standard(loglik, rows) if solved.loglik is None else solved.loglik,
        nobs=observations(rows.whole),
        n_dropped=inputs.n_given - rows.whole.n_rows,
        status="separated" if is_separated else found.status,
        is_global=found.is_global,
        trace=found.trace,
        at_edge=np.flatnonzero(rows.keep)[found.at_edge].tolist(),
        aliases=found.aliases if not rows.keep.all() else None,
        training=rows,
        lower_maxima=found.lower_maxima,
        remarks=tuple(remarks),
        covariance=covariance,
    )
    return _tested_by_the_sandwich(estimate, rows) if estimate.smooths and is_loss(family) else estimate


def _to_the_standard(loglik: float, rows: Training) -> float:
    """A pass adds the data-only constant last. For counts in the millions, its rounding shows in the sum."""
    if not rows.whole.is_local or not abs(rows.whole.in_memory.constant()) > _LARGEST_CONSTANT * (abs(loglik) + 1):
        return loglik
    exact = rows.model.total(lambda part: part.exact_value(rows.beta))
    return exact if np.isfinite(exact) else loglik


def _tested_by_the_sandwich(estimate: Estimate, rows: Training) -> Estimate:
    assert isinstance(estimate.method, Marginal)
    covariance = default_covariance(estimate, rows)
    method = replace(estimate.method, smooths=tested_by(estimate, covariance.matrix))
    return replace(estimate, method=method, covariance=covariance)

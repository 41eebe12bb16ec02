"""From a model's terms and its `penalty=` to its estimator, and from that to its maximum."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array
from glmgen.distributions.dispersion import dispersion_of
from glmgen.distributions.distribution import expected_base
from glmgen.errors import DataError
from glmgen.expander import Penalised, Penalty
from glmgen.expander.subsets import cores_for_passes, sample_size
from glmgen.fitting.absorbing import absorbed_levels
from glmgen.fitting.estimators.base import Estimator, Solved, Task
from glmgen.fitting.estimators.elastic_net import NetEstimator
from glmgen.fitting.estimators.integration import Integration
from glmgen.fitting.estimators.jeffreys import JeffreysEstimator
from glmgen.fitting.estimators.plain import Plain
from glmgen.formula.roles import Role
from glmgen.inference.methods import Conventions
from glmgen.inputs.recipe import Inputs, Recipe
from glmgen.kernels.concavity import proved_concavity
from glmgen.model.exponential import is_least_squares
from glmgen.model.family import Family
from glmgen.penalties.elastic_net import ElasticNet
from glmgen.solve.aliasing import NonFiniteDesignError
from glmgen.solve.maximum import read_start
from glmgen.solve.settings import Settings


def estimator_for(recipe: Recipe, penalty: object, reml: bool = False, quadrature: int | None = None) -> Estimator:
    is_jeffreys = isinstance(penalty, str) and penalty == "jeffreys"
    if not (penalty is None or is_jeffreys or isinstance(penalty, ElasticNet)):
        raise DataError(
            f"penalty must be an ElasticNet or 'jeffreys', not {penalty!r:.80}. For an objective, give prior=."
        )
    if recipe.has_role(Role.SMOOTH, Role.RANDOM) or reml or quadrature is not None:
        if penalty is not None:
            raise DataError("penalty= does not go with smooths, random effects or REML, whose weights are fitted")
        from glmgen.fitting.estimators.marginal import MarginalEstimator

        return MarginalEstimator(Integration.read(reml, quadrature))
    if isinstance(penalty, ElasticNet):
        return NetEstimator(penalty)
    return JeffreysEstimator() if is_jeffreys else Plain()


def task_of(
    family: Family,
    inputs: Inputs,
    objective: Penalised,
    settings: Settings,
    start: ArrayLike | None = None,
    conventions: Conventions = Conventions.LIKELIHOOD,
) -> Task:
    model = objective.model
    settings = for_family(settings, family, model.in_memory.kernel.backend, objective.penalties)
    fitted_slots = list(compress(proved_concavity(family).blocks, inputs.recipe.widths))
    if fitted_slots == ["concave"] and not settings.is_concave and all(term.is_concave for term in objective.penalties):
        settings = replace(settings, is_concave_in_each_slot=True)
    if settings.is_automatic and model.n_rows > 3 * sample_size(model.size) and is_least_squares(family):
        settings = replace(settings, is_least_squares=True)
    if settings.is_automatic and len(family.links) == 2 and is_least_squares(family):
        settings = replace(settings, predictor_of_variance=partial(_predictor_of_variance, family))
    given = None if start is None else _for_every_column(start, inputs.recipe)
    return Task(family, inputs.recipe, inputs.names, objective, np.ones(model.size, bool), settings, given, conventions)


def _predictor_of_variance(family: Family, variance: float) -> float:
    """NaN if the second parameter's link cannot give it."""
    with suppress(DataError):
        if dispersion := dispersion_of(family):
            return float(dispersion.predictor(variance)[0])
    return np.nan


def for_family(settings: Settings, family: Family, backend: str, penalties: Sequence[Penalty]) -> Settings:
    """Add what a family knows about its objective."""
    proved, is_kept = proved_concavity(family), all(penalty.is_concave for penalty in penalties)
    return replace(
        settings,
        is_concave=is_kept and proved.verdict == "concave",
        is_concave_in_each_slot=is_kept and set(proved.blocks) == {"concave"},
        scoring_base=expected_base(family, backend) if settings.method == "irls" else None,
    )


def maximise(estimator: Estimator, task: Task, inputs: Inputs) -> Solved:
    estimator.check_options(task.settings)
    try:
        with cores_for_passes(task.objective.model):
            return _with_absorbed(estimator, task)
    except NonFiniteDesignError:
        raise inputs.nonfinite_error() from None


def _with_absorbed(estimator: Estimator, task: Task) -> Solved:
    """An absorbed factor's reference levels and its separated ones are left out of the fit, and then put back."""
    levels = absorbed_levels(task.recipe, task.objective.model, estimator.keeps_effects_finite)
    if levels is None:
        return estimator.solve(task)
    objective = task.objective.on(levels.for_the_fit(task.objective.model)).with_columns(levels.fitted)
    start = None if task.start is None else task.start[levels.fitted]
    solved = estimator.solve(task._replace(objective=objective, columns=levels.fitted, start=start))
    method = solved.method.with_more_coefficients(int(np.count_nonzero(levels.sides)))
    return solved._replace(maximum=levels.restored(solved.maximum), method=method, sides=levels.sides)


def _for_every_column(start: ArrayLike, recipe: Recipe) -> Array:
    """A start for the shown coefficients, as one for all."""
    shown = recipe.shown
    if np.shape(start) == shown.shape:
        return read_start(start, len(shown))
    whole = np.zeros(len(shown))
    whole[shown] = read_start(start, int(shown.sum()))
    return whole

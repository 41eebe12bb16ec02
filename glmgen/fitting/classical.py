"""The classical GLM, with the conventions of R's `glm`, on the same compiler, expander and loop as `fit`."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from glmgen.arrays import Array, repeated
from glmgen.distributions.dispersion import dispersion_of, for_the_mean
from glmgen.distributions.distribution import distribution
from glmgen.errors import DataError
from glmgen.expander import Dense, Expansion, Intercept, Likelihood, Penalised
from glmgen.expander.subsets import observations, pilot_size, row_width, thinned
from glmgen.fitting.absorbing import at_limits
from glmgen.fitting.conventions import as_successes, for_the_response, read_family
from glmgen.fitting.estimators.base import Estimator, Solved
from glmgen.fitting.estimators.choosing import estimator_for, maximise, task_of
from glmgen.fitting.estimators.elastic_net import NetEstimator
from glmgen.fitting.maximum_likelihood import as_estimate, compiled
from glmgen.fitting.specification import Specification
from glmgen.formula.roles import Role
from glmgen.inference.deviance import statistic
from glmgen.inference.estimate import Estimate, Training, Witness
from glmgen.inference.methods import Classical, Conventions
from glmgen.inputs.arguments import source_of
from glmgen.inputs.recipe import Inputs
from glmgen.kernels.compiling import compile_quietly
from glmgen.model.exponential import weights_repeat
from glmgen.model.family import Family
from glmgen.model.features import trials_of
from glmgen.penalties.elastic_net import ElasticNet
from glmgen.solve.grid_search import SEARCH_ROWS, constant_predictors
from glmgen.solve.loop import NotFiniteError

# A dispersion below this share of the response's own is the rounding error of an exact fit.
_LEAST_DISPERSION = 1e-24
# With fewer, a pass is bound by the kernel, and one more column would add over a tenth to the memory.
_FEWEST_COLUMNS_TO_COLLAPSE = 9
# With smooths, the dispersion is settled once a round changes it by this share.
_SETTLED, _MOST_ROUNDS = 1e-6, 60


@dataclass(frozen=True)
class _State:
    """A maximum of the likelihood that is held at the dispersion `unit`, and Pearson's estimate there.

    `predictor` is the first slot's, where keeping it saves reading the design for each statistic.
    """

    solved: Solved
    beta: Array
    unit: float = 1.0
    dispersion: float = 1.0
    predictor: Array | None = None


def classical(specification: Specification) -> Estimate:
    family, is_quasi = read_family(specification.family, specification.link)
    if specification.dispersion not in (None, "estimate"):
        raise DataError(f"dispersion must be None or 'estimate', not {specification.dispersion!r}")
    is_quasi |= specification.dispersion is not None and dispersion_of(family) is None
    family, inputs = _read(specification, family, is_quasi)
    model = compiled(family, inputs, specification.backend)
    has_dispersion, penalty = is_quasi or dispersion_of(family) is not None, specification.penalty
    if inputs.recipe.has_role(Role.RANDOM) or (has_dispersion and isinstance(penalty, str)):
        raise DataError(
            "random effects need the whole likelihood, and so does Jeffreys' penalty where there is a "
            "dispersion. Use glmgen.fit; for a quasi family, with 'negative_binomial' or 'beta_binomial'."
        )
    if has_dispersion:
        conventions = Conventions.QUASI if is_quasi else Conventions.PEARSON
        state = _with_dispersion(specification, family, inputs, model, conventions)
        model = _held_at(family, state.unit, _with_kernel_of(for_the_mean(family), model))
    else:
        conventions = Conventions.NO_DISPERSION
        task = task_of(family, inputs, Penalised(model), specification.settings, specification.start, conventions)
        solved = maximise(estimator_for(inputs.recipe, penalty), task, inputs)
        state = _State(solved, solved.maximum.coef)
    found = state.solved.maximum
    model = at_limits(model, state.solved.sides, found.kept, state.beta)
    rows = Training(model, found.kept, state.beta, None, inputs.n_given, state.unit, inputs.frame)
    short = rows
    if state.predictor is not None:
        short = replace(rows, whole=_collapsed(model, state.predictor), keep=np.ones(1, bool), beta=np.ones(1))
    saves_a_reading = not model.is_local and isinstance(state.solved.method, Classical)
    loglik = found.value if saves_a_reading else short.model(short.beta, 0)[0]
    if model.is_local:
        rows = replace(rows, witness=Witness.of(model, rows.beta, loglik, 0))
    solved = state.solved._replace(loglik=None) if has_dispersion else state.solved
    estimate = as_estimate(family, inputs, solved, rows, math.nan if is_quasi else loglik)
    estimate = replace(estimate, statistics={"dispersion": state.dispersion})
    return _with_likelihood(estimate, short) if conventions is Conventions.PEARSON else estimate


def _read(specification: Specification, family: Family, is_quasi: bool) -> tuple[Family, Inputs]:
    known, weights, trials = specification.known, specification.weights, trials_of(family)
    if isinstance(specification.offset, Mapping):
        raise DataError("glm has one predictor, so offset= is a column's name, an array or a number")
    if trials and known and isinstance(specification.family, str):
        raise DataError("in glm the binomial response is a share: give the trials as weights=, not known=")
    shared = None if known else trials
    inputs = specification.read(family, known, "~ 0" if len(family.links) > 1 else None, one_trial_each=bool(shared))
    recipe = replace(inputs.recipe, weights={"precision": 1.0 if weights is None else source_of(weights)})
    inputs = replace(inputs, recipe=recipe)
    inputs = as_successes(inputs, shared) if shared else inputs
    return for_the_response(family, inputs, is_quasi, takes_shares=bool(shared)), inputs


def _with_dispersion(
    specification: Specification, family: Family, inputs: Inputs, model: Likelihood, conventions: Conventions
) -> _State:
    """At its own dispersion the model's information is the covariance's inverse, and the stopping rule is exact."""
    penalty, nobs, rough = specification.penalty, observations(model), rough_dispersion(family, model)
    if isinstance(penalty, ElasticNet):  # It is on the deviance, as if the dispersion were 1.
        estimator: Estimator = NetEstimator(penalty, unit=1 / rough)
    else:
        estimator = estimator_for(inputs.recipe, penalty)
    model = _with_kernel_of(working := for_the_mean(family), model)

    def solved_at(unit: float, start: Any, method: str) -> Solved:
        settings = replace(specification.settings, method=method)
        task = task_of(working, inputs, Penalised(_held_at(family, unit, model)), settings, start, conventions)
        return maximise(estimator, task._replace(typical_weight=nobs / model.n_rows, dispersion=unit), inputs)

    solved = solved_at(rough, specification.start, specification.settings.method)
    if inputs.recipe.has_role(Role.SMOOTH):
        return _with_smoothness(
            family, _State(solved, solved.maximum.coef, rough), nobs, partial(solved_at, method="auto")
        )
    found, edf = solved.maximum, solved.method.edf
    if edf is None:
        edf = found.kept.sum() + (0 if solved.sides is None else np.count_nonzero(solved.sides))
    beta, df = found.coef, nobs - edf
    if df <= 0:
        return _State(solved, beta, rough, math.nan)
    predictor, pearson = _predictor_and_pearson(family, solved)
    dispersion = rough * pearson / df
    unit = max(dispersion, _LEAST_DISPERSION * rough) if math.isfinite(dispersion) else rough
    # The last step squares the error, so a decrement this small at the right dispersion leaves none to speak of.
    is_near = found.decrement * rough < 1e-8 * unit and unit > 1e-4 * rough
    if found.status == "converged" and 1e-16 < unit / rough < 0.5 and not is_near and penalty is None:
        start = np.zeros(model.size)
        start[found.kept] = beta
        with suppress(NotFiniteError):  # A sum does not follow a dispersion so near 0, and the first maximum stands.
            again = solved_at(unit, start, "auto")
            if again.maximum.status == "converged" and (again.maximum.kept == found.kept).all():
                beta = again.maximum.coef
                predictor, pearson = _predictor_and_pearson(family, again)
                dispersion = unit * pearson / df
    return _State(solved, beta, unit, dispersion, predictor)


def _with_smoothness(family: Family, state: _State, nobs: float, solved_at: Callable[[float, Any], Solved]) -> _State:
    """The smoothness is chosen at a dispersion, which is then Pearson's for that smoothness.

    For a Gaussian, the point where both hold is the maximum of the restricted likelihood.
    """
    least = _LEAST_DISPERSION * state.unit
    for _ in range(_MOST_ROUNDS):
        found, edf = state.solved.maximum, state.solved.method.edf
        assert edf is not None
        dispersion = state.unit * _pearson(family, found.objective.model, found.coef) / (nobs - edf)
        if not least < dispersion < math.inf or abs(dispersion / state.unit - 1) < _SETTLED:
            return replace(state, dispersion=dispersion)
        start = np.zeros(len(found.kept))
        start[found.kept] = found.coef
        solved = solved_at(dispersion, start)
        state = _State(solved, solved.maximum.coef, dispersion, dispersion)
    unsettled = state.solved.maximum._replace(status="max_iter")
    return replace(state, solved=state.solved._replace(maximum=unsettled))


def _predictor_and_pearson(family: Family, solved: Solved) -> tuple[Array | None, float]:
    model, beta = solved.maximum.objective.model, solved.maximum.coef
    if not model.is_local or solved.sides is not None or row_width(model)[0] < _FEWEST_COLUMNS_TO_COLLAPSE:
        return None, _pearson(family, model, beta)
    rows = model.in_memory
    predictor = rows.replace(designs=rows.designs[:1], offsets=rows.offsets[:1]).predictors(beta)[:, 0]
    return predictor, _pearson(family, _collapsed(model, predictor), np.ones(1))


def _collapsed(model: Likelihood, predictor: Array) -> Expansion:
    """With the predictor as its one column."""
    rows = model.in_memory
    return rows.replace(designs=[Dense(predictor), *rows.designs[1:]], offsets=[None, *rows.offsets[1:]])


def _with_kernel_of(family: Family, model: Likelihood) -> Likelihood:
    return model.replace(base=compile_quietly(family, model.in_memory.kernel.backend)[0])


def _held_at(family: Family, unit: float, model: Likelihood) -> Likelihood:
    dispersion = dispersion_of(family)
    return model.map(
        partial(_less_precise, unit) if dispersion is None else partial(_shifted, dispersion.predictor(unit)[0])
    )


def _less_precise(unit: float, part: Expansion) -> Expansion:
    precision = part.data.precision
    return part.replace(precision=repeated(1 / unit, part.n_rows) if precision is None else precision / unit)


def _shifted(predictor: float, part: Expansion) -> Expansion:
    return part.replace(offsets=[part.offsets[0], repeated(predictor, part.n_rows)])


def rough_dispersion(family: Family, model: Likelihood) -> float:
    """That of a model with no terms, which has the units of the response and of the weights."""
    pilot = thinned(model, pilot_size(model))
    weight = pilot.weights.sum() / max(pilot.data.observations.sum(), 1e-300)
    with np.errstate(all="ignore"):
        if (dispersion := dispersion_of(family)) is not None:
            unweighted = thinned(model, SEARCH_ROWS).replace(counts=None, precision=None)
            return dispersion.at(float(constant_predictors(unweighted, [0, 1])[1])) * (weight or 1.0)
        constant = pilot.replace(designs=[Intercept(pilot.n_rows)])
        rough = _pearson(family, constant, constant_predictors(constant, [0])) / pilot.data.observations.sum()
    return rough if 0 < rough < np.inf and np.ptp(pilot.y) > 0 else 1.0


def _pearson(family: Family, model: Likelihood, beta: Array) -> float:
    """Pearson's statistic, in units of the model's own dispersion."""

    def of_part(part: Expansion) -> float:
        law, u = distribution(family), part.predictors(beta)
        squares = (part.y - law.mean(u, part.known)) ** 2
        with np.errstate(all="ignore"):
            return part.weighted(np.where(squares == 0, 0.0, squares / law.variance(u, part.known))).sum()

    return float(model.total(of_part))


def _with_likelihood(estimate: Estimate, rows: Training) -> Estimate:
    """R's: at the dispersion that is the mean deviance, which is the maximum for a Gaussian."""
    family, deviance = estimate.family, statistic(estimate, rows, "deviance")
    model = _with_kernel_of(family, rows.model)
    if not deviance:
        loglik = math.inf
    elif weights_repeat(family):
        loglik = _held_at(family, deviance / model.total_weight(), model)(rows.beta, 0)[0]
    else:
        loglik = model.map(partial(_with_own_dispersions, family, deviance / estimate.nobs))(rows.beta, 0)[0]
    held = {family.parameter_names[1]: float(rows.model.in_memory.offsets[1][0])}  # type: ignore[index]
    recipe = replace(estimate.recipe, offsets={**estimate.recipe.offsets, **held})
    return replace(estimate, loglik=loglik, recipe=recipe, statistics={**estimate.statistics, "deviance": deviance})


def _with_own_dispersions(family: Family, value: float, part: Expansion) -> Expansion:
    dispersion, precision = dispersion_of(family), part.data.precision
    assert dispersion is not None
    if precision is None:
        return _shifted(dispersion.predictor(value)[0], part)
    u = dispersion.predictor(value / np.where(precision > 0, precision, 1.0))
    return part.replace(offsets=[part.offsets[0], u], precision=np.sign(precision))

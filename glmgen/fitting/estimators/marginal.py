"""Fit a model with smooths or random effects, by Laplace's marginal likelihood.

Random effects are integrated out. With REML, so are the first slot's fixed effects. With a smooth, so is every slot
that has terms.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from glmgen.arrays import Array, Indices, Mask
from glmgen.distributions.dispersion import dispersion_of
from glmgen.errors import GlmgenWarning, warn
from glmgen.expander import Expansion, Intercept, Penalised
from glmgen.expander.subsets import observations
from glmgen.fitting.estimators.base import Estimator, FreeFit, Solved, Task, effective_counts, free_fit
from glmgen.fitting.estimators.integration import Integration
from glmgen.fitting.estimators.placed import PlacedRandom, PlacedSmooth, placed_terms
from glmgen.fitting.estimators.variances import (
    FittedRandom,
    confounded,
    poor_approximation,
    remarks_on,
    unidentified,
    variance_errors,
    variances_of,
)
from glmgen.fitting.estimators.weight_search import Integral, Summit, highest_summit
from glmgen.formula.roles import Role
from glmgen.inference.methods import Conventions, Marginal, Smooth
from glmgen.inference.smooth_tests import smooth_test
from glmgen.model.exponential import is_least_squares
from glmgen.model.features import is_loss
from glmgen.penalties.quadratic import Quadratic
from glmgen.penalties.weights import Effects, Weights
from glmgen.solve.continuation import NewtonSolver, Stage
from glmgen.solve.curvature.base import Curvature
from glmgen.solve.curvature.blocks import Blocks, exact_curvature
from glmgen.solve.curvature.dense import Cholesky
from glmgen.solve.ending import Maximum
from glmgen.solve.kinks import bandwidths, has_kinks, rounded, through_kinks, with_spread_kinks
from glmgen.solve.loop import climb
from glmgen.solve.settings import Settings
from glmgen.solve.start import starts

# A loss's temperature and its bandwidth depend on the fit, and settle in so many rounds.
_ROUNDS = 3
# A smoothness that is given is relative to the dispersion, so rounds go on until that changes by this share.
_SETTLED, _MOST_ROUNDS = 1e-9, 30
# An outer coefficient whose last step moves its predictor by more than this, and gains nothing, is drifting.
_LONG_STEP = 0.05
# Each coefficient that is not integrated out costs a pass at every step.
_MOST_ABSORBED = 200


class _Model(NamedTuple):
    """All in the columns that are not aliased, of which `places` gives the recipe's."""

    task: Task
    places: Indices
    smooths: list[PlacedSmooth]
    randoms: list[PlacedRandom]
    objective: Penalised
    constants: Mask
    is_random: Mask
    integration: Integration

    @property
    def terms(self) -> list[PlacedSmooth | PlacedRandom]:
        return [*self.smooths, *self.randoms]


class _Mode(NamedTuple):
    """The coefficients, and the penalties at which they are the maximum."""

    beta: Array
    smooth_precision: Any
    random_precision: Any
    temperature: float

    def penalised(self, objective: Penalised) -> Penalised:
        quadratic = Quadratic(self.smooth_precision + self.random_precision)
        return Penalised(objective.model, [*objective.penalties, quadratic])


class Surface(NamedTuple):
    """`places` are those of its coefficients among the recipe's."""

    integral: Integral
    summit: Summit
    terms: list[FittedRandom]
    places: Indices

    def covariance(self) -> Array:
        """Of the outer coefficients and θ."""
        laplace = self.summit.laplace
        return Cholesky(laplace.hessian(self.summit.state, np.ones(laplace.size, bool))).inverse()


class MarginalEstimator(Estimator):
    subject = "a model with smooths or random effects"
    methods, linear_solvers, takes_block_diagonal = ("auto", "newton"), ("auto", "cholesky"), False

    def __init__(self, integration: Integration) -> None:
        self._integration = integration

    def surface(self, task: Task) -> Surface:
        """The marginal likelihood about its maximum, for profiles and sandwiches."""
        model, _, beta = _prepared(task, self._integration)
        integral, summit, _ = _weights_chosen(model, beta)
        return Surface(integral, summit, _fitted_randoms(model, integral, summit), model.places)

    def solve(self, task: Task) -> Solved:
        model, free, beta = _prepared(task, self._integration)
        with np.errstate(all="ignore"):
            integral, summit, temperature = _weights_chosen(model, beta)
            found = _as_maximum(model, free, integral, summit)
            mode = _mode_at(model, integral.weights, summit, temperature)
            if has_kinks(model.objective.likelihood):
                found, mode = _on_the_kinks(model, found, mode)
            solved = _with_smooths(model, found, mode, _smoothness(model, integral.weights, summit))
            solved = _with_variances(model, integral, summit, solved)
            return solved._replace(loglik=_loglik(model, integral.weights, summit, mode))


def _prepared(task: Task, integration: Integration) -> tuple[_Model, FreeFit, Array]:
    """With the first coefficients."""
    smooths, randoms = placed_terms(task)
    integration.check(task, randoms)
    is_free = np.ones(len(task.columns), bool)
    for places in [*(each.penalised for each in smooths), *(each.places for each in randoms)]:
        is_free[places] = False
    is_free = is_free[task.columns]
    free = free_fit(task, is_free)
    beta, places = free.beta.copy(), np.flatnonzero(task.columns)[free.keep]
    if task.start is not None:
        beta = task.start[free.keep]
    elif free.maximum is not None and free.maximum.status == "boundary":  # From a plateau there is no way back.
        with np.errstate(all="ignore"):
            beta[is_free[free.keep]] = next(starts(free.maximum.objective, None, Settings()))
    model = _Model(
        task,
        places,
        [each.among(places) for each in smooths],
        [each.among(places) for each in randoms],
        task.objective.with_columns(free.keep),
        task.constants[free.keep],
        task.recipe.of_role(Role.RANDOM)[places],
        integration._replace(is_restricted=integration.is_restricted and not smooths),
    )
    return model, free, beta


def _integrated(model: _Model) -> Mask:
    if model.smooths:
        return ~model.constants
    if model.integration.is_restricted:
        return model.is_random | (model.places < model.task.recipe.widths[0])
    is_absorbed = model.task.recipe.of_role(Role.ABSORBED)[model.places]
    if is_absorbed.sum() <= _MOST_ABSORBED or model.integration.points > 1:
        return model.is_random
    problem = f"beside random effects, over {_MOST_ABSORBED} absorbed levels are integrated out too, as in REML"
    warn(GlmgenWarning(f"{problem}. The variances then differ from those with the levels as terms."))
    return model.is_random | is_absorbed


def _weights_chosen(model: _Model, beta: Array) -> tuple[Integral, Summit, float]:
    """With the temperature.

    A loss's curvature is not the variance of its score, so its rows would seem to say more than they do, or less. It
    is divided by their ratio. A kink is rounded, over a bandwidth that suits the rows that each coefficient has.
    """
    inner = _integrated(model)
    is_tempered, temperature, edf = is_loss(model.task.family), 1.0, float(np.count_nonzero(beta))
    weights, theta = None, None
    is_any_given = any(each.sp is not None for each in model.smooths)
    for _ in range(_ROUNDS if is_tempered else _MOST_ROUNDS):
        objective, dispersion = model.objective, _dispersion(model, beta)
        if has_kinks(objective.likelihood):
            objective = rounded(objective, bandwidths(objective.model, beta, edf))
        if is_tempered:
            temperature = _temperature(model, objective, beta)
            objective = objective.on(objective.model.map(partial(_tempered, temperature)))
        if weights is None:
            smooths = [each.weighted(objective.model, beta, dispersion) for each in model.smooths]
            weights = Weights([*smooths, *(each.weighted(objective.model, beta) for each in model.randoms)])
        for number, each in enumerate(model.smooths):
            if each.sp is not None:
                weights.parts[number] = each.weighted(objective.model, beta, dispersion * temperature)
        integral = Integral(objective, weights, inner, model.constants, model.integration.points, _variance_at(model))
        start = weights.start if theta is None else integral.as_start(theta)
        summit = highest_summit(integral, beta, start, model.task.settings)
        beta, theta = summit.state.beta, weights.theta_in(summit.state.x)
        if is_tempered:
            penalised = _mode_at(model, weights, summit, 1.0).penalised(objective)
            edf = effective_counts(penalised, beta, Blocks.of(penalised, beta)).sum()
        elif not is_any_given or abs(_dispersion(model, beta) / dispersion - 1) < _SETTLED:
            break
    return integral, summit, temperature


def _variance_at(model: _Model) -> Callable[[float], float] | None:
    """For least squares whose variance is one coefficient, the function from that to the variance."""
    family, rows = model.task.family, model.objective.model.in_memory
    is_constant = model.constants.sum() == 1 and len(rows.designs) == 2 and isinstance(rows.designs[1], Intercept)
    is_plain = not model.task.has_prior and model.integration.points == 1 and not is_loss(family)
    if not (is_constant and rows.offsets[1] is None and is_plain and is_least_squares(family)):
        return None
    dispersion = dispersion_of(family)
    return None if dispersion is None else dispersion.at


def _dispersion(model: _Model, beta: Array) -> float:
    """An exponential family's, if it is constant. A smoothing parameter is relative to it, as in mgcv."""
    if model.task.conventions is not Conventions.LIKELIHOOD:
        return model.task.dispersion
    dispersion = dispersion_of(model.task.family) if model.smooths and model.constants.sum() == 1 else None
    return 1.0 if dispersion is None else dispersion.at(beta[model.constants][0])


def _smoothness(model: _Model, weights: Weights, summit: Summit) -> list[Array]:
    """Each smooth's sp."""
    parts, dispersion = weights.split(weights.theta_in(summit.state.x)), _dispersion(model, summit.state.beta)
    return [each.fitted_sp(*part, dispersion) for each, part in zip(model.smooths, parts, strict=False)]


def _temperature(model: _Model, objective: Penalised, beta: Array) -> float:
    def sums(part: Expansion) -> Array:
        _, g, h = part.rows(beta)
        squares = part.weighted(part.data.or_ones(part.data.precision)[:, None] * g**2)
        return np.array([squares.sum(axis=0), -part.weighted(h.diagonal(axis1=1, axis2=2)).sum(axis=0)])

    squares, curvatures = objective.model.total(sums)
    slots = sorted({each.slot for each in model.terms})
    ratio = float(np.mean(squares[slots] / curvatures[slots]))
    return ratio if 0 < ratio < np.inf else 1.0


def _tempered(temperature: float, part: Expansion) -> Expansion:
    return part.replace(precision=part.data.or_ones(part.data.precision) / temperature)


def _as_maximum(model: _Model, free: FreeFit, integral: Integral, summit: Summit) -> Maximum:
    """In the coefficients. Its value and its trace stay those of the marginal likelihood."""
    found, at_edge = summit.maximum, free.drifting
    status = "separated" if at_edge.any() else found.status
    if status == "converged" and found.newton is not None:
        at_edge = _at_infinity(model, ~integral.inner, found.newton.step)
        status = "boundary" if at_edge.any() else status
    beta = summit.state.beta
    return Maximum(
        model.objective, beta, found.value, status, found.decrement, found.trace, at_edge, aliases=free.aliases
    )


def _at_infinity(model: _Model, outer: Mask, step: Array) -> Mask:
    """The outer coefficients whose steps are still long, though they gain nothing, as a dispersion's may be."""
    family, rows = model.task.family, model.objective.model
    has_no_units = [link.name != "identity" or family.support.discrete for link in family.links.values()]
    sizes = np.sqrt(rows.squares() / rows.total_weight())
    sizes *= np.repeat(has_no_units, model.task.recipe.widths)[model.places]
    at_edge = np.zeros(len(outer), bool)
    at_edge[outer] = np.abs(step[: outer.sum()]) * sizes[outer] > _LONG_STEP
    return at_edge


def _halves(model: _Model, weights: Weights, summit: Summit) -> list[tuple[Weights, Array]]:
    """The smooths' weights and their θ; and the random terms'."""
    theta, count = weights.theta_in(summit.state.x), len(model.smooths)
    smooths, randoms = Weights(weights.parts[:count]), Weights(weights.parts[count:])
    return [(smooths, theta[: len(smooths.start)]), (randoms, theta[len(smooths.start) :])]


def _mode_at(model: _Model, weights: Weights, summit: Summit, temperature: float) -> _Mode:
    """To divide the rows by a temperature is to multiply the penalties by it."""
    beta = summit.state.beta
    smooth, random = (
        temperature * own.precision(theta, len(beta))[0] for own, theta in _halves(model, weights, summit)
    )
    return _Mode(beta, smooth, random, temperature)


def _on_the_kinks(model: _Model, found: Maximum, mode: _Mode) -> tuple[Maximum, _Mode]:
    """Rounding would bias a quantile, so the mode is taken with the kinks sharp. The scale is that of the weights."""
    varied, beta, solver = ~model.constants, mode.beta.copy(), NewtonSolver(Settings())
    objective = mode.penalised(model.objective).conditional(varied)(beta)
    sharp = through_kinks(objective, beta[varied], solver, lambda wide, start: solver.maximum(Stage(wide, 1e-8), start))
    beta[varied] = sharp.coef
    status = sharp.status if found.status == "converged" else found.status
    return found._replace(coef=beta, status=status), mode._replace(beta=beta)


def _with_smooths(model: _Model, found: Maximum, mode: _Mode, smoothness: list[Array]) -> Solved:
    from scipy.sparse import eye_array

    beta, task = mode.beta, model.task
    objective = with_spread_kinks(mode.penalised(model.objective), beta)
    curvature: Curvature = Blocks.of(objective, beta)
    if not curvature.definite:
        curvature = exact_curvature(objective, beta)
    edfs, precision = effective_counts(objective, beta, curvature), mode.smooth_precision + mode.random_precision
    count = edfs[~model.is_random].sum() + sum(each.n_parameters for each in model.randoms)
    df_resid = _df_for_tests(model, edfs)
    smooths = tuple(
        _smooth(model, each, mode, curvature, precision, df_resid)._replace(sp=tuple(sp.tolist()))
        for each, sp in zip(model.smooths, smoothness, strict=True)
    )
    method = Marginal(
        conventions=task.conventions,
        has_prior=task.has_prior,
        edf=float(edfs.sum()),
        count=float(round(count, 9)),
        smooths=smooths,
        temperature=mode.temperature,
        is_restricted=model.integration.is_restricted,
        points=model.integration.points,
    )
    widen = eye_array(len(task.columns), format="csc")[:, model.places]
    smooth, random = (widen @ own @ widen.T for own in (mode.smooth_precision, mode.random_precision))
    return Solved(found, method, smooth_precision=smooth, random_precision=random)


def _df_for_tests(model: _Model, edfs: Array) -> float:
    """The residual degrees of freedom where a dispersion is estimated, and otherwise infinity."""
    task = model.task
    if not model.smooths:
        return math.inf
    is_estimated = task.conventions in (Conventions.PEARSON, Conventions.QUASI)
    is_estimated |= bool(model.constants.any()) and not task.family.working and dispersion_of(task.family) is not None
    return observations(model.objective.model) - edfs[~model.constants].sum() if is_estimated else math.inf


def _smooth(
    model: _Model, placed: PlacedSmooth, mode: _Mode, curvature: Curvature, precision: Any, df_resid: float
) -> Smooth:
    """With F = A⁻¹(A - P), its edf is the trace of F, and its test has as many components as that of 2F - F²."""
    own = placed.places
    inverse = curvature.solve(1.0 * (np.arange(len(mode.beta))[:, None] == own))
    taken = precision @ inverse
    edf = len(own) - taken[own].trace()
    wider = len(own) - np.einsum("ij,ij->", taken, curvature.solve(precision[:, own].toarray()))
    rank = float(np.clip(wider, 1, len(own)))
    test = smooth_test(model.objective.model, own, mode.beta, inverse[own], rank, df_resid)
    return Smooth(placed.name, int(model.places[own[0]]), float(edf), test, float(df_resid))


def _with_variances(model: _Model, integral: Integral, summit: Summit, solved: Solved) -> Solved:
    if not (model.randoms or model.integration.is_restricted) or not model.task.settings.needs_errors:
        return solved
    terms, outer, found = _fitted_randoms(model, integral, summit), ~integral.inner, solved.maximum
    hessian = summit.laplace.hessian(summit.state, np.ones(summit.laplace.size, bool))
    covariance, shown = Cholesky(hessian).inverse(), model.task.recipe.shown
    cautions = confounded(model.objective.model, ~model.is_random & ~model.constants, terms, hessian)
    if not cautions and found.status == "converged":
        cautions = unidentified(integral, summit, terms, hessian)
    if cautions:
        found = found._replace(status="stalled", cautions=tuple(cautions))
    elif found.status == "converged" and terms and not is_loss(model.task.family):
        found = found._replace(cautions=tuple(poor_approximation(integral, summit, covariance)))
    assert isinstance(solved.method, Marginal)
    is_fixed = ~model.task.recipe.of_role(Role.RANDOM)
    places = (is_fixed.cumsum() - 1)[model.places[outer]]
    variances = [variances_of(term, covariance) for term in terms]
    method = replace(
        solved.method,
        variances=tuple(chain.from_iterable(variances)),
        variance_errors=variance_errors(terms, covariance, places, int(is_fixed.sum())) if terms else None,
    )
    found = found._replace(remarks=tuple(chain.from_iterable(map(remarks_on, terms, variances))))
    if not model.smooths and not is_loss(model.task.family):
        solved = solved._replace(covariance=_of_some(shown[model.places], integral.inner, summit, covariance))
        if 0 < model.task.recipe.of_role(Role.ABSORBED)[model.places].sum() <= _MOST_ABSORBED:
            method = replace(method, fixed_covariance=_of_some(~model.is_random, integral.inner, summit, covariance))
    return solved._replace(maximum=found, method=method)


def _of_some(is_chosen: Mask, inner: Mask, summit: Summit, covariance: Array) -> Array:
    """The covariance of some coefficients. Those that REML integrates out have theirs given the variances."""
    found, is_inner = np.zeros((is_chosen.sum(),) * 2), inner[is_chosen]
    outer = np.flatnonzero(is_chosen[~inner])
    found[np.ix_(~is_inner, ~is_inner)] = covariance[np.ix_(outer, outer)]
    if is_inner.any():
        picker = 1.0 * (np.arange(inner.sum())[:, None] == np.flatnonzero(is_chosen[inner]))
        found[np.ix_(is_inner, is_inner)] = picker.T @ summit.state.curvature.solve(picker)
    return found


def _fitted_randoms(model: _Model, integral: Integral, summit: Summit) -> list[FittedRandom]:
    weights, first, found = integral.weights, int((~integral.inner).sum()), []
    for number, placed in enumerate(model.randoms, len(model.smooths)):
        effects, own = weights.parts[number], weights.spans[number]
        assert isinstance(effects, Effects)
        span = slice(first + own.start, first + own.stop)
        found.append(FittedRandom(placed, effects, span, summit.state.x[span]))
    return found


def _loglik(model: _Model, weights: Weights, summit: Summit, mode: _Mode) -> float:
    """With the random effects alone integrated out, unless REML was asked for.

    Beside smooths, the dispersions and variances are like REML's. Other fits' likelihoods are at
    their maximum in those, so this one is put there too, or a comparison would count against it.
    """
    likelihood, beta, is_random = Penalised(model.objective.model), mode.beta, model.is_random
    if model.integration.is_restricted:
        fixed = np.count_nonzero(~is_random[model.places < model.task.recipe.widths[0]])
        return summit.state.value + fixed * math.log(2 * math.pi) / 2
    if model.integration.points > 1:
        return summit.state.value - sum(term(beta, 0)[0] for term in model.objective.penalties)
    if not model.randoms:
        if not model.constants.any():
            return likelihood(beta, 0)[0]
        alone = likelihood.conditional(model.constants)(beta)
        return climb(alone, beta[model.constants], Settings(), roughly=True).value
    randoms, theta = _halves(model, weights, summit)[1]
    logarithm = randoms.precision(theta, len(beta))[1] + is_random.sum() * np.log(mode.temperature)
    own = Penalised(likelihood.model, [Quadratic(mode.random_precision)])
    effects = with_spread_kinks(own, beta).conditional(is_random)(beta)
    here = own(beta, 0)[0] + (logarithm - Blocks.of(effects, beta[is_random]).log_determinant()) / 2
    if not model.smooths or is_loss(model.task.family):
        return here
    varied = is_random | model.constants
    held = likelihood.conditional(varied)(beta)
    parts = [each.among(np.flatnonzero(varied)).weighted(held.model, beta[varied]) for each in model.randoms]
    integral = Integral(held, Weights(parts), is_random[varied], model.constants[varied])
    settings = Settings(tolerance=1e-4, needs_errors=False)
    return max(here, highest_summit(integral, beta[varied], integral.weights.start, settings).state.value)

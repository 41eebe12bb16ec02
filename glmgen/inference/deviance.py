"""Deviance: twice the log-likelihood that each row would gain from a first parameter of its own."""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np

from glmgen.arrays import Array, Mask, repeated
from glmgen.distributions.dispersion import dispersion_of
from glmgen.distributions.distribution import distribution
from glmgen.errors import DataError
from glmgen.expander import Expansion, Intercept, Likelihood, Penalised
from glmgen.expander.subsets import thinned
from glmgen.formula.roles import Role
from glmgen.inference.estimate import Estimate, Training
from glmgen.inference.methods import MaximumLikelihood
from glmgen.kernels.compiling import compile
from glmgen.kernels.concavity import proved_concavity
from glmgen.model.exponential import exponential_form
from glmgen.model.family import Family
from glmgen.model.features import is_loss, open_ends, point_masses, seen_flag
from glmgen.solve.maximum import maximum_of_any_rank
from glmgen.solve.saturated import row_maxima
from glmgen.solve.settings import Settings


def statistic(estimate: Estimate, rows: Training, name: str) -> float | None:
    """One of STATISTICS, or None where it is not defined."""
    family = estimate.family
    if name == "events":
        return _events(family, rows.whole)
    if name == "censored":
        return _censored(family, rows.whole)
    if name == "at_masses":
        return _at_masses(family, rows.whole)
    if name == "null_df":
        return float(estimate.nobs - _intercepts(rows.model)[0]) if estimate.method.is_classical else None
    if name == "null_loglik":
        return _null_loglik(estimate, rows)
    if not all(estimate.recipe.constant[1:]):
        return None
    if name == "dispersion":
        return _dispersion(family, rows)
    if name == "deviance":
        value = _scaled_deviance(family, rows.model, rows.beta) * deviance_unit(estimate, rows)
    else:
        own = (
            estimate.statistics["deviance"]
            if "deviance" in estimate.statistics
            else statistic(estimate, rows, "deviance")
        )
        value = (
            math.nan
            if own is None
            else max(own + 2 * _gain_over_null(estimate, rows) * deviance_unit(estimate, rows), 0.0)
        )
    return None if math.isnan(value) else value


def _events(family: Family, model: Likelihood) -> float | None:
    """The observations that were seen or lie within an interval, or that have the later of two classes."""

    def seen(name: str, value: float, part: Expansion) -> float:
        is_event = part.known[name] == value
        for end in open_ends(family):
            is_event = is_event | np.isfinite(part.known[end])
        return (part.data.observations * is_event).sum()

    if (flag := seen_flag(family)) is not None:
        return float(model.total(partial(seen, *flag)))
    if len(codes := family.support.classes()) != 2:
        return None
    return float(model.total(lambda part: (part.data.observations * (part.y == codes[1])).sum()))


def _censored(family: Family, model: Likelihood) -> float | None:
    """The observations that a flag marks as not seen exactly."""
    if (flag := seen_flag(family)) is None:
        return None
    name, value = flag
    return float(model.total(lambda part: (part.data.observations * (part.known[name] != value)).sum()))


def _at_masses(family: Family, model: Likelihood) -> float | None:
    """The observations of a continuous family that are at a point mass, such as a censoring limit."""
    if not (masses := point_masses(family)):
        return None

    def count(part: Expansion) -> float:
        are_at = [part.y == (part.known[at] if isinstance(at, str) else at) for at in masses]
        return (part.data.observations * np.any(are_at, axis=0)).sum()

    return float(model.total(count))


def _null_loglik(estimate: Estimate, rows: Training) -> float | None:
    """With an intercept alone in every slot, if the model holds that one and is of plain maximum likelihood."""
    is_plain = isinstance(estimate.method, MaximumLikelihood) and estimate.shown.all() and not is_loss(estimate.family)
    if (
        not is_plain
        or all(estimate.recipe.constant)
        or not _intercepts(rows.model)[np.array(estimate.recipe.widths) > 0].all()
    ):
        return None
    null = rows.model.map(
        lambda part: part.replace(
            designs=[Intercept(part.n_rows).select(range(min(X.shape[1], 1))) for X in part.designs]
        )
    )
    try:
        found = maximum_of_any_rank(
            Penalised(null), None, Settings(is_concave=proved_concavity(estimate.family).verdict == "concave")
        )
    except DataError:
        return None
    return found.value if abs(found.decrement) < 1e-3 else None


def _dispersion(family: Family, rows: Training) -> float | None:
    if len(family.links) == 1:
        return None if exponential_form(family) is None else 1.0
    dispersion = dispersion_of(family)
    if dispersion is None or rows.model.in_memory.offsets[1] is not None:
        return None
    return dispersion.at(rows.beta[rows.model.slices[1]].sum())


def deviance_unit(estimate: Estimate, rows: Training) -> float:
    """What turns the model's own, scaled deviance into the classical one."""
    if estimate.method.is_classical:
        return rows.unit
    return (_dispersion(estimate.family, rows) if all(estimate.recipe.constant[1:]) else None) or 1.0


def unit_deviances(family: Family, part: Expansion, beta: Array) -> Array:
    """For each row, unweighted and not multiplied by any dispersion. NaN if some row's likelihood has no bound."""
    u = part.predictors(beta)
    if not (is_linked := family.support.low > -math.inf or dispersion_of(family) is None):
        # A link such as the log keeps the mean from some responses, but the saturated model has no link.
        u[:, 0] = distribution(family).parameters(u)[:, 0]
        part = part.replace(base=compile(_unlinked(family), part.kernel.backend))
    with np.errstate(all="ignore"):
        firsts, copies = _distinct_rows(family, part, u)
        here, starts = part.kernel_columns(u, 0)[0], u[firsts].copy()
        # Where the first parameter is the mean, a row's maximum is at its response.
        guesses = distribution(family).first_predictor(part.y[firsts]) if is_linked else part.y[firsts].copy()
        starts[:, 0] = np.where(is_exact := np.isfinite(guesses) & _is_the_mean(family), guesses, starts[:, 0])
        if not (has_settled := is_exact.all() and np.isfinite(best := part.kernel_columns(starts, 0)[0]).all()):
            _, best, has_settled = row_maxima(part.bare().take(firsts), starts)
        gains = np.maximum(2 * (best[copies] - here), 0.0)
    return gains if has_settled else np.full(part.n_rows, np.nan)


@lru_cache(maxsize=256)
def _unlinked(family: Family) -> Family:
    return family.replace(links={**family.links, family.parameters[0]: "identity"})


def _is_the_mean(family: Family) -> bool:
    form = exponential_form(family)
    return (
        form is not None
        and (form.statistic, form.mean) == (family.response, family.parameters[0])
        and not family.support.discrete
    )


def _distinct_rows(family: Family, part: Expansion, u: Array) -> tuple[Any, Any]:
    """Rows with the same count have the same maximum. Gives one row of each kind, and each row's kind."""
    if not family.support.discrete or len(part.known) > 1 or (u[:, 1:] != u[:1, 1:]).any():
        return slice(None), slice(None)
    keys = sum((1j * column for column in part.known.values()), part.y)
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _scaled_deviance(family: Family, model: Likelihood, beta: Array) -> float:
    return float(model.total(lambda part: part.weighted(unit_deviances(family, part, beta)).sum()))


def _gain_over_null(estimate: Estimate, rows: Training) -> float:
    has_intercept = estimate.recipe.has_role(Role.ABSORBED) or _intercepts(rows.model)[0]
    if np.isinf(estimate.coef).any():  # The offsets then hold the effects of the separated levels.
        return math.nan
    null = rows.model.map(partial(_null_model, rows.beta, has_intercept))
    try:
        found = maximum_of_any_rank(Penalised(null), None, Settings(is_concave_in_each_slot=True))
    except DataError:  # An offset alone may put the parameter out of range.
        return math.nan
    is_seen = rows.witness is not None and rows.witness.beta is rows.beta
    return (rows.witness.value if rows.witness and is_seen else rows.model(rows.beta, 0)[0]) - found.value


def _null_model(beta: Array, has_intercept: bool, part: Expansion) -> Expansion:
    """The first slot keeps its offset, and an intercept if it had one. The others stay as they were fitted."""
    offsets, ones = list(part.offsets), Intercept(part.n_rows)
    for slot, span in enumerate(part.slices[1:], 1):
        if span.stop > span.start:
            constant = repeated(beta[span.start], part.n_rows)
            offsets[slot] = constant if (own := offsets[slot]) is None else own + constant
    designs = [ones if slot == 0 and has_intercept else ones.select([]) for slot in range(len(offsets))]
    return part.replace(designs=designs, offsets=offsets)


def _intercepts(model: Likelihood) -> Mask:
    """Whether each slot has a constant column."""

    def constant_columns(rows: Likelihood) -> Mask:
        sums = np.sum(rows.each(lambda part: part.assemble(1.0)[0]), axis=0)
        return np.isclose(sums**2, rows.total_weight() * rows.squares(), rtol=1e-12, atol=0)

    if (found := constant_columns(thinned(model, 1000))).any():
        found[found] = constant_columns(model.with_columns(found))
    return np.array([found[span].any() for span in model.slices])

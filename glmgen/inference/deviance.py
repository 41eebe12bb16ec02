"""Deviance: twice the log-likelihood that each row would gain from a first parameter of its own."""

import math
from functools import partial
from typing import Any

import numpy as np

from glmgen.data.arrays import Array, repeated
from glmgen.distributions.dispersion import dispersion_of
from glmgen.distributions.distribution import distribution
from glmgen.errors import DataError
from glmgen.expander import Expansion, Intercept, Likelihood, Penalised
from glmgen.inference.estimate import Estimate, Training
from glmgen.kernels.compiling import compile
from glmgen.model.exponential import exponential_form
from glmgen.model.family import Family
from glmgen.solve.maximum import maximum_of_any_rank
from glmgen.solve.saturated import row_maxima
from glmgen.solve.settings import Settings


def statistic(estimate: Estimate, rows: Training, name: str) -> float | None:
    """The "dispersion", "deviance" or "null_deviance", or None where it is not defined."""
    family = estimate.family
    if not all(estimate.recipe.constant[1:]):
        return None
    if name == "dispersion":
        return _dispersion(family, rows)
    scaled = (
        _scaled_deviance(family, rows.model, rows.beta) if name == "deviance" else _scaled_null_deviance(family, rows)
    )
    return None if math.isnan(scaled) else scaled * deviance_unit(estimate, rows)


def _dispersion(family: Family, rows: Training) -> float | None:
    if len(family.links) == 1:
        return None if exponential_form(family) is None else 1.0
    dispersion = dispersion_of(family)
    if dispersion is None or rows.model.in_memory.offsets[1] is not None:
        return None
    return dispersion.at(rows.beta[rows.model.slices[1]].sum())


def deviance_unit(estimate: Estimate, rows: Training) -> float:
    """What turns the model's own, scaled deviance into the classical one."""
    if estimate.kind.is_classical:
        return rows.unit
    return (_dispersion(estimate.family, rows) if all(estimate.recipe.constant[1:]) else None) or 1.0


def unit_deviances(family: Family, part: Expansion, beta: Array) -> Array:
    """For each row, unweighted and not multiplied by any dispersion. NaN if some row's likelihood has no bound."""
    u = part.predictors(beta)
    if family.support.low == -math.inf and dispersion_of(family) is not None:
        # A link such as the log keeps the mean from some responses, but the saturated model has no link.
        u[:, 0] = distribution(family).parameters(u)[:, 0]
        unlinked = family.replace(links={**family.links, family.parameters[0]: "identity"})
        part = part.replace(base=compile(unlinked, part.kernel.backend))
    with np.errstate(all="ignore"):
        firsts, copies = _distinct_rows(family, part, u)
        _, best, has_settled = row_maxima(part.take(firsts), u[firsts])
        gains = np.maximum(2 * (best[copies] - part.kernel_columns(u, 0)[0]), 0.0)
    return gains if has_settled else np.full(part.n_rows, np.nan)


def _distinct_rows(family: Family, part: Expansion, u: Array) -> tuple[Any, Any]:
    """Rows with the same count have the same maximum. Gives one row of each kind, and each row's kind."""
    if not family.support.discrete or len(part.known) > 1 or (u[:, 1:] != u[:1, 1:]).any():
        return slice(None), slice(None)
    keys = sum((1j * column for column in part.known.values()), part.y)
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _scaled_deviance(family: Family, model: Likelihood, beta: Array) -> float:
    return float(model.total(lambda part: part.weighted(unit_deviances(family, part, beta)).sum()))


def _scaled_null_deviance(family: Family, rows: Training) -> float:
    null = rows.model.map(partial(_null_model, rows.beta, _has_intercept(rows.model)))
    try:
        beta = maximum_of_any_rank(Penalised(null), None, Settings(is_concave_in_each_slot=True)).ascent.coef
    except DataError:  # An offset alone may put the parameter out of range.
        return math.nan
    return _scaled_deviance(family, null, beta)


def _null_model(beta: Array, has_intercept: bool, part: Expansion) -> Expansion:
    """The first slot keeps its offset, and an intercept if it had one. The others stay as they were fitted."""
    offsets, ones = list(part.offsets), Intercept(part.n_rows)
    for slot, span in enumerate(part.slices[1:], 1):
        if span.stop > span.start:
            constant = repeated(beta[span.start], part.n_rows)
            offsets[slot] = constant if (own := offsets[slot]) is None else own + constant
    designs = [ones if slot == 0 and has_intercept else ones.select([]) for slot in range(len(offsets))]
    return part.replace(designs=designs, offsets=offsets)


def _has_intercept(model: Likelihood) -> bool:
    sums = model.total(lambda part: part.assemble(1.0)[0])
    return bool(np.isclose(sums**2, model.total_weight() * model.squares(), rtol=1e-12, atol=0)[model.slices[0]].any())

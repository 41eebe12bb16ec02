"""Deviance: twice the log-likelihood that each row would gain from a first parameter of its own."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from glmgen.errors import DataError
from glmgen.expander import Expansion
from glmgen.expander.arrays import Array
from glmgen.kernels.compile import compile
from glmgen.model.exponential import exponential_form
from glmgen.model.family import Family
from glmgen.results.dispersion import dispersion_of
from glmgen.results.training import Training
from glmgen.solve.estimate import Settings, estimate
from glmgen.solve.parts import base_rows, counted, total_weight
from glmgen.solve.rank import column_squares
from glmgen.solve.start import row_maxima

if TYPE_CHECKING:
    from glmgen.results.fit import Fit


def statistic(fit: "Fit", name: str) -> float | None:
    """The "dispersion", "deviance" or "null_deviance", or None where it is not defined."""
    rows = fit._rows(f"the {name}")
    if not all(fit._recipe.constant[1:]):
        return None
    if name == "dispersion":
        if len(fit.family.links) == 1:
            return None if exponential_form(fit.family) is None else 1.0
        dispersion = dispersion_of(fit.family)
        if dispersion is None or rows.model.offsets[1] is not None:
            return None
        return dispersion.at(rows.beta[rows.model.slices[1]].sum())
    if name == "deviance":
        scaled = scaled_deviance(fit.family, rows.model, rows.beta)
    else:
        scaled = scaled_null_deviance(fit.family, rows)
    return None if math.isnan(scaled) else scaled * deviance_unit(fit)


def deviance_unit(fit: "Fit") -> float:
    """What turns the model's own, scaled deviance into the classical one."""
    return fit._rows("the deviance").unit if fit._is_classical else fit.dispersion or 1.0


def unit_deviances(family: Family, part: Expansion, beta: Array) -> Array:
    """For each row, unweighted and not multiplied by any dispersion. NaN if some row's likelihood has no bound."""
    u = part.predictors(beta)
    if family.support.low == -math.inf and dispersion_of(family) is not None:
        # A link such as the log keeps the mean from some responses, but the saturated model has no link.
        from glmgen.kernels.distribution import distribution

        u[:, 0] = distribution(family).parameters(u)[:, 0]
        unlinked = family.replace(links={**family.links, family.parameters[0]: "identity"})
        part = part.replace(base=compile(unlinked, part.base.backend))  # type: ignore[attr-defined]
    with np.errstate(all="ignore"):
        firsts, copies = _distinct_rows(family, part, u)
        _, best, has_settled = row_maxima(part.take(firsts), u[firsts])
        gains = np.maximum(2 * (best[copies] - base_rows(part, u, 0)[0]), 0.0)
    return gains if has_settled else np.full(part.n_rows, np.nan)


def _distinct_rows(family: Family, part: Expansion, u: Array) -> tuple[Any, Any]:
    """Rows with the same count have the same maximum. Gives one row of each kind, and each row's kind."""
    if not family.support.discrete or len(part.known) > 1 or (u[:, 1:] != u[:1, 1:]).any():
        return slice(None), slice(None)
    keys = sum((1j * column for column in part.known.values()), part.y)
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def scaled_deviance(family: Family, model: Expansion, beta: Array) -> float:
    return float(model.total(lambda part: counted(part, unit_deviances(family, part, beta)).sum()))


def scaled_null_deviance(family: Family, rows: Training) -> float:
    """The first slot keeps its offset, and an intercept if it had one. The others stay as they were fitted."""
    model = rows.model
    offsets: list[Any] = list(model.offsets)
    for slot, span in enumerate(model.slices[1:], 1):
        if span.stop > span.start:
            offsets[slot] = rows.beta[span.start] + (0.0 if offsets[slot] is None else offsets[slot])
    designs: list[Any] = [design.select([]) for design in model.designs]
    if _has_intercept(model):
        designs[0] = None
    null = model.replace(designs=designs, offsets=offsets)
    try:
        beta = estimate(null, None, None, Settings()).solution.coef
    except DataError:  # An offset alone may put the parameter out of range.
        return math.nan
    return scaled_deviance(family, null, beta)


def _has_intercept(model: Expansion) -> bool:
    sums = model.total(lambda part: part.assemble(1.0)[0])
    weight = total_weight(model)
    return bool(np.isclose(sums**2, weight * column_squares(model), rtol=1e-12, atol=0)[model.slices[0]].any())

"""Residuals of the fitted rows."""

from typing import Any

import numpy as np
import sympy as sp
from scipy.special import ndtri

from glmgen.arrays import Array
from glmgen.distributions.dispersion import with_precision
from glmgen.distributions.distribution import distribution
from glmgen.errors import DataError, renumbered
from glmgen.expander import Expansion
from glmgen.formula.roles import Role
from glmgen.inference.deviance import deviance_unit, unit_deviances
from glmgen.inference.estimate import Estimate, Training
from glmgen.inference.random_terms import random_terms
from glmgen.model.family import Family
from glmgen.model.features import late_entry, point_masses
from glmgen.solve.curvature.blocks import Blocks
from glmgen.solve.kinks import with_spread_kinks

KINDS = ("response", "pearson", "deviance", "quantile")
_FAR_TAIL = 1e-9


def residuals(estimate: Estimate, kind: str, seed: int | None) -> Array:
    if kind not in KINDS:
        raise DataError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
    rows, family = estimate.local_rows("a residual"), estimate.family
    model, law = rows.model.in_memory, distribution(family)
    u, data = model.predictors(rows.beta), model.data
    with renumbered(data.numbers.__getitem__):
        if kind == "quantile":
            estimate.require_distribution("quantile residuals")
            random = np.random.default_rng(seed)
            if estimate.has_random_effects:
                u = model.predictors(_with_drawn_effects(estimate, rows, random))
            return _quantile_residuals(family, model, u, random)
        if kind == "deviance":
            deviances = np.concatenate(model.reduce(lambda part: unit_deviances(family, part, rows.beta)))
            if np.isnan(deviances).any():
                problem = f"some row's likelihood under {family.name!r} has no maximum in its own first parameter"
                raise DataError(f"{problem}, so there are no deviance residuals. Ask for kind='quantile'.")
            scale = deviance_unit(estimate, rows) * data.or_ones(data.precision)
            return _sides(family, model, rows.beta, u) * np.sqrt(scale * deviances)
        gaps = model.y - law.mean(u, model.known)
        if kind == "response":
            return gaps / data.or_ones(data.trials)
        if family.working and family.variance is None:
            estimate.require_distribution("Pearson residuals")
        return gaps * np.sqrt(rows.unit * data.or_ones(data.precision) / law.variance(u, model.known))


def _with_drawn_effects(estimate: Estimate, rows: Training, random: np.random.Generator) -> Array:
    """The modes are shrunk toward their own rows, whose residuals are then too small. A draw given the rows is not.

    With A = P - H for the effects, A⁻¹ times noise of covariance -H and P has the covariance A⁻¹.
    """
    is_random, beta = estimate.recipe.of_role(Role.RANDOM)[rows.keep], rows.beta.copy()
    objective = with_spread_kinks(rows.objective, beta).conditional(is_random)(beta)
    model, new_effects = objective.model.in_memory, np.zeros(len(rows.keep))
    has_effects = np.array([span.stop > span.start for span in model.slices])
    sizes, vectors = np.linalg.eigh(-model.rows(beta[is_random])[2] * np.outer(has_effects, has_effects))
    roots = np.sqrt(np.maximum(np.nan_to_num(sizes), 0) / np.maximum(model.weights, 1e-300)[:, None])
    noise = model.assemble(np.einsum("njk,nk->nj", vectors, roots * random.normal(size=roots.shape)))[0]
    for term in random_terms(estimate):
        new_effects[term.places] = term.draw(len(term.places), random)
    noise += (rows.random_precision @ new_effects)[rows.keep][is_random]
    beta[is_random] += Blocks.of(objective, beta[is_random]).solve(noise)
    return beta


def _sides(family: Family, model: Expansion, beta: Array, u: Array) -> Array:
    """1 where a row is higher than its fit, and -1 where it is lower. The score says so for a censored row too."""
    from scipy.stats import rankdata

    scores = model.rows(beta, 1)[1][:, 0]
    if family.mean is None or family.mean.has(sp.Piecewise):  # The mean may be slow to find, or infinite.
        rising = np.cov(rankdata(model.y), rankdata(scores))[0, 1] if len(u) > 1 else 1.0
    else:
        rising = distribution(family).mean_gradient(u, model.known)[:, 0]
    return np.sign(scores) * np.where(rising < 0, -1.0, 1.0)


def _quantile_residuals(family: Family, model: Expansion, u: Array, random: np.random.Generator) -> Array:
    """Dunn and Smyth's: normal if the model is right, and drawn at random within what was observed."""
    y, known, law, support = model.y, model.known, distribution(family), family.support
    u, shares = with_precision(family, u, model.data.precision), random.random(len(y))
    before = y - 1 if support.discrete else np.nextafter(y, -np.inf)
    if support.values is not None:
        before = np.array(support.values)[np.searchsorted(support.values, y) - 1]

    def ranges(u: Array) -> Array:
        """Ranges of the cdf that a row could stand for: its value, a tail, or an interval up to a known column."""
        lower = upper = law.cdf(y, u, known)
        if support.discrete or point_masses(family):
            lower = np.where(y > support.low, law.cdf(np.where(y > support.low, before, y), u, known), 0.0)
        others: list[Any] = [(lower, 1.0), (upper, 1.0), (0.0, upper)] if is_flagged else []
        others += [(upper, law.cdf(column, u, known)) for column in known.values() if is_flagged]
        return np.array([np.broadcast_arrays(*pair) for pair in [(lower, upper), *others]])

    def unwatched(u: Array) -> Array | float:
        """A row that entered late is compared only with those that would have been seen."""
        entry = late_entry(family)
        return 0.0 if entry is None else law.cdf(known[entry], u, known)

    def matches(u: Array, found: Array) -> Any:
        probability = np.exp(model.base(u, y, known, order=0)[0]) * (1 - unwatched(u))
        return np.isclose(found[:, 1] - found[:, 0], probability, rtol=1e-6, atol=0)

    # A row is censored if its probability is that of a range, and no coincidence: at other predictors too.
    is_flagged = any(column.is_binary for column in family.known.values())
    found = ranges(u)
    which = (matches(u, found) & matches(u + 0.01, ranges(u + 0.01))).argmax(axis=0) if is_flagged else 0
    lower, upper = (found[which, :, np.arange(len(y))].T - unwatched(u)) / (1 - unwatched(u))
    values = ndtri(lower + shares * (upper - lower))
    if not is_flagged and (is_far := lower > 1 - _FAR_TAIL).any():
        far_known = {name: column[is_far] for name, column in known.items()}
        larger, smaller = (np.exp(law.log_survival(ends[is_far], u[is_far], far_known)) for ends in (before, y))
        values[is_far] = -ndtri(larger + shares[is_far] * (smaller - larger))
    return values

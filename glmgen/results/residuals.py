"""Residuals of the fitted rows."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from glmgen.errors import DataError
from glmgen.expander.arrays import Array
from glmgen.kernels.distribution import distribution
from glmgen.results.deviance import deviance_unit, unit_deviances
from glmgen.results.dispersion import dispersion_of

if TYPE_CHECKING:
    from glmgen.results.fit import Fit

KINDS = ("response", "pearson", "deviance", "quantile")
_FAR_TAIL = 1e-9


def residuals(fit: "Fit", kind: str, seed: int | None) -> Array:
    if kind not in KINDS:
        raise DataError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
    rows = fit._rows("residuals")
    model, law = rows.model, distribution(fit.family)
    u = model.predictors(rows.beta)
    if kind == "quantile":
        return _quantile_residuals(fit, u, np.random.default_rng(seed))
    gaps = model.y - law.mean(u, model.known)
    if kind == "response":
        return gaps / rows.trials
    if kind == "pearson":
        return gaps * np.sqrt(rows.unit * rows.precision / law.variance(u, model.known))
    deviances = np.concatenate(model.reduce(lambda part: unit_deviances(fit.family, part, rows.beta)))
    return np.sign(gaps) * np.sqrt(deviance_unit(fit) * rows.precision * deviances)


def _quantile_residuals(fit: "Fit", u: Array, random: np.random.Generator) -> Array:
    """Dunn and Smyth's: normal if the model is right, and drawn at random within each jump of the CDF."""
    fit._require_distribution("quantile residuals")
    rows, support = fit._rows("residuals"), fit.family.support
    y, known, law = rows.model.y, rows.model.known, distribution(fit.family)
    if np.any(rows.precision != 1):
        if (dispersion := dispersion_of(fit.family)) is None:
            raise DataError(f"with weights=, the family {fit.family.name!r} gives no distribution for a row")
        u[:, 1] = dispersion.predictor(rows.unit / np.where(rows.precision > 0, rows.precision, 1.0))
    before, shares = y, random.random(len(y))
    if support.discrete:
        before = y - 1 if support.values is None else np.array(support.values)[np.searchsorted(support.values, y) - 1]
    upper = law.cdf(y, u, known)
    lower = law.cdf(np.where(y > support.low, before, y), u, known) if support.discrete else upper
    lower = np.where(y > support.low, lower, 0.0)
    values = ndtri(lower + shares * (upper - lower))
    if (is_far := lower > 1 - _FAR_TAIL).any():
        far_known = {name: column[is_far] for name, column in known.items()}
        larger, smaller = (law.survival(ends[is_far], u[is_far], far_known) for ends in (before, y))
        values[is_far] = -ndtri(larger + shares[is_far] * (smaller - larger))
    return values

"""The classical GLM, with the conventions of R's `glm`, on the same compiler, expander and loop as `fit`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from glmgen.errors import DataError, GlmgenWarning, warn
from glmgen.expander import Expansion
from glmgen.expander.arrays import Array
from glmgen.frontend.data import read_frame
from glmgen.frontend.fitting import as_fit, run, with_warnings
from glmgen.frontend.inputs import Inputs
from glmgen.kernels.compile import compile
from glmgen.kernels.distribution import distribution
from glmgen.model.catalogue import as_family
from glmgen.model.exponential import exponential_form
from glmgen.model.family import Family
from glmgen.model.links import Link
from glmgen.results.dispersion import dispersion_of
from glmgen.results.fit import Fit
from glmgen.results.recipe import source_of
from glmgen.results.training import PRECISION
from glmgen.solve.estimate import Estimate, Settings
from glmgen.solve.parts import counted, row_weights, split, thinned, total_weight
from glmgen.solve.start import SEARCH_ROWS, constant_predictors


class Convention(NamedTuple):
    """What R means by a family's name.

    Attributes:
        is_quasi: The dispersion is estimated though the density has none, and there is no likelihood.
        takes_shares: The response is a share, and the weights are its trials.
        weights_repeat: In the log-likelihood alone, weights repeat a row instead of dividing its dispersion.
    """

    family: Family | str
    link: str | None = None
    is_quasi: bool = False
    takes_shares: bool = False
    weights_repeat: bool = False


CONVENTIONS = {
    "gaussian": Convention("gaussian", "identity"),
    "binomial": Convention("binomial", "logit", takes_shares=True),
    "poisson": Convention("poisson", "log"),
    "gamma": Convention("gamma", "inverse", weights_repeat=True),
    "inverse_gaussian": Convention("inverse_gaussian", "inverse_squared", weights_repeat=True),
    "quasibinomial": Convention("binomial", "logit", is_quasi=True, takes_shares=True),
    "quasipoisson": Convention("poisson", "log", is_quasi=True),
}
# A dispersion below this share of the response's own is the rounding error of an exact fit.
_LEAST_DISPERSION = 1e-24


def glm(
    formula: str,
    data: Any,
    *,
    family: Family | str = "gaussian",
    link: str | Link | None = None,
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    known: Mapping[Any, Any] | None = None,
    start: ArrayLike | None = None,
    method: str = "auto",
    linear_solver: str = "auto",
    max_iter: int | None = None,
    backend: str = "auto",
) -> Fit:
    """Fit a GLM as R does: expected information, Pearson's dispersion, and R's AIC. Other arguments are `fit`'s.

    Args:
        family: "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "quasibinomial", "quasipoisson", or
            any exponential family.
        link: The mean's link. The default is R's for those names, and otherwise the family's own.
        weights: Each row's precision: its variance is divided by this. For binomial shares, the number of trials.
        freq_weights: How many observations each row stands for.
    """
    convention = CONVENTIONS.get(family, Convention(family)) if isinstance(family, str) else Convention(family)
    family = _linked(as_family(convention.family), link or convention.link)
    dispersion, held = dispersion_of(family), family.parameter_names[1:]
    if convention.takes_shares:
        if known:
            raise DataError("in glm the binomial response is a share: give the trials as weights=, not known=")
        known = dict.fromkeys(family.known_names, 1.0)
    if isinstance(offset, Mapping):
        raise DataError("glm has one predictor, so offset= is a column's name, an array or a number")
    inputs = read_frame(family, formula, data, "~ 0", known, offset, {"weights": weights, "freq_weights": freq_weights})
    inputs.recipe.weights = {
        "trials" if convention.takes_shares else "precision": 1.0 if weights is None else source_of(weights)
    }
    precision: Any
    counts, precision = inputs.read_weights("freq_weights"), inputs.read_weights("weights")
    n, trials = len(inputs.y), None
    if convention.takes_shares:
        trials, precision = _count_successes(inputs, precision)
    if isinstance(convention.family, str) and (convention.is_quasi or convention.takes_shares):
        family = _allowing_fractions(family, inputs, convention.is_quasi)
    elif family.support.name == "count" and not (np.floor(inputs.y) == inputs.y).all():
        raise DataError(
            f"{inputs.recipe.response} is outside the support 'count' of the family {family.name!r}, for it is not "
            "always whole. For rates, fit the counts with offset(log(exposure)), or use the family 'quasipoisson'."
        )

    # Precision and repetition both multiply a row's log-likelihood. They part ways in nobs and in the sandwich.
    both = counts if precision is None else precision if counts is None else counts * precision
    model = inputs.expansion(family, compile(family, backend), both)
    observations = counts if precision is None else (precision > 0) * (1 if counts is None else counts)
    nobs, precision = n if observations is None else observations.sum(), 1.0 if precision is None else precision
    settings, unit = Settings(method, linear_solver, max_iter), 1.0
    if dispersion is not None:
        unit = dispersion.at(_rough_dispersion_predictor(model))
        model = model.replace(offsets=[model.offsets[0], dispersion.predictor(unit)[0]])
    found = run(family, inputs, model, None, start, settings)

    estimated = 1.0
    if dispersion is not None or convention.is_quasi:
        df = nobs - found.keep.sum()
        estimated = unit * _pearson(family, found) / df if df > 0 else math.nan
        # At its own dispersion, the model's information is the covariance's inverse, and the stopping rule is exact.
        rough, unit = unit, max(estimated, _LEAST_DISPERSION * unit) if df > 0 else unit
        if dispersion is None:
            precision = precision / unit
            changes: dict[str, Any] = {"weights": precision if counts is None else counts * precision}
        else:
            changes = {"offsets": [model.offsets[0], dispersion.predictor(unit)[0]]}
            inputs.recipe.offsets[held[0]] = float(changes["offsets"][1])
        found = _rescaled(family, inputs, found, changes, settings, refit=1e-16 < unit / rough < 0.5)
        estimated = unit * _pearson(family, found) / df if df > 0 else math.nan

    result = as_fit(family, inputs, found, float(nobs))
    result._is_classical, result._is_quasi = True, convention.is_quasi
    result._estimates_dispersion = dispersion is not None or convention.is_quasi
    result._statistics["dispersion"] = estimated
    rows = result._rows("")
    rows.counts, rows.precision, rows.trials, rows.unit = counts, precision, 1.0 if trials is None else trials, unit
    if convention.is_quasi:
        result.loglik = math.nan
    elif dispersion is not None:
        result.loglik = _loglik(result, convention.weights_repeat)
    return with_warnings(result)


@lru_cache(maxsize=256)
def _linked(family: Family, link: str | Link | None) -> Family:
    if link is not None:
        family = family.replace(links={**family.links, family.parameters[0]: link})
    if exponential_form(family) is None or (len(family.links) > 1 and dispersion_of(family) is None):
        raise DataError(
            f"glm needs an exponential family with a mean and at most a dispersion, but {family.name!r} is not one. "
            "Use glmgen.fit, which takes any family."
        )
    return family


def _count_successes(inputs: Inputs, weights: Array | None) -> tuple[Array | None, Array | None]:
    """Turn shares into successes. Gives the trials, and the precision that leaves out the rows with none."""
    inputs.each(_check_shares)
    if weights is None:
        return None, None
    trials: Any = np.where(weights > 0, weights, 1.0)
    successes: Any = np.where(weights > 0, inputs.y * trials, 0.0)
    # A share that was written to a few digits misses its whole number of successes a little.
    is_whole = np.abs(successes - np.round(successes)).max() < 1e-3 and (trials == np.round(trials)).all()
    inputs.y, inputs.known = np.round(successes) if is_whole else successes, dict.fromkeys(inputs.known, trials)
    return trials, None if weights.min() > 0 else np.sign(weights)


def _check_shares(inputs: Inputs) -> None:
    if not (is_share := (inputs.y >= 0) & (inputs.y <= 1)).all():
        row = int(is_share.argmin())
        with inputs.original_rows():
            raise DataError(
                f"{inputs.recipe.response} is {inputs.y[row]} in row {row}, but a binomial response is a share "
                "between 0 and 1. Divide it by the trials, and give those as weights=."
            )


def _allowing_fractions(family: Family, inputs: Inputs, is_quasi: bool) -> Family:
    if all((np.floor(column) == column).all() for column in (inputs.y, *inputs.known.values())):
        return family
    if not is_quasi:
        advice = "Give the trials as weights=, or use the family 'quasibinomial'."
        warn(GlmgenWarning(f"{inputs.recipe.response} times its trials is not a whole number. {advice}"))
    return with_fractions(family, keeps_constants=not is_quasi)


@lru_cache(maxsize=256)
def with_fractions(family: Family, keeps_constants: bool = False) -> Family:
    """A family of counts, for responses that need not be whole. Its estimating equations still hold."""
    changes = {"support": "nonnegative", "known": dict.fromkeys(family.known, "positive"), "cdf": None}
    if family.density is not None and not keeps_constants:
        changes["log_density"] = sp.log(family.density.as_independent(*family.parameters, as_Add=False)[1])
    return family.replace(**changes)


def _rough_dispersion_predictor(model: Expansion) -> float:
    """That of a model with no terms, which has the response's units."""
    with np.errstate(all="ignore"):
        return float(constant_predictors(thinned(model.replace(weights=None), SEARCH_ROWS), [0, 1])[1])


def _pearson(family: Family, found: Estimate) -> float:
    """Pearson's statistic, in units of the model's own dispersion."""
    beta = found.solution.coef

    def of_part(part: Expansion) -> float:
        law, u = distribution(family), part.predictors(beta)
        squares = (part.y - law.mean(u, part.known)) ** 2
        with np.errstate(all="ignore"):
            return counted(part, np.where(squares == 0, 0.0, squares / law.variance(u, part.known))).sum()

    return float(split(found.objective)[0].total(of_part))


def _rescaled(
    family: Family, inputs: Inputs, found: Estimate, changes: dict[str, Any], settings: Settings, refit: bool
) -> Estimate:
    model = split(found.objective)[0].replace(**changes)
    if refit and found.solution.converged:
        again = run(family, inputs, model, None, found.solution.coef, replace(settings, method="auto"))
        if again.solution.converged and again.keep.all():
            found.solution.coef = again.solution.coef
    return replace(found, objective=model)


def _loglik(result: Fit, weights_repeat: bool) -> float:
    """R's: at the dispersion that is the mean deviance, which is the maximum for a Gaussian."""
    family, rows = result.family, result._rows("")
    if not result.deviance:
        return math.inf
    model, count = (rows.model, total_weight(rows.model)) if weights_repeat else (rows.by_observation(), result.nobs)
    return model.total(partial(_at_dispersion, family, rows.model.base, rows.beta, result.deviance / count))


def _at_dispersion(family: Family, kernel: Any, beta: Array, value: float, part: Expansion) -> float:
    """The log-likelihood when each row has this dispersion, divided by its precision if the part carries that."""
    known, dispersion = dict(part.known), dispersion_of(family)
    assert dispersion is not None
    precision = known.pop(PRECISION, np.ones(part.n_rows))
    u = dispersion.predictor(value / np.where(precision > 0, precision, 1.0))
    weights = row_weights(part) * (precision > 0)
    return part.replace(base=kernel, known=known, weights=weights, offsets=[part.offsets[0], u])(beta, 0)[0]

"""What R's `glm` means by a family, and by its response."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from glmgen.distributions.dispersion import dispersion_of
from glmgen.errors import DataError, GlmgenWarning, RowError, warn
from glmgen.expander import Expansion
from glmgen.inputs.recipe import Inputs
from glmgen.model.catalogue import as_family
from glmgen.model.exponential import exponential_form
from glmgen.model.family import Family
from glmgen.model.links import Link


class Convention(NamedTuple):
    """In a quasi family the dispersion is estimated though the density has none, and there is no likelihood."""

    family: Family | str
    link: str | None = None
    is_quasi: bool = False


CONVENTIONS = {
    "gaussian": Convention("gaussian", "identity"),
    "binomial": Convention("binomial", "logit"),
    "poisson": Convention("poisson", "log"),
    "gamma": Convention("gamma", "inverse"),
    "inverse_gaussian": Convention("inverse_gaussian", "inverse_squared"),
    "quasibinomial": Convention("binomial", "logit", is_quasi=True),
    "quasipoisson": Convention("poisson", "log", is_quasi=True),
}
# A share that was written to a few digits misses its whole number of successes by less than this.
_ROUNDED_SHARE = 1e-3


def read_family(given: Family | str, link: str | Link | None) -> tuple[Family, bool]:
    """The family with its link, and whether it is a quasi family."""
    convention = CONVENTIONS.get(given, Convention(given)) if isinstance(given, str) else Convention(given)
    return _linked(as_family(convention.family), link or convention.link), convention.is_quasi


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


@lru_cache(maxsize=256)
def with_fractions(family: Family, keeps_constants: bool = False) -> Family:
    """A family of counts, for responses that need not be whole. Its estimating equations still hold."""
    changes = {"support": "nonnegative", "known": dict.fromkeys(family.known, "positive"), "cdf": None}
    if family.density is not None and not keeps_constants:
        changes["log_density"] = sp.log(family.density.as_independent(*family.parameters, as_Add=False)[1])
    return family.replace(**changes)


def as_successes(inputs: Inputs, trials: str) -> Inputs:
    """The response is a share and the weights are its trials; or `cbind` has given the successes and the trials."""
    if inputs.recipe.known[trials] is None:
        recipe = replace(inputs.recipe, known={trials: 1.0}, weights={"trials": None})
        return replace(inputs, recipe=recipe, likelihood=inputs.likelihood.map(partial(_over_trials, trials)))
    is_whole = all(inputs.likelihood.reduce(partial(_checked_shares, inputs.recipe.response)))
    recipe = replace(inputs.recipe, weights={"trials": inputs.recipe.weights["precision"]})
    return replace(inputs, recipe=recipe, likelihood=inputs.likelihood.map(partial(_from_shares, trials, is_whole)))


def _over_trials(trials: str, part: Expansion) -> Expansion:
    return part.replace(trials=part.known[trials])


def _checked_shares(response: str, part: Expansion) -> bool:
    """Gives whether they come to whole numbers of successes. The share of no trials is not looked at."""
    trials = part.data.or_ones(part.data.precision)
    shares = np.where(trials > 0, part.y, 0.0)
    if not (is_share := (shares >= 0) & (shares <= 1)).all():
        row = is_share.argmin()
        raise RowError(
            f"{response} is {shares[row]} in ",
            part.data.numbers[row],
            ", but a binomial response is a share between 0 and 1. Divide it by the trials, and give those as "
            "weights=, or write cbind(successes, failures).",
        )
    return np.abs(shares * trials - np.round(shares * trials)).max() < _ROUNDED_SHARE and (trials % 1 == 0).all()


def _from_shares(name: str, is_whole: bool, part: Expansion) -> Expansion:
    if (weights := part.data.precision) is None:
        return part
    trials, successes = np.where(weights > 0, weights, 1.0), np.where(weights > 0, part.y * weights, 0.0)
    y = np.round(successes) if is_whole else successes
    return part.replace(y=y, known={name: trials}, trials=trials, precision=np.sign(weights))


def for_the_response(family: Family, inputs: Inputs, is_quasi: bool, takes_shares: bool) -> Family:
    """The family, or its twin for fractions where the counts are not whole and R allows that."""
    if family.support.name != "count" or all(inputs.likelihood.reduce(partial(_is_whole, takes_shares))):
        return family
    if not is_quasi and not takes_shares:
        raise DataError(
            f"{inputs.recipe.response} is outside the support 'count' of the family {family.name!r}, for it is not "
            "always whole. For rates, fit the counts with offset(log(exposure)), or use the family 'quasipoisson'."
        )
    if not is_quasi:
        advice = "Give the trials as weights=, or use the family 'quasibinomial'."
        warn(GlmgenWarning(f"{inputs.recipe.response} times its trials is not a whole number. {advice}"))
    return with_fractions(family, keeps_constants=not is_quasi)


def _is_whole(with_known: bool, part: Expansion) -> bool:
    return not any(
        (np.floor(column) < column).any() for column in (part.y, *(part.known.values() if with_known else ()))
    )

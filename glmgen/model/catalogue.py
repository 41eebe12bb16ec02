"""The catalogue by name."""

from collections.abc import Callable
from difflib import get_close_matches
from functools import cache

from glmgen.errors import DeclarationError
from glmgen.model.continuous import (
    beta,
    exponential,
    gamma,
    gaussian,
    gumbel,
    inverse_gaussian,
    log_logistic,
    logistic,
    lognormal,
    lomax,
    rayleigh,
    student_t,
    weibull,
)
from glmgen.model.discrete import (
    bernoulli,
    beta_binomial,
    binomial,
    categorical,
    geometric,
    logarithmic,
    negative_binomial,
    ordinal,
    poisson,
)
from glmgen.model.family import Family

CATALOGUE: dict[str, Callable[..., Family]] = {
    declare.__name__: declare
    for declare in (
        *(bernoulli, binomial, beta_binomial, categorical, ordinal),
        *(poisson, geometric, negative_binomial, logarithmic),
        *(gaussian, student_t, logistic, gumbel),
        *(exponential, gamma, inverse_gaussian, lognormal, weibull, log_logistic, lomax, rayleigh, beta),
    )
}


def as_family(family: Family | str) -> Family:
    """Accept a family, or a catalogue name for that family with its default links."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str):
        return _by_name(family)
    hint = f" Call it: {family.__name__}()." if family in CATALOGUE.values() else ""
    raise DeclarationError(f"a family is a Family or a catalogue name, not {type(family).__name__}.{hint}")


@cache
def _by_name(name: str) -> Family:
    if name not in CATALOGUE:
        close = get_close_matches(name.lower(), CATALOGUE, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"It has {', '.join(CATALOGUE)}."
        raise DeclarationError(f"the catalogue has no family {name!r}. {hint}")
    return CATALOGUE[name]()

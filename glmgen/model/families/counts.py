"""Families for counts."""

import sympy as sp
from sympy import Eq, Piecewise, exp, factorial, gamma, log, oo, sqrt

from glmgen.model.families.parts import LinkLike, beta_cdf
from glmgen.model.family import Family

_y, _p, _mu, _phi, _theta, _nu, _shape, _scale, _j = sp.symbols("y p mu phi theta nu shape scale j")


def poisson(mu: LinkLike = "log") -> Family:
    """Counts with mean and variance mu."""
    return Family(
        "poisson", density=_mu**_y * exp(-_mu) / factorial(_y), response=_y, support="count", links={_mu: mu},
        mean=_mu, variance=_mu, cdf=sp.uppergamma(_y + 1, _mu) / gamma(_y + 1),
    )  # fmt: skip


def geometric(p: LinkLike = "logit") -> Family:
    """Failures before the first success, each trial succeeding with probability p."""
    return Family(
        "geometric", density=_p * (1 - _p) ** _y, response=_y, support="count", links={_p: p},
        mean=(1 - _p) / _p, variance=(1 - _p) / _p**2, cdf=1 - (1 - _p) ** (_y + 1),
    )  # fmt: skip


def negative_binomial(mu: LinkLike = "log", theta: LinkLike = "log") -> Family:
    """Counts with mean mu and variance mu + mu²/theta."""
    share = _theta / (_theta + _mu)
    density = gamma(_y + _theta) / (gamma(_theta) * factorial(_y)) * share**_theta * (_mu / (_theta + _mu)) ** _y
    return Family(
        "negative_binomial", density=density, response=_y, support="count", links={_mu: mu, _theta: theta},
        mean=_mu, variance=_mu + _mu**2 / _theta, cdf=sp.betainc_regularized(_theta, _y + 1, 0, share),
    )  # fmt: skip


def logarithmic(p: LinkLike = "logit") -> Family:
    """Fisher's log-series on 1, 2, …, with probabilities proportional to p^y / y."""
    return Family(
        "logarithmic", density=-(_p**_y) / (_y * log(1 - _p)), response=_y, support="positive count", links={_p: p},
        mean=-_p / ((1 - _p) * log(1 - _p)),
    )  # fmt: skip


def negative_binomial_1(mu: LinkLike = "log", phi: LinkLike = "log") -> Family:
    """NB1: counts with mean mu and variance mu·(1 + phi)."""
    size = _mu / _phi
    density = gamma(_y + size) / (gamma(size) * factorial(_y)) * _phi**_y / (1 + _phi) ** (_y + size)
    return Family(
        "negative_binomial_1", density=density, response=_y, support="count", links={_mu: mu, _phi: phi},
        mean=_mu, variance=_mu * (1 + _phi), cdf=beta_cdf(size, _y + 1, 1 / (1 + _phi)),
    )  # fmt: skip


def generalized_poisson(mu: LinkLike = "log", phi: LinkLike = "log") -> Family:
    """Consul's, with mean mu and variance mu·(1 + phi·mu)²."""
    rate = _mu / (1 + _phi * _mu)
    density = rate**_y * (1 + _phi * _y) ** (_y - 1) * exp(-rate * (1 + _phi * _y)) / factorial(_y)
    return Family(
        "generalized_poisson", density=density, response=_y, support="count", links={_mu: mu, _phi: phi},
        mean=_mu, variance=_mu * (1 + _phi * _mu) ** 2,
    )  # fmt: skip


def double_poisson(mu: LinkLike = "log", phi: LinkLike = "log") -> Family:
    """Efron's, with its exact constant. The mean is about mu, and the variance about phi·mu."""

    def weight(k: sp.Symbol) -> sp.Expr:
        return exp(-k) * k**k / factorial(k) * exp(k * (1 + log(_mu)) / _phi) / k ** (k / _phi)

    return Family(
        "double_poisson", density=weight(_y) / sp.Sum(weight(_j), (_j, 0, oo)), response=_y, support="count",
        links={_mu: mu, _phi: phi},
    )  # fmt: skip


def conway_maxwell_poisson(mu: LinkLike = "log", nu: LinkLike = "log") -> Family:
    """Probabilities proportional to (mu^y / y!)^nu. The mean is about mu, and the variance about mu/nu."""
    weight = _mu ** (_nu * _y) / factorial(_y) ** _nu
    return Family(
        "conway_maxwell_poisson", density=weight / sp.Sum(weight.subs(_y, _j), (_j, 0, oo)), response=_y,
        support="count", links={_mu: mu, _nu: nu},
    )  # fmt: skip


def discrete_weibull(scale: LinkLike = "log", shape: LinkLike = "log") -> Family:
    """The whole part of a Weibull lifetime."""
    beyond = exp(-(((_y + 1) / _scale) ** _shape))
    return Family(
        "discrete_weibull", response=_y, support="count", links={_scale: scale, _shape: shape}, cdf=1 - beyond,
        density=Piecewise((1 - beyond, Eq(_y, 0)), (exp(-((_y / _scale) ** _shape)) - beyond, True)),
    )  # fmt: skip


def skellam(mu: LinkLike = "log", nu: LinkLike = "log") -> Family:
    """The difference of two Poisson counts, with means mu and nu."""
    density = exp(-_mu - _nu) * (_mu / _nu) ** (_y / 2) * sp.besseli(_y, 2 * sqrt(_mu * _nu))
    return Family(
        "skellam", density=density, response=_y, support=sp.S.Integers, links={_mu: mu, _nu: nu},
        mean=_mu - _nu, variance=_mu + _nu,
    )  # fmt: skip


def borel(p: LinkLike = "logit") -> Family:
    """The size 1, 2, … of an outbreak in which each case causes a Poisson number of others, with mean p."""
    return Family(
        "borel", density=exp(-_p * _y) * (_p * _y) ** (_y - 1) / factorial(_y), response=_y, support="positive count",
        links={_p: p}, mean=1 / (1 - _p), variance=_p / (1 - _p) ** 3,
    )  # fmt: skip

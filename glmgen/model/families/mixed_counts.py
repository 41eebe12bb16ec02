"""Families for counts with long tails, most of them mixtures of Poisson counts."""

import sympy as sp
from sympy import Piecewise, exp, factorial, gamma, log, oo, pi, sqrt

from glmgen.model.families.parts import HALF, LinkLike, normal_density
from glmgen.model.family import Family

_y, _mu, _phi, _sigma, _nu, _shape, _j = sp.symbols("y mu phi sigma nu shape j")


def poisson_inverse_gaussian(mu: LinkLike = "log", phi: LinkLike = "log") -> Family:
    """Poisson, with an inverse Gaussian rate. The mean is mu, and the variance mu + phi·mu²."""
    root = sqrt(1 + 2 * _phi * _mu)
    bessel = exp(1 / _phi) * sp.besselk(_y - HALF, root / _phi)
    return Family(
        "poisson_inverse_gaussian", density=sqrt(2 * root / (pi * _phi)) * (_mu / root) ** _y * bessel / factorial(_y),
        response=_y, support="count", links={_mu: mu, _phi: phi}, mean=_mu, variance=_mu + _phi * _mu**2,
    )  # fmt: skip


def sichel(mu: LinkLike = "log", sigma: LinkLike = "log", nu: LinkLike = "identity") -> Family:
    """Poisson, with a generalised inverse Gaussian rate and the mean mu. At nu = -1/2 the rate is inverse Gaussian."""
    unit = sp.besselk(_nu, 1 / _sigma)
    rate = _mu * unit / sp.besselk(_nu + 1, 1 / _sigma)
    root = sqrt(1 + 2 * _sigma * rate)
    return Family(
        "sichel", density=rate**_y * sp.besselk(_y + _nu, root / _sigma) / (factorial(_y) * root ** (_y + _nu) * unit),
        response=_y, support="count", links={_mu: mu, _sigma: sigma, _nu: nu}, mean=_mu,
    )  # fmt: skip


def delaporte(mu: LinkLike = "log", sigma: LinkLike = "log", nu: LinkLike = "logit") -> Family:
    """A Poisson count with mean nu·mu, plus a negative binomial one with mean (1 - nu)·mu and theta = 1/sigma."""
    odds = _mu * _sigma * (1 - _nu)
    mixed = gamma(_j + 1 / _sigma) / (gamma(1 / _sigma) * factorial(_j)) * odds**_j / (1 + odds) ** (_j + 1 / _sigma)
    plain = exp(-_mu * _nu) * (_mu * _nu) ** (_y - _j) / factorial(_y - _j)
    return Family(
        "delaporte", density=sp.Sum(mixed * plain, (_j, 0, _y)), response=_y, support="count",
        links={_mu: mu, _sigma: sigma, _nu: nu}, mean=_mu, variance=_mu + _sigma * (_mu * (1 - _nu)) ** 2,
    )  # fmt: skip


def poisson_lognormal(mu: LinkLike = "identity", sigma: LinkLike = "log") -> Family:
    """Poisson, with a rate whose log is normal with mean mu and standard deviation sigma."""
    log_rate, mean = _mu + _sigma * _j, exp(_mu + _sigma**2 / 2)
    small = sp.Integral(exp(_y * log_rate - exp(log_rate)) * normal_density(_j), (_j, -oo, oo))
    # In that form a large count's derivatives cancel, so its variable is the log of the rate over the count.
    large = sp.Integral(exp(_y * (1 + _j - exp(_j))) * normal_density((_j + log(_y) - _mu) / _sigma), (_j, -oo, oo))
    mixed = Piecewise((small, _y < 500), (large * _y**_y * exp(-_y) / _sigma, True))
    return Family(
        "poisson_lognormal", density=mixed / factorial(_y), response=_y, support="count",
        links={_mu: mu, _sigma: sigma}, mean=mean, variance=mean + mean**2 * (exp(_sigma**2) - 1),
    )  # fmt: skip


def beta_negative_binomial(mu: LinkLike = "log", sigma: LinkLike = "log", nu: LinkLike = "log") -> Family:
    """Negative binomial with theta = 1/nu, whose probability is beta. The mean is mu, and sigma lengthens the tail."""
    size, a, b = 1 / _nu, 1 / _sigma + 1, _mu * _nu / _sigma
    density = gamma(_y + size) / (gamma(size) * factorial(_y)) * sp.beta(a + size, b + _y) / sp.beta(a, b)
    return Family(
        "beta_negative_binomial", density=density, response=_y, support="count",
        links={_mu: mu, _sigma: sigma, _nu: nu}, mean=_mu,
    )  # fmt: skip


def waring(mu: LinkLike = "log", sigma: LinkLike = "log") -> Family:
    """Geometric, with a beta probability. The mean is mu, and the tail falls as y^(-2 - 1/sigma)."""
    a, b = 1 / _sigma + 1, _mu / _sigma
    return Family(
        "waring", density=sp.beta(a + 1, b + _y) / sp.beta(a, b), response=_y, support="count",
        links={_mu: mu, _sigma: sigma}, mean=_mu, cdf=1 - sp.beta(a, b + _y + 1) / sp.beta(a, b),
    )  # fmt: skip


def yule_simon(shape: LinkLike = "log") -> Family:
    """Counts 1, 2, … from preferential attachment. The tail falls as y^(-1 - shape)."""
    return Family(
        "yule_simon", density=_shape * sp.beta(_y, _shape + 1), response=_y, support="positive count",
        links={_shape: shape}, mean=Piecewise((_shape / (_shape - 1), _shape > 1)),
        cdf=1 - _y * sp.beta(_y, _shape + 1),
    )  # fmt: skip


def zipf(shape: LinkLike = "log") -> Family:
    """Ranks 1, 2, …, with probabilities proportional to y^(-1 - shape)."""
    total = sp.zeta(_shape + 1)
    return Family(
        "zipf", density=_y ** (-1 - _shape) / total, response=_y, support="positive count", links={_shape: shape},
        mean=Piecewise((sp.zeta(_shape) / total, _shape > 1)), cdf=1 - sp.zeta(_shape + 1, _y + 1) / total,
    )  # fmt: skip

"""Families for lifetimes."""

import sympy as sp
from sympy import Eq, Piecewise, exp, log, pi, sqrt

from glmgen.model.families.parts import HALF, LinkLike, gamma_cdf, normal_density
from glmgen.model.family import Family
from glmgen.special import Phi

_y, _mu, _sigma, _scale, _shape, _rate, _Q = sp.symbols("y mu sigma scale shape rate Q")


def exponential(mu: LinkLike = "log") -> Family:
    """Waiting times with mean mu."""
    return Family(
        "exponential", density=exp(-_y / _mu) / _mu, response=_y, support="positive", links={_mu: mu},
        mean=_mu, variance=_mu**2, cdf=1 - exp(-_y / _mu),
    )  # fmt: skip


def weibull(scale: LinkLike = "log", shape: LinkLike = "log") -> Family:
    """Lifetimes with survival exp(-(y/scale)^shape)."""
    hazard, first = (_y / _scale) ** _shape, sp.gamma(1 + 1 / _shape)
    return Family(
        "weibull", density=_shape / _y * hazard * exp(-hazard), response=_y, support="positive",
        links={_scale: scale, _shape: shape}, mean=_scale * first,
        variance=_scale**2 * (sp.gamma(1 + 2 / _shape) - first**2), cdf=1 - exp(-hazard),
    )  # fmt: skip


def lognormal(mu: LinkLike = "identity", sigma: LinkLike = "log") -> Family:
    """log y is normal, with mean mu and standard deviation sigma."""
    z = (log(_y) - _mu) / _sigma
    return Family(
        "lognormal", density=exp(-(z**2) / 2) / (_y * _sigma * sqrt(2 * pi)), response=_y, support="positive",
        links={_mu: mu, _sigma: sigma}, mean=exp(_mu + _sigma**2 / 2),
        variance=(exp(_sigma**2) - 1) * exp(2 * _mu + _sigma**2), cdf=Phi(z),
    )  # fmt: skip


def log_logistic(scale: LinkLike = "log", shape: LinkLike = "log") -> Family:
    """Lifetimes with median `scale` and odds of failure (y/scale)^shape."""
    odds, angle = (_y / _scale) ** _shape, pi / _shape
    return Family(
        "log_logistic", density=_shape / _y * odds / (1 + odds) ** 2, response=_y, support="positive",
        links={_scale: scale, _shape: shape}, mean=sp.Piecewise((_scale * angle / sp.sin(angle), _shape > 1)),
        cdf=odds / (1 + odds),
    )  # fmt: skip


def generalized_gamma(mu: LinkLike = "identity", sigma: LinkLike = "log", Q: LinkLike = "identity") -> Family:
    """Prentice's form, with the location mu and scale sigma of log y. It is lognormal at Q = 0, and Weibull at 1."""
    w, k = (log(_y) - _mu) / _sigma, _Q**-2
    density = k ** (k - HALF) / (_sigma * _y * sp.gamma(k)) * exp(k * (_Q * w - exp(_Q * w)))
    share, power = gamma_cdf(k, k * exp(_Q * w)), _sigma / _Q
    mean = exp(_mu) * k**-power * sp.gamma(k + power) / sp.gamma(k)
    return Family(
        "generalized_gamma", density=density, response=_y, support="positive", links={_mu: mu, _sigma: sigma, _Q: Q},
        mean=Piecewise((exp(_mu + _sigma**2 / 2), Eq(_Q, 0)), (mean, _sigma * _Q > -1)),
        cdf=Piecewise((Phi(w), Eq(_Q, 0)), (share, _Q > 0), (1 - share, True)),
    )  # fmt: skip


def gompertz(rate: LinkLike = "log", shape: LinkLike = "log") -> Family:
    """Lifetimes with the hazard rate·exp(shape·y)."""
    survival = exp(-_rate * (exp(_shape * _y) - 1) / _shape)
    return Family(
        "gompertz", density=_rate * exp(_shape * _y) * survival, response=_y, support="positive",
        links={_rate: rate, _shape: shape}, cdf=1 - survival,
    )  # fmt: skip


def birnbaum_saunders(scale: LinkLike = "log", shape: LinkLike = "log") -> Family:
    """Fatigue lives with median `scale`: (√(y/scale) - √(scale/y)) / shape is standard normal."""
    z = (_y - _scale) / (_shape * sqrt(_y * _scale))
    return Family(
        "birnbaum_saunders", density=normal_density(z) * (_y + _scale) / (2 * _shape * _y * sqrt(_y * _scale)),
        response=_y, support="positive", links={_scale: scale, _shape: shape}, mean=_scale * (1 + _shape**2 / 2),
        variance=(_scale * _shape) ** 2 * (1 + 5 * _shape**2 / 4), cdf=Phi(z),
    )  # fmt: skip

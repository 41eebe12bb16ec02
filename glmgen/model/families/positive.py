"""Families for positive amounts."""

import sympy as sp
from sympy import Eq, Piecewise, erf, exp, factorial, log, oo, pi, sqrt

from glmgen.model.families.parts import HALF, LinkLike, exact, gamma_cdf, normal_density
from glmgen.model.family import Family
from glmgen.model.links import Link
from glmgen.special import Phi

_y, _mu, _phi, _sigma, _nu, _shape, _p, _j = sp.symbols("y mu phi sigma nu shape p j")
_ONE_TO_TWO = Link(
    inverse=sp.Lambda(_p, 1 + 1 / (1 + exp(-_p))), forward=sp.Lambda(_p, log((_p - 1) / (2 - _p))), name="logit_1_2"
)


def gamma(mu: LinkLike = "log", phi: LinkLike = "log") -> Family:
    """Gamma, with mean mu and variance phi·mu²."""
    x = _y / (_mu * _phi)
    return Family(
        "gamma", density=x ** (1 / _phi) * exp(-x) / (_y * sp.gamma(1 / _phi)), response=_y, support="positive",
        links={_mu: mu, _phi: phi}, mean=_mu, variance=_phi * _mu**2,
        cdf=sp.lowergamma(1 / _phi, x) / sp.gamma(1 / _phi),
    )  # fmt: skip


def inverse_gaussian(mu: LinkLike = "log", phi: LinkLike = "log") -> Family:
    """Inverse Gaussian, with mean mu and variance phi·mu³."""
    density = exp(-((_y - _mu) ** 2) / (2 * _phi * _mu**2 * _y)) / sqrt(2 * pi * _phi * _y**3)
    below, above = ((sign * _y / _mu - 1) / sqrt(_phi * _y) for sign in (1, -1))
    return Family(
        "inverse_gaussian", density=density, response=_y, support="positive", links={_mu: mu, _phi: phi},
        mean=_mu, variance=_phi * _mu**3, cdf=Phi(below) + exp(2 / (_mu * _phi)) * Phi(above),
    )  # fmt: skip


def rayleigh(sigma: LinkLike = "log") -> Family:
    """The length of a vector of two independent normals with standard deviation sigma."""
    survival = exp(-(_y**2) / (2 * _sigma**2))
    return Family(
        "rayleigh", density=_y / _sigma**2 * survival, response=_y, support="positive", links={_sigma: sigma},
        mean=_sigma * sqrt(pi / 2), variance=(2 - pi / 2) * _sigma**2, cdf=1 - survival,
    )  # fmt: skip


def tweedie(power: float | None = None, mu: LinkLike = "log", phi: LinkLike = "log") -> Family:
    """A Poisson number of gamma amounts, with mean mu and variance phi·mu^p. Unless `power` fixes it, p is fitted."""
    p = _p if power is None else exact("power", power, 1, 2)
    shape = (2 - p) / (p - 1)
    log_step = shape * log(_y / (p - 1)) - (1 + shape) * log(_phi) - log(2 - p)
    amounts = sp.Sum(exp(_j * log_step) / (factorial(_j) * sp.gamma(_j * shape)), (_j, 1, oo)) / _y
    kernel = exp((_y * _mu ** (1 - p) / (1 - p) - _mu ** (2 - p) / (2 - p)) / _phi)
    return Family(
        "tweedie", density=kernel * Piecewise((1, Eq(_y, 0)), (amounts, True)), response=_y, support="nonnegative",
        links={_mu: mu, _phi: phi} | ({_p: _ONE_TO_TWO} if power is None else {}), mean=_mu, variance=_phi * _mu**p,
    )  # fmt: skip


def generalized_inverse_gaussian(mu: LinkLike = "log", sigma: LinkLike = "log", nu: LinkLike = "identity") -> Family:
    """With mean mu, and a density proportional to y^(nu - 1) times a term that narrows as sigma falls."""
    unit = sp.besselk(_nu, _sigma**-2)
    x = _y / _mu * sp.besselk(_nu + 1, _sigma**-2) / unit
    return Family(
        "generalized_inverse_gaussian", density=x**_nu * exp(-(x + 1 / x) / (2 * _sigma**2)) / (2 * _y * unit),
        response=_y, support="positive", links={_mu: mu, _sigma: sigma, _nu: nu}, mean=_mu,
    )  # fmt: skip


def half_normal(sigma: LinkLike = "log") -> Family:
    """The size of a normal with mean 0 and standard deviation sigma."""
    return Family(
        "half_normal", density=2 * normal_density(_y / _sigma) / _sigma, response=_y, support="nonnegative",
        links={_sigma: sigma}, mean=_sigma * sqrt(2 / pi), variance=_sigma**2 * (1 - 2 / pi),
        cdf=erf(_y / (_sigma * sqrt(2))),
    )  # fmt: skip


def nakagami(sigma: LinkLike = "log", shape: LinkLike = "log") -> Family:
    """y² is gamma, with mean sigma² and this shape."""
    x, mean = _shape * (_y / _sigma) ** 2, _sigma * sp.gamma(_shape + HALF) / (sp.gamma(_shape) * sqrt(_shape))
    return Family(
        "nakagami", density=2 * x**_shape * exp(-x) / (_y * sp.gamma(_shape)), response=_y, support="positive",
        links={_sigma: sigma, _shape: shape}, mean=mean, variance=_sigma**2 - mean**2, cdf=gamma_cdf(_shape, x),
    )  # fmt: skip

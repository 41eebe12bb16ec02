"""The catalogue's families for continuous responses."""

import sympy as sp
from sympy import erfc, exp, log, pi, sqrt

from glmgen.model.family import Family
from glmgen.model.links import Link

_y, _mu, _phi, _sigma, _nu, _scale, _shape = sp.symbols("y mu phi sigma nu scale shape")
_z = (_y - _mu) / _sigma
LinkLike = str | Link


def _normal_cdf(x: sp.Expr) -> sp.Expr:
    return erfc(-x / sqrt(2)) / 2


def gaussian(mu: LinkLike = "identity", phi: LinkLike = "log") -> Family:
    """Normal, with mean mu and variance phi."""
    return Family(
        "gaussian", density=exp(-((_y - _mu) ** 2) / (2 * _phi)) / sqrt(2 * pi * _phi), response=_y, support="real",
        links={_mu: mu, _phi: phi}, mean=_mu, variance=_phi, cdf=_normal_cdf((_y - _mu) / sqrt(_phi)),
    )  # fmt: skip


def student_t(mu: LinkLike = "identity", sigma: LinkLike = "log", nu: LinkLike = "log") -> Family:
    """Student's t, with location mu, scale sigma and nu degrees of freedom."""
    constant = sp.gamma((_nu + 1) / 2) / (sp.gamma(_nu / 2) * sqrt(pi * _nu) * _sigma)
    tail = sp.betainc_regularized(_nu / 2, sp.S.Half, 0, _nu / (_nu + _z**2)) / 2
    return Family(
        "student_t", density=constant * (1 + _z**2 / _nu) ** (-(_nu + 1) / 2), response=_y, support="real",
        links={_mu: mu, _sigma: sigma, _nu: nu}, mean=sp.Piecewise((_mu, _nu > 1)),
        variance=sp.Piecewise((_sigma**2 * _nu / (_nu - 2), _nu > 2)),
        cdf=sp.Piecewise((tail, _z < 0), (1 - tail, True)),
    )  # fmt: skip


def logistic(mu: LinkLike = "identity", sigma: LinkLike = "log") -> Family:
    """Logistic, with mean mu and scale sigma."""
    return Family(
        "logistic", density=exp(-_z) / (_sigma * (1 + exp(-_z)) ** 2), response=_y, support="real",
        links={_mu: mu, _sigma: sigma}, mean=_mu, variance=(pi * _sigma) ** 2 / 3, cdf=1 / (1 + exp(-_z)),
    )  # fmt: skip


def gumbel(mu: LinkLike = "identity", sigma: LinkLike = "log") -> Family:
    """Gumbel's distribution of maxima, with mode mu and scale sigma."""
    return Family(
        "gumbel", density=exp(-_z - exp(-_z)) / _sigma, response=_y, support="real", links={_mu: mu, _sigma: sigma},
        mean=_mu + sp.EulerGamma * _sigma, variance=(pi * _sigma) ** 2 / 6, cdf=exp(-exp(-_z)),
    )  # fmt: skip


def exponential(mu: LinkLike = "log") -> Family:
    """Waiting times with mean mu."""
    return Family(
        "exponential", density=exp(-_y / _mu) / _mu, response=_y, support="positive", links={_mu: mu},
        mean=_mu, variance=_mu**2, cdf=1 - exp(-_y / _mu),
    )  # fmt: skip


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
        mean=_mu, variance=_phi * _mu**3, cdf=_normal_cdf(below) + exp(2 / (_mu * _phi)) * _normal_cdf(above),
    )  # fmt: skip


def lognormal(mu: LinkLike = "identity", sigma: LinkLike = "log") -> Family:
    """log y is normal, with mean mu and standard deviation sigma."""
    z = (log(_y) - _mu) / _sigma
    return Family(
        "lognormal", density=exp(-(z**2) / 2) / (_y * _sigma * sqrt(2 * pi)), response=_y, support="positive",
        links={_mu: mu, _sigma: sigma}, mean=exp(_mu + _sigma**2 / 2),
        variance=(exp(_sigma**2) - 1) * exp(2 * _mu + _sigma**2), cdf=_normal_cdf(z),
    )  # fmt: skip


def weibull(scale: LinkLike = "log", shape: LinkLike = "log") -> Family:
    """Lifetimes with survival exp(-(y/scale)^shape)."""
    hazard, first = (_y / _scale) ** _shape, sp.gamma(1 + 1 / _shape)
    return Family(
        "weibull", density=_shape / _y * hazard * exp(-hazard), response=_y, support="positive",
        links={_scale: scale, _shape: shape}, mean=_scale * first,
        variance=_scale**2 * (sp.gamma(1 + 2 / _shape) - first**2), cdf=1 - exp(-hazard),
    )  # fmt: skip


def log_logistic(scale: LinkLike = "log", shape: LinkLike = "log") -> Family:
    """Lifetimes with median `scale` and odds of failure (y/scale)^shape."""
    odds, angle = (_y / _scale) ** _shape, pi / _shape
    return Family(
        "log_logistic", density=_shape / _y * odds / (1 + odds) ** 2, response=_y, support="positive",
        links={_scale: scale, _shape: shape}, mean=sp.Piecewise((_scale * angle / sp.sin(angle), _shape > 1)),
        cdf=odds / (1 + odds),
    )  # fmt: skip


def lomax(scale: LinkLike = "log", shape: LinkLike = "log") -> Family:
    """Pareto's second type, for heavy-tailed losses, with survival (1 + y/scale)^-shape."""
    survival = (1 + _y / _scale) ** -_shape
    return Family(
        "lomax", density=_shape / (_scale + _y) * survival, response=_y, support="positive",
        links={_scale: scale, _shape: shape}, mean=sp.Piecewise((_scale / (_shape - 1), _shape > 1)), cdf=1 - survival,
    )  # fmt: skip


def rayleigh(sigma: LinkLike = "log") -> Family:
    """The length of a vector of two independent normals with standard deviation sigma."""
    survival = exp(-(_y**2) / (2 * _sigma**2))
    return Family(
        "rayleigh", density=_y / _sigma**2 * survival, response=_y, support="positive", links={_sigma: sigma},
        mean=_sigma * sqrt(pi / 2), variance=(2 - pi / 2) * _sigma**2, cdf=1 - survival,
    )  # fmt: skip


def beta(mu: LinkLike = "logit", phi: LinkLike = "log") -> Family:
    """Shares between 0 and 1, with mean mu and precision phi."""
    a, b = _mu * _phi, (1 - _mu) * _phi
    return Family(
        "beta", density=_y ** (a - 1) * (1 - _y) ** (b - 1) / sp.beta(a, b), response=_y, support="unit",
        links={_mu: mu, _phi: phi}, mean=_mu, variance=_mu * (1 - _mu) / (1 + _phi),
        cdf=sp.betainc_regularized(a, b, 0, _y),
    )  # fmt: skip

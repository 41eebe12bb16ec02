"""Families for real responses that are symmetric about mu, and for angles."""

import sympy as sp
from sympy import Abs, Piecewise, erf, exp, pi, sqrt

from glmgen.model.families.parts import (
    HALF,
    LinkLike,
    exact,
    power_exponential_cdf,
    power_exponential_density,
    t_cdf,
    t_density,
)
from glmgen.model.family import Family
from glmgen.model.links import Link
from glmgen.special import Phi

_y, _mu, _phi, _sigma, _nu, _kappa, _rho = sp.symbols("y mu phi sigma nu kappa rho")
_z = (_y - _mu) / _sigma
HALF_ANGLE = Link(inverse=sp.Lambda(_y, 2 * sp.atan(_y)), forward=sp.Lambda(_y, sp.tan(_y / 2)), name="tan_half")


def gaussian(mu: LinkLike = "identity", phi: LinkLike = "log") -> Family:
    """Normal, with mean mu and variance phi."""
    return Family(
        "gaussian", density=exp(-((_y - _mu) ** 2) / (2 * _phi)) / sqrt(2 * pi * _phi), response=_y, support="real",
        links={_mu: mu, _phi: phi}, mean=_mu, variance=_phi, cdf=Phi((_y - _mu) / sqrt(_phi)),
    )  # fmt: skip


def student_t(mu: LinkLike = "identity", sigma: LinkLike = "log", nu: LinkLike = "log") -> Family:
    """Student's t, with location mu, scale sigma and nu degrees of freedom."""
    return Family(
        "student_t", density=t_density(_z, _nu) / _sigma, response=_y, support="real",
        links={_mu: mu, _sigma: sigma, _nu: nu}, mean=sp.Piecewise((_mu, _nu > 1)),
        variance=sp.Piecewise((_sigma**2 * _nu / (_nu - 2), _nu > 2)), cdf=t_cdf(_z, _nu),
    )  # fmt: skip


def logistic(mu: LinkLike = "identity", sigma: LinkLike = "log") -> Family:
    """Logistic, with mean mu and scale sigma."""
    return Family(
        "logistic", density=exp(-_z) / (_sigma * (1 + exp(-_z)) ** 2), response=_y, support="real",
        links={_mu: mu, _sigma: sigma}, mean=_mu, variance=(pi * _sigma) ** 2 / 3, cdf=1 / (1 + exp(-_z)),
    )  # fmt: skip


def cauchy(mu: LinkLike = "identity", sigma: LinkLike = "log") -> Family:
    """Cauchy, with median mu and quartiles mu ± sigma. It has no mean."""
    return Family(
        "cauchy", density=1 / (pi * _sigma * (1 + _z**2)), response=_y, support="real",
        links={_mu: mu, _sigma: sigma}, cdf=HALF + sp.atan(_z) / pi,
    )  # fmt: skip


def laplace(mu: LinkLike = "identity", sigma: LinkLike = "log") -> Family:
    """Laplace, with median mu and mean absolute deviation sigma. It gives least absolute deviations."""
    return Family(
        "laplace", density=exp(-Abs(_y - _mu) / _sigma) / (2 * _sigma), response=_y, support="real",
        links={_mu: mu, _sigma: sigma}, mean=_mu, variance=2 * _sigma**2,
        cdf=Piecewise((exp(_z) / 2, _z < 0), (1 - exp(-_z) / 2, True)),
    )  # fmt: skip


def hyperbolic_secant(mu: LinkLike = "identity", sigma: LinkLike = "log") -> Family:
    """With mean mu, standard deviation sigma, and exponential tails."""
    return Family(
        "hyperbolic_secant", density=sp.sech(pi * _z / 2) / (2 * _sigma), response=_y, support="real",
        links={_mu: mu, _sigma: sigma}, mean=_mu, variance=_sigma**2, cdf=2 / pi * sp.atan(exp(pi * _z / 2)),
    )  # fmt: skip


def power_exponential(mu: LinkLike = "identity", sigma: LinkLike = "log", nu: LinkLike = "log") -> Family:
    """With mean mu and standard deviation sigma. It is Laplace at the power nu = 1, and normal at 2."""
    return Family(
        "power_exponential", density=power_exponential_density(_z, _nu) / _sigma, response=_y, support="real",
        links={_mu: mu, _sigma: sigma, _nu: nu}, mean=_mu, variance=_sigma**2, cdf=power_exponential_cdf(_z, _nu),
    )  # fmt: skip


def huber(k: float = 1.345, mu: LinkLike = "identity", sigma: LinkLike = "log") -> Family:
    """Normal within k scales sigma of mu, and exponential beyond. It gives Huber's robust regression."""
    bend = exact("k", k, 0, 30)
    tail = exp(bend**2 / 2 - bend * Abs(_z))
    total = sqrt(2 * pi) * erf(bend / sqrt(2)) + 2 * exp(-(bend**2) / 2) / bend
    middle = HALF + sqrt(pi / 2) * erf(_z / sqrt(2)) / total
    return Family(
        "huber", density=Piecewise((exp(-(_z**2) / 2), Abs(_z) <= bend), (tail, True)) / (total * _sigma), response=_y,
        support="real", links={_mu: mu, _sigma: sigma}, mean=_mu,
        cdf=Piecewise((middle, Abs(_z) <= bend), (tail / (bend * total), _z < 0), (1 - tail / (bend * total), True)),
    )  # fmt: skip


def von_mises(mu: LinkLike = HALF_ANGLE, kappa: LinkLike = "log") -> Family:
    """Angles from -π to π, with mean direction mu = 2·atan(u) and concentration kappa."""
    return Family(
        "von_mises", density=exp(_kappa * sp.cos(_y - _mu)) / (2 * pi * sp.besseli(0, _kappa)), response=_y,
        support=sp.Interval(-pi, pi), links={_mu: mu, _kappa: kappa},
    )  # fmt: skip


def wrapped_cauchy(mu: LinkLike = HALF_ANGLE, rho: LinkLike = "logit") -> Family:
    """Angles from -π to π, with mean direction mu = 2·atan(u) and mean resultant length rho."""
    density = (1 - _rho**2) / (2 * pi * ((1 - _rho) ** 2 + 4 * _rho * sp.sin((_y - _mu) / 2) ** 2))
    return Family(
        "wrapped_cauchy", density=density, response=_y, support=sp.Interval(-pi, pi), links={_mu: mu, _rho: rho}
    )

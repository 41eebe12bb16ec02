"""Families for real responses that are skewed."""

import sympy as sp
from sympy import Abs, Eq, Piecewise, exp, pi, sqrt

from glmgen.model.families.parts import LinkLike, exact, normal_density, t_cdf, t_density
from glmgen.model.family import Family
from glmgen.special import Phi

_y, _mu, _sigma, _nu, _alpha, _tau, _xi = sp.symbols("y mu sigma nu alpha tau xi")
_z = (_y - _mu) / _sigma


def gumbel(mu: LinkLike = "identity", sigma: LinkLike = "log") -> Family:
    """Gumbel's distribution of maxima, with mode mu and scale sigma."""
    return Family(
        "gumbel", density=exp(-_z - exp(-_z)) / _sigma, response=_y, support="real", links={_mu: mu, _sigma: sigma},
        mean=_mu + sp.EulerGamma * _sigma, variance=(pi * _sigma) ** 2 / 6, cdf=exp(-exp(-_z)),
    )  # fmt: skip


def gev(mu: LinkLike = "identity", sigma: LinkLike = "log", xi: LinkLike = "identity") -> Family:
    """The generalised extreme value law, with location mu, scale sigma and shape xi. It is Gumbel's at xi = 0."""
    base = 1 + _xi * _z
    mean = Piecewise((sp.EulerGamma, Eq(_xi, 0)), ((sp.gamma(1 - _xi) - 1) / _xi, _xi < 1))
    return Family(
        "gev", density=base ** (-1 - 1 / _xi) * exp(-(base ** (-1 / _xi))) / _sigma, response=_y, support="real",
        links={_mu: mu, _sigma: sigma, _xi: xi}, where=base > 0, mean=_mu + _sigma * mean,
        cdf=exp(-(base ** (-1 / _xi))),
    )  # fmt: skip


def asymmetric_laplace(q: float = 0.5, mu: LinkLike = "identity", sigma: LinkLike = "log") -> Family:
    """With the quantile mu at the level q, and the scale sigma. It is the loss of quantile regression."""
    low = exact("q", q, 0, 1)
    high, loss = 1 - low, (Abs(_y - _mu) + (2 * low - 1) * (_y - _mu)) / 2
    return Family(
        "asymmetric_laplace", density=low * high / _sigma * exp(-loss / _sigma), response=_y, support="real",
        links={_mu: mu, _sigma: sigma}, working=True,
        cdf=Piecewise((low * exp(high * _z), _z < 0), (1 - high * exp(-low * _z), True)),
    )  # fmt: skip


def skew_normal(mu: LinkLike = "identity", sigma: LinkLike = "log", alpha: LinkLike = "identity") -> Family:
    """Azzalini's, with location mu, scale sigma and slant alpha."""
    shift = _alpha * sqrt(2 / (pi * (1 + _alpha**2)))
    return Family(
        "skew_normal", density=2 * normal_density(_z) * Phi(_alpha * _z) / _sigma, response=_y, support="real",
        links={_mu: mu, _sigma: sigma, _alpha: alpha}, mean=_mu + _sigma * shift, variance=_sigma**2 * (1 - shift**2),
    )  # fmt: skip


def skew_t(
    mu: LinkLike = "identity", sigma: LinkLike = "log", alpha: LinkLike = "identity", nu: LinkLike = "log"
) -> Family:
    """Azzalini and Capitanio's, with location mu, scale sigma, slant alpha and nu degrees of freedom."""
    slant = t_cdf(_alpha * _z * sqrt((_nu + 1) / (_nu + _z**2)), _nu + 1)
    shift = _alpha * sqrt(_nu / (pi * (1 + _alpha**2))) * sp.gamma((_nu - 1) / 2) / sp.gamma(_nu / 2)
    return Family(
        "skew_t", density=2 * t_density(_z, _nu) * slant / _sigma, response=_y, support="real",
        links={_mu: mu, _sigma: sigma, _alpha: alpha, _nu: nu}, mean=Piecewise((_mu + _sigma * shift, _nu > 1)),
    )  # fmt: skip


def shash(
    mu: LinkLike = "identity", sigma: LinkLike = "log", nu: LinkLike = "identity", tau: LinkLike = "log"
) -> Family:
    """Jones and Pewsey's sinh-arcsinh: sinh(tau·asinh((y - mu) / (sigma·tau)) - nu) is standard normal."""
    angle = _tau * sp.asinh(_z / _tau) - _nu
    return Family(
        "shash", density=sp.cosh(angle) * normal_density(sp.sinh(angle)) / (_sigma * sqrt(1 + (_z / _tau) ** 2)),
        response=_y, support="real", links={_mu: mu, _sigma: sigma, _nu: nu, _tau: tau}, cdf=Phi(sp.sinh(angle)),
    )  # fmt: skip


def johnson_su(
    mu: LinkLike = "identity", sigma: LinkLike = "log", nu: LinkLike = "identity", tau: LinkLike = "log"
) -> Family:
    """Johnson's unbounded law: nu + tau·asinh((y - mu)/sigma) is standard normal."""
    normal, spread = _nu + _tau * sp.asinh(_z), exp(1 / _tau**2)
    return Family(
        "johnson_su", density=_tau * normal_density(normal) / (_sigma * sqrt(1 + _z**2)), response=_y, support="real",
        links={_mu: mu, _sigma: sigma, _nu: nu, _tau: tau}, mean=_mu - _sigma * sqrt(spread) * sp.sinh(_nu / _tau),
        variance=_sigma**2 * (spread - 1) * (spread * sp.cosh(2 * _nu / _tau) + 1) / 2, cdf=Phi(normal),
    )  # fmt: skip


def ex_gaussian(mu: LinkLike = "identity", sigma: LinkLike = "log", nu: LinkLike = "log") -> Family:
    """A normal with mean mu and standard deviation sigma, plus an exponential with mean nu."""
    delayed = exp((_mu - _y) / _nu + _sigma**2 / (2 * _nu**2)) * Phi(_z - _sigma / _nu)
    return Family(
        "ex_gaussian", density=delayed / _nu, response=_y, support="real", links={_mu: mu, _sigma: sigma, _nu: nu},
        mean=_mu + _nu, variance=_sigma**2 + _nu**2, cdf=Phi(_z) - delayed,
    )  # fmt: skip


def normal_inverse_gaussian(
    mu: LinkLike = "identity", sigma: LinkLike = "log", alpha: LinkLike = "identity", tau: LinkLike = "log"
) -> Family:
    """mu + sigma·(alpha·v + √v·z), for a standard normal z and an inverse Gaussian v with mean 1/tau and shape 1."""
    steepness, radius = sqrt(_tau**2 + _alpha**2), sqrt(1 + _z**2)
    density = steepness * sp.besselk(1, steepness * radius) * exp(_tau + _alpha * _z) / (pi * _sigma * radius)
    return Family(
        "normal_inverse_gaussian", density=density, response=_y, support="real",
        links={_mu: mu, _sigma: sigma, _alpha: alpha, _tau: tau}, mean=_mu + _sigma * _alpha / _tau,
        variance=(_sigma * steepness) ** 2 / _tau**3,
    )  # fmt: skip

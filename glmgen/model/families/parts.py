"""Expressions that several declarations share."""

import sympy as sp
from sympy import exp, gamma, pi, sqrt

from glmgen.errors import DeclarationError
from glmgen.model.links import Link

LinkLike = str | Link
HALF = sp.S.Half


def exact(name: str, value: float, low: float, high: float) -> sp.Rational:
    """A family's fixed constant, as it was written."""
    if isinstance(value, bool | str) or not low < value < high:
        raise DeclarationError(f"{name} must be a number between {low:g} and {high:g}, not {value!r}")
    return sp.Rational(str(value))


def normal_density(z: sp.Expr) -> sp.Expr:
    return exp(-(z**2) / 2) / sqrt(2 * pi)


def gamma_cdf(shape: sp.Expr, x: sp.Expr) -> sp.Expr:
    return sp.lowergamma(shape, x) / gamma(shape)


def beta_cdf(a: sp.Expr, b: sp.Expr, x: sp.Expr) -> sp.Expr:
    return sp.betainc_regularized(a, b, 0, x)


def t_density(z: sp.Expr, df: sp.Expr) -> sp.Expr:
    return gamma((df + 1) / 2) / (gamma(df / 2) * sqrt(pi * df)) * (1 + z**2 / df) ** (-(df + 1) / 2)


def t_cdf(z: sp.Expr, df: sp.Expr) -> sp.Expr:
    """The usual form, with the shapes df/2 and 1/2, has a case for each sign of z, and cancels between them."""
    return beta_cdf(df / 2, df / 2, 1 / (1 + exp(-2 * sp.asinh(z / sqrt(df)))))


def _power_scale(power: sp.Expr) -> sp.Expr:
    return sqrt(gamma(1 / power) / gamma(3 / power))


def power_exponential_density(z: sp.Expr, power: sp.Expr) -> sp.Expr:
    """With a variance of 1."""
    scale = _power_scale(power)
    return power / (2 * scale * gamma(1 / power)) * exp(-((sp.Abs(z) / scale) ** power))


def power_exponential_tail(size: sp.Expr, power: sp.Expr) -> sp.Expr:
    return sp.uppergamma(1 / power, (size / _power_scale(power)) ** power) / (2 * gamma(1 / power))


def power_exponential_cdf(z: sp.Expr, power: sp.Expr) -> sp.Expr:
    tail = power_exponential_tail(sp.Abs(z), power)
    return sp.Piecewise((tail, z < 0), (1 - tail, True))

"""Families for losses and incomes, whose tails fall as a power."""

import sympy as sp
from sympy import Piecewise, exp

from glmgen.model.families.parts import LinkLike, beta_cdf
from glmgen.model.family import Family

_y, _scale, _shape, _sigma, _xi, _p, _q = sp.symbols("y scale shape sigma xi p q")
_odds = (_y / _scale) ** _shape


def lomax(scale: LinkLike = "log", shape: LinkLike = "log") -> Family:
    """Pareto's second type, for heavy-tailed losses, with survival (1 + y/scale)^-shape."""
    survival = (1 + _y / _scale) ** -_shape
    return Family(
        "lomax", density=_shape / (_scale + _y) * survival, response=_y, support="positive",
        links={_scale: scale, _shape: shape}, mean=sp.Piecewise((_scale / (_shape - 1), _shape > 1)), cdf=1 - survival,
    )  # fmt: skip


def generalized_pareto(sigma: LinkLike = "log", xi: LinkLike = "identity") -> Family:
    """Excesses over a threshold, with scale sigma and shape xi. It is exponential at xi = 0, and bounded below it."""
    base = 1 + _xi * _y / _sigma
    return Family(
        "generalized_pareto", density=base ** (-1 - 1 / _xi) / _sigma, response=_y, support="nonnegative",
        links={_sigma: sigma, _xi: xi}, where=base > 0, mean=Piecewise((_sigma / (1 - _xi), _xi < 1)),
        variance=Piecewise((_sigma**2 / ((1 - _xi) ** 2 * (1 - 2 * _xi)), 2 * _xi < 1)), cdf=1 - base ** (-1 / _xi),
    )  # fmt: skip


def burr(scale: LinkLike = "log", shape: LinkLike = "log", q: LinkLike = "log") -> Family:
    """Burr's type XII, or Singh and Maddala's, with survival (1 + (y/scale)^shape)^-q."""
    return Family(
        "burr", density=_q * _shape / _y * _odds / (1 + _odds) ** (_q + 1), response=_y, support="positive",
        links={_scale: scale, _shape: shape, _q: q}, mean=_mean(sp.S.One, _q), cdf=1 - (1 + _odds) ** -_q,
    )  # fmt: skip


def dagum(scale: LinkLike = "log", shape: LinkLike = "log", p: LinkLike = "log") -> Family:
    """The inverse Burr, with the cdf (1 + (scale/y)^shape)^-p."""
    return Family(
        "dagum", density=_p * _shape / _y * _odds**_p / (1 + _odds) ** (_p + 1), response=_y, support="positive",
        links={_scale: scale, _shape: shape, _p: p}, mean=_mean(_p, sp.S.One), cdf=(_odds / (1 + _odds)) ** _p,
    )  # fmt: skip


def gb2(scale: LinkLike = "log", shape: LinkLike = "log", p: LinkLike = "log", q: LinkLike = "log") -> Family:
    """The generalised beta of the second kind: (y/scale)^shape is the odds of a beta share with shapes p and q."""
    return Family(
        "gb2", density=_shape / _y * _odds**_p / ((1 + _odds) ** (_p + _q) * sp.beta(_p, _q)), response=_y,
        support="positive", links={_scale: scale, _shape: shape, _p: p, _q: q}, mean=_mean(_p, _q),
        cdf=beta_cdf(_p, _q, _odds / (1 + _odds)),
    )  # fmt: skip


def _mean(p: sp.Expr, q: sp.Expr) -> sp.Expr:
    moved = sp.gamma(p + 1 / _shape) * sp.gamma(q - 1 / _shape)
    return Piecewise((_scale * moved / (sp.gamma(p) * sp.gamma(q)), _shape * q > 1))


def frechet(scale: LinkLike = "log", shape: LinkLike = "log") -> Family:
    """The inverse Weibull, with the cdf exp(-(scale/y)^shape)."""
    return Family(
        "frechet", density=_shape / _y * exp(-1 / _odds) / _odds, response=_y, support="positive",
        links={_scale: scale, _shape: shape}, mean=Piecewise((_scale * sp.gamma(1 - 1 / _shape), _shape > 1)),
        cdf=exp(-1 / _odds),
    )  # fmt: skip


def inverse_gamma(scale: LinkLike = "log", shape: LinkLike = "log") -> Family:
    """scale/y is gamma with this shape."""
    x = _scale / _y
    return Family(
        "inverse_gamma", density=x**_shape * exp(-x) / (_y * sp.gamma(_shape)), response=_y, support="positive",
        links={_scale: scale, _shape: shape}, mean=Piecewise((_scale / (_shape - 1), _shape > 1)),
        cdf=sp.uppergamma(_shape, x) / sp.gamma(_shape),
    )  # fmt: skip

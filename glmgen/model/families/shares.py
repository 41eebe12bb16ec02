"""Families for shares between 0 and 1."""

import sympy as sp
from sympy import Eq, Piecewise, exp, log, sqrt

from glmgen.model.families.parts import LinkLike, normal_density
from glmgen.model.family import Family
from glmgen.special import Phi

_y, _mu, _phi, _sigma, _a, _b, _zero, _one, _low, _gap = sp.symbols("y mu phi sigma a b zero one low gap")


def beta(mu: LinkLike = "logit", phi: LinkLike = "log") -> Family:
    """Shares between 0 and 1, with mean mu and precision phi."""
    a, b = _mu * _phi, (1 - _mu) * _phi
    return Family(
        "beta", density=_y ** (a - 1) * (1 - _y) ** (b - 1) / sp.beta(a, b), response=_y, support="unit",
        links={_mu: mu, _phi: phi}, mean=_mu, variance=_mu * (1 - _mu) / (1 + _phi),
        cdf=sp.betainc_regularized(a, b, 0, _y),
    )  # fmt: skip


def inflated_beta(
    mu: LinkLike = "logit", phi: LinkLike = "log", zero: LinkLike = "log", one: LinkLike = "log"
) -> Family:
    """A beta share, or exactly 0 or 1. `zero` and `one` are the odds of those against a share in between."""
    total, links = 1 + _zero + _one, {_mu: mu, _phi: phi, _zero: zero, _one: one}
    return _with_ends("inflated_beta", _zero / total, 1 / total, _one / total, links)


def ordered_beta(phi: LinkLike = "log") -> Family:
    """Kubinec's: 0 if logit(mu) plus a logistic error is below `low`, 1 if above `low + gap`, else a beta share."""
    odds = _mu / (1 - _mu)
    zero, not_one = (exp(cut) / (exp(cut) + odds) for cut in (_low, _low + _gap))
    links = {_mu: "logit", _phi: phi, _low: "identity", _gap: "log"}
    return _with_ends("ordered_beta", zero, not_one - zero, 1 - not_one, links)


def _with_ends(name: str, zero: sp.Expr, between: sp.Expr, one: sp.Expr, links: dict[sp.Symbol, LinkLike]) -> Family:
    inside = beta()
    density = Piecewise((zero, Eq(_y, 0)), (one, Eq(_y, 1)), (between * inside.density, True))
    return Family(
        name, density=density, response=_y, support=sp.Interval(0, 1), links=links, mean=one + between * _mu,
        cdf=Piecewise((zero, Eq(_y, 0)), (1, Eq(_y, 1)), (zero + between * inside.cdf, True)),
    )  # fmt: skip


def simplex(mu: LinkLike = "logit", sigma: LinkLike = "log") -> Family:
    """Barndorff-Nielsen and Jørgensen's, with mean mu and dispersion sigma²."""
    spread = _y * (1 - _y)
    z = (_y - _mu) / (_sigma * _mu * (1 - _mu) * sqrt(spread))
    return Family(
        "simplex", density=normal_density(z) / (_sigma * sqrt(spread) ** 3), response=_y, support="unit",
        links={_mu: mu, _sigma: sigma}, mean=_mu,
    )  # fmt: skip


def kumaraswamy(a: LinkLike = "log", b: LinkLike = "log") -> Family:
    """Shares with survival (1 - y^a)^b."""
    return Family(
        "kumaraswamy", density=_a * _b * _y ** (_a - 1) * (1 - _y**_a) ** (_b - 1), response=_y, support="unit",
        links={_a: a, _b: b}, mean=_b * sp.beta(1 + 1 / _a, _b), cdf=1 - (1 - _y**_a) ** _b,
    )  # fmt: skip


def logit_normal(mu: LinkLike = "identity", sigma: LinkLike = "log") -> Family:
    """logit y is normal, with mean mu and standard deviation sigma."""
    z = (log(_y / (1 - _y)) - _mu) / _sigma
    return Family(
        "logit_normal", density=normal_density(z) / (_sigma * _y * (1 - _y)), response=_y, support="unit",
        links={_mu: mu, _sigma: sigma}, cdf=Phi(z),
    )  # fmt: skip

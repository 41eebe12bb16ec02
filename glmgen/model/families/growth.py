"""The Box-Cox families of growth charts, in which ((y/mu)^nu - 1) / (nu·sigma) has a symmetric law."""

from collections.abc import Callable
from functools import partial

import sympy as sp
from sympy import Abs, Eq, Piecewise, log

from glmgen.model.families.parts import (
    LinkLike,
    normal_density,
    power_exponential_cdf,
    power_exponential_density,
    power_exponential_tail,
    t_cdf,
    t_density,
)
from glmgen.model.family import Family
from glmgen.special import Phi

_y, _mu, _sigma, _nu, _tau = sp.symbols("y mu sigma nu tau")
_end = 1 / (_sigma * Abs(_nu))
Law = Callable[[sp.Expr], sp.Expr]


def _box_cox(name: str, density: Law, cdf: Law, tail: sp.Expr, links: dict[sp.Symbol, LinkLike]) -> Family:
    """A positive y cannot reach one `tail` of that law, so the rest is scaled up."""
    z = ((_y / _mu) ** _nu - 1) / (_nu * _sigma)
    cases = [(cdf(log(_y / _mu) / _sigma), Eq(_nu, 0)), ((cdf(z) - tail) / (1 - tail), _nu > 0)]
    return Family(
        name, density=(_y / _mu) ** _nu / (_y * _sigma) * density(z) / (1 - tail), response=_y, support="positive",
        links=links, cdf=Piecewise(*cases, (cdf(z) / (1 - tail), True)),
    )  # fmt: skip


def bccg(mu: LinkLike = "log", sigma: LinkLike = "log", nu: LinkLike = "identity") -> Family:
    """Cole and Green's LMS model, with about the median mu, the coefficient of variation sigma, and the power nu."""
    return _box_cox("bccg", normal_density, Phi, Phi(-_end), {_mu: mu, _sigma: sigma, _nu: nu})


def bct(mu: LinkLike = "log", sigma: LinkLike = "log", nu: LinkLike = "identity", tau: LinkLike = "log") -> Family:
    """The Box-Cox t, which has tau degrees of freedom."""
    tail, links = t_cdf(-_end, _tau), {_mu: mu, _sigma: sigma, _nu: nu, _tau: tau}
    return _box_cox("bct", partial(t_density, df=_tau), partial(t_cdf, df=_tau), tail, links)


def bcpe(mu: LinkLike = "log", sigma: LinkLike = "log", nu: LinkLike = "identity", tau: LinkLike = "log") -> Family:
    """The Box-Cox power exponential, which is `bccg` at the power tau = 2."""
    density, cdf = (partial(law, power=_tau) for law in (power_exponential_density, power_exponential_cdf))
    return _box_cox(
        "bcpe", density, cdf, power_exponential_tail(_end, _tau), {_mu: mu, _sigma: sigma, _nu: nu, _tau: tau}
    )

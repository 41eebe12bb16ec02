"""The catalogue's families for counts and classes."""

import sympy as sp
from sympy import Eq, Piecewise, exp, factorial, gamma, log

from glmgen.compiler.vocabulary import MAX_SLOTS
from glmgen.errors import DeclarationError
from glmgen.model.family import Family
from glmgen.model.links import Link, as_link

_y, _n, _p, _mu, _phi, _theta, _eta = sp.symbols("y n p mu phi theta eta")
LinkLike = str | Link


def bernoulli(p: LinkLike = "logit") -> Family:
    """A 0/1 response that is 1 with probability p."""
    return Family(
        "bernoulli", density=_p**_y * (1 - _p) ** (1 - _y), response=_y, support="binary", links={_p: p},
        mean=_p, variance=_p * (1 - _p), cdf=Piecewise((1 - _p, _y < 1), (1, True)),
    )  # fmt: skip


def binomial(p: LinkLike = "logit") -> Family:
    """Successes in a known number n of trials, each with probability p."""
    return Family(
        "binomial", density=sp.binomial(_n, _y) * _p**_y * (1 - _p) ** (_n - _y), response=_y, support="count",
        links={_p: p}, known={_n: "positive count"}, where=_y <= _n, mean=_n * _p, variance=_n * _p * (1 - _p),
        cdf=Piecewise((sp.betainc_regularized(_n - _y, _y + 1, 0, 1 - _p), _y < _n), (1, True)),
    )  # fmt: skip


def beta_binomial(p: LinkLike = "logit", phi: LinkLike = "log") -> Family:
    """Successes in n trials whose probability varies about p, with precision phi."""
    a, b = _p * _phi, (1 - _p) * _phi
    return Family(
        "beta_binomial", density=sp.binomial(_n, _y) * sp.beta(_y + a, _n - _y + b) / sp.beta(a, b), response=_y,
        support="count", links={_p: p, _phi: phi}, known={_n: "positive count"}, where=_y <= _n,
        mean=_n * _p, variance=_n * _p * (1 - _p) * (_phi + _n) / (_phi + 1),
    )  # fmt: skip


def poisson(mu: LinkLike = "log") -> Family:
    """Counts with mean and variance mu."""
    return Family(
        "poisson", density=_mu**_y * exp(-_mu) / factorial(_y), response=_y, support="count", links={_mu: mu},
        mean=_mu, variance=_mu, cdf=sp.uppergamma(_y + 1, _mu) / gamma(_y + 1),
    )  # fmt: skip


def geometric(p: LinkLike = "logit") -> Family:
    """Failures before the first success, each trial succeeding with probability p."""
    return Family(
        "geometric", density=_p * (1 - _p) ** _y, response=_y, support="count", links={_p: p},
        mean=(1 - _p) / _p, variance=(1 - _p) / _p**2, cdf=1 - (1 - _p) ** (_y + 1),
    )  # fmt: skip


def negative_binomial(mu: LinkLike = "log", theta: LinkLike = "log") -> Family:
    """Counts with mean mu and variance mu + mu²/theta."""
    share = _theta / (_theta + _mu)
    density = gamma(_y + _theta) / (gamma(_theta) * factorial(_y)) * share**_theta * (_mu / (_theta + _mu)) ** _y
    return Family(
        "negative_binomial", density=density, response=_y, support="count", links={_mu: mu, _theta: theta},
        mean=_mu, variance=_mu + _mu**2 / _theta, cdf=sp.betainc_regularized(_theta, _y + 1, 0, share),
    )  # fmt: skip


def logarithmic(p: LinkLike = "logit") -> Family:
    """Fisher's log-series on 1, 2, …, with probabilities proportional to p^y / y."""
    return Family(
        "logarithmic", density=-(_p**_y) / (_y * log(1 - _p)), response=_y, support="positive count", links={_p: p},
        mean=-_p / ((1 - _p) * log(1 - _p)),
    )  # fmt: skip


def categorical(classes: int = 3) -> Family:
    """Multinomial logit on the classes 0, …, K - 1. eta_k is the log-odds of class k against class 0."""
    etas = sp.symbols(f"eta_1:{_checked(classes)}")
    odds = Piecewise(*((exp(eta), Eq(_y, k)) for k, eta in enumerate(etas, 1)), (1, True))
    return Family(
        "categorical", density=odds / (1 + sum(map(exp, etas))), response=_y, support=sp.Range(classes),
        links=dict.fromkeys(etas, "identity"),
    )  # fmt: skip


def ordinal(classes: int = 3, link: LinkLike = "logit") -> Family:
    """Ordered classes 0, …, K - 1, with P(y ≤ k) = F(c_k - eta), c_0 = 0 and c_k = c_(k-1) + gap_k."""
    gaps, inverse = sp.symbols(f"gap_1:{_checked(classes) - 1}"), as_link(link).inverse
    cumulative = [0, *(inverse(sum(gaps[:k]) - _eta) for k in range(classes - 1)), 1]
    cases = [(cumulative[k + 1] - cumulative[k], Eq(_y, k) if k < classes - 1 else True) for k in range(classes)]
    return Family(
        "ordinal", density=Piecewise(*cases), response=_y, support=sp.Range(classes),
        links={_eta: "identity", **dict.fromkeys(gaps, "log")},
    )  # fmt: skip


def _checked(classes: int) -> int:
    if not isinstance(classes, int) or not 2 <= classes <= MAX_SLOTS + 1:
        raise DeclarationError(f"classes must be a whole number from 2 to {MAX_SLOTS + 1}, not {classes!r}")
    return classes

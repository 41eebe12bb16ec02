"""Families for successes in trials, and for classes."""

from collections.abc import Sequence
from numbers import Real

import sympy as sp
from sympy import Eq, Piecewise, exp

from glmgen.compiler.vocabulary import MAX_SLOTS
from glmgen.errors import DeclarationError
from glmgen.model.families.parts import LinkLike
from glmgen.model.family import Family
from glmgen.model.links import as_link

_y, _n, _p, _phi, _eta = sp.symbols("y n p phi eta")
# How many there are, or their values.
Classes = int | Sequence[int]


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


def categorical(classes: Classes = 3) -> Family:
    """Multinomial logit on the classes 0, …, K - 1. eta_k is the log-odds of class k against class 0."""
    values = _values(classes)
    etas = sp.symbols(f"eta_1:{len(values)}")
    odds = Piecewise(*((exp(eta), Eq(_y, k)) for k, eta in zip(values[1:], etas, strict=True)), (1, True))
    return Family(
        "categorical", density=odds / (1 + sum(map(exp, etas))), response=_y, support=_support(values),
        links=dict.fromkeys(etas, "identity"),
    )  # fmt: skip


def multinomial(classes: Classes = 3) -> Family:
    """The same as `categorical`, but the formula's terms are for every class."""
    return categorical(classes).replace(name="multinomial", shared_terms=True)


def ordinal(classes: Classes = 3, link: LinkLike = "logit") -> Family:
    """Ordered classes 0, …, K - 1, with P(y ≤ k) = F(c_k - eta), c_0 = 0 and c_k = c_(k-1) + gap_k."""
    values, inverse = _values(classes), as_link(link).inverse
    gaps, count = sp.symbols(f"gap_1:{len(values) - 1}"), len(values)
    cumulative = [0, *(inverse(sp.Add(*gaps[:k]) - _eta) for k in range(count - 1)), 1]
    cases = [(cumulative[k + 1] - cumulative[k], Eq(_y, values[k]) if k < count - 1 else True) for k in range(count)]
    return Family(
        "ordinal", density=Piecewise(*cases), response=_y, support=_support(values),
        links={_eta: "identity", **dict.fromkeys(gaps, "log")},
    )  # fmt: skip


def _values(classes: Classes) -> list[int]:
    given = range(min(classes, 10 * MAX_SLOTS)) if isinstance(classes, int) else classes
    is_listed = isinstance(given, Sequence) and all(isinstance(k, Real) and k % 1 == 0 for k in given)
    if not is_listed or not 2 <= len(set(given)) == len(given) <= MAX_SLOTS + 1:
        raise DeclarationError(
            f"classes must be a whole number from 2 to {MAX_SLOTS + 1}, or a list of as many whole numbers, not "
            f"{classes!r:.80}"
        )
    return sorted(map(int, given))


def _support(values: list[int]) -> sp.Set:
    is_run = values[-1] - values[0] == len(values) - 1
    return sp.Range(values[0], values[-1] + 1) if is_run else sp.FiniteSet(*values)

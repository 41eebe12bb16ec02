import pickle

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import stats
from sympy import stats as symbolic

import glmgen as gg

y, p, q, n, u, mu, theta, phi = sp.symbols("y p q n u mu theta phi")
GEOMETRIC = {"density": p * (1 - p) ** y, "response": y, "support": "count", "links": {p: "logit"}}


def nested(depth):
    return sp.log(2 + nested(depth - 1), evaluate=False) if depth else p


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"density": p * (1 - q) ** y}, "stray symbol q"),
        ({"density": sp.Symbol("p", positive=True) ** y}, "assumptions"),
        ({"density": sp.besselj(p, y)}, "besselj"),
        ({"density": sp.exp(-sp.floor(y - p))}, "floor"),
        ({"density": sp.Sum(y**q, (q, 0, p))}, "which terms"),
        ({"density": sp.Integral(p * y**q, q)}, "no limits"),
        ({"density": sp.Piecewise((p, y < 3 * p), (1 - p, True))}, "jump"),
        ({"links": {p: "logit", q: "log"}}, "does not use the parameter q"),
        ({"density": p}, "does not use the response"),
        ({"links": {p: "logti"}}, "logti"),
        ({"links": {"p": "logit"}}, "not a SymPy symbol"),
        ({"support": "counts"}, "counts"),
        ({"support": sp.Interval(0, n)}, "where"),
        ({"where": sp.Eq(y, p)}, "cannot hold one equal"),
        ({"log_density": y * p}, "exactly one"),
        ({"density": "p*(1-p)**y"}, "SymPy expression"),
        ({"density": y * nested(60)}, "nested"),
        ({"density": (p + y) ** 5000}, "exponent"),
        ({"links": dict.fromkeys(sp.symbols("a:101"), "log")}, "limit is 100"),
    ],
)
def test_a_mistake_is_named(changes, named):
    with pytest.raises(gg.DeclarationError, match=named):
        gg.Family("mine", **GEOMETRIC | changes)


def test_a_family_is_a_value():
    family = gg.Family("mine", **GEOMETRIC)
    assert len({family, gg.Family("mine", **GEOMETRIC), pickle.loads(pickle.dumps(family))}) == 1
    assert family != family.replace(links={p: "probit"})
    with pytest.raises(AttributeError, match="immutable"):
        family.name = "other"


def test_a_forward_link_is_inverted():
    link = gg.Link(forward=sp.Lambda(mu, sp.log(mu / (1 - mu)) / 2))
    assert float(link.inverse(0.3)) == pytest.approx(1 / (1 + np.exp(-0.6)))
    with pytest.raises(gg.DeclarationError, match="cannot invert"):
        gg.Link(forward=sp.Lambda(mu, mu + sp.sin(mu)))


def test_symbols_may_have_any_name():
    odd, count = sp.symbols("lambda"), sp.Symbol('"; exit(1) */ y')
    family = gg.Family("*/", log_density=count * sp.log(odd) - odd, response=count, support="count", links={odd: "log"})
    for backend in ("c", "numpy"):
        assert_allclose(gg.compile(family, backend)([0.0], [3]), [[-1], [2], [-1]])
        assert "exit" not in gg.compile(family, backend).source


@pytest.mark.parametrize(
    ("family", "b", "variance", "link", "dispersion"),
    [
        ("bernoulli", sp.log(1 + sp.exp(theta)), mu * (1 - mu), sp.log(mu / (1 - mu)), 1),
        ("poisson", sp.exp(theta), mu, sp.log(mu), 1),
        ("geometric", -sp.log(1 - sp.exp(theta)), mu * (1 + mu), sp.log(mu / (1 + mu)), 1),
        ("gaussian", theta**2 / 2, 1, mu, phi),
        ("gamma", -sp.log(-theta), mu**2, -1 / mu, phi),
        ("inverse_gaussian", -sp.sqrt(-2 * theta), mu**3, -1 / (2 * mu**2), phi),
    ],
)
def test_exponential_forms_are_the_textbooks(family, b, variance, link, dispersion):
    form = gg.exponential_form(family)
    assert form.dispersion == dispersion
    assert complex(form.b(-0.7)) == pytest.approx(float(b.subs(theta, -0.7)))
    assert complex(form.variance_function(0.3)) == pytest.approx(float(sp.S(variance).subs(mu, 0.3)))
    assert complex(form.canonical_link(0.3)) == pytest.approx(float(link.subs(mu, 0.3)))
    declared = getattr(gg.families, family)()
    point = dict.fromkeys(declared.parameters, 0.4) | {y: 1}
    whole = (form.statistic * form.theta - form.cumulant) / form.dispersion + form.c
    assert complex(whole.subs(point)) == pytest.approx(float(sp.log(declared.density).subs(point)))


@pytest.mark.parametrize("family", ["weibull", "student_t", "negative_binomial", "beta"])
def test_other_families_have_no_exponential_form(family):
    assert gg.exponential_form(family) is None


def test_from_a_cumulant():
    base = -(y**2) / (2 * phi) - sp.log(2 * sp.pi * phi) / 2
    family = gg.Family.from_cumulant(
        "normal", cumulant=theta**2 / 2, theta=theta, response=y, support="real", base=base, dispersion=phi
    )
    assert (family.mean, family.variance) == (theta, phi)
    assert gg.compile(family)([[1.0, np.log(4)]], [2.5])[0] == pytest.approx(stats.norm.logpdf(2.5, 1, 2))


A, B = sp.symbols("a b", positive=True)


@pytest.mark.parametrize(
    ("variable", "links", "known", "peer"),
    [
        (symbolic.Gamma("Y", A, B), {A: "log", B: "log"}, {}, stats.gamma(np.e, scale=np.e).logpdf),
        (symbolic.Poisson("Y", A), {A: "log"}, {}, stats.poisson(np.e).logpmf),
        (symbolic.Geometric("Y", p), {p: "logit"}, {}, stats.geom(1 / (1 + 1 / np.e)).logpmf),
        (symbolic.Binomial("Y", n, p), {p: "logit"}, {n: "positive count"}, stats.binom(5, 1 / (1 + 1 / np.e)).logpmf),
    ],
)
def test_from_sympy_stats(variable, links, known, peer):
    family = gg.Family.from_stats("mine", variable, links=links, known=known)
    f = gg.compile(family)(np.ones((2, len(links))), [1, 3], dict.fromkeys(known, 5))[0]
    assert_allclose(f, peer([1, 3]), rtol=1e-13)


def test_a_law_whose_support_moves_with_a_parameter():
    family = gg.Family.from_stats("mine", symbolic.Pareto("Y", A, B), links={A: "log", B: "log"})
    assert_allclose(gg.compile(family)(np.zeros((2, 2)), [2, 0.5])[0], [-2 * np.log(2), -np.inf])


def test_the_derivation_as_text_and_latex():
    derivation = gg.Family("mine", **GEOMETRIC).derivation()
    assert "f = u_p - (y + 1)*softplus(u_p)" in str(derivation)
    assert derivation.latex().startswith(r"\begin{aligned}") and r"u_{p}" in derivation.latex()

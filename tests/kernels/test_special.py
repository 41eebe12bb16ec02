"""Sums, integrals and special functions, against mpmath's own functions and against closed forms."""

import mpmath
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import special, stats

import glmgen as gg
from glmgen.compiler.ir import indices
from glmgen.model.building import from_tree, to_tree
from glmgen.model.parsing import parse

pytestmark = pytest.mark.slow

y, a, b, j, t, n = sp.symbols("y a b j t n")
oo = sp.oo
POINTS = [(0.3, -0.4, 1.5), (-1.5, 1.2, 0.2), (2.5, 0.1, 7.0)]
# Each has an equal form for mpmath.
FUNCTIONS = {
    "lower gamma": (sp.lowergamma(a, b * y), lambda a, b, y: mpmath.gammainc(a, 0, b * y)),
    "upper gamma of any order": (sp.uppergamma(1 - a, b * y), lambda a, b, y: mpmath.gammainc(1 - a, b * y)),
    "beta": (sp.betainc(a, b, 0, y / (1 + y)), lambda a, b, y: mpmath.betainc(a, b, 0, y / (1 + y))),
    "Bessel K": (sp.besselk(a - 2, b * y), lambda a, b, y: mpmath.besselk(a - 2, b * y)),
    "Bessel I": (sp.besseli(a, b * y), lambda a, b, y: mpmath.besseli(a, b * y)),
    "zeta": (sp.zeta(1 + a, b + y), lambda a, b, y: mpmath.zeta(1 + a, b + y)),
    "Lambert": (sp.LambertW(a * y) + b, lambda a, b, y: mpmath.lambertw(a * y) + b),
    "erfinv": (sp.erfinv(a / (a + y)) * b, lambda a, b, y: mpmath.erfinv(a / (a + y)) * b),
    "hyper": (sp.hyper([a, 1], [1 + b], -y), lambda a, b, y: mpmath.hyp2f1(a, 1, 1 + b, -y)),
    "slow series": (sp.Sum((j + b * y) ** (-2 - a), (j, 0, oo)), lambda a, b, y: mpmath.zeta(2 + a, b * y)),
    "wide series": (
        sp.Sum((99 * a * y) ** j / sp.factorial(j), (j, 0, oo)) * b,
        lambda a, b, y: mpmath.exp(99 * a * y) * b,
    ),
    "alternating": (
        sp.Sum((-a / 9) ** j / sp.factorial(j), (j, 0, oo)) + b * y,
        lambda a, b, y: mpmath.exp(-a / 9) + b * y,
    ),
    "moving limits": (sp.Integral(t ** (a - 1), (t, b, b + y)), lambda a, b, y: ((b + y) ** a - b**a) / a),
    "kinked integrand": (
        sp.Integral(sp.exp(-sp.Abs(t - a) / b), (t, 0, oo)) * y,
        lambda a, b, y: b * (2 - mpmath.exp(-a / b)) * y,
    ),
}


def declared(density, support="positive", links=None, **options):
    links = links or {symbol: "log" for symbol in (a, b) if density.has(symbol)}
    return gg.Family("declared", density=density, response=y, support=support, links=links, **options)


def assert_is(kernel, exact, points, order=2):
    for *u, value in points:
        found = kernel([u], value, order=order)
        for place in indices(len(u), order):
            counts = [place.count(slot) for slot in range(len(u))]
            with mpmath.workdps(20):
                true = mpmath.diff(
                    lambda *u, value=value: mpmath.log(exact(*map(mpmath.exp, u), mpmath.mpf(value))), u, counts
                )
            assert_allclose(found[len(place)][(0, *place)], float(true), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_in_every_argument(name):
    density, exact = FUNCTIONS[name]
    assert_is(gg.compile(declared(density), "numpy"), exact, POINTS[:2] if name == "wide series" else POINTS)
    assert from_tree(to_tree(density)) == parse(str(density)) == density


def test_vector_c_third_derivatives_and_more_bits():
    density, exact = FUNCTIONS["lower gamma"]
    kernel = gg.compile(declared(density), "c")
    assert_is(kernel, exact, POINTS[:2], order=3)
    # Doubles cannot do the derivatives of so large a shape.
    size = np.exp(20.0)
    f = gg.compile(declared(density / sp.gamma(a)), "c")([[20.0, 0.0]], size + 3e4)[0]
    assert_allclose(f, np.log(special.gammainc(size, size + 3e4)), rtol=1e-9)


def test_one_slot_keeps_its_relative_accuracy():
    tail = gg.compile(gg.censored("poisson"), "numpy")([np.log(60.0), -30.0], [2, 3], {"event": 0})[0]
    assert_allclose(tail, [-61 * np.exp(-60.0), stats.poisson.logsf(2, np.exp(-30.0))], rtol=1e-12)


@pytest.mark.parametrize(
    ("term", "named"),
    [(a / (j + y), "diverges"), ((1 + a) ** j * y, "diverges")],
)
def test_a_sum_that_cannot_be_added_is_refused(term, named):
    with pytest.raises(gg.DeclarationError, match=named):
        gg.compile(declared(3 + sp.Sum(term, (j, 0, oo))), "numpy")


def test_a_spike_at_the_end_of_a_sum_hides_no_peak():
    counts, found = np.arange(2501), gg.compile("delaporte", "numpy")([[np.log(900), np.log(5), 0]], 2500)[0]
    true = stats.poisson(450).pmf(counts) @ stats.nbinom(0.2, 1 / 2251).pmf(counts[::-1])
    assert_allclose(found, np.log(true), rtol=1e-10)


def test_a_sum_has_no_value_where_it_diverges():
    f = gg.compile(declared(a**y / sp.Sum(a**y, (y, 0, oo)), "count"), "numpy")([np.log(0.999), 0.1], 2)[0]
    assert_allclose(f, [np.log(0.999**2 * 0.001), np.nan], rtol=1e-10)


@pytest.mark.parametrize("backend", ["c", "numpy"])
def test_any_function_of_the_data(backend, tmp_path):
    family = declared(sp.exp(-(sp.exp(a) - 1)) * a**y * sp.bell(y) / sp.factorial(y), "count")
    counts = np.array([0, 1, 2, 3, 4, 4, 1])
    fit = gg.fit(family, "y ~ 1", {"y": counts}, backend=backend)
    rate = special.lambertw(counts.mean()).real
    masses = np.exp(1 - np.exp(rate)) * rate**counts * np.array([1, 1, 2, 5, 15])[counts] / special.factorial(counts)
    assert_allclose([fit.coef[0], fit.loglik], [np.log(rate), np.log(masses).sum()], rtol=1e-10)
    fit.save(tmp_path / "bell.json")
    assert gg.load(tmp_path / "bell.json").family == family
    with pytest.raises(gg.DeclarationError, match="bell"):
        gg.export(family, tmp_path)


def test_a_derivation_shows_its_sum():
    assert "log_sum(" in str(gg.families.conway_maxwell_poisson().derivation())
    assert r"log\_sum" in gg.censored("gamma").derivation().latex()

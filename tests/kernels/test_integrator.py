"""Sums and integrals with several peaks, two scales, or terms of both signs."""

import numpy as np
import papers
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from random_sums import hunt
from scipy import special, stats
from sympy import Integral, Sum, exp, oo, pi, sqrt

import glmgen as gg
from glmgen.compiler.oracle.reference import Reference
from glmgen.distributions.distribution import distribution
from glmgen.model.family import problem_of

y, t, m, s, w = sp.symbols("y t m s w")
k = sp.Symbol("k", integer=True)
slow = pytest.mark.slow


def normal(x, sd):
    return exp(-((x / sd) ** 2) / 2) / (sd * sqrt(2 * pi))


def declared(density, support="real"):
    links = {symbol: link for symbol, link in {m: "identity", s: "log", w: "log"}.items() if density.has(symbol)}
    return gg.Family("declared", density=density, response=y, support=support, links=links)


@pytest.mark.parametrize("backend", ["c", pytest.param("numpy", marks=slow)])
def test_voigts_line_at_any_ratio_of_widths(backend):
    family = declared(Integral(normal(t, s) * w / (pi * ((y - t) ** 2 + w**2)), (t, -oo, oo)))
    widths, values = (grid.ravel() for grid in np.meshgrid([1e-5, 0.02, 1, 300], [0, 0.7, 6, 500]))
    f = gg.compile(family, backend)(np.c_[0 * widths, np.log(widths)], values)[0]
    assert_allclose(f, np.log(special.voigt_profile(values, 1, widths)), rtol=1e-10)


def test_a_narrow_component_far_from_the_first_peak():
    effects = 0.999 * normal(t, 1) + 0.001 * normal(t - 400, 0.001)
    family = declared(Integral(normal(y - m - t, s) * effects, (t, -oo, oo)))
    values = np.array([0.0, 150, 250, 400])
    first = np.log(0.999) + stats.norm.logpdf(values, 0, np.hypot(20, 1))
    second = np.log(0.001) + stats.norm.logpdf(values, 400, np.hypot(20, 0.001))
    assert_allclose(gg.compile(family)([[0, np.log(20)]] * 4, values)[0], np.logaddexp(first, second), rtol=1e-10)


def test_a_fourier_series_is_the_wrapped_normal():
    series = Sum(exp(-((k * s) ** 2) / 2) * sp.cos(k * (y - m)), (k, 1, oo))
    family = declared((1 + 2 * series) / (2 * pi), sp.Interval(-pi, pi))
    values, turns = np.array([-3.0, -1, 0.4, 2]), 2 * np.pi * np.arange(-5, 6)[:, None]
    want = special.logsumexp(stats.norm.logpdf(values + turns, 0.5, 0.4), axis=0)
    assert_allclose(gg.compile(family)([[0.5, np.log(0.4)]] * 4, values)[0], want, rtol=1e-9)

    angles = (np.random.default_rng(0).normal(0.72, 1, 500) + np.pi) % (2 * np.pi) - np.pi
    assert gg.fit(family, "y ~ 1", {"y": angles}).coef[0] == pytest.approx(0.72, abs=0.15)


def test_a_sum_with_reversed_limits_is_zero():
    family = gg.Family(
        "short", log_density=Sum(sp.log(s + k), (k, 2, y)) - s, response=y, support="count", links={s: "log"}
    )
    assert_allclose(gg.compile(family)(np.zeros(3), np.array([0.0, 1, 3]))[0], [-1, -1, np.log(12) - 1], rtol=1e-12)


@slow
def test_a_tail_that_is_narrower_than_any_usual_peak():
    kernel = gg.compile(gg.censored("generalized_gamma"))
    assert_allclose(kernel([[-0.5, -3.5, -1.2], [-0.5, -4, -1.2]], 0.03, {"event": 0})[0], 0, atol=1e-60)


def test_the_oracle_gives_up_a_series_of_waves_that_cancels_beyond_its_reach():
    assert Reference(problem_of(papers.declare("wiener")), (0.2, -1.2, -0.5), (1e-6,)).is_unreached


@pytest.mark.parametrize("seed", [0, 5, *(pytest.param(seed, marks=slow) for seed in (1, 2, 3, 4, 6, 80))])
def test_random_sums_have_no_finite_wrong_value(seed):
    found = hunt(seed, "c")
    assert found.checked > 3 and not found.wrong and not found.not_finite


@slow
def test_the_mean_of_a_stable_law():
    family = papers.declare("stable_zolotarev")
    assert distribution(family).mean(np.array([[1.0, 0, 0.32]]), {})[0] == pytest.approx(1, abs=1e-7)


@slow
@pytest.mark.parametrize("name", papers.PAPERS)
def test_a_density_as_its_paper_prints_it(name):
    family, u = papers.declare(name), papers.true_predictors(name)
    values = [2.0, 3.0] if family.support.discrete else [1.7, 2.9]
    want = [papers.true_log_density(family, u, value) for value in values]
    assert_allclose(gg.compile(family)([u, u], np.array(values))[0].ravel(), want, rtol=1e-9)

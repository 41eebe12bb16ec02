"""Families declared by a cdf, a survival or a hazard, against SciPy's laws and closed forms."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import glmgen as gg
from glmgen.distributions.distribution import distribution

y, s, k, p = sp.symbols("y s k p")
TIMES = np.array([1e-9, 0.2, 1.5, 4.0, 60.0])


def declared(support="positive", **form):
    (formula,) = form.values()
    links = {symbol: link for symbol, link in {s: "log", k: "log", p: "logit"}.items() if formula.has(symbol)}
    return gg.Family("declared", response=y, support=support, links=links, **form)


def at(family, *u):
    predictors = np.tile(u, (len(TIMES), 1))
    return gg.compile(family)(predictors, TIMES)[0], distribution(family).log_survival(TIMES, predictors, {})


@pytest.mark.parametrize(
    "form",
    [
        {"cdf": 1 - sp.exp(-((y / s) ** k))},
        {"survival": sp.exp(-((y / s) ** k))},
        {"cumulative_hazard": (y / s) ** k},
        {"hazard": k / s * (y / s) ** (k - 1)},
    ],
    ids=lambda form: next(iter(form)),
)
def test_each_form_is_the_same_weibull(form):
    family, law = declared(**form), stats.weibull_min(1.7, scale=2)
    assert not family.density.has(sp.Integral)
    assert_allclose(at(family, np.log(2), np.log(1.7)), [law.logpdf(TIMES), law.logsf(TIMES)], rtol=1e-11)


def test_a_hazard_with_no_elementary_integral():
    def hazard(t):
        return 0.5 * np.exp(-0.3 * t**1.5) + 0.1

    cumulative = np.array([integrate.quad(hazard, 0, t, epsabs=0, epsrel=1e-13)[0] for t in TIMES])
    family = declared(hazard=s * sp.exp(-k * y**1.5) + 0.1)
    assert_allclose(at(family, np.log(0.5), np.log(0.3)), [np.log(hazard(TIMES)) - cumulative, -cumulative], rtol=1e-10)


def test_a_hazard_that_is_constant_in_stretches():
    cumulative = 0.5 * np.minimum(TIMES, 1) + 0.2 * np.maximum(TIMES - 1, 0)
    log_density = np.log(np.where(TIMES < 1, 0.5, 0.2)) - cumulative
    family = declared(hazard=sp.Piecewise((s, y < 1), (k, True)))
    assert_allclose(at(family, np.log(0.5), np.log(0.2)), [log_density, -cumulative], rtol=1e-11)


def test_the_survival_of_counts():
    family = declared("count", survival=p ** ((y + 1) ** k))
    counts = np.array([0.0, 1, 7])
    want = 0.8 ** (counts**1.3) - 0.8 ** ((counts + 1) ** 1.3)
    assert_allclose(np.exp(gg.compile(family)([[np.log(1.3), special.logit(0.8)]] * 3, counts)[0]), want, rtol=1e-11)


def test_phi_keeps_its_far_tail():
    family, law = declared(cdf=gg.special.Phi(sp.log(y / s) / k)), stats.lognorm(0.1, scale=2)
    assert_allclose(at(family, np.log(2), np.log(0.1)), [law.logpdf(TIMES), law.logsf(TIMES)], rtol=1e-10, atol=1e-300)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"survival": sp.exp(-s)}, "does not use the response"),
        ({"hazard": s, "support": "count"}, "continuous"),
        ({"cdf": sp.floor(y) / (s + sp.floor(y))}, "jump"),
    ],
)
def test_a_mistaken_form_is_named(options, named):
    with pytest.raises(gg.DeclarationError, match=named):
        declared(**options)


def test_the_cured_are_counted_and_never_fail():
    random = np.random.default_rng(0)
    life = np.where(random.random(600) < 0.4, np.inf, random.exponential(2, 600))
    data = {"time": np.minimum(life, 80), "event": life < 80}
    fit = gg.fit(declared(survival=p + (1 - p) * sp.exp(-y / s)), "Surv(time, event) ~ 1", data)

    scale, cured = life[life < 80].mean(), np.isinf(life).mean()
    assert_allclose(fit.coef, [np.log(scale), special.logit(cured)], atol=1e-6)
    assert_allclose(fit.quantile([0.3, 0.9])[0], [-scale * np.log(1 - 0.3 / (1 - cured)), np.inf], rtol=1e-6)
    surviving = (1 - cured) * np.exp(-3 / scale)
    assert_allclose(fit.hazard(3.0)[0], surviving / scale / (cured + surviving), rtol=1e-6)
    assert_allclose([fit.survival(np.inf)[0], 1 - fit.cdf(np.inf)[0]], cured, rtol=1e-6)
    with pytest.warns(gg.GlmgenWarning, match="upper limit"):
        fit.quantile(0.99 - cured, interval="confidence")
    assert np.isinf(fit.simulate(draws=20, seed=1)).mean() == pytest.approx(cured, abs=0.02)
    with pytest.raises(gg.DataError, match="never fails"):
        fit.predict()


def test_a_cdf_that_starts_above_zero_has_a_point_mass():
    fit = gg.fit(declared("nonnegative", survival=(1 - p) * sp.exp(-y / s)), "y ~ 1", {"y": [0, 0, 1.0, 2, 6]})
    assert_allclose(fit.coef, [np.log(3), special.logit(0.4)], atol=1e-6)


@pytest.mark.slow
def test_the_concavity_of_a_hazard_that_is_integrated():
    assert gg.concavity(declared(hazard=s * y / (k + y))).verdict == "not concave"

"""Answers for a fitted group, a typical one and a new one, against closed forms and quadrature."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import glmgen as gg

RANDOM = np.random.default_rng(3)
GROUPS, SIZE = 30, 12
DATA = pd.DataFrame({"g": np.arange(GROUPS).repeat(SIZE), "x": RANDOM.normal(size=GROUPS * SIZE)})
_EFFECTS = RANDOM.normal(size=(GROUPS, 2))[DATA.g] @ [[0.9, 0.3], [0, 0.5]]
_U = 0.5 + 0.4 * DATA.x + _EFFECTS[:, 0]
DATA["real"] = RANDOM.normal(_U + _EFFECTS[:, 1] * DATA.x, 0.6)
DATA["count"], DATA["event"] = RANDOM.poisson(np.exp(_U)), RANDOM.binomial(1, special.expit(_U))
DATA["spread"] = RANDOM.normal(_U, np.exp(0.7 * _EFFECTS[:, 1]))
NEW = pd.DataFrame({"x": [-1.0, 0.3, 2.0], "g": [0, 99, 99]})


@cache
def fitted(family, formula, formulas=None):
    return gg.fit(family, formula, DATA, formulas=formulas)


def counts():
    return fitted("poisson", "count ~ x + (1 | g)")


def slopes():
    return fitted("gaussian", "real ~ x + (x | g)")


def covariance_of_effects(fit):
    table = fit.variance_components
    sd, correlation = table.sd.to_numpy(), table.iloc[1, 3]
    return np.outer(sd, sd) * [[1, correlation], [correlation, 1]]


def over_a_normal(function, mean, sd):
    return integrate.quad(lambda z: function(mean + sd * z) * stats.norm.pdf(z), -12, 12, epsabs=0, epsrel=1e-11)[0]


def test_the_three_targets_of_a_log_link():
    fit = counts()
    u, variance = fit.coef[0] + fit.coef[1] * NEW.x, fit.variance_components.sd.iloc[0] ** 2
    assert_allclose(fit.predict(NEW, random=False), np.exp(u))
    assert_allclose(fit.predict(NEW), np.exp(u + (NEW.g == 0) * fit.random_effects["g"].iloc[0, 0]))
    mean = np.exp(u + variance / 2)
    assert_allclose(fit.predict(NEW[["x"]], random="average"), mean, rtol=1e-9)
    assert_allclose(fit.predict(NEW, "variance", random="average"), mean + mean**2 * np.expm1(variance), rtol=1e-8)
    assert_allclose(fit.predict(random="average"), fit.predict(DATA, random="average"), rtol=1e-10)
    with pytest.raises(gg.DataError, match="random must be True, False or 'average'"):
        fit.predict(NEW, random="new")


@pytest.mark.parametrize("what", ["density", "cdf", "survival"])
def test_a_new_groups_distribution_is_the_integral(what):
    fit, law = counts(), {"density": stats.poisson.pmf, "cdf": stats.poisson.cdf, "survival": stats.poisson.sf}[what]
    sd, u = fit.variance_components.sd.iloc[0], fit.predict(NEW, "link", random=False)
    wanted = [[over_a_normal(lambda v, y=y: law(y, np.exp(v)), mean, sd) for y in (0, 3, 40)] for mean in u]
    ask = getattr(fit, what)
    assert_allclose(ask([0, 3, 40], NEW, random="average"), wanted, rtol=1e-6)
    assert_allclose(np.asarray(ask([0, 3, 40], NEW))[1:], wanted[1:], rtol=1e-6)
    assert_allclose(np.asarray(ask(3, NEW))[0], law(3, fit.predict(NEW)[0]), rtol=1e-9)


def test_a_new_group_with_a_slope_is_normal_with_both_variances():
    fit, Z = slopes(), np.c_[np.ones(3), NEW.x]
    variance = np.einsum("nj,jk,nk->n", Z, covariance_of_effects(fit), Z) + np.exp(fit.coef[2])
    law = stats.norm(Z @ fit.coef[:2], np.sqrt(variance))
    assert_allclose(fit.quantile(0.9, NEW, random="average"), law.ppf(0.9), rtol=1e-7)
    assert_allclose(fit.density(1.0, NEW, random="average"), law.pdf(1.0), rtol=1e-7)
    assert_allclose(fit.log_score(NEW.assign(real=1.0), random="average"), law.logpdf(1.0).mean(), rtol=1e-7)
    limits = fit.predict(NEW, interval="prediction", random="average")
    width = 2 * 1.959964 * np.sqrt(variance + np.einsum("nj,jk,nk->n", Z, fit.cov()[:2, :2], Z))
    assert (limits.upper - limits.lower > 0.999 * width).all() and (limits.upper - limits.lower < 1.06 * width).all()


def test_a_new_groups_tails_are_right_however_far_out():
    fit, row = slopes(), NEW[1:2]
    Z = np.array([1, row.x.iloc[0]])
    law = stats.norm(Z @ fit.coef[:2], np.sqrt(Z @ covariance_of_effects(fit) @ Z + np.exp(fit.coef[2])))
    values = [-1e6, -500, -30, -9, 9, 30, 500, 1e6]
    assert_allclose(np.ravel(fit.cdf(values, row)), law.cdf(values), rtol=1e-5)
    assert_allclose(np.ravel(fit.survival(values, row)), law.sf(values), rtol=1e-5)


def test_effects_in_two_slots_are_both_integrated():
    fit = fitted("gaussian", "spread ~ x + (1 | g)", "~ (1 | g)")
    sd, u = fit.variance_components.sd.to_numpy(), fit.predict(NEW, "link", random=False)
    wanted = [
        over_a_normal(
            lambda v, mean=mean: stats.norm.cdf(2, mean, np.sqrt(sd[0] ** 2 + np.exp(v))), log_variance, sd[1]
        )
        for mean, log_variance in u
    ]
    assert_allclose(fit.cdf(2.0, NEW, random="average"), wanted, rtol=1e-5)


def test_the_rows_of_a_new_group_share_their_draws_of_its_effects():
    fit, Z = slopes(), np.c_[np.ones(3), NEW.x]
    wanted = Z @ covariance_of_effects(fit) @ Z.T
    wanted[0], wanted[:, 0] = 0, 0
    draws = fit.simulate(NEW, draws=40_000, seed=0)
    assert_allclose(np.cov(draws.T), wanted + np.exp(fit.coef[2]) * np.eye(3), rtol=0.04, atol=0.02)
    assert_allclose(draws.mean(axis=0), fit.predict(NEW), atol=0.04)


def test_the_average_of_a_random_slope_has_about_the_error_of_the_fixed_one():
    fit = slopes()
    effect = fit.marginal_effects("x").loc["x"]
    assert_allclose([effect.estimate, effect.stderr], [fit.coef[1], fit.stderr[1]], rtol=0.03)


def test_the_error_of_a_new_groups_mean_allows_for_that_of_the_variance():
    """Its logarithm is u + sd²/2, and u is nearly uncorrelated with sd."""
    fit, row = counts(), NEW[:1]
    sd, _, upper = fit.variance_components[["sd", "lower", "upper"]].iloc[0]
    of_variance = sd**2 * np.log(upper / sd) / 1.959964
    of_predictor = fit.predict(row, "link", random=False, stderr=True)[1]
    mean, error = fit.predict(row, random="average", stderr=True)
    assert_allclose(error / mean, np.hypot(of_predictor, of_variance), rtol=0.06)


def test_a_saved_model_gives_the_same_errors(tmp_path):
    for fit in (
        counts(),
        gg.fit("poisson", "count ~ x", DATA[DATA.groupby("g")["count"].transform("sum") > 0], absorb="g"),
    ):
        fit.save(tmp_path / "model.json")
        loaded, rows = gg.load(tmp_path / "model.json"), DATA[DATA["count"] > 0][::25]
        assert_allclose(loaded.predict(rows, stderr=True), fit.predict(rows, stderr=True), rtol=1e-7)
        assert_allclose(loaded.marginal_effects("x", rows), fit.marginal_effects("x", rows), rtol=1e-7, atol=1e-15)


def test_the_slope_of_one_group_has_its_own_error():
    """A prediction's variance is a quadratic in x, whose leading term is that of the slope."""
    fit = slopes()
    variances = fit.predict({"x": [-1.0, 0, 1], "g": [3] * 3}, stderr=True)[1] ** 2
    assert_allclose(fit.marginal_effects("x", DATA[DATA.g == 3]).stderr ** 2, np.diff(variances, 2) / 2, rtol=1e-6)

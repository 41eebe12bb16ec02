"""Smooths and random effects: their highest maximum, their tests in clusters, and what is said of doubtful fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmgen as gg


def groups(count, size, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(count).repeat(size), "x": random.normal(size=count * size)})
    return data.assign(effect=random.normal(size=count)[data.g], z=random.random(count)[data.g]), random


def test_a_balanced_one_way_layout_has_its_closed_forms():
    data, random = groups(25, 6)
    data["y"] = random.normal(data.effect, 0.8)
    fit, means = gg.fit("gaussian", "y ~ (1 | g)", data), data.groupby("g").y.mean()
    within, between = data.groupby("g").y.var().mean(), 6 * means.var(ddof=0)
    variance = (between - within) / 6
    error_of_log_sd = np.sqrt(2 * between**2 / 25 + 2 * within**2 / 125) / 6 / (2 * variance)
    limits = np.sqrt(variance) * np.exp(1.959964 * error_of_log_sd * np.array([0, -1, 1]))
    assert_allclose(fit.variance_components[["sd", "lower", "upper"]].iloc[0], limits, rtol=1e-4)
    assert_allclose(fit.stderr[0], np.sqrt(between / 150), rtol=1e-4)
    assert_allclose(fit.random_effects["g"].iloc[:, 0], (means - means.mean()) * (1 - within / between), atol=1e-4)
    law = stats.multivariate_normal(np.full(6, means.mean()), variance + within * np.eye(6))
    assert_allclose(
        [fit.loglik, fit.aic], law.logpdf(data.y.to_numpy().reshape(25, 6)).sum() * np.array([1, -2]) + [0, 6]
    )


@pytest.mark.filterwarnings("ignore:Stalled")
def test_variances_that_only_add_up_are_not_called_converged():
    data, random = groups(80, 1)
    with pytest.warns(gg.GlmgenWarning, match="cannot be told from the dispersion"):
        assert gg.fit("gaussian", "y ~ x + (1 | g)", data.assign(y=random.normal(data.effect))).status == "stalled"
    data, random = groups(20, 5)
    with pytest.warns(gg.GlmgenWarning, match="cannot be told from each other"):
        gg.fit("gaussian", "y ~ (1 | g) + (1 | twin)", data.assign(y=random.normal(data.effect), twin=data.g + 1))


def test_a_poor_approximation_is_warned_of_and_a_good_one_is_not():
    data, random = groups(600, 2)
    with pytest.warns(gg.GlmgenWarning, match="Laplace's approximation is poor"):
        gg.fit("bernoulli", "y ~ x + (1 | g)", data.assign(y=random.binomial(1, special.expit(2 * data.effect))))
    data, random = groups(40, 30)
    assert gg.fit(
        "bernoulli", "y ~ x + (1 | g)", data.assign(y=random.binomial(1, special.expit(data.effect)))
    ).converged


def test_a_variance_of_0_and_a_perfect_correlation_are_remarked_on():
    data, random = groups(20, 8)
    noise = random.normal(size=160)
    data["y"] = noise - pd.Series(noise).groupby(data.g).transform("mean")
    fit = gg.fit("gaussian", "y ~ (1 | g)", data)
    assert fit.variance_components.sd.iloc[0] == 0 and "estimated as 0" in str(fit.summary())
    data["x"] = np.tile([-1, 1], 80)
    data["y"] = data.effect * (1 + data.x / 2) + np.tile([1, 1, -1, -1], 40) * 0.3
    assert "perfectly correlated" in str(gg.fit("gaussian", "y ~ x + (x | g)", data).summary())


def test_a_smooth_in_clusters_is_tested_on_its_broad_components():
    data, random = groups(40, 10)
    data["y"] = random.normal(data.effect + 3 * np.sin(6 * data.z))
    with pytest.warns(gg.GlmgenWarning, match="the basis of"):
        fit = gg.fit("gaussian", "y ~ s(z, k=8)", data)
    with pytest.warns(gg.GlmgenWarning, match="40 clusters are few"):
        own, clustered = fit.smooths.iloc[0], fit.with_cov("HC1", cluster="g").smooths.iloc[0]
    assert own.df > 2 and clustered.df == 2 and clustered.statistic < own.statistic * own.df / 2
    assert_allclose(clustered.p, stats.f.sf(clustered.statistic / 2, 2, 40 - np.ceil(own.df)))
    with pytest.warns(gg.GlmgenWarning, match="no test from 3 clusters"):
        assert np.isnan(fit.anova(cluster=data.g.to_numpy() % 3).p.iloc[0])


def test_the_sampler_has_the_stated_prior_on_a_standard_deviation():
    """With counts this large each group's effect is known, so the posterior of the sd is that of a normal sample."""
    data, random = groups(5, 4)
    data["y"] = random.poisson(1000 * np.exp(0.5 * data.effect))
    squares = 5 * np.log(data.groupby("g").y.mean()).var(ddof=0)
    sd = np.linspace(0.01, 20, 20_000)
    density = stats.t.pdf(sd / 2.5, 3) * sd**-4 * np.exp(-squares / (2 * sd**2))
    wanted = np.interp([0.25, 0.5, 0.75], density.cumsum() / density.sum(), sd)
    draws = gg.sample(gg.fit("poisson", "y ~ (1 | g)", data), 700, chains=2, seed=0).draws[:, :, -1]
    assert_allclose(np.quantile(draws, [0.25, 0.5, 0.75]), wanted, rtol=0.12)


def test_a_variance_just_above_0_has_no_absurd_limits():
    within, between = np.tile([-1.0, 1.0], 20), np.repeat([-1.0, 1.0] * 10, 2)
    fit = gg.fit("gaussian", "y ~ (1 | g)", {"y": within + 1.005 * between, "g": np.arange(40) // 2})
    assert_allclose(fit.variance_components[["sd", "lower", "upper"]].iloc[0], [np.sqrt(1.005**2 - 1), 0, np.nan], 1e-2)
    assert "too near 0 for Wald's limits" in str(fit.summary())


@pytest.mark.parametrize("unit", [1, 1e4])
def test_a_season_that_hides_in_the_variance_is_found(unit):
    """The trend alone is a maximum too, at which the season counts as noise."""
    t = np.linspace(0, 1, 400)
    truth = 6 * np.sin(3 * t) + 0.4 * np.sin(2 * np.pi * 14 * t)
    y = unit * np.random.default_rng(0).normal(truth, 0.15)
    fit = gg.fit("gaussian", "y ~ s(t, k=70)", {"t": t, "y": y})
    assert fit.smooths.edf.iloc[0] > 40 and np.std(fit.predict() / unit - truth) < 0.08

"""Catalogue families are verified, and have SciPy's density, moments and quantiles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmgen as gg
from glmgen.distributions.distribution import distribution
from glmgen.model.catalogue import CATALOGUE

PEERS = {
    "bernoulli": lambda p: stats.bernoulli(p),
    "binomial": lambda p: stats.binom(7, p),
    "beta_binomial": lambda p, phi: stats.betabinom(7, p * phi, (1 - p) * phi),
    "categorical": lambda *etas: stats.rv_discrete(values=(range(3), special.softmax([0, *etas]))),
    "ordinal": lambda eta, gap: stats.rv_discrete(
        values=(range(3), np.diff([0, *special.expit([-eta, gap - eta]), 1]))
    ),
    "poisson": lambda mu: stats.poisson(mu),
    "geometric": lambda p: stats.geom(p, loc=-1),
    "negative_binomial": lambda mu, theta: stats.nbinom(theta, theta / (theta + mu)),
    "logarithmic": lambda p: stats.logser(p),
    "gaussian": lambda mu, phi: stats.norm(mu, phi**0.5),
    "student_t": lambda mu, sigma, nu: stats.t(nu, mu, sigma),
    "logistic": stats.logistic,
    "gumbel": stats.gumbel_r,
    "exponential": lambda mu: stats.expon(scale=mu),
    "gamma": lambda mu, phi: stats.gamma(1 / phi, scale=mu * phi),
    "inverse_gaussian": lambda mu, phi: stats.invgauss(mu * phi, scale=1 / phi),
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "weibull": lambda scale, shape: stats.weibull_min(shape, scale=scale),
    "log_logistic": lambda scale, shape: stats.fisk(shape, scale=scale),
    "lomax": lambda scale, shape: stats.lomax(shape, scale=scale),
    "rayleigh": lambda sigma: stats.rayleigh(scale=sigma),
    "beta": lambda mu, phi: stats.beta(mu * phi, (1 - mu) * phi),
}

# The density and the quantiles of these are held to SciPy's. `benchmarks` verifies the whole catalogue.
MORE_PEERS = {
    "negative_binomial_1": lambda mu, phi: stats.nbinom(mu / phi, 1 / (1 + phi)),
    "skellam": stats.skellam,
    "yule_simon": stats.yulesimon,
    "zipf": lambda shape: stats.zipf(1 + shape),
    "cauchy": stats.cauchy,
    "laplace": stats.laplace,
    "hyperbolic_secant": lambda mu, sigma: stats.hypsecant(mu, 2 * sigma / np.pi),
    "power_exponential": lambda mu, sigma, nu: stats.gennorm(nu, mu, sigma / stats.gennorm(nu).std()),
    "gev": lambda mu, sigma, xi: stats.genextreme(-xi, mu, sigma),
    "skew_normal": lambda mu, sigma, alpha: stats.skewnorm(alpha, mu, sigma),
    "johnson_su": lambda mu, sigma, nu, tau: stats.johnsonsu(nu, tau, mu, sigma),
    "ex_gaussian": lambda mu, sigma, nu: stats.exponnorm(nu / sigma, mu, sigma),
    "generalized_gamma": lambda mu, sigma, Q: stats.gengamma(Q**-2, Q / sigma, scale=np.exp(mu) * Q ** (2 * sigma / Q)),
    "gompertz": lambda rate, shape: stats.gompertz(rate / shape, scale=1 / shape),
    "birnbaum_saunders": lambda scale, shape: stats.fatiguelife(shape, scale=scale),
    "generalized_pareto": lambda sigma, xi: stats.genpareto(xi, scale=sigma),
    "burr": lambda scale, shape, q: stats.burr12(shape, q, scale=scale),
    "dagum": lambda scale, shape, p: stats.burr(shape, p, scale=scale),
    "frechet": lambda scale, shape: stats.invweibull(shape, scale=scale),
    "inverse_gamma": lambda scale, shape: stats.invgamma(shape, scale=scale),
    "half_normal": lambda sigma: stats.halfnorm(scale=sigma),
    "nakagami": lambda sigma, shape: stats.nakagami(shape, scale=sigma),
}


@pytest.mark.parametrize("name", MORE_PEERS)
@pytest.mark.slow
def test_the_density_and_the_quantiles_are_scipys(name):
    family, levels = CATALOGUE[name](), np.array([0.03, 0.45, 0.98])
    u, law = np.tile([0.4, 0.6, 0.7, 0.2][: len(family.links)], (3, 1)), distribution(family)
    peer = MORE_PEERS[name](*law.parameters(u)[0])
    y = peer.ppf(levels)
    log_density = peer.logpmf if family.support.discrete else peer.logpdf
    assert_allclose(gg.compile(family)(u, y)[0], log_density(y), rtol=1e-10)
    assert_allclose(law.quantile(levels, u, {}), y, rtol=1e-7)


@pytest.mark.parametrize("name", [*list(PEERS)[::3], "gev", "conway_maxwell_poisson"])
@pytest.mark.slow
def test_verification_passes(name):
    report = gg.verify(name)
    assert report.ok and {check.status for check in report.checks} == {"ok"}, report


@pytest.mark.parametrize("name", PEERS)
def test_the_distribution_is_scipys(name):
    family, levels = CATALOGUE[name](), np.array([0.03, 0.45, 0.98])
    u, known = np.tile([0.4, 1.2, 1.7][: len(family.links)], (3, 1)), dict.fromkeys(family.known_names, np.full(3, 7.0))
    law = distribution(family)
    peer = PEERS[name](*law.parameters(u)[0])
    y = peer.ppf(levels)
    assert_allclose(
        gg.compile(family)(u, y, known)[0], (peer.logpmf if family.support.discrete else peer.logpdf)(y), rtol=1e-11
    )
    assert_allclose(law.quantile(levels, u, known), y, rtol=1e-7)
    assert_allclose(law.cdf(y, u, known), peer.cdf(y), rtol=1e-8)
    assert_allclose([law.mean(u, known)[0], law.variance(u, known)[0]], [peer.mean(), peer.var()], rtol=1e-7)


@pytest.mark.parametrize("name", PEERS)
def test_the_expected_information_is_the_variance_of_the_score(name):
    family = CATALOGUE[name]()
    u, known = np.array([[0.4, 1.2, 1.7][: len(family.links)]]), dict.fromkeys(family.known_names, np.full(1, 7.0))
    law, levels = distribution(family), (np.arange(2000) + 0.5) / 2000
    y = PEERS[name](*law.parameters(u)[0]).ppf(levels)
    g = gg.compile(family)(np.repeat(u, len(y), axis=0), y, dict.fromkeys(known, 7))[1]
    assert_allclose(-law.expected_hessian(u, known)[0], g.T @ g / len(y), rtol=0.04, atol=0.003)


def test_with_nothing_declared_the_distribution_is_found_numerically():
    law, u = distribution(gg.families.weibull().replace(mean=None, variance=None, cdf=None)), np.array([[14.0, 0.7]])
    peer = stats.weibull_min(np.exp(0.7), scale=np.exp(14))
    found = [law.mean(u, {}), law.variance(u, {}), law.quantile(0.9, u, {})]
    found.append(np.exp(law.log_survival(peer.isf([1e-40]), u, {})))
    assert_allclose(np.ravel(found), [peer.mean(), peer.var(), peer.ppf(0.9), 1e-40], rtol=1e-7)


@pytest.mark.parametrize("name", ["gev", "skew_normal", "ex_gaussian"])
def test_a_location_far_from_zero_needs_no_more_bits(name):
    kernel, responses = gg.compile(name), np.array([-0.5, 0.25, 2.0])
    near, far = (kernel.columns(2, [*np.tile([at, 0, 0.2], (3, 1)).T, at + responses], None) for at in (0, 2.0**30))
    assert_allclose(far, near, rtol=1e-12, equal_nan=False)


def test_counted_quantiles_and_a_long_tail_of_counts():
    law, levels = distribution(gg.families.negative_binomial().replace(cdf=None)), np.linspace(0.01, 0.99999, 60)
    for mean, theta in [(4.0, 2.0), (300.0, 0.002)]:
        true = stats.nbinom(theta, theta / (theta + mean)).ppf(levels)
        assert_allclose(law.quantile(levels, np.tile(np.log([mean, theta]), (60, 1)), {}), true, rtol=0)


def test_a_mean_that_does_not_exist_is_an_error():
    for family in (gg.families.lomax(), gg.families.lomax().replace(mean=None)):
        with pytest.raises(gg.GlmgenError, match="infinite or undefined"):
            distribution(family).mean(np.array([[0.0, -0.5]]), {})


@pytest.mark.parametrize(
    ("family", "u", "information"),
    [
        (
            gg.families.bernoulli("probit"),
            [0.7],
            [[stats.norm.pdf(0.7) ** 2 / stats.norm.cdf(0.7) / stats.norm.sf(0.7)]],
        ),
        (gg.families.gaussian(), [3.0, 1.0], [[1 / np.e, 0], [0, 0.5]]),
        (gg.families.gamma(), [3.0, -1.0], [[np.e, 0], [0, np.e**2 * special.polygamma(1, np.e) - np.e]]),
        (gg.families.logistic(), [3.0, 0.0], [[1 / 3, 0], [0, (3 + np.pi**2) / 9]]),
    ],
)
def test_expected_information(family, u, information):
    assert_allclose(-distribution(family).expected_hessian(np.array([u]), {})[0], information, rtol=1e-8, atol=1e-9)

"""Every catalogue family has the density, cdf and mean of an independent reference.

A reference is SciPy's distribution where there is one. Otherwise it is built from what defines the family, such as a
mixture or a transformation, and never from glmgen's formula.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import glmgen as gg
from glmgen.distributions.distribution import distribution
from glmgen.model.catalogue import CATALOGUE

TRIALS = 7
TOLERANCE = 1e-10

# These take more than about two seconds, to compile or to integrate the reference.
SLOW = {
    "bct",
    "shash",
    "normal_inverse_gaussian",
    "beta_negative_binomial",
    "generalized_inverse_gaussian",
    "poisson_lognormal",
    "sichel",
    "skew_t",
    "waring",
}


class Law(NamedTuple):
    """The cdf is needed only if the family declares one, and likewise the mean."""

    density: Callable
    cdf: Callable | None = None
    mean: float | None = None


# Ways to build a law.


def integral(function, *points):
    """The inner points are where the function has a peak or a kink."""
    total = 0.0
    for start, end in pairwise(points):
        piece, _ = integrate.quad(function, start, end, epsabs=1e-14, epsrel=1e-12, limit=200)
        total += piece
    return total


def from_scipy(peer):
    is_discrete = hasattr(peer, "pmf")
    density = peer.pmf if is_discrete else peer.pdf
    with np.errstate(invalid="ignore"):  # SciPy may work out higher moments too, which need not exist.
        mean = peer.mean()
    return Law(density, peer.cdf, mean)


def from_cdf(cdf, mean=None):
    """The cdf must be written in mpmath, which differentiates it in extra precision."""
    return Law(lambda y: mp.diff(cdf, y), cdf, mean)


def from_weights(weights):
    """Probabilities of 0, 1, 2, … in proportion to the weights."""
    masses = np.array(weights, float)
    masses /= masses.sum()
    cumulative = masses.cumsum()
    mean = masses @ np.arange(len(masses))
    return Law(lambda y: masses[y], lambda y: cumulative[y], mean)


def poisson_mixture(rates):
    def mass(y):
        return integral(lambda rate: stats.poisson.pmf(y, rate) * rates.pdf(rate), 0, rates.mean(), np.inf)

    return Law(mass, mean=rates.mean())


def with_mean(mean, peer, *shapes):
    """A SciPy distribution, scaled to have this mean."""
    return peer(*shapes, scale=mean / peer.mean(*shapes))


# Classes and counts.


def classes(eta_1, eta_2):
    return from_weights(np.exp([0, eta_1, eta_2]))


def ordinal(eta, gap_1):
    latent = stats.logistic(eta)
    cuts = [-np.inf, 0, gap_1, np.inf]
    return from_weights(np.diff(latent.cdf(cuts)))


def total_progeny(y, offspring, founders):
    """The chance that a Poisson branching process has y members in all, by the hitting time theorem."""
    return founders / y * stats.poisson.pmf(y - founders, y * offspring)


def borel(p):
    masses = total_progeny(np.arange(1, 3000), p, founders=1)
    return from_weights([0, *masses])


def generalized_poisson(mu, phi):
    """All the members of a branching process that has a Poisson number of founders."""
    offspring = 1 - 1 / (1 + phi * mu)  # The variance is mu / (1 - offspring)².
    founders = stats.poisson(mu * (1 - offspring))
    counts = np.arange(1, 40)
    sizes = np.arange(1, 3000)[:, None]
    masses = total_progeny(sizes, offspring, counts) @ founders.pmf(counts)
    return from_weights([founders.pmf(0), *masses])


def double_poisson(mu, phi):
    """Efron's weighted geometric mean of the fitted Poisson and the saturated one."""
    counts = np.arange(200)
    fitted = stats.poisson.logpmf(counts, mu)
    saturated = stats.poisson.logpmf(counts, counts)
    return from_weights(np.exp(fitted / phi + saturated * (1 - 1 / phi)))


def conway_maxwell_poisson(mu, nu):
    return from_weights(stats.poisson.pmf(np.arange(200), mu) ** nu)


def discrete_weibull(scale, shape):
    lifetime = stats.weibull_min(shape, scale=scale)
    return from_weights(-np.diff(lifetime.sf(np.arange(2000))))


def delaporte(mu, sigma, nu):
    counts = np.arange(400)
    plain = stats.poisson.pmf(counts, nu * mu)
    dispersed = negative_binomial((1 - nu) * mu, 1 / sigma).density(counts)
    return from_weights(np.convolve(plain, dispersed))


def negative_binomial(mu, theta):
    return from_scipy(stats.nbinom(theta, theta / (theta + mu)))


def beta_negative_binomial(mu, sigma, nu):
    peer = stats.beta(1 + 1 / sigma, mu * nu / sigma)

    def mass(y):
        return integral(lambda p: stats.nbinom.pmf(y, 1 / nu, p) * peer.pdf(p), 0, 1)

    mean = integral(lambda p: stats.nbinom.mean(1 / nu, p) * peer.pdf(p), 0, 1)
    return Law(mass, mean=mean)


# Real responses and angles.


def power_exponential(mu, sigma, nu):
    return from_scipy(stats.gennorm(nu, mu, sigma / stats.gennorm.std(nu)))


def huber(mu, sigma):
    bend = 1.345

    def weight(y):
        return np.exp(-special.huber(bend, (y - mu) / sigma))

    points = [-np.inf, mu - bend * sigma, mu + bend * sigma, np.inf]
    total = integral(weight, *points)

    def cdf(y):
        earlier = [point for point in points if point < y]
        return integral(weight, *earlier, y) / total

    mean = integral(lambda y: y * weight(y), *points) / total
    return Law(lambda y: weight(y) / total, cdf, mean)


def wrapped_cauchy(mu, rho):
    return Law(lambda y: stats.wrapcauchy.pdf((y - mu) % (2 * np.pi), rho))


def asymmetric_laplace(mu, sigma, q=0.5):
    slant = np.sqrt(q / (1 - q))
    return from_scipy(stats.laplace_asymmetric(slant, mu, sigma / np.sqrt(q * (1 - q))))


def skew_t(mu, sigma, alpha, nu):
    """A skew normal, divided by the root of a chi-squared over its degrees of freedom."""
    divisor = stats.chi(nu, scale=1 / np.sqrt(nu))

    def density(y):
        return integral(lambda w: stats.skewnorm.pdf(y, alpha, mu, sigma / w) * divisor.pdf(w), 0, 1, np.inf)

    mean_reciprocal = integral(lambda w: divisor.pdf(w) / w, 0, 1, np.inf)
    return Law(density, mean=mu + sigma * stats.skewnorm.mean(alpha) * mean_reciprocal)


def shash(mu, sigma, nu, tau):
    def cdf(y):
        angle = mp.asinh((y - mu) / (sigma * tau))
        return mp.ncdf(mp.sinh(tau * angle - nu))

    return from_cdf(cdf)


def normal_inverse_gaussian(mu, sigma, alpha, tau):
    return from_scipy(stats.norminvgauss(np.hypot(alpha, tau), alpha, mu, sigma))


# Positive responses.


def tweedie(mu, phi, p):
    """A Poisson number of gamma amounts, chosen to have the mean mu and the variance phi·mu^p."""
    shape = (2 - p) / (p - 1)
    scale = phi * mu ** (p - 1) / (1 + shape)
    number = stats.poisson(mu / (shape * scale))
    counts = np.arange(1, 200)

    def density(y):
        if y == 0:
            return number.pmf(0)
        return number.pmf(counts) @ stats.gamma.pdf(y, counts * shape, scale=scale)

    return Law(density, mean=number.mean() * shape * scale)


def generalized_gamma(mu, sigma, Q):
    scale = np.exp(mu) * (Q**2) ** (sigma / Q)
    return from_scipy(stats.gengamma(1 / Q**2, Q / sigma, scale=scale))


def gompertz(rate, shape):
    return from_scipy(stats.gompertz(rate / shape, scale=1 / shape))


def gb2(scale, shape, p, q):
    def cdf(y):
        odds = (y / scale) ** shape
        return mp.betainc(p, q, 0, odds / (1 + odds), regularized=True)

    mean = integral(lambda odds: scale * odds ** (1 / shape) * stats.betaprime.pdf(odds, p, q), 0, 1, np.inf)
    return from_cdf(cdf, mean)


def box_cox(mu, sigma, nu, symmetric):
    """The transformed response has the symmetric law, cut to the values that a positive response can give."""

    def transformed(y):
        return special.boxcox(y / mu, nu) / sigma

    below = symmetric.cdf(transformed(0))
    reached = symmetric.cdf(transformed(np.inf)) - below

    def cdf(y):
        return (symmetric.cdf(transformed(y)) - below) / reached

    def density(y):
        slope = mp.diff(lambda value: (value / mu) ** nu / (nu * sigma), y)
        return symmetric.density(transformed(y)) * slope / reached

    return Law(density, cdf)


# Shares.


def beta(mu, phi):
    return from_scipy(stats.beta(mu * phi, (1 - mu) * phi))


def beta_with_ends(mu, phi, chances):
    at_zero, between, at_one = chances
    inside = beta(mu, phi)

    def density(y):
        if y == 0:
            return at_zero
        if y == 1:
            return at_one
        return between * inside.density(y)

    def cdf(y):
        return at_zero + between * inside.cdf(y) + at_one * (y == 1)

    return Law(density, cdf, between * inside.mean + at_one)


def inflated_beta(mu, phi, zero, one):
    odds = np.array([zero, 1, one])
    return beta_with_ends(mu, phi, odds / odds.sum())


def ordered_beta(mu, phi, low, gap):
    latent = stats.logistic(special.logit(mu))
    cuts = [-np.inf, low, low + gap, np.inf]
    return beta_with_ends(mu, phi, np.diff(latent.cdf(cuts)))


def simplex(mu, sigma):
    """The odds of a simplex share are an inverse Gaussian, or with probability mu its length-biased form."""
    centre = mu / (1 - mu)
    shape = 1 / (sigma * (1 - mu)) ** 2
    plain = stats.invgauss(centre / shape, scale=shape)

    def density(y):
        odds = y / (1 - y)
        length_biased = plain.pdf(odds) * odds / centre
        of_odds = (1 - mu) * plain.pdf(odds) + mu * length_biased
        return of_odds / (1 - y) ** 2

    return Law(density, mean=integral(lambda y: y * density(y), 0, mu, 1))


def kumaraswamy(a, b):
    """y^a is beta, with the shapes 1 and b."""
    mean = integral(lambda share: share ** (1 / a) * stats.beta.pdf(share, 1, b), 0, 1)
    return from_cdf(lambda y: mp.betainc(1, b, 0, y**a, regularized=True), mean)


# Each reference takes the family's parameters by name.
REFERENCES = {
    "bernoulli": lambda p: from_scipy(stats.bernoulli(p)),
    "binomial": lambda p: from_scipy(stats.binom(TRIALS, p)),
    "beta_binomial": lambda p, phi: from_scipy(stats.betabinom(TRIALS, p * phi, (1 - p) * phi)),
    "categorical": classes,
    "multinomial": classes,
    "ordinal": ordinal,
    "poisson": lambda mu: from_scipy(stats.poisson(mu)),
    "geometric": lambda p: from_scipy(stats.geom(p, loc=-1)),
    "negative_binomial": negative_binomial,
    "logarithmic": lambda p: from_scipy(stats.logser(p)),
    "negative_binomial_1": lambda mu, phi: negative_binomial(mu, theta=mu / phi),
    "generalized_poisson": generalized_poisson,
    "double_poisson": double_poisson,
    "conway_maxwell_poisson": conway_maxwell_poisson,
    "discrete_weibull": discrete_weibull,
    "skellam": lambda mu, nu: from_scipy(stats.skellam(mu, nu)),
    "borel": borel,
    "poisson_inverse_gaussian": lambda mu, phi: poisson_mixture(with_mean(mu, stats.invgauss, phi)),
    "sichel": lambda mu, sigma, nu: poisson_mixture(with_mean(mu, stats.geninvgauss, nu, 1 / sigma)),
    "delaporte": delaporte,
    "poisson_lognormal": lambda mu, sigma: poisson_mixture(stats.lognorm(sigma, scale=np.exp(mu))),
    "beta_negative_binomial": beta_negative_binomial,
    "waring": lambda mu, sigma: from_scipy(stats.betanbinom(1, 1 + 1 / sigma, mu / sigma)),
    "yule_simon": lambda shape: from_scipy(stats.yulesimon(shape)),
    "zipf": lambda shape: from_scipy(stats.zipf(1 + shape)),
    "gaussian": lambda mu, phi: from_scipy(stats.norm(mu, np.sqrt(phi))),
    "student_t": lambda mu, sigma, nu: from_scipy(stats.t(nu, mu, sigma)),
    "logistic": lambda mu, sigma: from_scipy(stats.logistic(mu, sigma)),
    "cauchy": lambda mu, sigma: from_scipy(stats.cauchy(mu, sigma)),
    "laplace": lambda mu, sigma: from_scipy(stats.laplace(mu, sigma)),
    "hyperbolic_secant": lambda mu, sigma: from_scipy(stats.hypsecant(mu, sigma / stats.hypsecant.std())),
    "power_exponential": power_exponential,
    "huber": huber,
    "von_mises": lambda mu, kappa: Law(stats.vonmises(kappa, mu).pdf),
    "wrapped_cauchy": wrapped_cauchy,
    "gumbel": lambda mu, sigma: from_scipy(stats.gumbel_r(mu, sigma)),
    "gev": lambda mu, sigma, xi: from_scipy(stats.genextreme(-xi, mu, sigma)),
    "asymmetric_laplace": asymmetric_laplace,
    "skew_normal": lambda mu, sigma, alpha: from_scipy(stats.skewnorm(alpha, mu, sigma)),
    "skew_t": skew_t,
    "shash": shash,
    "johnson_su": lambda mu, sigma, nu, tau: from_scipy(stats.johnsonsu(nu, tau, mu, sigma)),
    "ex_gaussian": lambda mu, sigma, nu: from_scipy(stats.exponnorm(nu / sigma, mu, sigma)),
    "normal_inverse_gaussian": normal_inverse_gaussian,
    "gamma": lambda mu, phi: from_scipy(with_mean(mu, stats.gamma, 1 / phi)),
    "inverse_gaussian": lambda mu, phi: from_scipy(with_mean(mu, stats.invgauss, mu * phi)),
    "rayleigh": lambda sigma: from_scipy(stats.rayleigh(scale=sigma)),
    "tweedie": tweedie,
    "generalized_inverse_gaussian": lambda mu, sigma, nu: from_scipy(with_mean(mu, stats.geninvgauss, nu, sigma**-2)),
    "half_normal": lambda sigma: from_scipy(stats.halfnorm(scale=sigma)),
    "nakagami": lambda sigma, shape: from_scipy(stats.nakagami(shape, scale=sigma)),
    "exponential": lambda mu: from_scipy(stats.expon(scale=mu)),
    "weibull": lambda scale, shape: from_scipy(stats.weibull_min(shape, scale=scale)),
    "lognormal": lambda mu, sigma: from_scipy(stats.lognorm(sigma, scale=np.exp(mu))),
    "log_logistic": lambda scale, shape: from_scipy(stats.fisk(shape, scale=scale)),
    "generalized_gamma": generalized_gamma,
    "gompertz": gompertz,
    "birnbaum_saunders": lambda scale, shape: from_scipy(stats.fatiguelife(shape, scale=scale)),
    "lomax": lambda scale, shape: from_scipy(stats.lomax(shape, scale=scale)),
    "generalized_pareto": lambda sigma, xi: from_scipy(stats.genpareto(xi, scale=sigma)),
    "burr": lambda scale, shape, q: from_scipy(stats.burr12(shape, q, scale=scale)),
    "dagum": lambda scale, shape, p: from_scipy(stats.burr(shape, p, scale=scale)),
    "gb2": gb2,
    "frechet": lambda scale, shape: from_scipy(stats.invweibull(shape, scale=scale)),
    "inverse_gamma": lambda scale, shape: from_scipy(stats.invgamma(shape, scale=scale)),
    "bccg": lambda mu, sigma, nu: box_cox(mu, sigma, nu, from_scipy(stats.norm())),
    "bct": lambda mu, sigma, nu, tau: box_cox(mu, sigma, nu, from_scipy(stats.t(tau))),
    "bcpe": lambda mu, sigma, nu, tau: box_cox(mu, sigma, nu, power_exponential(0, 1, tau)),
    "beta": beta,
    "inflated_beta": inflated_beta,
    "ordered_beta": ordered_beta,
    "simplex": simplex,
    "kumaraswamy": kumaraswamy,
    "logit_normal": lambda mu, sigma: from_cdf(lambda y: mp.ncdf(mp.log(y / (1 - y)), mu, sigma)),
}

INVERSE_LINKS = {
    "identity": lambda u: u,
    "log": np.exp,
    "logit": special.expit,
    "logit_1_2": lambda u: 1 + special.expit(u),
    "tan_half": lambda u: 2 * np.arctan(u),
}

# A row for each trial, and a column for each slot. Logs are mostly above 0, so that the heavy tails have a mean.
PREDICTORS = np.array([[0.4, 0.6, 0.7, 1.2], [1.1, 0.3, 0.2, 0.5], [0.7, 0.9, 0.5, 0.8]])
# A parameter with no link may have either sign, and some formulas have a case for each.
SIGNS = np.array([1.0, -1.0, 1.0])
CANDIDATE_RESPONSES = {"discrete": [-3, 0, 1, 2, 5, 7], "continuous": [-2.5, -0.3, 0.0, 0.15, 0.6, 0.9, 1.0, 1.7, 2.4]}


def predictors_for(family):
    predictors = PREDICTORS[:, : len(family.links)].copy()
    for slot, link in enumerate(family.links.values()):
        if link.name != "log":
            predictors[:, slot] *= SIGNS
    return predictors


def parameters_at(family, predictors):
    parameters = {}
    for name, link, predictor in zip(family.parameter_names, family.links.values(), predictors, strict=True):
        parameters[name] = INVERSE_LINKS[link.name](predictor)
    return parameters


def responses_for(family):
    """The candidates that lie in the support."""
    candidates = CANDIDATE_RESPONSES["discrete" if family.support.discrete else "continuous"]
    responses = []
    for y in candidates:
        try:
            family.check_data(np.array([float(y)]), known_for(family, 1))
        except gg.DataError:
            continue
        responses.append(y)
    return responses


def known_for(family, count):
    return dict.fromkeys(family.known_names, np.full(count, float(TRIALS)))


def check_against(family, reference):
    # NumPy needs no C compiler, so it is the cheapest back end.
    kernel = gg.compile(family, backend="numpy")
    law = distribution(family)
    responses = responses_for(family)
    y = np.array(responses, float)
    known = known_for(family, len(y))
    assert len(responses) >= 2

    for predictors in predictors_for(family):
        parameters = parameters_at(family, predictors)
        truth = reference(**parameters)
        u = np.tile(predictors, (len(y), 1))

        densities = [float(truth.density(value)) for value in responses]
        with np.errstate(divide="ignore"):  # A support that moves with the parameters may leave a response outside.
            log_densities = np.log(densities)
        found = kernel(u, y, known)[0]
        assert_allclose(found, log_densities, rtol=TOLERANCE, atol=TOLERANCE, err_msg=f"density at {parameters}")

        if family.cdf is not None:
            cdfs = [float(truth.cdf(value)) for value in responses]
            assert_allclose(law.cdf(y, u, known), cdfs, rtol=TOLERANCE, err_msg=f"cdf at {parameters}")
        if family.mean is not None:
            assert_allclose(law.mean(u, known), truth.mean, rtol=TOLERANCE, err_msg=f"mean at {parameters}")


def marked(name):
    marks = [pytest.mark.slow] if name in SLOW else []
    return pytest.param(name, marks=marks)


def test_the_references_are_those_of_the_catalogue():
    assert set(REFERENCES) == set(CATALOGUE)
    assert SLOW.issubset(CATALOGUE)


@pytest.mark.parametrize("name", [marked(name) for name in CATALOGUE])
def test_a_family_agrees_with_its_reference(name):
    assert name in REFERENCES, f"add an independent reference for {name}"
    check_against(CATALOGUE[name](), REFERENCES[name])


def test_the_asymmetric_laplace_away_from_the_median():
    """Its default level is symmetric, which would hide a swap of the two tails."""
    family = gg.families.asymmetric_laplace(q=0.8)
    check_against(family, lambda mu, sigma: asymmetric_laplace(mu, sigma, q=0.8))

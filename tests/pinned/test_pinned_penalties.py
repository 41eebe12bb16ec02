"""Penalised and kinked fits in which a second parameter, a tie or a second maximum could lead away from R's answer."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pinned_files import ROWS, VALUES, read_data

import glmgen as gg

CURVES = read_data("curves")
SEASONAL = read_data("seasonal")
GROUPS = read_data("groups")
WIDE = read_data("wide")
SKEWED = read_data("skewed")

SLOPES = "x1 + x2 + x3 + x4 + x5 + x6"
LEVEL = 0.75


# The Gaussian and multinomial elastic nets: glmnet.


def test_a_gaussian_lasso_is_glmnets():
    fit = gg.fit("gaussian", f"y ~ {SLOPES}", WIDE, penalty=gg.ElasticNet(0.3))
    expected = VALUES["nets"]["gaussian_lasso"]
    assert fit.names[-1] == ("phi", "Intercept")
    assert np.isfinite(fit.coef[-1])
    assert_allclose(fit.coef[:-1], expected, atol=1e-7, rtol=0)
    assert np.array_equal(fit.coef[:-1] == 0, np.equal(expected, 0))


@cache
def gaussian_path():
    return gg.fit_path("gaussian", f"y ~ {SLOPES}", WIDE, n_alphas=25, min_ratio=0.01, cv="fold")


def test_a_gaussian_path_is_glmnets():
    path = gaussian_path()
    glmnet = VALUES["paths"]["gaussian"]
    assert path.names[-1] == ("phi", "Intercept")
    assert_allclose(path.alphas, glmnet["alphas"], rtol=1e-8)
    assert_allclose(path.coef[:, :-1], glmnet["coef"], atol=1e-6, rtol=0)


def test_a_gaussian_path_chooses_glmnets_alphas():
    path = gaussian_path()
    glmnet = VALUES["paths"]["gaussian"]
    assert_allclose(path.best_alpha, glmnet["best"], rtol=1e-8)
    assert_allclose(path.sparse_alpha, glmnet["sparse"], rtol=1e-8)


@pytest.mark.parametrize(("name", "l1_ratio"), [("lasso", 1.0), ("net", 0.5)])
def test_a_multinomial_net_predicts_as_glmnets_does(name, l1_ratio):
    """glmnet penalises a slope for every class, so its answer does not depend on a reference class."""
    fit = gg.fit("multinomial", f"kind ~ {SLOPES}", WIDE, penalty=gg.ElasticNet(0.03, l1_ratio))
    probabilities = fit.predict(WIDE[:ROWS], "probabilities")
    assert_allclose(probabilities, VALUES["multinomial"][name], atol=1e-6, rtol=0)


# Quantile regression: quantreg.


def check_losses(fit, response):
    quantiles = fit.predict(SKEWED, "parameters")["mu"]
    residuals = SKEWED[response] - quantiles
    return np.where(residuals < 0, LEVEL - 1, LEVEL) * residuals


def test_a_quantile_lasso_is_rqs():
    alpha = 0.03
    penalty = gg.ElasticNet(alpha, standardize=False)
    fit = gg.fit(gg.families.asymmetric_laplace(LEVEL), "y ~ x + z + idle", SKEWED, penalty=penalty)
    rq = VALUES["quantiles"]["lasso"]

    slopes = fit.coef[1:4]
    objective = check_losses(fit, "y").mean() + alpha * np.abs(slopes).sum()
    assert_allclose(objective, rq["objective"], rtol=1e-8)
    assert_allclose(fit.coef[:4], rq["coef"], atol=1e-6, rtol=0)


@pytest.mark.parametrize("formula", VALUES["quantiles"]["least_loss"])
@pytest.mark.filterwarnings("ignore:.* tie with their fitted values")
def test_quantile_regression_with_a_factor_reaches_rqs_minimum(formula):
    """The coefficients need not be unique, so only the loss is compared."""
    fit = gg.fit(gg.families.asymmetric_laplace(LEVEL), formula, SKEWED)
    response = formula.split()[0]
    assert fit.converged
    assert_allclose(check_losses(fit, response).sum(), VALUES["quantiles"]["least_loss"][formula], rtol=1e-9)


# Random effects: glmmTMB.


def test_uncorrelated_effects_of_a_factor_are_glmmtmbs_diag():
    fit = gg.fit("gaussian", "by_level ~ x + f + (f || g)", GROUPS)
    tmb = VALUES["glmmTMB"]["diagonal_factor"]
    assert_allclose(fit.loglik, tmb["loglik"], atol=1e-6, rtol=0)
    assert_allclose(fit.aic, tmb["aic"], atol=1e-6, rtol=0)
    assert_allclose(fit.coef, tmb["coef"], atol=2e-5, rtol=0)
    assert_allclose(fit.stderr, tmb["stderr"], rtol=5e-5)
    assert_allclose(fit.variance_components.sd, tmb["sd"], rtol=3e-5)
    assert_allclose(fit.random_effects["g"], tmb["modes"], atol=3e-5, rtol=0)


# Smooths: mgcv.


@pytest.mark.parametrize(("name", "formula"), [("gaussian", "y ~ w + s(x)"), ("tensor", "surface ~ te(x, z, k=5)")])
def test_the_log_likelihood_of_a_gaussian_smooth_is_mgcvs(name, formula):
    """mgcv takes it at the mean squared residual, and not at the variance that REML estimates."""
    fit = gg.fit("gaussian", formula, CURVES)
    assert_allclose(fit.loglik, VALUES["smooths"][name]["loglik"], atol=1e-5, rtol=0)


@pytest.mark.parametrize("season", ["strong", "weak"])
def test_a_smooth_reaches_the_higher_of_two_maxima(season):
    """The wiggly maximum is the higher one for the strong season, and the smooth one for the weak."""
    fit = gg.fit("gaussian", f"{season} ~ s(x, k=40)", SEASONAL)
    higher = VALUES["two_maxima"][season]["higher"]
    # glmgen's edf allows for the estimated variance, which moves it by about a thousandth.
    assert_allclose(fit.smooths.edf, [higher["edf"]], rtol=2e-3)
    assert_allclose(fit.predict(SEASONAL[:ROWS]), higher["mean"], atol=1e-5, rtol=0)

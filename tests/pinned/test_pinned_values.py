"""The numbers that a user sees are those of R's packages. make_values.R pinned them, so these tests need no R."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pinned_files import ROWS, VALUES, read_data
from scipy import stats

import glmgen as gg

CURVES = read_data("curves")
GROUPS = read_data("groups")
WIDE = read_data("wide")
TRIAL = read_data("trial")
SKEWED = read_data("skewed")


# Smooths: mgcv.

SMOOTH_MODELS = {
    "poisson": ("poisson", "count ~ w + s(x) + s(hour, bs='cc', knots=[0, 24])", None),
    "binomial": ("bernoulli", "event ~ w + s(x)", None),
    "faint": ("poisson", "faint ~ s(x) + s(z) + s(idle)", None),
    "gaussian": ("gaussian", "y ~ w + s(x)", None),
    "tensor": ("gaussian", "surface ~ te(x, z, k=5)", None),
    "by_factor": ("gaussian", "by_level ~ f + s(x, by=f)", None),
    "by_number": ("gaussian", "by_number ~ s(x, by=w)", None),
    "location_scale": ("gaussian", "uneven ~ s(x)", {"phi": "~ s(z)"}),
}


@cache
def smooth_fit(name):
    family, formula, formulas = SMOOTH_MODELS[name]
    return gg.fit(family, formula, CURVES, formulas=formulas)


def has_constant_variance(name):
    family, _, formulas = SMOOTH_MODELS[name]
    return family == "gaussian" and formulas is None


def smooth_tolerance(name):
    """For edf and errors. Estimates agree closely in every model.

    glmgen's Hessian has a row for a constant log variance, whose cross terms with a penalised curve are not quite 0.
    mgcv leaves them out. Otherwise the limit is where mgcv stops shrinking a null smooth.
    """
    return 1e-3 if has_constant_variance(name) else 5e-6


@pytest.mark.parametrize("name", SMOOTH_MODELS)
def test_the_edf_of_smooths_is_mgcvs(name):
    fit = smooth_fit(name)
    mgcv = VALUES["smooths"][name]
    assert_allclose(fit.smooths.edf, mgcv["edf"], rtol=smooth_tolerance(name))

    # glmgen counts a constant variance as a coefficient, and mgcv does not.
    total = mgcv["total_edf"] + has_constant_variance(name)
    assert_allclose(fit.edf, total, rtol=smooth_tolerance(name))


@pytest.mark.parametrize("name", SMOOTH_MODELS)
def test_the_fixed_coefficients_beside_smooths_are_mgcvs(name):
    fit = smooth_fit(name)
    mgcv = VALUES["smooths"][name]
    count = len(mgcv["fixed"])
    assert_allclose(fit.coef[:count], mgcv["fixed"], atol=1e-6, rtol=0)
    assert_allclose(fit.stderr[:count], mgcv["fixed_stderr"], rtol=1e-5)


@pytest.mark.parametrize("name", [name for name in SMOOTH_MODELS if name != "location_scale"])
def test_the_predictions_of_smooths_are_mgcvs(name):
    mgcv = VALUES["smooths"][name]
    mean, stderr = smooth_fit(name).predict(CURVES[:ROWS], stderr=True)
    assert_allclose(mean, mgcv["mean"], atol=1e-6, rtol=0)
    assert_allclose(stderr, mgcv["mean_stderr"], rtol=smooth_tolerance(name))


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_the_predictors_of_smooths_are_mgcvs(name):
    mgcv = VALUES["smooths"][name]
    link, stderr = smooth_fit(name).predict(CURVES[:ROWS], "link", stderr=True)
    assert_allclose(link, mgcv["link"], atol=1e-6, rtol=0)
    assert_allclose(stderr, mgcv["link_stderr"], rtol=smooth_tolerance(name))


def test_a_smooth_variance_is_that_of_gaulss():
    mgcv = VALUES["smooths"]["location_scale"]
    link, stderr = smooth_fit("location_scale").predict(CURVES[:ROWS], "link", stderr=True)
    # The log of a variance is twice that of a standard deviation.
    factors = np.array([1, 2])
    assert_allclose(link, mgcv["link"] * factors, atol=1e-6, rtol=0)
    assert_allclose(stderr, mgcv["link_stderr"] * factors, rtol=2e-6)


@pytest.mark.parametrize("name", [name for name in SMOOTH_MODELS if has_constant_variance(name)])
def test_the_variance_around_a_smooth_is_mgcvs(name):
    assert_allclose(smooth_fit(name).dispersion, VALUES["smooths"][name]["scale"], rtol=1e-7)


@pytest.mark.parametrize("name", ["poisson", "binomial", "faint", "location_scale"])
def test_the_log_likelihood_of_smooths_is_mgcvs(name):
    assert_allclose(smooth_fit(name).loglik, VALUES["smooths"][name]["loglik"], atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", SMOOTH_MODELS)
def test_the_statistics_of_smooths_are_near_mgcvs(name):
    """mgcv prints one of two statistics, and glmgen their mean. A weak smooth's p is tested below."""
    table, expected = smooth_fit(name).smooths, np.array(VALUES["smooths"][name]["chi_squared"])
    chi_squared = table.statistic * table.df if table.columns.name == "F" else table.statistic
    is_weak = (table.df > 1.01) & (expected < 20)
    assert_allclose(chi_squared[~is_weak], expected[~is_weak], rtol=4e-3)


def test_a_null_smooth_has_mgcvs_large_p():
    """It shrinks to a line, so both tests have one degree of freedom."""
    null = smooth_fit("faint").smooths.loc["s(idle)"]
    mgcv_p = VALUES["smooths"]["faint"]["p"][2]
    assert mgcv_p > 0.5
    assert null.df == pytest.approx(1)
    assert_allclose(null.p, mgcv_p, rtol=1e-5)


def test_a_weak_smooth_has_mgcvs_p():
    weak, mgcv = smooth_fit("faint").smooths.loc["s(z)"], VALUES["smooths"]["faint"]
    assert 0.01 < mgcv["p"][1] < 0.05
    assert_allclose([weak.df, weak.p], [mgcv["reference_df"][1], mgcv["p"][1]], rtol=2e-3)


# Random effects: glmmTMB and lme4. glmmTMB's optimiser stops within about 1e-5 of the maximum.

MIXED_MODELS = {
    "intercepts": ("gaussian", "y ~ x + (1 | g)", None),
    "correlated": ("gaussian", "y ~ x + (x | g)", None),
    "uncorrelated": ("gaussian", "y ~ x + (x || g)", None),
    "nested": ("gaussian", "nested ~ x + (1 | g/part)", None),
    "dispersion": ("gaussian", "uneven ~ x + (1 | g)", {"phi": "~ x"}),
    "binomial": ("bernoulli", "event ~ x + (1 | g)", None),
    "crossed": ("poisson", "count ~ x + (1 | g) + (1 | h)", None),
    "negative_binomial": ("negative_binomial", "spread ~ x + (1 | g)", None),
    "zero_inflated": (gg.zero_inflated("poisson"), "inflated ~ x + (1 | g)", None),
}


@cache
def mixed_fit(name):
    family, formula, formulas = MIXED_MODELS[name]
    return gg.fit(family, formula, GROUPS, formulas=formulas)


@cache
def mixed_fit_with_factor():
    return gg.fit("gaussian", "y ~ x + f + (1 | g)", GROUPS)


def first_predictor(fit, random):
    """The predictor of the mean and its error, whatever the number of slots."""
    link, stderr = fit.predict(GROUPS[:ROWS], "link", stderr=True, random=random)
    return link.reshape(ROWS, -1)[:, 0], stderr.reshape(ROWS, -1)[:, 0]


def check_criteria(fit, expected):
    assert_allclose(fit.loglik, expected["loglik"], atol=1e-6, rtol=0)
    assert_allclose(fit.aic, expected["aic"], atol=1e-6, rtol=0)
    assert_allclose(fit.bic, expected["bic"], atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", MIXED_MODELS)
def test_a_mixed_fit_is_glmmtmbs(name):
    fit = mixed_fit(name)
    tmb = VALUES["glmmTMB"][name]
    check_criteria(fit, tmb)
    assert_allclose(fit.coef, tmb["coef"], atol=2e-5, rtol=0)
    assert_allclose(fit.stderr, tmb["stderr"], rtol=5e-5)


@pytest.mark.parametrize("name", MIXED_MODELS)
def test_the_random_effects_are_glmmtmbs(name):
    fit = mixed_fit(name)
    tmb = VALUES["glmmTMB"][name]
    assert_allclose(fit.variance_components.sd, tmb["sd"], rtol=2e-5)
    assert_allclose(fit.variance_components.lower, tmb["sd_lower"], rtol=5e-5)
    assert_allclose(fit.variance_components.upper, tmb["sd_upper"], rtol=5e-5)
    assert_allclose(fit.random_effects["g"], tmb["modes"], atol=2e-5, rtol=0)


def test_the_correlation_of_random_effects_is_glmmtmbs():
    correlations = mixed_fit("correlated").variance_components.correlation.dropna()
    assert_allclose(correlations, VALUES["glmmTMB"]["correlated"]["correlation"], atol=2e-5, rtol=0)


@pytest.mark.parametrize("name", MIXED_MODELS)
def test_predictions_for_the_population_are_glmmtmbs(name):
    tmb = VALUES["glmmTMB"][name]
    link, stderr = first_predictor(mixed_fit(name), random=False)
    assert_allclose(link, tmb["population_link"], atol=2e-5, rtol=0)
    assert_allclose(stderr, tmb["population_stderr"], rtol=3e-5)


@pytest.mark.parametrize("name", MIXED_MODELS)
def test_predictions_for_a_group_are_glmmtmbs(name):
    fit = mixed_fit(name)
    tmb = VALUES["glmmTMB"][name]
    link, stderr = first_predictor(fit, random=True)
    assert_allclose(link, tmb["link"], atol=2e-5, rtol=0)
    assert_allclose(fit.predict(GROUPS[:ROWS]), tmb["mean"], atol=1e-5, rtol=1e-5)

    # glmmTMB adds the uncertainty of the variances, and glmgen takes them as given. The next test pins that closely.
    assert_allclose(stderr, tmb["link_stderr"], rtol=0.07)


@pytest.mark.parametrize("name", VALUES["lme4"])
def test_the_errors_of_predictions_for_a_group_are_hendersons(name):
    _, stderr = first_predictor(mixed_fit(name), random=True)
    # As with smooths, glmgen's Hessian has a row for a Gaussian's log variance, and Henderson's equations have none.
    family, _, _ = MIXED_MODELS[name]
    tolerance = 1e-3 if family == "gaussian" else 2e-6
    assert_allclose(stderr, VALUES["lme4"][name]["link_stderr"], rtol=tolerance)


@pytest.mark.parametrize("name", VALUES["lme4"])
def test_a_mixed_fit_is_lme4s(name):
    fit = mixed_fit(name)
    lme4 = VALUES["lme4"][name]
    check_criteria(fit, lme4)
    assert_allclose(fit.coef[:2], lme4["coef"], atol=5e-6, rtol=0)
    assert_allclose(fit.variance_components.sd, lme4["sd"], rtol=5e-6)
    assert_allclose(fit.random_effects["g"], lme4["modes"], atol=5e-6, rtol=0)
    assert_allclose(fit.predict(GROUPS[:ROWS]), lme4["mean"], atol=2e-6, rtol=0)


def check_ratio_test(found, expected):
    assert found.df == expected["df"]
    assert_allclose(found.statistic, expected["statistic"], atol=1e-6, rtol=0)
    assert_allclose(found.p, expected["p"], rtol=1e-6)


def test_the_likelihood_ratio_of_a_correlation_is_lme4s():
    found = mixed_fit("correlated").lr_test(mixed_fit("uncorrelated"))
    check_ratio_test(found, VALUES["ratio_tests"]["correlation"])


def test_the_likelihood_ratio_of_a_fixed_factor_is_lme4s():
    fit = mixed_fit_with_factor()
    expected = VALUES["ratio_tests"]["factor"]
    check_ratio_test(fit.lr_test(mixed_fit("intercepts")), expected)
    check_ratio_test(fit.anova().loc["f"], expected)


# The elastic net: glmnet.

SLOPES = "x1 + x2 + x3 + x4 + x5 + x6"
RESPONSES = {"bernoulli": "event", "poisson": "count"}
FACTORS = {"x1": 0, "x2": 1, "x3": 2, "x4": 0.5, "x5": 1, "x6": 3}
NETS = {
    "binomial_lasso": ("bernoulli", gg.ElasticNet(0.03)),
    "binomial_net": ("bernoulli", gg.ElasticNet(0.05, l1_ratio=0.4)),
    "poisson_lasso": ("poisson", gg.ElasticNet(0.1)),
    "poisson_net": ("poisson", gg.ElasticNet(0.2, l1_ratio=0.4)),
    "unstandardised": ("bernoulli", gg.ElasticNet(0.03, standardize=False)),
    "factors": ("bernoulli", gg.ElasticNet(0.03, l1_ratio=0.7, weights=FACTORS)),
    "bounds": ("bernoulli", gg.ElasticNet(0.01, lower=-0.1, upper=0.4)),
}


def net_formula(family):
    return f"{RESPONSES[family]} ~ {SLOPES}"


def check_net(coef, expected):
    assert_allclose(coef, expected, atol=1e-8, rtol=0)
    assert np.array_equal(coef == 0, np.equal(expected, 0))


@pytest.mark.parametrize("name", NETS)
def test_an_elastic_net_is_glmnets(name):
    family, penalty = NETS[name]
    fit = gg.fit(family, net_formula(family), WIDE, penalty=penalty)
    check_net(fit.coef, VALUES["nets"][name])


def test_a_lasso_with_weights_and_an_offset_is_glmnets():
    penalty = gg.ElasticNet(0.1)
    fit = gg.fit("poisson", net_formula("poisson"), WIDE, penalty=penalty, freq_weights="weight", offset="log_exposure")
    check_net(fit.coef, VALUES["nets"]["weights_and_offset"])


@pytest.mark.parametrize("name", VALUES["largest_alphas"])
def test_a_path_starts_where_glmnets_does(name):
    family, penalty = NETS[name]
    path = gg.fit_path(family, net_formula(family), WIDE, l1_ratio=penalty.l1_ratio, n_alphas=2)
    assert_allclose(path.alphas[0], VALUES["largest_alphas"][name], rtol=1e-8)


@cache
def cross_validated(family):
    return gg.fit_path(family, net_formula(family), WIDE, n_alphas=25, min_ratio=0.01, cv="fold")


@pytest.mark.parametrize(("family", "name"), [("bernoulli", "binomial"), ("poisson", "poisson")])
def test_a_path_and_its_best_alpha_are_glmnets(family, name):
    path = cross_validated(family)
    glmnet = VALUES["paths"][name]
    assert_allclose(path.alphas, glmnet["alphas"], rtol=1e-8)
    assert_allclose(path.coef, glmnet["coef"], atol=1e-6, rtol=0)
    assert_allclose(path.best_alpha, glmnet["best"], rtol=1e-8)


@pytest.mark.parametrize(("family", "name"), [("bernoulli", "binomial"), ("poisson", "poisson")])
def test_the_sparse_alpha_is_glmnets(family, name):
    assert_allclose(cross_validated(family).sparse_alpha, VALUES["paths"][name]["sparse"], rtol=1e-8)


def test_binomial_scores_are_glmnets():
    """The deviance of a 0/1 row is -2 times its log-likelihood."""
    table = cross_validated("bernoulli").table()
    glmnet = VALUES["paths"]["binomial"]
    assert_allclose(-2 * table.log_score, glmnet["deviance"], rtol=1e-6)
    assert_allclose(2 * table.stderr, glmnet["stderr"], rtol=1e-6)


def test_poisson_scores_are_glmnets():
    table = cross_validated("poisson").table()
    saturated = stats.poisson.logpmf(WIDE["count"], WIDE["count"]).mean()
    deviance = 2 * (saturated - table.log_score)
    assert_allclose(deviance, VALUES["paths"]["poisson"]["deviance"], rtol=1e-6)


def test_the_errors_of_poisson_scores_are_glmnets():
    """They are those of the folds' deviances, which leave out each fold's saturated log-likelihood."""
    table = cross_validated("poisson").table()
    assert_allclose(2 * table.stderr, VALUES["paths"]["poisson"]["stderr"], rtol=1e-6)


# Classical models on unbalanced data: base R, car and sandwich.

CLASSICAL_MODELS = {
    "gaussian": ("y", None),
    "poisson": ("count", None),
    "binomial": ("event", None),
    "gamma": ("amount", "log"),
}


@cache
def classical_fit(family, terms="x + a * b"):
    response, link = CLASSICAL_MODELS[family]
    return gg.glm(f"{response} ~ {terms}", TRIAL, family=family, link=link)


@pytest.mark.parametrize("family", CLASSICAL_MODELS)
def test_a_glm_is_rs(family):
    fit = classical_fit(family)
    r = VALUES["classical"][family]
    assert_allclose(fit.coef, r["coef"], atol=1e-7, rtol=0)
    assert_allclose(fit.stderr, r["stderr"], rtol=1e-7)
    assert_allclose(fit.table().p, r["p"], rtol=1e-6)
    assert_allclose(fit.aic, r["aic"], rtol=1e-9)
    assert_allclose(fit.deviance, r["deviance"], rtol=1e-9)

    mean, stderr = fit.predict(TRIAL[:ROWS], stderr=True)
    assert_allclose(mean, r["mean"], rtol=1e-7)
    assert_allclose(stderr, r["mean_stderr"], rtol=1e-7)


@pytest.mark.parametrize("name", VALUES["anovas"])
def test_an_anova_is_that_of_r_or_car(name):
    family, kind, test = name.split("_")
    table = classical_fit(family).anova(kind, test)
    r = VALUES["anovas"][name]
    assert list(table.index) == ["x", "a", "b", "a:b"]
    assert list(table.df) == r["df"]
    assert_allclose(table.statistic, r["statistic"], rtol=1e-7)
    assert_allclose(table.p, r["p"], rtol=1e-7)


@pytest.mark.parametrize("family", VALUES["profiles"])
def test_profile_limits_are_rs(family):
    """R interpolates its profile."""
    limits = classical_fit(family, "x + a").conf_int(method="profile")
    assert_allclose(limits, VALUES["profiles"][family], atol=2e-6, rtol=0)


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("family", CLASSICAL_MODELS)
def test_robust_errors_are_sandwichs(family, kind):
    stderr = classical_fit(family).table(kind).stderr
    assert_allclose(stderr, VALUES["classical"][family]["sandwiches"][kind], rtol=1e-7)


@pytest.mark.parametrize("kind", ["HC0", "HC1"])
@pytest.mark.parametrize("family", CLASSICAL_MODELS)
def test_clustered_errors_are_sandwichs(family, kind):
    stderr = classical_fit(family).table(kind, cluster="site").stderr
    assert_allclose(stderr, VALUES["classical"][family]["clustered"][kind], rtol=1e-7)


@pytest.mark.parametrize("family", CLASSICAL_MODELS)
def test_influence_is_rs(family):
    influence = classical_fit(family).influence()[:ROWS]
    r = VALUES["classical"][family]
    assert_allclose(influence.leverage, r["leverage"], rtol=1e-7)
    assert_allclose(influence.cooks_distance, r["cooks_distance"], rtol=1e-6)


@pytest.mark.parametrize("kind", ["response", "pearson", "deviance"])
@pytest.mark.parametrize("family", CLASSICAL_MODELS)
def test_residuals_are_rs(family, kind):
    residuals = classical_fit(family).residuals(kind)[:ROWS]
    assert_allclose(residuals, VALUES["classical"][family]["residuals"][kind], atol=1e-7, rtol=0)


def test_quantile_residuals_of_amounts_follow_rs_cdf():
    residuals = classical_fit("gamma").residuals("quantile")[:ROWS]
    assert_allclose(residuals, VALUES["quantile_residuals"]["gamma"], atol=1e-7, rtol=0)


def test_quantile_residuals_of_counts_lie_within_the_steps_of_rs_cdf():
    """They are drawn at random, so only their range can be pinned."""
    residuals = classical_fit("poisson").residuals("quantile")[:ROWS]
    levels = stats.norm.cdf(residuals)
    assert np.all(levels >= VALUES["quantile_residuals"]["poisson_lower"])
    assert np.all(levels <= VALUES["quantile_residuals"]["poisson_upper"])


def test_the_limits_of_a_linear_models_coefficients_are_rs():
    assert_allclose(classical_fit("gaussian").conf_int(), VALUES["linear"]["limits"], atol=1e-9, rtol=0)


@pytest.mark.parametrize(("interval", "tolerance"), [("confidence", 1e-9), ("prediction", 2e-6)])
def test_the_intervals_of_a_linear_model_are_rs(interval, tolerance):
    """A prediction interval takes the slopes of the cdf by differences, which costs some digits."""
    table = classical_fit("gaussian").predict(TRIAL[:ROWS], interval=interval)
    assert_allclose(table[["lower", "upper"]], VALUES["linear"][interval], atol=tolerance, rtol=0)


# Marginal means: emmeans.

MARGINAL_QUESTIONS = {
    "link": {"kind": "link"},
    "response": {"kind": "mean"},
    "at": {"kind": "mean", "at": {"x": 2}},
    "pairwise_link": {"kind": "link", "contrast": "pairwise"},
    "pairwise_response": {"kind": "mean", "contrast": "pairwise"},
    "reference": {"kind": "link", "contrast": "reference"},
}


def check_marginal_means(table, emmeans, tolerance):
    for column in ("estimate", "stderr", "lower", "upper"):
        assert_allclose(table[column], emmeans[column], atol=tolerance, rtol=0, err_msg=column)
    if table.index.name == "contrast":
        assert_allclose(table.p, emmeans["p"], atol=tolerance, rtol=0)


@pytest.mark.parametrize("question", MARGINAL_QUESTIONS)
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_the_marginal_means_of_a_glm_are_emmeans(family, question):
    table = classical_fit(family).marginal_means("a", **MARGINAL_QUESTIONS[question])
    check_marginal_means(table, VALUES["marginal"][family][question], tolerance=1e-7)


def test_the_marginal_means_of_two_factors_are_emmeans():
    table = classical_fit("poisson").marginal_means(["a", "b"])
    check_marginal_means(table, VALUES["two_factors"], tolerance=1e-7)


@pytest.mark.parametrize("question", MARGINAL_QUESTIONS)
@pytest.mark.parametrize(("source", "tolerance"), [("glmmTMB", 1e-5), ("lmer", 5e-5)])
def test_the_marginal_means_of_a_mixed_model_are_emmeans(source, tolerance, question):
    """lmer's errors take the variances as given. Those of glmmTMB and glmgen do not."""
    table = mixed_fit_with_factor().marginal_means("f", **MARGINAL_QUESTIONS[question])
    check_marginal_means(table, VALUES["marginal"][source][question], tolerance)


# Quantile regression: quantreg.


@cache
def quantile_fit():
    return gg.fit(gg.families.asymmetric_laplace(0.75), "y ~ x + z", SKEWED)


def test_quantile_regression_is_rqs():
    assert_allclose(quantile_fit().coef[:3], VALUES["quantiles"]["plain"]["coef"], atol=1e-8, rtol=0)


def test_the_errors_of_quantile_regression_are_near_rqs():
    """Both are Powell's sandwich, each with its own bandwidth."""
    assert_allclose(quantile_fit().stderr[:3], VALUES["quantiles"]["plain"]["ker"], rtol=0.1)


def test_the_errors_of_quantile_regression_are_powells_at_the_stated_bandwidth():
    fit, X = quantile_fit(), np.c_[np.ones(len(SKEWED)), SKEWED.x, SKEWED.z]
    residuals = SKEWED.y.to_numpy() - X @ fit.coef[:3]
    width = 2.5 * 1.5 * np.median(np.abs(residuals - np.median(residuals))) * len(X) ** (-1 / 3)
    is_on = np.abs(residuals) < 1e-7
    densities = np.exp(-((residuals / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi)) * np.where(is_on, 0.1, 1)
    scores = np.where(is_on, 0.25, 0.75 - (residuals < 0))
    bread = np.linalg.inv(X.T @ (densities[:, None] * X))
    assert_allclose(fit.stderr[:3], np.sqrt(np.diag(bread @ (X.T * scores**2) @ X @ bread)), rtol=5e-3)

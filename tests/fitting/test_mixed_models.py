"""REML, quadrature, profiles and sandwiches, against marginal likelihoods that are written out in NumPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import glmgen as gg
from glmgen.fitting.holder import estimate_of
from glmgen.fitting.mixed.surface import surface_of

GROUPS, SIZE = 14, 6


def grouped():
    random = np.random.default_rng(5)
    g = np.arange(GROUPS).repeat(SIZE)
    data = pd.DataFrame({"g": g, "pair": g // 2, "other": np.arange(len(g)) % 5, "x": random.normal(size=len(g))})
    effects = random.normal(size=(GROUPS, 2))[g] * [1.5, 1.8]
    data["y"] = 1 + 0.5 * data.x + effects[:, 0] + effects[:, 1] * data.x + random.normal(size=len(g))
    data["event"] = 1 * (data.y + random.logistic(size=len(g)) > 1)
    return data.drop([0, 1, 2, 7, 30]).reset_index(drop=True)


DATA = grouped()
X, SAME = np.c_[np.ones(len(DATA)), DATA.x], DATA.g.to_numpy()[:, None] == DATA.g.to_numpy()
OF_GROUPS = 1.0 * (DATA.g.to_numpy() == np.arange(GROUPS)[:, None])
DROP = stats.chi2.ppf(0.95, 1) / 2


def highest(function, start):
    return optimize.minimize(lambda x: -function(x), start, method="BFGS", options={"gtol": 1e-7})


def covariance_of_rows(log_variance, first, second, angle):
    effects = np.array([[first**2, first * second * np.cos(angle)], [first * second * np.cos(angle), second**2]])
    return SAME * (X @ effects @ X.T) + np.exp(log_variance) * np.eye(len(X))


def gaussian(x):
    return stats.multivariate_normal(X @ x[:2], covariance_of_rows(*x[2:])).logpdf(DATA.y)


def restricted(variances):
    rows = covariance_of_rows(*variances)
    information = X.T @ np.linalg.solve(rows, X)
    beta = np.linalg.solve(information, X.T @ np.linalg.solve(rows, DATA.y))
    return gaussian(np.r_[beta, variances]) - np.linalg.slogdet(information / (2 * np.pi))[1] / 2, beta, information


def binary_groups(x):
    """Each group's log-likelihood, on a fine grid of its effect."""
    z = np.linspace(-9, 9, 721)[:, None]
    rows = special.log_expit((2 * DATA.event.to_numpy() - 1) * (X @ x[:2] + x[2] * z))
    return special.logsumexp(rows @ OF_GROUPS.T + stats.norm.logpdf(z), axis=0, b=z[1] - z[0])


def slopes(function, x, step=1e-4):
    return np.array([(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(len(x))])


def test_reml_is_the_restricted_likelihood():
    fit = gg.fit("gaussian", "y ~ x + (x | g)", DATA, reml=True)
    best = highest(lambda x: restricted(x)[0], [0, 1, 1, 1.5])
    _, beta, information = restricted(best.x)
    assert_allclose([fit.loglik, *fit.coef], [-best.fun, *beta, best.x[0]], atol=1e-4)
    assert_allclose(fit.variance_components.sd, abs(best.x[1:3]), atol=1e-4)
    assert_allclose(fit.cov()[:2, :2], np.linalg.inv(information), rtol=1e-3)
    assert "REML" in str(fit.summary())


def test_reml_with_no_random_effects_is_least_squares():
    fit, classical = gg.fit("gaussian", "y ~ x", DATA, reml=True), gg.glm("y ~ x", DATA)
    assert_allclose([*fit.stderr[:2], np.exp(fit.coef[2])], [*classical.stderr, classical.dispersion], rtol=1e-5)
    assert_allclose(fit.loglik, restricted([fit.coef[2], 0, 0, 0])[0], rtol=1e-9)
    assert_allclose(fit.anova(), fit.update(reml=False).anova(), rtol=1e-6)


def test_restricted_likelihoods_compare_only_with_the_same_fixed_effects():
    fit = gg.fit("gaussian", "y ~ x + (x | g)", DATA, reml=True)
    fewer = fit.update(formula="y ~ x + (1 | g)")
    assert fit.lr_test(fewer)[:2] == pytest.approx((2 * (fit.loglik - fewer.loglik), 2))
    with pytest.raises(gg.DataError, match="fixed effects are the same"):
        fit.lr_test(fit.update(formula="y ~ 1 + (x | g)"))
    with pytest.raises(gg.DataError, match="one that is not"):
        gg.compare(fit, fit.update(reml=False))
    assert_allclose(fit.anova(), fit.update(reml=False).anova(), rtol=1e-5)


def test_quadrature_reaches_the_true_maximum_and_its_errors():
    fit = gg.fit("bernoulli", "event ~ x + (1 | g)", DATA, quadrature=30)
    best = highest(lambda x: binary_groups(x).sum(), [0, 0, 1])
    assert_allclose([fit.loglik, *fit.coef, fit.variance_components.sd.iloc[0]], [-best.fun, *best.x], atol=1e-4)

    bread = np.linalg.inv(-slopes(lambda x: slopes(binary_groups, x).sum(axis=1), best.x))
    scores = slopes(binary_groups, best.x)
    sandwich = bread @ scores @ scores.T @ bread * GROUPS / (GROUPS - 1)
    assert_allclose(fit.cov(), bread[:2, :2], rtol=2e-3, atol=1e-5)
    assert_allclose(fit.cov("HC0"), sandwich[:2, :2], rtol=2e-3, atol=1e-5)
    pairs = scores.reshape(3, -1, 2).sum(axis=2)
    sandwich = bread @ pairs @ pairs.T @ bread * GROUPS / (GROUPS - 2)
    assert_allclose(fit.with_cov(cluster="pair").cov(), sandwich[:2, :2], rtol=2e-3, atol=1e-5)


def test_quadrature_of_effects_in_two_slots():
    fit = gg.fit("gaussian", "y ~ x + (1 | g)", DATA, formulas="~ (1 | g)", quadrature=15)
    z = np.linspace(-7, 7, 141)
    first, second = (grid.reshape(-1, 1) for grid in np.meshgrid(z, z))

    def loglik(x):
        rows = stats.norm.logpdf(DATA.y, X @ x[:2] + x[3] * first, np.exp((x[2] + x[4] * second) / 2))
        logs = rows @ OF_GROUPS.T + stats.norm.logpdf(first) + stats.norm.logpdf(second)
        return special.logsumexp(logs, axis=0, b=0.01).sum()

    x = np.r_[fit.coef, fit.variance_components.sd]
    assert fit.loglik == pytest.approx(loglik(x), abs=1e-3)
    assert_allclose(slopes(loglik, x), 0, atol=0.01)


@pytest.mark.filterwarnings("ignore:.*points of quadrature are too few")
@pytest.mark.parametrize("points", [2, 3])
def test_the_gradient_allows_for_moving_nodes(points):
    summit = surface_of(estimate_of(gg.fit("bernoulli", "event ~ x + (x | g)", DATA, quadrature=points)), "").summit
    x = summit.state.x + 0.2
    want = slopes(lambda x: summit.laplace.solved(x).value, x)
    assert_allclose(summit.laplace.solved(x).gradient, want, atol=2e-5)


def test_laplace_warns_where_quadrature_is_needed():
    random = np.random.default_rng(0)
    g = np.arange(250).repeat(6)
    data = {"g": g, "y": 1 * (random.logistic(size=len(g)) < -2.5 + 3.6 * random.normal(size=250)[g])}
    with pytest.warns(gg.ConvergenceWarning, match="quadrature=25"):
        gg.fit("bernoulli", "y ~ (1 | g)", data)
    with pytest.warns(gg.ConvergenceWarning, match="too few"):
        gg.fit("bernoulli", "y ~ (1 | g)", data, quadrature=2)
    limits = gg.fit("bernoulli", "y ~ (1 | g)", data, quadrature=25).variance_components.iloc[0]
    assert limits.lower < 3.6 < limits.upper


@pytest.mark.parametrize("reml", [False, True])
def test_at_each_profile_limit_the_likelihood_has_dropped_by_the_quantile(reml):
    fit = gg.fit("gaussian", "y ~ x + (x | g)", DATA, reml=reml)
    best = highest(gaussian, [1, 0.5, 0, 1, 1, 1.5])
    variances = fit.variance_intervals()[["lower", "upper"]].to_numpy()
    limits = np.vstack([fit.conf_int(method="profile"), variances[:2], np.arccos(variances[2])])
    for place, ends in enumerate(limits):
        for end in ends:
            held = highest(lambda x, place=place, end=end: gaussian(np.insert(x, place, end)), np.delete(best.x, place))
            assert held.fun - best.fun == pytest.approx(DROP, abs=2e-3)

    at_zero = highest(lambda x: gaussian(np.insert(x, 1, 0)), np.delete(best.x, 1))
    found = fit.estimate("2 * x", "profile").iloc[0]
    assert_allclose([found.lower, found.upper], 2 * limits[1], atol=1e-4)
    assert found.p == pytest.approx(stats.chi2.sf(2 * (at_zero.fun - best.fun), 1), rel=1e-3)


def test_the_profile_of_a_variance_at_zero():
    data = DATA.assign(y=DATA.y - DATA.groupby("g").y.transform("mean"))
    fit = gg.fit("gaussian", "y ~ (1 | g)", data)
    estimate, lower, upper = fit.variance_intervals().iloc[0]

    def held(x):
        return stats.multivariate_normal(x[0] + 0 * data.y, covariance_of_rows(x[1], upper, 0, 0)).logpdf(data.y)

    assert estimate == lower == 0
    assert fit.loglik + highest(held, [0, 0]).fun == pytest.approx(DROP, abs=2e-3)


def test_laplaces_sandwich_for_nested_groups():
    fit = gg.fit("gaussian", "y ~ x + (1 | pair/g)", DATA.assign(y=DATA.y + 2 * np.sin(DATA.pair)))
    y = (DATA.y + 2 * np.sin(DATA.pair)).to_numpy()

    def pairs(x):
        rows = covariance_of_rows(x[2], x[4], 0, 0) + x[3] ** 2
        every = (DATA.pair.to_numpy() == k for k in range(GROUPS // 2))
        return np.array([stats.multivariate_normal(X[k] @ x[:2], rows[np.ix_(k, k)]).logpdf(y[k]) for k in every])

    x = np.r_[fit.coef, fit.variance_components.sd]
    influences = np.linalg.solve(slopes(lambda x: slopes(pairs, x).sum(axis=1), x), slopes(pairs, x))
    assert_allclose(fit.cov("HC0"), (influences @ influences.T)[:3, :3] * 7 / 6, rtol=2e-3, atol=1e-5)
    with pytest.raises(gg.DataError, match="those of pair cross them"):
        fit.cov(cluster="g")


@pytest.mark.parametrize("reml", [False, True])
def test_a_variance_that_the_fixed_terms_hide_is_named(reml):
    with pytest.warns(gg.ConvergenceWarning) as said:
        gg.fit("gaussian", "y ~ C(g) + (1 | g)", DATA, reml=reml)
    assert "the variance of Intercept is not identified" in str(said[0].message)


@pytest.mark.parametrize(
    ("terms", "options", "named"),
    [
        ("(1 | g) + (1 | other)", {"quadrature": 5}, "one grouping"),
        ("s(x) + (1 | g)", {"quadrature": 5}, "ties the groups"),
        ("(1 | g)", {"quadrature": 5, "reml": True}, "ties the groups"),
        ("(x | g)", {"quadrature": 99}, "quadrature=70 or less"),
        ("(1 | g)", {"quadrature": 2.5}, "number of points"),
        ("x", {"quadrature": 5}, "is for random effects"),
        ("(1 | g)", {"reml": "yes"}, "True or False"),
        ("(1 | g)", {"reml": True, "prior": gg.NormalPrior(0, 1)}, "prior"),
    ],
)
def test_what_cannot_be_integrated_is_named(terms, options, named):
    with pytest.raises(gg.DataError, match=named):
        gg.fit("gaussian", f"y ~ {terms}", DATA, **options)


def test_cross_products_keep_their_digits_where_the_groups_explain_nearly_all():
    y = 1e4 * np.sin(DATA.g) + DATA.x + np.cos(DATA.index**2)
    fit = gg.fit("gaussian", "y ~ x + (1 | g)", DATA.assign(y=y), reml=True)
    within = gg.glm("y ~ x + C(g)", DATA.assign(y=y))
    assert fit.converged
    assert_allclose([fit.coef[1], np.exp(fit.coef[2])], [within.coefficients["x"], within.dispersion], rtol=1e-5)

"""Penalties beside aliased columns, priors, kinks, cusps and absorbed factors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import mixed

import glmgen as gg

DATA = mixed(200).assign(twin=lambda d: 2 * d.x)


@pytest.mark.parametrize("more", ["s(z)", "(1 | firm)", "jeffreys", "lasso"])
def test_an_aliased_column_changes_nothing(more):
    def fitted(terms):
        free = dict.fromkeys(terms, 0)
        penalty = {"jeffreys": "jeffreys", "lasso": gg.ElasticNet(0.01, weights=free)}.get(more)
        return gg.fit("poisson", f"count ~ {' + '.join(terms)} + {'z' if penalty else more}", DATA, penalty=penalty)

    plain = fitted(["x"])
    with pytest.warns(gg.RankWarning, match="twin"):
        fit = fitted(["x", "twin"])
    assert_allclose(np.delete(fit.coef, 2), plain.coef, atol=1e-6)
    assert_allclose(fit.predict(DATA), plain.predict(), rtol=1e-6)
    with pytest.warns(gg.RankWarning):
        assert np.isnan(fit.predict(DATA[:1].assign(twin=9.0))[0])


def test_a_lasso_with_a_normal_prior_is_an_elastic_net():
    sd = [np.inf, *[(200 * 0.3) ** -0.5] * 2]
    both = gg.fit("poisson", "count ~ x + z", DATA, penalty=gg.ElasticNet(0.1, 1, False), prior=gg.NormalPrior(0, sd))
    net = gg.fit("poisson", "count ~ x + z", DATA, penalty=gg.ElasticNet(0.4, 0.25, False))
    assert_allclose([*both.coef, both.edf], [*net.coef, net.edf], atol=1e-7)


def test_a_column_far_from_0_is_standardised_by_its_spread():
    near, far = (
        gg.fit("poisson", "count ~ x + z", DATA.assign(x=DATA.x + shift), penalty=gg.ElasticNet(0.1))
        for shift in (0, 1e5)
    )
    assert_allclose(far.coef[1:], near.coef[1:], atol=1e-5)


def test_a_quantile_path_begins_where_the_first_slope_enters():
    family, data = gg.families.asymmetric_laplace(0.7), DATA[:199]
    path = gg.fit_path(family, "real ~ x + z", data, n_alphas=2, min_ratio=0.9)
    assert (path.coef[0, 1:3] == 0).all() and path.coef[1, 1] != 0
    scores = 0.7 - (data.real < np.quantile(data.real, 0.7, method="inverted_cdf"))
    assert_allclose(path.alphas[0], abs(np.mean(scores * (data.x - data.x.mean()))) / data.x.std(ddof=0), rtol=0.05)


def test_a_lasso_through_cusps_has_the_unpenalised_maximum_at_alpha_0():
    data = DATA.assign(y=DATA.x + np.random.default_rng(1).laplace(size=200) ** 3)
    plain = gg.fit("power_exponential", "y ~ x", data)
    assert gg.fit("power_exponential", "y ~ x", data, penalty=gg.ElasticNet(1e-9)).loglik > plain.loglik - 1


def test_a_path_ends_with_a_warning_where_there_is_no_maximum():
    data = DATA.assign(y=1 * (DATA.x > 0))
    with pytest.warns(gg.ConvergenceWarning, match="ends before alpha 0"):
        path = gg.fit_path("bernoulli", "y ~ x", data, alphas=[0.2, 0.1, 0.0])
    assert path.alphas.tolist() == [0.2, 0.1] and repr(path) == "<Path of 2 alphas from 0.2 to 0.1>"
    with pytest.warns(gg.SeparationWarning):
        assert gg.fit("bernoulli", "y ~ x", data, penalty=gg.ElasticNet(0)).status == "separated"


def test_many_absorbed_levels_beside_random_effects_give_reml():
    """In a balanced layout its variances are those of the analysis of variance."""
    random = np.random.default_rng(0)
    y = random.normal(size=(250, 1)) + random.normal(size=8) + random.normal(size=(250, 8))
    data = pd.DataFrame({"y": y.ravel(), "a": np.arange(2000) // 8, "b": np.arange(2000) % 8})
    with pytest.warns(gg.GlmgenWarning, match="as in REML"):
        fit = gg.fit("gaussian", "y ~ (1 | b)", data, absorb="a")
    within = ((y - y.mean(axis=0) - y.mean(axis=1)[:, None] + y.mean()) ** 2).sum() / (249 * 7)
    assert_allclose(fit.variance_components.sd.iloc[0] ** 2, y.mean(axis=0).var(ddof=1) - within / 250, rtol=1e-3)
    assert_allclose(np.exp(fit.coef[-1]), within, rtol=1e-4)


def test_jeffreys_penalty_for_a_family_that_is_not_concave():
    """For a location and a log scale the information's determinant is a power of the scale, here σ⁻²."""
    from scipy import optimize, stats

    fit = gg.fit("cauchy", "real ~ 1", DATA[:15], penalty="jeffreys")

    def loss(beta):
        return beta[1] - stats.cauchy.logpdf(DATA.real[:15], beta[0], np.exp(beta[1])).sum()

    assert_allclose(fit.coef, optimize.minimize(loss, [0, 0], tol=1e-10).x, atol=1e-4)


def test_a_classical_fit_with_a_tiny_dispersion_is_as_exact_as_any():
    noise = np.random.default_rng(5).normal(size=200)
    fit = gg.glm("y ~ x", DATA.assign(y=np.exp(3 * DATA.x) * (1 + 1e-6 * noise)), family="gamma", link="log")
    line = gg.glm("y ~ x", DATA.assign(y=noise))
    assert_allclose(1e6 * (fit.coef - [0, 3]), line.coef, atol=1e-5)
    assert_allclose(1e6 * fit.stderr, line.stderr, rtol=1e-5)


def test_a_slope_at_a_bound_or_with_an_infinite_weight_is_no_degree_of_freedom():
    net = gg.ElasticNet(1e-4, weights={"z": np.inf}, upper={"x": 0.1}, lower={"w": 0.2})
    fit = gg.fit("poisson", "count ~ x + z + w + exposure", DATA, penalty=net)
    assert fit.coef[1:4].tolist() == [0.1, 0, 0.2] and fit.edf == 2


def test_a_column_of_zeros_and_an_intercept_below_0():
    fit = gg.fit("gaussian", "y ~ x + none", DATA.assign(y=DATA.real - 9, none=0.0), penalty=gg.ElasticNet(0.1))
    slope = (np.mean(DATA.real * (DATA.x - DATA.x.mean())) - 0.1 * DATA.x.std(ddof=0)) / DATA.x.var(ddof=0)
    assert_allclose(fit.coef[:3], [DATA.real.mean() - 9 - slope * DATA.x.mean(), slope, 0])


def test_a_paths_table_and_its_sparse_alpha():
    path = gg.fit_path("poisson", "count ~ x + z + g", DATA, n_alphas=40, min_ratio=0.01, cv=4)
    table = path.table()
    assert table.nonzero.iloc[[0, -1]].tolist() == [1, 5]
    best = table.loc[path.best_alpha]
    assert path.sparse_alpha == table.index[table.log_score >= best.log_score - best.stderr].max() > path.best_alpha


def test_a_second_parameter_that_is_not_a_scale_is_fitted_with_the_slopes():
    """At the maximum, the score in a slope is its penalty."""
    for family in ("student_t", "negative_binomial", "huber", "laplace"):
        response = "count" if family == "negative_binomial" else "real"
        fit = gg.fit(family, f"{response} ~ x", DATA, penalty=gg.ElasticNet(0.05, standardize=False))
        design, beta = np.c_[np.ones(200), DATA.x], fit.coef.copy()
        if family == "laplace":  # Its scale is held at 1, and each of the two rows on the kink has a score within ±1.
            assert abs(np.sign(DATA.real - design @ beta[:2]) @ DATA.x - 10) < 2 * DATA.x.abs().max()
        else:
            assert_allclose(gg.expand(family, design, DATA[response])(beta)[1][:2], [0, 10], atol=1e-4)


@pytest.mark.parametrize("net", [{"lower": {"eta_1.x": -9}}, {"upper": {"eta_2.x": 9}}, {"weights": {"eta_2.x": 1.5}}])
def test_a_multinomial_column_that_treats_classes_differently_is_about_the_first(net):
    fit = gg.fit("multinomial", "g ~ x", DATA, penalty=gg.ElasticNet(0.02, 0, False, **net))
    scores = (pd.get_dummies(DATA.g) - fit.predict(kind="probabilities")).T[1:] @ DATA.x / 200
    assert_allclose(scores, 0.02 * fit.coef[1::2] * [1, 1.5 if "weights" in net else 1], atol=1e-7)


def test_a_loss_with_a_smooth_or_random_effects_does_not_depend_on_its_own_scale():
    import sympy as sp

    y, mu = sp.symbols("y mu")
    data = DATA.assign(y=DATA.real + np.sin(DATA.firm) + np.sin(2 * DATA.x))
    normal = gg.fit("gaussian", "y ~ s(x, k=6) + (1 | firm)", data)
    for factor in (1, 300):
        loss = gg.Family(
            "squares", log_density=-factor * (y - mu) ** 2, response=y, support="real", links={mu: "identity"},
            working=True,
        )  # fmt: skip
        fit = gg.fit(loss, "y ~ s(x, k=6) + (1 | firm)", data)
        assert_allclose(
            [fit.edf, fit.variance_components.sd.iloc[0]],
            [normal.edf - 1, normal.variance_components.sd.iloc[0]],
            rtol=0.06,
        )


def test_quantile_regression_with_random_effects_ends_on_its_kinks():
    data = DATA.assign(y=DATA.real + 2 * np.sin(DATA.firm))
    fit = gg.fit(gg.families.asymmetric_laplace(0.7), "y ~ x + (1 | firm)", data)
    residuals = fit.residuals("response")
    assert fit.converged and np.mean(residuals < -1e-7) <= 0.7 <= np.mean(residuals < 1e-7)
    assert np.count_nonzero(np.abs(residuals) < 1e-7) >= 2


def test_a_smooth_that_is_a_line_leaves_the_likelihood_of_a_mixed_model():
    data = DATA.assign(y=DATA.x + np.sin(DATA.firm) + np.random.default_rng(6).normal(size=200))
    smooth, line = (gg.fit("gaussian", f"y ~ {term} + (1 | firm)", data) for term in ("s(x, k=4)", "x"))
    assert smooth.smooths.edf.iloc[0] < 1.001
    assert_allclose(smooth.loglik, line.loglik, atol=2e-3)


def test_a_gaussian_lasso_with_a_prior_holds_its_variance_at_1():
    data, x = DATA.assign(y=5 * DATA.real), DATA.x - DATA.x.mean()
    prior = gg.NormalPrior(0, [np.inf, 0.1, np.inf])
    fit = gg.fit("gaussian", "y ~ x", data, penalty=gg.ElasticNet(0.3, standardize=False), prior=prior)
    assert_allclose(fit.coef[1], (x @ data.y - 200 * 0.3) / (x @ x + 100))


@pytest.mark.parametrize("side", [1, -1])
def test_a_mixtures_path_ends_on_the_highest_branch(side):
    random, family = np.random.default_rng(4), gg.mixture("gaussian", "gaussian")
    x = random.normal(size=300)
    data = {"x": x, "y": side * random.normal(np.where(random.random(300) < 0.4, 4, x), 0.5)}
    best = gg.fit(family, "y ~ x", data)
    assert_allclose(gg.fit(family, "y ~ x", data, penalty=gg.ElasticNet(1e-7)).loglik, best.loglik, atol=1e-3)
    path = gg.fit_path(family, "y ~ x", data, alphas=[0.05, 0.02, 1e-7])
    assert_allclose(path.coef[-1], best.coef, atol=1e-3)
    assert (side * path.coef[:, 1] > 0.8).all()


def test_a_separated_level_counts_in_a_penalised_fits_degrees_of_freedom():
    data = DATA.assign(count=DATA["count"] * (DATA.firm != 3))
    for formula, options in (("count ~ s(x, k=5)", {}), ("count ~ x", {"prior": gg.NormalPrior(0, 0.1)})):
        with pytest.warns(gg.SeparationWarning):
            fit = gg.fit("poisson", formula, data, absorb="firm", **options)
        rest = gg.fit("poisson", formula, data[data.firm != 3], absorb="firm", **options)
        assert_allclose([fit.edf, fit.aic], [rest.edf + 1, rest.aic + 2], atol=0.02)

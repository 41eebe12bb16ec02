"""The less usual branches of each question, against a plain calculation."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from samples import mixed
from scipy import special, stats

import glmgen as gg
from glmgen.fitting.fit import estimate_of
from glmgen.inference.smooth_tests import smooth_test

DATA = mixed(240).assign(grade=lambda d: np.digitize(d.real, [-1, 0.5, 2]), k=lambda d: np.round(d.share * d.w))
X = np.c_[np.ones(240), DATA.x, DATA.z]


def cells(summary, start):
    return next(line for line in str(summary).splitlines() if line.startswith(start)).split()[1:]


def test_thresholds_have_the_errors_of_their_expressions():
    fit = gg.fit("ordinal", "grade ~ x", DATA)
    wanted = fit.estimate(["-Intercept", "gap_1 - Intercept", "gap_1 + gap_2 - Intercept"]).iloc[:, :4]
    assert_allclose([list(map(float, cells(fit.summary(), name))) for name in ("0|1", "1|2", "2|3")], wanted, rtol=1e-3)
    assert cells(fit.update(penalty=gg.ElasticNet(0.01)).summary(), "1|2")[1:] == ["-"] * 3
    assert "Thresholds" not in str(gg.fit("categorical", "g ~ 1", DATA).summary())


def test_events_are_counted():
    assert f"{DATA.event.sum()} events" in gg.fit("bernoulli", "event ~ x", DATA).summary().title
    known = {"exact": DATA.event, "upper": np.where(DATA.h == "low", np.inf, DATA.positive + 1)}
    fit = gg.fit(gg.censored("exponential", "interval"), "positive ~ x", DATA, known=known)
    assert f"{(DATA.event | (DATA.h != 'low')).sum()} events" in fit.summary().title


def test_two_ways_of_clustering_by_inclusion_and_exclusion():
    fit, both = gg.fit("poisson", "count ~ x", DATA), DATA.firm.astype(str) + DATA.g
    for ways in (["firm", "g"], [DATA.g.to_numpy(), "firm"]):
        wanted = fit.cov(cluster="firm") + fit.cov(cluster="g") - fit.cov(cluster=both)
        assert_allclose(fit.cov(cluster=ways), wanted)
    table = fit.table("HC0-t", cluster=["firm", "g"])
    assert_allclose(table.upper - fit.coef, stats.t.ppf(0.975, 2) * table.stderr)


def test_a_prediction_with_a_negative_variance_is_nan_with_a_warning():
    rows, columns = np.divmod(np.arange(64) % 16, 4)
    fit = gg.fit("poisson", "y ~ x", {"y": 2 + (-1) ** (rows + columns), "x": np.arange(64) // 32})
    with pytest.warns(gg.GlmgenWarning, match="negative"):
        assert np.isnan(fit.estimate("Intercept + x / 2", cluster=np.c_[rows, columns]).stderr).all()


def test_the_terms_of_a_fit_to_matrices_are_its_columns():
    table = gg.fit_matrix("negative_binomial", X, DATA["count"]).anova()
    assert_allclose(table[1:], gg.fit("negative_binomial", "count ~ x + z", DATA).anova(), rtol=1e-5)


def test_walds_test_of_a_factor_with_an_aliased_level_is_that_of_the_rest():
    data = DATA.assign(twin=1e3 * (DATA.g == "b"), f=DATA.g + DATA.h)
    with pytest.warns(gg.RankWarning):
        fit = gg.glm("real ~ twin + f", data)
    assert_allclose(fit.anova(test="wald"), fit.anova(), rtol=1e-7)
    assert fit.anova().df.tolist() == [0, 4]


def test_a_marginal_mean_has_the_mean_offset_and_an_empty_cell_has_none():
    fit = gg.fit("poisson", "count ~ g", DATA, offset="z")
    assert_allclose(fit.marginal_means("g").estimate.iloc[0], np.exp(fit.coef[0] + DATA.z.mean()))
    with pytest.warns(gg.RankWarning):
        means = gg.fit("poisson", "count ~ g * h", DATA.query("g != 'c' or h != 'low'")).marginal_means("g")
    assert means.estimate.isna().tolist() == [False, False, True]


def test_tukeys_p_for_many_pairs():
    fit = gg.glm("y ~ C(firm)", DATA.assign(y=DATA.real + DATA.firm / 4))
    table = fit.marginal_means("firm", contrast="pairwise")[::12]
    assert_allclose(table.p, stats.studentized_range.sf(np.sqrt(2) * abs(table.estimate / table.stderr), 20, 220), 1e-4)


def test_a_smooths_statistic_in_clusters_is_scaled_as_hotellings():
    fit = gg.fit("gaussian", "y ~ s(x, k=5)", DATA.assign(y=DATA.real + DATA.x**2))
    rank, rows = np.ceil(fit.smooths.df.iloc[0]), estimate_of(fit).training
    plain = smooth_test(rows.model, np.arange(1, 5), fit.coef, fit.cov(cluster="firm")[1:5, 1:5], 1)[1]
    with pytest.warns(gg.GlmgenWarning, match="20 clusters are few"):
        assert_allclose(fit.anova(cluster="firm").iloc[0, :2], [1, plain * (20 - rank) / 19])


def test_a_jump_in_an_offset_or_for_one_level_alone_is_found():
    fit = gg.fit("poisson", "count ~ z + offset(0.5 * (z > 2))", DATA)
    above, below = (fit.predict(DATA.assign(z=z)).mean() for z in (2 + 1e-12, 2))
    assert_allclose(fit.marginal_effects().estimate["z: above 2 - 2"], above - below)
    fit = gg.fit("gaussian", "real ~ I((z > 2) * (g == 'b')) + I(z > 2.5):I(1.0 * (g == 'c'))", DATA)
    assert {"z: above 2 - 2", "z: above 2.5 - 2.5"} == set(fit.marginal_effects("z").index)


def test_a_saved_information_gives_the_errors_of_crossed_factors(tmp_path):
    fit = gg.glm("real ~ x + z", DATA, weights="w", absorb="firm + g")
    fit.save(tmp_path / "model.json")
    wanted = gg.glm("real ~ x + z + C(firm) + g", DATA, weights="w").predict(DATA, stderr=True)
    assert_allclose(gg.load(tmp_path / "model.json").predict(DATA, stderr=True), wanted, rtol=1e-8)
    assert fit.absorbed_effects["g"].eq(0).sum() == 1


def test_levels_that_are_separated_on_both_sides():
    data = DATA.assign(y=np.select([DATA.firm == 3, DATA.firm == 4, DATA.g == "c"], [0, 1, 1], DATA.event)).query(
        "firm != 8"
    )
    rest = gg.fit("bernoulli", "y ~ x + C(firm) + g", data.query("firm not in (3, 4) and g != 'c'"))
    for options in ({}, {"prior": gg.NormalPrior(0, 1e6)}):
        with pytest.warns(gg.SeparationWarning):
            fit = gg.fit("bernoulli", "y ~ x", data, absorb="firm + g", **options)
        assert fit.absorbed_effects["firm"][[3, 4]].tolist() == [-np.inf, np.inf]
        assert_allclose([fit.loglik, fit.aic, fit.coef[0]], [rest.loglik, rest.aic + 6, rest.coefficients["x"]], 1e-6)


def test_a_column_that_an_absorbed_factor_holds_is_aliased():
    data = DATA.assign(size=DATA.firm**2.0)
    with pytest.warns(gg.RankWarning, match="size"):
        fit = gg.fit("poisson", "count ~ x + size", data, absorb="firm + g")
    assert_allclose(fit.predict(data), gg.fit("poisson", "count ~ x + C(firm) + g", data).predict(), rtol=1e-7)


def test_a_share_has_the_distribution_of_its_successes():
    fit, row = gg.glm("share ~ x", DATA, family="binomial", weights="w"), {"x": [0.0], "w": [49]}
    law = stats.binom(49, special.expit(fit.coef[0]))
    assert_allclose(np.ravel(fit.density([1 / 49, 27 / 49], row)), law.pmf([1, 27]))
    median, error = fit.quantile(0.5, row, stderr=True)
    assert_allclose(median, law.median() / 49)
    assert_allclose(error, fit.predict(row, stderr=True)[1], rtol=0.05)


def test_two_labels_are_a_binary_response():
    fit = gg.fit("bernoulli", "h ~ x", DATA)
    assert_allclose(fit.density(["high", "low"]), np.c_[1 - fit.predict(), fit.predict()])


def test_quantile_residuals_of_classes_with_gaps():
    fit = gg.fit("ordinal", "y ~ x", DATA.assign(y=3 * DATA.grade + 1))
    ends = np.c_[np.zeros(240), fit.predict(kind="probabilities").cumsum(axis=1)]
    lower, upper = (ends[np.arange(240), DATA.grade + k] for k in (0, 1))
    assert_allclose(
        special.ndtr(fit.residuals("quantile", seed=0)), lower + np.random.default_rng(0).random(240) * (upper - lower)
    )


def test_quantile_residuals_of_a_mixed_model_have_the_whole_variance():
    """With two rows in a group, residuals from the modes would have about half of it."""
    random, g = np.random.default_rng(0), np.arange(4000) // 2
    fit = gg.fit("gaussian", "y ~ (1 | g)", {"y": random.normal(0, 3, 2000)[g] + random.normal(size=4000), "g": g})
    assert_allclose(fit.residuals("quantile", seed=1).var(), 1, atol=0.06)


def test_three_correlated_effects_and_their_draws_for_the_fitted_rows():
    random = np.random.default_rng(0)
    data = DATA.assign(y=np.einsum("nj,nj->n", X, random.normal(size=(20, 3))[DATA.firm]) + random.normal(0, 0.3, 240))
    fit = gg.fit("gaussian", "y ~ (x + z | firm)", data)
    table = fit.variance_components
    assert table[["correlation", "correlation_2"]].notna().sum().tolist() == [2, 1]
    first, second = (np.flatnonzero(DATA.firm == k)[:2] for k in (1, 2))
    draws = fit.simulate(draws=1500, seed=0, random="average")[:, [*first, second[0]]]
    wanted = fit.simulate(data.iloc[[*first, second[0]]], draws=20_000, seed=1, random="average")
    assert_allclose(np.corrcoef(draws.T), np.corrcoef(wanted.T), atol=0.08)


def test_a_comparison_has_its_labels_and_weights_and_warns_of_a_quasi_family():
    small, large = (gg.glm(f"count ~ {terms}", DATA, family="poisson") for terms in ("x", "x + z"))
    table = gg.compare(small, more=large)
    assert table.index.tolist() == ["poisson: count ~ x", "more"]
    assert_allclose(table.weight, special.softmax([-small.aic / 2, -large.aic / 2]))
    with pytest.warns(gg.GlmgenWarning, match="quasi family has no likelihood"):
        gg.compare(small, gg.glm("count ~ x", DATA, family="quasipoisson"))


def test_a_point_mass_is_not_compared_with_a_density():
    data = DATA.assign(y=DATA.real.clip(lower=0))
    tobit, other = (gg.fit(gg.censored(name, "left", at=0), "y ~ x", data) for name in ("gaussian", "logistic"))
    assert len(gg.compare(tobit, other)) == 2
    with pytest.raises(gg.DataError, match="some rows have one under each"):
        gg.compare(tobit, gg.fit("gaussian", "y ~ x", data))


def test_the_hashes_in_a_saved_model_never_change():
    """Models that earlier releases saved are compared with new fits by them."""
    data = {"y": [1.0, 2.0, 0.5, 4.0, np.nan], "e": [1, 0, 1, 1, 1]}
    found = estimate_of(gg.fit(gg.censored("exponential"), "y ~ 1", data, known={"event": "e"}), "fingerprint")
    assert tuple(found.fingerprint[:4]) == (
        "a9f2e2aa4c80de04",
        {"event": "7e0088d34996be89"},
        "f2eaf4ff9cf56c88",
        "a1e03200f1f82ad2",
    )


def test_predictions_for_dask_arrays():
    fit, lazy = gg.fit_matrix("gaussian", X, DATA.real), da.from_array(X, (100, 2))
    for kind in ("mean", "link"):
        for found, wanted in zip(fit.predict(lazy, kind, stderr=True), fit.predict(X, kind, stderr=True), strict=True):
            assert_allclose(found.compute(scheduler="synchronous"), wanted)


def test_a_chain_of_equations_and_nothing_else():
    fit = gg.fit("poisson", "count ~ x + z", DATA)
    assert_allclose(fit.test("x = z = 0"), fit.test("x = 0, z = 0"))
    for text in ("x = z < 0", [0, 1, np.nan]):
        with pytest.raises(gg.DataError):
            fit.test(text)


def test_the_aic_of_fractional_successes_keeps_the_constants():
    with pytest.warns(gg.GlmgenWarning):
        fit = gg.glm("y ~ 1", {"y": [0.25, 0.5, 0.7], "n": [3, 3, 5]}, family="binomial", weights="n")
    n, k, p = np.array([3, 3, 5]), np.array([0.75, 1.5, 3.5]), 5.75 / 11
    assert_allclose(fit.loglik, np.sum(np.log(special.binom(n, k)) + k * np.log(p) + (n - k) * np.log1p(-p)))


def test_an_objective_takes_an_offset_for_any_slot():
    y, mu, scale = sp.symbols("y mu scale")
    family = gg.Family(
        "normal", log_density=-((y - mu) ** 2) / scale - sp.log(scale) / 2, response=y, support="real",
        links={mu: "identity", scale: "log"},
    )  # fmt: skip
    objective = gg.expand(gg.compile(family), [X, X[:, :1]], DATA.real, offset={1: DATA.z, 0: DATA.x})
    assert_allclose(objective(np.zeros(4))[0], np.sum(-((DATA.real - DATA.x) ** 2) / np.exp(DATA.z) - DATA.z / 2))


def test_classes_must_be_whole_numbers():
    with pytest.raises(gg.DataError, match="as labels or whole numbers"):
        gg.fit("ordinal", "y ~ 1", pd.DataFrame({"y": [0, 1, 2.5, 3]}))


def test_means_by_two_factors_in_either_spelling():
    fit = gg.fit("poisson", "count ~ g * h", DATA)
    for by in ("g : h", ["g", "h"]):
        assert_allclose(fit.marginal_means(by).estimate, DATA.groupby(["g", "h"])["count"].mean())


def test_deviance_residuals_have_their_sign_with_no_formula_for_the_mean():
    y, p = sp.symbols("y p")
    waits = gg.Family("waits", density=p * (1 - p) ** y, response=y, support="count", links={p: "logit"})
    fit = gg.fit(waits, "count ~ x", DATA)
    assert (np.sign(fit.residuals()) == np.sign(DATA["count"] - fit.predict())).all()


def test_one_fraction_in_one_partition_is_seen():
    import dask.dataframe as dd

    data = DATA.assign(count=np.r_[0.5, DATA["count"][1:]])
    lazy, local = (gg.glm("count ~ x", d, family="quasipoisson") for d in (dd.from_pandas(data, npartitions=3), data))
    assert_allclose(lazy.coef, local.coef)
    with pytest.raises(gg.DataError, match="not always whole"):
        gg.glm("count ~ x", dd.from_pandas(data, npartitions=3), family="poisson")


def test_the_errors_of_a_large_factor_have_pearsons_dispersion():
    random, g = np.random.default_rng(0), np.arange(3000) % 1000
    data = pd.DataFrame({"y": random.normal(0, 7, 3000), "g": g})
    variance = data.groupby("g").y.var().mean()
    assert_allclose(gg.glm("y ~ 0 + C(g)", data).stderr, np.sqrt(variance / 3))


def test_the_limits_of_a_rare_class_are_on_the_logit_scale():
    fit, row = gg.fit("multinomial", "g ~ x", DATA), {"x": [6.0]}
    estimate, error, *limits = fit.predict(row, "probabilities", interval="confidence")["a"].iloc[0]
    moves = stats.norm.ppf([0.025, 0.975]) * error / (estimate * (1 - estimate))
    assert_allclose(limits, special.expit(special.logit(estimate) + moves))


def test_the_error_of_a_new_groups_probability_is_the_delta_methods():
    """In the intercept and the log of the sd, whose covariance comes from the likelihood's own curvature."""
    random, g = np.random.default_rng(0), np.arange(1200) // 30
    events = random.binomial(1, special.expit(1.5 + random.normal(size=40)[g]))
    fit, totals = gg.fit("bernoulli", "y ~ (1 | g)", {"y": events, "g": g}), np.bincount(g, events)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def loglik_and_mean(point):
        u = point[0] + np.exp(point[1]) * nodes
        likelihoods = np.exp(np.outer(totals, u) - 30 * np.logaddexp(0, u)) @ weights
        return np.array([np.log(likelihoods).sum(), special.expit(u) @ weights / weights.sum()])

    def slopes(function, point):
        return np.array([function(point + step) - function(point - step) for step in 1e-3 * np.eye(2)]) / 2e-3

    point = np.array([fit.coef[0], np.log(fit.variance_components.sd.iloc[0])])
    gradient, hessian = slopes(loglik_and_mean, point)[:, 1], slopes(lambda p: slopes(loglik_and_mean, p)[:, 0], point)
    wanted = loglik_and_mean(point)[1], np.sqrt(gradient @ np.linalg.solve(-hessian, gradient))
    assert_allclose(np.ravel(fit.predict({"g": [-1]}, random="average", stderr=True)), wanted, rtol=0.02)


def test_a_multinomial_tests_each_term_once():
    assert gg.fit("multinomial", "g ~ x + z + h", DATA).anova().df.to_dict() == {"x": 2, "z": 2, "h": 2}


def test_one_bad_value_among_good_ones_is_refused():
    for mistake in (lambda: gg.NormalPrior(0, [1, 0]), lambda: gg.NormalPrior([0, np.nan], 1)):
        with pytest.raises(gg.DataError, match="a prior's"):
            mistake()
    for bad in ({"penalty_weights": [0, 1, -1]}, {"lower": [-9, 0, 1], "upper": [9, 1, 0]}, {"alphas": [1, np.inf]}):
        with pytest.raises(gg.DataError):
            gg.fit_path("poisson", X, DATA["count"], **bad)


def test_a_level_that_is_not_the_first_may_be_the_reference():
    fit = gg.fit("poisson", "count ~ relevel(g, 'b')", DATA)
    means = DATA.groupby("g")["count"].mean()
    table = fit.marginal_effects()
    assert_allclose(table.estimate, [means[name[3]] - means[name[-1]] for name in table.index])


def test_a_model_with_no_intercept_is_not_tested_against_one():
    assert "Likelihood ratio" not in str(gg.fit("negative_binomial", "count ~ 0 + z", DATA, formulas="~ x").summary())


def test_clusters_in_another_order_are_warned_of_though_rows_were_dropped():
    data = DATA.assign(x=DATA.x.where(DATA.index > 4))
    fit = gg.fit("poisson", "count ~ x", data)
    for clusters in (data.firm, data.firm[5:]):
        with pytest.warns(gg.GlmgenWarning, match="order"):
            fit.cov(cluster=clusters[::-1])

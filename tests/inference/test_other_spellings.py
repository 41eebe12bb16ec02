"""A question that is put in another way, or to matrices or Dask, has the same answer."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import mixed
from scipy import special, stats

import glmgen as gg

DATA = mixed(300).assign(k=lambda d: np.round(d.share * d.w), log_exposure=lambda d: np.log(d.exposure))
PARTS = dd.from_pandas(DATA, npartitions=3)


def test_a_hypothesis_as_a_matrix_or_as_text():
    fit, matrix, values = gg.glm("real ~ x + z", DATA), np.array([[0, 1, 0], [1, 0, -1]]), [0.5, 0.1]
    gaps = matrix @ fit.coef - values
    statistic = gaps @ np.linalg.solve(matrix @ fit.cov() @ matrix.T, gaps)
    test = fit.test(matrix, values)
    assert_allclose(
        [*test, test.p_f], [statistic, 2, stats.chi2.sf(statistic, 2), 297, stats.f.sf(statistic / 2, 2, 297)]
    )
    assert_allclose(fit.test(["x = 0.5", "Intercept = z + 0.1"]), test)
    assert pickle.loads(pickle.dumps(test)) == test and "on 2 and 297 df" in repr(test)
    assert "; F" not in repr(gg.fit("poisson", "count ~ x", DATA).test("x = pi"))


def test_effects_of_a_fit_to_matrices():
    by_formula = gg.fit("negative_binomial", "count ~ x + z", DATA)
    by_matrix = gg.fit_matrix("negative_binomial", by_formula.design(), DATA["count"])
    assert_allclose(by_matrix.marginal_effects(["x", "z"]), by_formula.marginal_effects(), rtol=1e-6)


def test_the_effect_on_a_named_parameter():
    fit = gg.fit("gaussian", "real ~ x", DATA, formulas="~ z + g")
    variances = fit.predict(kind="parameters").phi
    assert_allclose(fit.marginal_effects("z", kind="phi").estimate, fit.coef[3] * variances.mean())
    means = fit.marginal_means("g", "phi")
    assert_allclose(means.estimate.iloc[0], np.exp(fit.coef[2] + fit.coef[3] * DATA.z.mean()))
    assert means.p.isna().all() and fit.marginal_means("g", "mu").p.notna().all()


def test_an_offset_as_an_array_or_as_a_column():
    named = gg.fit("poisson", "count ~ scale(x) + g + offset(z / 10)", DATA, offset="log_exposure")
    given = gg.fit("poisson", "count ~ scale(x) + g + offset(z / 10)", DATA, offset=DATA.log_exposure.to_numpy())
    assert_allclose(given.marginal_means("g"), named.marginal_means("g"))
    assert_allclose(given.marginal_effects(), named.marginal_effects())


def test_the_log_score_of_successes_and_failures():
    for fit in (
        gg.glm("cbind(k, w - k) ~ x", DATA, family="binomial"),
        gg.fit("binomial", "cbind(k, w - k) ~ x", DATA),
    ):
        p = special.expit(fit.coef[0] + fit.coef[1] * DATA.x)
        assert_allclose(fit.log_score(DATA), stats.binom.logpmf(DATA.k, DATA.w, p).mean())
    counts = gg.fit("poisson", "count ~ x", DATA)
    assert_allclose(counts.log_score(DATA, "w"), stats.poisson.logpmf(DATA.w, counts.predict()).mean())


def test_clusters_as_a_frame_an_array_or_names():
    fit = gg.fit("poisson", "count ~ x", DATA)
    for given in (DATA[["firm", "w"]], DATA[["firm", "w"]].to_numpy()):
        assert_allclose(fit.cov(cluster=given), fit.cov(cluster=["firm", "w"]))


def test_new_rows_on_dask():
    fit = gg.fit("gaussian", "real ~ poly(x, 2) + g", DATA, formulas="~ z")
    assert_allclose(fit.log_score(PARTS), fit.log_score(DATA))
    assert_allclose(fit.marginal_effects(data=PARTS), fit.marginal_effects(), rtol=1e-8, atol=1e-12)
    for kind in ("mean", "link", "parameters"):
        for lazy, wanted in zip(
            fit.predict(PARTS, kind, stderr=True), fit.predict(DATA, kind, stderr=True), strict=True
        ):
            assert_allclose(lazy.compute(scheduler="synchronous"), wanted)
    with pytest.raises(gg.DataError, match="ask for stderr=True"):
        fit.predict(PARTS, interval="confidence")


def test_cross_validation_on_dask_scores_every_row_once():
    path = gg.fit_path("poisson", "count ~ x", PARTS, alphas=[10.0, 1e-6], cv=4)
    fitted = [gg.fit("poisson", formula, DATA).loglik / 300 for formula in ("count ~ 1", "count ~ x")]
    assert (path.scores[:, 0] < fitted).all()
    assert_allclose(path.scores[:, 0], fitted, atol=0.03)
    with pytest.raises(gg.DataError, match="cv must be a number of folds"):
        gg.fit_path("poisson", "count ~ x", PARTS, cv="w")


def test_a_quantile_at_a_point_mass_has_no_error():
    fit = gg.fit(gg.censored("gaussian", "left", at=0), "y ~ x", DATA.assign(y=DATA.real.clip(lower=0)))
    values, errors = fit.quantile(0.5, {"x": [-4.0, 2.0]}, stderr=True)
    assert values[0] == errors[0] == 0
    assert_allclose(errors[1], fit.predict({"x": [2.0]}, "link", stderr=True)[1][0, 0], rtol=1e-5)


def test_a_response_with_no_mean_has_prediction_limits():
    fit = gg.fit("cauchy", "real ~ x", DATA)
    with pytest.warns(gg.GlmgenWarning, match="NaN for the estimate"):
        limits = fit.predict({"x": [0.0]}, interval="prediction").iloc[0]
    assert np.isnan(limits.estimate)
    assert_allclose(
        [limits.lower, limits.upper], stats.cauchy(fit.coef[0], np.exp(fit.coef[2])).interval(0.95), rtol=0.02
    )


def test_a_term_with_no_intercept_is_tested_against_nothing():
    fit = gg.fit("poisson", "count ~ 0 + x", DATA)
    assert_allclose(fit.anova().statistic, 2 * (fit.loglik - stats.poisson.logpmf(DATA["count"], 1).sum()))

"""Which likelihoods can be set side by side, and how a loss is tested."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from samples import mixed
from scipy import linalg, stats

import glmgen as gg

DATA = mixed(400).assign(noisy=lambda d: 3.0 * d["count"])
y, mu = sp.symbols("y mu")
LOSS = gg.Family(
    "loss", log_density=y * sp.log(mu) - mu, response=y, support="nonnegative", links={mu: "log"}, working=True
)


def test_a_working_likelihood_has_a_sandwich_and_its_first_parameter_for_a_mean():
    fit, X = gg.fit(LOSS, "noisy ~ x", DATA), np.c_[np.ones(400), DATA.x]
    mean = np.exp(X @ fit.coef)
    bread = np.linalg.inv(X.T @ (mean[:, None] * X))
    assert_allclose(fit.predict(), mean)
    assert_allclose(fit.cov(), bread @ (X.T * (DATA.noisy.to_numpy() - mean) ** 2) @ X @ bread, rtol=1e-8)
    assert gg.verify(LOSS).ok


def test_the_ratio_test_of_a_loss_is_rao_and_scotts():
    small, large = gg.fit(LOSS, "noisy ~ x + g", DATA), gg.fit(LOSS, "noisy ~ x + g + z + h", DATA)
    tested = [k for k, name in enumerate(large.names) if name not in small.names]
    inflations = linalg.eigvalsh(*(large.cov(kind)[np.ix_(tested, tested)] for kind in ("HC0", "observed")))
    scale = inflations @ inflations / inflations.sum()
    statistic, df = 2 * (large.loglik - small.loglik) / scale, inflations.sum() / scale
    assert_allclose(large.lr_test(small), [statistic, df, stats.chi2.sf(statistic, df)], rtol=1e-7)
    with pytest.raises(gg.DataError, match="among the other's, by name"):
        large.lr_test(gg.fit(LOSS, "noisy ~ scale(x) + g", DATA))


def test_the_profile_of_a_loss_has_about_the_width_of_its_sandwich():
    fit = gg.fit(LOSS, "noisy ~ x", DATA)
    assert_allclose(np.diff(fit.conf_int(method="profile")), np.diff(fit.conf_int()), rtol=0.01)


def test_a_loss_warns_when_it_is_asked_for_a_distribution_or_compared_with_one():
    fit = gg.fit(gg.families.asymmetric_laplace(0.8), "real ~ x", DATA)
    assert_allclose(fit.predict(), fit.predict(kind="link")[:, 0])
    with pytest.warns(gg.GlmgenWarning, match="only a loss"):
        fit.cdf(0.0)
    with pytest.warns(gg.GlmgenWarning, match="only a loss"):
        gg.compare(fit, gg.fit("gaussian", "real ~ x", DATA))
    with pytest.raises(gg.DataError, match=r"[Jj]effreys"):
        gg.fit(LOSS, "noisy ~ x", DATA, penalty="jeffreys")


def test_a_probability_is_not_compared_with_a_density():
    with pytest.raises(gg.DataError, match="only some of these families are discrete"):
        gg.compare(gg.fit("poisson", "count ~ x", DATA), gg.fit("gaussian", "count ~ x", DATA))
    censored = gg.fit(gg.censored("weibull"), "positive ~ x", DATA, known={"event": "event"})
    with pytest.raises(gg.DataError, match="some rows have one under each"):
        gg.compare(censored, gg.fit("weibull", "positive ~ x", DATA))
    other = gg.fit(gg.censored("lognormal"), "positive ~ x", DATA, known={"event": "event"})
    assert_allclose(gg.compare(a=censored, b=other).aic[["a", "b"]], [censored.aic, other.aic])


def test_weights_that_mean_different_things_are_not_compared():
    normal, gamma = (gg.glm("positive ~ x", DATA, family=family, weights="w") for family in ("gaussian", "gamma"))
    with pytest.raises(gg.DataError, match="divides the variance"):
        gg.compare(normal, gamma)


def test_fits_of_other_rows_are_not_compared():
    fit = gg.fit("poisson", "count ~ x", DATA)
    for other, words in [(DATA[1:], "they have 400"), (DATA.assign(count=DATA["count"] + 1), "responses, weights")]:
        with pytest.raises(gg.DataError, match=words):
            gg.compare(fit, gg.fit("poisson", "count ~ x + z", other))
    with pytest.warns(gg.GlmgenWarning, match="in another order"):
        fit.lr_test(gg.fit("poisson", "count ~ x + z", DATA[::-1]))


def test_a_ratio_test_needs_nested_fits():
    fit = gg.fit("poisson", "count ~ x", DATA)
    with pytest.raises(gg.DataError, match="same number of parameters"):
        fit.lr_test(gg.fit("poisson", "count ~ z", DATA))
    with pytest.raises(gg.DataError, match="fits worse"):
        fit.lr_test(gg.fit("poisson", "count ~ z + h", DATA))


def test_a_prior_leaves_an_effective_number_of_coefficients():
    fit, X = (
        gg.fit("poisson", "count ~ x + z", DATA, prior=gg.NormalPrior(0, 0.05)),
        np.c_[np.ones(400), DATA.x, DATA.z],
    )
    information = X.T @ (fit.predict()[:, None] * X)
    edf = np.linalg.solve(information + np.eye(3) / 0.05**2, information).trace()
    assert_allclose([fit.edf, fit.aic, fit.df_resid], [edf, 2 * edf - 2 * fit.loglik, 400 - edf], rtol=1e-9)


def test_a_smooths_likelihood_is_at_its_best_variance_as_other_fits_are():
    fit = gg.fit("gaussian", "real ~ s(x)", DATA)
    residuals = fit.residuals("response")
    assert_allclose(fit.loglik, stats.norm.logpdf(residuals, 0, np.sqrt(np.mean(residuals**2))).sum(), rtol=1e-9)


def test_an_aliased_column_adds_no_degree_of_freedom_to_a_test():
    data = DATA.assign(twin=1.0 * (DATA.g == "b"))
    with pytest.warns(gg.RankWarning):
        fit = gg.fit("poisson", "count ~ twin + g", data)
    assert fit.anova(test="wald").df["g"] == fit.anova(test="lr").df["g"] == 1

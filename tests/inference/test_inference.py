import pickle

import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import mixed

import glmgen as gg


@pytest.fixture(scope="module")
def data():
    return mixed().assign(log_exposure=lambda d: np.log(d.exposure))


@pytest.fixture(scope="module")
def fit(data):
    return gg.fit("poisson", "count ~ g + x", data, offset="log_exposure")


@pytest.fixture(scope="module")
def peer(data):
    return smf.glm("count ~ g + x", data, family=sm.families.Poisson(), offset=data.log_exposure)


def test_sandwiches(fit, peer, data):
    assert_allclose(fit.cov("HC0"), peer.fit(cov_type="HC0").cov_params(), rtol=1e-6)
    assert_allclose(fit.cov("HC1"), fit.cov("HC0") * 300 / 296)
    clustered = peer.fit(cov_type="cluster", cov_kwds={"groups": data.firm})
    assert_allclose(fit.cov("HC1", cluster="firm"), clustered.cov_params(), rtol=1e-6)
    assert_allclose(fit.table("HC1", cluster=data.firm.astype(str)).p, clustered.pvalues, rtol=1e-4)


def test_observed_and_expected_information_differ_off_the_canonical_link(data):
    fit = gg.fit(gg.families.bernoulli(p="probit"), "event ~ x", data)
    expected = smf.glm("event ~ x", data, family=sm.families.Binomial(sm.families.links.Probit())).fit(tol=1e-12)
    assert_allclose(fit.cov(), smf.probit("event ~ x", data).fit(disp=0).cov_params(), rtol=1e-6)
    assert_allclose(fit.cov("expected"), expected.cov_params(), rtol=1e-6)


def test_profile_limits_lose_the_chi_squared_quantile(fit, data):
    for limit in fit.conf_int(0.9, "profile")[3]:
        held = smf.glm("count ~ g", data, family=sm.families.Poisson(), offset=data.log_exposure + limit * data.x)
        assert 2 * (fit.loglik - held.fit().llf) == pytest.approx(scipy.stats.chi2.ppf(0.9, 1), rel=1e-6)


def test_a_separated_coefficient_has_one_profile_limit():
    with pytest.warns(gg.SeparationWarning):
        fit = gg.fit("poisson", "y ~ 0 + g", {"g": list("aabb"), "y": [0, 0, 3, 4]})
    assert_allclose(fit.conf_int(method="profile")[0], [-np.inf, np.log(scipy.stats.chi2.ppf(0.95, 1) / 4)])


def test_likelihood_ratio(fit, data):
    small = gg.fit("poisson", "count ~ x", data, offset="log_exposure")
    gain = small.deviance - fit.deviance
    assert_allclose(fit.lr_test(small), [gain, 2, scipy.stats.chi2.sf(gain, 2)])
    with pytest.raises(gg.DataError, match="same observations"):
        fit.lr_test(gg.fit("poisson", "count ~ x", data[1:]))


def test_predictions_and_their_errors(fit, peer, data):
    expected = peer.fit(tol=1e-12).get_prediction(data, offset=data.log_exposure.to_numpy())
    assert_allclose(fit.predict(data, stderr=True), [expected.predicted_mean, expected.se_mean], rtol=1e-6)
    assert_allclose(
        fit.predict(kind="link", stderr=True), [expected.linpred.predicted_mean, expected.linpred.se_mean], rtol=1e-6
    )
    assert_allclose(fit.predict(data, "parameters", stderr=True)[1].mu, expected.se_mean, rtol=1e-6)


def test_new_rows_match_levels_by_label(fit, data):
    new = data[:6].astype({"g": "category"})
    new["g"] = new.g.cat.set_categories(["unused", "c", "b", "a"])
    new.loc[2, "x"] = np.nan
    assert_allclose(fit.predict(new), np.where(new.x.isna(), np.nan, fit.predict()[:6]))
    assert fit.predict(data[:0]).shape == (0,)
    with pytest.raises(gg.DataError, match="'d'"):
        fit.predict(data.assign(g="d"))
    with pytest.raises(gg.DataError, match="x must hold numbers"):
        fit.predict(data.assign(x="1"))


def test_an_offset_array_must_be_given_again(fit, data):
    by_array = gg.fit("poisson", "count ~ g + x", data, offset=data.log_exposure)
    with pytest.raises(gg.DataError, match="offset="):
        by_array.predict(data)
    assert_allclose(by_array.predict(data, offset=0), fit.predict(data) / data.exposure)


def test_quantiles_simulation_and_quantile_residuals(fit, data):
    mean = fit.predict()
    assert_allclose(fit.quantile([0.1, 0.9], data), scipy.stats.poisson.ppf([0.1, 0.9], mean[:, None]))
    draws = fit.simulate(draws=200, seed=0)
    assert np.abs((draws.mean(axis=0) - mean) / np.sqrt(mean / 200)).max() < 4.5
    levels = scipy.stats.norm.cdf(fit.residuals("quantile"))
    assert (scipy.stats.poisson.cdf(data["count"] - 1, mean) <= levels).all()
    assert (levels <= scipy.stats.poisson.cdf(data["count"], mean)).all()


def test_a_fit_without_rows_predicts_and_summarises(fit, data):
    small = pickle.loads(pickle.dumps(fit.without_rows()))
    assert str(small.summary()) == str(fit.summary())
    assert_allclose(small.predict(data, stderr=True), fit.predict(data, stderr=True))
    for needs_rows in (small.residuals, small.predict, lambda: small.cov("HC0")):
        with pytest.raises(gg.DataError, match="training rows"):
            needs_rows()
    assert_allclose(pickle.loads(pickle.dumps(fit)).residuals(), fit.residuals())


def test_html_escapes_the_users_text(data):
    html = gg.fit("poisson", "count ~ g", data.replace({"g": {"b": "z<b>&"}}))._repr_html_()
    assert "z&lt;b&gt;&amp;" in html
    assert "<b>" not in html

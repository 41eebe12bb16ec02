"""Errors and residuals where the columns are ill conditioned, the rows weighted, or the response censored."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from samples import mixed
from scipy import stats

import glmgen as gg

DATA = mixed(1500)
LIFE = np.exp(0.5 * DATA.x) * np.random.default_rng(1).weibull(1.5, len(DATA))


def test_prediction_errors_do_not_depend_on_a_shift(tmp_path):
    data = DATA.assign(year=2000.0 + DATA.firm, age=DATA.firm * 1.0)
    far, near = (gg.glm(f"real ~ {v} + I({v}**2) + I({v}**3)", data) for v in ("year", "age"))
    far.save(tmp_path / "model.json")
    for fit in (far, gg.load(tmp_path / "model.json")):
        assert_allclose(fit.predict(data[:9], stderr=True), near.predict(data[:9], stderr=True), rtol=1e-5)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("seed", range(12))
def test_separation_leaves_other_rows_their_errors_and_hides_no_second_drift(family, seed):
    data = DATA[:300].assign(y=np.random.default_rng(seed).binomial(8, 0.5, 300) * (DATA.g[:300] != "a"))
    with pytest.warns(gg.SeparationWarning):
        fit = gg.fit(family, "y ~ x + g", data)
    assert np.isfinite(fit.stderr).tolist() == [term == "x" for _, term in fit.names]
    rest = data[data.g != "a"]
    assert_allclose(
        fit.predict(rest, stderr=True), gg.fit("poisson", "y ~ x + g", rest).predict(stderr=True), rtol=1e-4
    )


def test_weights_divide_a_predicted_variance():
    fit = gg.glm("positive ~ x", DATA, family="gamma", link="log", weights="w")
    mean, shape = fit.predict(), DATA.w / fit.dispersion
    for data in (None, DATA):
        assert_allclose(fit.predict(data, "variance"), mean**2 / shape)
        assert_allclose(fit.quantile(0.9, data), stats.gamma.ppf(0.9, shape, scale=mean / shape))
    shares = gg.glm("share ~ x", DATA, family="binomial", weights=DATA.w.to_numpy())
    p = shares.predict(DATA)
    assert_allclose(shares.predict(DATA, "variance", weights=10), p * (1 - p) / 10)
    with pytest.raises(gg.DataError, match="weights="):
        shares.simulate(DATA)


@pytest.mark.parametrize(
    ("options", "y", "known"),
    [
        ({}, np.minimum(LIFE, DATA.exposure), {"event": DATA.exposure > LIFE}),
        ({"side": "left"}, np.maximum(LIFE, 0.5), {"event": LIFE > 0.5}),
        ({"at": 1}, np.minimum(LIFE, 1), {}),
        (
            {"side": "interval"},
            np.minimum(np.floor(LIFE), 2),
            {"exact": 0, "upper": np.where(LIFE < 2, np.ceil(LIFE), 1e30)},
        ),
    ],
)
def test_censored_rows_have_normal_quantile_residuals(options, y, known):
    fit = gg.fit(gg.censored("weibull", **options), "y ~ x", DATA.assign(y=y), known=known)
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.01
    assert_allclose(fit.quantile(0.1, {"x": [0.0]}), stats.weibull_min.ppf(0.1, 1.5), rtol=0.15)
    if not options:
        assert (fit.residuals("deviance")[~known["event"]] > 0).all()


def test_deviance_residuals_follow_the_response_whichever_way_the_parameter_runs():
    fit = gg.fit("geometric", "count ~ x", DATA)
    assert (np.sign(fit.residuals("deviance")) == np.sign(fit.residuals("response"))).all()


def test_a_likelihood_that_rounding_has_roughened_is_not_profiled(monkeypatch):
    monkeypatch.setattr("glmgen.expander.chunked._HUGE", np.inf)  # As for many rows that are each just short of it.
    counts = np.random.default_rng(0).poisson(1e13 * np.exp(DATA.z))
    with pytest.raises(gg.DataError, match="rounding"):
        gg.fit("poisson", "y ~ z", DATA.assign(y=counts)).conf_int(method="profile")


def test_the_deviance_in_a_tail_with_no_curvature():
    y, m, s, a = sp.symbols("y m s a")
    density = a / 2 * sp.exp(a / 2 * (2 * m + a * s**2 - 2 * y)) * (1 + sp.erf((y - m - a * s**2) / (sp.sqrt(2) * s)))
    family = gg.Family("tailed", density=density, response=y, support="real", links={m: "identity", s: "log", a: "log"})
    random = np.random.default_rng(0)
    values = 400 + 40 * random.normal(size=500) + random.exponential(100, 500)
    fit = gg.fit_matrix(family, [None], values)
    law = stats.exponnorm(np.exp(-fit.coef[1] - fit.coef[2]), fit.coef[0], np.exp(fit.coef[1]))
    highest = law.logpdf(np.linspace(300, 600, 30_001)).max()
    assert fit.deviance == pytest.approx(2 * (highest - law.logpdf(values)).sum(), rel=1e-6)

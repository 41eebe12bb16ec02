"""The last lines of an analysis: terms' shares, comparisons of means, the figures of a summary, and advice."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit

import glmgen as gg


def sample(n=240):
    random = np.random.default_rng(2)
    data = pd.DataFrame({"x": random.beta(2, 3, n), "z": random.random(n), "e": random.uniform(1, 3, n)})
    data["a"], data["b"], data["g"] = np.resize(list("pqr"), n), np.repeat(["u", "v"], n // 2), np.arange(n) % 8
    data["y"] = np.exp(0.3 * (data.a == "p") + np.sin(3 * data.x) * data.z + 0.2 * random.normal(size=n))
    data["count"], data["grade"] = random.poisson(data.e * data.y), random.choice(list("12345"), n)
    return data


DATA = sample()


def test_terms_add_up_to_the_predictor():
    fit = gg.fit("poisson", "count ~ a + s(x) + offset(log(e)) + (1 | g)", DATA)
    shares, errors = fit.predict(DATA[:9], "terms", stderr=True)
    assert list(shares) == ["Intercept", "a", "s(x)", "(1 | g)", "offset"]
    assert_allclose(shares.sum(axis=1), fit.predict(DATA[:9], "link"), rtol=1e-12)
    assert_allclose(errors["a"][:3], [0, *fit.stderr[1:3]], rtol=1e-10)
    assert fit.predict(kind="terms")["s(x)"].mean() == pytest.approx(0, abs=1e-12)


@pytest.mark.filterwarnings("ignore:the basis of")  # Repeated rows do follow their variable.
@pytest.mark.parametrize("counts", [None, "g"])
def test_an_interaction_holds_no_main_effect(counts):
    fit = gg.fit("gaussian", "log(y) ~ s(x) + s(z) + ti(x, z, k=4)", DATA, freq_weights=counts)
    at_one_x = fit.predict(DATA.assign(x=0.3), "terms")["ti(x, z, k=4)"]
    assert np.average(at_one_x, weights=DATA[counts] if counts else None) == pytest.approx(0, abs=1e-10)
    assert len(fit.coef) == 1 + 9 + 9 + 9 + 1 and fit.smooths.p["ti(x, z, k=4)"] < 1e-3


def test_unpenalised_margins_and_their_interaction_span_the_tensor():
    parts = gg.glm("y ~ ti(x, k=3, sp=0) + ti(z, k=3, sp=0) + ti(x, z, k=3, sp=0)", DATA)
    assert_allclose(parts.predict(), gg.glm("y ~ te(x, z, k=3, sp=0)", DATA).predict(), rtol=1e-9)
    assert parts.edf == pytest.approx(9)


def test_means_within_levels_are_tukeys_in_each():
    fit = gg.glm("log(y) ~ a * b", DATA)
    table = fit.marginal_means("a", "response", "pairwise", within="b", ratio=True)
    means = np.log(DATA.y).groupby([DATA.b, DATA.a]).mean()
    gap, error = means["v", "p"] - means["v", "r"], np.sqrt(fit.dispersion * 2 / 40)
    law = stats.studentized_range(3, 234)
    margin = law.ppf(0.95) * error / np.sqrt(2)
    want = [np.exp(gap), np.exp(gap) * error, np.exp(gap - margin), np.exp(gap + margin), law.sf(2**0.5 * gap / error)]
    assert_allclose(table.loc["v", "p / r"], want, rtol=1e-5)
    assert fit.marginal_means("a | b", "response", "pairwise", ratio=True).equals(table)


@pytest.mark.parametrize(
    ("response", "forward", "inverse"),
    [
        ("log(y + 1)", np.log1p, np.expm1),
        ("np.sqrt(y)", np.sqrt, np.square),
        ("I(100 / y)", lambda y: 100 / y, lambda x: 100 / x),
        ("I((y^-0.5 - 1) / 2)", lambda y: (y**-0.5 - 1) / 2, lambda x: (2 * x + 1) ** -2),
    ],
)
def test_a_transformation_of_the_response_is_undone(response, forward, inverse):
    fit = gg.glm(f"{response} ~ a", DATA)
    table, plain = fit.marginal_means("a", "response"), fit.marginal_means("a")
    assert_allclose(table.estimate, inverse(forward(DATA.y).groupby(DATA.a).mean()), rtol=1e-10)
    assert_allclose(table[["lower", "upper"]], np.sort(inverse(plain[["lower", "upper"]]), axis=1), rtol=1e-9)


def test_a_response_of_two_columns_cannot_be_undone():
    with pytest.raises(gg.DataError, match="cannot be undone"):
        gg.glm("log(y / e) ~ a", DATA).marginal_means("a", "response")


def test_means_after_an_offset_that_was_an_array():
    given = gg.fit("poisson", "count ~ a", DATA, offset=np.log(DATA.e.to_numpy())).marginal_means("a")
    totals = DATA.groupby("a")[["count", "e"]].sum()
    assert_allclose(given.estimate, totals["count"] / totals.e * stats.gmean(DATA.e), rtol=1e-8)


@pytest.mark.parametrize("formula", ["y ~ a + x", "y ~ 0 + x + z"])
def test_the_summary_of_least_squares_is_statsmodels(formula):
    fit, peer = gg.glm(formula, DATA, weights="e"), smf.wls(formula, DATA, weights=DATA.e).fit()
    text = str(fit.summary())
    assert f"R-squared {peer.rsquared:.4f}   Adjusted R-squared {peer.rsquared_adj:.4f}" in text
    assert f"{peer.fvalue:.5g}" in text
    assert fit.anova("sequential", sums_of_squares=True).sum_of_squares.sum() == pytest.approx(peer.ess)


def test_a_summary_has_the_deviance_explained_the_censored_rows_and_the_true_link():
    fit = gg.fit("gaussian", "y ~ s(x)", DATA)
    assert f"Deviance explained {1 - fit.residuals('response').var() / DATA.y.var(ddof=0):.1%}" in str(fit.summary())
    count = (DATA.y >= 2).sum()
    assert f"{count} censored" in str(gg.fit("weibull", "Surv(pmin(y, 2), y < 2) ~ x", DATA).summary())
    assert f"mass: {count} obs" in str(gg.fit(gg.censored("gaussian", at=2), "pmin(y, 2) ~ x", DATA).summary())

    graded = gg.fit(gg.families.ordinal(5, "probit"), "grade ~ x", DATA)
    assert "cumulative probit link" in str(graded.summary())
    with pytest.warns(gg.GlmgenWarning, match="not of its labels"):
        graded.predict()


@pytest.mark.parametrize(
    ("family", "formula", "advice"),
    [
        ("gaussian", "y ~ s(x, z)", r"te\(x, z\)"),
        ("gaussian", "y ~ s(a, bs='re')", r"\(1 \| g\)"),
        ("gaussian", "y ~ s(x, sp=-1)", "not negative"),
        ("gaussian", "y ~ x | g", "absorb="),
        ("beta", "I(z / z.max()) ~ x", "inflated_beta"),
        ("binomial", "b ~ x", "bernoulli"),
    ],
)
def test_advice_names_what_to_write(family, formula, advice):
    with pytest.raises(gg.DataError, match=advice):
        gg.fit(family, formula, DATA)


def test_a_density_that_piles_up_at_its_point_mass_gets_no_advice_to_round():
    assert gg.fit("tweedie", "y ~ 1", {"y": np.random.default_rng(0).gamma(0.2, 5, 100)}).status


def test_cv_takes_a_splitter_or_its_splits():
    def scores(cv):
        return gg.fit_path("poisson", "count ~ x + z", DATA, alphas=[0.1, 0.01], cv=cv).scores

    assert_allclose(scores(KFold(4)), scores(np.arange(240) // 60), rtol=1e-9)
    assert_allclose(scores(GroupKFold(8).split(DATA, groups=DATA.g)), scores("g"), rtol=1e-9)
    splits = list(TimeSeriesSplit(2).split(DATA))
    fits = (gg.fit("poisson", "count ~ x + z", DATA.iloc[train], penalty=gg.ElasticNet(0.1)) for train, _ in splits)
    want = np.mean([fit.log_score(DATA.iloc[test]) for fit, (_, test) in zip(fits, splits, strict=True)])
    assert scores(TimeSeriesSplit(2))[0, 0] == pytest.approx(want, rel=1e-4)


def test_only_a_log_link_has_ratios_and_cbind_is_no_transformation():
    with pytest.raises(gg.DataError, match="identity link"):
        gg.glm("log10(y) ~ a", DATA).marginal_means("a", "link", "pairwise", ratio=True)
    fit = gg.glm("cbind(count, three) ~ a", DATA.assign(three=3), family="binomial")
    assert fit.marginal_means("a", "response").equals(fit.marginal_means("a"))

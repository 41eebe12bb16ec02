"""Tests, effects and intervals, against statsmodels, closed forms and brute force."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import sympy as sp
from numpy.testing import assert_allclose
from samples import mixed
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import glmgen as gg

DATA = mixed()
y, scale = sp.symbols("y scale")
RAYLEIGH = gg.Family(
    "rayleigh",
    density=y / scale**2 * sp.exp(-(y**2) / (2 * scale**2)),
    response=y,
    support="positive",
    mean=scale * sp.sqrt(sp.pi / 2),
    cdf=1 - sp.exp(-(y**2) / (2 * scale**2)),
    links={scale: "log"},
)


def test_a_gaussian_glm_has_the_linear_models_exact_answers():
    fit, peer = gg.glm("real ~ x * g + h", DATA), smf.ols("real ~ x * g + h", DATA).fit()
    table = fit.anova()
    assert_allclose(
        table[["df", "statistic", "p"]], sm.stats.anova_lm(peer, typ=2).loc[table.index, ["df", "F", "PR(>F)"]]
    )
    assert_allclose(fit.anova(test="wald"), table)
    test, own = (
        fit.test("x = 0.4, g[T.b] = g[T.c] = x:g[T.b]"),
        peer.f_test("x = 0.4, g[T.b] = g[T.c], g[T.c] = x:g[T.b]"),
    )
    assert_allclose([test.f, test.p_f, test.df], [own.fvalue, own.pvalue, 3])
    for kind in ("HC2", "HC3"):
        assert_allclose(np.sqrt(np.diag(fit.covariance(kind))), getattr(peer, f"{kind}_se")[fit.coefficients.index])
    assert_allclose(fit.influence().cooks_distance, peer.get_influence().cooks_distance[0], atol=1e-12)
    want = peer.get_prediction(DATA.head()).summary_frame()
    for interval, prefix in (("confidence", "mean"), ("prediction", "obs")):
        assert_allclose(
            fit.predict(DATA.head(), interval=interval)[["lower", "upper"]], want.filter(like=f"{prefix}_ci"), rtol=1e-6
        )
    clustered = smf.ols("real ~ x * g + h", DATA).fit(cov_type="cluster", cov_kwds={"groups": DATA.firm}, use_t=True)
    assert_allclose(fit.table("HC1-t", cluster="firm").p, clustered.pvalues[fit.coefficients.index], rtol=1e-6)
    assert_allclose(fit.design(DATA) @ fit.coefficients, peer.fittedvalues)


def test_effects_go_through_transforms_interactions_and_the_zero_part():
    data = DATA.assign(count=DATA["count"] * (DATA.event | (DATA.z > 2.5)))
    fit = gg.fit(
        gg.zero_inflated("poisson"), "count ~ x * h + log(z)", data, formulas={"zero": "~ x"}, freq_weights="w"
    )

    def effects(b):
        def mean(x=data.x, z=data.z, low=data.h == "low"):
            return np.average(
                np.exp(b[0] + b[1] * x + b[2] * low + b[3] * np.log(z) + b[4] * x * low) * expit(-b[5] - b[6] * x),
                weights=data.w,
            )

        return np.array(
            [
                (mean(x=data.x + 1e-4) - mean(x=data.x - 1e-4)) / 2e-4,
                mean(low=1) - mean(low=0),
                (mean(z=data.z + 1e-4) - mean(z=data.z - 1e-4)) / 2e-4,
            ]
        )

    table, slopes = fit.marginal_effects(), approx_fprime(fit.coef, effects, 1e-5)
    assert table.index.tolist() == ["x", "h: low - high", "z"]
    assert_allclose(table.estimate, effects(fit.coef), rtol=1e-6)
    assert_allclose(table.stderr, np.sqrt(np.diag(slopes @ fit.cov() @ slopes.T)), rtol=1e-3)


def test_a_multinomials_terms_are_tested_together_and_its_effects_are_by_class():
    fit, peer = (
        gg.fit("multinomial", "g ~ x + z", DATA),
        sm.MNLogit(DATA.g, sm.add_constant(DATA[["x", "z"]])).fit(disp=0),
    )
    margins = peer.get_margeff()
    assert_allclose(
        fit.marginal_effects()[["estimate", "stderr"]].T,
        [margins.margeff.T.ravel(), margins.margeff_se.T.ravel()],
        rtol=1e-5,
    )
    assert_allclose(fit.anova().loc["z"][:2], [2, fit.lr_test(fit.update(formula="g ~ x")).statistic])
    assert "eta_1 (b against a)" in str(fit.summary()) and f"alone {peer.llr:.5g} on 4 df" in str(fit.summary())


def test_a_summary_shows_thresholds_constants_events_and_priors():
    data = DATA.assign(grade=np.digitize(DATA.real, [-1, 0.3, 2]))
    text, peer = (
        str(gg.fit("ordinal", "grade ~ x", data).summary()),
        OrderedModel(data.grade, data[["x"]], distr="logit"),
    )
    cuts = peer.transform_threshold_params(peer.fit(method="newton", disp=0).params)[1:-1]
    shown = [float(line.split()[1]) for line in text.splitlines() if line[:3] in ("0|1", "1|2", "2|3")]
    assert_allclose(shown, cuts, rtol=1e-4)
    assert "Deviance" not in text and "gap" not in text
    fit = gg.fit(gg.censored("weibull"), "positive ~ x", DATA, known={"event": "event"}, prior=gg.NormalPrior(0, 9))
    text = str(fit.summary(cluster="firm", exponentiate=True))
    for part in (
        f"{DATA.event.sum()} events",
        "20 clusters",
        "Prior: NormalPrior",
        *(f"{x:#.6g}" for x in np.exp(fit.coef)),
    ):
        assert part in text
    assert_allclose(fit.estimate("shape").estimate, np.exp(fit.coef[-1]))


def test_a_profile_of_a_ratio_is_fiellers_interval():
    fit = gg.glm("real ~ x", DATA)
    (a, b), V, z = fit.coef, fit.cov(), stats.norm.ppf(0.975)
    roots = np.sort(np.roots([b * b - z * z * V[1, 1], 2 * (a * b - z * z * V[0, 1]), a * a - z * z * V[0, 0]]))
    assert_allclose(fit.estimate("-Intercept / x", "profile")[["lower", "upper"]].to_numpy()[0], roots, rtol=1e-6)


def test_the_fitted_distribution_against_scipy():
    fit, new = gg.fit("gamma", "positive ~ x", DATA), DATA.head(4)

    def law(b):
        return stats.gamma(np.exp(-b[2]), scale=np.exp(b[0] + b[1] * new.x + b[2]))

    for ours, theirs, at in (
        (fit.density, "pdf", 1.3),
        (fit.cdf, "cdf", new.positive),
        (fit.survival, "sf", 20),
        (fit.quantile, "ppf", 0.9),
    ):
        values, errors = ours(at, new, stderr=True)
        slopes = values[:, None] * approx_fprime(
            fit.coef, lambda b, name=theirs, at=at: np.log(getattr(law(b), name)(at)), 1e-7
        )
        assert_allclose(values, getattr(law(fit.coef), theirs)(at), rtol=1e-6)
        assert_allclose(errors, np.sqrt(np.diag(slopes @ fit.cov() @ slopes.T)), rtol=1e-3)
    assert fit.density([-1, 1, 2], new).shape == (4, 3) and not fit.density(-1, new).any()
    assert_allclose(fit.log_score(DATA), fit.loglik / len(DATA))
    shares = gg.glm("share ~ x", DATA, family="binomial", weights="w")
    assert_allclose([shares.log_score(DATA) * len(DATA), np.log(shares.density(DATA.share)).sum()], shares.loglik)


def test_many_quantiles_are_scipys():
    fit, new = gg.fit("gamma", "positive ~ x", DATA, formulas="~ x"), {"x": np.linspace(-3, 3, 40_000)}
    mean, phi = fit.predict(new, "parameters").to_numpy().T
    assert_allclose(fit.quantile(0.99, new), stats.gamma.ppf(0.99, 1 / phi, scale=mean * phi), rtol=1e-10)


def test_intervals_cover_at_their_level_for_a_declared_family():
    random, x, hits = np.random.default_rng(0), np.linspace(0, 1, 60), []
    truth, new = np.exp(0.2 + 0.7 * 0.9), {"x": [0.9]}
    for _ in range(200):
        fit = gg.fit(RAYLEIGH, "y ~ x", {"x": x, "y": random.rayleigh(np.exp(0.2 + 0.7 * x))})
        pairs = [
            (fit.estimate("exp(x)"), np.exp(0.7)),
            (fit.marginal_effects(), np.mean(0.7 * np.sqrt(np.pi / 2) * np.exp(0.2 + 0.7 * x))),
            (fit.predict(new, interval="confidence"), truth * np.sqrt(np.pi / 2)),
            (fit.survival(3, new, interval="confidence"), np.exp(-4.5 / truth**2)),
            (fit.predict(new, interval="prediction"), random.rayleigh(truth)),
        ]
        hits.append([table.lower.iloc[0] < value < table.upper.iloc[0] for table, value in pairs])
    assert_allclose(np.mean(hits, axis=0), 0.95, atol=3 * np.sqrt(0.95 * 0.05 / 200))


def test_a_loaded_model_and_one_on_dask_answer_alike(tmp_path):
    fit = gg.fit("poisson", "count ~ x * g + h + offset(log(exposure))", DATA)
    remote = fit.update(data=dd.from_pandas(DATA, npartitions=2))
    fit.with_cov("HC1-t", cluster="firm").save(tmp_path / "model.json")
    loaded, chosen = gg.load(tmp_path / "model.json"), {"cov": "HC1-t", "cluster": "firm"}
    for ask in (
        lambda f, **k: f.marginal_means("g", contrast="reference", **k),
        lambda f, **k: f.marginal_effects(data=DATA, **k),
        lambda f, **k: f.anova(test="wald", **k),
    ):
        assert_allclose(ask(loaded), ask(fit, **chosen), rtol=1e-9)
        assert_allclose(ask(remote), ask(fit), rtol=1e-5, atol=1e-12)
    assert_allclose(remote.marginal_effects(cov="HC3"), fit.marginal_effects(cov="HC3"), rtol=1e-5, atol=1e-12)
    assert_allclose(gg.compare(fit, remote).aic, fit.aic)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.test("__import__('os').system('true') = 0"), "not allowed"),
        (lambda fit: fit.estimate("xx / 2"), "no coefficient 'xx'"),
        (lambda fit: fit.test("x = 0, 2 * x = 1"), "contradict"),
        (lambda fit: fit.estimate("log(-x)"), "no finite, real value"),
        (lambda fit: fit.anova(test="lr", cov="HC1"), "test='wald'"),
        (lambda fit: fit.marginal_means("x"), "at="),
        (lambda fit: fit.cov("HC3", cluster="firm"), "with cluster="),
        (lambda fit: fit.update(formula="count ~ sqrt(w - 1) + x").marginal_effects("w"), "infinitely steep"),
        (lambda fit: gg.fit("poisson", "count ~ x", DATA, weights="w"), "freq_weights"),
        (lambda fit: gg.compare(fit, fit.update(data=DATA[1:])), "same observations"),
    ],
)
def test_refusals_name_their_cause(call, message):
    with pytest.raises(gg.DataError, match=message):
        call(gg.fit("poisson", "count ~ x + g", DATA))


def test_an_empty_cell_has_no_marginal_mean():
    with pytest.warns(gg.RankWarning):
        means = gg.glm("real ~ g * h", data := DATA[(DATA.g != "c") | (DATA.h != "low")]).marginal_means("g")
    assert_allclose(means.estimate, pd.pivot_table(data, "real", "g", "h").mean(axis=1, skipna=False))

"""Summaries, limits and checks, against formulas."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import mixed
from scipy import optimize, special, stats

import glmgen as gg
from glmgen.fitting import basis_check
from glmgen.fitting.fit import estimate_of
from glmgen.inference.intervals import within_range

DATA = mixed(200)
Z = 1.959963984540054


def numbers(summary, start):
    line = next(line for line in str(summary).splitlines() if line.startswith(start))
    return [float(text.replace(",", "")) for text in re.findall(r"(?<![\w.])-?\d[\d,]*\.?\d*(?:e-?\d+)?", line)]


def test_the_whole_summary_of_least_squares():
    """The figures are R's, from lm(y ~ x) and its confint, logLik, AIC and BIC."""
    data = {"x": [1, 2, 3, 4, 5, 6, np.nan], "y": [1.0, 3, 2, 5, 4, 7, 1]}
    assert str(gg.glm("y ~ x", data).summary()).splitlines()[:-1] == [
        "Classical GLM: gaussian, 6 observations (1 row with missing values dropped)",
        "",
        "mu (identity link): y ~ x",
        "            Estimate  Std. Error  t value  Pr(>|t|)    2.5%  97.5%",
        "Intercept  0.0666667      1.0218     0.07     0.951  -2.770  2.904",
        "x            1.02857     0.26238     3.92    0.0172  0.3001  1.757 *",
        "",
        "Sums of squares",
        "          df  Sum Sq  Mean Sq       F       p",
        "Model      1  18.514   18.514  15.368  0.0172 *",
        "Residual   4   4.819   1.2048",
        "",
        "Log-likelihood -7.856   AIC 21.71   BIC 21.09",
        "Deviance 4.819 on 4 degrees of freedom   Null deviance 23.333",
        "R-squared 0.7935   Adjusted R-squared 0.7418",
        "Dispersion 1.20476 (Pearson)",
        "Standard errors: expected information.",
    ]


def test_a_summary_of_a_likelihood_with_a_constant_parameter():
    fit, null = (gg.fit("negative_binomial", f"count ~ {terms}", DATA) for terms in ("z + h", "1"))
    summary, theta, ratio = fit.summary(), np.exp(fit.coef[-1]), 2 * (fit.loglik - null.loglik)
    wanted = theta * np.array([1, fit.stderr[-1], *np.exp(Z * fit.stderr[-1] * np.array([-1, 1]))])
    assert_allclose(numbers(summary, "theta"), wanted, rtol=1e-3)
    assert_allclose(numbers(summary, "Likelihood ratio"), [ratio, 2, stats.chi2.sf(ratio, 2)], rtol=5e-3)
    assert "Dispersion" not in str(summary) and "Standard errors: observed information." in str(summary)
    assert "Constant parameters" not in str(fit.update(offset={"theta": "x"}).summary())
    clustered = str(fit.summary(cov="HC1-t", cluster="firm"))
    assert "Standard errors: clustered sandwich (HC1), 20 clusters, with t on 19 degrees of freedom." in clustered


def test_a_summary_of_smooths_and_random_effects():
    data = DATA.assign(y=DATA.real + np.sin(DATA.firm) + np.cos(DATA.firm) * DATA.z + np.sin(2 * DATA.x))
    fit = gg.fit("gaussian", "y ~ z + s(x) + (z | firm)", data)
    summary, table = fit.summary(), fit.variance_components
    assert_allclose(numbers(summary, "s(x) ")[:3], fit.smooths.iloc[0, :3], rtol=1e-3)
    assert_allclose(numbers(summary, "Intercept | firm"), table.iloc[0, :3].astype(float), rtol=1e-3)
    assert_allclose(numbers(summary, "z | firm"), table.iloc[1, :4].astype(float), atol=6e-3)
    assert "Corr." in str(summary) and "s(x)[" not in str(summary) and "Deviance" not in str(summary)


def test_limits_within_each_kind_of_range():
    value, margin, sides = np.array([3.0]), np.array([0.5]), np.array([-1, 1])
    assert_allclose(within_range(value, margin, -np.inf, np.inf)[0], [2.5, 3.5])
    assert_allclose(within_range(value, margin, 1, np.inf)[0], 1 + 2 * np.exp(sides / 4))
    assert_allclose(within_range(value, margin, -np.inf, 5)[0], 5 - 2 * np.exp(-sides / 4))
    assert_allclose(within_range(value, margin, 2, 6)[0], 2 + 4 * special.expit(np.log(1 / 3) + sides * 2 / 3))
    assert_allclose(within_range(value, margin, 3, 3.2)[0], [3, 3.2])


def test_the_errors_and_limits_of_a_distributions_values():
    fit, row = gg.fit("gaussian", "real ~ 1", DATA), {"x": [0.0]}
    mean, sd = fit.coef[0], np.exp(fit.coef[1] / 2)
    z, sides = (1 - mean) / sd, np.array([-Z, Z])
    density, error = stats.norm.pdf(z) / sd, np.sqrt((z**2 + (z**2 - 1) ** 2 / 2) / 200)
    wanted = density * np.r_[1, error, np.exp(sides * error)]
    assert_allclose(fit.density(1.0, row, interval="confidence").iloc[0], wanted, rtol=1e-5)
    p, error = stats.norm.cdf(z), stats.norm.pdf(z) * np.sqrt((1 + z**2 / 2) / 200)
    wanted = np.r_[p, error, special.expit(special.logit(p) + sides * error / (p * (1 - p)))]
    assert_allclose(fit.cdf(1.0, row, interval="confidence").iloc[0], wanted, rtol=1e-5)
    error = sd * np.sqrt((1 + z**2 / 2) / 200)
    assert_allclose(fit.quantile(p, row, interval="confidence").iloc[0], np.r_[1, error, 1 + sides * error], rtol=1e-5)


def test_a_profile_with_no_other_coefficient():
    fit, total = gg.fit("poisson", "count ~ 1", DATA[:5]), DATA["count"][:5].sum()

    def excess(u):
        return 2 * (total * (fit.coef[0] - u) - total + 5 * np.exp(u)) - Z**2

    wanted = [optimize.brentq(excess, fit.coef[0], fit.coef[0] + side) for side in (-5, 5)]
    assert_allclose(fit.conf_int(method="profile")[0], wanted, rtol=1e-7)
    found = fit.estimate("exp(Intercept) - 1", "profile").iloc[0]
    assert_allclose(
        [found.lower, found.upper, found.p], [*np.expm1(wanted), stats.chi2.sf(excess(0) + Z**2, 1)], rtol=1e-5
    )


def test_a_ratio_whose_divisor_may_be_0_has_an_infinite_limit():
    fit = gg.fit("poisson", "count ~ x + z", DATA)
    assert abs(fit.coef[2]) < Z * fit.stderr[2]
    found = fit.estimate("x / z", "profile").iloc[0]
    assert np.isinf([found.lower, found.upper]).tolist() == [found.estimate < 0, found.estimate > 0]


def test_a_term_that_changes_nothing_has_the_ratio_0():
    data = {"x": [-1, 1] * 4, "y": [1, 1, 2, 2, 5, 5, 0, 0]}
    assert_allclose(gg.fit("poisson", "y ~ x", data).lr_test(gg.fit("poisson", "y ~ 1", data)), [0, 1, 1], atol=1e-6)


def test_a_leverage_of_1_in_a_model_with_two_slots():
    fit = gg.fit("gaussian", "real ~ alone", DATA.assign(alone=DATA.index == 0))
    with pytest.warns(gg.GlmgenWarning, match="leverage 1"):
        assert np.isnan(fit.cov("HC2")).all()


def test_a_separated_level_keeps_its_offset_and_refuses_an_infinite_average():
    data = DATA.assign(count=DATA["count"] * (DATA.firm != 3))
    with pytest.warns(gg.SeparationWarning):
        fit = gg.fit("poisson", "count ~ x + offset(log(exposure))", data, absorb="firm")
    rest = gg.fit("poisson", "count ~ x + offset(log(exposure)) + C(firm)", data[data.firm != 3])
    assert_allclose([fit.loglik, fit.deviance], [rest.loglik, rest.deviance], rtol=1e-9)
    assert_allclose(
        fit.marginal_effects("x").estimate, rest.marginal_effects("x").estimate * rest.nobs / 200, rtol=1e-7
    )
    with pytest.warns(gg.SeparationWarning):
        waits = gg.fit(gg.censored("exponential"), "positive ~ x", data, known={"event": data.firm != 3}, absorb="firm")
    with pytest.raises(gg.DataError, match="infinite"):
        waits.marginal_effects("x")


def test_the_range_of_a_column_on_dask_is_that_of_all_partitions():
    import dask.dataframe as dd

    parts = dd.from_pandas(DATA.sort_values("x", ignore_index=True), npartitions=4)
    spread = estimate_of(gg.fit("poisson", "count ~ x", parts, freq_weights="w"), "spreads").spreads["x"]
    assert_allclose(spread, [DATA.x.min(), np.average(DATA.x, weights=DATA.w), DATA.x.max()])


@pytest.mark.parametrize("by", ["", ", by=h", ", by=z"])
def test_the_check_of_a_basis_is_a_score_test_in_cells(by):
    fit = gg.fit("poisson", f"count ~ s(x, k=4{by})", DATA)
    estimate = estimate_of(fit)
    term = next(term for _, term, _ in estimate.recipe.placed_terms if term.label.startswith("s("))
    scores = (DATA["count"] - fit.predict()) * (DATA.z if "z" in by else 1)
    cells = [np.searchsorted(np.quantile(DATA.x, np.arange(1, 13) / 13), DATA.x), *([DATA.h] if "h" in by else [])]
    sums = (
        pd.DataFrame({"own": scores, "square": scores**2, "mean": fit.predict() * ("z" not in by)}).groupby(cells).sum()
    )
    statistic = (sums.own**2 / sums[["square", "mean"]].max(axis=1)).sum()
    assert_allclose(basis_check._pattern(estimate, 0, term, 3, 2.5), stats.chi2.sf(statistic, len(sums) - 3.5))


def test_quantile_residuals_of_counts_lie_within_their_own_step_even_far_out():
    data = DATA.assign(count=np.r_[60, DATA["count"][1:]])
    fit = gg.fit("poisson", "count ~ x", data)
    residuals, law = fit.residuals("quantile", seed=0), stats.poisson(fit.predict())
    shares = (law.sf(data["count"] - 1) - stats.norm.sf(residuals)) / law.pmf(data["count"])
    assert residuals[0] > 8
    assert_allclose(shares, np.random.default_rng(0).random(200), atol=1e-6)


def test_deviance_residuals_have_the_sign_of_the_response_where_the_mean_falls_with_the_predictor():
    fit = gg.fit("geometric", "count ~ x", DATA)
    assert (np.sign(fit.residuals()) == np.sign(DATA["count"] - fit.predict())).all()
    assert_allclose(fit.residuals() @ fit.residuals(), fit.deviance)


def test_a_multinomial_lasso_with_a_bound_is_about_the_first_class():
    def fitted(**options):
        return gg.fit("multinomial", "g ~ x + count", DATA, penalty=gg.ElasticNet(0.02, 0, False, **options))

    X, classes = np.c_[np.ones(200), DATA.x, DATA["count"]], pd.get_dummies(DATA.g).to_numpy()
    for fit, share in ((fitted(), 1 / 3), (fitted(lower=-50), 0)):
        slopes = fit.coef.reshape(2, 3) * [0, 1, 1]
        scores = (classes - fit.predict(kind="probabilities").to_numpy())[:, 1:].T @ X / 200
        assert_allclose(scores, 0.02 * (slopes - share * slopes.sum(axis=0)), atol=1e-7)

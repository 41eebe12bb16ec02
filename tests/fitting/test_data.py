"""Data keeps its meaning on its way to a fit, and after it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose
from samples import mixed

import glmgen as gg

DATA = mixed(120)
BACKWARDS = DATA[::-1]


@pytest.mark.parametrize(
    "call",
    [
        lambda w: gg.glm("real ~ x", DATA, weights=w).coef,
        lambda w: gg.fit("poisson", "count ~ x", DATA, offset=w).coef,
        lambda w: gg.fit("binomial", "event ~ x", DATA, known={"n": w}).coef,
        lambda w: gg.fit_matrix("poisson", DATA[["x", "z"]], w).coef,
        lambda w: gg.fit_matrix("poisson", DATA.x.to_numpy(), DATA["count"], freq_weights=w).coef,
        lambda w: gg.expand(gg.compile("poisson"), DATA[["x"]], w)([0.1])[0],
        lambda w: gg.glm("real ~ w", {"real": DATA.real, "w": w}).coef,
        lambda w: gg.glm("real ~ x", DATA).cov(cluster=w),
        lambda w: gg.glm("real ~ x", DATA).predict(DATA, offset=w),
    ],
)
def test_a_series_in_another_order_goes_by_position_with_a_warning(call):
    with pytest.warns(gg.GlmgenWarning, match="another order"):
        found = call(BACKWARDS.w)
    assert_allclose(found, call(BACKWARDS.w.to_numpy()))
    assert_allclose(found, call(BACKWARDS.w.set_axis(DATA.index + 1000)))


def results(fit):
    return np.r_[fit.cov("HC1", cluster="firm").ravel(), fit.residuals(), fit.predict(), fit.null_deviance]


@pytest.mark.parametrize("kind", [pd.DataFrame, lambda d: d.to_dict("list"), lambda d: dict(d.items())])
def test_changing_a_frame_after_the_fit_changes_nothing(kind):
    data = kind(DATA.copy())
    fit = gg.glm("real ~ x + g", data)
    for name in ("x", "real", "firm"):
        data[name][:] = list(BACKWARDS[name]) if isinstance(data, dict) else data[name]
        data[name] = list(BACKWARDS[name])
    assert_allclose(results(fit), results(gg.glm("real ~ x + g", DATA)))


@pytest.mark.parametrize("name", ["x", "real", "firm"])
@pytest.mark.parametrize(
    "fitter", [lambda data: gg.glm("real ~ x", data), lambda data: gg.fit("gaussian", "real ~ x", data)]
)
def test_changing_an_array_in_place_is_noticed(name, fitter):
    data = {name: column.to_numpy(copy=True) for name, column in DATA.items()}
    fit = fitter(data)
    data[name][17] += 1
    with pytest.raises(gg.DataError, match="changed in place"):
        results(fit)


def test_a_fit_refits_itself_with_the_data_and_names_that_it_had():
    data, power = DATA.copy(), 2
    fit = gg.fit("poisson", "count ~ I(z**power)", data, freq_weights="w")
    data["count"], power = 0, 3  # noqa: F841  The formula names it.
    again = fit.update(family="geometric", method="bfgs")
    assert_allclose(again.coef, gg.fit("geometric", "count ~ I(z**2)", DATA, freq_weights="w").coef, rtol=1e-6)
    assert gg.glm("real ~ x", DATA).update(formula="real ~ g", data=DATA[:50]).df_resid == 47
    with pytest.raises(gg.DataError, match="takes no weights="):
        fit.update(weights="w")
    with pytest.raises(AttributeError, match="update"):
        fit.coef = np.zeros(2)


@pytest.mark.parametrize("types", [{"y": np.float32}, {"limit": np.float32}, {"y": "Float32", "limit": np.float32}])
def test_a_censoring_limit_is_met_in_the_precision_of_the_data(types):
    data = DATA.assign(y=np.maximum(DATA.real, 0.1), limit=0.1)
    expected = gg.fit(gg.censored("gaussian", "left", at=0.1), "y ~ x", data).coef
    assert_allclose(
        gg.fit(gg.censored("gaussian", "left", at=0.1), "y ~ x", data.astype(types)).coef, expected, rtol=1e-6
    )
    by_column = gg.fit(
        gg.censored("gaussian", "left", at="limit"), "y ~ x", data.astype(types), known={"limit": "limit"}
    )
    assert_allclose(by_column.coef, expected, rtol=1e-6)


def test_a_censoring_limit_that_no_row_meets_is_remarked_on():
    with pytest.warns(gg.GlmgenWarning, match=r"no row of y equals that; the nearest misses it by 1e-09"):
        gg.fit(gg.censored("gaussian", "left", at=0.1), "y ~ x", DATA.assign(y=np.maximum(DATA.real, 0.1 + 1e-9)))


@pytest.mark.parametrize("backend", ["c", "numpy"])
@pytest.mark.parametrize("is_missing", [True, False])
@pytest.mark.parametrize(
    ("family", "cdf"),
    [
        ("gaussian", lambda y, a, b: scipy.stats.norm.cdf(y, a, np.exp(b / 2))),
        ("log_logistic", lambda y, a, b: scipy.stats.fisk.cdf(y, np.exp(b), scale=np.exp(a))),
        ("geometric", lambda y, a: scipy.stats.geom.cdf(y + 1, scipy.special.expit(a))),
    ],
)
def test_an_interval_may_be_open_at_either_end(family, cdf, is_missing, backend, tmp_path):
    data = pd.DataFrame({"lo": [-np.inf, -np.inf, 1, 1, 2, 3, 4, 4], "hi": [1, 2, 2, 3, 4, 4, np.inf, np.inf]})
    start = np.ones(len(gg.censored(family, "interval").links))
    best = scipy.optimize.minimize(
        lambda b: -np.log(cdf(data.hi, *b) - cdf(data.lo, *b)).sum(), start, method="Nelder-Mead", tol=1e-12
    )
    if is_missing:
        data = pd.concat([data.replace([-np.inf, np.inf], np.nan), pd.DataFrame({"lo": [np.nan], "hi": [np.nan]})])
    fit = gg.fit(gg.censored(family, "interval"), "lo ~ 1", data, known={"exact": 0, "upper": "hi"}, backend=backend)
    assert_allclose([*fit.coef, fit.loglik, fit.nobs], [*best.x, -best.fun, 8], rtol=1e-6)
    assert np.isfinite([fit.residuals("quantile"), fit.residuals("deviance")]).all()
    fit.save(tmp_path / "model.json")
    assert gg.load(tmp_path / "model.json").family.density == fit.family.density


def test_an_exact_row_needs_no_upper_end():
    family, known = gg.censored("weibull", "interval"), {"exact": "event", "upper": "hi"}
    fit = gg.fit(family, "positive ~ x", DATA.assign(hi=np.nan), known=known)
    assert_allclose(fit.coef, gg.fit(gg.censored("weibull"), "positive ~ x", DATA, known={"event": "event"}).coef)
    assert gg.verify(family).ok


@pytest.mark.parametrize(
    "fitter",
    [
        lambda d: gg.glm("k / n ~ x", d, family="binomial", weights="n"),
        lambda d: gg.glm("cbind(k, n - k) ~ x", d, family="quasibinomial"),
        lambda d: gg.fit("binomial", "k ~ x", d, known={"n": "n"}),
        lambda d: gg.fit_matrix("binomial", d[["x", "z"]], d.k, known={"n": d.n}),
    ],
)
def test_a_row_with_no_trials_is_no_observation(fitter):
    data = DATA.assign(n=DATA.w * (DATA.firm > 3), k=(DATA.share * DATA.w).round() * (DATA.firm > 3))
    fit, rest = fitter(data), fitter(data[data.n > 0])
    for name in ("coef", "stderr", "nobs", "aic", "deviance", "null_deviance"):
        assert_allclose(getattr(fit, name), getattr(rest, name), rtol=1e-7, err_msg=name)
    assert_allclose(fit.residuals("pearson")[data.n > 0], rest.residuals("pearson"), rtol=1e-6)


@pytest.mark.parametrize(
    "ids",
    [pd.array(10**18 + DATA.firm, "Int64"), [10**30 + k for k in DATA.firm], pl.Series(10**18 + DATA.firm.to_numpy())],
)
def test_long_identifiers_stay_distinct(ids):
    fit = gg.glm("real ~ x", DATA)
    assert_allclose(fit.cov(cluster=ids), fit.cov(cluster="firm"))


@pytest.mark.parametrize("name", ["gaussian", "gamma", "inverse_gaussian", "binomial"])
def test_a_name_and_its_declaration_give_one_fit(name):
    formula, link = ("share ~ x", "logit") if name == "binomial" else ("positive ~ x", "log")
    named, declared = (
        gg.glm(formula, DATA, family=f, link=link, weights="w") for f in (name, getattr(gg.families, name)())
    )
    assert_allclose([named.aic, *named.stderr], [declared.aic, *declared.stderr])


def test_an_empty_class_is_named():
    data = DATA.assign(y=pd.Categorical(DATA.g, ["a", "none", "b", "c"], ordered=True))
    with pytest.warns(gg.ConvergenceWarning), pytest.warns(gg.GlmgenWarning, match="no row in the class 'none'"):
        assert not gg.fit(gg.families.ordinal(4), "y ~ x", data).converged


def test_terms_for_one_class_alone_are_remarked_on():
    with pytest.warns(gg.GlmgenWarning, match="formulas="):
        gg.fit("categorical", "g ~ x", DATA)
    assert gg.fit("categorical", "g ~ x", DATA, formulas="~ 1").converged
    assert gg.fit("ordinal", "g ~ x", DATA).converged

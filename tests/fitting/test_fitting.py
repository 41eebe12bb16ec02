import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import mixed, wdbc

import glmgen as gg


@pytest.mark.parametrize("backend", ["c", "numpy"])
def test_the_published_wdbc_fit(backend):
    fit = gg.fit_matrix("bernoulli", *wdbc(), backend=backend)
    assert_allclose(fit.coef[:2], [0.48701675, -7.22185053], atol=1e-7)
    assert_allclose(fit.stderr[:2], [0.56432, 13.0949], rtol=1e-5)
    assert_allclose([fit.deviance, fit.aic], [146.13, 168.13], atol=0.005)
    assert "global" in str(fit.summary())


def test_negative_binomial_agrees_with_statsmodels():
    data = mixed(2000)
    X = np.c_[np.ones(2000), data.x]
    fit = gg.fit_matrix("negative_binomial", X, data["count"])
    peer = sm.NegativeBinomial(data["count"].to_numpy(), X).fit(method="newton", tol=1e-12, disp=0)
    assert_allclose([*fit.coef[:2], np.exp(-fit.coef[2]), fit.loglik], [*peer.params, peer.llf], rtol=1e-6)
    assert_allclose([*fit.stderr[:2], fit.aic], [*peer.bse[:2], peer.aic], rtol=1e-5)


def test_frequency_weights_repeat_rows():
    data = mixed().assign(w=lambda d: d.w - 1)
    weighted = gg.fit("gaussian", "real ~ x", data, freq_weights="w")
    repeated = gg.fit("gaussian", "real ~ x", data.loc[data.index.repeat(data.w)])
    for name in ("coef", "stderr", "nobs", "bic", "deviance", "null_deviance", "dispersion"):
        assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-7, err_msg=name)
    assert_allclose(weighted.cov("HC1", cluster="firm"), repeated.cov("HC1", cluster="firm"), rtol=1e-6)
    assert_allclose(weighted.cov("HC1"), repeated.cov("HC1"), rtol=1e-6)


def test_a_normal_prior_gives_ridge():
    from sklearn.linear_model import LogisticRegression

    X, y = wdbc()
    fit = gg.fit_matrix("bernoulli", X, y, prior=gg.NormalPrior(0, [np.inf] + [0.5] * 10))
    peer = LogisticRegression(C=0.25, solver="newton-cholesky", tol=1e-12).fit(X[:, 1:], y)
    assert_allclose(fit.coef, [*peer.intercept_, *peer.coef_[0]], rtol=1e-6)
    assert fit.loglik == pytest.approx(gg.expand("bernoulli", X, y)(fit.coef)[0])


@pytest.mark.parametrize(
    "store",
    [np.asfortranarray, np.ndarray.tolist, scipy.sparse.csc_matrix, lambda X: np.repeat(X, 2, axis=1)[:, ::2]],
)
def test_every_storage_and_a_column_response(store):
    X, y = wdbc()
    fit, reference = gg.fit_matrix("bernoulli", store(X), y[:, None].astype(np.int8)), gg.fit_matrix("bernoulli", X, y)
    assert_allclose(fit.predict(store(X)), reference.predict(), rtol=1e-7)


def test_a_text_response_says_which_is_the_event():
    data = mixed().assign(outcome=lambda d: np.where(d.event, "yes", "no"))
    fit = gg.fit("bernoulli", "outcome ~ x", data)
    assert_allclose(fit.coef, gg.fit("bernoulli", "event ~ x", data).coef)
    assert "The event is outcome = 'yes'" in str(fit.summary())
    assert_allclose(gg.fit("bernoulli", "C(outcome, levels=['yes', 'no']) ~ x", data).coef, -fit.coef)


def test_several_classes():
    data = mixed()
    fit = gg.fit(gg.families.categorical(3), "g ~ x", data, formulas="~ x")
    peer = sm.MNLogit(data.g.astype("category").cat.codes.to_numpy(), sm.add_constant(data.x.to_numpy())).fit(disp=0)
    probabilities = fit.predict(data, "probabilities")
    assert list(probabilities) == ["a", "b", "c"]
    assert_allclose(probabilities, peer.predict(), rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d[:0], {}, "no rows"),
        (lambda d: d.assign(x=np.nan), {}, "no rows without a missing value"),
        (lambda d: d.assign(w=0), {"freq_weights": "w"}, "weight 0"),
        (lambda d: d.assign(w=np.where(d.index == 9, -1, 1)), {"freq_weights": "w"}, "row 9 has -1"),
        (lambda d: d.assign(count=np.where(d.index == 9, -1, 1)), {}, "count is -1.0 in row 9"),
        (lambda d: d.assign(x=d.x.mask(d.index == 9, np.inf)), {}, "x is inf in row 9"),
        (lambda d: d.assign(z=d.z.mask(d.index == 9, -np.inf)), {"offset": "z"}, "offset is -inf in row 9"),
        (lambda d: d, {"offset": np.zeros(3)}, "3 values"),
        (lambda d: d, {"offset": "g"}, "must hold numbers"),
        (lambda d: d, {"formulas": {"sigma": "~ x"}}, "sigma"),
        (lambda d: d, {"known": {"n": 1}}, "known"),
        (lambda d: d, {"prior": gg.NormalPrior(0, [1, 1, 1])}, "3 coefficients"),
    ],
)
def test_bad_input_is_named_by_the_users_row_number(change, options, message):
    data = mixed()
    data.loc[2, "x"] = np.nan
    with pytest.raises(gg.DataError, match=message):
        gg.fit("poisson", "count ~ x", change(data), **options)


def test_a_large_fit_copies_no_matrix_and_finds_a_lone_nan():
    random = np.random.default_rng(0)
    X = random.normal(size=(100_000, 20))
    y = random.poisson(np.exp(0.1 * X[:, 0])).astype(float)
    gg.fit_matrix("poisson", X[:100], y[:100])
    tracemalloc.start()
    fit = gg.fit_matrix("poisson", X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.15 * X.nbytes
    assert len(fit.trace) <= 4
    X[77_777, 3] = np.nan
    with pytest.raises(gg.DataError, match="x3 is nan in row 77777"):
        gg.fit_matrix("poisson", X, y)


def test_a_frame_given_as_a_matrix_is_matched_by_name():
    data = mixed()
    fit = gg.fit_matrix("poisson", data[["x", "z"]], data["count"])
    assert_allclose(fit.predict(data[["z", "w", "x"]]), fit.predict())
    with pytest.raises(gg.DataError, match="'z'"):
        fit.predict(data[["x", "w"]])


def test_classes_by_name_come_from_the_data():
    random = np.random.default_rng(0)
    x = random.normal(size=400)
    stars = 1 + np.digitize(x + random.logistic(size=400), [-1.5, -0.5, 0.5, 1.5])
    data = {"x": x, "stars": stars, "grade": np.array(list("abcde"))[stars - 1]}
    by_number, by_label = (gg.fit("ordinal", f"{name} ~ x", data) for name in ("stars", "grade"))
    assert by_number.loglik == pytest.approx(by_label.loglik)
    assert list(by_label.quantile(0.5, labels=True)) == ["abcde"[int(k) - 1] for k in by_number.quantile(0.5)]
    assert set(by_label.simulate(seed=0, labels=True)) == set("abcde")
    spelt_out = gg.fit(gg.families.categorical(5), "grade ~ x", data, formulas="~ x")
    matrix = gg.fit_matrix("multinomial", X := np.c_[np.ones(400), x], stars)
    assert_allclose([gg.fit("multinomial", "grade ~ x", data).coef, matrix.coef], [spelt_out.coef] * 2, atol=1e-8)
    assert_allclose(matrix.predict(X, "probabilities"), spelt_out.predict(data, "probabilities"), atol=1e-8)

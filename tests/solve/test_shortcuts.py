"""The quick ways to a maximum give what the plain ways give."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import sympy as sp
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

import glmgen as gg
from glmgen.model.exponential import is_least_squares


def tall(n=20_000, width=12):
    random = np.random.default_rng(0)
    X = np.c_[np.ones(n), 3 + random.normal(size=(n, width - 1))]
    return random, X, X @ random.normal(size=width) + 0.3 * random.standard_t(5, n)


@pytest.mark.parametrize("backend", ["c", "numpy"])
@pytest.mark.parametrize(("family", "response"), [("gaussian", np.positive), ("lognormal", np.exp)])
def test_least_squares_take_one_pass(family, response, backend):
    random, X, y = tall()
    counts, offset = random.integers(0, 4, len(y)), random.normal(size=len(y))
    fit = gg.fit_matrix(family, X, response(y + offset), freq_weights=counts, offset=offset, backend=backend)
    peer = sm.OLS(y.repeat(counts), X.repeat(counts, axis=0)).fit()
    assert fit.converged and len(fit.trace) == 1
    assert_allclose(fit.coef[:-1], peer.params, rtol=1e-10)
    assert_allclose(fit.stderr[:-1], peer.bse * np.sqrt(peer.df_resid / peer.nobs), rtol=1e-9)
    assert_allclose(fit.loglik, peer.llf - (family == "lognormal") * counts @ (y + offset), rtol=1e-12)
    assert len(fit.residuals("response")) == len(y)


def test_least_squares_with_no_residual_or_no_condition():
    _, X, y = tall(width=3)
    with pytest.warns(gg.ConvergenceWarning):
        assert_allclose(gg.fit_matrix("gaussian", X, X @ [1.0, 2, 3]).coef[:3], [1, 2, 3])
    shifted = gg.fit_matrix("gaussian", X + np.array([0, 1e6, 0]), y)
    assert_allclose(shifted.coef[1:3], np.linalg.lstsq(X, y)[0][1:], rtol=1e-8)


def test_only_a_plain_square_counts_as_least_squares():
    y, mu, s, w = sp.symbols("y mu s w")

    def declared(f, **options):
        return gg.Family("own", log_density=f, response=y, support="real", links={mu: "identity", s: "log"}, **options)

    assert is_least_squares(declared(-(((y - mu) / s) ** 2) / 2 - sp.log(s)))
    assert not is_least_squares(declared(-w * ((y - mu) / s) ** 2 / 2 - sp.log(s), known={w: "positive"}))
    assert not is_least_squares(declared(-(((y - mu) / s) ** 2) / 2 - y**2 * sp.log(s)))
    assert not any(map(is_least_squares, [gg.families.gaussian("log"), gg.families.poisson("identity")]))


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_a_wide_glms_statistics(family):
    random, X, y = tall()
    frame = pd.DataFrame(X[:, 1:]).add_prefix("x").assign(y=np.exp(y / 9), w=random.uniform(1, 3, len(y)), o=y / 50)
    formula, link = f"y ~ {' + '.join(frame.columns[:-3])}", {"gaussian": "identity", "gamma": "log"}[family]
    fit = gg.glm(formula, frame, family=family, link=link, weights="w", offset="o")
    law = sm.families.Gaussian() if family == "gaussian" else sm.families.Gamma(sm.families.links.Log())
    peer = sm.GLM(frame.y, X, law, var_weights=frame.w, offset=frame.o).fit(tol=1e-13)
    assert_allclose([fit.deviance, fit.dispersion, *fit.stderr], [peer.deviance, peer.scale, *peer.bse], rtol=1e-7)
    assert_allclose(fit.null_deviance, peer.null_deviance, rtol=1e-7)


def test_a_small_fit_takes_the_same_steps_in_c():
    random, X, y = tall(500, 4)
    events = 1.0 * (y - y.mean() + random.logistic(size=len(y)) > 0)
    ours, plain = (gg.fit_matrix("bernoulli", X, events, method=method).trace for method in ("auto", "newton"))
    assert_allclose([row[:3] for row in ours], [row[:3] for row in plain], rtol=1e-8, atol=1e-13)


@pytest.mark.parametrize("classes", [7, 10, 21])
def test_slots_that_share_a_design(classes):
    random, X, _ = tall(700, 5)
    family, y = gg.families.multinomial(classes), random.integers(classes, size=len(X))
    beta = random.normal(0, 0.1, 5 * (classes - 1))
    odds = np.exp(X @ beta.reshape(-1, 5).T)
    p = odds / (1 + odds.sum(axis=1, keepdims=True))
    h = p[:, :, None] * (p[:, None, :] - np.eye(classes - 1))
    true = np.einsum("njk,na,nb->jakb", h, X, X, optimize=True).reshape(len(beta), -1)
    assert_allclose(gg.expand(family, [X] * (classes - 1), y)(beta)[2], true, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("name", ["student_t", "negative_binomial"])
def test_slots_that_change_now_and_then(name):
    random, kernel = np.random.default_rng(0), gg.compile(name, "c")
    runs = [random.normal(size=400).repeat(length)[:400] for length in (1, 37, 90)][: kernel.slots]
    u, y, order = np.column_stack(runs), random.poisson(3, 400), random.permutation(400)
    for in_runs, shuffled in zip(kernel(u, y), kernel(u[order], y[order]), strict=True):
        np.testing.assert_array_equal(in_runs[order], shuffled)


def test_blas_gets_its_threads_back():
    _, X, y = tall(100_000)
    before = threadpool_info()
    gg.fit_matrix("bernoulli", X, y + 9 * np.sin(1e3 * y) > y.mean())
    with pytest.raises(gg.DataError):
        gg.fit_matrix("bernoulli", X, y > y.mean(), start=[1.0])
    with ThreadPoolExecutor(3) as pool:
        assert all(fit.converged for fit in pool.map(lambda _: gg.fit_matrix("gaussian", X, y), range(6)))
    assert threadpool_info() == before

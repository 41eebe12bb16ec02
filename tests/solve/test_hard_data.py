import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose
from samples import mixed

import glmgen as gg
from glmgen.solve.curvature import qr


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
@pytest.mark.parametrize("x", [[1, 2, 3, 4, 5, 6, 7, 8], [1, 2, 3, 4, 4, 6, 7, 8]], ids=["complete", "quasi"])
def test_separation_by_a_number(link, x):
    with pytest.warns(gg.SeparationWarning, match="age"):
        fit = gg.fit(gg.families.bernoulli(p=link), "y ~ age", {"age": x, "y": [0] * 4 + [1] * 4})
    assert fit.status == "separated"
    assert fit.table().p.isna().all()


@pytest.mark.parametrize("method", ["auto", "irls", "lbfgs"])
@pytest.mark.parametrize("n", [300, 30_000])
@pytest.mark.parametrize(("family", "response"), [("poisson", "count"), ("bernoulli", "event")])
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_with_no_events_leaves_the_other_terms_their_tests(family, response, level, n, method):
    data = mixed(n)
    data.loc[data.g == level, response] = 0
    with pytest.warns(gg.SeparationWarning, match=r"g\[T.c\]"):
        fit = gg.fit(family, f"{response} ~ x + g", data, method=method)
    rest = gg.fit(family, f"{response} ~ x + g", data[data.g != level])
    assert_allclose([fit.coef[1], fit.stderr[1], fit.loglik], [rest.coef[1], rest.stderr[1], rest.loglik], rtol=1e-5)
    assert np.isnan(fit.stderr).tolist() == [level == "a", False, level == "a", True]


def test_a_prior_cures_separation():
    assert gg.fit("bernoulli", "y ~ x", {"x": range(4), "y": [0, 0, 1, 1]}, prior=gg.NormalPrior(0, 50)).converged


@pytest.mark.parametrize("far", [1e3, 1e6, 1e9])
def test_a_far_row_is_not_separation(far):
    data = {"x": [0, 1, 2, 3, 4, far], "y": [0, 1, 0, 0, 1, 1]}
    near = {name: values[:-1] for name, values in data.items()}
    assert_allclose(gg.fit("bernoulli", "y ~ x", data).coef, gg.fit("bernoulli", "y ~ x", near).coef, rtol=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_underdispersed_counts_reach_the_poisson_limit(seed):
    data = {"y": np.random.default_rng(seed).binomial(8, 0.5, 200)}
    with pytest.warns(gg.ConvergenceWarning, match="theta"):
        fit = gg.fit("negative_binomial", "y ~ 1", data)
    poisson = gg.fit("poisson", "y ~ 1", data)
    assert fit.status == "boundary"
    assert_allclose([fit.loglik, fit.stderr[0]], [poisson.loglik, poisson.stderr[0]], rtol=1e-7)


@pytest.mark.filterwarnings("ignore::glmgen.errors.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(12))
def test_log_binomial_finds_the_constrained_maximum(seed):
    random = np.random.default_rng(seed)
    X = np.c_[np.ones(60), random.random((60, 2))]
    y = random.random(60) < np.exp(X @ [-1.3, 0.8, 0.5])

    def loss(beta):
        u = np.minimum(X @ beta, -1e-300)
        return -np.where(y, u, np.log(-np.expm1(u))).sum()

    inside = scipy.optimize.LinearConstraint(X, ub=0)
    best = scipy.optimize.minimize(loss, [-1, 0, 0], method="SLSQP", constraints=inside, tol=1e-13)
    fit = gg.fit_matrix(gg.families.bernoulli(p="log"), X, y)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert fit.status == ("boundary" if (X @ best.x).max() > -1e-7 else "converged")


@pytest.mark.parametrize(("unit", "shift"), [(1e-100, 0), (1e-9, 1), (1, 1e9), (1e12, 0), (1e100, 1e101)])
def test_the_responses_units_do_not_matter(unit, shift):
    data = mixed()
    reference = gg.fit("gaussian", "real ~ x", data, formulas="~ z")
    fit = gg.fit("gaussian", "real ~ x", data.assign(real=unit * data.real + shift), formulas="~ z")
    assert_allclose([fit.coef[1] / unit, fit.coef[3]], reference.coef[[1, 3]], rtol=1e-5)


def test_ill_conditioned_columns_match_exact_least_squares():
    random = np.random.default_rng(0)
    X = np.vander(np.arange(1990.0, 2030), 4, increasing=True)
    y = random.normal(size=40)
    with mpmath.workdps(80):
        A = mpmath.matrix(X.tolist())
        unscaled = (A.T * A) ** -1
        exact = unscaled * A.T * mpmath.matrix(y.tolist())
        residuals = mpmath.matrix(y.tolist()) - A * exact
        errors = [float(mpmath.sqrt(unscaled[k, k] * (residuals.T * residuals)[0] / 40)) for k in range(4)]
        robust = unscaled * A.T * mpmath.diag([r**2 for r in residuals]) * A * unscaled
    fit = gg.fit_matrix("gaussian", X, y)
    assert_allclose(fit.coef[:4], [float(value) for value in exact], rtol=1e-5)
    assert_allclose(fit.stderr[:4], errors, rtol=1e-6)
    assert_allclose(fit.cov("HC0").diagonal()[:4], [float(robust[k, k]) for k in range(4)], rtol=1e-5)


def test_a_timestamp_is_not_aliased_with_the_intercept():
    data = mixed()
    fit, reference = gg.fit("poisson", "count ~ I(x + 1.7e9)", data), gg.fit("poisson", "count ~ x", data)
    assert_allclose([fit.coef[1], fit.stderr[1]], [reference.coef[1], reference.stderr[1]], rtol=1e-5)


@pytest.mark.parametrize("qr_budget", [np.inf, 0])
def test_aliased_columns_are_the_later_ones(monkeypatch, qr_budget):
    monkeypatch.setattr(qr, "_MOST_SPARSE_WORK", qr_budget)
    data = mixed().assign(both=lambda d: 0.1 * d.x - 3 * d.z, same=lambda d: d.g, nothing=0.0)
    with pytest.warns(gg.RankWarning, match="both, same.*nothing"):
        fit = gg.fit("poisson", "count ~ x + z + both + g + same + nothing", data)
    reference = gg.fit("poisson", "count ~ x + z + g", data)
    assert_allclose(fit.coef[[0, 1, 2, 4, 5]], reference.coef)
    assert_allclose(fit.predict(data, stderr=True), reference.predict(data, stderr=True))
    assert fit.aic == pytest.approx(reference.aic)


def test_more_columns_than_rows():
    X, y = np.random.default_rng(0).normal(size=(4, 9)), [1, 2, 3, 4]
    with pytest.warns(gg.RankWarning, match="more columns than rows"):
        assert_allclose(gg.fit_matrix("poisson", X, y).predict(X), y)
    assert np.isfinite(gg.fit_matrix("poisson", X, y, prior=gg.NormalPrior()).stderr).all()


def test_an_exact_gaussian_fit_has_no_maximum():
    with pytest.warns(gg.ConvergenceWarning):
        fit = gg.fit("gaussian", "y ~ x", pd.DataFrame({"x": [0.1, 0.2, 0.7, 0.9]}).assign(y=lambda d: 1 + 3 * d.x))
    assert_allclose(fit.coef[:2], [1, 3])

import io

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from samples import mixed, wdbc

import glmgen as gg
from glmgen import progress
from glmgen.expander import subsets
from glmgen.fitting.fit import estimate_of
from glmgen.solve.settings import LINEAR_SOLVERS, METHODS


def assert_same_fit(fit, reference):
    assert fit.converged
    assert_allclose((fit.coef - reference.coef) / reference.stderr, 0, atol=1e-6)
    assert_allclose(fit.stderr, reference.stderr, rtol=1e-6)


def fitter(problem):
    if problem == "wdbc":
        return lambda **options: gg.fit_matrix("bernoulli", *wdbc(), **options)
    return lambda **options: gg.fit("gaussian", "real ~ x + g", mixed(3000), formulas={"phi": "~ z"}, **options)


@pytest.mark.parametrize("problem", ["wdbc", "two slots"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_reaches_newtons_answer_by_itself(problem, method):
    fit, reference = fitter(problem)(method=method), fitter(problem)(method="newton")
    assert_same_fit(fit, reference)
    if method not in ("auto", "newton", "newton-cg"):
        own = [row for row in fit.trace if row.method == method]
        assert own[-1].value == pytest.approx(reference.loglik, abs=1e-6)
    assert np.diff([row.value for row in fit.trace]).min() > -1e-9


@pytest.mark.parametrize("problem", ["wdbc", "two slots"])
@pytest.mark.parametrize("method", ["newton", "irls"])
@pytest.mark.parametrize("linear_solver", LINEAR_SOLVERS)
def test_every_linear_solver_agrees(problem, method, linear_solver):
    assert_same_fit(fitter(problem)(method=method, linear_solver=linear_solver), fitter(problem)())


def test_block_diagonal_steps_leave_the_standard_errors_exact():
    fit = fitter("two slots")(method="newton", block_diagonal=True)
    assert fit.trace[0].method == "block newton"
    assert_same_fit(fit, fitter("two slots")())


def double_well(beta, order):
    x, y = beta
    return -((x**2 - 1) ** 2) - y**2, [-4 * x * (x**2 - 1), -2 * y], [[4 - 12 * x**2, 0], [0, -2]]


@pytest.mark.parametrize("method", ["newton", "bfgs", "gradient"])
@pytest.mark.parametrize("start", [[0, 0], [0, 3], [1e-9, 0], [40, -7]])
def test_a_saddle_is_left(start, method):
    solution = gg.maximize(double_well, start, method=method)
    assert solution.converged
    assert_allclose(np.abs(solution.coef), [1, 0], atol=1e-8)


def test_a_minimum_is_left():
    solution = gg.maximize(lambda b, order: (-np.cos(b).sum(), np.sin(b), np.diag(np.cos(b))), [0.0, 0.0])
    assert solution.value == pytest.approx(2)


def test_an_objective_without_a_maximum_is_not_converged():
    with pytest.warns(gg.ConvergenceWarning):
        assert not gg.maximize(lambda b, order: (b[0], [1.0], [[0.0]]), [0.0]).converged
    with pytest.warns(gg.ConvergenceWarning):
        solution = gg.maximize(lambda b, order: (-np.exp(b[0]), -np.exp(b), [-np.exp(b)]), [0.0])
    assert solution.status == "boundary"


def test_the_iteration_limit_is_reported():
    with pytest.warns(gg.ConvergenceWarning, match="max_iter"):
        fit = gg.fit_matrix("bernoulli", *wdbc(), max_iter=2)
    assert (fit.status, len(fit.trace), fit.is_global) == ("max_iter", 3, False)


@pytest.mark.parametrize("method", ["auto", "subsampled", "lbfgs"])
@pytest.mark.parametrize("rare", ["a first", "z last"])
def test_a_rare_level_that_a_sample_misses(method, rare):
    data = mixed(40_000)
    data.loc[[7, 20_002], ["g", "count"]] = rare, 9
    fit = gg.fit("poisson", "count ~ x + g", data, method=method)
    assert_same_fit(fit, gg.fit("poisson", "count ~ x + g", data, method="newton"))
    assert len(fit.trace) < 60
    assert method == "auto" or fit.trace[-2].method == method


def test_a_wide_dense_design_takes_one_exact_hessian():
    random = np.random.default_rng(0)
    X = random.normal(size=(30_000, 200))
    y = random.poisson(np.exp(X @ random.normal(0, 0.03, 200)))
    fit = gg.fit_matrix("poisson", X, y)
    assert [row.method for row in fit.trace].count("newton") == 1
    assert_same_fit(fit, gg.fit_matrix("poisson", X, y, method="newton"))


def test_a_wide_sparse_design_uses_conjugate_gradients(monkeypatch):
    random = np.random.default_rng(0)
    X = scipy.sparse.hstack([np.ones((3000, 1)), scipy.sparse.random(3000, 60, 0.1, rng=random)], "csr")
    y = random.poisson(np.exp(X @ random.normal(0, 0.3, 61)))
    reference = gg.fit_matrix("poisson", X.toarray(), y)
    monkeypatch.setattr(subsets, "MOST_DENSE", 10)
    fit = gg.fit_matrix("poisson", X, y)
    assert estimate_of(fit).covariance is None
    assert_same_fit(fit, reference)


def test_scipy_minimises_an_objective():
    objective = gg.expand("bernoulli", *wdbc()) + gg.NormalPrior(0, 2)
    found = scipy.optimize.minimize(x0=np.zeros(11), method="trust-exact", tol=1e-9, **gg.to_scipy(objective))
    solution = gg.maximize(objective)
    assert_allclose(solution.coef, found.x, atol=1e-6)
    assert solution.is_global


@pytest.mark.parametrize("method", ["newton", "irls"])
def test_a_users_own_base_function(method):
    def poisson(u, y, known=None, order=2):
        return y * u - np.exp(u), y - np.exp(u), -np.exp(u)

    data = mixed()
    X, offset = np.c_[np.ones(len(data)), data.x], np.log(data.exposure)
    solution = gg.maximize(gg.expand(poisson, X, data["count"], offset=offset), method=method)
    assert_allclose(solution.coef, gg.fit_matrix("poisson", X, data["count"], offset=offset).coef, rtol=1e-8)


def test_strict_concavity_needs_full_rank():
    X, y = wdbc()
    assert gg.expand("bernoulli", X, y).concavity().strict
    found = gg.expand("bernoulli", X[:, [0, 1, 1]], y).concavity()
    assert (found.verdict, found.strict) == ("concave", False)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_on_a_terminal_only(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    gg.maximize(double_well, [3, 3])
    assert ("iteration" in stream.getvalue()) == is_terminal


@pytest.mark.parametrize("option", [{"method": "nelder"}, {"linear_solver": "svd"}, {"max_iter": -1}, {"start": [0]}])
def test_a_bad_option_is_named(option):
    with pytest.raises(gg.DataError, match=next(iter(option))):
        gg.fit_matrix("bernoulli", *wdbc(), **option)


def test_an_inflection_is_passed():
    solution = gg.maximize(lambda b, order: (b[0] ** 3 - b[0] ** 4, 3 * b**2 - 4 * b**3, [6 * b - 12 * b**2]), [-1.0])
    assert_allclose(solution.coef, [0.75])


def test_a_flat_direction_is_not_called_converged():
    X, y = wdbc()
    with pytest.warns(gg.ConvergenceWarning, match="identified"):
        solution = gg.maximize(gg.expand("bernoulli", np.c_[X[:, :3], X[:, 1] / 3 + X[:, 2]], y))
    assert solution.value == pytest.approx(gg.fit_matrix("bernoulli", X[:, :3], y).loglik)

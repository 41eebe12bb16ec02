"""A fit has converged only at a strict maximum inside the domain, under every method, tolerance and width."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import sympy as sp
from numpy.testing import assert_allclose
from samples import mixed

import glmgen as gg
from glmgen.expander import subsets
from glmgen.solve import sparse_aliasing
from glmgen.solve.settings import METHODS

WAYS = [{"method": method} for method in METHODS] + [
    {"linear_solver": solver} for solver in ("qr", "lu", "sparse", "cg")
]
pytestmark = pytest.mark.filterwarnings("ignore::glmgen.errors.ConvergenceWarning")


@pytest.fixture(params=["narrow", "wide"])
def width(request, monkeypatch):
    """Any sparse design takes the path of a very wide one."""
    if request.param == "wide":
        monkeypatch.setattr(subsets, "MOST_DENSE", 0)


def name(options):
    return "-".join(map(str, options.values()))


@pytest.mark.parametrize("tolerance", [None, 1e-4, 1.0])
@pytest.mark.parametrize("options", WAYS, ids=name)
def test_a_maximum_on_a_wall_or_at_infinity_is_never_converged(options, tolerance, width):
    data, options = mixed(200), options | {"tolerance": tolerance, "max_iter": 3000}
    fit = gg.fit("poisson", "count ~ x + g", data.assign(count=data["count"] * (data.g != "b")), **options)
    assert fit.status == "separated" or (options.get("method"), fit.status) == ("gradient", "max_iter")
    random = np.random.default_rng(7)
    X = np.c_[np.ones(60), random.random((60, 2))]
    y = random.random(60) < np.exp(X @ [-1.3, 0.8, 0.5])
    fit = gg.fit_matrix(gg.families.bernoulli("log"), scipy.sparse.csr_array(X), y, **options)
    assert (fit.converged, (X @ fit.coef).max() < 1e-9) == (False, True)


@pytest.mark.parametrize(
    "options", [{}, {"tolerance": 1e-2}, {"method": "lbfgs"}, {"linear_solver": "sparse"}], ids=name
)
@pytest.mark.parametrize(("family", "response"), [("poisson", "count"), ("bernoulli", "event")])
@pytest.mark.parametrize("firm", [0, 7])
@pytest.mark.slow
def test_a_wide_fit_finds_a_separated_level_even_if_it_is_the_reference(firm, family, response, options, monkeypatch):
    monkeypatch.setattr(subsets, "MOST_DENSE", 0)
    data = mixed(20_000).assign(firm=np.arange(20_000) % 200)
    data.loc[data.firm == firm, response] = 0
    fit, rest = (
        gg.fit(family, f"{response} ~ x + C(firm)", rows, **options) for rows in (data, data[data.firm != firm])
    )
    assert (fit.status, np.isnan(fit.stderr).sum()) == ("separated", 1 if firm else 200)
    assert_allclose([fit.coef[1], fit.stderr[1]], [rest.coef[1], rest.stderr[1]], rtol=1e-4)


def test_a_loose_tolerance_still_saves_iterations():
    loose, strict = (gg.fit("poisson", "count ~ x", mixed(), tolerance=tolerance) for tolerance in (1e-2, None))
    assert loose.converged
    assert len(loose.trace) < len(strict.trace)


@pytest.mark.parametrize("options", [w for w in WAYS if not {"irls", "qr"} & set(w.values())], ids=name)
def test_a_saddle_or_a_flat_ridge_is_never_converged(options, width):
    def double_well(beta, order):
        a, b = beta
        return -((a**2 - 1) ** 2) - b**2, [-4 * a * (a**2 - 1), -2 * b], [[4 - 12 * a**2, 0], [0, -2]]

    assert_allclose(np.abs(gg.maximize(double_well, [0, 3], **options).coef), [1, 0], atol=1e-6)
    data = mixed()
    X = scipy.sparse.csr_array(np.c_[np.ones(300), data.x, data.x + 1])
    assert gg.maximize(gg.expand("poisson", X, data["count"]), **options).status == "stalled"


@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1e6, 1e12])
def test_a_quasi_fit_converges_in_any_units(unit, width):
    data = mixed(2000)
    fit, reference = (
        gg.glm("y ~ x + C(firm)", data.assign(y=data.positive * u), family="quasipoisson") for u in (unit, 1)
    )
    assert fit.converged
    assert_allclose([*fit.coef[1:], *fit.stderr], [*reference.coef[1:], *reference.stderr], rtol=1e-6, atol=1e-8)
    assert_allclose(
        np.array([fit.dispersion, fit.null_deviance]) / unit, [reference.dispersion, reference.null_deviance]
    )


@pytest.mark.parametrize("most_coupled", [6000, 0])
@pytest.mark.parametrize(
    "terms",
    ["x + size + C(firm)", "C(firm) + C(firm // 5) + size + x + I(0 * x)", "x + g:C(firm // 10) + C(firm % 2):g"],
)
def test_a_wide_fit_finds_the_same_aliased_columns(terms, most_coupled, monkeypatch):
    data = mixed(1000).assign(size=lambda d: np.sin(d.firm))
    with pytest.warns(gg.RankWarning):
        narrow = gg.fit("poisson", f"count ~ {terms} + I(2 * x)", data)
        monkeypatch.setattr(subsets, "MOST_DENSE", 0)
        monkeypatch.setattr(sparse_aliasing, "_MOST_COUPLED", most_coupled)
        wide = gg.fit("poisson", f"count ~ {terms} + I(2 * x)", data)
    assert (wide.status, wide.df_resid) == ("converged", narrow.df_resid)
    assert_allclose([wide.coef, wide.stderr], [narrow.coef, narrow.stderr], rtol=1e-6, atol=1e-7)
    assert_allclose(wide.predict(data), narrow.predict(), rtol=1e-6)


def test_a_partly_penalised_fit_finds_the_aliased_columns_among_the_rest(width):
    data = mixed().assign(twin=lambda d: 2 * d.x)
    with pytest.warns(gg.RankWarning, match="twin"):
        fit = gg.fit("poisson", "count ~ x + twin + g", data, prior=gg.NormalPrior(0.1, [np.inf] * 3 + [0.2, 0.3]))
    rest = gg.fit("poisson", "count ~ x + g", data, prior=gg.NormalPrior(0.1, [np.inf] * 2 + [0.2, 0.3]))
    assert (fit.status, fit.df_resid) == ("converged", rest.df_resid)
    assert_allclose(np.delete([fit.coef, fit.stderr], 2, axis=1), [rest.coef, rest.stderr], rtol=1e-6)


def test_a_row_that_the_design_cannot_estimate_is_nan_with_a_warning(width, tmp_path):
    data = mixed().assign(size=lambda d: np.sin(d.firm), year=2020.0)
    data = data[(data.g != "c") | (data.h != "low")]
    with pytest.warns(gg.RankWarning, match="Aliased"):
        fit = gg.fit("poisson", "count ~ C(firm) + size + g * h + year", data)
    fit.cov()  # A wide fit is saved with a covariance only if it has one by then.
    fit.save(tmp_path / "model.json")
    new = pd.concat([data[:1], data[:1].assign(size=2), data[:1].assign(g="c", h="low"), data[:1].assign(year=2021)])
    for model in (fit, gg.load(tmp_path / "model.json")):
        with pytest.warns(gg.RankWarning, match=r"cannot estimate 3 rows \(the first is row 1\)"):
            assert np.isnan(model.predict(new, stderr=True)).tolist() == [[False, True, True, True]] * 2


@pytest.mark.parametrize("slant", [-4, 3])
def test_a_singular_information_is_a_sign_to_look_further(slant):
    y, m, s, a = sp.symbols("y m s a")
    density = sp.exp(-(((y - m) / s) ** 2) / 2) * sp.erfc(-a * (y - m) / s / sp.sqrt(2)) / (s * sp.sqrt(2 * sp.pi))
    family = gg.Family(
        "skew", density=density, response=y, support="real", links={m: "identity", s: "log", a: "identity"}
    )
    for seed in range(10):
        x, errors = np.linspace(0, 1, 1000), (law := scipy.stats.skewnorm(slant, 10, 15)).rvs(1000, random_state=seed)
        assert gg.fit(family, "y ~ x", {"y": errors + 5 * x, "x": x}).loglik >= law.logpdf(errors).sum()


def test_the_likelihood_of_earlier_rows_is_a_prior():
    data = mixed()
    X = np.c_[np.ones(300), data.x]
    fit = gg.fit_matrix("poisson", X[50:], data["count"][50:], prior=gg.expand("poisson", X[:50], data["count"][:50]))
    whole = gg.fit_matrix("poisson", X, data["count"])
    assert_allclose([fit.coef, fit.stderr], [whole.coef, whole.stderr], rtol=1e-6)


LEVEL = np.arange(4 * 2600) % 2600
TIME = np.arange(4 * 2600) // 2600


def test_a_wide_fit_that_leaps_along_a_drift_is_separated():
    y = np.random.default_rng(0).poisson(20, len(LEVEL)) * (LEVEL != 3)
    assert gg.glm("y ~ C(f)", {"f": LEVEL, "y": y}, family="poisson").status == "separated"


def test_a_years_square_is_not_aliased_in_a_wide_fit():
    data = {"y": np.random.default_rng(0).poisson(20 * np.exp(0.2 * (TIME - 1.5) ** 2)), "t": TIME, "f": LEVEL}
    with pytest.warns(gg.RankWarning):
        far = gg.glm("y ~ I(t + 2000) + I((t + 2000)**2) + I(2 * t + 4000) + C(f)", data, family="poisson")
    assert np.flatnonzero(np.isnan(far.coef)).tolist() == [3]
    assert far.coef[2] == pytest.approx(gg.glm("y ~ t + I(t**2)", data, family="poisson").coef[2], rel=1e-6)


def test_a_wide_fit_slides_along_a_wall():
    y = np.random.default_rng(0).poisson(20, len(LEVEL)) * (LEVEL != 3)
    fit = gg.glm("y ~ C(f)", {"f": LEVEL, "y": y}, family="poisson", link="identity")
    assert fit.status == "boundary"
    assert_allclose(fit.predict(), np.tile(y.reshape(4, -1).mean(axis=0), 4), atol=1e-6)


def test_a_curved_ridge_is_no_strict_maximum():
    def ring(beta, order):
        q = beta @ beta - 1
        return -q * q, -4 * q * beta, -4 * q * np.eye(2) - 8 * np.outer(beta, beta)

    assert {gg.maximize(ring, start).status for start in np.random.default_rng(0).normal(0, 2, (20, 2))} == {"stalled"}
    assert gg.fit(gg.zero_inflated("bernoulli"), "y ~ 1", {"y": [1] * 7 + [0] * 13}).status == "stalled"


def test_scoring_reaches_a_wall():
    random = np.random.default_rng(1)
    X = np.c_[np.ones(40), random.random((40, 2))]
    y = random.poisson(X @ [0, 3, 0.3])
    scored, exact = (gg.fit_matrix(gg.families.poisson("identity"), X, y, method=m) for m in ("irls", "newton"))
    assert (scored.status, scored.loglik) == ("boundary", pytest.approx(exact.loglik))

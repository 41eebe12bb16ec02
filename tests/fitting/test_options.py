"""An option is honoured or refused, the plan says what was done, and every size has an answer or a limit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import mixed

import glmgen as gg

DATA = mixed(300)
WAYS = {
    "plain": ("count ~ x + g", {}),
    "prior": ("count ~ x + g", {"prior": gg.NormalPrior(0, 1)}),
    "jeffreys": ("count ~ x + g", {"penalty": "jeffreys"}),
    "lasso": ("count ~ x + g", {"penalty": gg.ElasticNet(0.01)}),
    "absorbed": ("count ~ x", {"absorb": "firm"}),
    "smooth": ("count ~ s(x)", {}),
    "random": ("count ~ x + (1 | g)", {}),
}
OWN_SOLVER = ("lasso", "smooth", "random")


def fitted(way, **options):
    formula, own = WAYS[way]
    return gg.fit("poisson", formula, DATA, **own, **options)


@pytest.mark.parametrize("way", WAYS)
def test_a_start_is_used_and_checked(way):
    fit = fitted(way)
    moved = fitted(way, start=fit.coef + 0.5)
    assert_allclose(moved.coef, fit.coef, atol=1e-4)
    with pytest.raises(gg.DataError, match="start"):
        fitted(way, start=[1.0] * 77)
    if way not in ("smooth", "random"):
        assert moved.trace[0].value != fit.trace[0].value


@pytest.mark.parametrize("way", WAYS)
def test_a_method_is_used_or_refused(way):
    if way in OWN_SOLVER:
        for name, value in [("method", "lbfgs"), ("linear_solver", "qr"), ("block_diagonal", True)]:
            with pytest.raises(gg.DataError, match=f"solver of its own.*{name}"):
                fitted(way, **{name: value})
    else:
        fit = fitted(way, method="lbfgs")
        assert "lbfgs" in {step.method for step in fit.trace}
        assert_allclose(fit.coef, fitted(way).coef, atol=1e-6)


def test_a_path_on_matrices_takes_formulas_for_later_slots():
    X = np.c_[np.ones(300), DATA.x, DATA.z]
    held = gg.fit_path("gaussian", X, DATA.real, formulas="~ 0", n_alphas=5)
    assert_allclose(
        held.coef, gg.fit_path("gaussian", "real ~ x + z", DATA, formulas="~ 0", n_alphas=5).coef, atol=1e-8
    )
    with pytest.raises(gg.DataError, match="matri"):
        gg.fit_path("gaussian", X, DATA.real, formulas="~ x")


def test_the_plan_names_the_shape_and_the_curvature():
    assert "300 rows in memory, and 4 columns" in fitted("plain").plan
    assert "dense Hessian" in fitted("plain").plan
    assert "QR of the weighted design, as was asked" in fitted("plain", linear_solver="qr").plan
    assert "proximal" in fitted("lasso").plan
    panel = pd.DataFrame({"g": np.arange(4000) % 1000, "y": np.random.default_rng(0).normal(size=4000)})
    assert "block is eliminated" in gg.fit("gaussian", "y ~ C(g)", panel).plan


MANY = pd.DataFrame({"f": np.arange(9000) % 300, "g": np.arange(9000) // 900, "x": np.linspace(0, 1, 9000), "y": 1})
TOO_LARGE = {
    "smooths": lambda: gg.fit("poisson", "y ~ s(x, by=C(f))", MANY),
    "variances": lambda: gg.fit("poisson", "y ~ (C(f) | g)", MANY),
    "parts": lambda: gg.mixture(*["gaussian"] * 30),
    "draws": lambda: gg.sample(fitted("plain"), 10**8),
    "simulations": lambda: fitted("plain").simulate(draws=10**10),
    "alphas": lambda: gg.fit_path("poisson", "count ~ x", DATA, n_alphas=10**9),
    "folds": lambda: gg.fit_path("poisson", "y ~ x", MANY, cv=5000),
}


@pytest.mark.parametrize("size", TOO_LARGE)
def test_a_size_beyond_reach_is_refused_with_its_limit(size):
    with pytest.raises(gg.GlmgenError, match=r"limit is|at most|from 0 to"):
        TOO_LARGE[size]()


def test_all_pairs_of_500_levels():
    data = pd.DataFrame({"f": np.arange(1500) % 500, "y": np.random.default_rng(0).normal(size=1500)})
    table = gg.fit("gaussian", "y ~ C(f)", data).marginal_means("f", contrast="pairwise")
    means = data.groupby("f").y.mean().to_numpy()
    assert len(table) == 500 * 499 // 2 and table.p.between(0, 1).all()
    assert_allclose(table.estimate.abs().max(), np.ptp(means))

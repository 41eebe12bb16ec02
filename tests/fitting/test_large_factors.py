"""Absorbed and large factors, and wide designs, against the same models fitted by dense Newton steps."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import glmgen as gg
from glmgen.expander import Categorical, Dense, Penalised, Stacked
from glmgen.expander.matrices import expansion
from glmgen.sklearn import GLMClassifier
from glmgen.solve.curvature.blocks import Blocks


def panel(n, firms, years, level=1.0):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"firm": random.integers(firms, size=n), "year": random.integers(years, size=n)})
    effects = random.normal(0, 0.4, firms)[data.firm] + random.normal(0, 0.3, years)[data.year]
    data = data.assign(x=random.normal(size=n) + effects, g=random.choice(list("abc"), n))
    mean = np.exp(level + 0.3 * data.x + effects)
    return data.assign(
        count=random.poisson(mean), size=random.gamma(3, mean), real=np.log(mean) + random.normal(size=n)
    )


@pytest.mark.parametrize("shape", [(600, 20, 5), (9000, 420, 110)])
@pytest.mark.parametrize(("family", "y"), [("poisson", "count"), ("gaussian", "real")])
def test_absorbed_factors_are_as_if_they_were_terms(family, y, shape, tmp_path):
    data = panel(*shape)
    fit = gg.fit(family, f"{y} ~ x + g", data, absorb="firm + year")
    whole = gg.fit(family, f"{y} ~ x + g + C(firm) + C(year)", data, linear_solver="lu")
    same = [whole.names.index(name) for name in fit.names]
    assert_allclose([*fit.coef, fit.loglik, fit.df_resid], [*whole.coef[same], whole.loglik, whole.df_resid], atol=1e-7)
    for errors in ({}, {"kind": "HC3"}, {"cluster": [data.index % 50, data.index // 20], "kind": "HC1"}):
        assert_allclose(fit.cov(**errors), whole.cov(**errors)[np.ix_(same, same)], rtol=1e-5, atol=1e-9)
    new = data.head(5).assign(year=data.year[::-1].head(5).to_numpy())
    assert_allclose(fit.predict(new, stderr=True), whole.predict(new, stderr=True), rtol=1e-6)
    assert_allclose(fit.influence(), whole.influence(), rtol=1e-5, atol=1e-10)
    assert_allclose(fit.marginal_effects("x"), whole.marginal_effects("x"), rtol=1e-5, atol=1e-10)
    if shape[0] < 1000:
        assert_allclose(fit.anova().statistic, whole.anova().statistic[["x", "g"]], rtol=1e-6)
    fit.save(tmp_path / "model.json")
    for copy in (gg.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(copy.predict(new), fit.predict(new), rtol=1e-14)
        assert str(copy.summary()) == str(fit.summary())


def test_a_plain_large_factor_has_the_dense_errors():
    data = panel(9000, 600, 3)
    fit, dense = (gg.fit("gamma", "size ~ x + C(firm)", data, linear_solver=solver) for solver in ("auto", "lu"))
    assert_allclose([fit.coef, fit.stderr], [dense.coef, dense.stderr], atol=1e-7)
    assert_allclose(fit.cov(), dense.cov(), atol=1e-8)


def test_separated_and_single_levels_are_reported_and_a_lost_column_is_aliased(tmp_path):
    data = panel(900, 200, 4, level=-0.7).assign(steady=lambda d: d.firm % 3)
    is_zero = data.groupby("firm")["count"].transform("max") == 0
    with (
        pytest.warns(gg.SeparationWarning, match=f"{data.firm[is_zero].nunique()} absorbed"),
        pytest.warns(gg.RankWarning, match="steady"),
    ):
        fit = gg.glm("count ~ x + steady", data, family="poisson", absorb=["year", "firm"])
    rest = gg.glm("count ~ x + C(year) + C(firm)", data[~is_zero], family="poisson")
    assert_allclose(
        [fit.coef[0], fit.stderr[0], fit.loglik], [*rest.table().loc["mu", "x"][:2], rest.loglik], rtol=1e-6
    )
    assert fit.converged and fit.df_resid == len(data) - data.firm.nunique() - 4
    assert f"{(data.firm.value_counts() == 1).sum()} with a single row" in str(fit.summary())
    fit.save(tmp_path / "model.json")
    loaded = gg.load(tmp_path / "model.json")
    assert (loaded.absorbed_effects["firm"][data.firm[is_zero]] == -np.inf).all()
    assert_allclose(loaded.predict(data)[~is_zero], rest.predict(), rtol=1e-6)
    assert loaded.predict(data)[is_zero].max() < 1e-15


def test_blocks_are_the_dense_algebra_for_nested_crossed_and_paired_factors():
    random, n = np.random.default_rng(1), 4000
    small, other, x = random.integers(400, size=n), random.integers(-1, 120, size=n), random.normal(size=n)
    first = [
        Dense(random.normal(size=(n, 3))),
        Categorical(small, 400),
        Categorical(small, 400, x),
        Categorical(small // 4, 100),
    ]
    model = expansion(gg.compile("gaussian"), [Stacked(first), Categorical(other, 120)], random.normal(size=n))
    objective, beta = Penalised.of(model + gg.NormalPrior(0, 0.1)), np.zeros(model.size)
    blocks, inverse = Blocks.of(objective, beta), np.linalg.inv(-objective(beta)[2])
    rows, columns = random.integers(model.size, size=(2, 3000))
    assert blocks.definite
    assert_allclose(blocks.entries(rows, columns), inverse[rows, columns], atol=1e-14)
    assert_allclose(blocks.log_determinant(), -np.linalg.slogdet(inverse)[1])
    X, Z = (design.dense_rows(0, 50) for design in model.designs)
    assert_allclose(
        blocks.row_covariances(model.designs)[:50, 0, 1], np.diag(X @ inverse[:-120, -120:] @ Z.T), atol=1e-14
    )


@pytest.mark.parametrize("width", [17, 67, 211])
def test_wide_and_shared_designs_against_numpy(width):
    random = np.random.default_rng(width)
    X, y = random.normal(size=(1003, width)), random.integers(3, size=1003)
    beta = random.normal(0, 0.05, 2 * width)
    fused, plain = (gg.expand("multinomial", [X, X], y, backend=backend) for backend in ("c", "numpy"))
    for order in (1, 2):
        for got, want in zip(fused(beta, order)[: order + 1], plain(beta, order), strict=False):
            assert_allclose(got, want, atol=1e-10)


def test_a_wide_fit_forms_one_hessian_and_a_classifier_none():
    random = np.random.default_rng(0)
    X = np.c_[np.ones(3000), 3 + random.normal(size=(3000, 120))]
    y = 1.0 * ((X[:, 1:] - 3) @ random.normal(0, 0.07, 120) > random.logistic(size=3000))
    fit, peer = gg.fit_matrix("bernoulli", X, y), sm.Logit(y, X).fit(disp=0)
    assert [row.method for row in fit.trace].count("newton") == 1
    assert_allclose([fit.coef, fit.stderr], [peer.params, peer.bse], rtol=1e-6, atol=1e-8)
    assert_allclose(GLMClassifier().fit(X[:, 1:], y).coef_[0], peer.params[1:], atol=1e-5)
    with pytest.warns(gg.SeparationWarning):
        GLMClassifier().fit(np.c_[X[:, 1:], y * (np.arange(3000) < 40)], y)

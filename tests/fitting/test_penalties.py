"""Optimality conditions and marginal likelihoods, for a family that is declared here and for exact cases."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import sympy as sp
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn import linear_model

import glmgen as gg
from glmgen.expander import Categorical, Dense, Penalised, Stacked
from glmgen.expander.matrices import expansion
from glmgen.penalties.laplace import Laplace
from glmgen.penalties.weights import Grouped, Weights, Wiggliness
from glmgen.sklearn import GLMRegressor

y, m, s = sp.symbols("y m s")
GUMBEL = gg.Family(
    "gumbel",
    density=sp.exp(-(y - m) / s - sp.exp(-(y - m) / s)) / s,
    response=y,
    support="real",
    links={m: "identity", s: "log"},
)


def sample(n=500, groups=25):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.random(n), "z": random.normal(size=n), "g": random.integers(groups, size=n)})
    data = data.assign(h=random.choice(["a", "b"], n), other=random.integers(12, size=n))
    u = np.sin(5 * data.x) + random.normal(0, 0.5, groups)[data.g] + random.normal(0, 0.3, groups)[data.g] * data.z
    return data.assign(real=u + random.gumbel(0, 0.4, n), count=random.poisson(np.exp(u + 0.5)))


DATA = sample()


@pytest.mark.parametrize("form", ["dense", "sparse", "wide"])
def test_the_elastic_nets_optimality_conditions(form):
    random, (n, width) = np.random.default_rng(1), (60, 400) if form == "wide" else (400, 30)
    X = np.c_[
        np.ones(n),
        random.normal(2, 1, (n, width)) * (random.random((n, width)) < 0.4) * 10 ** random.uniform(-2, 2, width),
    ]
    sd, weights = X.std(axis=0), np.r_[0, 0, random.uniform(0.5, 2, width - 1)]
    u = (X[:, 1:5] / sd[1:5]) @ [0.5, -0.5, 0.4, 0.3]
    family, response = ("poisson", random.poisson(np.exp(u))) if form == "wide" else (GUMBEL, u + random.gumbel(size=n))
    extra, upper = [0.0] * (form != "wide"), 0.2 / sd[3]
    net = gg.ElasticNet(0.06, 0.8, weights=np.r_[weights, extra], upper={"x3": upper})
    fit = gg.fit_matrix(family, sparse.csr_array(X) if form == "sparse" else X, response, penalty=net)
    b, slopes = fit.coef[: 1 + width], gg.expand(family, X, response)(fit.coef, 1)[1] / n
    rest, kinks = slopes[: 1 + width] - 0.06 * 0.2 * weights * sd**2 * b, 0.06 * 0.8 * weights * sd
    is_loose = (b != 0) & (np.arange(1 + width) != 3)
    assert fit.converged and 3 < np.count_nonzero(b == 0) < width - 2 and b[3] == upper and rest[3] > kinks[3]
    assert_allclose(((rest - kinks * np.sign(b)) / np.maximum(sd, 1e-2))[is_loose], 0, atol=1e-6)
    assert (np.abs(rest) <= kinks * (1 + 1e-7))[b == 0].all() and np.abs(slopes[1 + width :]).sum() < 1e-7
    assert fit.table().p.isna().all() and "no tests" in str(fit.summary())
    with pytest.raises(gg.DataError, match="selects"):
        fit.anova()


def test_least_squares_is_scikit_learns_and_a_path_is_its_fits():
    X, formula = DATA[["x", "z", "g"]], "real ~ x + z + g"
    peer = linear_model.ElasticNet(0.02, l1_ratio=0.7, tol=1e-12).fit(X, DATA.real)
    assert_allclose(gg.glm(formula, DATA, penalty=gg.ElasticNet(0.02, 0.7, False)).coef[1:], peer.coef_, atol=1e-7)
    assert_allclose(GLMRegressor(alpha=0.02, l1_ratio=0.7).fit(X, DATA.real).coef_, peer.coef_, atol=1e-7)
    formula = "count ~ x + z + C(other)"
    path = gg.fit_path("poisson", formula, DATA, n_alphas=12, cv=DATA.g % 3)
    assert not path.coef[0, 1:].any() and path.coef[1, 1:].any()
    net = gg.ElasticNet(path.alphas[4])
    assert_allclose(path.coef[4], gg.fit("poisson", formula, DATA, penalty=net).coef, atol=1e-6)
    assert_allclose(
        path.coef[4], gg.fit("poisson", formula, dd.from_pandas(DATA, npartitions=2), penalty=net).coef, atol=1e-6
    )
    folds = [DATA.g % 3 == k for k in range(3)]
    scores = [gg.fit("poisson", formula, DATA[~out], penalty=net).log_score(DATA[out]) for out in folds]
    assert_allclose(path.scores[4, 0], np.average(scores, weights=np.sum(folds, axis=1)), rtol=1e-7)
    assert path.best_alpha == path.alphas[path.scores[:, 0].argmax()] <= path.sparse_alpha


def test_jeffreys_adds_a_half_to_each_cell_and_profiles_the_penalised_likelihood():
    data = {"x": [0, 1], "k": [0, 7], "n": [10, 9]}
    fit = gg.glm("cbind(k, n - k) ~ x", data, family="binomial", penalty="jeffreys")
    assert_allclose(fit.coef, [np.log(0.5 / 10.5), np.log(7.5 / 2.5 * 10.5 / 0.5)], rtol=1e-7)
    a, padded = np.linspace(-25, 5, 30_001), lambda u, k, n: (k + 0.5) * u - (n + 1) * np.logaddexp(0, u)
    heights = [
        (padded(a, 0, 10) + padded(a + b, 7, 9)).max() for b in (fit.coef[1], *fit.conf_int(method="profile")[1])
    ]
    assert_allclose(2 * (heights[0] - np.array(heights[1:])), stats.chi2.ppf(0.95, 1), rtol=1e-4)
    # A normal's information is X'X / φ and n / 2, so its dispersion's divisor grows by the number of columns.
    fit = gg.fit("gaussian", "real ~ x", DATA, penalty="jeffreys")
    assert_allclose(np.exp(fit.coef[2]), smf.ols("real ~ x", DATA).fit().ssr / (len(DATA) + 2), rtol=1e-7)


def test_the_marginal_likelihoods_gradient_in_both_slots():
    data, random = sample(900, 110), np.random.default_rng(2)
    codes, other = data.g.to_numpy(), data.other.to_numpy()
    first = Stacked(
        [
            Dense(np.c_[np.ones(900), random.normal(size=(900, 4))]),
            Categorical(codes, 110),
            Categorical(codes, 110, data.z),
        ]
    )
    model = expansion(gg.compile(GUMBEL), [first, Stacked([Dense(np.ones(900)), Categorical(other, 12)])], data.real)
    weights = Weights([
        Wiggliness(np.arange(2, 5), np.array([[1.0, 0, 3], [0, 2, 5]]), np.full(3, 900.0)),
        Grouped(5 + np.arange(220).reshape(2, -1).T, np.array([[8.0, 1], [1, 8]]), 8),
        Grouped(226 + np.arange(12)[:, None], np.array([[100.0]]), 75),
    ])  # fmt: skip
    inner = ~np.isin(np.arange(model.size), [0, 1, 225])
    laplace, x = (
        Laplace(Penalised(model), weights, inner, ~inner, np.zeros(model.size)),
        np.array([0.1, 0, 0, 1, 0.5, 1, 0.3, 0.8, 0.9]),
    )
    slopes = [(laplace(x + step, 0)[0] - laplace(x - step, 0)[0]) / 2e-4 for step in 1e-4 * np.eye(len(x))]
    assert_allclose(laplace(x, 1)[1], slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("terms", ["(1 + z | g)", "(1 | g) + (1 | other)", "(1 | h/g)", "(h || g)"])
def test_a_gaussians_laplace_likelihood_is_exact(terms):
    fit = gg.fit("gaussian", f"real ~ x + {terms}", DATA)
    table, covariance = fit.variance_components, np.exp(fit.coef[2]) * np.eye(len(DATA))
    columns = {"Intercept": np.ones(len(DATA)), "z": DATA.z, "h[T.b]": DATA.h == "b"}
    for group in table.index.unique("group"):
        own, codes = table.xs(group, level="group"), DATA.groupby(group.split(":")).ngroup().to_numpy()
        Z, correlations = (
            np.column_stack([columns[term] for _, term in own.index]) * own.sd.to_numpy(),
            np.eye(len(own)),
        )
        if len(own) > 1 and "||" not in terms:
            correlations[-1, -2] = correlations[-2, -1] = own.correlation.iloc[-1]
        covariance += (codes[:, None] == codes) * (Z @ np.nan_to_num(correlations) @ Z.T)
    assert fit.converged
    assert_allclose(
        fit.loglik, stats.multivariate_normal(fit.predict(random=False), covariance).logpdf(DATA.real), atol=1e-3
    )


def test_random_effects_predict_test_and_save(tmp_path):
    fit = gg.fit("gaussian", "real ~ x + (1 | g)", DATA)
    peer = smf.mixedlm("real ~ x", DATA, groups="g").fit(reml=False, gtol=1e-9)
    assert_allclose([*fit.coef[:2], *fit.stderr[:2], fit.aic], [*peer.fe_params, *peer.bse_fe, peer.aic], rtol=1e-4)
    assert_allclose(fit.random_effects["g"].Intercept, [x.iloc[0] for x in peer.random_effects.values()], atol=1e-4)
    assert_allclose(fit.anova().statistic, fit.lr_test(fit.update(formula="real ~ (1 | g)")).statistic, rtol=1e-6)
    fit.save(tmp_path / "model.json")
    for copy in (gg.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(
            copy.predict({"x": [1, 1], "g": [3, 999]}),
            fit.coef[:2].sum() + np.r_[fit.random_effects["g"].Intercept[3], 0],
        )
        assert_allclose(copy.predict({"x": [0]}, random=False, stderr=True), [fit.coef[:1], fit.stderr[:1]])
        assert str(copy.summary()) == str(fit.summary())
    flat = gg.fit("gaussian", "y ~ (1 | g)", {"y": np.tile([1.0, 2, 4], 8), "g": np.arange(24) // 3})
    assert flat.converged and flat.variance_components.sd.iloc[0] == 0 and "estimated as 0" in str(flat.summary())


def test_draws_of_a_variance_match_its_exact_posterior():
    data = DATA[DATA.g < 8].assign(one=1)
    fit = gg.fit("gaussian", "real ~ 0 + (1 | g)", data, formulas="~ 0")
    sd, sums, sizes = np.linspace(1e-3, 4, 4000)[:, None], *data.groupby("g")[["real", "one"]].sum().to_numpy().T
    density = stats.norm.pdf(sums / sizes, 0, np.sqrt(sd**2 + 1 / sizes)).prod(axis=1) * stats.t.pdf(sd[:, 0] / 2.5, 3)
    draws = gg.sample(fit, 700, chains=2, seed=0).table()
    assert_allclose(draws["mean"].iloc[-1], density @ sd[:, 0] / density.sum(), atol=0.025)


def test_smooths_recover_their_curves_in_any_slot_and_on_dask(tmp_path):
    data, random = sample(1500), np.random.default_rng(3)
    wave = np.sin(2 * np.pi * data.x) * np.where(data.h == "a", 1, -0.5)
    data["real"] = wave + 0.3 * data.z + random.gumbel(0, np.exp(data.x - 1.5))
    formula = "real ~ h + s(x, by=h, bs='cc', knots=[0, 1]) + s(z)"
    fit = gg.fit(GUMBEL, formula, data, formulas={"s": "~ s(x)"})
    values, errors = fit.predict(data, "link", stderr=True)
    assert np.mean(np.abs(values - np.c_[wave + 0.3 * data.z, data.x - 1.5]) < 2 * errors) > 0.85
    assert fit.smooths.edf["s(z)"] < 2.5 < fit.smooths.edf.iloc[0] and (fit.smooths.p < 1e-9).all()
    assert_allclose(fit.aic, 2 * fit.edf - 2 * fit.loglik)
    fit.save(tmp_path / "model.json")
    far = gg.load(tmp_path / "model.json").predict({"x": [0.2, 1.2, 0.2], "z": [9, 10, 11], "h": ["a"] * 3}, "link")
    assert_allclose(np.diff(far[:, 0], 2), 0, atol=1e-10)
    local, remote = (
        gg.fit("poisson", "count ~ te(x, z)", d) for d in (DATA[:200], dd.from_pandas(DATA[:200], npartitions=2))
    )
    assert_allclose(remote.predict(DATA), local.predict(DATA), rtol=1e-4)
    with pytest.warns(gg.GlmgenWarning, match="larger k"):
        gg.fit("gaussian", "y ~ s(x, k=4)", data.assign(y=np.sin(25 * data.x) + random.normal(size=1500)))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("s(x):z", {}, "by="), ("s(x, z)", {}, "te"), ("s(g, k=40)", {}, "distinct"), ("s(x, bs='tp')", {}, "'cr'"),
        ("x * (1 | g)", {}, "term of its own"), ("s(x)", {"penalty": "jeffreys"}, "does not go"),
        ("x", {"penalty": "lasso"}, "ElasticNet"), ("x", {"penalty": gg.ElasticNet(1, weights={"q": 0})}, "'q'"),
    ],
)  # fmt: skip
def test_refusals_name_their_cause(formula, options, message):
    with pytest.raises(gg.DataError, match=message):
        gg.fit("poisson", f"count ~ {formula}", DATA, **options)


def test_a_dispersion_returns_from_the_limit_that_it_had_with_no_smooth():
    """Without the wiggle the errors look lighter-tailed than a normal's, so the t's degrees of freedom drift."""
    random = np.random.default_rng(0)
    x = random.uniform(0, 1, 600)
    data = {"x": x, "y": 3 * np.sin(9 * x) + 0.1 * random.standard_t(3, 600)}
    fit = gg.fit("student_t", "y ~ s(x, k=20)", data)
    assert fit.converged and 2 < np.exp(fit.coef[-1]) < 5

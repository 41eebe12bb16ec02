"""Densities with kinks and moving supports, and likelihoods with several maxima."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import optimize, stats

import glmgen as gg

y, m, s, k = sp.symbols("y m s k")
z = (y - m) / s


def declared(density, **options):
    links = {symbol: link for symbol, link in {m: "identity", s: "log", k: "identity"}.items() if density.has(symbol)}
    return gg.Family("declared", density=density, response=y, support="real", links=links, **options)


def line(seed, n=300):
    random = np.random.default_rng(seed)
    x = random.normal(size=n)
    return random, x, np.c_[np.ones(n), x]


@pytest.mark.parametrize(
    ("family", "level"),
    [
        (gg.families.asymmetric_laplace(0.9), 0.9),
        (declared(sp.exp(-sp.Max(0.2 * z, -0.8 * z)) * 0.16 / s), 0.2),
        (declared(sp.Piecewise((sp.exp(z), y < m), (sp.exp(-z), True)) / (2 * s)), 0.5),
        (declared(sp.exp(-sp.sqrt((y - m) ** 2)) / 2), 0.5),
    ],
)
def test_quantile_regression_is_the_linear_programs(family, level):
    random, x, X = line(0)
    response = 1e4 + 30 * (x + random.standard_t(3, len(x)))
    exact = -optimize.linprog(-response, A_eq=X.T, b_eq=[0, 0], bounds=(level - 1, level)).eqlin.marginals
    fit = gg.fit_matrix(family, X, response)
    assert fit.converged and "kernel" in str(fit.summary())
    assert_allclose(fit.coef[:2], exact, rtol=1e-10)


def test_ties_and_a_flat_maximum():
    fit = gg.fit("laplace", "y ~ 1", {"y": [1.0, 2, 2, 2, 3, 7, 9]})
    assert fit.converged and fit.coef[0] == pytest.approx(2, abs=1e-9)
    assert 2 <= gg.fit("laplace", "y ~ 1", {"y": [1.0, 2, 4, 9]}).coef[0] <= 4


def test_a_quantiles_standard_error_holds_for_other_errors():
    random, x, X = line(1, 20_000)
    fit = gg.fit_matrix(gg.families.asymmetric_laplace(0.75), X, x + random.normal(size=len(x)))
    true = np.sqrt(0.75 * 0.25 / len(x)) / stats.norm.pdf(stats.norm.ppf(0.75))
    assert_allclose(fit.stderr[:2], true, rtol=0.12)


@pytest.mark.parametrize(
    ("density", "advice"),
    [
        (sp.Piecewise((sp.exp(z), y < m), (2 * sp.exp(-z), True)), "meet"),
        (sp.Piecewise((sp.exp(-z), y > m), (0, True)), "where="),
        (sp.exp(-(z**2)) * (2 + sp.sign(z)), "meet"),
        (sp.Piecewise((sp.exp(-(z**2)), sp.Eq(k, 0)), (sp.exp(k - z**2 / 2), True)), "meet"),
    ],
)
def test_a_jump_is_refused(density, advice):
    with pytest.raises(gg.DeclarationError, match=f"jump.*{advice}"):
        declared(density)


def test_only_a_kink_that_bends_down_is_concave():
    assert gg.concavity(declared(sp.exp(-sp.Abs(y - m)))).verdict == "concave"
    assert gg.concavity(declared(sp.exp(sp.Abs(y - m) - (y - m) ** 2))).verdict != "concave"


@pytest.mark.filterwarnings("ignore:Other starts")
def test_a_maximum_on_a_cusp():
    response, family = stats.gennorm(0.6, 3).rvs(400, random_state=0), gg.families.power_exponential()
    fit = gg.fit(family, "y ~ 1", {"y": response})
    power, scale = np.exp(fit.coef[2]), np.exp(fit.coef[1]) / stats.gennorm(np.exp(fit.coef[2])).std()
    assert fit.converged and "cusp" in str(fit.summary()) and abs(response - fit.coef[0]).min() < 1e-6
    assert_allclose(stats.gennorm.fit(response, power, scale=scale, floc=fit.coef[0])[::2], [power, scale], rtol=1e-3)
    assert fit.loglik > stats.gennorm(0.6, 3).logpdf(response).sum()
    assert_allclose(np.sqrt(fit.cov("HC0").diagonal()), fit.stderr, rtol=0.5)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.25])
@pytest.mark.parametrize("has_where", [False, True])
def test_a_support_that_moves(shape, has_where):
    hazard = sp.Piecewise((sp.exp(-z), sp.Eq(k, 0)), ((1 + k * z) ** (-1 / k), True))
    where = {"where": 1 + k * z > 0} if has_where else {}
    family, law = (
        declared(hazard ** (k + 1) * sp.exp(-hazard) / s, cdf=sp.exp(-hazard), **where),
        stats.genextreme(-shape, 5, 2),
    )
    kernel, u = gg.compile(family), [[5, np.log(2), shape]]
    slope = np.diff([stats.genextreme(-shape - step, 5, 2).logpdf(7.0) for step in (-1e-4, 1e-4)]) / 2e-4
    assert_allclose([kernel(u, 7.0)[0][0], kernel(u, 7.0)[1][0, 2]], [law.logpdf(7.0), *slope], rtol=1e-6)
    assert kernel(u, -100 * shape)[0][0] == -np.inf or not (has_where and shape)
    fit = gg.fit(family, "y ~ 1", {"y": law.rvs(200, random_state=0)})
    fitted, levels = stats.genextreme(-fit.coef[2], fit.coef[0], np.exp(fit.coef[1])), [1e-6, 0.5, 1 - 1e-6]
    assert_allclose(fit.quantile(levels)[0], fitted.ppf(levels), rtol=1e-8)


def test_a_censoring_limit_may_lie_outside_the_support():
    f = gg.compile(gg.censored("gev"), "numpy")([[0, 0, 0.5]] * 3, [-9.0, 1.0, -9.0], {"event": [0, 0, 1]})[0]
    assert_allclose(f, [0, stats.genextreme(-0.5).logsf(1), -np.inf])


@pytest.mark.filterwarnings("ignore:Other starts")
@pytest.mark.parametrize("seed", range(6))
def test_the_best_of_several_maxima(seed):
    random, x, X = line(seed, 500)
    mixed = np.where(random.random(500) < (0.3, 0.7)[seed % 2], x, (4, -4)[seed // 3]) + random.normal(size=500)
    skewed = x + stats.skewnorm(3 * (-1) ** seed).rvs(500, random_state=random)
    true_mixture = [0, 1, 0, (4, -4)[seed // 3], 0, 0.85 * (-1) ** seed]
    for family, response, truth in [
        (gg.mixture("gaussian", "gaussian"), mixed, true_mixture),
        ("skew_normal", skewed, [0, 1, 0, 3 * (-1) ** seed]),
    ]:
        fit = gg.fit_matrix(family, X, response)
        assert fit.converged and fit.loglik == pytest.approx(gg.fit_matrix(family, X, response, start=truth).loglik)
        assert "different maxima" in str(fit.summary()) or family == "skew_normal"


@pytest.mark.parametrize("seed", range(4))
def test_an_interior_point_method_solves_weighted_quantiles_with_offsets(seed):
    random, x, X = line(seed, 150)
    X, counts, offset = np.c_[X, random.random((150, 3)) < 0.3], random.integers(0, 4, 150), random.normal(size=150)
    response, level = x + random.standard_cauchy(150), random.uniform(0.05, 0.95)
    fit = gg.fit_matrix(gg.families.asymmetric_laplace(level), X, response, freq_weights=counts, offset=offset)
    bounds = np.outer(counts, [level - 1, level])
    exact = optimize.linprog(offset - response, A_eq=X.T, b_eq=np.zeros(5), bounds=bounds)
    assert len(fit.trace) < 10
    assert_allclose(fit.coef[:5], -exact.eqlin.marginals, rtol=1e-10)

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import mixed
from scipy import special, stats

import glmgen as gg

X = np.c_[np.ones(14), np.linspace(-1, 2, 14)]
COUNTS = np.array([0, 0, 1, 0, 0, 1, 0, 2, 1, 0, 3, 1, 4, 3])
POSTERIOR = gg.expand("poisson", X, COUNTS) + gg.NormalPrior(0, 2)


def quadrature_moments():
    """The mean, the standard deviation and the skewness of each coefficient."""
    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 301)] * 2), axis=-1).reshape(-1, 2)
    weights = special.softmax(
        stats.poisson.logpmf(COUNTS, np.exp(grid @ X.T)).sum(1) + stats.norm.logpdf(grid, 0, 2).sum(1)
    )
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    return mean, sd, weights @ ((grid - mean) / sd) ** 3


def test_a_skewed_posterior_against_quadrature():
    mean, sd, skewness = quadrature_moments()
    assert skewness[0] < -0.3
    assert abs(gg.maximize(POSTERIOR).coef[0] - mean[0]) > 0.2 * sd[0]  # So the Laplace approximation would fail.
    pooled = gg.sample(POSTERIOR, 12_000, seed=0).draws.reshape(-1, 2)
    assert_allclose((pooled.mean(axis=0) - mean) / sd, 0, atol=0.05)
    assert_allclose(pooled.std(axis=0), sd, rtol=0.05)
    assert_allclose(stats.skew(pooled), skewness, atol=0.15)


def test_single_steps_in_blocks_have_the_same_target():
    mean, sd, _ = quadrature_moments()
    random, beta, kept = np.random.default_rng(0), mean, []
    for _ in range(6000):
        beta = gg.sample_step(POSTERIOR, beta, random, blocks=[[1], [0]]).beta
        kept.append(beta)
    assert_allclose((np.mean(kept, axis=0) - mean) / sd, 0, atol=0.13)
    assert_allclose(np.std(kept, axis=0), sd, rtol=0.1)


@pytest.mark.parametrize("blocks", [None, 2])
def test_a_gaussian_target_accepts_everything(blocks):
    def correlated(beta, order):
        precision = np.array([[2.0, 1], [1, 2]])
        return -beta @ precision @ beta / 2, -precision @ beta, -precision

    found = gg.sample(correlated, 1500, start=[9, 9], blocks=blocks, seed=1)
    assert found.draws.shape == (4, 1500, 2) and (found.acceptance == 1).all()
    assert_allclose(np.cov(found.draws.reshape(-1, 2).T), np.array([[2, -1], [-1, 2]]) / 3, atol=0.04)


def test_seeds_and_chains():
    first, again, other = (gg.sample(POSTERIOR, 30, chains=2, seed=seed).draws for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other) and not np.array_equal(first[0], first[1])


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_fit_is_sampled_with_diagnostics(capsys):
    fit = gg.fit("gaussian", "real ~ x", mixed(), formulas="~ scale(z)")
    found = gg.sample(fit, 400, blocks="slots", seed=0)
    table = found.table(diagnostics=True)
    assert list(table.index) == ["mu: Intercept", "mu: x", "phi: Intercept", "phi: scale(z)"]
    assert (table.ess > 500).all() and (table.rhat < 1.02).all()
    assert_allclose(table.sd, fit.stderr, rtol=0.1)
    assert found.to_arviz().posterior["beta"].shape == (4, 400, 4)
    assert capsys.readouterr().err == ""
    gg.sample(fit, 5, seed=0, warmup=0, chains=1, progress=True)
    assert "5/5" in capsys.readouterr().err


def test_where_the_hessian_is_not_negative_definite_it_says_so_and_stays_right():
    def student(beta, order):
        t = beta[0]
        return -5 * np.log1p(t * t / 9), [-10 * t / (9 + t * t)], [[-10 * (9 - t * t) / (9 + t * t) ** 2]]

    with pytest.warns(gg.ConvergenceWarning, match="not negative definite"):
        found = gg.sample(student, 1, start=[4.0], warmup=0, seed=0)
    assert found.indefinite == 1
    random = np.random.default_rng(0)
    with pytest.warns(gg.ConvergenceWarning, match="not negative definite"):
        moved = [gg.sample_step(student, [t], random).beta[0] for t in random.standard_t(9, 5000)]
    assert stats.kstest(moved, stats.t(9).cdf).pvalue > 0.01


def test_mistakes_are_named():
    with pytest.raises(gg.DataError, match="improper"):
        gg.sample(gg.expand("bernoulli", X, X[:, 1] > 0))
    for options in ({"blocks": [[0], [0]]}, {"blocks": 3}, {"draws": 0}, {"start": np.zeros((3, 2))}):
        with pytest.raises(gg.DataError, match=next(iter(options))):
            gg.sample(POSTERIOR, **options)

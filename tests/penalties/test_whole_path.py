"""Paths that are solved in C meet the optimality conditions, as NumPy computes them from the rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import glmgen as gg
from glmgen.fitting.estimators import elastic_net

MEANS = {"gaussian": lambda u: u, "poisson": np.exp, "bernoulli": special.expit}


@pytest.fixture(autouse=True)
def only_in_c(monkeypatch):
    monkeypatch.delattr(elastic_net.Net, "_solve")
    monkeypatch.setattr(elastic_net.Net, "_among_rivals", lambda self, alpha, tolerance, first: first)


def sample(family, n, p):
    random = np.random.default_rng([n, p])
    X = (random.normal(size=(n, p)) + random.normal(size=(n, 1))) * random.uniform(0.1, 30, p) + 5
    X[:, 5] = X[:, 4] if p > n else X[:, 5]
    mean = MEANS[family](((X - 5) / X.std(axis=0))[:, :5] @ [0.6, -0.5, 0.4, -0.3, 0.3])
    draws = {"gaussian": random.normal, "poisson": random.poisson, "bernoulli": lambda p: 1 * (random.random(n) < p)}
    return X, draws[family](mean), random.integers(0, 3, n), random.normal(0, 0.1, n)


@pytest.mark.parametrize("family", MEANS)
@pytest.mark.parametrize(("n", "p"), [(200, 12), (61, 300)])
@pytest.mark.parametrize(("l1_ratio", "bound"), [(1, np.inf), (0.4, 0.02)])
def test_every_alpha_meets_its_optimality_conditions(family, n, p, l1_ratio, bound):
    X, y, counts, offset = sample(family, n, p)
    options = {"l1_ratio": l1_ratio, "freq_weights": counts, "offset": offset, "lower": -bound, "upper": 2 * bound}
    path = gg.fit_path(family, np.c_[np.ones(n), X], y, n_alphas=30, tolerance=1e-13, **options)
    shares = counts / counts.sum()
    sd = np.sqrt(shares @ (X - shares @ X) ** 2)
    assert len(path.alphas) == 30 and np.count_nonzero(path.coef[-1]) > 5
    for alpha, coef in zip(path.alphas, path.coef, strict=True):
        slopes = coef[1 : p + 1]
        residuals = y - MEANS[family](coef[0] + X @ slopes + offset)
        pushes = (shares * residuals) @ X / sd - alpha * (1 - l1_ratio) * slopes * sd
        low = np.where(slopes == -bound, -np.inf, np.where(slopes > 0, 1, -1) * alpha * l1_ratio)
        high = np.where(slopes == 2 * bound, np.inf, np.where(slopes < 0, -1, 1) * alpha * l1_ratio)
        assert_allclose([shares @ residuals, *pushes], [0, *pushes.clip(low, high)], atol=1e-6)
        if family == "gaussian":
            assert_allclose(np.exp(coef[-1]), shares @ residuals**2, rtol=1e-6)

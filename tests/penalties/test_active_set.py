"""The lasso's quadratic step meets the conditions of a maximum, and Jeffreys' penalty has its closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import glmgen as gg
from glmgen.penalties.active_set import best_point
from glmgen.penalties.jeffreys import Jeffreys
from glmgen.penalties.partial import Partial


@pytest.mark.parametrize("seed", range(40))
def test_no_coefficient_can_gain_by_moving(seed):
    random, size = np.random.default_rng(seed), (3, 12, 60)[seed % 3]
    X = (random.normal(size=(50, size)) + 2 * random.normal(size=(50, 1))) * 10 ** random.uniform(-2, 2, size)
    matrix, gradient, units = X.T @ X, X.T @ random.normal(size=50), np.linalg.norm(X, axis=0)
    costs = random.choice([0, 0.05, 0.5], size, p=[0.1, 0.5, 0.4]) * units
    lower, upper = (side * random.choice([0, 0.5, np.inf], size, p=[0.1, 0.3, 0.6]) / units for side in (-1, 1))
    start = np.clip(random.normal(size=size) * (random.random(size) < 0.5) / units, lower, upper)
    x = best_point(matrix, gradient, start, costs, lower, upper)
    slope = gradient - matrix @ (x - start)
    assert ((lower <= x) & (x <= upper)).all()
    assert ((slope - np.where(x < 0, -costs, costs)) / units)[x < upper].max(initial=0) < 1e-7
    assert ((np.where(x > 0, costs, -costs) - slope) / units)[x > lower].max(initial=0) < 1e-7


def test_jeffreys_penalty_for_a_logistic_model():
    random = np.random.default_rng(0)
    X, beta = np.c_[np.ones(30), random.normal(size=30)], np.array([0.3, -1.0])
    p = special.expit(X @ beta)
    information = X.T @ ((p * (1 - p))[:, None] * X)
    leverages = p * (1 - p) * np.einsum("nj,jk,nk->n", X, np.linalg.inv(information), X)
    penalty = Jeffreys(gg.expand("bernoulli", X, random.integers(2, size=30)))
    value, gradient, hessian = penalty(beta)
    assert_allclose([value, penalty(beta, 0)[0]], np.linalg.slogdet(information)[1] / 2)
    assert_allclose([gradient, penalty(beta, 1)[1]], [X.T @ (leverages * (0.5 - p))] * 2, rtol=1e-9)
    assert_allclose(hessian, -X.T @ ((leverages * p * (1 - p))[:, None] * X))


def test_a_prior_on_some_coefficients_leaves_the_others():
    prior, beta = Partial(gg.NormalPrior(1, [2, 4]), np.array([True, False, True])), np.array([3.0, 7.0, 5.0])
    _, gradient, hessian = prior(beta)
    assert_allclose(np.c_[gradient, hessian], np.c_[[-0.5, 0, -0.25], -np.diag([1 / 4, 0, 1 / 16])])
    assert_allclose(prior.hessian_operator(beta) @ beta, hessian @ beta)
    assert prior(beta, 1)[2] is None and prior(beta, 0)[1] is None

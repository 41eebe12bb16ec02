"""Laplace's likelihood, its derivatives and its stand-ins, against dense formulas and differences."""

from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import glmgen as gg
from glmgen.fitting.estimators import marginal
from glmgen.penalties import laplace_error, smoothness_scan
from glmgen.penalties.laplace import _damped

RANDOM = np.random.default_rng(2)
DATA = pd.DataFrame({"x": RANDOM.normal(size=240), "z": RANDOM.random(240), "g": np.arange(240) // 12})
_EFFECTS = RANDOM.normal(size=(20, 2))[DATA.g]
_U = 0.3 + np.sin(6 * DATA.z) + 0.7 * _EFFECTS[:, 0] + 0.5 * _EFFECTS[:, 1] * DATA.x
DATA["count"], DATA["real"] = RANDOM.poisson(np.exp(_U)), RANDOM.normal(_U, 0.5)
DATA["event"] = RANDOM.binomial(1, special.expit(2 * _U))
MODELS = {
    "intercepts": ("poisson", "count ~ x + (1 | g)", None),
    "slopes": ("poisson", "count ~ x + (x | g)", None),
    "independent": ("gaussian", "real ~ x + (x || g)", None),
    "smooths": ("negative_binomial", "count ~ s(z, k=6) + s(x, k=5)", None),
    "tensor": ("gaussian", "real ~ te(z, x, k=4) + (1 | g)", None),
    "quadratic": ("gaussian", "real ~ s(z, k=6) + (x || g)", "~ 0"),
    "binary": ("bernoulli", "event ~ (1 | g)", None),
}


@cache
def searched(name):
    """The integral that a fit maximised, and its summit."""
    family, formula, formulas = MODELS[name]
    with mock.patch.object(marginal, "_as_maximum", wraps=marginal._as_maximum) as spy:
        gg.fit(family, formula, DATA, formulas=formulas)
    return spy.call_args.args[2:]


def beside_the_summit(name):
    integral, summit = searched(name)
    laplace = integral.laplace(summit.state.beta)
    return integral, laplace, laplace.solved(summit.state.x + 0.1)


def differences(function, x, step=1e-4):
    return np.array([function(x + move) - function(x - move) for move in step * np.eye(len(x))]) / (2 * step)


pytestmark = pytest.mark.filterwarnings("ignore:the basis of")


@pytest.mark.parametrize("name", MODELS)
def test_the_value_the_gradient_and_the_hessian(name):
    integral, laplace, state = beside_the_summit(name)
    inner, beta = integral.inner, state.beta
    precision, logarithm = integral.weights.precision(state.x[-len(integral.weights.start) :], len(beta))
    precision, (value, gradient, hessian) = precision.toarray(), integral.objective(beta)
    sizes = np.linalg.eigvalsh(precision)[-len(np.unique(integral.weights.rows)) :]
    curvature = np.linalg.slogdet((precision - hessian)[np.ix_(inner, inner)])[1]
    assert_allclose((gradient - precision @ beta)[inner], 0, atol=1e-5)
    assert_allclose(logarithm, np.log(sizes).sum(), rtol=1e-6)
    assert_allclose(state.value, value + (logarithm - beta @ precision @ beta - curvature) / 2, rtol=1e-10)
    assert_allclose(state.gradient, differences(lambda x: laplace(x, 0)[0], state.x), atol=2e-4)
    wanted = differences(lambda x: laplace(x, 1)[1], state.x)
    slack = np.sqrt(np.abs(np.outer(wanted.diagonal(), wanted.diagonal()))) + 0.1
    assert (np.abs(laplace.hessian(state, np.ones(laplace.size, bool)) - wanted) < 0.003 * slack).all()
    assert (np.abs(laplace.hessian(state, np.zeros(laplace.size, bool)) - wanted) < 0.4 * slack).all()
    direction = np.linspace(1, 2, laplace.size)
    assert_allclose(laplace.slope_change(state, direction), wanted @ direction, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("first", [None, 0.005])
def test_the_stand_in_with_the_rows_curvature_held(name, first):
    _, laplace, state = beside_the_summit(name)
    held = laplace.held(state)
    theta = state.x[-held.size :] + 0.2
    theta[0] = theta[0] if first is None or name == "slopes" else first
    assert_allclose(held(theta, 1)[1], differences(lambda own: held(own, 0)[0], theta), atol=1e-4)
    hessian, moves = held.hessian(theta)
    wanted = differences(lambda own: held(own, 1)[1], theta)
    tolerance = 2e-3 if first is None else 0.1
    assert_allclose(hessian, wanted, rtol=tolerance, atol=tolerance)
    assert_allclose(moves, differences(lambda own: held.mode(own)[0], theta).T, rtol=tolerance, atol=tolerance / 10)
    assert held(theta + 50, 0)[0] == laplace(state.x + 50, 0)[0] == -np.inf


def test_the_stand_in_is_exact_for_a_quadratic():
    _, laplace, state = beside_the_summit("quadratic")
    held, theta = laplace.held(state), state.x + np.array([0.5, -0.4, 0.3])
    assert_allclose(held(theta, 0)[0] - held(state.x, 0)[0], laplace(theta, 0)[0] - state.value, rtol=1e-8)
    assert_allclose(held.mode(theta)[0], laplace.solved(theta).beta, atol=1e-8)


def test_a_damped_step_moves_a_weight_by_at_most_2():
    gradient = np.array([6.0, 6.0, -6.0, 6.0])
    assert_allclose(-gradient / _damped(np.diag([-0.5, -0.5, 0.5, -12.0]), gradient, 1).diagonal(), [12, 2, -2, 0.5])


@pytest.mark.parametrize("name", ["quadratic", "tensor"])
def test_one_factorisation_gives_the_whole_curve_along_a_weight(name):
    integral, laplace, state = beside_the_summit(name)
    held, weights = laplace.held(state), integral.weights
    theta, grid = state.x[-held.size :], np.array([0.1, 1.0, 3.0, 6.0])
    curves = smoothness_scan._curves(
        held, weights.parts[0], 0, theta, weights.spans[0], integral.inner.cumsum() - 1, grid
    )
    wanted = [held(np.r_[value, theta[1:]], 0)[0] - held(theta, 0)[0] for value in grid]
    assert_allclose(np.sum(curves, axis=0), wanted, rtol=1e-6)


@pytest.mark.parametrize(
    ("curve", "here", "peak"),
    [
        ([0, 1, 2, 1, 0], 2, None),
        ([0, 1, 2, 3, 4], 1, None),
        ([5, 4, 4, 4, 4], 0, None),
        ([5, 4, 4.5, 4.2], 0, 2),
        ([5, 2, 3.5, 1], 0, None),
        ([6, 1, 5, 1, 7, 2], 2, 4),
        ([8, 1, 5, 1, 7, 2], 2, 0),
        ([5, 4.9999, 5.0001, 3], 0, None),
    ],
)
def test_another_peak_lies_beyond_a_valley(curve, here, peak):
    assert smoothness_scan._other_peak(np.array(curve, float), here) == peak


@pytest.mark.parametrize("name", ["smooths", "quadratic"])
def test_a_single_maximum_has_no_rivals(name):
    integral, summit = searched(name)
    held = summit.laplace.held(summit.state)
    theta = summit.state.x[-held.size :]
    assert list(smoothness_scan.rival_weights(held, integral.weights, theta, integral.inner, 240)) == []


def exact_loglik(intercept, sd):
    def of_group(events):
        def integrand(z):
            u = intercept + sd * z
            return np.exp(events * u - 12 * np.logaddexp(0, u) - z**2 / 2) / np.sqrt(2 * np.pi)

        return np.log(integrate.quad(integrand, -10, 10, epsabs=0)[0])

    return sum(map(of_group, DATA.groupby("g").event.sum()))


def test_the_corrections_are_the_gap_to_the_true_likelihood_and_the_shift_its_slope():
    integral, summit = searched("binary")
    model, weights, inner, state = integral.objective.model, integral.weights, integral.inner, summit.state

    def gap(x):
        sd = np.sqrt(weights.parts[0].covariance(x[1:])[0, 0])
        return exact_loglik(x[0], sd) - summit.laplace(x, 0)[0]

    assert_allclose(laplace_error._corrections(model, weights, inner, state).sum(), gap(state.x), rtol=0.05)
    covariance = np.linalg.inv(-summit.laplace.hessian(state, np.ones(2, bool)))
    wanted = abs(gap(state.x + 0.25 * covariance[1] / np.sqrt(covariance[1, 1])) - gap(state.x)) / 0.25
    assert_allclose(
        laplace_error.laplace_shift(summit.laplace, model, weights, inner, state, covariance), wanted, rtol=0.15
    )

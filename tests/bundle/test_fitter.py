"""The exported fitter from no start, on columns and responses in awkward units."""

import ctypes

import numpy as np
import pytest
from bundles import addresses, library
from numpy.testing import assert_allclose

import glmgen as gg


def fitted(model, designs, y):
    slots, size = len(designs), sum(X.shape[1] for X in designs)
    pointers = ctypes.c_void_p * slots
    members = [("n", ctypes.c_size_t), *((name, ctypes.c_void_p) for name in ("y", "known", "weights"))]
    members += [("columns", ctypes.c_size_t * slots), ("x", pointers), ("offset", pointers)]
    data = type("Data", (ctypes.Structure,), {"_fields_": members})(len(y), y.ctypes.data)
    data.columns[:], data.x[:] = [X.shape[1] for X in designs], [X.ctypes.data for X in designs]
    beta, covariance, result = np.zeros(size), np.zeros((size, size)), np.zeros(3)
    workspace = np.zeros(model.model_workspace(ctypes.byref(data)))
    status = model.model_fit(ctypes.byref(data), 100, *addresses(beta, covariance, result, workspace))
    return status, beta, np.sqrt(covariance.diagonal())


@pytest.mark.parametrize(
    ("family", "draw", "units"),
    [
        (gg.families.gaussian(), lambda random, mean: 100 + mean + random.normal(size=len(mean)), (1e-7, 1, 1e9)),
        (gg.families.gamma(mu="inverse"), lambda random, mean: random.gamma(3, mean), (1e-7, 1, 1e9)),
        (gg.families.poisson(), lambda random, mean: random.poisson(mean), (1, 10**6)),
    ],
    ids=["gaussian", "gamma", "poisson"],
)
@pytest.mark.slow
def test_timestamps_and_any_units(family, draw, units, tmp_path):
    gg.export(family, tmp_path, name="model")
    model, random = library(tmp_path, "model", "-O1"), np.random.default_rng(0)
    plain = np.c_[np.ones(500), random.integers(0, 1024, (500, 2)) / 1024]
    awkward, others = plain * [1, 1024, 2.0**-30] + [0, 1.7e9, 0], [np.ones((500, 1))] * (len(family.links) - 1)
    for unit in units:
        y = 1.0 * unit * draw(random, np.exp(plain @ [1, 0.5, -0.5]))
        truth = gg.fit_matrix(family, plain, y)
        status, beta, errors = fitted(model, [awkward, *others], y)
        scales = [1024, 2.0**-30, *[1] * len(others)]
        assert status == 0
        assert_allclose(beta[1:] * scales, truth.coef[1:], rtol=1e-6)
        assert_allclose(errors[1:] * scales, truth.stderr[1:], rtol=1e-6)

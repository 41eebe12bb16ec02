"""Smoothing parameters, and the tests of smooths with their fractional ranks, against mgcv's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pinned_files import ROWS, VALUES, read_data

import glmgen as gg

pytestmark = pytest.mark.filterwarnings("ignore:the basis of")
CURVES = read_data("curves")
MODELS = {
    "gaussian": ("uneven ~ s(x) + s(hour, k=5)", "gaussian"),
    "poisson": ("faint ~ s(x)", "poisson"),
    "given": ("y ~ s(x, sp=40) + s(hour, k=5, sp=0.3)", "gaussian"),
    "given_counts": ("count ~ te(x, z, k=4, sp=[2, 30])", "poisson"),
    "given_quasi": ("count ~ s(x, sp=200)", "quasipoisson"),
}


@pytest.mark.parametrize("name", MODELS)
def test_glm_is_mgcvs(name):
    formula, family = MODELS[name]
    fit, expected = gg.glm(formula, CURVES, family=family), VALUES["smooth_tests"][name]
    table = np.array(expected["table"])
    assert_allclose(fit.predict()[:ROWS], expected["fitted"], atol=1e-4)
    assert_allclose(fit.smooths[["edf", "df"]], table[:, :2], atol=2e-3)
    # mgcv prints the statistic for one of two arbitrary signs, which matters if it is small. Its quasi dispersion is
    # Fletcher's.
    is_large = table[:, 3] < 1e-4
    assert_allclose(fit.smooths.statistic[is_large], table[is_large, 2], rtol=0.1)
    assert_allclose(fit.smooths.p, table[:, 3], rtol=0.01, atol=2e-6)


@pytest.mark.parametrize("name", ["gaussian", "given"])
def test_fit_has_the_same_curve_as_glm(name):
    fit = gg.fit("gaussian", MODELS[name][0], CURVES)
    assert_allclose(fit.predict()[:ROWS], VALUES["smooth_tests"][name]["fitted"], atol=1e-4)
    assert fit.smooths.columns.name == "F"


def test_the_smoothness_is_in_mgcvs_units_and_can_be_given_back():
    fit = gg.fit("poisson", "faint ~ s(x)", CURVES)
    assert_allclose(fit.smoothness, VALUES["smooth_tests"]["poisson"]["sp"], rtol=2e-3)
    assert_allclose(fit.update(formula=f"faint ~ s(x, sp={fit.smoothness.iloc[0]})").coef, fit.coef, atol=1e-7)

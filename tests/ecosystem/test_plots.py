import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import mixed
from scipy import stats

import glmgen as gg

plt.switch_backend("Agg")
DATA = mixed().replace({"g": {"c": r"$\nonsense{$"}})


@pytest.fixture(autouse=True)
def every_figure_draws():
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO())
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return gg.fit("poisson", "count ~ x + g", DATA)


def test_the_trace(fit):
    assert_allclose(gg.plots.trace(fit).axes[0].lines[0].get_ydata(), [row.value for row in fit.trace])


def test_coefficients_with_their_labels_as_text(fit):
    (axes,) = gg.plots.coefficients(fit, 0.9).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == [term for _, term in fit.names[1:]]
    assert_allclose(np.array(axes.collections[0].get_segments())[:, :, 0], fit.conf_int(0.9)[1:])


def test_residuals_far_in_the_tail_are_drawn_where_they_are():
    fit = gg.fit("poisson", "count ~ x", DATA.assign(count=np.r_[60, DATA["count"][1:]]))
    largest = gg.plots.residuals(fit).axes[1].lines[-1].get_ydata().max()
    low, high = stats.norm.isf(stats.poisson.sf([59, 60], fit.predict()[0]))
    assert 10 < low < largest < high


def test_only_a_region_that_is_not_concave_is_marked():
    assert not gg.plots.base_function("geometric").axes[2].collections
    (shade,) = gg.plots.base_function(gg.families.bernoulli("cauchit"), 1).axes[2].collections
    # h = 0 where 2u·(π/2 + atan u) = -1.
    assert shade.get_paths()[0].vertices[:, 0].max() == pytest.approx(-0.429, abs=0.03)
    assert len(gg.plots.base_function("gaussian").axes) == 6


def test_a_missing_extra_is_named(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"matplotlib.*\[plots\]"):
        gg.plots.trace(fit)
    monkeypatch.undo()


def test_curves_are_the_fits_own():
    data = mixed()
    fit = gg.fit("gamma", "positive ~ s(x) + g", data)
    x, curve = gg.plots.terms(fit, "s(x)").axes[0].lines[1].get_data()
    assert np.ptp(fit.predict({"x": x, "g": "a"}, "link")[:, 0] - curve) < 1e-12
    x, median = gg.plots.centiles(fit, "x", [0.5], at={"g": "b"}).axes[0].lines[-1].get_data()
    np.testing.assert_allclose(fit.cdf(np.array(median), {"x": x, "g": "b"}), 0.5)
    times, shares = gg.plots.survival(fit, by="g").axes[0].lines[2].get_data()
    np.testing.assert_allclose(shares, fit.survival(list(times), {"x": [data.x.mean()], "g": "c"})[0])


def test_checks_show_the_rows_and_ratios_their_references():
    data = mixed()
    fit = gg.fit("poisson", "count ~ x + g", data)
    assert gg.plots.rootogram(fit).axes[0].patches[0].get_height() == pytest.approx(np.sqrt((data["count"] == 0).sum()))
    assert gg.plots.leverage(fit).axes[0].texts[0].get_text() == str(fit.influence().cooks_distance.idxmax())
    assert "g: a (reference)" in [
        x.get_text() for x in gg.plots.coefficients(fit, exponentiate=True).axes[0].get_yticklabels()
    ]
    assert "Pearson" in gg.plots.residuals(gg.glm("count ~ x", data, family="quasipoisson")).get_suptitle()
    assert len(gg.plots.path(gg.fit_path("poisson", "count ~ x + g", data, n_alphas=5, cv=2)).axes) == 2


def test_smooths_show_their_rows():
    random = np.random.default_rng(0)
    data = dict(zip("xzv", random.random((3, 200)), strict=True))
    data["y"] = np.sin(4 * data["x"]) + data["v"] * data["z"] ** 2 + 0.1 * random.normal(size=200)
    fit = gg.fit("gaussian", "y ~ s(x) + s(z, by=v) + ti(x, z)", data)
    curve, by_number, surface = gg.plots.terms(fit, residuals=True).axes

    _, points, rug = curve.collections
    partial = fit.predict(kind="terms")["s(x)"] + fit.residuals("response")
    np.testing.assert_allclose(points.get_offsets(), np.c_[data["x"], partial], atol=1e-10)
    assert len(rug.get_segments()) == 200 and len(surface.lines[0].get_xdata()) == 200
    z, slopes = by_number.lines[-1].get_data()
    np.testing.assert_allclose(slopes, fit.predict({"x": z, "z": z, "v": 1 + 0 * z}, "terms")["s(z, by=v)"], atol=1e-10)
    assert "bands" not in gg.plots.terms(fit, "ti(x, z)").get_suptitle()

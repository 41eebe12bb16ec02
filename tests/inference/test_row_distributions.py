"""Each row's distribution, where classes have labels, rows are truncated, or an effect is infinite."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import mixed
from scipy import stats

import glmgen as gg

DATA = mixed(400)
DATA["stars"] = pd.Categorical(np.array([2, 4, 10])[np.digitize(DATA.real, [-0.5, 1])], ordered=True)


def test_a_number_that_labels_a_class_is_read_as_that_class():
    fit = gg.fit("ordinal", "stars ~ x", DATA)
    shares = fit.predict(DATA[:4], "probabilities")
    assert_allclose(fit.density([2, 4, 10], DATA[:4]), shares, rtol=1e-10)
    assert_allclose(fit.cdf([2, 4, 10], DATA[:4]), shares.cumsum(axis=1))
    with pytest.raises(gg.DataError, match="1 is not among the classes"):
        fit.cdf(1)
    assert set(fit.quantile(0.5, labels=True)) == {2, 4, 10}
    with pytest.warns(gg.GlmgenWarning, match="codes"):
        fit.predict(DATA[:4])


def test_a_left_truncated_curve_is_1_until_entry_and_then_falls():
    data = DATA.assign(entry=0.5 * DATA.z / 3).query("positive > entry")
    fit = gg.fit(gg.truncated("weibull", lower="entry"), "positive ~ x", data, known={"entry": "entry"})
    row, times = data[:1].assign(entry=0.8), [0.1, 0.8, 1.0, 2.0]
    parameters = fit.predict(row, "parameters").iloc[0]
    law = stats.weibull_min(parameters.iloc[1], scale=parameters.iloc[0])
    assert_allclose(np.ravel(fit.survival(times, row)), np.minimum(law.sf(times) / law.sf(0.8), 1), rtol=1e-9)
    assert_allclose(np.ravel(fit.cdf(times, row)), np.maximum(1 - law.sf(times) / law.sf(0.8), 0), atol=1e-12)


def test_an_infinite_effect_predicts_its_limit():
    data = DATA.assign(count=DATA["count"] * (DATA.firm != 3))
    with pytest.warns(gg.SeparationWarning):
        fit = gg.fit("poisson", "count ~ x", data, absorb="firm")
    row = {"x": [0.0], "firm": [3]}
    assert fit.predict(row, "link")[0] == -np.inf and fit.predict(row)[0] < 1e-16


def test_a_negative_variance_from_two_clusterings_is_nan_with_a_warning():
    rows, columns = np.divmod(np.arange(64) % 16, 4)
    noise = np.random.default_rng(0).normal(0, 0.01, 64)
    fit = gg.fit("gaussian", "y ~ 1", {"y": (-1.0) ** (rows + columns) + noise, "a": rows, "b": columns})
    with pytest.warns(gg.GlmgenWarning, match="negative"):
        assert np.isnan(fit.table(cluster=["a", "b"]).stderr.iloc[0])


def test_truncation_and_censoring_commute():
    data, rows = DATA.query("positive < 2"), {"x": [0.0, 1.0]}
    first, second = (
        gg.fit(family, "positive ~ x", data, known={"event": "event"})
        for family in (gg.truncated(gg.censored("weibull"), upper=2), gg.censored(gg.truncated("weibull", upper=2)))
    )
    assert_allclose([*first.coef, *first.quantile(0.5, rows)], [*second.coef, *second.quantile(0.5, rows)])


def test_a_quantile_among_ties_is_warned_of():
    with pytest.warns(gg.GlmgenWarning, match=f"{(DATA['count'] == 2).sum()} observations tie"):
        assert_allclose(gg.fit(gg.families.asymmetric_laplace(0.6), "count ~ 1", DATA).coef[0], 2)

"""Surv(…) on a formula's left, against likelihoods that are written out with SciPy."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmgen as gg


def lifetimes(n=300):
    random = np.random.default_rng(3)
    x, entry, end = random.normal(size=n), random.uniform(0, 0.5, n), random.uniform(0.6, 5, n)
    life = random.gamma(3, np.exp(0.5 + 0.4 * x) / 3)
    data = pd.DataFrame({"x": x, "entry": entry, "time": np.minimum(life, end), "event": (life < end).astype(int)})
    data["status"], data["label"] = data.event + 1, np.where(life < end, "dead", "alive")
    data["low"] = np.where(life < 1, np.nan, np.where(x > 1, life, np.minimum(np.floor(life), 4)))
    data["high"] = np.where((x > 1) & (life >= 1), life, np.where(life > 4, np.nan, np.ceil(life)))
    return data[data.time > data.entry].reset_index(drop=True)


DATA = lifetimes()


def law_of(fit):
    mean, dispersion = fit.predict(DATA, "parameters").to_numpy().T
    return stats.gamma(1 / dispersion, scale=mean * dispersion)


def right(law):
    return np.where(DATA.event, law.logpdf(DATA.time), law.logsf(DATA.time))


def between(law):
    share = law.cdf(DATA.high.fillna(np.inf)) - law.cdf(DATA.low.fillna(0))
    return np.log(np.where(DATA.low == DATA.high, law.pdf(DATA.low), share))


LIKELIHOODS = {
    "Surv(time)": lambda law: law.logpdf(DATA.time),
    "Surv(time, event)": right,
    "Surv(time, status)": right,
    "Surv(time, label == 'dead')": right,
    "Surv(time, event, type='left')": lambda law: np.where(DATA.event, law.logpdf(DATA.time), law.logcdf(DATA.time)),
    "Surv(entry, time, status)": lambda law: right(law) - law.logsf(DATA.entry),
    "Surv(low, high, type='interval2')": between,
}


@pytest.mark.parametrize("left", LIKELIHOODS)
def test_the_likelihood_and_the_predictions_are_the_lifetimes(left, tmp_path):
    fit = gg.fit("gamma", f"{left} ~ x", DATA)
    law = law_of(fit)
    assert fit.converged and fit.n_dropped == 0
    assert_allclose(fit.loglik, LIKELIHOODS[left](law).sum(), rtol=1e-10)

    fit.save(tmp_path / "model.json")
    for model in (fit, gg.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        new = DATA[["x"]]
        assert_allclose(model.predict(new), law.mean(), rtol=1e-9)
        assert_allclose(model.hazard(2.0, new), law.pdf(2) / law.sf(2), rtol=1e-9)
        assert_allclose(model.log_score(DATA), LIKELIHOODS[left](law).mean(), rtol=1e-9)


def test_new_rows_keep_the_coding_of_events():
    fit = gg.fit("gamma", "Surv(time, status) ~ x", DATA)
    assert_allclose(fit.log_score(DATA[DATA.status == 1]), right(law_of(fit))[DATA.status == 1].mean(), rtol=1e-9)


def test_residuals_allow_for_late_entry():
    fit = gg.fit("gamma", "Surv(entry, time, event) ~ x", DATA)
    law, is_seen = law_of(fit), DATA.event == 1
    want = stats.norm.isf(law.sf(DATA.time) / law.sf(DATA.entry))
    assert_allclose(fit.residuals("quantile", seed=0)[is_seen], want[is_seen], atol=1e-8)


@pytest.mark.parametrize("left", ["Surv(time, status)", "Surv(low, high, type='interval2')"])
def test_partitions_agree_on_the_coding(left):
    parts = dd.from_pandas(DATA.sort_values("status", ignore_index=True), npartitions=6)
    assert_allclose(gg.fit("gamma", f"{left} ~ x", parts).coef, gg.fit("gamma", f"{left} ~ x", DATA).coef, atol=1e-6)


@pytest.mark.parametrize(
    ("left", "named"),
    [
        ("Surv(time, event * 3)", "Code the events"),
        ("Surv(time, label)", "label"),
        ("Surv(time, event, type='mstate')", "Write Surv"),
        ("Surv(time, entry, event)", "entry"),
        ("Surv(high, low, type='interval2')", "row"),
    ],
)
def test_a_mistake_is_named(left, named):
    with pytest.raises(gg.DataError, match=named):
        gg.fit("gamma", f"{left} ~ x", DATA)


def test_glm_points_to_fit():
    with pytest.raises(gg.DataError, match=r"fit\b"):
        gg.glm("Surv(time, event) ~ x", DATA, family="gamma")


@pytest.mark.parametrize("left", ["Surv(entry, time, event)", "Surv(time, event, type='left')"])
def test_fits_that_are_censored_in_other_ways_do_not_compare(left):
    small = gg.fit("gamma", "Surv(time, event) ~ 1", DATA)
    with pytest.raises(gg.DataError, match="censoring or late entry"):
        small.lr_test(gg.fit("gamma", f"{left} ~ x", DATA))
    assert len(gg.compare(small, gg.fit("weibull", "Surv(time, status) ~ x", DATA))) == 2

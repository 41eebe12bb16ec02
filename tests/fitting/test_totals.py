"""A fit says when its density does not total 1, and names the likely slip. A right density hears nothing."""

import re

import numpy as np
import pytest
import sympy as sp
from scipy import stats
from sympy import Eq, Piecewise, exp, factorial, log

import glmgen as gg
from glmgen.distributions import totals

y, m, s, p, d, x = sp.symbols("y m s p d x")
POSITIVE, COUNTS = stats.gamma(1.5).rvs(200, random_state=0), stats.poisson(1.2).rvs(200, random_state=0)
POISSON, BELL = m**y * exp(-m) / factorial(y), exp(-(((y - m) / s) ** 2) / 2) / sp.sqrt(2 * sp.pi)


def fitted(values, support, columns=None, known=None, **form):
    formula = form.get("density", form.get("log_density"))
    links = {symbol: link for symbol, link in {m: "log", s: "log", p: "logit"}.items() if formula.has(symbol)}
    family = gg.Family("mine", response=y, support=support, links=links, known=known or {}, **form)
    return gg.fit(family, "y ~ 1", {"y": values}, known=columns)


@pytest.mark.parametrize(
    ("values", "support", "form", "named"),
    [
        (POSITIVE, "positive", {"density": m**2 * (1 + y) * exp(-m * y)}, "normalising constant"),
        (POSITIVE, "positive", {"density": 3 * m * exp(-m * y)}, "totals 3, .* factor of 1/3 "),
        (POSITIVE, "real", {"density": BELL}, "factor of 1/s seems"),
        (POSITIVE, "real", {"log_density": -(((y - m) / s) ** 2) / 2}, "factor of 1/s,"),
        (POSITIVE, "positive", {"log_density": -y / s}, r"-log\(s\)"),
        (COUNTS, "count", {"log_density": POISSON}, "as density="),
        (COUNTS + 1, "positive count", {"density": POISSON}, "with the value 0"),
        (COUNTS + 1, "positive count", {"log_density": y * log(m) - m - sp.loggamma(y + 1)}, "with the value 0"),
        (COUNTS, "count", {"density": Piecewise((p + (1 - p) * POISSON, y == 0), ((1 - p) * POISSON, True))}, r"Eq\(y"),
    ],
)
def test_a_slip_is_named(values, support, form, named):
    with pytest.warns(gg.GlmgenWarning) as said:
        fit = fitted(values, support, **form)
    words = " ".join(str(warning.message) for warning in said)
    assert re.search(named, words) and "simpler family" not in words
    assert "global" not in str(fit.summary())


@pytest.mark.parametrize(
    ("values", "support", "form"),
    [
        (COUNTS, "count", {"log_density": y * log(m) - m}),
        (POSITIVE, "real", {"log_density": -(((y - m) / s) ** 2) / 2 - log(s)}),
        (POSITIVE, "real", {"density": 0.39894 * exp(-(((y - m) / s) ** 2) / 2) / s}),
        (POSITIVE, "real", {"density": exp(-((y - m) ** 2)), "working": True}),
        (
            np.r_[0, 0, POSITIVE],
            "nonnegative",
            {"density": Piecewise((p, Eq(y, 0)), ((1 - p) * m * exp(-m * y), True))},
        ),
    ],
)
def test_a_right_density_or_a_loss_hears_nothing(values, support, form):
    assert fitted(values, support, **form).converged


def test_censoring_by_hand_hears_nothing():
    fit = fitted(np.minimum(POSITIVE, 2), "positive", {"d": POSITIVE < 2}, {d: "binary"}, density=m**d * exp(-m * y))
    assert np.exp(fit.coef[0]) == pytest.approx((POSITIVE < 2).sum() / np.minimum(POSITIVE, 2).sum())


def test_a_joint_density_predicts_no_conditional_in_silence():
    joint = POISSON * s**x * exp(-s) / factorial(x)
    with pytest.warns(gg.GlmgenWarning, match="joint density with x"):
        fit = fitted(COUNTS, "count", {"x": COUNTS[::-1]}, {x: "count"}, density=joint)
    with pytest.warns(gg.GlmgenWarning, match="total"), pytest.raises(gg.DataError, match="total"):
        fit.predict()


def test_a_right_family_is_checked_once(monkeypatch):
    fitted(COUNTS, "count", density=POISSON)
    totals._is_blameless.cache_clear()
    monkeypatch.delattr(totals, "Measure")
    assert fitted(COUNTS + 1, "count", density=POISSON).converged


def test_a_wrong_term_in_a_log_density_with_a_location():
    with pytest.warns(gg.GlmgenWarning, match="factor of s"):
        fitted(POSITIVE, "real", log_density=-(((y - m) / s) ** 2) / 2 - 2 * log(s))


def test_a_cdf_that_contradicts_its_density():
    family = gg.Family(
        "mine", density=m * exp(-m * y), cdf=1 - exp(-y / m), response=y, support="positive", links={m: "log"}
    )
    with pytest.warns(gg.GlmgenWarning, match="not the total of its density"):
        gg.fit(family, "Surv(y, y < 2) ~ 1", {"y": POSITIVE})


def test_censoring_needs_the_terms_in_the_response_alone():
    family = gg.Family("mine", log_density=y * log(m) - m, response=y, support="count", links={m: "log"})
    with pytest.raises(gg.DataError, match="whole density"):
        gg.fit(family, "Surv(y, y < 2) ~ 1", {"y": COUNTS})

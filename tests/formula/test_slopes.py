"""An average slope is that of the predictions, for every function that a term can hold. A threshold gets a contrast."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmgen as gg
from glmgen.formula.derivatives import _OF_ONE, _OF_TWO

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RANDOM.uniform(0.15, 0.85, 300), "z": RANDOM.uniform(0.2, 0.9, 300)})
DATA["g"], DATA["age"] = RANDOM.choice(["a", "b"], 300), RANDOM.integers(20, 80, 300).astype(float)
DATA["y"] = RANDOM.poisson(np.exp(1 + np.sin(4 * DATA.x) + DATA.x * DATA.z + 0.3 * (DATA.age > 50)))
INSIDE = DATA[(DATA.x > 0.2) & (DATA.x < 0.8)]
SPELT_OTHERWISE = {
    "arccosh": "np.arccosh(1 + x)",
    "as_numeric": "as.numeric(x)",
    "caret": "I(x ^ z) + I(z ^ x)",
    "exp10": "exp10(x)",
    "expit": "plogis(x)",
    "logit": "qlogis(x)",
    "add": "I(x + z)",
    "subtract": "I(z - x) + I(x**2 - z)",
}
OF_FUNCTIONS = [SPELT_OTHERWISE.get(name, f"np.{name}(x)") for name in _OF_ONE]
OF_FUNCTIONS += [
    SPELT_OTHERWISE.get(name, f"np.{name}(x, z) + np.{name}(z**2, x)") for name in _OF_TWO if name != "mod"
]
OTHERS = [
    "log(x)", "log(x + 1, 2 + x)", "np.clip(x, 0.3, z)", "np.where(z > 0.5, x**2, -x)",
    "x.fillna(0)", "x.astype(float)",
    "scale(x)", "center(x):g", "poly(x, 3)", "poly(x, 3, raw=True)", "bs(x, df=5)", "ns(x, df=4)", "0 + cr(x, df=4)",
    "0 + cc(x, df=4)", "x * z * g", "poly(log(x), 2):z", "x + offset(log(x))", "np.sinc(x)", "s(x)", "s(x, by=g) + g",
    "s(z, by=x)", "te(x, z, k=4)", "s(x, bs='cc')",
]  # fmt: skip


def mean_at(fit, data, **columns):
    return fit.predict(data.assign(**columns)).mean()


@pytest.mark.parametrize("terms", OF_FUNCTIONS + OTHERS)
@pytest.mark.filterwarnings("ignore:the basis of")
def test_a_slope_is_that_of_the_predictions(terms):
    fit, step = gg.fit("poisson", f"y ~ {terms}", DATA), 1e-6
    wanted = (mean_at(fit, INSIDE, x=INSIDE.x + step) - mean_at(fit, INSIDE, x=INSIDE.x - step)) / (2 * step)
    assert_allclose(fit.marginal_effects("x", INSIDE).estimate["x"], wanted, rtol=1e-6, atol=1e-7)


def test_the_error_of_a_slope_is_the_delta_methods():
    fit = gg.fit("poisson", "y ~ sqrt(x) * z", DATA)
    X = np.c_[np.ones(300), np.sqrt(DATA.x), DATA.z, np.sqrt(DATA.x) * DATA.z]
    moves = np.c_[np.zeros(300), 0.5 / np.sqrt(DATA.x), np.zeros(300), 0.5 * DATA.z / np.sqrt(DATA.x)]
    gradient = np.exp(X @ fit.coef) @ (moves + (moves @ fit.coef)[:, None] * X) / 300
    assert_allclose(fit.marginal_effects("x").stderr["x"], np.sqrt(gradient @ fit.cov() @ gradient), rtol=1e-7)


def test_a_slope_is_exact_where_a_variable_spans_many_powers_of_ten():
    data = DATA.assign(income=10 ** np.linspace(-3, 7, 300))
    fit = gg.fit("poisson", "y ~ log(income)", data)
    wanted = np.mean(fit.predict() * fit.coef[1] / data.income)
    assert_allclose(fit.marginal_effects().estimate["income"], wanted, rtol=1e-12)


@pytest.mark.parametrize(
    ("terms", "label", "below", "above"),
    [
        ("I(age > 50)", "age: above 50 - 50", 50, 50.5),
        ("I(age >= 50)", "age: 50 - below 50", 49.5, 50),
        ("C(pd.cut(age, [0, 50, 100]))", "age: above 50 - 50", 50, 50.5),
    ],
)
def test_a_threshold_gets_a_contrast(terms, label, below, above):
    fit = gg.fit("poisson", f"y ~ x + {terms}", DATA)
    table = fit.marginal_effects("age")
    assert list(table.index) == [label]
    assert_allclose(table.estimate[label], mean_at(fit, DATA, age=above) - mean_at(fit, DATA, age=below), rtol=1e-10)


def test_a_jump_beside_a_slope_gets_both_and_a_hinge_only_the_slope():
    both = gg.fit("gaussian", "y ~ age + I(age > 50.5)", DATA)
    assert_allclose(both.marginal_effects().estimate, both.coef[1:3], rtol=1e-9)
    hinge = gg.fit("gaussian", "y ~ I((age > 50.5) * (age - 50.5))", DATA)
    assert_allclose(hinge.marginal_effects().estimate, [hinge.coef[1] * np.mean(DATA.age > 50.5)], rtol=1e-9)


def test_many_steps_get_the_contrast_of_the_ends_or_a_warning():
    steps = gg.fit("gaussian", "y ~ np.floor(age)", DATA)
    assert_allclose(steps.marginal_effects().estimate, [steps.coef[1] * np.ptp(DATA.age)], rtol=1e-9)
    with pytest.warns(gg.GlmgenWarning, match="moves by steps with x"):
        gg.fit("gaussian", "y ~ x + I(x > z)", DATA).marginal_effects("x")


def test_an_infinite_slope_is_refused():
    with pytest.raises(gg.DataError, match="infinitely steep"):
        gg.fit("poisson", "y ~ sqrt(age - 20)", DATA).marginal_effects()

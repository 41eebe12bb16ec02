"""What a term learns from the data is the same for counts as for repeated rows, and ignores rows that count 0."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import mixed

import glmgen as gg

DATA = mixed(150).assign(w=lambda d: (d.w - 1) * (1 + 2 * (d.x > 0)))
REPEATED = DATA.loc[DATA.index.repeat(DATA.w)]
TERMS = [
    "scale(x)", "center(x)", "poly(x, 3)", "ns(x, df=3)", "0 + cr(x, df=4)", "I(x - x.mean())",
    "I(x / x.std())", "I(x / np.var(x))", "I(x / x.sum())", "I(x > x.median())", "I(x - x.quantile(0.31))",
    "I(x - x.min())", "I(x / x.max())", "I(x * len(x))", "scale(log(z)):g", "s(x, k=5)",
]  # fmt: skip


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.filterwarnings("ignore:the basis of")
def test_counts_equal_repeated_rows(term):
    counted = gg.fit("poisson", f"count ~ {term}", DATA, freq_weights="w")
    repeated = gg.fit("poisson", f"count ~ {term}", REPEATED)
    assert_allclose(counted.design(REPEATED), repeated.design(REPEATED), atol=1e-9)
    assert_allclose(counted.coef, repeated.coef, atol=1e-4 if term.startswith("s(") else 1e-8)


def test_a_spline_reaches_the_rows_that_count_0():
    data = DATA.assign(x=np.where(DATA.w == 0, 3 * DATA.x, DATA.x))
    counted = gg.fit("poisson", "count ~ bs(x, df=5)", data, freq_weights="w")
    assert_allclose(counted.predict(REPEATED), gg.fit("poisson", "count ~ bs(x, df=5)", REPEATED).predict(), rtol=1e-7)


def test_sampling_weights_give_the_weighted_mean_in_any_units():
    for unit in (1e-4, 0.37, 1e7):
        fit = gg.fit("poisson", "count ~ center(x)", DATA.assign(w=unit * DATA.w), freq_weights="w")
        assert_allclose(fit.design({"x": [0.0]}).iloc[0, 1], -np.average(DATA.x, weights=DATA.w), rtol=1e-12)

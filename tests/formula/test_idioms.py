"""What Python's, pandas' and R's users write out of habit. Expected columns are written out."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from designs import columns_of
from numpy.testing import assert_allclose

import glmgen as gg

k = np.array([1, 2, 3, 4, 1, 2, 3, 4])
x = np.array([2.0, 1, 4, 3, 6, 5, 8, 9])
DATA = pd.DataFrame(
    {"y": [1.0, 3, 2, 5, 4, 7, 9, 6], "x": x, "k": k, "g": list("bbccddab"), "short": np.float32(k / 10)}
)
DATA["flags"], DATA["amount"] = pd.array([*k[:7], None], "Int64"), np.where(k == 2, np.nan, x)
DATA["born"] = [datetime.date(2020, 1, int(day)) for day in x]
DATA["iso"], DATA["when"] = DATA.born.astype(str), pd.to_datetime(DATA.born)
DATA["grade"] = pd.Categorical.from_codes([0, 0, 1, 1, 1, 2, 2, 2], ["lo", "mid", "hi"], ordered=True)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("k.isin([1] + [3])", k % 2),
        ("k.isin(c(0, 2) + 1)", k % 2),
        ("g.isin(['a'] + ['b'])", DATA.g < "c"),
        ("I(g == '%s' % 'b')", DATA.g == "b"),
        ("I(x * (k %in% c(1, 2)))", x * (k < 3)),
        ("pmin(x, k, 2.5)", np.clip(np.minimum(x, k), None, 2.5)),
        ("I(short > 0.3)", k > 3),
        ("short.isin([0.1, 0.3])", k % 2),
        ("I((flags & 2).fillna(0))", k & 2),
        ("ifelse(k == 2, 0, amount)", x * (k != 2)),
        *((f"I(({name} - {name}.min()).dt.days)", x - 1) for name in ("born", "iso", "when")),
        *((f"I({name}.dt.day + ({name} < {name}.max()))", np.minimum(x + 1, 9)) for name in ("born", "iso")),
    ],
)
def test_a_terms_column(term, expected, tmp_path):
    assert_allclose(columns_of(term, DATA)[:, 0], 1.0 * expected)
    fit = gg.glm(f"y ~ {term}", DATA)
    fit.save(tmp_path / "model.json")
    assert_allclose(gg.load(tmp_path / "model.json").predict(DATA[1:3]), fit.predict()[1:3])


@pytest.mark.parametrize(
    ("term", "said"),
    [
        ("I(x * k %in% c(1, 2))", "say with brackets"),
        ("sqrt(x, k)", "takes 1 argument"),
        ("as.integer(factor(k))", "of a factor"),
        ("as.numeric(when)", "say the unit"),
        ("I(k %% 2)", "write % and //"),
        ("I(x - mean(x, na.rm=TRUE))", "Leave out na.rm"),
        ("relevel(g, 'z')", "not among its levels"),
        ("C(relevel(g, 'z'), contr.sum)", "not among its levels"),
    ],
)
def test_refusals(term, said):
    with pytest.raises(gg.DataError, match=said):
        gg.glm(f"y ~ {term}", DATA)


def test_a_power_of_two_indicators_is_remarked_on():
    with pytest.warns(gg.GlmgenWarning, match="is a power"):
        gg.glm("y ~ I(a ^ b)", DATA.assign(a=k % 2, b=k // 3))


@pytest.mark.parametrize("formula", ["amount ~ y.cumsum()", "y.cumsum() ~ amount"])
def test_a_running_sum_does_not_step_over_dropped_rows_in_silence(formula):
    with pytest.warns(gg.GlmgenWarning, match="depends on other rows"):
        gg.glm(formula, DATA)


def test_a_function_that_needs_integers_is_given_them():
    assert_allclose(columns_of("last(k)", DATA, last=lambda v: v.astype(str).str[-1].astype(int))[:, 0], k)


def test_a_function_that_would_change_only_outliers_is_not_frozen():
    def winsorised(v):  # The formula names it.
        return v.clip(v.mean() - 3 * v.std(), v.mean() + 3 * v.std())

    with pytest.raises(gg.DataError, match="depends on all the rows"):
        gg.glm("y ~ winsorised(x)", DATA).predict(DATA)


def test_new_data_may_spell_a_value_in_another_type():
    fit = gg.glm("y ~ C(short) + when.dt.day", DATA)
    assert fit.names[1][1] == "C(short)[T.0.2]"
    assert_allclose(fit.predict({"short": [0.1], "when": [datetime.date(2020, 1, 2)]}), fit.predict()[:1])


@pytest.mark.parametrize(
    "term",
    [
        "I(grade == grade.max())",
        "I(amount.fillna(0) / len(amount))",
        "relevel(g, 'd')",
        "C(relevel(g, 'd'), contr.sum)",
    ],
)
def test_dask_agrees(term):
    local, parted = (gg.glm(f"y ~ {term}", data) for data in (DATA, dd.from_pandas(DATA, npartitions=4)))
    assert parted.names == local.names
    assert_allclose(parted.coef, local.coef)


def test_dask_rows_keep_their_places_when_they_are_renumbered():
    parted = dd.from_pandas(DATA, npartitions=3)
    fit = gg.fit("poisson", "y ~ x", parted.reset_index(drop=True), offset=parted.k)
    assert_allclose(fit.coef, gg.fit("poisson", "y ~ x", DATA, offset="k").coef)
    fit = gg.fit_matrix("poisson", parted[["x"]].reset_index(drop=True), parted.y)
    assert_allclose(fit.coef, gg.fit("poisson", "y ~ 0 + x", DATA).coef)

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from designs import design_of
from numpy.testing import assert_allclose
from samples import mixed

import glmgen as gg
from glmgen.data.frame import Frame

FORMULAS = [
    "1",
    "x + g + h",
    "0 + g + h",
    "g * h * x",
    "g:h",
    "x:g + z:h:g",
    "g / x",
    "(x + z + g) ** 2",
    "C(firm) + np.log(z) + I(x ** 2) + {x * z}",
    "C(g, contr.sum) * h + C(w, contr.poly)",
    "C(g, contr.treatment('b')):x + C(h, levels=['low', 'high'])",
    "C(g, contr.helmert):h + C(w, contr.SAS) + C(firm, contr.diff)",
    "C(g, {'first': [1, 0, -1], 'second': [0, 1, 1]})",
    "poly(x, 3):g + g:poly(z, 2):h",
    "bs(z, df=5) + scale(x) + center(exposure)",
    "bs(z, df=5, include_intercept=True) + cr(x, df=4)",
    "2.5:x + 3:g",
    "I(x > 0) + C(z > 2) + I(g == 'a')",
    "`a b` + np.exp(`a b`) + Q('a b'):g",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_names_and_columns_are_formulaics_for_old_and_new_rows(formula):
    data = mixed().assign(**{"a b": lambda d: d.z / 2})
    expected = formulaic.model_matrix(formula, data)
    terms, design = design_of(formula, data)
    assert terms.names == list(expected.columns)
    assert_allclose(design.dense_rows(0, len(data)), expected.to_numpy(float), atol=1e-12)
    again = terms.design(terms.values(Frame.of(data.iloc[5:7]))[0], 2).design
    assert_allclose(again.dense_rows(0, 2), expected.to_numpy(float)[5:7], atol=1e-12)


def test_each_term_knows_its_columns():
    terms = design_of("poly(x, 2) + g + g:h", mixed())[0]
    assert terms.spans == {"Intercept": slice(0, 1), "poly(x, 2)": slice(1, 3), "g": slice(3, 5), "g:h": slice(5, 8)}


def test_factors_stay_codes_and_numbers_are_not_copied():
    data = mixed()
    pieces = design_of("x + g * h + z:g", data)[1].pieces()
    assert np.shares_memory(pieces[1].values, data.x.to_numpy())
    assert all(piece.codes is not None for piece in pieces[2:])


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: pl.DataFrame(d.to_dict("list"), nan_to_null=True),
        lambda d: pl.DataFrame(d.to_dict("list")).with_columns(pl.col("g").cast(pl.Categorical)),
        lambda d: d.to_dict("list"),
        lambda d: d.convert_dtypes(),
        lambda d: d.astype(object),
        lambda d: d.astype({"g": pd.CategoricalDtype(["unused", "a", "b", "c"])}).set_axis([0] * len(d)),
    ],
)
def test_every_kind_of_frame_gives_the_same_fit(convert):
    data = mixed()
    data.loc[3, "x"] = np.nan
    fit, reference = gg.fit("poisson", "count ~ x + g", convert(data)), gg.fit("poisson", "count ~ x + g", data)
    assert (fit.names, fit.n_dropped) == (reference.names, 1)
    assert_allclose(fit.predict(convert(data)), reference.predict(data))


def test_one_mask_serves_every_input():
    data = mixed().astype({"w": float})
    offset = np.log(data.exposure.to_numpy())
    data.loc[0, "real"], data.loc[1, "g"], data.loc[2, "z"], data.loc[3, "w"], offset[4] = [np.nan] * 5
    data.loc[5, "share"] = np.nan  # Not in the model.
    options = {"formulas": {"phi": "~ scale(z)"}, "freq_weights": "w"}
    fit = gg.fit("gaussian", "real ~ g", data, offset=offset, **options)
    assert_allclose(fit.coef, gg.fit("gaussian", "real ~ g", data[5:], offset=offset[5:], **options).coef)
    assert "5 rows with missing values" in str(fit.summary())


def test_an_offset_term_and_the_dot():
    data = mixed()[["count", "x", "exposure"]]
    fit = gg.fit("poisson", "count ~ x + offset(log(exposure))", data)
    logged = data.assign(exposure=np.log(data.exposure))
    assert_allclose(fit.predict(data), gg.fit("poisson", "count ~ .", logged, offset="exposure").predict(logged))


def test_the_callers_functions_and_constants_are_frozen():
    data, power = mixed(), 2

    def halved(values):
        return values / 2

    fit = gg.fit("poisson", "count ~ halved(z ** power)", data)
    power += 1
    assert_allclose(fit.predict(data), gg.fit("poisson", "count ~ I(z ** 2)", data).predict(data))


def test_small_integers_do_not_wrap():
    data = mixed().assign(age=lambda d: (40 * d.z).astype(np.int8))
    formula = "count ~ I(age ** 2) + age:firm"
    narrow = gg.fit("poisson", formula, data.astype({"firm": np.int8, "count": np.uint8}))
    assert_allclose(narrow.coef, gg.fit("poisson", formula, data.astype({"age": float})).coef)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("count ~ exposrue", "Did you mean 'exposure'"),
        ("Count ~ x", "Did you mean 'count'"),
        ("count ~ log(exposur)", "Did you mean 'exposure'"),
        ("count ~ lg(z)", "function lg"),
        ("count ~ x +* z", "cannot read"),
        ("count ~ (x", "cannot read"),
        ("~ x", "one response"),
        ("2 + 1 ~ x", "uses no column"),
        ("count ~ x | z", "formulas="),
        ("count ~ log(x)", r"log\(x\) is nan in row 1"),
        ("count ~ log(g)", "cannot evaluate"),
        ("count ~ stray", "'n/a'"),
        ("count ~ day", "datetime"),
        ("g ~ x", "needs numbers"),
    ],
)
def test_a_mistake_is_named(formula, message):
    data = mixed().assign(day=pd.Timestamp("2020-01-01"), stray=["n/a", *range(299)])
    with pytest.raises(gg.DataError, match=message):
        gg.fit("poisson", formula, data)

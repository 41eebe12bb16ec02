"""Seeded properties of random formulas on random frames."""

import decimal
import pickle
import random
import warnings

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from designs import design_of
from numpy.testing import assert_allclose

import glmgen as gg

FACTORS = [
    "g",
    "h",
    "grade",
    "C(k)",
    "C(g, contr.sum)",
    "C(h, contr.treatment('v'))",
    "C(grade, contr.poly)",
    "C(flag)",
]
NUMBERS = ["x", "z", "k", "flag", "`a b`", "np.log(z)", "I(x**2)", "{x * z}", "I(x > 0)", "np.exp(x / 4)"]
TRANSFORMS = ["scale(x)", "center(z)", "poly(x, 2)", "bs(z, df=4)", "cr(x, df=3, constraints='center')"]
# formulaic lacks these, or gives them NumPy's meaning.
OURS = [
    *("I(k^2)", "I(big**3 / 1e18)", "I(flag + (x > 0))", "I(x - x.mean())", "I(z / max(z))", "I(k > k.median())"),
    *("ns(z, 3)", "sqrt(z)", "factor(k % 2)", "g.map({'a': 1, 'b': 4, 'c': 9})", "I(grade > 'low')"),
    *("C(id)", "ifelse(g == 'a', x, -k)", "x.clip(upper=x.quantile(0.8))", "I(g + h)", "I(-flag * big)"),
]  # fmt: skip
SEEDS = range(40)


def frame(seed, n=240):
    """Every number is exact in a float32 and in a decimal."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.integers(-200, 200, n) / 64, "z": rng.integers(16, 200, n) / 32})
    data["a b"], data["k"], data["big"] = (
        rng.integers(0, 99, n) / 8,
        rng.integers(1, 5, n),
        rng.integers(1, 9, n) * 10**6,
    )
    data["id"], data["flag"] = 10**18 + rng.integers(0, 3, n), rng.random(n) < 0.5
    data["g"], data["h"] = rng.choice(list("abc"), n), rng.choice(list("uv"), n)
    data["grade"] = pd.Categorical.from_codes(rng.integers(0, 3, n), ["low", "mid", "high"], ordered=True)
    return data.assign(y=rng.integers(8, 400, n) / 16)


def formula(seed, pool):
    rng = random.Random(seed)

    def part(depth):
        if depth == 0:
            return rng.choice(pool)
        left, right = part(rng.randrange(depth)), part(rng.randrange(depth))
        return rng.choice(["({} + {})", "({} + {})", "({} : {})", "({} * {})", "({} / {})", "({} + {})**2"]).format(
            left, right
        )

    return rng.choice(["", "", "0 + "]) + " + ".join(part(rng.randrange(3)) for _ in range(rng.randint(1, 3)))


def fitted(seed, data):
    with warnings.catch_warnings(action="ignore", category=gg.GlmgenWarning):  # Random terms are often aliased.
        return gg.glm(f"y ~ {formula(seed, FACTORS + NUMBERS + TRANSFORMS + OURS)}", data)


def assert_same_fit(fit, reference):
    assert fit.names == reference.names
    assert_allclose(fit.coef / reference.stderr, reference.coef / reference.stderr, rtol=1e-6, atol=1e-6)
    assert_allclose(fit.stderr, reference.stderr, rtol=1e-6)


def as_arrow(data):
    table = pa.table(data)
    for name, kind in {"x": pa.decimal128(12, 6), "id": pa.decimal128(19, 0)}.items():
        table = table.set_column(table.column_names.index(name), name, table[name].cast(kind))
    return table.set_column(table.column_names.index("g"), "g", table["g"].dictionary_encode())


def as_polars(data):
    types = {"grade": pl.Enum(["low", "mid", "high"]), "g": pl.Categorical, "z": pl.Decimal(12, 6), "k": pl.UInt8}
    return pl.DataFrame(data.to_dict("list")).cast(types)


FORMS = {
    "narrow": lambda d: d.astype({"x": np.float32, "z": np.float32, "k": np.int8, "big": np.int32, "id": np.uint64}),
    "nullable": lambda d: d.convert_dtypes(),
    "objects": lambda d: d.astype(object).assign(grade=d.grade, x=list(map(decimal.Decimal, d.x))),
    "categorical text": lambda d: d.astype({"h": "category"}),
    "Arrow dtypes": lambda d: as_arrow(d).to_pandas(types_mapper=pd.ArrowDtype),
    "Arrow table": as_arrow,
    "polars": as_polars,
    "lists": lambda d: d.to_dict("list") | {"grade": d.grade.array},
}


@pytest.mark.parametrize("seed", range(120))
def test_columns_are_formulaics_on_plain_doubles(seed):
    data, text = frame(seed, 60).astype({"k": float}), formula(seed, FACTORS + NUMBERS + TRANSFORMS)
    with warnings.catch_warnings(action="ignore", category=gg.GlmgenWarning):
        terms, design = design_of(text, data)
    expected = formulaic.model_matrix(text, data)
    assert terms.names == list(expected.columns), text
    assert_allclose(design.dense_rows(0, len(data)), expected.to_numpy(float), atol=1e-12, err_msg=text)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_fit_depends_on_no_dtype_or_library(seed):
    data = frame(seed)
    reference = fitted(seed, data)
    for form in FORMS.values():
        assert_same_fit(fitted(seed, form(data)), reference)
        assert_allclose(reference.predict(form(data[:20])), reference.predict()[:20], rtol=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_missing_values_are_the_same_in_every_library(seed):
    data = frame(seed).convert_dtypes()
    for row, name in enumerate(data):
        data.loc[row, name] = None
    reference = fitted(seed, data)
    used = ~np.isnan(reference.predict(data))
    for other in (
        data.astype(object).assign(grade=data.grade),
        pa.table(data),
        pl.from_pandas(data).cast({"grade": pl.Enum(["low", "mid", "high"])}),
    ):
        assert_same_fit(fitted(seed, other), reference)
    used[list(data).index("y")] = False
    assert_same_fit(fitted(seed, frame(seed)[used]), reference)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_fit_depends_on_no_row_order(seed):
    data = frame(seed)
    assert_same_fit(fitted(seed, data.sample(frac=1, random_state=seed)), fitted(seed, data))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("family", ["gaussian", "quasipoisson"])
def test_a_fit_depends_on_no_units(seed, family):
    data, (of_y, of_x, of_w) = frame(seed), 10.0 ** np.random.default_rng(seed).integers(-9, 10, 3)
    text = "y ~ " + formula(seed, [*FACTORS[:4], "x", "z", "I(x**2)", "scale(x)", "poly(x, 2)", "I(x - x.min())"])
    with warnings.catch_warnings(action="ignore", category=gg.GlmgenWarning):
        reference = gg.glm(text, data, family=family, weights="z")
        fit = gg.glm(text, data.assign(y=data.y * of_y, x=data.x * of_x), family=family, weights=data.z * of_w)
    assert (fit.status, fit.df_resid) == ("converged", reference.df_resid)
    if family == "gaussian" or not text.startswith("y ~ 0"):  # Under a log link, only an intercept can take up a unit.
        assert_allclose(np.array(fit.predict(stderr=True)) / of_y, reference.predict(stderr=True), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_any_subset_of_the_rows_predicts_its_fitted_values(seed, tmp_path):
    data, rng = frame(seed), np.random.default_rng(seed)
    fit = fitted(seed, data)
    fit.save(tmp_path / "model.json")
    subsets = [rng.choice(len(data), size) for size in (1, 2, 30)] + [
        np.flatnonzero(data.g == "b"),
        data.x.argsort()[-5:],
    ]
    for model in (fit, gg.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        for rows in subsets:
            assert_allclose(model.predict(data.iloc[rows]), fit.predict()[rows], rtol=1e-7)

"""Terms mean what a statistician means. Expected columns are written out in NumPy, or are R 4.2.2's."""

import math

import numpy as np
import pandas as pd
import pytest
from designs import columns_of, design_of
from formulaic.transforms import stateful_transform
from numpy.testing import assert_allclose
from samples import mixed

import glmgen as gg
from glmgen.data.frame import Frame

DATA = mixed(60).assign(
    flag=lambda d: d.x > 0,
    day=pd.date_range("2020-01-01", periods=60, freq="13D"),
    **{"a b": lambda d: d.z**2, "a_b": lambda d: d.x**3, "class": lambda d: d.z + 1, "Sepal.Length": lambda d: d.z + 2},
)
x, z, w, flag, g = (DATA[name].to_numpy() for name in ("x", "z", "w", "flag", "g"))


def fit(terms, data=DATA, **options):
    return gg.glm(f"real ~ {terms}", data, **options)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(w^2)", w**2),
        ("I(2 * x^2 + 1)", 2 * x * x + 1),
        ("I(-w^-1)", -1 / w),
        ("I(w**70)", (1.0 * w) ** 70),
        ("I(flag ^ (z > 2))", flag != (z > 2)),
        ("I(flag + flag - (z > 2))", 2 * flag - 1 * (z > 2)),
        ("I(-flag)", -1.0 * flag),
        ("I(~event)", 1 - DATA.event),
        ("I(1 < z < 2)", (z > 1) & (z < 2)),
        ("np.log(flag + 1)", np.log(2) * flag),
        ("exp10(z)", 10**z),
        ("log(z, 2)", np.log2(z)),
        ("sqrt(z)", np.sqrt(z)),
        ("pmax(x, 0)", np.maximum(x, 0)),
        ("ifelse(g %in% c('a', 'b'), x, pi)", np.where(g != "c", x, math.pi)),
        ("as.numeric(flag)", flag),
        ("I(g > 'a')", g != "a"),
        ("g.map({'a': 1, 'b': 2, 'c': 3})", np.searchsorted(list("abc"), g) + 1),
        ("I(g.str.upper() == 'A')", g == "a"),
        ("I(`a b` * a_b)", z**2 * x**3),
        ("log(class)", np.log(z + 1)),
        ("log(Sepal.Length)", np.log(z + 2)),
        ("I((day - day.min()).dt.days)", 13 * np.arange(60)),
        ("day.dt.month", DATA.day.dt.month),
        ("I((x - mean(x)) / sd(x))", (x - x.mean()) / x.std(ddof=1)),
        ("I(x / np.std(x))", x / x.std()),
        ("I(scale(x) + scale(x)**2)", (s := (x - x.mean()) / x.std(ddof=1)) + s * s),
    ],
)
def test_a_terms_column_in_the_fit_and_for_new_rows_after_saving(term, expected, tmp_path):
    assert_allclose(columns_of(term, DATA)[:, 0], np.asarray(expected, float), rtol=1e-13)
    (model := fit(term)).save(tmp_path / "model.json")
    assert_allclose(gg.load(tmp_path / "model.json").predict(DATA[-3:]), model.predict()[-3:])


def test_natural_splines_are_rs():
    # predict(ns(c(1, 2, 4, 7, 11, 16), df = 3), c(0, 3, 20))
    rs = [
        [0.0919531499, -0.2438757453, 0.1519225955],
        [-0.1320677204, 0.4329317238, -0.2696951722],
        [-0.7794169301, 0.5019318581, 1.2774850720],
    ]
    terms = design_of("0 + ns(t, df=3)", {"t": [1, 2, 4, 7, 11, 16]})[0]

    assert_allclose(
        terms.design(terms.values(Frame.of({"t": [0, 3, 20]}))[0], 3).design.dense_rows(0, 3), rs, atol=1e-9
    )


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        ("real - x", DATA.real - x),
        ("log(z) - log(w)", np.log(z / w)),
        ("z^2", z**2),
        ("z / w", z / w),
        ("flag + event", flag + DATA.event),
        ("-real", -DATA.real),
    ],
)
def test_the_response_is_an_expression(response, expected):
    assert_allclose(gg.glm(f"{response} ~ 1", DATA).coef, np.mean(expected))


def test_successes_and_failures():
    data = DATA.assign(k=(DATA.share * w).round())
    shares = gg.glm("share ~ x", data, family="binomial", weights="w")
    for model in (
        gg.glm("cbind(k, w - k) ~ x", data, family="binomial"),
        gg.fit("binomial", "cbind(k, w - k) ~ x", data),
    ):
        assert_allclose([*model.coef, model.aic, model.deviance], [*shares.coef, shares.aic, shares.deviance])
    with pytest.raises(gg.DataError, match="trials"):
        gg.glm("cbind(k, w - k) ~ x", data, family="poisson")


@pytest.mark.parametrize(
    ("ours", "same"),
    [
        ("factor(w)", "C(w)"),
        ("as.factor(w)", "C(w)"),
        ("relevel(factor(g), ref='b')", "C(g, contr.treatment('b'))"),
        ("ordered(w)", "C(w, contr.poly)"),
        ("poly(x, 2, raw=TRUE)", "x + I(x * x)"),
    ],
)
def test_rs_spellings(ours, same):
    assert_allclose(fit(ours).coef, fit(same).coef)


@pytest.mark.parametrize(
    "term",
    [
        *("x.rank()", "x.cumsum()", "np.sort(x)", "x.shift(1, fill_value=0)", "x.expanding().max()", "winsorised(x)"),
        *("x.groupby(g).transform('mean')", "pd.qcut(x, 3)", "pd.cut(x, 3)", "g.cat.codes", "np.arange(len(x))"),
        *("since_first(x)", "top_coded(x)"),
    ],
)
def test_what_cannot_be_frozen_fits_but_does_not_predict(term):
    def winsorised(v):
        return v.clip(*v.quantile([0.01, 0.99]))

    def since_first(v):
        return v - v.iloc[0]

    def top_coded(v):
        return np.minimum(v, np.sort(v)[-2:].mean())

    model = fit_with(term, winsorised=winsorised, since_first=since_first, top_coded=top_coded)
    assert model.predict().shape == (60,)
    with pytest.raises(gg.DataError, match="depends on all the rows"):
        model.predict(DATA[:5])


def fit_with(term, **names):
    return eval("gg.glm(text, DATA)", globals() | names | {"text": f"real ~ {term}"})


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mode()[0])",
        "I(x - x[g == 'a'].mean())",
        "half(x - x.min())",
        "pd.cut(x, [-9, 0, 9])",
        "x.apply(lambda v: v * v)",
        "doubled(x)",
        "sum([x, z])",
        "I(x * knots[1])",
    ],
)
def test_other_python_is_frozen_where_it_can_be(term):
    @stateful_transform
    def doubled(v, _state=None):
        return v * _state.setdefault("spread", v.std())

    model = fit_with(term, half=lambda v: v / 2, doubled=doubled, knots=(knots := [1, 2]))
    knots[1] = 5
    assert_allclose(model.predict(DATA[-2:]), model.predict()[-2:])


def test_ones_own_function_gets_doubles_unless_it_needs_whole_numbers():
    data, table = {"k": np.arange(1, 7) * 500_000, "j": np.arange(6) % 3}, np.array([1.0, 5, 9])
    with pytest.warns(gg.GlmgenWarning, match="integers"):
        assert_allclose(columns_of("cube(k)", data, cube=lambda v: v**3)[:, 0], (1.0 * data["k"]) ** 3)
    assert_allclose(columns_of("table[j]", data, table=table)[:, 0], table[data["j"]])


def test_whole_numbers_stay_exact_labels():
    data = {"id": 10**18 + np.array([1, 2, 11, 12])}
    assert design_of("C(id % 10)", data)[0].names == ["Intercept", "C(id % 10)[T.2]"]


def test_a_term_may_handle_missing_values_itself():
    data = DATA.assign(z=DATA.z.mask(x > 1))
    for terms in ("z.fillna(0) + z.isna()", "ifelse(is.na(z), 0, z) + is.na(z)"):
        assert_allclose(fit(terms, data).coef, fit("z + gone", data.fillna(0).assign(gone=x > 1)).coef)


def test_new_data_gets_the_types_of_the_fit():
    data = DATA.assign(grade=pd.Categorical.from_codes(w % 3, ["low", "mid", "high"], ordered=True))
    model = fit("I(grade > 'low') + I(day.astype(int) / 1e17)", data)
    new = data.assign(grade=data.grade.astype(str), day=data.day.dt.as_unit("s"))
    assert_allclose(model.predict(new), model.predict())


@pytest.mark.parametrize(
    ("terms", "said"),
    [
        ("x + x**2", r"I\(x\*\*2\)"),
        ("x + log(z)^2", "times itself"),
        ("x * x", "times itself"),
        ("x - z", "removal of z"),
        ("-z + x", "removal of z"),
        ("x + (z - 1)", "removal of the intercept"),
        ("x - offset(z)", r"removal of offset\(z\)"),
        ("x + offset(z) + offset(z)", "counts once"),
        ("x + offset(z) - offset(z)", "is removed"),
        ("x + C(z > 0)", "one level"),
    ],
)
def test_what_would_vanish_is_remarked_on(terms, said):
    with pytest.warns(gg.GlmgenWarning, match=said):
        fit(terms)


@pytest.mark.parametrize(
    "terms", ["x * g + x * z", "x * g - x:g", "0 + x - 1", "(x + z)**3", "x + z + exposure - exposure"]
)
def test_what_is_usual_is_not(terms):
    assert fit(terms).converged


@pytest.mark.parametrize(
    ("terms", "said"),
    [
        ("x / 100", r"inside I\("),
        ("x^0.5", r"I\(x\*\*0.5\)"),
        ("x > 0", r"inside I\("),
        ("I(x > 0 & z < 2)", "brackets"),
        ("I(x > 0 && z < 2)", "write ~, & and |"),
        ("I(g == 1)", "text with a number"),
        ("I(log(x) > 0)", "nan in row 1"),
        ("I(2 * offset(x))", "term of its own"),
        ("s(x):g", r"s\(x, by=g\)"),
        ("cut(x, 3)", "digitize"),
        ("max(x, 0)", "pmax"),
        ("x + (1 | g)", "random effects need the whole likelihood"),
        ("poly(w, 4)", "distinct values"),
        ("poly(x, z, degree=2)", "two variables"),
        ("C(g, [[1], [2]])", "2 rows"),
        ("as.numeric(factor(w))", "astype"),
        ("g.map({'a': 'b'})", "no level in row"),
    ],
)
def test_a_refusal_says_what_to_write(terms, said):
    with pytest.raises(gg.DataError, match=said):
        fit(terms)


def test_no_two_columns_have_one_name():
    data = DATA.assign(**{"x:z": w, "log(z)": DATA.firm, "Intercept": DATA.exposure})
    model = fit("x:z + `x:z` + log(z) + `log(z)` + Intercept", data)
    assert [name for _, name in model.names] == ["Intercept", "`x:z`", "log(z)", "`log(z)`", "`Intercept`", "x:z"]
    assert_allclose(model.coef, fit("x:z + w + log(z) + firm + exposure").coef)


def test_contrasts_follow_their_levels():
    data, scores = DATA.assign(g=pd.Categorical(g, ["a", "unused", "b", "c"])), {"a": 1.0, "b": 2.0, "c": 10.0}
    expected = fit("score", DATA.assign(score=DATA.g.map(scores))).coef
    labelled = pd.DataFrame({"score": scores}).iloc[::-1]
    for contrasts in ("[[1], [0], [2], [10]]", "[[1], [2], [10]]", "{'score': [1, 0, 2, 10]}", "labelled"):
        assert_allclose(fit_with(f"C(g, {contrasts})", DATA=data, labelled=labelled).coef, expected)


def test_interactions_cost_by_the_cells_that_occur():
    cell = np.arange(6000) % 1500
    data = pd.DataFrame({"a": cell, "b": cell * 7 % 1500, "c": cell * 11 % 1500, "y": 1 + np.arange(6000) % 7}).astype(
        dict.fromkeys("abc", "category")
    )
    with pytest.warns(gg.RankWarning, match="cells with no rows"):
        model = gg.fit("poisson", "y ~ 0 + a:b:c", data)
    assert model.names[1] == ("mu", "a[1091]:b[137]:c[1]")
    assert_allclose(model.predict(data), data.y.groupby(cell).transform("mean"))
    with pytest.warns(gg.RankWarning, match="cannot estimate 1 row"):
        assert np.isnan(model.predict({"a": [0, 0], "b": [0, 1], "c": [0, 0]})).tolist() == [False, True]


@pytest.mark.parametrize(
    "terms",
    [
        " * ".join(f"x{k}" for k in range(22)),
        f"({' + '.join(f'x{k}' for k in range(22))})**9",
        ":".join(f"C(x{k} > 0)" for k in range(22)),
        "poly(x1, 100000)",
        "bs(x1, df=10**6)",
        "poly(x1, 30):poly(x2, 30):poly(x3, 30)",
    ],
    ids=lambda text: text[:20],
)
def test_a_formula_past_a_limit_is_refused(terms):
    with pytest.raises(gg.DataError, match="the limit is"):
        design_of(terms, pd.DataFrame(np.random.default_rng(0).normal(size=(50, 22))).add_prefix("x"))

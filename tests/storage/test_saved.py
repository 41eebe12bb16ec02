import contextlib
import copy
import json
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal
from samples import mixed

import glmgen as gg
from glmgen.storage.files import sealed

VERSION_1 = Path(__file__).with_name("model_version_1.json")
DATA = mixed().assign(
    band=lambda d: pd.cut(d.z, 3), day=lambda d: pd.to_datetime(d.w, unit="D"), **{"a b": lambda d: d.z**2}
)
LIMIT = 1.5
FITS = {
    "transforms": lambda: gg.fit(
        "poisson", "count ~ scale(x) + bs(z, df=4) + poly(w, 2) + offset(log(exposure))", DATA
    ),
    "levels": lambda: gg.fit("bernoulli", "h ~ band + C(day) + C(g, contr.sum):x + np.minimum(`a b`, LIMIT)", DATA),
    "slots": lambda: gg.fit("gaussian", "real ~ cr(x, df=3, constraints='center')", DATA, formulas="~ I(z > 2)"),
    "classical": lambda: gg.glm("share ~ x", DATA, family="quasibinomial", weights="w"),
    "known": lambda: gg.fit(gg.censored("weibull"), "positive ~ g", DATA, known={"event": "event"}, offset="x"),
}


def written(record, folder):
    (path := folder / "edited.json").write_text(json.dumps(sealed(record)))
    return path


@pytest.mark.parametrize("name", FITS)
def test_a_loaded_model_is_the_same(name, tmp_path):
    fit = FITS[name]()
    fit.save(tmp_path / "model.json")
    loaded = gg.load(tmp_path / "model.json")
    assert_array_equal(loaded.predict(DATA[:40], stderr=True), fit.predict(DATA[:40], stderr=True))
    assert (str(loaded.summary()), loaded.trace, loaded.classes) == (str(fit.summary()), fit.trace, fit.classes)
    assert (tmp_path / "model.json").stat().st_size < 12_000
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == (tmp_path / "model.json").read_bytes()


def test_a_new_process_predicts_the_same(tmp_path):
    X = np.c_[np.ones(len(DATA)), DATA.x, DATA.x]
    with pytest.warns(gg.RankWarning):
        fit = gg.fit_matrix("poisson", X, DATA["count"])
    fit.save(tmp_path / "model.json")
    code = "import glmgen, sys; print(float(glmgen.load(sys.argv[1]).predict([[1, 2, 2]])[0]))"
    assert float(subprocess.check_output([sys.executable, "-c", code, tmp_path / "model.json"])) == fit.predict(
        [[1, 2, 2]]
    )


def test_a_version_1_file_still_opens():
    fit, new = gg.load(VERSION_1), {"x": [0.5], "z": [2.0], "g": ["b"], "exposure": [2.0]}
    a, scaled, g_b, _, spline_1, spline_2, spline_3, theta = fit.coef
    state = {
        key: dict(value["dict"])
        for key, value in json.loads(VERSION_1.read_text())["recipe"]["terms"][0]["state"].items()
    }
    t = (2 - state["bs(z)"]["lower_bound"]) / (state["bs(z)"]["upper_bound"] - state["bs(z)"]["lower_bound"])
    u = a + scaled * (0.5 - state["scale(x)"]["center"]) / state["scale(x)"]["scale"] + g_b + np.log(2)
    u += 3 * t * (1 - t) ** 2 * spline_1 + 3 * t * t * (1 - t) * spline_2 + t**3 * spline_3
    assert_allclose(fit.predict(new, "parameters").iloc[0], np.exp([u, theta]), rtol=1e-13)
    assert (fit.nobs, fit.status, fit.family.name) == (300, "converged", "negative_binomial")
    assert "Log-likelihood" in str(fit.summary())


def test_what_could_not_be_loaded_is_refused_and_the_old_file_is_kept(tmp_path):
    def mine(x):
        return x

    (path := tmp_path / "model.json").write_text("old")
    exotic = gg.families.poisson().replace(variance=sp.meijerg([], [], [0], [], sp.Symbol("mu")))
    for family, term, named in [
        ("poisson", "mine(x)", "mine"),
        ("poisson", "x.rank()", "x.rank"),
        (exotic, "x", "meijerg"),
    ]:
        with pytest.raises(gg.DataError, match=f"cannot be saved.*{named}"):
            gg.fit(family, f"count ~ {term}", DATA).save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("model.json", "old")]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda text: text[: len(text) // 2], "not JSON"),
        (lambda text: "[]", "not a saved model"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "newer"),
        (lambda text: text.replace('"nobs": 300', '"nobs": 301'), "checksum"),
        (lambda text: "[" * 100_000, "not JSON"),
    ],
)
def test_a_damaged_or_newer_file(change, named, tmp_path):
    (path := tmp_path / "model.json").write_text(change(VERSION_1.read_text()))
    with pytest.raises(gg.DataError, match=named):
        gg.load(path)


@pytest.mark.parametrize(
    "term",
    [
        *("open('ran', 'w')", "__import__('os')", "x.__class__", "np.save('ran', x)", "x.to_csv('ran')", "np.load"),
        *("[c for c in x]", "(lambda: x)()", "I(9**9**9**9)", "I(I(9)**I(9)**I(9)**9)", "I('a' * 10**10)", "f'{x}'"),
        *(
            "np.power(10**30, 10**9)",
            "poly(x, 10**9)",
            "scale(x, center='\"] + [\"')",
            "scale(x, _state=x)",
            "x[0]",
            "log(x, **x)",
            "np.log.at(x)",
        ),
    ],
)
def test_a_term_from_a_file_runs_no_code(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record = json.loads(VERSION_1.read_text().replace('"scale(x)"', json.dumps(term)))
    with pytest.raises(gg.DataError, match="cannot be loaded"):
        gg.load(written(record, tmp_path))
    assert not (tmp_path / "ran").exists()


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from places(node[key])


def test_any_edit_gives_a_working_model_or_a_clear_error(tmp_path):
    original, rng, refused = json.loads(VERSION_1.read_text()), random.Random(0), 0
    values = [
        None,
        True,
        -1,
        0,
        10**30,
        0.5,
        "",
        "x",
        "open('ran', 'w')",
        [],
        {},
        [[]],
        ["Pow", 9, 9**9],
        {"float": "nan"},
    ]
    for _ in range(500):
        record = copy.deepcopy(original)
        node, key = rng.choice(list(places(record)))
        if rng.random() < 0.2:
            del node[key]
        else:
            node[key] = rng.choice(values)
        try:
            fit = gg.load(written(record, tmp_path))
        except gg.DataError:
            refused += 1
            continue
        with contextlib.suppress(gg.DataError), np.errstate(all="ignore"):
            assert len(fit.predict(DATA[:3], "link")) == 3
            assert "Standard errors" in str(fit.summary())
    assert 200 < refused < 480

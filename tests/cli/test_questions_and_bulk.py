"""Questions and penalties from the command line, and large files, against the library."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from running import fitted, glmgen
from samples import mixed

import glmgen as gg
from glmgen.data.files import reading

DATA = mixed()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)


def test_questions_and_intervals():
    line = "data.csv 'count ~ x + g' --family poisson --cluster firm --cov HC1-t --save model.json --save-cov"
    tables = fitted(f"{line} --anova --effects --means g --pairwise --estimate 'x / 2' --test 'x = 0'")["tables"]
    fit = gg.fit("poisson", "count ~ x + g", DATA).with_cov("HC1-t", cluster="firm")
    assert_allclose([row["stderr"] for row in tables["Average marginal effects"]], fit.marginal_effects().stderr)
    assert (
        json.loads(glmgen("summary model.json --anova --json").stdout)["tables"]["Tests of terms"]
        == tables["Tests of terms"]
    )
    predicted = pd.read_csv(io.StringIO(glmgen("predict model.json data.csv --interval confidence").stdout))
    assert_allclose(
        predicted[["mean", "mean_stderr", "mean_lower", "mean_upper"]], fit.predict(DATA, interval="confidence")
    )


@pytest.mark.parametrize(
    ("terms", "flags", "options"),
    [
        ("x", "--absorb 'firm + g'", {"absorb": "firm + g"}),
        ("x + z", "--alpha 0.1 --l1-ratio 0.5", {"penalty": gg.ElasticNet(0.1, 0.5)}),
        ("x", "--jeffreys", {"penalty": "jeffreys"}),
        ("s(x) + (1 | firm)", "", {}),
    ],
)
def test_penalties(terms, flags, options):
    report = fitted(f"data.csv 'count ~ {terms}' --family poisson {flags} --save model.json")
    fit = gg.fit("poisson", f"count ~ {terms}", DATA, **options)
    assert_allclose(report["coef"], fit.coef, atol=1e-8)
    assert_allclose(pd.read_csv(io.StringIO(glmgen("predict model.json data.csv").stdout))["mean"], fit.predict())


@pytest.mark.parametrize(
    ("place", "line", "is_bulk"),
    [
        (0, None, True), (700, '3,NA,"a,b"', True), (700, "3,0.00000000000000000012345,c", True),
        (700, "3,007,a", True), (700, "3,oops,a", True), (700, "3,1.5", False), (700, "3,1,a,b", False),
        (700, ",,", False), (700, '3,1,"a', False), (3001, "Total,,", False), (3001, "90000,4500,", False),
    ],
)  # fmt: skip
def test_the_bulk_reader_gives_what_the_careful_one_does(place, line, is_bulk, monkeypatch):
    random = np.random.default_rng(0)
    lines = ["y,x,g", *(f"{k % 7},{random.random():.5f},{'abc'[k % 3]}" for k in range(3000))]
    lines[place:place] = [line] * (line is not None)
    with open("large.csv", "w", newline="") as file:
        file.write("\r\n".join(lines))

    def read(least):
        monkeypatch.setattr(reading, "_BULK_CHARACTERS", least)
        notes, table = [], None
        try:
            table = reading.read_table("large.csv", {"y", "x", "g"}, reading.Format(), notes.append)
            notes += [pd.Series(table[name]).astype(object).fillna("none").tolist() for name in "yxg"]
        except gg.DataError as error:
            notes.append(str(error))
        return notes, bool(table and table.numbers)

    assert read(20_000) == (read(10**9)[0], is_bulk)


def test_a_loss_declared_in_place_and_an_average_over_new_groups():
    declared = "--log-density 'y*log(mu) - mu' --link mu=log --support nonnegative --working"
    errors = fitted(f"data.csv 'count ~ x' {declared}")["stderr"]
    assert_allclose(errors, gg.fit("poisson", "count ~ x", DATA).table("HC0").stderr, rtol=1e-7)
    glmgen("fit data.csv 'count ~ x + (1 | g)' --family poisson --save model.json")
    means = pd.read_csv(io.StringIO(glmgen("predict model.json data.csv --average").stdout))["mean"]
    assert_allclose(means, gg.load("model.json").predict(DATA, random="average"))

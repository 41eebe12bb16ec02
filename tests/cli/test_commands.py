import io
import subprocess
import sys
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from running import fitted, glmgen
from samples import mixed

import glmgen as gg
from glmgen.cli import main, models
from glmgen.solve.settings import METHODS

DATA = mixed()
IN_PLACE = "--density 'p*(1-p)^y' --link p=logit --support count"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    Path("model.py").write_text("import glmgen as gg\nmine = gg.families.geometric().replace(name='mine')\n")
    Path("broken.py").write_text("\nimport nothing_of_the_kind\n")


def test_help_imports_nothing_heavy():
    code = "import sys; import glmgen.cli; print({'numpy', 'sympy', 'pandas', 'jinja2'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
    assert "predict" in subprocess.check_output([sys.executable, "-m", "glmgen", "--help"], text=True)
    assert tuple(models._METHODS) == METHODS


def test_list_show_check_and_export():
    assert len(glmgen("list").stdout.splitlines()) == len(gg.families.__all__)
    assert "softplus" in glmgen(f"show {IN_PLACE}").stdout
    assert "aligned" in glmgen("show model.py:mine --latex").stdout
    assert (
        glmgen("show bernoulli --link probit --code c").stdout
        == gg.compile(gg.families.bernoulli("probit"), "c").source
    )
    assert "strictly concave" in glmgen("check model.py").stdout
    assert "FAILED" in glmgen("check --density 'p*(1-p)^(y-1)' --link p=logit --support count", 1).stdout
    glmgen(f"export out {IN_PLACE} --name failures")
    assert Path("out/failures.h").exists()


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (f"'count ~ x + g' {IN_PLACE}", lambda: gg.fit("geometric", "count ~ x + g", DATA)),
        ("'count ~ x' --family model.py:mine --offset z", lambda: gg.fit("geometric", "count ~ x", DATA, offset="z")),
        ("'event ~ x' --family binomial", lambda: gg.fit("bernoulli", "event ~ x", DATA)),
        ("'event ~ x' --family binomial --known n=w", lambda: gg.fit("binomial", "event ~ x", DATA, known={"n": "w"})),
        (
            "'share ~ x' --family binomial --weights w",
            lambda: gg.glm("share ~ x", DATA, family="binomial", weights="w"),
        ),
        ("'count ~ x' --family quasipoisson", lambda: gg.glm("count ~ x", DATA, family="quasipoisson")),
        (
            "'positive ~ x' --family gamma --glm --link log",
            lambda: gg.glm("positive ~ x", DATA, family="gamma", link="log"),
        ),
        ("'g ~ x' --family categorical --formulas '~ x'", lambda: gg.fit("categorical", "g ~ x", DATA, formulas="~ x")),
        ("'event ~ x' --family bernoulli --link '1/(1+exp(-u))'", lambda: gg.fit("bernoulli", "event ~ x", DATA)),
        (
            "'real ~ x' --family gaussian --formulas 'phi=~ z' --freq-weights w --prior-sd inf,.1,inf,1 --method bfgs",
            lambda: gg.fit(
                "gaussian",
                "real ~ x",
                DATA,
                formulas="~ z",
                freq_weights="w",
                prior=gg.NormalPrior(0, [np.inf, 0.1, np.inf, 1]),
            ),
        ),
    ],
)
def test_fit_is_the_librarys(line, expected):
    report, fit = fitted(f"data.csv {line}"), expected()
    assert (report["status"], list(map(tuple, report["names"]))) == ("converged", fit.names)
    assert_allclose([report["coef"], report["stderr"]], [fit.coef, fit.stderr], rtol=1e-6)
    assert report["loglik"] == (None if np.isnan(fit.loglik) else pytest.approx(fit.loglik))


def test_save_predict_and_export():
    summary = glmgen(
        "fit - 'count ~ x + g' --family poisson --offset z --cluster firm --save m.json", input=DATA.to_csv()
    )
    assert "clustered" in summary.stdout
    new = DATA[:4].assign(x=[0, 1, np.nan, 2], name=["=1+1", "@a", "-2", "a;+b"])
    new.to_csv("new.csv", index=False)
    result = pd.read_csv(io.StringIO(glmgen("predict m.json new.csv --stderr --keep name").stdout))
    assert_allclose(
        result[["mean", "mean_stderr"]].T,
        gg.fit("poisson", "count ~ x + g", DATA, offset="z").predict(new, stderr=True),
    )
    assert list(result.name) == ["'=1+1", "'@a", "-2", "a;'+b"]
    glmgen("export m.json out")
    assert "poisson_predict" in Path("out/poisson.h").read_text()


def test_predictions_line_up_with_the_rows():
    gg.fit("poisson", "count ~ x", DATA).save("m.json")
    for text in ('x\n1\n""\n2\n', "name,x\na,1\n,\n\nb,2\n", "name,x\na,1\nb,2\nCarl Fox,\n"):
        assert len(glmgen("predict m.json - -o -", input=text).stdout.splitlines()) == 4


def test_predict_keeps_text_levels_and_guards_class_names():
    data = DATA.assign(code=DATA.g.map({"a": "01", "b": "02", "c": "10"}), h=DATA.h.replace("low", "=low"))
    fit = gg.fit("bernoulli", "h ~ code", data)
    fit.save("m.json")
    data.to_csv("new.csv", index=False)
    glmgen("predict m.json new.csv --kind probabilities -o out.csv")
    assert list(pd.read_csv("out.csv")) == ["'=low", "high"]
    assert_allclose(pd.read_csv("out.csv").high, fit.predict(data))
    (matrix := gg.fit_matrix("poisson", DATA[["z", "x"]], DATA["count"])).save("m.json")
    assert_allclose(np.array(glmgen("predict m.json data.csv").stdout.split()[1:], float), matrix.predict())


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("fit data.csv 'count ~ exposur' --family poisson", "Did you mean 'exposure'"),
        ("fit data.csv 'count ~ x' --family poison", "Did you mean 'poisson'"),
        ("fit data.csv 'real ~ x' --family poisson", "in line 2"),
        ("fit data.csv 'count ~ x +' --family poisson", "cannot read the formula"),
        ("fit data.csv 'count ~ I(9**9**9**9)' --family poisson", "too large"),
        ("fit data.csv 'count ~ x'", "give a family"),
        ("fit data.csv 'count ~ x' --family poisson --save data.csv", "also an input"),
        ("fit data.csv 'count ~ x' --family model.py:mine --save model.py", "also an input"),
        ("fit data.csv 'count ~ x' --family poisson --save no/m.json", "no folder"),
        ("fit data.csv 'count ~ x' --family poisson --glm --prior-sd 1", "--prior-sd"),
        ("fit none.csv 'count ~ x' --family poisson", "does not exist"),
        ("show --density '9**9**9**9' --link p=log --support count", "limit"),
        ("show --density 'p*(1-q)^y' --link p=log --support count", "stray symbol q"),
        ("show poisson --link p=log", "parameters are mu"),
        ("show model.py:mien", "Did you mean 'mine'"),
        ("show broken.py:mine", "line 2"),
        ("predict data.csv data.csv", "not a saved model"),
        ("export poisson data.csv", "needs a folder"),
        ("export none.json out", "No such file"),
    ],
)
def test_a_mistake_gets_a_message_and_no_traceback(line, named):
    assert named in glmgen(line, status=range(1, 3)).stderr


def test_a_formula_is_no_pattern_of_files_on_windows(monkeypatch):
    seen = {}
    monkeypatch.setattr(click.Group, "main", lambda self, **options: seen.update(options))
    main.main()
    assert seen == {"windows_expand_args": False}


def test_a_model_from_parquet_predicts_from_text(tmp_path):
    table = pd.DataFrame({"y": [1, 3, 2, 5, 4, 7], "code": ["01", "02"] * 3}, index=[5, 2, 3, 1, 9, 4])
    table.to_parquet(path := tmp_path / "rows.parquet")
    assert len(fitted(f"{path} 'y ~ .' --family poisson")["coef"]) == 2  # pandas' index is no column.
    glmgen(f"""fit {path} 'y ~ I(code == "01")' --family poisson --save {tmp_path}/m.json""")
    predicted = glmgen(f"predict {tmp_path}/m.json -", input="code\n01\n02\n").stdout.split()[1:]
    assert list(map(float, predicted)) == pytest.approx([7 / 3, 5])

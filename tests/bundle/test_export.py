import ctypes
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from bundles import STRICT, addresses, library, run
from numpy.testing import assert_allclose
from samples import mixed, wdbc

import glmgen as gg

pytestmark = pytest.mark.slow

HERE, DATA = Path(__file__).parent, mixed()
NASTY = '*/ int x; /* "quoted" ??/\n#include <nothing>\\\n\u202e é \\'


@pytest.fixture(scope="module")
def shared_folder(tmp_path_factory):
    folder, odd = tmp_path_factory.mktemp("bundles"), sp.Symbol(NASTY)
    poisson = gg.families.poisson()
    density = poisson.density.subs(poisson.parameters[0], odd)
    nasty = gg.Family(
        "nasty", density=density, response=poisson.response, support="count", links={odd: "log"}, description=NASTY
    )
    gg.export(gg.fit(nasty, "count ~ g", DATA.replace({"g": {"c": NASTY}})), folder)
    for family in ("bernoulli", "binomial", "gamma", gg.censored("weibull")):
        gg.export(family, folder)
    return folder


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_bundles_build_strictly_and_pass_with_no_python(shared_folder, compiler, tmp_path):
    folder = Path(shutil.copytree(shared_folder, tmp_path / "copy"))
    run(compiler, "--version", cwd=folder)
    (tools := tmp_path / "tools").mkdir()
    for name in (compiler, "make", "as", "ld"):
        (tools / name).symlink_to(shutil.which(name))
    output = run(
        "make",
        "-s",
        f"CC={compiler}",
        f"CFLAGS={' '.join(STRICT)}",
        "all",
        "test",
        cwd=folder,
        env={"PATH": str(tools)},
    )
    assert output.count("checks passed") == 5
    for example in folder.glob("*_example"):
        assert "fit (ok)" in run(str(example), cwd=folder)
    for line in run("nm", "gamma.o", cwd=folder).splitlines():
        *_, kind, symbol = line.split()
        assert kind not in "BbDdC" and symbol not in ("malloc", "calloc")
        assert kind == "U" or symbol.lstrip("_").startswith(("gamma_", ".L", "CSWTCH", "$"))


def test_cmake_and_cpp(shared_folder, tmp_path):
    run("cmake", "-S", shared_folder, "-B", ".", cwd=tmp_path)
    run("cmake", "--build", ".", "--target", "bernoulli_selftest", "gamma", cwd=tmp_path)
    assert "100% tests passed" in run("ctest", "-R", "bernoulli", cwd=tmp_path)
    flags = ["-Wall", "-Wextra", "-Werror", "-pedantic", f"-I{shared_folder}"]
    run("c++", *flags, HERE / "two_bundles.cpp", "libbernoulli.a", "libgamma.a", cwd=tmp_path)
    assert_allclose(np.array(run("./a.out", cwd=tmp_path).split(), float), [np.log(0.5), -2], rtol=1e-5)


@pytest.mark.parametrize(
    ("flag", "right", "wrong"),
    [("-Dbernoulli_PLAIN", "(?<=[ (])log1p[(]", "log(1 + "), ("-O0", "0x1.a39ef35793c76p-33", "0")],
)
def test_the_self_test_notices_a_wrong_kernel(flag, right, wrong, shared_folder, tmp_path):
    (tmp_path / "wrong.c").write_text(re.sub(right, wrong, (shared_folder / "bernoulli.c").read_text()))
    run("cc", flag, f"-I{shared_folder}", "wrong.c", shared_folder / "bernoulli_selftest.c", "-lm", cwd=tmp_path)
    done = subprocess.run([tmp_path / "a.out"], capture_output=True, text=True)
    assert done.returncode == 1 and "FAILED" in done.stdout


def test_a_pure_c_program_fits(shared_folder, tmp_path):
    checked = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    run(
        "gcc",
        *STRICT,
        *checked,
        f"-I{shared_folder}",
        HERE / "logistic.c",
        shared_folder / "bernoulli.c",
        "-lm",
        cwd=tmp_path,
    )

    def fitted(X, y):
        text = " ".join(map(repr, [*X.shape, *np.c_[X, y].ravel().tolist()]))
        status, *numbers = run("./a.out", cwd=tmp_path, input=text, env={"ASAN_OPTIONS": "detect_leaks=0"}).split()
        return int(status), np.array(numbers, float)

    X, y = wdbc()
    status, (loglik, *pairs) = fitted(X, y)
    assert status == 0
    assert_allclose([-2 * loglik, *pairs[:4]], [146.13, 0.48701675, 0.56432, -7.22185053, 13.0949], rtol=3e-5)
    assert_allclose(pairs[::2], gg.fit_matrix("bernoulli", X, y).coef, rtol=1e-9)
    assert fitted(X[:, :2], X[:, 1] > 0)[0] == 6
    assert fitted(X[:, [0, 1, 1]], y)[0] == 5
    assert fitted(X, 2 * y)[0] == 2


def test_eval_and_the_numpy_module_match_the_kernel(shared_folder):
    u, y, n = np.linspace(-40, 40, 9), np.arange(9.0), np.full(9, 8.0)
    results, evaluate = np.empty((3, 9)), library(shared_folder, "binomial").binomial_eval
    assert evaluate(ctypes.c_size_t(9), 2, *addresses(u, y, n, *results)) == 0
    expected = gg.compile("binomial")(u, y, {"n": n})
    assert_allclose(results, expected, rtol=1e-13)
    assert_allclose(
        [part.ravel() for part in runpy.run_path(str(shared_folder / "binomial.py"))["evaluate"](u, y, n)],
        expected,
        rtol=1e-13,
    )
    assert evaluate(ctypes.c_size_t(9), 1, *addresses(u, y, n, results[0], None, None)) == 1
    n[8] = 3
    assert evaluate(ctypes.c_size_t(9), 0, *addresses(u, y, n, results[0], None, None)) == 2
    assert np.isnan(results[0]).tolist() == [False] * 8 + [True]


@pytest.mark.parametrize(
    ("family", "response", "options"),
    [
        ("poisson", "count", {"offset": "exposure"}),
        ("binomial", "event", {"known": {"n": "w"}, "offset": 0.25}),
        ("log_logistic", "positive", {"formulas": "~ z"}),
        ("ordinal", "g", {}),
    ],
)
def test_the_scorer_equals_predict(family, response, options, tmp_path):
    fit = gg.fit(family, f"{response} ~ x + h", DATA, **options)
    gg.export(fit, tmp_path, name="model")
    model, slots = library(tmp_path, "model"), len(fit.family.links)
    names = [name.decode() for name in (ctypes.c_char_p * len(fit.coef)).in_dll(model, "model_column_names")]
    columns = {"Intercept": np.ones(len(DATA)), "x": DATA.x, "z": DATA.z, "h[T.low]": DATA.h == "low"}
    x, known = np.column_stack([columns[name] for name in names]).copy(order="C"), DATA.w.to_numpy(float)
    offset = DATA.exposure.to_numpy() if family == "poisson" else None
    link, parameters, mean = np.empty((len(x), slots)), np.empty((len(x), slots)), np.empty(len(x))
    assert model.model_predict(ctypes.c_size_t(len(x)), *addresses(x, offset, known, link, parameters, mean)) == 0
    for got, kind in ((link, "link"), (parameters, "parameters"), (mean, "mean")):
        assert_allclose(got.ravel(), np.ravel(fit.predict(DATA, kind)), rtol=1e-12, atol=1e-15)
    lacks_input = model.model_predict(ctypes.c_size_t(1), *addresses(x, None, None, None, None, mean)) == 1
    assert lacks_input == (family in ("poisson", "binomial"))


def test_exports_are_deterministic(shared_folder, tmp_path):
    code = "import glmgen, sys; glmgen.export('gamma', sys.argv[1])"
    run(sys.executable, "-c", code, tmp_path, cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": "12345"})
    assert len(list(tmp_path.iterdir())) == 11
    for path in tmp_path.iterdir():
        assert path.read_bytes() == (shared_folder / path.name).read_bytes(), path.name
    manifest = json.loads((tmp_path / "gamma_manifest.json").read_text())
    assert manifest["verification"]["ok"] and manifest["version"] == gg.__version__


@pytest.mark.parametrize("name", ["Makefile", "poisson.c", "poisson_manifest.json"])
def test_other_peoples_files_are_never_overwritten(name, tmp_path):
    gg.export("poisson", tmp_path)
    gg.export(gg.families.poisson("softplus"), tmp_path)
    (tmp_path / name).write_text((tmp_path / name).read_text() + " ")
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(gg.DataError, match=name):
        gg.export("poisson", tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", ["../up", "a/b", "a\\b", "*/", 'a"', "a\n", "2nd", "math"])
def test_a_name_that_is_no_identifier_is_refused(name, tmp_path):
    with pytest.raises(gg.DataError, match="cannot name"):
        gg.export(gg.families.poisson().replace(name=name), tmp_path / "out")
    assert not list(tmp_path.iterdir())

"""One bundle, called from C++, R and JavaScript through its glue, and built for other systems."""

import json
import sys

import numpy as np
import pytest
from bundles import STRICT, run
from numpy.testing import assert_allclose
from samples import mixed
from scipy import stats

import glmgen as gg

pytestmark = pytest.mark.slow

DATA = mixed().rename(columns={"z": "the z"})
NEW = DATA[["g", "x", "h", "the z"]].head(3)
ZIG = (sys.executable, "-m", "ziglang", "cc")


@pytest.fixture(scope="module")
def fit():
    return gg.fit("gaussian", "real ~ g + ns(x, 3) + h", DATA, formulas="~ `the z`")


@pytest.fixture(scope="module")
def folder(fit, tmp_path_factory):
    gg.export(fit, folder := tmp_path_factory.mktemp("hosts"), name="model")
    run("make", "-s", "model.so", cwd=folder)
    return folder


def test_cpp(fit, folder):
    rows = "".join(f'rows.push_back(row("{g}", {x}, "{h}", {z}));' for g, x, h, z in NEW.itertuples(index=False))
    (folder / "host.cpp").write_text(
        """#include <cstdio>
        #include "model_glue.hpp"
        static model_row row(const char *g, double x, const char *h, double z)
        { model_row one = model_row(); one.g = g, one.x = x, one.h = h, one.the_z = z; return one; }
        int main() {
            std::vector<model_row> rows; ROWS
            for (double mean : model_glue::means(rows)) std::printf("%.17g\\n", mean);
            std::printf("%.17g\\n", model_glue::eval({1, 0}, {3}).f[0]);
            try { model_glue::means({row("new", 0, "low", 1)}); } catch (const std::exception &) { return 0; }
            return 1;
        }""".replace("ROWS", rows)
    )
    run("c++", "-std=c++11", *STRICT[1:], "host.cpp", folder / "model.so", "-o", "host", cwd=folder)
    expected = [*fit.predict(NEW), stats.norm.logpdf(3, 1)]
    assert_allclose(np.array(run("./host", cwd=folder).split(), float), expected, rtol=1e-10)


def test_r_gets_a_base_function_in_regression_factorys_convention(folder):
    script = """
        dyn.load("model.so"); source("model_glue.R")
        u <- c(0.5, -1, 2); v <- c(0, 1, -1); y <- c(1, 2, 3); r <- y - u; w <- exp(-v)
        found <- model_base(u, v, y, fgh = 2)
        stopifnot(
            all.equal(found$f, dnorm(y, u, exp(v / 2), log = TRUE), tolerance = 1e-13),
            all.equal(found$g, cbind(r * w, (r^2 * w - 1) / 2), tolerance = 1e-13),
            all.equal(found$h, cbind(-w, -r^2 * w / 2, -r * w), tolerance = 1e-13),
            all.equal(model_base(u, v, y, 0), found$f), all.equal(model_base(u, v, y, 1), found[1:2]))
        cat("agrees")"""
    (folder / "host.R").write_text(script)
    assert run("Rscript", "host.R", cwd=folder) == "agrees"


def test_webassembly_under_node(fit, folder):
    pytest.importorskip("ziglang")
    run("node", "--version", cwd=folder)
    run("make", "-s", "model.wasm", f"WASM_CC={' '.join(ZIG)} -target wasm32-wasi -msimd128", cwd=folder)
    rows = [*NEW.to_dict("records") * 2000, {"g": "a", "x": 0, "h": None, "the z": 1}]
    (folder / "host.mjs").write_text(
        f"""import {{ readFileSync }} from "node:fs";
        import {{ load }} from "./model_glue.mjs";
        const model = await load(readFileSync("model.wasm")), scored = model.score({json.dumps(rows)});
        console.log(JSON.stringify([scored.message, [...scored.mean.slice(-4)], model.eval([1, 0], [3]).f[0]]));"""
    )
    message, (*means, missing), f = json.loads(run("node", "host.mjs", cwd=folder))
    assert "missing" in message and missing is None
    assert_allclose([*means, f], [*fit.predict(NEW), stats.norm.logpdf(3, 1)], rtol=1e-10)


@pytest.mark.parametrize(
    ("target", "magic"), [("x86_64-windows-gnu", b"\x64\x86"), ("aarch64-macos", b"\xcf\xfa\xed\xfe")]
)
def test_other_systems(target, magic, folder):
    pytest.importorskip("ziglang")
    run(*ZIG, "-target", target, *STRICT, "-c", "model.c", "-o", f"{target}.o", cwd=folder)
    assert (folder / f"{target}.o").read_bytes().startswith(magic)


def test_plain_c_passes_the_self_test_too(folder):
    run("cc", *STRICT, "-Dmodel_PLAIN", "model.c", "model_selftest.c", "-o", "plain", "-lm", cwd=folder)
    assert "checks passed" in run("./plain", cwd=folder)
    assert "vector_size" not in run("cc", "-E", "-Dmodel_PLAIN", "model.c", cwd=folder)

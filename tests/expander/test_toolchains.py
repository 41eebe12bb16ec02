"""The native code is right under other compilers, on other instruction sets, and under the sanitizers."""

import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from handmade import assert_close
from scipy import special

import glmgen as gg
from glmgen.expander.fused import render_pass
from glmgen.runtime.toolchain import PORTABLE_FLAGS

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
# Every design through the pass, and then generated code through the pass and through its own entry point.
CHECK = """
import sys
import numpy as np
import handmade
from glmgen.expander.matrices import expansion
from glmgen.runtime.kernel import Kernel

for n in (1, 263):
    handmade.check_every_design(n)
kernel = Kernel("generated", "c", sys.stdin.read(), 1, [])
u, y = np.linspace(-30, 30, 263), np.arange(263) % 2
f = y * u - np.logaddexp(0, u)
handmade.assert_close(kernel(u, y)[0], f)
handmade.assert_close(expansion(kernel, [u], y)([1.0])[0], f.sum())
"""

on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86-64 machine")


def require(*programs):
    for program in programs:
        if shutil.which(program) is None:
            pytest.skip(f"needs {program}")


def check_with(compiler, **environment):
    search_path = os.pathsep.join([str(HERE), str(Path(gg.__file__).parents[1])])
    environment = os.environ | environment | {"CC": compiler, "PYTHONPATH": search_path}
    source = gg.compile("bernoulli", backend="c").source
    run = subprocess.run([sys.executable, "-c", CHECK], input=source, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize(
    "compiler",
    ["clang", pytest.param("gcc -mno-avx512f", marks=on_x86), pytest.param("clang -mno-avx", marks=on_x86)],
)
def test_other_compilers_and_vector_widths(compiler):
    require(compiler.split()[0])
    check_with(compiler)


def test_a_clean_run_under_the_sanitizers():
    require("gcc")
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    if not os.path.isabs(runtime):
        pytest.skip("needs libasan")
    flags = "-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
    check_with(f"gcc {flags}", LD_PRELOAD=runtime, ASAN_OPTIONS="detect_leaks=0")


@pytest.mark.parametrize(
    ("compiler", "vector_product"),
    [
        pytest.param("gcc -march=haswell", r"vfmadd\d+pd.*ymm", marks=on_x86),
        pytest.param("clang -march=haswell", r"vfmadd\d+pd.*ymm", marks=on_x86),
        ("aarch64-linux-gnu-gcc", r"fmla\s+v\d+\.2d"),
    ],
)
def test_the_pass_and_a_kernel_use_vector_instructions(compiler, vector_product):
    require(compiler.split()[0])
    command = [*compiler.split(), *PORTABLE_FLAGS, "-Wall", "-S", "-x", "c", "-", "-o", "-"]
    for source in (render_pass("pass.c"), gg.compile("bernoulli", backend="c").source):
        assembly = subprocess.run(command, input=source, capture_output=True, text=True, check=True).stdout
        assert len(re.findall(vector_product, assembly)) >= 10


def test_results_on_aarch64(tmp_path):
    require("aarch64-linux-gnu-gcc", "qemu-aarch64")
    n, width, rng = 601, 13, np.random.default_rng(0)
    X, y, beta = rng.normal(size=(n, width)), rng.integers(0, 2, n), rng.normal(size=width)
    (tmp_path / "pass.c").write_text(render_pass("pass.c"))
    (tmp_path / "kernel.c").write_text(gg.compile("bernoulli", backend="c").source)
    flags = [*PORTABLE_FLAGS, "-static", "-I.", f"-DROWS={n}", f"-DWIDTH={width}"]
    subprocess.run(
        ["aarch64-linux-gnu-gcc", *flags, HERE / "pass_driver.c", "kernel.c", "-lm"], cwd=tmp_path, check=True
    )
    given = np.c_[X, y].tobytes() + beta.tobytes()
    result = np.frombuffer(subprocess.check_output(["qemu-aarch64", tmp_path / "a.out"], input=given))
    u = X @ beta
    p = special.expit(u)
    assert_close(result[0], np.sum(y * u - np.logaddexp(0, u)))
    assert_close(result[1:], np.r_[X.T @ (y - p), -((X.T * p * (1 - p)) @ X).ravel()])

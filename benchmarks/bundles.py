"""An exported base function against glmgen's own, on one thread, as the bundle's Makefile builds it."""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import glmgen as gg
from benchmarks.timing import best_time, print_table, ratio
from benchmarks.workloads import response

ROWS = 1_000_000
BUILDS = (("cc", "-march=native"), ("clang", "-march=native"), ("cc", ""), ("clang", ""), ("cc", "-Dmodel_PLAIN"))


def built(folder: Path, compiler: str, flags: str) -> ctypes.CDLL:
    subprocess.run(["make", "-sB", "model.so", f"CC={compiler}", f"ARCH={flags}"], cwd=folder, check=True)
    return ctypes.CDLL(str((folder / "model.so").rename(folder / f"{compiler}{flags}.so")))


def evaluate(library: ctypes.CDLL, u: np.ndarray, y: np.ndarray) -> np.ndarray:
    results = np.empty(len(y)), np.empty(u.shape), np.empty((*u.shape, u.shape[1]))
    addresses = [x if x is None else ctypes.c_void_p(x.ctypes.data) for x in (u, y, None, *results)]
    library.model_eval(ctypes.c_size_t(len(y)), 2, *addresses)
    return results[0]


def measure() -> Iterator[list[str]]:
    families = {name: gg.families.bernoulli(p=name) for name in ("logit", "probit")}
    for name, family in (families | {"negative binomial": gg.families.negative_binomial()}).items():
        kernel = gg.compile(family, backend="c")
        u = np.random.default_rng(0).normal(size=(ROWS, kernel.slots))
        y = 1.0 * response("bernoulli" if kernel.slots == 1 else "negative_binomial", u[:, 0])
        with tempfile.TemporaryDirectory() as folder:
            gg.export(family, folder, name="model")
            libraries = [shutil.which(build[0]) and built(Path(folder), *build) for build in BUILDS]
        np.testing.assert_allclose(evaluate(libraries[0], u, y), kernel(u, y)[0], rtol=1e-10)
        own = best_time(partial(kernel, u, y))
        times = [ratio(best_time(partial(evaluate, each, u, y)) / own) if each else "" for each in libraries]
        yield [name, f"{1e9 * own / ROWS:.1f} ns", *times]


def run() -> None:
    threads = gg.set_threads(1)
    columns = [
        "family",
        "glmgen's own",
        "gcc, native",
        "clang, native",
        "gcc, no flags",
        "clang, no flags",
        "plain C99",
    ]
    print_table("The time of an exported f, g and h, over that of glmgen's own", columns, measure())
    gg.set_threads(threads)

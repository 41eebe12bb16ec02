"""From a declaration to a loaded C kernel, in a new process, with an empty cache and then with a filled one."""

import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import glmgen as gg
from benchmarks.timing import duration, in_new_process, print_table

sys.path.append(str(Path(__file__).parent.parent / "tests"))
FAMILIES = {
    "geometric": lambda: gg.families.geometric(),
    "probit": lambda: gg.families.bernoulli(p="probit"),
    "negative binomial": lambda: gg.families.negative_binomial(),
    "zero-inflated negative binomial": lambda: gg.zero_inflated(gg.families.negative_binomial()),
    "probit ordinal, 11 classes": lambda: gg.families.ordinal(11, "probit"),
    "probit ordinal, 30 classes": lambda: gg.families.ordinal(30, "probit"),
    "probit ordinal, 100 classes": lambda: gg.families.ordinal(100, "probit"),
    "multinomial, 100 classes": lambda: gg.families.categorical(100),
}
PASS = "the fused pass, which all families share"


def time_build(name: str) -> float:
    """Seconds, not counting the import of SymPy and glmgen."""
    fused, compile_family, _ = import_module("glmgen.expander.fused"), gg.compile, gg.families
    start = time.perf_counter()
    fused.library() if name == PASS else compile_family(FAMILIES[name](), backend="c")
    return time.perf_counter() - start


def measure() -> Iterator[list[str]]:
    for name in [*FAMILIES, PASS]:
        with tempfile.TemporaryDirectory() as folder:
            yield [name, *[duration(in_new_process(time_build, name, GLMGEN_CACHE_DIR=folder)) for _ in range(2)]]


def time_declared(module: str, name: str) -> float:
    declare, compile_family = import_module(module).declare, gg.compile
    start = time.perf_counter()
    compile_family(declare(name), backend="c")
    return time.perf_counter() - start


def measure_declared() -> Iterator[list[str]]:
    for module, names in [("handbook", import_module("handbook").HANDBOOK), ("papers", import_module("papers").PAPERS)]:
        times = {}
        for name in names:
            with tempfile.TemporaryDirectory() as folder:
                times[name] = in_new_process(time_declared, module, name, GLMGEN_CACHE_DIR=folder)
        slowest = sorted(times, key=times.__getitem__, reverse=True)[:3]
        listed = "; ".join(f"`{name}`, {duration(times[name])}" for name in slowest)
        yield [f"the {len(times)} of `tests/{module}.py`", duration(statistics.median(times.values())), listed]


def run() -> None:
    print_table("Compilation", ["kernel", "empty cache", "from the cache"], measure())
    print_table("Compilation of densities as they are printed", ["densities", "median", "slowest"], measure_declared())

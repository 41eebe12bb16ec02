"""Peak memory above the inputs, and growth with the rows. Each fit has its own process. Needs Linux."""

import ctypes
import re
from collections.abc import Iterator
from pathlib import Path

import glmgen as gg
from benchmarks.timing import best_time, duration, in_new_process, print_table
from benchmarks.workloads import regression

CASES = [("poisson", 1_000_000, 50), *[("bernoulli", n, 10) for n in (100_000, 1_000_000, 10_000_000)]]


def resident_bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure_fit(family: str, n: int, width: int) -> tuple[float, int, int]:
    """Seconds, the bytes of the inputs, and the bytes by which the peak rose."""
    X, y, _ = regression(family, n, width)
    gg.fit_matrix(family, X[:100_000], y[:100_000])  # Loads the code, and starts the threads.
    ctypes.CDLL(None).malloc_trim(0)  # Otherwise the fit could reuse freed memory unseen.
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = resident_bytes("VmRSS")
    seconds = best_time(lambda: gg.fit_matrix(family, X, y))
    return seconds, X.nbytes + y.nbytes, resident_bytes("VmHWM") - before


def measure() -> Iterator[list[str]]:
    for family, n, width in CASES:
        seconds, inputs, extra = in_new_process(measure_fit, family, n, width)
        sizes = [f"{inputs / 1e6:.0f} MB", f"{extra / 1e6:.1f} MB ({extra / inputs:.1%})"]
        yield [f"{family}, {n:,} × {width}", duration(seconds), f"{1e9 * seconds / n:.0f} ns", *sizes]


def run() -> None:
    print_table("Memory and growth", ["whole fit", "time", "for each row", "inputs", "peak above them"], measure())

"""`verify` on the whole catalogue."""

import time
from concurrent.futures import ProcessPoolExecutor

import glmgen as gg
from benchmarks.timing import duration, print_table


def _verified(name: str) -> list[str]:
    start, report = time.perf_counter(), gg.verify(name)
    others = "; ".join(f"{check.name}: {check.status}" for check in report.checks if check.status != "ok")
    return [name, "passed" if report.ok else "NOT PASSED", duration(time.perf_counter() - start), others]


def run() -> None:
    with ProcessPoolExecutor() as pool:
        print_table(
            "Verification", ["family", "verdict", "time", "other checks"], pool.map(_verified, gg.families.__all__)
        )

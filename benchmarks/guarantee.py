"""Random densities, each in several spellings, against the oracle at points that the compiler never saw."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.timing import print_table

sys.path.append(str(Path(__file__).parent.parent / "tests"))
SPELLINGS = 2


def _hunt(case: int) -> tuple[int, list[str], int, int]:
    from random_densities import hunt

    return tuple(hunt(case // SPELLINGS, case % SPELLINGS, "c", 30))


def run() -> None:
    count = int(os.environ.get("GLMGEN_DENSITIES", "1000"))
    print_hunt("The guarantee", count, _hunt, range(count * SPELLINGS))


def print_hunt(title: str, count: int, hunt: Callable[[int], tuple], cases: range) -> None:
    with ProcessPoolExecutor() as pool:
        checked, wrong, not_finite, unreached = zip(*pool.map(hunt, cases), strict=True)
    header = ["densities", "points checked", "finite and wrong", "not finite", "beyond the oracle"]
    figures = [count, sum(checked), sum(map(len, wrong)), sum(not_finite), sum(unreached)]
    print_table(title, header, [[f"{figure:,}" for figure in figures]])
    print(*(line for lines in wrong for line in lines), sep="\n")

"""Random densities, each in several spellings, against the oracle at points that the compiler never saw."""

import os
import sys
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
    with ProcessPoolExecutor() as pool:
        checked, wrong, not_finite, unreached = zip(*pool.map(_hunt, range(count * SPELLINGS)), strict=True)
    header = ["densities", "points checked", "finite and wrong", "not finite", "beyond the oracle"]
    figures = [count, sum(checked), sum(map(len, wrong)), sum(not_finite), sum(unreached)]
    print_table("The guarantee", header, [[f"{figure:,}" for figure in figures]])
    print(*(line for lines in wrong for line in lines), sep="\n")

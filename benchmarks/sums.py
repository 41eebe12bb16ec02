"""Random sums and integrals, with several peaks and scales, against a third method of adding them up."""

import os

from benchmarks.guarantee import print_hunt


def _hunt(seed: int) -> tuple[int, list[str], int, int]:
    from random_sums import hunt

    return tuple(hunt(seed, "c"))


def run() -> None:
    count = int(os.environ.get("GLMGEN_DENSITIES", "500"))
    print_hunt("Sums and integrals", count, _hunt, range(count))

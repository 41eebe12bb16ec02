"""Moderate parameters and known data, at which a family's laws of probability are tried."""

from itertools import product

import numpy as np

from glmgen.arrays import Array
from glmgen.compiler.oracle.probes import data_rows
from glmgen.compiler.support import Support
from glmgen.model.family import Family, problem_of

_SLOT_VALUES = (0.3, 1.2, -0.4, 0.7, -0.9, 1.6, 0.1)
_KNOWN_ROWS = 6


def trial_rows(family: Family) -> tuple[Array, Array]:
    """Predictors and known columns. Each set of predictors goes with the same rows, which have every set of flags."""
    rows = sorted({row[1:] for row in data_rows(problem_of(family), limit=400)}, key=_moderation)
    flags = [j for j, support in enumerate(family.known.values()) if is_flag(support)]
    by_flags: dict[tuple[float, ...], list[tuple[float, ...]]] = {}
    for row in rows:
        by_flags.setdefault(tuple(row[j] for j in flags), []).append(row)
    known = [row for group in by_flags.values() for row in group[: max(1, _KNOWN_ROWS // len(by_flags))]]

    count = len(family.links)
    values = np.resize(_SLOT_VALUES, max(len(_SLOT_VALUES), count))
    slots = [np.roll(values, -shift)[:count] for shift in range(len(_SLOT_VALUES))]
    u, known_rows = zip(*product(slots, known), strict=True)
    return np.array(u), np.array(known_rows)


def is_flag(support: Support) -> bool:
    return support.discrete and support.high - support.low <= 4


def _moderation(row: tuple[float, ...]) -> tuple[float, ...]:
    return (sum(abs(np.log(abs(x) / 3)) if x else 2 for x in row), *row)

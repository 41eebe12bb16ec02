"""Random rows of slots and data, far more and far wilder than the oracle could evaluate."""

import math

import numpy as np

from glmgen.compiler.oracle.probes import data_rows
from glmgen.compiler.problem import Problem
from glmgen.compiler.support import Support

FARTHEST_SLOT, LARGEST_DATUM = 700.0, 1e12
_ROUND_VALUES = np.array([0, 0, 1, -1, 0.5, -0.5, 2, -2, 4, -4, 9, -9, 18, -18, 25, -25], float)


def wild_rows(problem: Problem, count: int, random: np.random.Generator) -> np.ndarray:
    """Slots, then data that may not meet `where`. Terms cancel at ties and at the mode, so those are common."""
    typical = np.array(data_rows(problem, limit=100))
    data = typical[random.integers(len(typical), size=count)]
    for column, support in zip(data.T, problem.supports, strict=True):
        column[:] = np.where(random.random(count) < 0.5, column, _within(support, count, random))
    shape = (count, len(problem.slots))
    signs, y = random.choice([-1.0, 1.0], shape), data[:, :1]
    with np.errstate(all="ignore"):
        near = 1 + signs * 10 ** random.uniform(-17, 0, shape)
        kinds = [
            random.normal(0, 1.5, shape),
            random.choice(_ROUND_VALUES, shape),
            random.uniform(-25, 25, shape),
            signs * 10 ** random.uniform(-10, 0, shape),
            signs * FARTHEST_SLOT ** random.uniform(0.4, 1, shape),
            np.where(random.random(shape) < 0.5, y, np.nan_to_num(np.log(abs(y)), neginf=0)) * near,
        ]
    u = np.choose(random.choice(len(kinds), shape, p=[0.35, 0.2, 0.15, 0.08, 0.07, 0.15]), kinds)
    return np.hstack([u, data])


def _within(support: Support, count: int, random: np.random.Generator) -> np.ndarray:
    if support.values is not None:
        return random.choice(np.array(support.values, float), count)
    low, high, signs = support.low, support.high, random.choice([-1.0, 1.0], count)
    sizes = np.where(
        random.random(count) < 0.6, 10 ** random.uniform(-2, 3, count), LARGEST_DATUM ** random.uniform(-1, 1, count)
    )
    if math.isfinite(high - low):
        values = low + (high - low) / (1 + sizes**signs)
    else:
        values = low + sizes if math.isfinite(low) else high - sizes if math.isfinite(high) else signs * sizes
    return np.round(values) if support.discrete else values

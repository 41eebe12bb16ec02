"""The saturated model, in which each row has a first predictor of its own."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmgen.arrays import Array
from glmgen.expander import Expansion
from glmgen.runtime.cusps import nearest


def row_maxima(part: Expansion, u: Array, pull: float = 0.0, iterations: int = 200) -> tuple[Array, Array, bool]:
    """Maximise each row's f over its own first predictor, less ½·pull·(its move)².

    Gives the predictors, the maxima less the data-only constant, and whether they all settled.
    """
    part, u, origin, slots = part.bare(), u.copy(), u[:, 0].copy(), u.shape[1]

    def at(rows: NDArray[np.intp], first: Array) -> Array:
        some, others = (part, u[:, 1:]) if len(rows) == len(u) else (part.take(rows), u[rows, 1:])
        results = some.kernel_columns(np.vstack([first, others.T]).T, 2)
        if not pull:
            return np.array([results[0], results[1], results[1 + slots]])
        move = first - origin[rows]
        return np.array([results[0] - pull * move**2 / 2, results[1] - pull * move, results[1 + slots] - pull])

    rows: Any = np.arange(part.n_rows)
    state, lengths = at(rows, origin), np.ones(part.n_rows)
    for place in _kinks(part, u):  # Newton's steps only circle a kink.
        there = at(rows, place)
        is_higher = np.isfinite(there).all(axis=0) & (there[0] > state[0])
        u[is_higher, 0], state[:, is_higher] = place[is_higher], there[:, is_higher]
    sizes = np.nan_to_num(abs(part.y), posinf=0)
    for _ in range(iterations):
        f, g, h = state if len(rows) == len(u) else state[:, rows]
        step = lengths[rows] * g / np.where(h == 0, 1.0, np.abs(h))
        step = np.clip(step, -(longest := 1e3 * (1 + abs(u[rows, 0]) + sizes[rows])), longest)
        is_open = (g * step > 1e-15 * np.maximum(np.abs(f), 1e-3)) & (u[rows, 0] + step != u[rows, 0])
        rows, step, f = rows[is_open], step[is_open], f[is_open]
        if len(rows) == 0:
            break
        trial = at(rows, u[rows, 0] + step)
        is_better = np.isfinite(trial).all(axis=0) & (trial[0] > f)
        # A slope that has hardly fallen means that there is far to go.
        is_far, better = trial[1] / state[1, rows] > 0.3, rows[is_better]
        u[better, 0] += step[is_better]
        state[:, better] = trial[:, is_better]
        # A share of a step that was huge, for want of curvature, would be no step at all where there is some.
        with np.errstate(all="ignore"):
            doubled = np.fmax(2 * lengths[rows], np.fmin(np.abs(2 * step * trial[2] / trial[1]), 1.0))
        lengths[rows] = np.where(is_better, np.where(is_far, doubled, 1.0), lengths[rows] / 4)
    return u, state[0], len(rows) == 0


def _kinks(part: Expansion, u: Array) -> list[Array]:
    """For each kink, the first predictor that puts each row on it."""
    inputs, kinks = [*u.T, part.y, *part.known.values()], part.kernel.kinks
    if kinks is None:
        return []

    def gap_of(number: int, moved: Sequence[Array]) -> list[Array]:
        return kinks(moved)[number][:2]

    return [nearest(partial(gap_of, number), inputs, 1).place for number in range(len(kinks(inputs)))]

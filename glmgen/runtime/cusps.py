"""A kernel that stands in for one with cusps, at which its slope or its curvature has no bound."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from glmgen.arrays import Array
from glmgen.runtime.kernel import CONSTANT_MODE
from glmgen.runtime.kinks import StandIn
from glmgen.runtime.reserve import EVERY_ROW, Need

_NEWTON_STEPS = 4


class Nearest(NamedTuple):
    """Each row's cusp along one slot. `shifts` is how that place moves with each other slot, and -1 for its own."""

    slot: int
    place: Array
    shifts: Array


def nearest(gap_of: Callable[[Sequence[Array]], list[Array]], inputs: Sequence[Array], count: int) -> Nearest:
    """By Newton's method, in the first slot that moves the gap. The place is NaN in a row whose cusp is not found."""
    gap, *slopes = gap_of(inputs)
    slot = next((j for j in range(count) if np.any(abs(slopes[j]) > 0)), 0)
    place = inputs[slot]
    for _ in range(_NEWTON_STEPS):
        place = place - gap / slopes[slot]
        gap, *slopes = gap_of([*inputs[:slot], place, *inputs[slot + 1 :]])
        if not (is_far := abs(gap / slopes[slot]) > 1e-9 * abs(place - inputs[slot]) + 4e-16 * abs(place)).any():
            break
    return Nearest(slot, np.where(is_far, np.nan, place), -np.array(slopes) / slopes[slot])


class Blunted(StandIn):
    """Within a width of a cusp it is the cubic that meets the kernel on both sides, in value and in slope."""

    _hidden: ClassVar[dict[str, Any]] = {"cusps": ()}

    def columns(self, mode: int, inputs: Sequence[Array], need: Need | None = EVERY_ROW) -> list[Array]:
        if mode == CONSTANT_MODE:
            return self._kernel.columns(mode, inputs, need)
        with np.errstate(all="ignore"):
            return self._without(len(self._widths), mode, list(inputs), need)

    def _without(self, count: int, mode: int, inputs: list[Array], need: Need | None) -> list[Array]:
        """With the first so many cusps blunted."""
        if count == 0:
            return self._kernel.columns(mode, inputs, need)
        inner, width = partial(self._without, count - 1), self._widths[count - 1]
        slot, place, shifts = nearest(self._kernel.cusps[count - 1], inputs, self.slots)
        is_near = abs(inputs[slot] - place) < width

        def moved(rows: Any, to: Array) -> list[Array]:
            return [to if j == slot else column[rows] for j, column in enumerate(inputs)]

        results = inner(mode, moved(slice(None), np.where(is_near, place + width, inputs[slot])), need)
        if len(rows := np.flatnonzero(is_near)):
            ends = [inner(2, moved(rows, place[rows] + side), need and Need(summed=True)) for side in (-width, width)]
            found = _cubic(np.array(ends), inputs[slot][rows] - place[rows], width, slot, shifts[:, rows])
            for result, values in zip(results, found, strict=False):
                result[rows] = values
        return results


def _cubic(ends: Array, distance: Array, width: float, slot: int, shifts: Array) -> list[Array]:
    """From f, g and h at both ends. Derivatives are first taken along the cusp and across it, and then in the slots."""
    count, t = len(shifts), distance / width
    (j, k), g, h = np.tril_indices(count), ends[:, 1 : 1 + count], np.empty((2, count, count, len(t)))
    h[:, j, k] = h[:, k, j] = ends[:, 1 + count :]
    mixed = h[:, slot] + shifts * h[:, [slot], slot]
    along = h[:, j, k] + shifts[j] * mixed[:, k] + shifts[k] * h[:, slot, j]

    def hermite(values: Array, slopes: Array) -> tuple[Array, Array, Array]:
        """With its first two derivatives in the distance."""
        rise, square = values[1] - values[0], width * (slopes[1] - slopes[0]) / 4
        cube = (width * (slopes[0] + slopes[1]) - rise) / 4
        line = rise / 2 - cube
        value = (values[0] + values[1]) / 2 - square + t * (line + t * (square + t * cube))
        return value, (line + t * (2 * square + 3 * t * cube)) / width, (2 * square + 6 * t * cube) / width**2

    (f, slope, bend), (sideways, twist, _) = hermite(ends[:, 0], g[:, slot]), hermite(g + shifts * g[:, [slot]], mixed)
    flat = (along[0] + along[1] + t * (along[1] - along[0])) / 2
    across = bend * shifts[j] * shifts[k] - twist[j] * shifts[k] - twist[k] * shifts[j]
    return [f, *(sideways - slope * shifts), *(flat + across)]

"""Kernels that stand in for one whose slope jumps, since its own h says nothing of its kinks."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array, Mask
from glmgen.derivatives import triangle
from glmgen.pickling import Reduction
from glmgen.runtime.kernel import CONSTANT_MODE, Kernel
from glmgen.runtime.reserve import EVERY_ROW, Need

# A row within this share of a bandwidth is on the kink.
ON_THE_KINK = 1e-5


class StandIn(Kernel):
    """It smooths its kernel over some widths, one for each kink or cusp."""

    _hidden: ClassVar[dict[str, Any]] = {"kinks": None}

    def __init__(self, kernel: Kernel, widths: Sequence[float]) -> None:
        vars(self).update(vars(kernel), block=None, **self._hidden)
        self._kernel, self._widths = kernel, list(widths)

    def __call__(
        self, u: ArrayLike, y: ArrayLike, known: Mapping[str, Any] | None = None, order: int = 2
    ) -> tuple[Any, ...]:
        slots = np.reshape(u, (-1, self.slots))
        data = [np.broadcast_to(x, len(slots)) for x in (y, *((known or {})[name] for name in self.known_names))]
        f, *slopes = self.columns(order, inputs := [*slots.T, *data])
        h = np.empty((len(f), self.slots, self.slots))
        for (j, k), column in zip(triangle(self.slots), slopes[self.slots :], strict=False):
            h[:, j, k] = h[:, k, j] = column
        g = np.column_stack(slopes[: self.slots]) if order else None
        return f + self.columns(CONSTANT_MODE, inputs)[0], g, h if order == 2 else None

    for_sums = __call__

    def whole_columns(self, order: int, inputs: Sequence[Array], need: Need) -> list[Array]:
        f, *slopes = self.columns(order, inputs, need)
        return [f + self.columns(CONSTANT_MODE, inputs)[0], *slopes]

    def _kinks(self, inputs: Sequence[Array]) -> list[list[Array]]:
        assert self._kernel.kinks is not None
        return self._kernel.kinks(inputs)

    def __reduce__(self) -> Reduction:
        return type(self), (self._kernel, self._widths)


class Rounded(StandIn):
    """With a gap r and a jump J in the slope, it adds J/2 · (√(r² + width²) - |r|), which has the opposite kink."""

    def columns(self, mode: int, inputs: Sequence[Array], need: Need | None = EVERY_ROW) -> list[Array]:
        if mode == CONSTANT_MODE:
            return self._kernel.columns(mode, inputs, need)
        with np.errstate(all="ignore"):
            inputs, kinks = self._off_the_kinks(inputs)
            results, count = self._kernel.columns(mode, inputs, need), self.slots
            for (gap, *rest), width in zip(kinks, self._widths, strict=True):
                along, half, half_along = rest[:count], 0.5 * rest[count], [0.5 * x for x in rest[count + 1 :]]
                length = np.hypot(gap, width)
                excess = width**2 / (length + abs(gap))
                slope, bend = -np.sign(gap) * excess / length, half * (width / length) ** 2 / length
                results[0] += half * excess
                for j in range(count * (mode > 0)):
                    results[1 + j] += half * slope * along[j] + half_along[j] * excess
                # The terms that are left out vanish with the width, and only slow the steps a little.
                for column, (j, k) in zip(results[1 + count :], triangle(count), strict=False):
                    column += bend * along[j] * along[k] + slope * (half_along[j] * along[k] + half_along[k] * along[j])
        return results

    def thirds_for_sums(self, u: Array, y: Array, known: Mapping[str, Array], varied: tuple[int, ...]) -> Array:
        """By differences of h, which the rounding makes smooth over a width."""
        steps = np.ones(u.shape)
        with np.errstate(divide="ignore"):
            for (_, *along), width in zip(self._kinks([*u.T, y, *known.values()]), self._widths, strict=True):
                own = width / np.abs(np.column_stack(along[: self.slots]))
                steps = np.where(np.isfinite(own), np.where(steps == 1, own, np.minimum(steps, own)), steps)
        thirds = []
        for step, unit in zip(1e-4 * steps.T, np.eye(self.slots), strict=True):
            above, below = (self(u + side * step[:, None] * unit, y, known)[2] for side in (1, -1))
            thirds.append((above - below) / (2 * step[:, None, None]))
        return np.stack(thirds, axis=-1)

    def _off_the_kinks(self, inputs: Sequence[Array]) -> tuple[list[Array], list[list[Array]]]:
        """Within rounding of a kink the kernel may take either side, so such a row is moved a little."""
        inputs, kinks = list(inputs), self._kinks(inputs)
        for gap, *rest in list(kinks):
            along = rest[: self.slots]
            least = 2.0**-48 * sum(abs(slope) * (abs(u) + 1e-100) for slope, u in zip(along, inputs, strict=False))
            if (is_close := abs(gap) < least).any():
                push = np.where(is_close, 3 * least / sum(slope**2 for slope in along), 0.0)
                inputs[: self.slots] = [u + push * slope for u, slope in zip(inputs, along, strict=False)]
                kinks = self._kinks(inputs)
        return inputs, kinks


class Spread(StandIn):
    """Its h has each jump in the slope, spread over a normal curve. Summed over rows, that estimates E[h].

    A maximum puts a row on the kink for each coefficient. Those say nothing of how many would lie near it by chance, so
    rows on the kink count only for a `share`, which is above 0 where responses are tied.
    """

    def __init__(self, kernel: Kernel, widths: Sequence[float], share: float = 1.0) -> None:
        super().__init__(kernel, widths)
        self._share = share

    def __reduce__(self) -> Reduction:
        return type(self), (self._kernel, self._widths, self._share)

    def columns(self, mode: int, inputs: Sequence[Array], need: Need | None = EVERY_ROW) -> list[Array]:
        results, count = self._kernel.columns(mode, inputs, need), self.slots
        for (gap, *rest), width in zip(self._kinks(inputs), self._widths, strict=True) if mode in (1, 2) else ():
            is_on = np.abs(gap) < ON_THE_KINK * width
            if is_on.any():
                self._from_both_sides(results, mode, inputs, is_on, rest[:count], 2 * ON_THE_KINK * width)
            density = np.exp(-0.5 * (gap / width) ** 2) / (width * np.sqrt(2 * np.pi))
            bend = rest[count] * density * np.where(is_on, self._share, 1.0)
            for column, (j, k) in zip(results[1 + count :], triangle(count), strict=False):
                column += bend * rest[j] * rest[k]
        return results

    def _from_both_sides(
        self, results: list[Array], mode: int, inputs: Sequence[Array], rows: Mask, along: list[Array], gap: float
    ) -> None:
        """On a kink, rounding would choose which side's derivatives a row has. It gets their mean."""
        slopes = np.array(along)[:, rows]
        step = gap * slopes / np.maximum((slopes**2).sum(axis=0), 1e-300)
        u, data = np.array(inputs[: self.slots])[:, rows], [column[rows] for column in inputs[self.slots :]]
        above, below = (self._kernel.columns(mode, [*(u + side * step), *data]) for side in (1, -1))
        for result, one, other in zip(results[1:], above[1:], below[1:], strict=True):
            result[rows] = (one + other) / 2

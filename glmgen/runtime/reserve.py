"""What a kernel does with the rows that it left unfinished: a bridge, a sharper bound, and then more bits."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmgen.arrays import Array
from glmgen.runtime.bridges import Block, bridged
from glmgen.runtime.tapes import Tape

Columns = Callable[..., list[Array]]
_FIRST_BATCH, _LARGEST_BATCH = 2, 4_096
# A search that strays this far along a linked predictor is not followed.
_ASTRAY = 750
# Beyond this it is on a drift, where a tape for every row would take minutes. There only f has to be sure.
_DRIFTING = 25
_NEAR_A_POLE, _LARGE_CONSTANT = 0.125, 1e6
# Errors in f, as shares of its size.
_ENOUGH_FOR_A_WEIGHT, _ENOUGH_IN_HASTE, _ENOUGH_IN_A_TAIL = 1e-8, 1e-6, 1e-3
# A tape with loops takes a tenth of a second or more for a row, so a search avoids a point where many need one.
_MOST_LOOPING_ROWS = 16


@dataclass(frozen=True)
class Need:
    """How much a caller cares for the unfinished rows.

    Attributes:
        summed: The rows that go into one sum, which is lost as soon as one of them is. True stands for all.
        least: For weights in a quadrature. A log-density that is surely below this may be given as -inf.
        is_lenient: Whether rows on a drift are to be treated as they are in a sum.
    """

    summed: NDArray[np.bool_] | bool = False
    least: float = -np.inf
    is_lenient: bool = False


EVERY_ROW = Need()


@dataclass(frozen=True)
class Reserve:
    """All that a kernel needs besides its source. Its parts are made when they are first needed.

    Attributes:
        is_guarded: Whether the source leaves some rows to be done again in more precision.
        has_loops: Whether it adds up a series or an integral, which takes a hundred times as long as a formula.
        linked: It lists the slots that go through a link, and so have no units.
        poles: It lists those at whose 0 the density has a singularity, which may be removable.
        completed: To the slots and the data, it adds the functions of the data that the host computes.
        kinks: If the slope jumps, it gives for each kink: the gap and its slopes, then the jump and its slopes.
        cusps: For each, a function that gives its gap and the slopes of that.
        review: It takes the order, which is 2 or 3, as `tape` does.
        thirds: The distinct third derivatives, with no bound on their errors.
        is_quick: From y and the known columns, whether each row runs no loop within a loop.
        is_hasty: Whether a row gets no more bits. It then stands as it is if its f is sure, and is otherwise NaN.
    """

    is_guarded: bool
    has_loops: bool
    standard: tuple[float, float]
    linked: Callable[[], list[int]]
    poles: Callable[[], list[int]]
    completed: Callable[[Sequence[Array]], list[Array]]
    kinks: Callable[[Sequence[Array]], list[list[Array]]] | None
    cusps: tuple[Callable[[Sequence[Array]], list[Array]], ...]
    domain: Callable[[], Columns]
    review: Callable[[int], Columns]
    tape: Callable[[int], Tape]
    thirds: Callable[[], Columns]
    is_quick: Callable[[Sequence[Array]], Any]
    is_hasty: bool = False

    def bridge(self, block: Block, inputs: Sequence[Array], outputs: Sequence[Array], constant: Array | None) -> None:
        """Fill in the rows that are near a removable singularity. `block` gives f, less any `constant`, g and h."""
        share, floor = self.standard
        with np.errstate(all="ignore"):
            for slot in self.poles():
                is_open = ~np.logical_and.reduce(np.isfinite(outputs)) & (abs(inputs[slot]) < _NEAR_A_POLE)
                for batch in _batches(np.flatnonzero(is_open), _FIRST_BATCH):
                    found = bridged(block, [column[batch] for column in inputs], slot, self.standard)
                    if constant is not None:
                        found[0] += constant[batch]
                        found[:, 2.0**-48 * abs(constant[batch]) > share * (abs(found[0]) + floor)] = np.nan
                    if not (is_found := np.isfinite(found).all(axis=0)).any():
                        break
                    for output, values in zip(outputs, found, strict=False):
                        output[batch[is_found]] = values[is_found]

    def finish(self, inputs: Sequence[Array], outputs: Sequence[Array], order: int, is_whole: bool, need: Need) -> None:
        """Fill in the rows of `outputs` that are not finite. With `is_whole`, f includes its constant."""
        with np.errstate(all="ignore"):
            is_open = ~np.logical_and.reduce(np.isfinite(outputs))
            rows = np.flatnonzero(is_open if need.summed is False else is_open & need.summed)
            for batch in _batches(rows, 4 * _MOST_LOOPING_ROWS if self.has_loops else _FIRST_BATCH):
                columns = self.completed([column[batch] for column in inputs])
                found = np.full((len(outputs), len(batch)), np.nan)
                inside = (self.domain()(*columns)[0] != 0) & ~np.isnan(columns[: len(inputs)]).any(axis=0)
                found[0, ~inside & (outputs[0][batch] == -np.inf)] = -np.inf  # Outside a support that moves.
                if need.summed is not False:
                    inside &= (np.abs(columns)[self.linked()] <= _ASTRAY).all(axis=0)
                if inside.any():
                    found[:, inside] = self._rows([c[inside] for c in columns], len(outputs), order, is_whole, need)
                for output, values in zip(outputs, found, strict=True):
                    output[batch] = values
                if need.summed is not False and not np.isfinite(found).all():
                    return

    def _rows(self, columns: list[Array], count: int, order: int, is_whole: bool, need: Need) -> Array:
        constant, most, whole_is_sure, is_for_sums, *rest = self.review(max(order, 2))(*columns)
        values, is_sure = np.array(rest[:count]), np.array(rest[len(rest) // 2 :][:count]) != 0
        if is_whole:
            values[0], is_sure[0] = values[0] + constant, whole_is_sure != 0
        is_negligible = (most < need.least) | (values[0] + (not is_whole) * constant < 1e6 * need.least)
        values[:, is_negligible], values[0, is_negligible] = 0, -np.inf
        is_sure &= np.isfinite(values) & np.isfinite(values[0])  # After an overflow, a quotient is a false 0.
        is_done = is_negligible | is_sure.all(axis=0)
        is_weight, is_in_a_sum = need.least > -np.inf, need.summed is not False or need.is_lenient
        is_finite, kept = np.isfinite(values).all(axis=0), np.where(is_sure | np.isinf(values), values, np.nan)
        doubt_in_f = (most - (not is_whole) * constant - values[0]) / (1 + abs(most))
        if is_weight:
            is_done |= (doubt_in_f < _ENOUGH_FOR_A_WEIGHT) & is_finite
        if is_in_a_sum:
            is_done |= (is_for_sums != 0) & is_finite & (is_whole * abs(constant) < _LARGE_CONSTANT)
        if is_in_a_sum and not is_whole:
            is_drifting = (np.abs(columns)[self.linked()] > _DRIFTING).any(axis=0) & ~is_done
            values[:, is_drifting & ~is_sure[0]], is_done = np.nan, is_done | is_drifting
        if self.has_loops and is_weight:  # The quadrature's own check sees any noise that matters.
            values[:, ~is_done & ~(doubt_in_f < _ENOUGH_IN_A_TAIL)] = np.nan
        elif self.is_hasty:
            values[:, ~is_done & ~(doubt_in_f < _ENOUGH_IN_HASTE)] = np.nan
        elif self.has_loops and is_in_a_sum and (~is_done).sum() > _MOST_LOOPING_ROWS:
            values[:, ~is_done] = np.nan
        elif not is_done.all():
            precise = self.tape(max(order, 2))(np.column_stack(columns)[~is_done], count).T
            precise[0] -= 0 if is_whole else constant[~is_done]
            values[:, ~is_done] = np.where(np.isnan(precise), kept[:, ~is_done], precise)
        return values


def _batches(rows: NDArray[np.intp], size: int) -> Iterator[NDArray[np.intp]]:
    start = 0
    while start < len(rows):
        yield rows[start : start + size]
        start, size = start + size, min(32 * size, _LARGEST_BATCH)

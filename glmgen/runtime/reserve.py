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
# A search that strays this far along a linked predictor is not followed. The square of its parameter overflows there.
_ASTRAY = 350
# Beyond this it is on a drift, where a tape for every row would take minutes. There only f has to be sure.
_DRIFTING = 25
_NEAR_A_POLE = 0.125
# Errors in f, as shares of its size.
_ENOUGH_FOR_A_WEIGHT, _ENOUGH_IN_HASTE, _ENOUGH_IN_A_TAIL = 1e-8, 1e-6, 1e-3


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

    @property
    def is_for_weights(self) -> bool:
        return self.least > -np.inf

    @property
    def is_for_a_fit(self) -> bool:
        return self.summed is not False or self.is_lenient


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
        thirds: For some slots, `thirds_among` them; and if the kernel is guarded, then whether each is sure.
        is_quick: From y and the known columns, whether each row runs no loop within a loop.
        most_looping_rows: A tape with loops is slow, so a search avoids a point where more rows of a batch need one.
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
    thirds: Callable[[tuple[int, ...]], Columns]
    is_quick: Callable[[Sequence[Array]], Any]
    most_looping_rows: int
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
            for batch in _batches(rows, 2 * self.most_looping_rows if self.has_loops else _FIRST_BATCH):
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
        """Each stage settles some rows, and the rest go on to the next."""
        review = _Review(self.review(max(order, 2))(*columns), count, is_whole)
        values, is_open = review.values, ~review.is_sure.all(axis=0)

        is_negligible = review.is_below(need.least)
        values[:, is_negligible], values[0, is_negligible] = 0, -np.inf
        is_open &= ~is_negligible

        if need.is_for_weights:
            is_open &= ~(review.has_f_within(_ENOUGH_FOR_A_WEIGHT) & np.isfinite(values).all(axis=0))
        if need.is_for_a_fit and not is_whole:
            is_drifting = is_open & (np.abs(columns)[self.linked()] > _DRIFTING).any(axis=0)
            values[:, is_drifting & ~review.is_sure[0]] = np.nan
            is_open &= ~is_drifting

        if self.has_loops and need.is_for_weights:  # The quadrature's own check sees any noise that matters.
            values[:, is_open & ~review.has_f_within(_ENOUGH_IN_A_TAIL)] = np.nan
        elif self.is_hasty:
            values[:, is_open & ~review.has_f_within(_ENOUGH_IN_HASTE)] = np.nan
        elif self.has_loops and need.is_for_a_fit and is_open.sum() > self.most_looping_rows:
            values[:, is_open] = np.nan
        elif is_open.any():
            precise = self._in_more_bits(np.column_stack(columns)[is_open], count, order, need)
            precise[0] -= 0 if is_whole else review.constant[is_open]
            sure = np.where(review.is_sure | np.isinf(values), values, np.nan)
            values[:, is_open] = np.where(np.isnan(precise), sure[:, is_open], precise)
        return values

    def _in_more_bits(self, rows: Array, count: int, order: int, need: Need) -> Array:
        """A loop that is beyond reach takes seconds to say so, and one such row spoils a sum."""
        tape = self.tape(max(order, 2))
        if need.summed is False or not self.has_loops:
            return tape(rows, count).T
        found = np.full((len(rows), count), np.nan)
        for batch in _batches(np.arange(len(rows)), _FIRST_BATCH):
            found[batch] = tape(rows[batch], count)
            if np.isnan(found[batch]).any():
                break
        return found.T


class _Review:
    """Some rows' results in doubles, with the error bound at its sharpest. It reads what `review_nodes` gives."""

    def __init__(self, columns: Sequence[Array], count: int, is_whole: bool) -> None:
        self.constant, self._most, whole_is_sure, *rest = columns
        results, verdicts = rest[: len(rest) // 2], rest[len(rest) // 2 :]
        self.values, self.is_sure = np.array(results[:count]), np.array(verdicts[:count]) != 0
        self._whole = self.values[0] + self.constant
        if is_whole:
            self.values[0], self.is_sure[0] = self._whole, whole_is_sure != 0
        # After an overflow, a quotient is a false 0.
        self.is_sure &= np.isfinite(self.values) & np.isfinite(self.values[0])

    def is_below(self, least: float) -> NDArray[np.bool_]:
        """Whether the log-density is surely below a negative number, or seems to be by a factor of a million."""
        return (self._most < least) | (self._whole < 1e6 * least)

    def has_f_within(self, share: float) -> NDArray[np.bool_]:
        return self._most - self._whole < share * (1 + abs(self._most))


def _batches(rows: NDArray[np.intp], size: int) -> Iterator[NDArray[np.intp]]:
    start = 0
    while start < len(rows):
        yield rows[start : start + size]
        start, size = start + size, min(32 * size, _LARGEST_BATCH)

"""All that a model knows of its rows, apart from the designs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmgen.arrays import Array, Selection, repeated
from glmgen.pickling import recorded_fields

Numbers = range | NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Rows:
    """Each array has a double for each row. A weight that is None is 1.

    Attributes:
        y: The response.
        known: The family's known columns, in its order.
        offsets: An offset, or None, for each slot.
        numbers: Where each row stands among those that the user gave, incomplete ones included.
        counts: How many observations a row stands for.
        precision: What multiplies the log-likelihood of each of those. A row with none is no observation.
        trials: What a share was multiplied by to give `y`.
    """

    y: Array
    known: Mapping[str, Array]
    offsets: Sequence[Array | None]
    numbers: Numbers
    counts: Array | None = None
    precision: Array | None = None
    trials: Array | None = None

    __reduce__ = recorded_fields

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def weights(self) -> Array | None:
        """What multiplies a row's log-likelihood."""
        if self.counts is None or self.precision is None:
            return self.precision if self.counts is None else self.counts
        return self.counts * self.precision

    @property
    def observations(self) -> Array:
        counts = self.or_ones(self.counts)
        return counts if self.precision is None else counts * (self.precision > 0)

    @property
    def weight_of_one(self) -> Array | None:
        """What multiplies the log-likelihood of each of a row's observations, or 0 if it has none."""
        return self.precision if self.counts is None else self.or_ones(self.precision) * (self.counts > 0)

    def or_ones(self, weights: Array | None) -> Array:
        return repeated(1.0, len(self.y)) if weights is None else weights

    def take(self, chosen: Selection) -> "Rows":
        def part(column: Array | None) -> Any:
            return None if column is None else column[chosen]

        return Rows(
            self.y[chosen],
            {name: column[chosen] for name, column in self.known.items()},
            list(map(part, self.offsets)),
            _numbers_at(self.numbers, chosen),
            *map(part, (self.counts, self.precision, self.trials)),
        )


def _numbers_at(numbers: Numbers, chosen: Selection) -> Numbers:
    if isinstance(chosen, slice):
        return numbers[chosen]
    if not isinstance(numbers, range):
        return numbers[chosen]
    return numbers.start + numbers.step * (np.flatnonzero(chosen) if chosen.dtype == bool else chosen)


def as_index(numbers: Numbers) -> Selection:
    """What picks these rows from a column of all that were given."""
    return slice(numbers.start, numbers.stop, numbers.step) if isinstance(numbers, range) else numbers


def weighted(weights: Array | None, values: Array) -> Array:
    """Each row's values times its weight. A row of weight 0 gives 0, whatever it holds."""
    if weights is None:
        return values
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    return weights * np.where(weights > 0, values, 0.0)

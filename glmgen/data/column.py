"""A column of data, of one of a few kinds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmgen.arrays import Array, Mask, Selection
from glmgen.errors import DataError
from glmgen.wording import listed

Level = Any  # Whatever can be hashed: text, a number, a date, an interval.


class Kind(StrEnum):
    NUMBER = "number"
    INTEGER = "integer"  # Exact at any size, since it may be an identifier.
    BOOLEAN = "boolean"
    FACTOR = "factor"  # Labels in an order of their own.
    TEXT = "text"
    TIME = "time"  # Instants or durations.


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers stay in the array that they came in.

    Attributes:
        values: The numbers; or codes into `levels`, with -1 where missing; or a pandas array of times.
        levels: Of a factor, or in sorted order of text. Some may not occur.
        gaps: Where integers or booleans are missing, if any are.
        is_ordered: Whether a factor's levels can be compared.
    """

    kind: Kind
    values: NDArray[Any]
    levels: pd.Index | None = None
    gaps: Mask | None = None
    is_ordered: bool = False

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_numeric(self) -> bool:
        return self.kind in (Kind.NUMBER, Kind.INTEGER, Kind.BOOLEAN)

    @property
    def is_labels(self) -> bool:
        return self.levels is not None

    @cached_property
    def missing(self) -> Mask | None:
        """None if no value is."""
        if self.kind is Kind.NUMBER:
            return np.isnan(self.values) if np.isnan(self.values.min(initial=0)) else None
        if self.is_labels:
            return self.values < 0 if self.values.min(initial=0) < 0 else None
        gaps = pd.isna(self.values) if self.kind is Kind.TIME else self.gaps
        return gaps if gaps is not None and gaps.any() else None

    def take(self, rows: Selection) -> "Column":
        return replace(self, values=self.values[rows], gaps=None if self.gaps is None else self.gaps[rows])

    def numbers(self, name: str) -> NDArray[Any]:
        """In the type that they are stored in, if that can hold them, and with NaN where they are missing."""
        if self.levels is not None:
            raise DataError(f"{name} must hold numbers, but it holds labels: {listed(self.levels, 5)}")
        if self.kind is Kind.TIME:
            raise DataError(
                f"{name} has the type {self.values.dtype}. Turn it into numbers, as in I((t - t.min()).dt.days), or "
                "make it a factor with C(…)."
            )
        if self.gaps is not None and self.gaps.any():
            return np.where(self.gaps, np.nan, self.values.astype(np.float64))
        return self.values.astype(np.float64) if self.values.dtype == object else self.values

    def doubles(self, name: str) -> Array:
        return self.numbers(name).astype(np.float64, copy=False)

    def as_factor(self) -> "Column":
        if self.is_labels:
            return self
        present = slice(None) if self.missing is None else ~self.missing
        codes = np.full(len(self), -1, np.intp)
        values = self.values.astype(np.float64) if self.values.dtype == np.float16 else self.values
        codes[present], levels = pd.factorize(values[present], sort=True)
        if self.values.dtype in (np.float16, np.float32):  # The level is 0.1, as it was written.
            levels = levels.astype(self.values.dtype).astype(str).astype(np.float64)
        return Column(Kind.FACTOR, codes, pd.Index(levels))

    @property
    def declared_levels(self) -> list[Level]:
        assert self.levels is not None
        return self.levels.tolist()

    def observed_levels(self) -> list[Level]:
        """The levels that occur, in the column's own order."""
        assert self.levels is not None
        occurs = np.zeros(len(self.levels) + 1, bool)
        occurs[self.values[:: 1 + len(self) // 20_000]] = True
        if not occurs[:-1].all():
            occurs[self.values] = True
        return self.levels[occurs[:-1]].tolist()

    def places_among(self, levels: Sequence[Level], name: str, is_open: bool = False) -> NDArray[np.int32]:
        """For each declared level, its place in a list. One that occurs and has none is an error, unless `is_open`."""
        places = {level: place for place, level in enumerate(levels)}
        if self.levels is not None and self.levels.dtype.kind == "f":  # Format version 1 has a float32's every digit.
            short = [level for level in levels if isinstance(level, float) and float(np.float32(level)) == level]
            places = {float(str(np.float32(level))): places[level] for level in short} | places
        found = np.array([places.get(level, -1) for level in self.declared_levels], np.int32)
        # Text where the fit had numbers, or the reverse, is a mistake, not a new group.
        is_open &= any(isinstance(x, str) for x in levels[:1]) == any(
            isinstance(x, str) for x in self.declared_levels[:1]
        )
        if (
            not is_open
            and (found < 0).any()
            and (unseen := [level for level in self.observed_levels() if level not in places])
        ):
            raise DataError(f"{name} has the level {listed(unseen)}, which is not among the model's: {listed(levels)}")
        return found

    def with_levels(self, levels: Sequence[Level], name: str, is_ordered: bool = False) -> "Column":
        labels = self.as_factor()
        codes = np.append(labels.places_among(levels, name), -1)[labels.values]
        return Column(Kind.FACTOR, codes, pd.Index(levels, tupleize_cols=False), is_ordered=is_ordered)

    def to_series(self) -> pd.Series:
        """A copy, as pandas would hold it."""
        if self.levels is None:
            return pd.Series(
                self.values if self.missing is None or not self.is_numeric else self.numbers(""), copy=True
            )
        labels = pd.Series(pd.Categorical.from_codes(self.values, self.levels, self.is_ordered))
        return labels if self.kind is Kind.FACTOR else labels.astype(object)

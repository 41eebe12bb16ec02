"""The set of values that one column of data may take."""

import math
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from glmgen.pickling import recorded_fields

_PIECE = 16_384


@dataclass(frozen=True)
class Support:
    """An interval, the whole numbers in an interval, or a finite list of `values`.

    It holds an infinity only as an end that it includes, which stands for the open end of a censoring interval.
    """

    name: str
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = False
    includes_high: bool = False
    discrete: bool = False
    values: tuple[float, ...] | None = None

    __reduce__ = recorded_fields

    def contains(self, values: ArrayLike) -> NDArray[np.bool_]:
        """Say of each value whether it is in the support."""
        x = np.asarray(values)
        if self.values is not None:
            return np.isin(x, self.values)
        inside = x >= self.low if self.includes_low else x > self.low
        inside &= x <= self.high if self.includes_high else x < self.high
        if self.discrete and x.dtype.kind == "f":
            inside &= np.floor(x) == x
        return inside

    def contains_all(self, values: ArrayLike) -> bool:
        """A piece at a time, which needs no memory to speak of and stays in cache."""
        x = np.atleast_1d(values)
        if len(x) <= _PIECE:
            return bool(self.contains(x).all())
        return all(self.contains(x[start : start + _PIECE]).all() for start in range(0, len(x), _PIECE))

    def condition(self, x: sp.Symbol) -> sp.Basic:
        """Give the same test as a SymPy condition on `x`."""
        if self.values is not None:
            return sp.Or(*(sp.Eq(x, sp.Rational(value)) for value in self.values))
        low, high = (sp.Rational(end) if math.isfinite(end) else sp.S(end) for end in (self.low, self.high))
        return sp.And(
            (sp.Le if self.includes_low else sp.Lt)(low, x),
            (sp.Le if self.includes_high else sp.Lt)(x, high),
            sp.Eq(sp.floor(x), x) if self.discrete else sp.true,
        )

    def classes(self, most: int = 1000) -> list[float]:
        """List the values if there are `most` or fewer; otherwise give none."""
        if self.values is not None:
            return list(self.values) if len(self.values) <= most else []
        return list(range(int(self.low), int(self.high) + 1)) if self.discrete and self.high - self.low < most else []

    @property
    def has_open_end(self) -> bool:
        return (self.includes_low and math.isinf(self.low)) or (self.includes_high and math.isinf(self.high))

    @property
    def is_binary(self) -> bool:
        return self.discrete and (self.low, self.high) == (0, 1) and self.values is None

    def __str__(self) -> str:
        return self.name

"""Intervals with exact ends, each open or closed. Every operation encloses the true range."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

End = Fraction | int | float  # A float only for ±inf.


@dataclass(frozen=True)
class Interval:
    low: End = -math.inf
    high: End = math.inf
    low_open: bool = True
    high_open: bool = True

    @staticmethod
    def point(value: End) -> "Interval":
        return Interval(value, value, False, False)

    @staticmethod
    def around(low: float, high: float) -> "Interval":
        """Enclose two rounded results."""
        return Interval(_nudge(low, -1), _nudge(high, 1))

    @property
    def nonnegative(self) -> bool:
        return self.low >= 0

    @property
    def nonpositive(self) -> bool:
        return self.high <= 0

    @property
    def positive(self) -> bool:
        return self.low > 0 or (self.low == 0 and self.low_open)

    @property
    def negative(self) -> bool:
        return (-self).positive

    @property
    def nonzero(self) -> bool:
        return self.positive or self.negative

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low, self.high_open, self.low_open)

    def __add__(self, other: "Interval") -> "Interval":
        low, high = _plus(self.low, other.low), _plus(self.high, other.high)
        return Interval(low, high, self.low_open or other.low_open, self.high_open or other.high_open)

    def __mul__(self, other: "Interval") -> "Interval":
        corners = [
            (_times(a, b), (a_open or b_open) and (a != 0 or a_open) and (b != 0 or b_open))
            for a, a_open in self._ends
            for b, b_open in other._ends
        ]
        return _hull(corners)

    def __or__(self, other: "Interval") -> "Interval":
        return _hull([*self._ends, *other._ends])

    def __and__(self, other: "Interval") -> "Interval":
        low, low_open = max((self.low, self.low_open), (other.low, other.low_open))
        high, high_closed = min((self.high, not self.high_open), (other.high, not other.high_open))
        return Interval(low, high, low_open, not high_closed)

    def __abs__(self) -> "Interval":
        return self if self.nonnegative else -self if self.nonpositive else (self | -self) & NONNEGATIVE

    def __pow__(self, power: Fraction) -> "Interval":
        """The range where the power is defined: the base is not zero if it divides, nor negative under a root."""
        if power < 0:
            return (self ** (-power))._reciprocal()
        if power.denominator != 1 or power > 8:
            is_odd = power.denominator == 1 and power % 2
            if is_odd and not self.nonnegative:
                return REAL
            base = abs(self) if power.denominator == 1 else self & NONNEGATIVE
            return base.increasing(lambda x: x ** float(power), {0: 0, 1: 1}) & (
                POSITIVE if base.positive else NONNEGATIVE
            )
        base = self if power % 2 else abs(self)
        return Interval(base.low ** int(power), base.high ** int(power), base.low_open, base.high_open)

    def increasing(self, function: Callable[[float], float], exact: dict[End, End]) -> "Interval":
        """Apply a strictly increasing function, whose values at some points are `exact`."""
        ends = []
        for (end, is_open), side in zip(self._ends, (-1, 1), strict=True):
            try:
                ends.append((exact[end], is_open) if end in exact else (_nudge(function(float(end)), side), True))
            except (OverflowError, ValueError):
                ends.append((side * math.inf, True))
        return Interval(ends[0][0], ends[1][0], ends[0][1], ends[1][1])

    def _reciprocal(self) -> "Interval":
        if not self.nonnegative:
            return -(-self)._reciprocal() if self.nonpositive else REAL
        low = 0 if self.high in (math.inf, 0) else 1 / Fraction(self.high)
        high = math.inf if self.low == 0 else 1 / Fraction(self.low)
        return Interval(low, high, self.high_open, self.low_open or self.low == 0)

    @property
    def _ends(self) -> tuple[tuple[End, bool], tuple[End, bool]]:
        return (self.low, self.low_open), (self.high, self.high_open)


def _plus(a: End, b: End) -> End:
    return a if isinstance(a, float) else b if isinstance(b, float) else a + b


def _times(a: End, b: End) -> End:
    if a == 0 or b == 0:
        return 0
    return (math.inf if (a > 0) == (b > 0) else -math.inf) if float in (type(a), type(b)) else a * b


def _hull(ends: list[tuple[End, bool]]) -> Interval:
    low, low_open = min(ends)
    high, high_closed = max((end, not is_open) for end, is_open in ends)
    return Interval(low, high, low_open, not high_closed)


def _nudge(value: float, side: int) -> End:
    """Move a rounded value outwards by far more than its error."""
    if not math.isfinite(value):
        return side * math.inf
    return Fraction(value) + side * (abs(Fraction(value)) / 2**36 + Fraction(1, 2**48))


REAL = Interval()
POSITIVE = Interval(0)
NEGATIVE = -POSITIVE
NONNEGATIVE = Interval(0, low_open=False)
OPEN_UNIT = Interval(0, 1)
CLOSED_UNIT = Interval(0, 1, False, False)

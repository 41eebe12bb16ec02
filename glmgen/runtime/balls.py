"""A tape's interpreter in mpmath, for where there is no C compiler. It follows `templates/c/tape.c.j2`."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto
from itertools import count
from typing import Any, NamedTuple

import mpmath

_EXACT, _LOST = -math.inf, math.inf
_REACH = 2.0**44
_local = threading.local()


class Outcome(Enum):
    CANCELLED = auto()
    UNDEFINED = auto()
    OUTSIDE = auto()


class _Ball(NamedTuple):
    """`error` is the binary log of a bound. It is infinite if every digit has cancelled, and NaN for no value."""

    value: Any
    error: float


def run_tape(
    tape: Mapping[str, Any],
    bits: int,
    row: Sequence[float],
    wanted: int,
    slots: int,
    nudge: int,
    floor: float,
    most_repeats: float,
) -> list[float] | Outcome:
    if not hasattr(_local, "context"):
        _local.context = mpmath.MPContext()
    registers: dict[int, _Ball] = {}
    mp, results = _local.context, []
    mp.prec, arithmetic = bits, _Arithmetic(mp)
    code, place = tape["code"], 0
    while True:
        (name, to, *reads), place = code[place], place + 1
        if name == "repeat":
            most_repeats, place = most_repeats - (place - to), to
            if most_repeats < 0:
                return Outcome.OUTSIDE
        elif name == "leave":
            place = place if registers[reads[0]].value else to
        elif name in ("input", "constant"):
            ball = arithmetic.number((row if name == "input" else tape["constants"])[reads[0]])
            if name == "input" and nudge and reads[0] < slots:
                ball = arithmetic.apply("add", ball, arithmetic.number(math.ldexp(math.sqrt(reads[0] + 2), nudge)))
            registers[to] = ball
        elif name == "lookup":
            registers[to] = arithmetic.number(tape["constants"][reads[2] + int(registers[reads[0]].value)])
        elif name != "output":
            registers[to] = arithmetic.apply(name, *(registers.get(read) for read in reads))
        else:
            value, error = registers[reads[0]]
            if not error < max(arithmetic.size(value) - 60, floor):
                return Outcome.UNDEFINED if math.isnan(error) else Outcome.CANCELLED
            results.append(float(value))
            if to == 1 and not results[0]:
                return Outcome.OUTSIDE
            if to == wanted:
                return results[1:]


def _both(a: float, b: float) -> float:
    return max(a, b) + (0 if _EXACT in (a, b) else 1 / (1 + 0.5 * (a - b) ** 2))


class _Arithmetic:
    def __init__(self, mp: Any) -> None:
        self._mp = mp

    def size(self, value: Any) -> float:
        return float(self._mp.mag(value)) if value else _EXACT

    def number(self, value: float) -> _Ball:
        if math.isinf(value):
            return _Ball(self._mp.ldexp(math.copysign(1, value), 4096), _EXACT)
        return self._none(math.nan) if math.isnan(value) else _Ball(self._mp.mpf(value), _EXACT)

    def apply(self, name: str, a: Any, b: Any = None, c: Any = None) -> _Ball:
        if name == "pi":
            return self._rounded(+self._mp.pi, _EXACT)
        if name == "depth":
            return self.number(min(0.35 * self._mp.prec, 280))
        if name in ("move", "settled"):
            return a if name == "move" else _Ball(a.value, _EXACT) if a.error < _LOST else self.number(-1e300)
        if name == "select" and a.error < _LOST:
            return b if a.value else c
        operands = (a, b) if name in ("add", "sub", "mul", "div", "less", "equal", "widened") else (a,)
        if bad := [x.error for x in operands if not x.error < _LOST]:
            return self._none(_LOST if _LOST in bad else math.nan)
        match name:
            case "add" | "sub":
                value = a.value + b.value if name == "add" else a.value - b.value
                is_exact = value - a.value == (b.value if name == "add" else -b.value) and self._is_short(a, b)
                return _Ball(value, _EXACT) if is_exact else self._rounded(value, _both(a.error, b.error))
            case "mul":
                error = _both(a.error + _both(self.size(b.value), b.error), b.error + self.size(a.value))
                return (
                    _Ball(a.value * b.value, _EXACT)
                    if self._is_short(a, b)
                    else self._rounded(a.value * b.value, error)
                )
            case "div":
                return self.apply("mul", a, self._of_nonzero(lambda x: 1 / x, b, 0))
            case "widened":
                return _Ball(a.value, _both(a.error, self.size(b.value)))
            case "neg":
                return _Ball(-a.value, a.error)
            case "less" | "equal":
                return self.number(a.value < b.value if name == "less" else a.value == b.value)
            case "floor" | "round":
                return self.number(float(self._mp.floor(float(a.value)) if name == "floor" else a.value))
        return self._function(name, a)

    def _function(self, name: str, x: _Ball) -> _Ball:
        mp, size = self._mp, self.size(x.value)
        if name == "log1p" and max(size, x.error) > -8:
            return self._function("log", self.apply("add", x, self.number(1)))
        if name == "expm1" and (size > 0 or x.error > -4):
            return self.apply("sub", self._function("exp", x), self.number(1))
        if name == "exp":
            if size > x.error + 4 and (abs(x.value) > _REACH or (x.value < -2000 and x.error > -4)):
                return self._none(math.nan if x.value > 0 else max(float(x.value), -_REACH))
            return self._none(_LOST) if x.error > -4 else self._rounded(v := mp.exp(x.value), x.error + self.size(v))
        if name in ("log1p", "expm1", "sin"):
            return self._none(math.nan) if size > 50 else self._rounded(getattr(mp, name)(x.value), x.error + 2)
        if name == "atan":
            return self._rounded(mp.atan(x.value), x.error - (2 * size - 3 if size > max(x.error + 4, 2) else 0))
        if name == "mills" and size < 1:
            return self._rounded(_mills(mp, x.value), x.error + 1)
        if x.value < 0 and size > x.error + 4:
            return self._none(math.nan)
        if name == "log":
            return self._rounded(mp.log(x.value), x.error - size + 1.2) if size > x.error + 4 else self._no_quotient(x)
        if name in ("sqrt", "mills"):
            return self._of_nonzero(mp.sqrt if name == "sqrt" else lambda v: _mills(mp, v), x, 0)
        return self._of_nonzero(lambda v: (_binet if "binet" in name else _bessel)(mp, int(name[-1]), v), x, 3)

    def _of_nonzero(self, function: Callable[[Any], Any], x: _Ball, more: float) -> _Ball:
        """For a function whose relative error is that of its argument, with some bits `more`."""
        if not self.size(x.value) > x.error + 4:
            return self._no_quotient(x)
        value = function(x.value)
        return self._rounded(value, self.size(value) + x.error - self.size(x.value) + 1.2 + more)

    def _is_short(self, *balls: _Ball) -> bool:
        """Whether they are exact, with few digits and of like size, so that their sum and product are exact too."""
        return all(x.error == _EXACT and (not x.value or x.value.bc + abs(self.size(x.value)) < 90) for x in balls)

    def _rounded(self, value: Any, error: float) -> _Ball:
        return _Ball(value, _both(error, self.size(value) + 4 - self._mp.prec))

    def _none(self, error: float) -> _Ball:
        return _Ball(self._mp.zero, error)

    def _no_quotient(self, x: _Ball) -> _Ball:
        return self._none(math.nan if x.error == _EXACT else _LOST)


def _mills(mp: Any, x: Any) -> Any:
    with mp.extraprec(32):
        if x * x < mp.prec / 4:
            return mp.erfc(x / mp.sqrt(2)) * mp.exp(x * x / 2) * mp.sqrt(mp.pi / 2)
        top, bottom = mp.one, x
        for k in range(int((0.35 * mp.prec / x) ** 2) + mp.prec // 4, 0, -1):
            top, bottom = bottom, x * bottom + k * top
        return top / bottom


def _asymptotic(mp: Any, term: Callable[[int], Any]) -> Any:
    total = mp.zero
    for k in count():
        total += (last := term(k))
        if abs(last) < mp.eps * abs(total):
            return total


def _binet(mp: Any, order: int, x: Any) -> Any:
    with mp.extraprec(64):
        if x > mp.prec:
            return _asymptotic(
                mp,
                lambda k: (
                    mp.bernoulli(2 * k + 2)
                    / ((2 * k + 2) * (2 * k + 1))
                    * mp.ff(-2 * k - 1, order)
                    / x ** (2 * k + 1 + order)
                ),
            )
        if order == 0:
            return mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2
        return mp.psi(order - 1, x) - (mp.log(x) - 0.5 / x, 1 / x + 0.5 / x**2, -1 / x**2 - 1 / x**3)[order - 1]


def _bessel(mp: Any, order: int, x: Any) -> Any:
    with mp.extraprec(32):
        if x < mp.prec:
            return mp.besseli(order, x) * mp.exp(-x)
        series = _asymptotic(mp, lambda k: mp.rf(0.5 + order, k) * mp.rf(0.5 - order, k) / (mp.fac(k) * (2 * x) ** k))
        return series / mp.sqrt(2 * mp.pi * x)

"""The oracle's numbers. Each is an exact rational head plus a tail, with a bound on the tail's error.

So 1 + erf(-x) and 1 - exp(-x) lose nothing, however far out x lies.
"""

import math
import operator
import threading
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import mpmath

from glmgen.compiler.oracle.special import bessel_i, bessel_k, beta_tail, gamma_tail

EXACT = -math.inf
# The error of what is smaller than exp(-2^_LARGEST), whose log no double holds.
_VANISHED, _LARGEST = -(2**1020), 1_005
_LONGEST_HEAD = 512
_MPMATH_NAMES = {"Abs": "fabs", "ceiling": "ceil", "RisingFactorial": "rf", "FallingFactorial": "ff"}
_WITHOUT_MPMATH: dict[str, Callable[..., Any]] = {
    "Max": max,
    "Min": min,
    "Mod": operator.mod,
    "KroneckerDelta": lambda a, b: int(a == b),
    "Heaviside": lambda x, at_zero: at_zero if x == 0 else int(x > 0),
}
_RESPELT: dict[str, Callable[..., Any]] = {
    "uppergamma": lambda mp, a, x: mp.gammainc(a, x),
    "besseli": bessel_i,
    "besselk": bessel_k,
    "erfcinv": lambda mp, x: mp.erfinv(1 - x),
    "LambertW": lambda mp, x, branch=0: mp.lambertw(x, int(branch)),
}
_local = threading.local()


class Undefined(Exception):
    """The density has no real value here, or its log is beyond a double."""


class Imprecise(Exception):
    """A cancellation left no correct bit."""


class OutOfReach(Exception):
    """No number of bits would do."""


class Value(NamedTuple):
    """The tail's absolute error is about 2^(error - bits)."""

    head: Fraction | int
    tail: Any
    error: float


ZERO = Value(0, 0, EXACT)


def erfc_by_fraction(mp: Any, x: Any) -> Any:
    """Laplace's continued fraction, in fixed point. Short of its asymptotic range, mpmath's own series is slow."""
    bits = mp.prec + 32
    fixed = denominator = int(mp.ldexp(x, bits))
    for k in range(int((0.35 * bits / x) ** 2 / 2 + bits / 4), 0, -1):
        denominator = fixed + (k << (2 * bits - 1)) // denominator
    with mp.extraprec(32):
        return mp.exp(-x * x) / (mp.sqrt(mp.pi) * mp.ldexp(denominator, -bits))


class Arithmetic:
    """At one precision. mpmath's global one belongs to the user, and is not safe among threads."""

    def __init__(self, bits: int) -> None:
        if not hasattr(_local, "context"):
            _local.context = mpmath.MPContext()
        self._bits, self.mp = bits, _local.context
        self.mp.prec = bits

    def _tidied(self, x: Value) -> Value:
        """A head is kept only beside a tail that is far smaller."""
        if not x.head:
            return x
        above, below = x.head.numerator.bit_length(), x.head.denominator.bit_length()
        is_kept = self._size(x.tail) < above - below - 16 and above + below < _LONGEST_HEAD
        return x if is_kept else Value(0, *self._whole(x))

    def _whole(self, x: Value) -> tuple[Any, float]:
        if not x.head:
            return x.tail, x.error
        head = self._real(x.head)
        is_exact = not x.tail and x.head.denominator == 1 and x.head.numerator.bit_length() < self._bits
        return head + x.tail, x.error if is_exact else max(x.error, self._size(head), self._size(x.tail))

    def _real(self, head: Fraction | int) -> Any:
        return self.mp.mpf(head) if isinstance(head, int) else self.mp.mpf(head.numerator) / head.denominator

    def _sum(self, parts: Sequence[Value]) -> Value:
        tails = [part.tail for part in parts if part.tail]
        rounding = max(map(self._size, tails)) if len(tails) > 1 and any(p.error > EXACT for p in parts) else EXACT
        return Value(sum(p.head for p in parts), self.mp.fsum(tails), max(rounding, *(p.error for p in parts)))

    def _times(self, a: Value, b: Value) -> Value:
        (x, _), (z, _) = self._whole(a), self._whole(b)
        tail = a.tail * z + self._real(a.head) * b.tail if a.head else a.tail * z
        inherited = max(a.error + max(self._size(z), b.error - self._bits), b.error + self._size(x))
        return Value(a.head * b.head, tail, max(inherited, self._size(a.tail * z), self._size(tail)))

    def _exp(self, argument: Value) -> Value:
        x, error = self._whole(argument)
        if self._size(x) > _LARGEST:
            self._lost(x, error)
            if x > 0:
                raise OutOfReach
            return Value(0, self.mp.zero, _VANISHED)
        if error > self._bits - 40:
            raise Imprecise
        if self._size(x) < -16:
            return Value(1, self.mp.expm1(x), max(error, self._size(x)))
        return self._rounded(self.mp.exp(x), error)

    def _log(self, argument: Value) -> Value:
        if argument.head == 1:
            return Value(0, self.mp.log1p(argument.tail), max(argument.error, self._size(argument.tail)))
        x, error = self._whole(argument)
        lost = self._lost(x, error)
        if x <= 0:
            raise Undefined
        return Value(0, value := self.mp.log(x), max(lost, self._size(value)))

    def _power(self, base: Value, k: int) -> Value:
        x, error = self._whole(base)
        if base.head and abs(k) <= 64:
            head, share = Fraction(base.head) ** k, base.tail / self._real(base.head)
            tail = self._real(head) * self.mp.expm1(k * self.mp.log1p(share))
            return Value(head, tail, max(self._size(tail), base.error + self._size(self._real(head) * k / x)))
        if x == 0 and k > 0 and error < _VANISHED // 2:
            return base
        return self._rounded(x**k, self._lost(x, error) + self._size(k))

    def _function(self, name: str, values: Sequence[Any], errors: Sequence[float]) -> Value:
        mp, x, error = self.mp, values[0], max(errors)
        if name in _WITHOUT_MPMATH:
            return Value(0, mp.mpf(_WITHOUT_MPMATH[name](*values)), error)
        if name in ("erf", "erfc", "tanh") and abs(x) > 3:
            return self._near_a_limit(name, x, error)
        if name == "GammaShare" and self._size(values[1]) > _LARGEST > 2 * self._size(x):
            return Value(int(values[2] == 0), mp.zero, _VANISHED)
        if max(map(self._size, values)) > 1_200:
            raise OutOfReach
        if error > self._bits - 40:
            raise Imprecise
        if name in ("gamma", "beta", "loggamma") and min(values) <= 0:
            raise Imprecise if 0 in values and error > EXACT else Undefined
        if name == "zeta" and values[-1] <= 0:  # Its terms are then not real, and mpmath takes minutes to say so.
            raise Undefined
        if name in ("GammaShare", "BetaShare"):
            wants_upper = name == "GammaShare" and values[2] == 1
            tail, is_upper = gamma_tail(mp, *values[:2]) if name == "GammaShare" else beta_tail(mp, *values)
            lost = max(error, 0) + max(abs(self._size(x)) for x in (*values, 1 - values[-1]) if x) + 12
            found = self._rounded(+tail, lost) if tail else ZERO._replace(tail=mp.zero)
            return found if is_upper == wants_upper else Value(1, -found.tail, found.error)
        value = _RESPELT[name](mp, *values) if name in _RESPELT else getattr(mp, _MPMATH_NAMES.get(name, name))(*values)
        # No function here changes its log faster than x or 1/x does, up to a few bits.
        slope = max(abs(self._size(x)) if x else 0 for x in values)
        if name in ("gamma", "beta", "loggamma", "factorial", "binomial"):  # For a large x, only as fast as log x.
            slope = max(max(-self._size(x), 10) if x else 0 for x in values)
        inside = max(map(self._size, values)) + 12 if len(values) > 1 else 0
        return self._rounded(+value, max(error + slope + 4, inside)) if value else Value(0, value, error)

    def _near_a_limit(self, name: str, x: Any, error: float) -> Value:
        mp, size, sign = self.mp, self._size(x), 1 if x > 0 else -1
        self._lost(x, error)
        if size * (1 if name == "tanh" else 2) > _LARGEST:
            gap = Value(0, mp.zero, _VANISHED)
        elif error + size > self._bits - 40:
            raise Imprecise
        elif name == "tanh":
            gap = self._rounded(2 / (1 + mp.exp(2 * abs(x))), error + 1)
        else:
            tail = erfc_by_fraction(mp, abs(x)) if x * x > self._bits / 4 and size < 20 else None
            gap = self._rounded(tail or self._far_erfc(abs(x)), error + size + 2)
        if name == "erfc":
            return Value(1 - sign, sign * gap.tail, gap.error)
        return Value(sign, -sign * gap.tail, gap.error)

    def _far_erfc(self, x: Any) -> Any:
        mp = self.mp
        if self._size(x) < 20:
            return mp.erfc(x)
        terms = [mp.one]
        while abs(terms[-1]) > mp.eps:
            terms.append(terms[-1] * (1 - 2 * len(terms)) / (2 * x * x))
        return mp.exp(-mp.fmul(x, x, exact=True)) / (x * mp.sqrt(mp.pi)) * mp.fsum(terms)

    def _rounded(self, value: Any, lost: float) -> Value:
        return Value(0, value, self._size(value) + math.ceil(max(0, lost)))

    def _lost(self, value: Any, error: float) -> float:
        """Count the bits of relative accuracy that a value has lost."""
        if value == 0 and EXACT < error < _VANISHED // 2:
            raise Undefined
        lost = 0 if error == EXACT else max(0, error - self._size(value))
        if lost > self._bits - 40:
            raise Imprecise
        return lost

    def _size(self, value: Any) -> float:
        return self.mp.mag(value) if value else EXACT

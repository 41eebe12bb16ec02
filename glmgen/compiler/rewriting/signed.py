"""A real number held as the log of its size and its sign."""

from dataclasses import dataclass

import sympy as sp

from glmgen.compiler.primitives.elementary import Log
from glmgen.compiler.rewriting.algebra import canonical_order, terms

_LARGEST_TO_FACTOR = 10**12
# A number with a larger binary exponent may be no double.
_MOST_DOUBLINGS = 1_000


@dataclass(frozen=True)
class Signed:
    """The number sign · Π sign(unknown) · exp(log)."""

    log: sp.Expr
    sign: int = 1
    unknown: frozenset[sp.Expr] = frozenset()

    @staticmethod
    def of_rational(number: sp.Rational) -> "Signed":
        """Take the log prime by prime, so that log 4 cancels 2 log 2."""
        doublings = abs(number.p).bit_length() - number.q.bit_length()
        if abs(doublings) > _MOST_DOUBLINGS:
            log = Log(abs(number) / sp.Integer(2) ** doublings) + doublings * Log(2)
        elif number == 0 or max(abs(number.p), number.q) > _LARGEST_TO_FACTOR:
            log = Log(abs(number))
        else:
            log = sp.Add(*(k * Log(prime) for prime, k in sp.factorrat(abs(number)).items()))
        return Signed(log, -1 if number < 0 else 1)

    @property
    def is_nonnegative(self) -> bool:
        return self.sign == 1 and not self.unknown

    @property
    def sign_factors(self) -> list[sp.Expr]:
        """Factors whose product has the number's sign."""
        return [sp.S(self.sign), *sorted(self.unknown, key=canonical_order)]

    def __mul__(self, other: "Signed") -> "Signed":
        return Signed(self.log + other.log, self.sign * other.sign, self.unknown ^ other.unknown)

    def __neg__(self) -> "Signed":
        return Signed(self.log, -self.sign, self.unknown)

    def __pow__(self, k: int) -> "Signed":
        log = sp.Add(*(k * term for term in terms(self.log)))
        return Signed(log, self.sign, self.unknown) if k % 2 else Signed(log)

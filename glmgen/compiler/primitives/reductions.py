"""Sums, integrals and sealed expressions. The algebra does not look inside them, and the IR differentiates them."""

from collections.abc import Iterable
from typing import NamedTuple, cast

import sympy as sp

from glmgen.compiler.primitives.base import Symbolic

# Wherever the flag is 1, the product of the factors must not be negative.
Requirement = tuple[sp.Expr, tuple[sp.Expr, ...]]


class Opaque(Symbolic):
    pass


class Sealed(Opaque):
    """Its argument, which is not to be multiplied out."""


class Slope(Opaque):
    """The derivative of its first argument in the slots that follow."""


class Span(NamedTuple):
    """An index and its values: the whole numbers from `low` to `high`, or else the real line.

    Attributes:
        has_one_peak: Whether the terms are known to.
        has_switches: Whether they change their formula with the index, so that small ones say nothing of the next.
        has_hidden_peaks: Whether a factor may peak where none of the offsets is 0.
    """

    variable: sp.Symbol
    low: sp.Expr = -sp.oo
    high: sp.Expr = sp.oo
    is_discrete: int = 0
    has_one_peak: int = 0
    has_switches: int = 0
    has_hidden_peaks: int = 0


class LogSum(Opaque):
    """log Σ exp(term), or log ∫ exp(term). If `signed` multiplies each term, it is only the log of that sum's unit.

    Its arguments are the term, `signed`, a Rewriter's requirements on the term, `offsets` and a Span.
    """

    @staticmethod
    def of(
        term: sp.Expr,
        span: Span,
        signed: sp.Expr = sp.S.One,
        requirements: Iterable[Requirement] = (),
        offsets: Iterable[sp.Expr] = (),
    ) -> "LogSum":
        needs = sp.Tuple(*(sp.Tuple(flag, *signs) for flag, signs in requirements))
        return cast(LogSum, LogSum(term, signed, needs, sp.Tuple(*offsets), *span))

    @property
    def term(self) -> sp.Expr:
        return self.args[0]

    @property
    def signed(self) -> sp.Expr:
        return self.args[1]

    @property
    def requirements(self) -> list[Requirement]:
        return [(flag, tuple(signs)) for flag, *signs in self.args[2]]

    @property
    def offsets(self) -> sp.Tuple:
        """Functions of the index, at whose zeros some factor peaks."""
        return self.args[3]

    @property
    def span(self) -> Span:
        return Span(*self.args[4:])


class InUnits(Opaque):
    """A sum whose terms may change sign, in the unit of its LogSum."""


class Converges(Opaque):
    """1 where its LogSum does, and otherwise -1."""

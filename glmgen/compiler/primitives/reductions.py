"""Sums, integrals and sealed expressions. The algebra does not look inside them, and the IR differentiates them."""

from typing import NamedTuple

import sympy as sp

from glmgen.compiler.primitives.base import Symbolic


class Opaque(Symbolic):
    pass


class Sealed(Opaque):
    """Its argument, which is not to be multiplied out."""


class Slope(Opaque):
    """The derivative of its first argument in the slots that follow."""


class Span(NamedTuple):
    """An index and its values: the whole numbers from `low` to `high`, or else the real line. See `ir.peaks.Axis`."""

    variable: sp.Symbol
    low: sp.Expr = -sp.oo
    high: sp.Expr = sp.oo
    is_discrete: int = 0
    is_smooth: int = 1
    has_one_peak: int = 0


class LogSum(Opaque):
    """log Σ exp(term), or log ∫ exp(term). Its arguments are the term, a Rewriter's requirements on it, and a Span."""

    @property
    def span(self) -> Span:
        return Span(*self.args[2:])

    @property
    def requirements(self) -> list[tuple[sp.Expr, tuple[sp.Expr, ...]]]:
        return [(flag, tuple(signs)) for flag, *signs in self.args[1]]


class Converges(Opaque):
    """1 where its LogSum does, and otherwise -1."""

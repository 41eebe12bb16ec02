"""Supports by name, or from a SymPy set."""

import math
from typing import TypeAlias

import sympy as sp

from glmgen.compiler.support import Support
from glmgen.errors import DeclarationError

NAMED_SUPPORTS = {
    support.name: support
    for support in (
        Support("real"),
        Support("positive", 0.0),
        Support("nonnegative", 0.0, includes_low=True),
        Support("unit", 0.0, 1.0),
        Support("binary", 0.0, 1.0, includes_low=True, includes_high=True, discrete=True),
        Support("count", 0.0, includes_low=True, discrete=True),
        Support("positive count", 1.0, includes_low=True, discrete=True),
    )
}

SupportLike: TypeAlias = str | Support | sp.Set


def as_support(given: SupportLike, owner: object) -> Support:
    """Read the support of the symbol `owner`."""
    if isinstance(given, Support):
        return given
    if isinstance(given, str) and given in NAMED_SUPPORTS:
        return NAMED_SUPPORTS[given]
    if isinstance(given, sp.Set) and given.free_symbols:
        raise DeclarationError(
            f"the support of {owner}, {given}, depends on a symbol. Give a fixed set, and put a bound that varies "
            "with the data in `where`."
        )
    if isinstance(given, sp.Set) and (support := _from_set(given)):
        return support
    raise DeclarationError(
        f"the support of {owner} is {given!r}. Use one of {', '.join(map(repr, NAMED_SUPPORTS))}, or a non-empty "
        "SymPy Interval, Range, FiniteSet, Integers or Naturals."
    )


def _from_set(given: sp.Set) -> Support | None:
    name = str(given)
    if isinstance(given, sp.Interval):
        return Support(name, float(given.inf), float(given.sup), not given.left_open, not given.right_open)
    if given in (sp.S.Integers, sp.S.Naturals, sp.S.Naturals0):
        return _whole_numbers(name, float(given.inf), math.inf)
    if given.is_empty is not False:
        return None
    if isinstance(given, sp.Range) and abs(given.step) == 1:
        return _whole_numbers(name, float(given.inf), float(given.sup))
    is_short_range = isinstance(given, sp.Range) and given.size <= 1_000
    if (isinstance(given, sp.FiniteSet) or is_short_range) and all(value.is_real for value in given):
        values = tuple(sorted(float(value) for value in given))
        if values[0].is_integer() and values == tuple(values[0] + i for i in range(len(values))):
            return _whole_numbers(name, values[0], values[-1])
        return Support(name, values[0], values[-1], True, True, discrete=True, values=values)
    return None


def _whole_numbers(name: str, low: float, high: float) -> Support:
    return Support(name, low, high, math.isfinite(low), math.isfinite(high), discrete=True)

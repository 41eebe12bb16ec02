"""Whole powers and factorials of a negative number, as those of a positive one and a sign.

So the negative binomial may be written as its name says, with binomial(-r, y)·(-q)^y.
"""

from collections.abc import Callable

import sympy as sp

from glmgen.compiler.rewriting.ranges import Ranges
from glmgen.compiler.rewriting.spelling import respell

# From x < 0 and k, to the function's size. Its sign is (-1)^k.
_SIZES: dict[type, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    sp.Pow: lambda x, k: (-x) ** k,
    sp.binomial: lambda x, k: sp.binomial(k - x - 1, k),
    sp.FallingFactorial: lambda x, k: sp.RisingFactorial(-x, k),
}


def with_signs_apart(e: sp.Basic, ranges: Ranges) -> sp.Basic:
    def is_of_a_negative(part: sp.Basic) -> bool:
        x, k = part.args
        return not k.is_number and ranges.is_whole(k) and ranges(respell(x)).negative

    found = [part for part in e.atoms(*_SIZES) if is_of_a_negative(part)]
    if not found:
        return e
    minus_one = sp.Dummy()
    e = e.xreplace({part: minus_one ** part.args[1] * _SIZES[type(part)](*part.args) for part in found})

    def sign(power: sp.Expr) -> sp.Expr:
        return sp.S.One if ranges.is_whole(sp.expand_mul(power / 2)) else 1 - 2 * sp.Mod(power, 2)

    return e.xreplace({part: sign(part.exp) for part in e.atoms(sp.Pow) if part.base == minus_one})

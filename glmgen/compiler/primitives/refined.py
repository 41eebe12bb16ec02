"""Primitives again, with more terms in their heads, for sums in which the first terms cancel too."""

from collections.abc import Callable, Sequence

import sympy as sp

from glmgen.compiler import ir
from glmgen.compiler.ir import Node, select
from glmgen.compiler.primitives import coefficients
from glmgen.compiler.primitives.base import Near, Primitive, Step, sided
from glmgen.compiler.primitives.elementary import Exp, Log, log1p_deficit
from glmgen.compiler.primitives.logistic import Log1mExpExp, Softplus, decay


def _refine(
    primitive: Primitive, suffix: str, head: Callable[[sp.Expr], sp.Expr], tails: Callable[[Node], Sequence[Node]]
) -> Primitive:
    return Primitive(
        primitive.name + suffix,
        primitive.meaning,
        primitive.exact,
        primitive.precise,
        tails,
        primitive.ranges,
        head=head,
        finite=primitive.finite,
    )


def _either(condition: Node, if_true: Sequence[Node], if_false: Sequence[Node]) -> list[Node]:
    return [select(condition, a, b) for a, b in zip(if_true, if_false, strict=False)]


def _softplus_remainder(x: Node) -> list[Node]:
    e = decay(x)
    slope = e * e / (1 + e)
    return [-(e * e) * log1p_deficit(e), select(x > 0, slope, -slope), -slope * (2 + e) / (1 + e)]


def _log1mexpexp_remainder(x: Node) -> list[Node]:
    square = ir.exp(2 * x)
    value, slope, bend = (square * getattr(coefficients, f"log_exprel_{order}")(square) for order in range(3))
    return _either(x > 0, Log1mExpExp.numeric(x), [value, slope, slope + bend])


def _expm1_less_x(x: Node) -> Node:
    """For |x| ≤ 1, by halving twice: with m = expm1(r) - r, the value at 2r is 2m + (r + m)²."""
    r = 0.25 * x
    excess = r * r * coefficients.exp_remainder(r)
    for half in (r, 2 * r):
        excess = 2 * excess + (half + excess) * (half + excess)
    return excess


def _exp_about_zero(x: Node) -> list[Node]:
    excess, whole = _expm1_less_x(x), ir.exp(x)
    return _either(abs(x) < 1, [excess, x + excess, whole], [whole] * 3)


def _softplus_about_zero(x: Node) -> list[Node]:
    """Less log 2 + x/2, softplus is log cosh(x/2)."""
    far, expm1 = Softplus.numeric(x), x + _expm1_less_x(x)
    near = [0.5 * ir.log1p(expm1 * expm1 / (4 * (1 + expm1))), 0.5 * expm1 / (2 + expm1), far[2]]
    return _either(abs(x) < 1, near, far)


SECOND_ORDER = {
    Softplus: _refine(Softplus, "2", lambda x: sided(x, Exp(x), x + Exp(-x)), _softplus_remainder),
    Log1mExpExp: _refine(Log1mExpExp, "2", lambda x: sided(x, x - Exp(x) / 2, 0), _log1mexpexp_remainder),
}
CENTRED = {
    Exp: _refine(Exp, "0", lambda x: Near(x) * (1 + x), _exp_about_zero),
    Softplus: _refine(
        Softplus, "0", lambda x: Near(x) * (Log(2) + x / 2) + (1 - Near(x)) * Step(x) * x, _softplus_about_zero
    ),
}

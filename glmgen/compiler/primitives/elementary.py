"""Exponentials, logarithms and their ratios with removable singularities; sines and inverse tangents."""

import math

import sympy as sp

from glmgen.compiler import ir
from glmgen.compiler.interval import NEGATIVE, OPEN_UNIT, POSITIVE, REAL, Interval
from glmgen.compiler.ir import Node, select
from glmgen.compiler.primitives import coefficients, precise
from glmgen.compiler.primitives.base import Primitive, sided

_WITHIN_ONE = Interval(-1, 1, False, False)

Exp: Primitive = Primitive(
    "exp",
    meaning="eˣ",
    exact=lambda mp, x: mp.exp(x),
    precise=ir.exp,
    numeric=lambda x: [ir.exp(x)],
    ranges=(POSITIVE, POSITIVE, POSITIVE),
    derivatives=lambda x: (Exp(x), Exp(x)),
    finite=False,
)


def _expm1(x: Node) -> list[Node]:
    return [select(abs(x) < 0.34, x * (1 + x * coefficients.exp_remainder(x)), ir.exp(x) - 1), ir.exp(x), ir.exp(x)]


Expm1 = Primitive(
    "expm1",
    meaning="eˣ - 1",
    exact=lambda mp, x: mp.expm1(x),
    precise=precise.expm1,
    numeric=_expm1,
    ranges=(Interval(-1), POSITIVE, POSITIVE),
    finite=False,
)

# The rewriting tracks signs apart, and makes them conditions.
Log = Primitive(
    "log",
    meaning="log|x|",
    exact=lambda mp, x: mp.log(abs(x)),
    precise=lambda x: ir.log(abs(x)),
    numeric=lambda x: [ir.log(abs(x))],
    derivatives=lambda x: (1 / x, -1 / x**2),
    finite=False,
)

# It keeps y - u whole. Multiplied out, a location that is large beside its scale would cancel in every term.
Residual = Primitive(
    "residual",
    meaning="x",
    exact=lambda mp, x: x,
    precise=lambda x: x,
    numeric=lambda x: [x],
    derivatives=lambda x: (sp.S.One, sp.S.Zero),
)

Log1p = Primitive(
    "log1p",
    meaning="log(1 + x)",
    exact=lambda mp, x: mp.log1p(x),
    precise=ir.log1p,
    numeric=lambda x: [ir.log1p(x)],
    ranges=(REAL, POSITIVE, NEGATIVE),
    derivatives=lambda x: (1 / (1 + x), -1 / (1 + x) ** 2),
    finite=False,
)


def log1p_deficit(x: Node) -> Node:
    """(x - log1p(x)) / x² for -½ ≤ x ≤ 1, from log1p(x) = 2 atanh(x / (2 + x))."""
    inverse = 1 / (2 + x)
    w = x * inverse
    return ((1 - 2 * w * inverse * coefficients.atanh_remainder(w * w)) * inverse).named("log1p_deficit")


def _log1p_ratio(x: Node) -> list[Node]:
    near, deficit, inverse = abs(x) < 0.25, log1p_deficit(x), 1 / (1 + x)
    value = select(near, 1 - x * deficit, ir.log1p(x) / x)
    slope = select(near, deficit - inverse, (inverse - value) / x)
    return [value, slope, select(near, coefficients.log1p_ratio_2(x), -(inverse * inverse + 2 * slope) / x)]


Log1pRatio = Primitive(
    "log1p_ratio",
    meaning="log(1 + x) / x",
    exact=lambda mp, x: mp.log1p(x) / x if x else mp.one,
    precise=precise.log1p_ratio,
    numeric=_log1p_ratio,
    ranges=(POSITIVE, NEGATIVE, POSITIVE),
    finite=False,
)


def log_exprel_near_zero(x: Node) -> list[Node]:
    """log(expm1(x) / x) and its derivatives, for |x| ≤ 1."""
    square = x * x
    value = x * (0.5 + x * coefficients.log_exprel_0(square))
    return [value, 0.5 + x * coefficients.log_exprel_1(square), coefficients.log_exprel_2(square)]


def _log_exprel_tails(x: Node) -> list[Node]:
    size, e = abs(x), ir.exp(-abs(x))
    near, odds = log_exprel_near_zero(-size), e / (1 - e)
    slope = select(size < 1, near[1], 1 / size - odds)
    return [
        select(size < 1, near[0], ir.log1p(-e) - ir.log(size)),
        select(x > 0, -slope, slope),
        select(size < 1, near[2], 1 / (x * x) - odds / (1 - e)),
    ]


LogExprel = Primitive(
    "log_exprel",
    meaning="log((eˣ - 1) / x)",
    exact=lambda mp, x: mp.log(mp.expm1(x) / x) if x else mp.zero,
    precise=precise.log_exprel,
    numeric=_log_exprel_tails,
    ranges=(REAL, OPEN_UNIT, Interval(0, 1)),
    head=lambda x: sided(x, 0, x),
    curvature_bounds=lambda x: (sp.S.Zero, x**-2),
)


def _asinh(x: Node) -> list[Node]:
    size = abs(x)
    moderate = size < 1e9
    # Far out, asinh(x) is log(2x) to the last bit, and x² could overflow.
    excess = select(moderate, size + x * x / (1 + ir.sqrt(1 + x * x)), size - 1)
    value = ir.log1p(excess) + select(moderate, 0, math.log(2))
    return [select(x > 0, value, -value)]


Asinh = Primitive(
    "asinh",
    meaning="log(x + √(1 + x²))",
    exact=lambda mp, x: mp.asinh(x),
    precise=precise.asinh,
    numeric=_asinh,
    ranges=(REAL, POSITIVE, REAL),
    derivatives=lambda x: (1 / sp.sqrt(1 + x**2), -x / sp.sqrt(1 + x**2) ** 3),
)


def _squareplus(x: Node) -> list[Node]:
    larger = abs(x) + select(abs(x) < 1e9, ir.sqrt(1 + x * x), abs(x))
    return [select(x > 0, larger, 1 / larger)]


# exp(asinh(x)), whose second derivative by the chain rule would be a small difference.
Squareplus: Primitive = Primitive(
    "squareplus",
    meaning="x + √(1 + x²)",
    exact=lambda mp, x: mp.exp(mp.asinh(x)),
    precise=lambda x: ir.exp(precise.asinh(x)),
    numeric=_squareplus,
    ranges=(POSITIVE, POSITIVE, POSITIVE),
    derivatives=lambda x: (Squareplus(x) / sp.sqrt(1 + x**2), 1 / sp.sqrt(1 + x**2) ** 3),
)


def atan_deficit(x: Node) -> Node:
    """(x - atan(x)) / x³ for |x| ≤ 1."""
    return coefficients.atan_remainder(x * x - 0.5)


def _atan(x: Node) -> list[Node]:
    small = select(abs(x) <= 1, x, 1 / x)
    angle = small - small * (small * small) * atan_deficit(small)
    return [select(abs(x) <= 1, angle, select(x > 0, math.pi / 2, -math.pi / 2) - angle)]


Atan = Primitive(
    "atan",
    meaning="the inverse tangent of x",
    exact=lambda mp, x: mp.atan(x),
    precise=precise.atan,
    numeric=_atan,
    ranges=(Interval(-2, 2), POSITIVE, REAL),
    derivatives=lambda x: (1 / (1 + x**2), -2 * x / (1 + x**2) ** 2),
)

# π in three parts. The first two have 26 bits, so that their products with a count of half turns are exact.
_PI_PARTS = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)


def _sine(x: Node, extra_half_turns: float) -> list[Node]:
    count = ir.floor(x * (1 / math.pi) + (0.5 + extra_half_turns))
    rest = x
    for part in _PI_PARTS:
        rest = rest - (count - extra_half_turns) * part
    value = rest * coefficients.sine_ratio(rest * rest)
    # Beyond 2⁴⁶ a double no longer says where in the period it is, to a hundredth of a turn.
    return [select(abs(x) < 2.0**46, select((2 * ir.floor(0.5 * count)).equals(count), value, -value), math.nan)]


Sin: Primitive = Primitive(
    "sin",
    meaning="the sine of x",
    exact=lambda mp, x: mp.sin(x),
    precise=precise.sin,
    numeric=lambda x: _sine(x, 0),
    ranges=(_WITHIN_ONE,) * 3,
    derivatives=lambda x: (Cos(x), -Sin(x)),
)

Cos: Primitive = Primitive(
    "cos",
    meaning="the cosine of x",
    exact=lambda mp, x: mp.cos(x),
    precise=precise.cos,
    numeric=lambda x: _sine(x, 0.5),
    ranges=(_WITHIN_ONE,) * 3,
    derivatives=lambda x: (-Sin(x), -Cos(x)),
)

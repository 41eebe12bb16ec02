"""The log of the normal distribution function, the inverse Mills ratio, and normal intervals."""

import math
from collections.abc import Callable

import sympy as sp

from glmgen.compiler import ir
from glmgen.compiler.interval import NEGATIVE, POSITIVE, Interval
from glmgen.compiler.ir import Node, select, vanishing_product
from glmgen.compiler.primitives import coefficients, precise
from glmgen.compiler.primitives.base import Joint, JointCall, Primitive, sided
from glmgen.compiler.primitives.elementary import Exp, Log
from glmgen.compiler.primitives.logistic import Log1mExpExp

HALF_LOG_2PI = (Log(2) + Log(sp.pi)) / 2


def _log_ndtr_tails(x: Node) -> list[Node]:
    a = abs(x)
    inverse = 1 / (a + 4)
    fraction = coefficients.mills_fraction(1 - 8 * inverse) * inverse
    excess = (1 / (a + fraction)).named("mills_excess")
    mills = (a + excess).named("inverse_mills")
    density = (ir.exp(-0.5 * (a * a)) * (1 / math.sqrt(2 * math.pi))).named("normal_density")
    upper = density / mills
    slope = density / (1 - upper)
    return [
        select(x > 0, ir.log1p(-upper), -ir.log(math.sqrt(2 * math.pi) * mills)),
        select(x > 0, slope, excess),
        select(x > 0, -vanishing_product(slope, a + slope), excess * (fraction - excess)),
    ]


# Its first derivative is the inverse Mills ratio.
LogNdtr = Primitive(
    "log_ndtr",
    meaning="log Φ(x)",
    exact=lambda mp, x: mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x)),
    precise=precise.log_ndtr,
    numeric=_log_ndtr_tails,
    ranges=(NEGATIVE, POSITIVE, Interval(-1, 0)),
    head=lambda x: sided(x, -(x**2) / 2, 0),
    curvature_bounds=lambda x: (sp.S.NegativeOne, sp.S.Zero),
)


_GAUSS_RULE = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 4 / 9), (0.5 + math.sqrt(0.15), 5 / 18))
_NARROW = 0.03  # The three-point rule is exact to rounding on a width below this.


def _mills_jet(x: Node) -> list[Node]:
    """The inverse Mills ratio λ and its first two derivatives."""
    _, t1, t2 = _log_ndtr_tails(x)
    value, slope = t1 - select(x > 0, 0, x), t2 - select(x > 0, 0, 1)
    return [value, slope, -(slope * select(x > 0, x + t1, t1) + value * select(x > 0, 1 + t2, t2))]


def log_ndtr_share(x: Node, log_width: Node) -> dict[tuple[int, int], Node]:
    """The share is 1 - exp(-G), where G is the integral of λ over the interval. Give it with its derivatives."""
    width = ir.exp(log_width)
    low = x - width
    heads = [select(x > 0, 0.5 * low * low, width * (0.5 * width - x)), select(x > 0, low, -width), select(x > 0, 1, 0)]
    wide = [(head + (a - b)) / width for head, a, b in zip(heads, *map(_log_ndtr_tails, (x, low)), strict=True)]
    jets = [[weight * value for value in _mills_jet(x - node * width)] for node, weight in _GAUSS_RULE]
    mean, mean_slope, mean_bend = (select(width < _NARROW, ir.total(n), w) for *n, w in zip(*jets, wide, strict=True))
    log_gap = log_width + ir.log(mean)
    tails = Log1mExpExp.numeric(log_gap)
    odds = (tails[1] + select(log_gap > 0, 0, 1)) / mean  # width / expm1(G)
    in_x, (at_low, bend_at_low, _) = odds * mean_slope, _mills_jet(low)
    in_v = odds * at_low
    derivatives = {
        (1, 0): in_x,
        (0, 1): in_v,
        (2, 0): odds * mean_bend - in_x * (width * mean_slope + in_x),
        (1, 1): odds * bend_at_low - in_v * (width * mean_slope + in_x),
        (0, 2): in_v - odds * width * bend_at_low - in_v * (width * at_low + in_v),
    }
    value = tails[0] + select(log_gap > 0, 0, log_gap)
    return {(0, 0): value} | {order: select(log_gap > 7, 0, node) for order, node in derivatives.items()}


def _share(call: JointCall, lower: Callable[[sp.Expr], Node]) -> Node:
    return log_ndtr_share(*map(lower, call.args))[call.taken.count(0), call.taken.count(1)]


LogNdtrShare = Primitive(
    "normal_share",
    meaning="log(1 - Φ(a - eᵇ) / Φ(a)), for a ≤ eᵇ/2",
    exact=lambda mp, x, v: mp.log1p(-mp.ncdf(x - mp.exp(v)) / mp.ncdf(x)),
    precise=lambda x, v: precise.log1mexp(precise.log_ndtr(x) - precise.log_ndtr(x - ir.exp(v))),
    finite=False,
    joint=Joint(_share),
)


def _reflected(a: sp.Expr, b: sp.Expr, log_width: sp.Expr) -> sp.Expr:
    """In the lower tail, the interval is a share of Φ at its upper end."""
    high = sided(a + b, b, -a)
    return LogNdtr(high) + LogNdtrShare(high, log_width)


# It is concave by Prékopa's theorem.
LogNdtrBetween = Primitive(
    "log_ndtr_between",
    meaning="log(Φ(b) - Φ(a)), where c is log(b - a)",
    exact=lambda mp, a, b, log_width: mp.log(mp.ncdf(b) - mp.ncdf(a)),
    precise=precise.log_ndtr_between,
    joint=Joint(
        extent=lambda *parts: -POSITIVE,
        plain=lambda a, b, log_width: Log(Exp(LogNdtr(b)) - Exp(LogNdtr(a))),
        pieces=_reflected,
        curvature=-1,
        trend=lambda a, b, log_width: (-1, 1),
        curved=lambda a, b, log_width: (a, b),
    ),
)

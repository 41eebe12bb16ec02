"""Sums and complements in log space. Each takes the log of a positive quantity and gives the log of another."""

import math
from collections.abc import Callable

import sympy as sp

from glmgen.compiler import ir
from glmgen.compiler.interval import NEGATIVE, OPEN_UNIT, POSITIVE, REAL, Interval
from glmgen.compiler.ir import Node, select, vanishing_product
from glmgen.compiler.primitives import precise
from glmgen.compiler.primitives.base import Joint, JointCall, Primitive, sided
from glmgen.compiler.primitives.elementary import Exp, Log, atan_deficit, log1p_deficit, log_exprel_near_zero

_ZERO = sp.S.Zero
_ABOVE_MINUS_ONE = Interval(-1, 0)


def shifted_exponentials(terms: list[Node]) -> tuple[Node, list[Node]]:
    """Give the largest term, and exp(term - largest) for each."""
    largest = terms[0]
    for term in terms[1:]:
        largest = ir.maximum(largest, term)
    return largest, [ir.exp(term - largest) for term in terms]


def _log_sum_exp(call: JointCall, lower: Callable[[sp.Expr], Node]) -> Node:
    largest, shifted = shifted_exponentials(terms := list(map(lower, call.args)))
    value, slopes = largest + ir.log(total := ir.total(shifted)), largest.graph.slopes
    slopes[value] = [(term, part * (1 / total)) for term, part in zip(terms, shifted, strict=True)]
    slopes |= {share: [(term, share), (value, -share)] for term, share in slopes[value]}
    return value


def _softmax(call: JointCall, lower: Callable[[sp.Expr], Node]) -> Node:
    term, total = call.args
    _, shifted = shifted_exponentials(list(map(lower, total.args)))
    return shifted[total.args.index(term)] * (1 / ir.total(shifted))


# Its arguments are a term, and the LogSumExp that holds it.
Softmax = Primitive(
    "softmax",
    meaning="exp(a - b)",
    exact=lambda mp, a, total: mp.exp(a - total),
    precise=lambda a, total: ir.exp(a - total),
    joint=Joint(_softmax, lambda *parts: OPEN_UNIT),
)

LogSumExp = Primitive(
    "logsumexp",
    meaning="log(eᵃ + eᵇ + …)",
    exact=lambda mp, *terms: mp.log(mp.fsum(map(mp.exp, terms))),
    precise=precise.log_sum_exp,
    joint=Joint(
        _log_sum_exp,
        lambda *parts: Interval(max(part.low for part in parts), low_open=False),
        partial=lambda call, position: Softmax(call.args[position], call),
        is_covariance=True,
        curvature=1,
        trend=lambda *terms: [1] * len(terms),
        curved=lambda first, *others: [term - first for term in others],
    ),
)


def decay(x: Node) -> Node:
    return ir.exp(-abs(x)).named("decay")


def _softplus_tails(x: Node) -> list[Node]:
    e = decay(x)
    larger = 1 / (1 + e)
    smaller = e * larger
    curvature, gap = smaller * larger, larger - smaller
    return [ir.log1p(e), select(x > 0, -smaller, smaller), curvature, curvature * select(x > 0, -gap, gap)]


# Its first derivative is the sigmoid.
Softplus = Primitive(
    "softplus",
    meaning="log(1 + eˣ)",
    exact=lambda mp, x: mp.log1p(mp.exp(x)),
    precise=precise.softplus,
    numeric=_softplus_tails,
    ranges=(POSITIVE, OPEN_UNIT, OPEN_UNIT, REAL),
    head=lambda x: sided(x, 0, x),
    curvature_bounds=lambda x: (_ZERO, Exp(x)),
)
Sigmoid = Softplus.whole[1]


def _log_softplus_tails(x: Node) -> list[Node]:
    e = decay(x)
    deficit, softplus = log1p_deficit(e), x + ir.log1p(e)
    slope = 1 / ((1 + e) * select(x > 0, softplus, 1 - e * deficit))
    return [
        ir.log1p(select(x > 0, softplus - 1, -e * deficit)),
        select(x > 0, slope, e * (deficit * (1 + e) - 1) * slope),
        slope * select(x > 0, e / (1 + e) - slope, -e * deficit * slope),
    ]


LogSoftplus = Primitive(
    "log_softplus",
    meaning="log log(1 + eˣ)",
    exact=lambda mp, x: mp.log(mp.log1p(mp.exp(x))),
    precise=precise.log_softplus,
    numeric=_log_softplus_tails,
    ranges=(REAL, OPEN_UNIT, _ABOVE_MINUS_ONE),
    head=lambda x: sided(x, x, 0),
    curvature_bounds=lambda x: (-Exp(x) / 2, _ZERO),
)


def _log1mexpexp_tails(x: Node) -> list[Node]:
    z = ir.exp(x)
    near, survival = log_exprel_near_zero(-z), ir.exp(-z)
    slope = vanishing_product(survival, z / (1 - survival))
    return [
        select(x > 0, ir.log1p(-survival), near[0]),
        select(x > 0, slope, -z * near[1]),
        select(x > 0, vanishing_product(slope, 1 - z - slope), z * (z * near[2] - near[1])),
    ]


# It is log1mexp of a quantity given by its log, so it is right where that quantity underflows.
Log1mExpExp = Primitive(
    "log1mexpexp",
    meaning="log(1 - exp(-eˣ))",
    exact=lambda mp, x: mp.log(-mp.expm1(-mp.exp(x))) if x < 0 else mp.log1p(-mp.exp(-mp.exp(x))),
    precise=precise.log1mexpexp,
    numeric=_log1mexpexp_tails,
    ranges=(NEGATIVE, OPEN_UNIT, _ABOVE_MINUS_ONE),
    head=lambda x: sided(x, x, 0),
    curvature_bounds=lambda x: (-Exp(x) / 2, _ZERO),
)


def _log_atan_exp_tails(x: Node) -> list[Node]:
    e = decay(x)
    square, deficit = e * e, atan_deficit(e)
    ratio = 1 - square * deficit
    upper = (2 / math.pi) * e * ratio
    slope = select(x > 0, (2 / math.pi) * e, 1) / ((1 + square) * select(x > 0, 1 - upper, ratio))
    return [
        ir.log1p(-select(x > 0, upper, square * deficit)),
        select(x > 0, slope, square * (deficit * (1 + square) - 1) * slope),
        -slope * select(x > 0, (1 - square) / (1 + square) + slope, slope * square * (deficit + ratio)),
    ]


# The hyperbolic secant's log-cdf, and the Cauchy's at x = asinh(u).
LogAtanExp = Primitive(
    "log_atan_exp",
    meaning="log(2/π · atan eˣ)",
    exact=lambda mp, x: mp.log(2 * mp.atan(mp.exp(x)) / mp.pi),
    precise=precise.log_atan_exp,
    numeric=_log_atan_exp_tails,
    ranges=(NEGATIVE, OPEN_UNIT, _ABOVE_MINUS_ONE),
    head=lambda x: sided(x, x + Log(2) - Log(sp.pi), 0),
)

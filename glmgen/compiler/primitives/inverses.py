"""Functions that are found by Newton's method: Lambert's W, and the normal quantile."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

from glmgen.compiler.interval import NEGATIVE, POSITIVE, REAL
from glmgen.compiler.ir import Node, Polynomial, exp, log, log1p, select, sqrt
from glmgen.compiler.ir.loops import States, repeat
from glmgen.compiler.primitives import precise
from glmgen.compiler.primitives.base import Primitive
from glmgen.compiler.primitives.normal import LogNdtr

_MOST_STEPS = 40
# (2Φ(z) - 1) / z in z², to rounding for |z| < 0.1.
_ERF_NEAR = Polynomial(
    "erf_near", tuple((-0.5) ** k * math.sqrt(2 / math.pi) / (math.factorial(k) * (2 * k + 1)) for k in range(7))
)


def _root(start: Node, correction: Callable[[Node], Node]) -> Node:
    """The last step is taken outside the loop, where its rounding error is seen."""
    graph = start.graph

    def step(s: States) -> dict[str, Any]:
        change = correction(s["root"])
        is_moving = abs(change) > exp(-0.75 * graph.depth()) * abs(s["root"])
        root = graph.settled(s["root"] - change)
        return {"solving": is_moving & (s["steps"] < _MOST_STEPS), "root": root, "steps": s["steps"] + 1}

    root = graph.settled(repeat(graph, {"solving": 1, "root": graph.settled(start), "steps": 0}, step)["root"])
    return graph.widened(root - (change := correction(root)), change)


def _lambert(branch: int, x: Node) -> list[Node]:
    near = (1 + 2 * branch) * sqrt(2 + 2 * math.e * x) - 1
    far = log(-x) - log(-log(-x)) if branch else log1p(x) * (1 - log1p(log1p(x)) / (2 + log1p(x)))
    w = _root(select(x < -0.25, near, far), lambda w: (w - x * exp(-w)) / (1 + w))
    slope = exp(-w) / (1 + w)
    return [w, slope, -(slope * slope) * (2 + w) / (1 + w)]


def _value(jet: Callable[[Node], list[Node]], x: Node) -> Node:
    nodes = jet(x)
    x.graph.slopes |= {node: [(x, slope)] for node, slope in pairwise(nodes)}
    return nodes[0]


LAMBERT_W = {
    branch: Primitive(
        "lambert_w" + "_lower" * -branch,
        meaning=f"the w {'≤' if branch else '≥'} -1 with w eʷ = x",
        exact=lambda mp, x, branch=branch: mp.lambertw(x, branch),
        precise=partial(_value, partial(_lambert, branch)),
        numeric=partial(_lambert, branch),
        ranges=(NEGATIVE, NEGATIVE, REAL) if branch else (REAL, POSITIVE, NEGATIVE),
        finite=False,
    )
    for branch in (0, -1)
}


def _log_ndtr(z: Node) -> Node:
    return LogNdtr.numeric(z)[0] - select(z > 0, 0, 0.5 * (z * z))


def _logit_of_ndtr(z: Node) -> Node:
    spread = z * _ERF_NEAR(z * z)
    return select(abs(z) < 0.1, log1p(2 * spread / (1 - spread)), _log_ndtr(z) - _log_ndtr(-z))


def _normal_quantile(is_precise: bool, x: Node) -> list[Node]:
    log_ndtr, pi = (precise.log_ndtr, x.graph.make("pi")) if is_precise else (_log_ndtr, x.graph.constant(math.pi))

    def slope(z: Node) -> Node:
        return exp(log_ndtr(z) + log_ndtr(-z) + 0.5 * (z * z)) * sqrt(2 * pi)

    def logit(z: Node) -> Node:
        return log_ndtr(z) - log_ndtr(-z) if is_precise else _logit_of_ndtr(z)

    z = _root(x / sqrt(2.5 + 0.5 * abs(x)), lambda z: (logit(z) - x) * slope(z))
    spread = exp(log_ndtr(z)) - exp(log_ndtr(-z))
    spread = spread if is_precise else select(abs(z) < 0.1, z * _ERF_NEAR(z * z), spread)
    return [z, slope(z), slope(z) * (z * slope(z) - spread)]


def _exact_quantile(mp: Any, x: Any) -> Any:
    return mp.findroot(lambda z: mp.log(mp.ncdf(z) / mp.ncdf(-z)) - x, x / mp.sqrt(2.5 + abs(x) / 2)) if x else mp.zero


ProbitOfLogit = Primitive(
    "probit_of_logit",
    meaning="the z with Φ(z) = 1 / (1 + e⁻ˣ)",
    exact=_exact_quantile,
    precise=partial(_value, partial(_normal_quantile, True)),
    numeric=partial(_normal_quantile, False),
    ranges=(REAL, POSITIVE, REAL),
)

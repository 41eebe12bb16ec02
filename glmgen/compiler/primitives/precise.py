"""Each primitive in the few functions that work in any precision.

What cancels is paid for in bits, so these forms only have to keep that cost bounded, and the exponents in range.
`mills` is Φ(-x) / φ(x), `binet0` is what Stirling's terms leave of log Γ, and `bessel0` is e⁻ˣ I₀(x).
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

from glmgen.compiler import ir
from glmgen.compiler.ir import Node, exp, log, log1p, select

# Below the one, eˣ is lost beside 1 at every precision. Below the other, a few terms of a series are exact enough.
_FAR, _TINY = -(2.0**20), 2.0**-100


def call(op: str) -> Callable[[Node], Node]:
    return lambda x: x.graph.make(op, x)


expm1, atan, sin = map(call, ("expm1", "atan", "sin"))


def _pi(x: Node) -> Node:
    return x.graph.make("pi")


def _series(x: Node, divisors: Sequence[float]) -> Node:
    """Σ xᵏ / divisors[k]"""
    return reduce(lambda so_far, d: so_far * x + 1 / x.graph.constant(d), divisors[::-1], x.graph.constant(0))


def log1p_ratio(x: Node) -> Node:
    return select(abs(x) < _TINY, _series(-x, range(1, 8)), log1p(x) / x)


def log_exprel(x: Node) -> Node:
    size = abs(x)
    near = 0.5 * x + x * x * _series(x * x, (24, -2880, 181440))
    return select(size < _TINY, near, select(x > 0, x, 0) + log(-expm1(-size) / size))


def asinh(x: Node) -> Node:
    value = log1p(abs(x) + x * x / (1 + ir.sqrt(1 + x * x)))
    return select(x > 0, value, -value)


def cos(x: Node) -> Node:
    return sin(x + 0.5 * _pi(x))


def softplus(x: Node) -> Node:
    return select(x > 0, x, 0) + log1p(exp(-abs(x)))


def log_softplus(x: Node) -> Node:
    return select(x < _FAR, x, log(softplus(x)))


def log1mexp(x: Node) -> Node:
    """log(1 - e⁻ˣ)"""
    return select(x > 1, log1p(-exp(-x)), log(-expm1(-x)))


def log1mexpexp(x: Node) -> Node:
    return select(x < _FAR, x, select(x > -_FAR, 0, log1mexp(exp(x))))


def log_atan_exp(x: Node) -> Node:
    smaller = 2 * atan(exp(-abs(x))) / _pi(x)
    return select(x > 0, log1p(-smaller), select(x < _FAR, x + log(2 / _pi(x)), log(smaller)))


def log_ndtr(x: Node) -> Node:
    smaller = log(call("mills")(abs(x))) - 0.5 * (x * x + log(2 * _pi(x)))
    return select(x > 0, log1p(-exp(smaller)), smaller)


def log_ndtr_between(a: Node, b: Node, log_width: Node) -> Node:
    high = select(a + b > 0, -a, b)
    return log_ndtr(high) + log1mexp(log_ndtr(high) - log_ndtr(high - exp(log_width)))


def log_sum_exp(*terms: Node) -> Node:
    largest = reduce(ir.maximum, terms)
    return largest + log(ir.total(exp(term - largest) for term in terms))


def stirling(x: Node) -> Node:
    return select(x < _FAR, -0.5 * (x + log(2 * _pi(x))), select(x > -_FAR, 0, call("binet0")(exp(x))))


def log_gamma(z: Node) -> Node:
    return (z - 0.5) * log(z) - z + 0.5 * log(2 * _pi(z)) + call("binet0")(z)


def log_gamma_cdf(k: int, x: Node) -> Node:
    z = (k + 1) * exp(x)
    partial_sum = reduce(lambda so_far, j: 1 + so_far * z / j, range(k - 1, 0, -1), z.graph.constant(1))
    series = reduce(lambda so_far, j: 1 + so_far * z / j, range(k + 24, k, -1), z.graph.constant(1))
    scale = math.prod(((k + 1) / z.graph.constant(j) for j in range(1, k + 1)), start=z.graph.constant(1))
    return select(x < -16, k * x - z + log(scale * series), select(x > -_FAR, 0, log1p(-exp(-z) * partial_sum)))


def log_i0(x: Node) -> Node:
    z = 8 * exp(x)
    return select(x < _FAR, 0, z + log(call("bessel0")(z)))

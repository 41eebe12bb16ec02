"""Log-gamma, as Stirling's terms and a remainder, and the Bessel function I₀, which has the same shape."""

import math
from functools import cache, partial
from itertools import accumulate, count, takewhile
from operator import mul

import sympy as sp

from glmgen.compiler import ir
from glmgen.compiler.interval import NEGATIVE, POSITIVE
from glmgen.compiler.ir import Node, Polynomial, select, vanishing_product
from glmgen.compiler.primitives import coefficients, precise
from glmgen.compiler.primitives.base import Primitive, Symbolic, sided
from glmgen.compiler.primitives.elementary import Exp, Log
from glmgen.compiler.primitives.normal import HALF_LOG_2PI


def _log_gamma_1p(z: Node) -> Node:
    """log Γ(1 + z) for 0 ≤ z ≤ 1. It is exactly 0 at both ends."""
    return z * (z - 1) * coefficients.log_gamma_near(z - 0.5)


def _far(polynomial: Polynomial, z: Node) -> Node:
    inverse = 1 / (z + 0.5)
    return inverse * polynomial(3 * inverse - 1)


def _stirling_tails(x: Node) -> list[Node]:
    z = ir.exp(x)
    digamma = (coefficients.digamma_near(z - 0.5) - 1).named("digamma")
    trigamma = coefficients.trigamma_near(z - 0.5).named("trigamma")
    slope = z * (digamma - x)
    return [
        select(x > 0, _far(coefficients.log_gamma_far, z), _log_gamma_1p(z) + z * (1 - x)),
        select(x > 0, _far(coefficients.digamma_far, z), slope),
        select(x > 0, _far(coefficients.trigamma_far, z), slope + z * (z * trigamma - 1)),
    ]


# Its derivatives carry the digamma and trigamma functions.
# It is convex in x, because z (log z - ψ(z)) decreases.
StirlingRemainder = Primitive(
    "stirling",
    meaning="log Γ(z) - (z - ½) log z + z - ½ log 2π at z = eˣ",
    exact=lambda mp, x: mp.loggamma(mp.exp(x)) - (mp.exp(x) - 0.5) * x + mp.exp(x) - mp.log(2 * mp.pi) / 2,
    precise=precise.stirling,
    numeric=_stirling_tails,
    ranges=(POSITIVE, NEGATIVE, POSITIVE),
    head=lambda x: sided(x, -x / 2 - HALF_LOG_2PI, 0),
)


def stirling_form(z: sp.Expr, log_z: sp.Expr) -> sp.Expr:
    """Write log Γ(z) so that the large terms of a ratio of gamma functions cancel symbolically."""
    return (z - sp.S.Half) * log_z - z + HALF_LOG_2PI + StirlingRemainder(log_z)


class LogGamma(Symbolic):
    """log Γ of the data alone, which needs no derivative."""


def log_gamma(z: Node, less_one: Node | None = None) -> Node:
    """log Γ(z) for z ≥ 0. It is exactly 0 at 1 and 2. `less_one` is z - 1, where that was rounded to make z."""
    log_z = ir.log(z)
    near = _log_gamma_1p(select(z < 1, z, z - 1 if less_one is None else less_one)) - select(z < 1, log_z, 0)
    far = (z - 0.5) * log_z - z + (0.5 * math.log(2 * math.pi) + _far(coefficients.log_gamma_far, z))
    return select(z <= 2, near, far).named("log_gamma")


def log_gamma_ratio(a: Node, b: Node) -> Node:
    """log(Γ(a) / Γ(b)), which stays accurate where a and b are large and close."""
    low, high, gap = ir.minimum(a, b), ir.maximum(a, b), abs(a - b)
    remainders = _far(coefficients.log_gamma_far, high) - _far(coefficients.log_gamma_far, low)
    far = (low - 0.5) * ir.log1p(gap / low) + gap * (ir.log(high) - 1) + remainders
    one_apart = abs(gap - 1) <= high * 2.0**-53  # As z and z + 1 are, after the rounding of the sum.
    ratio = select(one_apart & (high < 2.0**50), ir.log(low), select(low < 1, log_gamma(high) - log_gamma(low), far))
    return select(a.equals(b), 0, select(a < b, -ratio, ratio)).named("log_gamma_ratio")


@cache
def log_gamma_cdf(k: int) -> Primitive:
    """Give log(1 - e⁻ᶻ (1 + z + … + zᵏ⁻¹/(k - 1)!)) at z = (k + 1) eˣ: a Poisson tail, or an Erlang cdf."""
    terms = accumulate(((k + 1) / (k + j) for j in count(1)), mul)
    series = Polynomial(f"gamma_cdf_near_{k}", tuple(takewhile(lambda c: c > 1e-18, terms)))
    partial_sum = Polynomial(f"gamma_cdf_far_{k}", tuple(1 / math.factorial(j) for j in range(k)))

    def tails(x: Node) -> list[Node]:
        share = ir.exp(x)
        z, excess = (k + 1) * share, share * series(share)
        upper = vanishing_product(ir.exp(-z), partial_sum(z))
        far_slope = ir.exp(k * x - z + (k * math.log(k + 1) - math.lgamma(k))) / (1 - upper)
        deficit = k * excess / (1 + excess)
        return [
            select(x > 0, ir.log1p(-upper), ir.log1p(excess) - z),
            select(x > 0, far_slope, -deficit),
            select(x > 0, vanishing_product(far_slope, k - z - far_slope), k / (1 + excess) * (deficit - z)),
        ]

    constant = sp.Add(*(n * Log(p) for p, n in sp.factorrat(sp.Rational((k + 1) ** k, math.factorial(k))).items()))
    return Primitive(
        f"log_gamma_cdf{k}",
        meaning=f"log(γ({k}, z) / Γ({k})) at z = {k + 1}eˣ",
        exact=lambda mp, x: mp.log(mp.gammainc(k, 0, (k + 1) * mp.exp(x), regularized=True)),
        precise=partial(precise.log_gamma_cdf, k),
        numeric=tails,
        ranges=(NEGATIVE, POSITIVE, NEGATIVE),
        head=lambda x: sided(x, k * x + constant, 0),
        curvature_bounds=lambda x: (-(k + 1) * Exp(x), sp.S.Zero),
    )


# (I₀(z) - 1) / w and 2 I₁(z) / z in w = z²/4. All terms are positive, and 23 of them reach rounding error at z = 8.
_I0_SERIES = Polynomial("bessel_near_0", tuple(1 / math.factorial(k + 1) ** 2 for k in range(23)))
_I1_SERIES = Polynomial("bessel_near_1", tuple(1 / (math.factorial(k) * math.factorial(k + 1)) for k in range(23)))


def _log_bessel_tails(x: Node) -> list[Node]:
    z = 8 * ir.exp(x)
    w = 0.25 * z * z
    excess = w * _I0_SERIES(w)
    slope = 2 * w * _I1_SERIES(w) / (1 + excess)
    near = [ir.log1p(excess), slope, z * z - slope * slope]
    far = [coefficients.bessel_far_0, coefficients.bessel_far_1, coefficients.bessel_far_2]
    return [select(x > 0, vanishing_product(1 / z, p(16 / z - 1)), n) for p, n in zip(far, near, strict=True)]


# The 8 puts the change of head where the power series hands over.
LogBesselI0 = Primitive(
    "log_i0",
    meaning="log I₀(8eˣ)",
    exact=lambda mp, x: mp.log(mp.besseli(0, 8 * mp.exp(x))),
    precise=precise.log_i0,
    numeric=_log_bessel_tails,
    ranges=(POSITIVE, POSITIVE, POSITIVE),
    head=lambda x: sided(x, 0, 8 * Exp(x) - x / 2 - 3 * Log(2) / 2 - HALF_LOG_2PI),
    finite=False,
)

"""Differences that have a stable closed form of their own. Each rule gives None where it does not apply."""

import math
from dataclasses import replace

import sympy as sp

from glmgen.compiler.primitives.base import Step
from glmgen.compiler.primitives.elementary import Asinh
from glmgen.compiler.primitives.gamma import log_gamma_cdf
from glmgen.compiler.primitives.logistic import LogAtanExp
from glmgen.compiler.primitives.normal import LogNdtrBetween
from glmgen.compiler.rewriting.algebra import factors, terms
from glmgen.compiler.rewriting.rules import Rewriting
from glmgen.compiler.rewriting.signed import Signed
from glmgen.compiler.rewriting.spelling import Cdf, NormalCdf


def cdf_difference(rewriter: Rewriting, total: sp.Add) -> Signed | None:
    """F(b) - F(a) for the normal or the Cauchy, in any spelling, such as F(b) + F(-a) - 1 or 2F(b) - 1."""
    constant, rest = total.as_coeff_Add()
    pairs = [term.as_coeff_Mul() for term in terms(rest)]
    if len(pairs) == 1:
        pairs = [(pairs[0][0] / 2, pairs[0][1])] * 2
    if len(pairs) != 2 or not isinstance(pairs[0][1], Cdf) or pairs[0][1].func != pairs[1][1].func:
        return None
    (k, first), (other_k, second) = pairs
    if (other_k, constant) not in ((-k, 0), (k, -k)):
        return None
    ends = [second.args[0] if constant == 0 else -second.args[0], first.args[0]]
    if not isinstance(first, NormalCdf):
        ends = [sp.sinh(end) for end in ends]  # The Cauchy's cdf is the secant's at asinh.
        if any(end.has(sp.sinh) for end in ends):
            return None
    width = rewriter.log_abs(sp.factor_terms(sp.expand_mul(ends[1] - ends[0])))
    if rewriter.may_vanish(width.log) and first == second:
        return None
    algebra, (a, b) = rewriter.algebra, map(rewriter.value, ends)
    if isinstance(first, NormalCdf):
        rising = Step(b - a) if width.unknown else sp.S(int(width.sign == 1))
        a, b = (algebra.flatten(rising * x + (1 - rising) * z) for x, z in ((a, b), (b, a)))
        log = LogNdtrBetween(a, b, width.log)
    else:
        # atan b - atan a is the angle whose cotangent is (1 + ab) / (b - a), and ab is m² - w²/4.
        numerator = 1 + (algebra.power(a + b, sp.S(2)) - algebra.exp(2 * width.log)) / 4
        log = LogAtanExp(Asinh(-algebra.product(numerator, algebra.exp(-width.log))))
    return Signed.of_rational(k) * replace(width, log=log)


def exp_less_taylor(rewriter: Rewriting, total: sp.Add) -> Signed | None:
    """eᶻ less the first k terms of its series, for z > 0, is eᶻ times the gamma cdf of shape k."""
    k = len(total.args) - 1
    for number, exponential in (term.as_coeff_Mul() for term in total.args):
        if k > 1 and isinstance(exponential, sp.exp) and rewriter.ranges(z := exponential.args[0]).positive:
            remainder = exponential - sum(z**j / math.factorial(j) for j in range(k))
            if sp.expand_mul(total - number * remainder) == 0:
                return Signed.of_rational(number) * Signed(
                    rewriter.value(z) + log_gamma_cdf(k)(rewriter.log(z / (k + 1)))
                )
    return None


def root_plus_term(rewriter: Rewriting, total: sp.Add) -> Signed | None:
    """√(c + x²) + x is √c · exp(asinh(x / √c))."""
    for root in total.args:
        x = total - root
        if len(terms(x)) > 3 or not any(f.is_Pow and f.exp == sp.S.Half and f.base.is_Add for f in factors(root)):
            continue
        c, signed = sp.factor_terms(sp.expand(root**2 - x**2, power_exp=False)), rewriter.log_abs(root)
        if rewriter.ranges(c).positive and not signed.unknown:
            return Signed(rewriter.log(c) / 2 + Asinh(rewriter.value(signed.sign * x / sp.sqrt(c))), signed.sign)
    return None

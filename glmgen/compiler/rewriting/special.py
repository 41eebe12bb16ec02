"""Special functions as sums and integrals of positive terms, which can be differentiated in every argument."""

from collections.abc import Callable, Iterator
from typing import Any

import sympy as sp
from sympy import exp, gamma, oo

from glmgen.compiler.primitives.base import Symbolic
from glmgen.compiler.rewriting.ranges import Ranges
from glmgen.compiler.rewriting.spelling import BetaLogit, GammaLogit, LogScaledBesselK, NormalQuantile
from glmgen.compiler.vocabulary import Abs
from glmgen.errors import DeclarationError

_t = sp.Dummy("t")


class OnePeak(Symbolic):
    """A Sum or Integral whose terms are known to have one peak."""


def _zeros(ranges: Ranges, x: sp.Expr) -> Iterator[sp.Expr]:
    """The factors that the data alone can make 0."""
    if x.is_Mul:
        for factor in x.args:
            yield from _zeros(ranges, factor)
    elif x.is_Pow and not x.exp.could_extract_minus_sign():
        yield from _zeros(ranges, x.base)
    elif not (x.is_Pow or ranges.varies(x) or ranges(x).nonzero):
        yield x


def _unless_zero(ranges: Ranges, x: sp.Expr, at_zero: Any, otherwise: sp.Expr) -> sp.Expr:
    return sp.Piecewise((at_zero, sp.Or(*(sp.Eq(zero, 0) for zero in _zeros(ranges, x)))), (otherwise, True))


def _gamma_share(ranges: Ranges, k: sp.Expr, x: sp.Expr, sign: int) -> sp.Expr:
    """As the logistic function of a logit, so that the rules for its complements and differences serve."""
    return gamma(k, evaluate=k.is_number) * _unless_zero(
        ranges, x, int(sign < 0), 1 / (1 + exp(-sign * GammaLogit(k, x)))
    )


def _upper_gamma(ranges: Ranges, k: sp.Expr, x: sp.Expr) -> sp.Expr:
    if ranges(k).positive:
        return _gamma_share(ranges, k, x, -1)
    return x**k * exp(-x) * OnePeak(sp.Integral((1 + _t) ** (k - 1) * exp(-x * _t), (_t, 0, oo)))


def _beta_share(ranges: Ranges, a: sp.Expr, b: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    def up_to(x: sp.Expr) -> sp.Expr:
        if x in (0, 1):
            return x
        inside = _unless_zero(ranges, sp.factor_terms(sp.together(1 - x)), 1, 1 / (1 + exp(-BetaLogit(a, b, x))))
        return _unless_zero(ranges, x, 0, inside)

    return up_to(high) - up_to(low)


def _incomplete_beta(ranges: Ranges, a: sp.Expr, b: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """A shape may be negative if the integral stays clear of its end. There is then no whole to take a share of."""
    if (low == 0 or ranges(a).nonnegative) and (high == 1 or ranges(b).nonnegative):
        return sp.beta(a, b) * _beta_share(ranges, a, b, low, high)
    integral = sp.Integral(_t ** (a - 1) * (1 - _t) ** (b - 1), (_t, low, high))
    return _unless_zero(ranges, high - low, 0, integral)


def _bessel_k(ranges: Ranges, order: sp.Expr, x: sp.Expr) -> sp.Expr:
    return exp(LogScaledBesselK(order, x) - x) / 2


def _bessel_i(ranges: Ranges, order: sp.Expr, x: sp.Expr) -> sp.Expr | None:
    def series(order: sp.Expr) -> sp.Expr:
        terms = (x / 2) ** (2 * _t) / (gamma(_t + 1) * gamma(_t + order + 1))
        at_zero = sp.Piecewise((1, sp.Eq(order, 0)), (0, True))
        return _unless_zero(ranges, x, at_zero, (x / 2) ** order * OnePeak(sp.Sum(terms, (_t, 0, oo))))

    if order == 0:
        return None
    if ranges(order + 1).positive:
        return series(order)
    if ranges.is_whole(order):
        return series(Abs(order))
    reflected = series(-order) - 2 / sp.pi * sp.sin(sp.pi * order) * sp.besselk(order, x)
    return sp.Piecewise((series(order), 2 * order + 1 >= 0), (reflected, True))


def _zeta(ranges: Ranges, s: sp.Expr, a: sp.Expr = sp.S.One) -> sp.Expr:
    """Its first term stands apart, since the rest may be lost beside it. Both sides of the line need s > 1."""
    return a**-s + OnePeak(sp.Integral(_t ** (s - 1) * exp(-(a + 1) * _t) / (1 - exp(-_t)), (_t, 0, oo))) / gamma(s)


def _hyper(ranges: Ranges, above: sp.Tuple, below: sp.Tuple, z: sp.Expr) -> sp.Expr:
    """Euler's integral where that holds, and otherwise the series, if its terms can be made positive."""
    if len(below) == 1 and len(above) in (1, 2):
        (c,) = below
        for b, *others in (above, above[::-1]):
            if ranges(b).positive and ranges(c - b).positive:
                weight = _t ** (b - 1) * (1 - _t) ** (c - b - 1) / sp.beta(b, c - b)
                return sp.Integral(weight * ((1 - z * _t) ** -others[0] if others else exp(z * _t)), (_t, 0, 1))
        if ranges(z).nonpositive:  # The transformations of Kummer and of Pfaff.
            factor = exp(z) if len(above) == 1 else (1 - z) ** -above[0]
            z, above = (-z, (c - above[0],)) if len(above) == 1 else (-z / (1 - z), (above[0], c - above[1]))
            return factor * _hyper_series(ranges, above, below, z)
    return _hyper_series(ranges, above, below, z)


def _hyper_series(ranges: Ranges, above: Any, below: Any, z: sp.Expr) -> sp.Expr:
    if any(ranges(a).nonpositive for a in (*above, *below)) or ranges(z).nonpositive:
        raise DeclarationError("the series of this hyper has terms of both signs, so glmgen cannot sum it accurately")
    rising = [sp.Mul(*(gamma(a + _t) / gamma(a) for a in group)) for group in (above, (*below, sp.S.One))]
    return _unless_zero(ranges, z, 1, sp.Sum(rising[0] / rising[1] * z**_t, (_t, 0, oo)))


# Each takes the ranges and the function's arguments. None leaves it as it is.
DEFINITIONS: dict[type, Callable[..., sp.Expr | None]] = {
    sp.lowergamma: lambda ranges, k, x: _gamma_share(ranges, k, x, 1),
    sp.uppergamma: _upper_gamma,
    sp.expint: lambda ranges, n, x: x ** (n - 1) * _upper_gamma(ranges, 1 - n, x),
    sp.betainc_regularized: _beta_share,
    sp.betainc: _incomplete_beta,
    sp.besselk: _bessel_k,
    sp.besseli: _bessel_i,
    sp.zeta: _zeta,
    sp.hyper: _hyper,
    sp.erfinv: lambda ranges, x: NormalQuantile(sp.log(1 + x) - sp.log(1 - x)) / sp.sqrt(2),
    sp.erfcinv: lambda ranges, x: NormalQuantile(sp.log(2 - x) - sp.log(x)) / sp.sqrt(2),
}

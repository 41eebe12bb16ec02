"""The incomplete gamma and beta and the Bessel functions, for which mpmath can take minutes near whole orders."""

from collections.abc import Callable
from typing import Any

import sympy as sp

_MOST_TERMS = 30_000


class GammaShare(sp.Function):
    """Of the shape, the point, and 1 for the upper tail or 0 for the lower."""


class BetaShare(sp.Function):
    pass


def in_shares(expression: sp.Basic) -> sp.Basic:
    """So that 1 - γ(a, x) / Γ(a) is seen to be a complement."""

    def between(a: sp.Expr, b: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        return BetaShare(a, b, high) - (0 if low == 0 else BetaShare(a, b, low))

    spellings: dict[type, Callable[..., sp.Expr]] = {
        sp.lowergamma: lambda a, x: sp.gamma(a) * GammaShare(a, x, 0),
        sp.betainc_regularized: between,
        sp.betainc: lambda a, b, *ends: sp.beta(a, b) * between(a, b, *ends),
    }
    for function, spelling in spellings.items():
        expression = expression.replace(function, spelling) if expression.has(function) else expression
    upper = {f: sp.gamma(f.args[0]) for f in expression.atoms(sp.uppergamma)}
    return expression.xreplace(
        {f: whole * GammaShare(*f.args, 1) for f, whole in upper.items() if expression.has(whole)}
    )


def gamma_tail(mp: Any, a: Any, x: Any) -> tuple[Any, bool]:
    """One tail's probability, and whether it is the upper."""
    if a <= 0 or x < 0:
        raise ValueError
    if x == 0:
        return mp.zero, False
    if a > 1e6 and abs(x - a) < 0.02 * a:
        raise OverflowError
    with mp.extraprec(2 * max(mp.mag(a), mp.mag(x), 0) + 400 * (a < x < 100) + 20):
        unit = mp.exp(a * mp.log(x) - x - mp.loggamma(a))
        if x > a and x >= 100:
            return unit / _fraction(mp, x + 1 - a, lambda k: (k * (a - k), x + 2 * k + 1 - a)), True
        total = term = 1 / a
        for k in range(1, _MOST_TERMS):
            total += (term := term * x / (a + k))
            if term < mp.eps * total:
                return (1 - unit * total, True) if x > a else (unit * total, False)
    raise OverflowError


def beta_tail(mp: Any, a: Any, b: Any, x: Any) -> tuple[Any, bool]:
    if a <= 0 or b <= 0 or not 0 <= x <= 1:
        raise ValueError
    with mp.extraprec(2 * max(mp.mag(a), mp.mag(b), 0) + 20):
        if is_upper := x * (a + b + 2) > a + 1:
            a, b, x = b, a, 1 - x

        def parts(k: int) -> tuple[Any, int]:
            m = k // 2
            return x * (-(a + m) * (a + b + m) if k % 2 else m * (b - m)) / ((a + k - 1) * (a + k)), 1

        log_beta = mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)
        return x and mp.exp(a * mp.log(x) + b * mp.log1p(-x) - log_beta) / (a * _fraction(mp, mp.one, parts)), is_upper


def _fraction(mp: Any, first: Any, parts: Callable[[int], tuple[Any, Any]]) -> Any:
    """first + a₁ / (b₁ + a₂ / (b₂ + …)), by Lentz's method."""
    value, above, below, quiet = first, first, mp.zero, 0
    for k in range(1, _MOST_TERMS):
        top, bottom = parts(k)
        above, below = bottom + top / above, 1 / (bottom + top * below)
        value *= (change := above * below)
        quiet = quiet + 1 if abs(change - 1) < 256 * mp.eps else 0
        if quiet == 2:
            return value
    raise OverflowError


def bessel_i(mp: Any, order: Any, x: Any) -> Any:
    if not 0 < x < 1_000:
        return mp.besseli(order, x)
    order = abs(order) if mp.isint(order) else order
    with mp.extraprec(40 + int(2 * max(-order, 0))):
        total = term = (x / 2) ** order * mp.rgamma(order + 1)
        for k in range(1, _MOST_TERMS):
            total += (term := term * (x / 2) ** 2 / (k * (k + order)))
            if k > -order and abs(term) < mp.eps * abs(total):
                return total
    raise OverflowError


def bessel_k(mp: Any, order: Any, x: Any) -> Any:
    """The trapezoid rule on ½ ∫ exp(order·t - x cosh t) dt, with a step from the width of its analytic strip."""
    if x <= 0:
        raise ValueError
    with mp.extraprec(30 + max(mp.mag(x), mp.mag(order), 0)):
        depth, bend = 0.7 * mp.prec, mp.hypot(x, order)
        strip = min(1.2, mp.sqrt(2 * depth / bend))
        step, peak, total = 6 * strip / (depth + bend * strip**2), mp.asinh(order / x), 0
        for t, way in ((peak, step), (peak - step, -step)):
            growth, ratio = mp.exp(t), mp.exp(way)
            for k in range(_MOST_TERMS):
                total += (term := mp.exp(order * (t + k * way) - x * (growth + 1 / growth) / 2))
                growth *= ratio
                if term < mp.eps * total:
                    break
            else:
                raise OverflowError
        return total * step / 2

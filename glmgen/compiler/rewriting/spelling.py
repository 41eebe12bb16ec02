"""Respell the many functions of a declaration in a few: exp, log, gamma, the normal cdf, atan, asinh and sin."""

from collections.abc import Callable
from functools import reduce

import sympy as sp

from glmgen.compiler.primitives.base import Symbolic


class Cdf(Symbolic):
    """A distribution function that is symmetric about 0, so that 1 - F(x) = F(-x)."""


class NormalCdf(Cdf):
    """Φ(x)"""


class SecantCdf(Cdf):
    """2/π · atan(eˣ)"""


class NormalQuantile(Symbolic):
    """The z at which the logit of Φ is x."""


class GammaLogit(Symbolic):
    """The logit of the gamma cdf, of a shape and a point."""


class BetaLogit(Symbolic):
    """The logit of the beta cdf, of two shapes and a point."""


class LogScaledBesselK(Symbolic):
    """log(2 eˣ K(x)), of an order and x."""


class Series(Symbolic):
    """The sum or the integral of its first argument. The others are a Span."""


def _gamma(z: sp.Expr) -> sp.Expr:
    return sp.gamma(z, evaluate=z.is_Rational and abs(z) < 20 and z.q <= 2)


def _cosine(x: sp.Expr) -> sp.Expr:
    """The 1 can then cancel symbolically, as it must in κ cos x - log I₀(κ)."""
    return 1 - 2 * sp.sin(x / 2, evaluate=False) ** 2


def _extreme(keeps_first: Callable[[sp.Expr, sp.Expr], sp.Basic]) -> Callable[..., sp.Expr]:
    return lambda *args: reduce(lambda a, b: sp.Piecewise((a, keeps_first(a, b)), (b, True)), args)


_SPELLINGS: dict[type, Callable[..., sp.Expr]] = {
    sp.erf: lambda x: 2 * NormalCdf(sp.sqrt(2) * x) - 1,
    sp.erfc: lambda x: 2 * NormalCdf(-sp.sqrt(2) * x),
    sp.gamma: _gamma,
    sp.loggamma: lambda z: sp.log(_gamma(z)),
    sp.factorial: lambda n: _gamma(n + 1),
    sp.beta: lambda a, b: _gamma(a) * _gamma(b) / _gamma(a + b),
    sp.binomial: lambda n, k: _gamma(n + 1) / (_gamma(k + 1) * _gamma(n - k + 1)),
    sp.RisingFactorial: lambda x, k: _gamma(x + k) / _gamma(x),
    sp.FallingFactorial: lambda x, k: _gamma(x + 1) / _gamma(x - k + 1),
    sp.sinh: lambda x: (sp.exp(x) - sp.exp(-x)) / 2,
    sp.cosh: lambda x: (sp.exp(x) + sp.exp(-x)) / 2,
    sp.csch: lambda x: 2 / (sp.exp(x) - sp.exp(-x)),
    sp.sech: lambda x: 2 / (sp.exp(x) + sp.exp(-x)),
    sp.tanh: lambda x: (sp.exp(2 * x) - 1) / (sp.exp(2 * x) + 1),
    sp.coth: lambda x: (sp.exp(2 * x) + 1) / (sp.exp(2 * x) - 1),
    sp.atanh: lambda x: (sp.log(1 + x) - sp.log(1 - x)) / 2,
    sp.acosh: lambda x: sp.asinh(sp.sqrt(x - 1) * sp.sqrt(x + 1)),
    sp.cos: _cosine,
    sp.tan: lambda x: sp.sin(x) / _cosine(x),
    sp.cot: lambda x: _cosine(x) / sp.sin(x),
    sp.sec: lambda x: 1 / _cosine(x),
    sp.csc: lambda x: 1 / sp.sin(x),
    sp.asin: lambda x: 2 * sp.atan(x / (1 + sp.sqrt(1 - x) * sp.sqrt(1 + x))),
    sp.acos: lambda x: 2 * sp.atan(sp.sqrt(1 - x) / sp.sqrt(1 + x)),
    sp.acot: lambda x: sp.atan(1 / x),
    sp.sign: lambda x: sp.Piecewise((1, x > 0), (-1, x < 0), (0, True)),
    sp.Max: _extreme(sp.Ge),
    sp.Min: _extreme(sp.Le),
    sp.Mod: lambda a, b: a - b * sp.floor(a / b),
    sp.Heaviside: lambda x, at_zero: sp.Piecewise((1, x > 0), (0, x < 0), (at_zero, True)),
    sp.KroneckerDelta: lambda a, b: sp.Piecewise((1, sp.Eq(a, b)), (0, True)),
}


def respell(expression: sp.Basic) -> sp.Basic:
    """Give an equal expression in the few functions."""
    return respelled(expression, tuple(map(respell, expression.args))) if expression.args else expression


def respelled(expression: sp.Basic, args: tuple[sp.Basic, ...]) -> sp.Basic:
    """The same, from arguments that already are."""
    if type(expression) in _SPELLINGS:
        return _SPELLINGS[type(expression)](*args)
    if expression.is_Pow and args[0] == 0:
        return sp.Piecewise((1, sp.Eq(args[1], 0)), (0, True))
    return expression if args == expression.args else expression.func(*args)

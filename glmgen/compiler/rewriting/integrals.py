"""The commonest special functions, as integrals whose terms take one exponential each.

The logits of the gamma and beta cdfs integrate their smaller tail, in the distance t from the tail's end. That distance
is in log x for the gamma, and in logit x for the beta.
"""

import sympy as sp

from glmgen.compiler.primitives.base import Step
from glmgen.compiler.primitives.elementary import Exp, Expm1, Log, Log1p
from glmgen.compiler.primitives.logistic import Log1mExpExp
from glmgen.compiler.primitives.reductions import Converges, LogSum, Sealed, Span
from glmgen.compiler.rewriting.rules import Rewriting
from glmgen.compiler.vocabulary import Abs

_t = sp.Symbol("j")


def gamma_logit(rewriter: Rewriting, k: sp.Expr, x: sp.Expr) -> sp.Expr:
    is_upper = Step(Sealed(rewriter.log(x) - rewriter.log(k)))
    move = Sealed(Sealed(2 * is_upper - 1) * _t)
    term = Sealed(rewriter.value(k)) * move - Sealed(rewriter.value(x)) * Expm1(move)
    return _logit(rewriter, x**k * sp.exp(-x) / sp.gamma(k, evaluate=False), term, is_upper)


def beta_logit(rewriter: Rewriting, a: sp.Expr, b: sp.Expr, x: sp.Expr) -> sp.Expr:
    log_x, log_rest = rewriter.log(x), rewriter.log(1 - x)
    first, second = rewriter.value(a), rewriter.value(b)
    is_upper = Step(Sealed(log_x - log_rest - rewriter.log(a) + rewriter.log(b)))

    # It is written in the smaller of x and 1 - x, for the other has lost digits.
    is_large = Step(Sealed(log_x - log_rest))
    smaller, its_shape = Exp(_either(is_large, log_rest, log_x)), _either(is_large, second, first)
    move = Sealed(Sealed(Sealed(2 * is_upper - 1) * Sealed(1 - 2 * is_large)) * _t)
    term = its_shape * move - Sealed(first + second) * Log1p(Sealed(Sealed(smaller) * Expm1(move)))
    above, *below = (sp.gamma(z, evaluate=False) for z in (a + b, a, b))
    return _logit(rewriter, x**a * (1 - x) ** b * above / sp.Mul(*below), term, is_upper)


def log_scaled_bessel_k(rewriter: Rewriting, order: sp.Expr, x: sp.Expr) -> sp.Expr:
    """log ∫ exp(order·t - x (cosh t - 1)) dt"""
    growth = Expm1(Abs(_t))
    twice_the_excess = Sealed(growth * Sealed(growth / (1 + growth)))
    term = Sealed(rewriter.value(order)) * _t - Sealed(rewriter.value(x) / 2) * twice_the_excess
    return _converging(rewriter, LogSum.of(term, Span(_t, has_one_peak=1)))


def _converging(rewriter: Rewriting, integral: LogSum) -> LogSum:
    rewriter.requirements[sp.S.One, (Converges(integral),)] = None
    return integral


def _either(flag: sp.Expr, if_set: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
    return Sealed(flag * Sealed(if_set) + Sealed(otherwise) - flag * Sealed(otherwise))


def _logit(rewriter: Rewriting, at_the_end: sp.Expr, term: sp.Expr, is_upper: sp.Expr) -> sp.Expr:
    integral = _converging(rewriter, LogSum.of(term, Span(_t, low=sp.S.Zero, has_one_peak=1)))
    tail = Sealed(rewriter.log(at_the_end) + integral)
    return Sealed(Sealed(1 - 2 * is_upper) * Sealed(tail - Log1mExpExp(Log(tail))))

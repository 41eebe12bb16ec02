"""The logits of the gamma and beta cdfs. Each integrates its smaller tail, in softplus(t) from the tail's end."""

import sympy as sp

from glmgen.compiler.primitives.base import Step
from glmgen.compiler.primitives.elementary import Exp, Log
from glmgen.compiler.primitives.logistic import Log1mExpExp, LogSumExp, Softplus
from glmgen.compiler.primitives.reductions import Converges, LogSum, Sealed, Span
from glmgen.compiler.rewriting.rules import Rewriting

_t = sp.Symbol("j")
_DISTANCE, _LOG_SLOPE = Sealed(LogSumExp(0, _t)), Sealed(_t - LogSumExp(0, _t))


def gamma_logit(rewriter: Rewriting, k: sp.Expr, x: sp.Expr) -> sp.Expr:
    is_upper = Step(Sealed(rewriter.log(x) - rewriter.log(k)))
    growth = Sealed(rewriter.value(x)) * Exp(_either(is_upper, _t, _LOG_SLOPE))
    term = Sealed(2 * is_upper - 1) * Sealed(Sealed(rewriter.value(k)) * _DISTANCE - growth)
    return _logit(rewriter, x**k * sp.exp(-x) / sp.gamma(k, evaluate=False), term, is_upper)


def beta_logit(rewriter: Rewriting, a: sp.Expr, b: sp.Expr, x: sp.Expr) -> sp.Expr:
    logs, shapes = [rewriter.log(x), rewriter.log(1 - x)], [rewriter.value(a), rewriter.value(b)]
    is_upper = Step(Sealed(logs[0] - logs[1] - rewriter.log(a) + rewriter.log(b)))
    (near, far), (own, other) = ([_either(is_upper, *pair[::way]) for way in (-1, 1)] for pair in (logs, shapes))
    both, bend = Sealed(own + other), Sealed(Softplus(_t + far))
    # Two equal forms, each of which cancels where the other does not.
    if_short = both * Sealed(Softplus(_t + near - bend)) - own * _DISTANCE
    term = _either(Step(far - near), if_short, other * _DISTANCE - both * bend)
    above, *below = (sp.gamma(z, evaluate=False) for z in (a + b, a, b))
    return _logit(rewriter, x**a * (1 - x) ** b * above / sp.Mul(*below), term, is_upper)


def _either(flag: sp.Expr, if_set: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
    return Sealed(flag * Sealed(if_set) + Sealed(otherwise) - flag * Sealed(otherwise))


def _logit(rewriter: Rewriting, at_the_end: sp.Expr, term: sp.Expr, is_upper: sp.Expr) -> sp.Expr:
    integral = LogSum(term + _LOG_SLOPE, sp.Tuple(), *Span(_t, has_one_peak=1))
    rewriter.requirements[sp.S.One, (Converges(integral),)] = None
    tail = Sealed(rewriter.log(at_the_end) + integral)
    return Sealed(Sealed(1 - 2 * is_upper) * Sealed(tail - Log1mExpExp(Log(tail))))

"""Rewrite a density into the stable primitives, in log space from the slots onwards."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, reduce
from operator import mul

import sympy as sp

from glmgen.compiler.primitives.base import Holds, Step
from glmgen.compiler.primitives.elementary import Asinh, Atan, Log, Log1p, LogExprel, Residual, Sin
from glmgen.compiler.primitives.gamma import LogBesselI0, LogGamma, stirling_form
from glmgen.compiler.primitives.inverses import LAMBERT_W, ProbitOfLogit
from glmgen.compiler.primitives.logistic import Log1mExpExp, LogAtanExp
from glmgen.compiler.primitives.normal import LogNdtr
from glmgen.compiler.primitives.reductions import Converges, InUnits, LogSum, Opaque, Sealed, Span
from glmgen.compiler.rewriting.algebra import Algebra, base_and_power, factors, leads_with_minus, terms
from glmgen.compiler.rewriting.cases import branches
from glmgen.compiler.rewriting.integrals import beta_logit, gamma_logit, log_scaled_bessel_k
from glmgen.compiler.rewriting.shapes import peak_offsets
from glmgen.compiler.rewriting.signed import Signed
from glmgen.compiler.rewriting.spelling import (
    BetaLogit,
    Cdf,
    GammaLogit,
    LogScaledBesselK,
    NormalCdf,
    NormalQuantile,
    SecantCdf,
    Series,
)
from glmgen.compiler.rewriting.sums import Sums, is_transcendental

_DIRECT = {sp.atan: Atan, sp.asinh: Asinh, sp.sin: Sin, NormalQuantile: ProbitOfLogit}
_INTEGRALS: dict[type, Callable[..., sp.Expr]] = {
    GammaLogit: gamma_logit,
    BetaLogit: beta_logit,
    LogScaledBesselK: log_scaled_bessel_k,
}
_LOG_CDF = {NormalCdf: LogNdtr, SecantCdf: LogAtanExp}


class Rewriter:
    """Turns respelled SymPy expressions into flat sums of primitives.

    Where a log or a power is taken of something that might be negative, `requirements` gains an entry
    (flag, factors): wherever the flag is 1, the product of the factors must not be negative.
    """

    def __init__(self, algebra: Algebra, complements: bool = False) -> None:
        self.algebra, self.ranges, self.complements = algebra, algebra.ranges, complements
        self.requirements: dict[tuple[sp.Expr, tuple[sp.Expr, ...]], None] = {}
        self.value = cache(self._value)
        self.log_abs = cache(self._log_abs)
        self._sums, self._opened = Sums(self), set[sp.Expr]()

    def log(self, e: sp.Expr, unless_zero: sp.Expr = sp.S.One) -> sp.Expr:
        """Give log e, and require e ≥ 0."""
        signed = self.log_abs(e)
        if signed.is_nonnegative:
            return signed.log
        self.requirements[sp.S.One, (*signed.sign_factors, unless_zero**2)] = None
        if len(signed.unknown) == 1:
            (factor,) = signed.unknown
            for x in (factor, -factor):
                if LogExprel(x) in terms(signed.log):  # With its sign known, |expm1(x)| has a simpler log.
                    growth = x if x == signed.sign * factor else 0
                    return signed.log - Log(factor) - LogExprel(x) + growth + Log1mExpExp(Log(factor))
            return signed.log - Log(factor) + self._log_of_positive(signed.sign * factor)
        return signed.log

    def plain_log(self, value: sp.Expr, original: sp.Expr) -> Signed:
        """Take the log of a value as it stands."""
        extent = self.ranges(value) & self.ranges(original)
        if value.is_Rational:
            return Signed.of_rational(value)
        if extent.nonnegative or extent.nonpositive:
            sign = 1 if extent.nonnegative else -1
            return Signed(self._log_of_positive(sign * value), sign)
        sign = -1 if leads_with_minus(value) else 1
        return Signed(Log(sign * value), sign, frozenset([sign * value]))

    def may_vanish(self, log: sp.Expr) -> bool:
        """Say whether a log can reach -∞ at some parameter value, where its derivatives would be singular."""
        if isinstance(log, Opaque):
            return False
        if Log.matches(log):
            return self.ranges.varies(log) and not self.ranges(log.args[0]).nonzero
        inside = (
            log.args
            if log.is_Add or log.is_Function or (log.is_Mul and len(log.args) == 2 and log.args[0].is_Rational)
            else ()
        )
        return any(map(self.may_vanish, inside))

    def _log_of_positive(self, value: sp.Expr) -> sp.Expr:
        constant, rest = value.as_coeff_Add()
        if constant > 0:
            return Signed.of_rational(constant).log + Log1p(rest / constant)
        return Log(-value if leads_with_minus(value) else value)

    def _log_abs(self, e: sp.Expr) -> Signed:
        if e.is_Mul:
            return reduce(mul, map(self.log_abs, e.args))
        if isinstance(e, sp.exp) or e is sp.E:
            return Signed(self.value(e.as_base_exp()[1]))
        if e.is_Pow and e.exp.is_Integer:
            return self.log_abs(e.base) ** int(e.exp)
        if e.is_Pow:
            exponent = self.value(e.exp)
            # Data that a flag switches off may have any sign.
            is_switch = not self.ranges.varies(e)
            return Signed(self.algebra.product(exponent, self.log(e.base, exponent if is_switch else sp.S.One)))
        if cases := list(branches(e, self.ranges)):
            return self._log_abs_by_cases(cases)
        if e.is_Add:
            return self._sums.log_abs(e)
        if isinstance(e, sp.log):
            return self._sums.log_of_log(e.args[0])
        if isinstance(e, sp.gamma):
            return Signed(self._log_gamma(e.args[0]))
        if isinstance(e, Cdf):
            return Signed(_LOG_CDF[type(e)](self.value(e.args[0])))
        if isinstance(e, sp.atan) and self._sums.is_clean(x := self.log_abs(e.args[0])):
            return Signed(Log(sp.pi) - Log(2) + LogAtanExp(x.log), x.sign)
        if isinstance(e, sp.besseli):
            return Signed(LogBesselI0(self.log_abs(e.argument / 8).log))
        if isinstance(e, Series):
            return self._log_of_series(e.args[0], Span(*e.args[1:]))
        if isinstance(e, sp.Abs) and self.ranges.varies(e):
            return Signed(self.log_abs(e.args[0]).log)
        if isinstance(e, sp.LambertW):
            return self.log_abs(e.args[0]) * Signed(-self.value(e))
        return self.plain_log(self.value(e), e)

    def _log_of_series(self, term: sp.Expr, span: Span) -> Signed:
        """What the index does not touch goes outside, where it may cancel."""
        inner, j = Rewriter(self.algebra.within(self.ranges.with_index(span)), self.complements), span.variable
        of_term = inner.log_abs(term)
        changing, fixed = sp.sift(of_term.sign_factors[1:], lambda x: x.has(j), binary=True)
        own, shared = sp.sift(inner.requirements, lambda pair: sp.Tuple(pair[0], *pair[1]).has(j), binary=True)
        inside, outside = sp.sift(terms(of_term.log - sp.Add(*map(Log, changing))), lambda x: x.has(j), binary=True)
        offsets = [] if span.has_one_peak else [inner.value(x) for x in peak_offsets(term, j, inner.ranges)]

        low, high = (end if end.is_infinite else self.value(end) for end in (span.low, span.high))
        signed = sp.Mul(*map(Sealed, changing))
        total = LogSum.of(_collected(inside, j), span._replace(low=low, high=high), signed, own, offsets)
        self.requirements |= dict.fromkeys([*shared, (sp.S.One, (Converges(total),))])
        size = Signed(sp.Add(total, *outside), of_term.sign, frozenset(fixed))
        return size * Signed(Log(InUnits(total)), 1, frozenset([InUnits(total)])) if changing else size

    def _log_gamma(self, z: sp.Expr) -> sp.Expr:
        z = self._sums.shortest(z)
        if not self.ranges.varies(z):
            return LogGamma(self.value(z))
        return self.algebra.flatten(stirling_form(self.value(z), self.log(z)))

    def _value(self, e: sp.Expr) -> sp.Expr:
        if (e.is_Atom and e is not sp.E) or Residual.matches(e):
            return e
        if isinstance(e, sp.Piecewise):
            return self._by_cases(list(branches(e, self.ranges)), lambda branch, case: branch.value(case))
        if (e.is_Add or e.is_Mul) and (smooth := self._without_poles(e)) is not None:
            return smooth
        if self._needs_log_space(e) and (stable := self._through_log(e)) is not None:
            return stable
        if e.is_Add:
            return sp.Add(*map(self.value, e.args))
        if e.is_Mul:
            return self.algebra.product(*map(self.value, e.args))
        if e.is_Pow and e.exp.is_Rational:
            return self.algebra.power(self.value(e.base), e.exp)
        if isinstance(e, sp.log):
            return self.log(e.args[0])
        if type(e) in _DIRECT:
            return _DIRECT[type(e)](self.value(e.args[0]))
        if type(e) in _INTEGRALS:
            return _INTEGRALS[type(e)](self, *e.args)
        if isinstance(e, sp.LambertW):
            return LAMBERT_W[1 - len(e.args)](self.value(e.args[0]))
        if isinstance(e, sp.Abs) and self.ranges.varies(e):
            return self.algebra.product(2 * Step(x := self.value(e.args[0])) - 1, x)
        if isinstance(e, sp.Abs | sp.floor | sp.ceiling):
            return e.func(self.value(e.args[0]), evaluate=False)
        if isinstance(e, Series):
            signed = self.log_abs(e)
            size = self.algebra.exp(signed.log - sp.Add(*map(Log, signed.unknown)))
            return self.algebra.product(*signed.sign_factors, size)
        return self.algebra.exp(self.log_abs(e).log)

    def _without_poles(self, e: sp.Expr) -> sp.Expr | None:
        """Remove a singularity such as that of (exp(a x) - 1) / a: in logs the divisor cancels the difference's."""
        divided, others = sp.sift(terms(e), lambda term: any(map(self._is_pole, factors(term))), binary=True)
        quotient = sp.Add(*divided)
        if not any(
            part.is_Add and is_transcendental(part)
            for part in (quotient, *(base_and_power(f)[0] for f in factors(quotient)))
        ):
            return None
        if quotient in self._opened:  # Its log asks for its value, where no rule applies.
            return None
        self._opened.add(quotient)
        signed = self.log_abs(quotient)
        self._opened.remove(quotient)
        size = self.algebra.exp(signed.log - sp.Add(*map(Log, signed.unknown)))
        value = self.algebra.product(*signed.sign_factors, size)
        if any(
            self._is_pole(part) or (Log.matches(part) and self.may_vanish(part))
            for part in sp.preorder_traversal(value)
        ):
            return None
        return value + self.value(sp.Add(*others))

    def _is_pole(self, e: sp.Basic) -> bool:
        is_divisor = e.is_Pow and e.exp.is_Integer and e.exp < 0
        return bool(is_divisor and self.ranges.varies(e.base) and not self.ranges(e.base).nonzero)

    def _needs_log_space(self, e: sp.Expr) -> bool:
        """Pick out the differences that could cancel, and the ratios of sums that could overflow."""
        if e.is_Add:
            has_logs = any(isinstance(f, sp.log) for term in e.args for f in factors(term))
            varying, fixed = sp.sift(e.args, self.ranges.varies, binary=True)
            parts = [*varying, sp.Add(*fixed)] if varying else fixed
            one_sign = any(all(self.ranges(sign * part).nonnegative for part in parts) for sign in (1, -1))
            return is_transcendental(e) and not has_logs and not one_sign
        powers = [base_and_power(f) for f in factors(e) if not f.is_Pow or f.exp.is_Rational]
        divides = any(not (k.is_Integer and k > 0) and not base.is_number for base, k in powers)
        return divides and any(base.is_Add and is_transcendental(base) for base, _ in powers)

    def _through_log(self, e: sp.Expr) -> sp.Expr | None:
        signed = self.log_abs(e)
        log = signed.log - sp.Add(*map(Log, signed.unknown))
        if any(map(self.ranges.varies, signed.unknown)) or self.may_vanish(log):
            return None
        return self.algebra.product(*signed.sign_factors, self.algebra.exp(log))

    def _log_abs_by_cases(self, cases: list[tuple[sp.Basic, sp.Expr]]) -> Signed:
        signs = []

        def log(branch: "Rewriter", case: sp.Expr) -> sp.Expr:
            signs.append(branch.log_abs(case))
            return signs[-1].log

        total = self._by_cases(cases, log)
        if all(signed.is_nonnegative for signed in signs):
            return Signed(total)
        parts = zip(_flags(cases), signs, strict=True)
        sign = sp.Add(*(self.algebra.product(flag, *signed.sign_factors) for flag, signed in parts))
        return Signed(total, 1, frozenset([sign]))

    def _by_cases(
        self, cases: list[tuple[sp.Basic, sp.Expr]], rewrite: Callable[["Rewriter", sp.Expr], sp.Expr]
    ) -> sp.Expr:
        """Add up flag · case. A term whose flag is 0 is dropped when the code runs, even if it is NaN."""
        parts = []
        for flag, (condition, case) in zip(_flags(cases), cases, strict=True):
            branch = Rewriter(self.algebra.given(condition), self.complements)
            parts.append(self.algebra.product(flag, rewrite(branch, case)))
            self.requirements |= {(flag * inner, signs): None for inner, signs in branch.requirements}
        return sp.Add(*parts)


def _collected(parts: list[sp.Expr], j: sp.Symbol) -> sp.Expr:
    """Add up the factors of each function of the index first, so that they are computed once."""
    groups = defaultdict(list)
    for part in parts:
        fixed, moving = part.as_independent(j, as_Add=False)
        groups[moving].append(fixed)
    return sp.Add(*(key * (fixed[0] if len(fixed) == 1 else Sealed(sp.Add(*fixed))) for key, fixed in groups.items()))


def _flags(cases: list[tuple[sp.Basic, sp.Expr]]) -> Iterator[sp.Expr]:
    """The last flag is 1 less the others, so that a term common to all cases needs none."""
    flags = [Holds(condition) for condition, _ in cases[:-1]]
    yield from flags
    yield 1 - sp.Add(*flags)

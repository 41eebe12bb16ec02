"""The log of a sum or a difference, without forming the sum."""

from dataclasses import replace
from functools import cache, partial, reduce
from operator import mul

import sympy as sp

from glmgen.compiler.primitives.elementary import Log, Log1p, LogExprel, Residual
from glmgen.compiler.primitives.logistic import Log1mExpExp, LogSoftplus
from glmgen.compiler.rewriting.algebra import factors, terms
from glmgen.compiler.rewriting.factoring import exponent_of, factor_sum
from glmgen.compiler.rewriting.identities import cdf_difference, exp_less_taylor, root_plus_term
from glmgen.compiler.rewriting.rules import Rewriting
from glmgen.compiler.rewriting.signed import Signed
from glmgen.compiler.rewriting.spelling import Cdf

# A difference of exponentials leads to the difference of their exponents. Real densities end within this many rounds.
_MAX_NESTED_DIFFERENCES = 3
_MAX_TERMS_TO_REGROUP = 6


def is_transcendental(e: sp.Expr) -> bool:
    """Say whether an expression is more than a ratio of polynomials in its symbols."""
    if e.is_Add or e.is_Mul or (e.is_Pow and e.exp.is_Integer):
        return any(map(is_transcendental, e.args))
    is_plain = e.is_Symbol or e.is_number or Residual.matches(e)
    return not (is_plain or isinstance(e, sp.Piecewise | sp.Abs | sp.floor | sp.ceiling))


class Sums:
    """The rules for sums. They call back into the Rewriter for the terms."""

    def __init__(self, rewriter: Rewriting) -> None:
        self._rewriter, self._algebra, self._ranges = rewriter, rewriter.algebra, rewriter.ranges
        self._factor = cache(lambda total: factor_sum(total, self._ranges))
        self._depth = 0

    def is_clean(self, signed: Signed) -> bool:
        """Say whether a number has one sign, and a log that is smooth in the slots."""
        return not signed.unknown and not self._rewriter.may_vanish(signed.log)

    def shortest(self, e: sp.Expr) -> sp.Expr:
        """Factor a sum if that leaves fewer terms in every factor, as with μφ + (1 - μ)φ."""
        if not e.is_Add or not is_transcendental(e):
            return e
        pairs = self._factor(e)
        is_shorter = all(len(terms(factor)) < len(e.args) for factor, _ in pairs)
        return sp.Mul(*(factor**k for factor, k in pairs)) if is_shorter else e

    def log_abs(self, total: sp.Add) -> Signed:
        signed = self._log_abs(total)
        if self._rewriter.complements and signed.is_nonnegative and self._ranges.varies(total):
            # P = 1 / (1 + Q/P) with Q = 1 - P keeps log P relatively accurate as P nears 1.
            rest = self._log_abs(1 - total) if (1 - total).is_Add else self._rewriter.log_abs(1 - total)
            if rest.is_nonnegative and self.is_clean(rest):
                return Signed(-self._algebra.log_sum_exp([sp.S.Zero, rest.log - signed.log]))
        return signed

    def log_of_log(self, e: sp.Expr) -> Signed:
        """Give log|log e|."""
        rewriter = self._rewriter
        if not e.is_Mul and not isinstance(exponent := exponent_of(e, self._ranges), sp.log):
            return rewriter.log_abs(exponent)
        if is_transcendental(e) and self._depth < _MAX_NESTED_DIFFERENCES:
            excess = rewriter.log_abs(e - 1)
            if self.is_clean(excess):
                odds = excess.log if excess.sign == 1 else excess.log - rewriter.log(e)
                return Signed(LogSoftplus(odds), excess.sign)
        excess_range = self._ranges(sp.factor_terms(sp.together(e - 1)))
        plain = rewriter.plain_log(rewriter.log(e), sp.log(e))
        if plain.unknown and (excess_range.nonnegative or excess_range.nonpositive):
            return Signed(plain.log, 1 if excess_range.nonnegative else -1)
        return plain

    def _log_abs(self, total: sp.Add) -> Signed:
        if not is_transcendental(total) and not self._ranges.varies(total):
            return self._plain(total)
        if (signed := self._like_signs(total)) is not None:
            return signed
        if all(self._rewriter.log_abs(term).is_nonnegative for term in total.args):
            return self._plain(total)
        if not total.has(Cdf, sp.atan) and (signed := self._regrouped(total)):
            return signed
        pairs = self._factor(total)
        by_rule = [self._irreducible(factor) for factor, _ in pairs]
        lengths = [len(factor.args) for factor, _ in pairs if factor.is_Add]
        if None in by_rule and len(lengths) == 1 and lengths[0] >= len(total.args):
            return self._plain(total)  # Factoring only expanded it: the user's own spelling is the better one.
        parts = ((signed or self._plain(factor)) ** k for signed, (factor, k) in zip(by_rule, pairs, strict=True))
        return reduce(mul, parts, Signed(sp.S.Zero))

    def _irreducible(self, e: sp.Expr) -> Signed | None:
        if not e.is_Add:
            return self._rewriter.log_abs(e)
        if not is_transcendental(e):
            return self._plain(e) if len(e.args) == 2 or not self._ranges.varies(e) else None
        cdf, taylor, root = (
            partial(rule, self._rewriter) for rule in (cdf_difference, exp_less_taylor, root_plus_term)
        )
        rules = (self._like_signs, self._logs, cdf, taylor, self._regrouped, self._difference, root)
        return next(filter(None, (rule(e) for rule in rules)), None)

    def _like_signs(self, total: sp.Add) -> Signed | None:
        """Terms of one sign add as a log-sum-exp. Those without a slot are added first, in the plain way."""
        varying, fixed = sp.sift(total.args, self._ranges.varies, binary=True)
        parts = [self._rewriter.log_abs(term) for term in (varying or fixed)]
        offset = [self._rewriter.log_abs(sp.Add(*fixed))] if varying and fixed else []
        if not all(map(self.is_clean, parts + offset)) or len({part.sign for part in parts + offset}) > 1:
            return None
        logs = [part.log for part in parts]
        if offset and not sp.Add(*fixed).is_number:
            logs = [self._algebra.log_sum_exp(logs)]  # So that log(α + β + n) shares log(α + β).
        return Signed(self._algebra.log_sum_exp(logs + [part.log for part in offset]), parts[0].sign)

    def _logs(self, total: sp.Add) -> Signed | None:
        """log a - log b has the sign of a - b."""
        pairs = [term.as_coeff_Mul() for term in total.args]
        if not all(isinstance(log, sp.log) and k.is_Integer for k, log in pairs):
            return None
        ratio = sp.Mul(*(log.args[0] ** k for k, log in pairs))
        return self.log_of_log(ratio) if ratio.is_Mul else None

    def _regrouped(self, total: sp.Add) -> Signed | None:
        """Pair each subtracted term with one that outweighs it, as in 1 - e⁻ᵃ + e⁻ᵃ⁻ᵇ. Then all the groups add."""
        data, pool = sp.sift(total.args, lambda t: not (self._ranges.varies(t) or t.is_number), binary=True)
        log_abs = self._rewriter.log_abs
        if not 2 < len(total.args) <= _MAX_TERMS_TO_REGROUP or len(pool) < 2 or self._depth:
            return None
        added, subtracted = sp.sift(pool, lambda term: log_abs(term).is_nonnegative, binary=True)
        groups = [log_abs(sp.Add(*data))] if data else []
        for term in subtracted:
            partner = next((a for a in added if log_abs(a + term).is_nonnegative), None)
            if partner is None:
                return None
            added.remove(partner)
            groups.append(log_abs(partner + term))
        groups += map(log_abs, added)
        if all(group.is_nonnegative and self.is_clean(group) for group in groups):
            return Signed(self._algebra.log_sum_exp(group.log for group in groups))
        return None

    def _difference(self, total: sp.Add) -> Signed | None:
        """A - B is A (1 - e⁻ᵈ) for d = log(A / B) > 0, and B d exprel(d) for either sign of d."""
        rewriter = self._rewriter
        parts = {term: rewriter.log_abs(term) for term in total.args}
        if not all(map(self.is_clean, parts.values())) or self._depth >= _MAX_NESTED_DIFFERENCES:
            return None
        added, subtracted = sp.sift(parts, lambda term: parts[term].sign == 1, binary=True)
        a, b = sp.Add(*added), -sp.Add(*subtracted)
        d = exponent_of(a, self._ranges) - exponent_of(b, self._ranges)
        if d == sp.log(a) - sp.log(b) and not (isinstance(a, sp.exp) or isinstance(b, sp.exp)):
            return None
        self._depth += 1
        try:
            gap = rewriter.log_abs(d)
        finally:
            self._depth -= 1
        if self.is_clean(gap):
            return Signed(rewriter.log(a if gap.sign == 1 else b) + self._log1mexp(gap.log), gap.sign)
        if self._depth or not (self._ranges(a).positive and self._ranges(b).positive):
            return None
        return replace(gap, log=rewriter.log(b) + gap.log + LogExprel(rewriter.value(d)))

    def _log1mexp(self, log_gap: sp.Expr) -> sp.Expr:
        if LogSoftplus.matches(log_gap):
            return -self._algebra.log_sum_exp([sp.S.Zero, -log_gap.args[0]])
        return Log1mExpExp(log_gap)

    def _plain(self, total: sp.Add) -> Signed:
        """Form the sum after all. If every term has an exponential, scale them so that the largest is near 1."""
        rewriter, algebra = self._rewriter, self._algebra
        scale = sp.S.Zero
        has_logs = any(isinstance(factor, sp.log) for term in total.args for factor in factors(term))
        if not has_logs and all(self._ranges.varies(term) and is_transcendental(term) for term in total.args):
            logs = [rewriter.log_abs(term).log for term in total.args]
            smooth = [sp.Add(*(t for t in terms(log) if not Log.matches(t.as_coeff_Mul()[1]))) for log in logs]
            scale = algebra.log_sum_exp(dict.fromkeys(smooth))
        signs = {term: rewriter.log_abs(term) for term in total.args}
        solid = [term for term, signed in signs.items() if self.is_clean(signed) and self._ranges(term).positive]
        if 0 < len(solid) < len(signs) and all(signed.is_nonnegative for signed in signs.values()):
            # Terms that may vanish join through log1p, so that the others' log can cancel elsewhere.
            base = rewriter.log(sp.Add(*solid))
            return Signed(base + Log1p(algebra.product(rewriter.value(total - sp.Add(*solid)), algebra.exp(-base))))
        value = sp.Add(*(algebra.product(rewriter.value(term), algebra.exp(-scale)) for term in total.args))
        return Signed(scale) * rewriter.plain_log(value, total if scale == 0 else value)

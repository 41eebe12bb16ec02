"""Prove that an expression is never positive. Every step is an identity or a lemma; nothing is sampled."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from glmgen.compiler.interval import NONNEGATIVE, Interval
from glmgen.compiler.primitives.base import Call
from glmgen.compiler.primitives.elementary import Exp, Log, Log1p
from glmgen.compiler.primitives.logistic import Sigmoid, Softplus
from glmgen.compiler.rewriting.algebra import Algebra, canonical_order, factors, terms
from glmgen.compiler.rewriting.factoring import polynomial_size
from glmgen.compiler.rewriting.ranges import Ranges

_MAX_TERMS = 2_000
_MAX_SUMMANDS = 40


@dataclass(frozen=True)
class SignProof:
    """`steps` are sentences with a {} for each of their expressions."""

    strict: bool
    steps: tuple[tuple[str, tuple[sp.Expr, ...]], ...]


def prove_nonpositive(e: sp.Expr, algebra: Algebra) -> SignProof | None:
    """Try the expression itself, then upper bounds on it. A strict proof is preferred."""
    weak = None
    for bound, lemma in _upper_bounds(e, algebra):
        for method in (_by_terms, _by_coefficients):
            if proof := method(bound, algebra):
                proof = SignProof(proof.strict or lemma.strict, lemma.steps + proof.steps)
                if proof.strict:
                    return proof
                weak = weak or proof
    return weak


def _by_terms(e: sp.Expr, algebra: Algebra) -> SignProof | None:
    ranges, groups = algebra.ranges, algebra.grouped(e)
    if not all((ranges(c) * ranges(key)).nonpositive for key, c in groups.items()):
        return None
    # y·A + (n - y)·B with A, B < 0 is negative because the weights add up to n > 0.
    weights = (-c if ranges(key).positive else c for key, c in groups.items() if ranges(key).nonzero)
    strict = ranges(sp.Add(*weights)).positive
    facts = [f for key in groups for f in factors(key) if isinstance(f, Call) and f.order]
    signs = "".join(f"{{}} {'>' if ranges(f).positive else '<'} 0, " for f in facts if ranges(f).nonzero)
    shown = tuple(f for f in facts if ranges(f).nonzero)
    return SignProof(strict, ((f"{'Since ' + signs + 'no' if signs else 'No'} term of that is positive.", shown),))


def _upper_bounds(e: sp.Expr, algebra: Algebra) -> Iterator[tuple[sp.Expr, SignProof]]:
    yield e, SignProof(False, ())
    ranges, groups = algebra.ranges, algebra.grouped(e)
    bound, steps, strict = e, [], False
    for key, c in groups.items():
        for f in factors(key):
            if isinstance(f, Call) and f.order == 2 and f.primitive.curvature_bounds:
                weight = ranges(c) * ranges(key / f)
                if (weight * ranges(f)).nonnegative and (weight.nonnegative or weight.nonpositive):
                    limit = f.primitive.curvature_bounds(f.args[0])[weight.nonnegative]
                    bound += algebra.product(c, key / f, limit - f)
                    steps.append((f"Use {{}} {'<' if weight.nonnegative else '>'} {{}}.", (f, limit)))
                    strict |= weight.nonzero
                    break
    if steps:
        yield bound, SignProof(strict, (*steps, ("That bounds it above by {}.", (bound,))))
    yield from _tangent_bounds(e, algebra)


def _tangent_bounds(e: sp.Expr, algebra: Algebra) -> Iterator[tuple[sp.Expr, SignProof]]:
    """Replace -m·eᵃ by -eᵇ(1 + a - b + log m), for another exponential eᵇ of the sum and positive data m."""
    exponents = {term: f.args[0] for term in terms(e) for f in factors(term) if Exp.matches(f)}
    if len(exponents) > _MAX_SUMMANDS:
        return
    for term, a in exponents.items():
        number, m = (-term / Exp(a)).as_coeff_Mul()
        if number > 0 and all(f == 1 or (f.is_Symbol and algebra.ranges(f).positive) for f in factors(m)):
            log_m = sp.Add(*(Log(f) for f in factors(m) if f != 1))
            for b in list(dict.fromkeys(b for b in exponents.values() if b != a))[:2]:
                bound = e - term - algebra.product(number, Exp(b), 1 + a - b + log_m)
                yield bound, SignProof(False, (("Since eˣ ≥ 1 + x, it is at most {}.", (bound,)),))


def _by_coefficients(e: sp.Expr, algebra: Algebra) -> SignProof | None:
    """Write it as a ratio of polynomials in quantities that are not negative, and read off their signs."""
    if len(terms(e)) > _MAX_SUMMANDS:
        return None
    variables = _Variables(algebra.ranges)
    sign, strict = 1, True
    for base, k in (f.as_base_exp() for f in factors(sp.together(variables.express(e)))):
        if polynomial_size(base)[0] > _MAX_TERMS or not k.is_Integer:
            return None
        monomials = [term.as_coeff_Mul() for term in terms(sp.expand(base))]
        has_sign = len({number > 0 for number, _ in monomials}) == 1 and all(
            variables.has_sign(m) for _, m in monomials
        )
        if not has_sign and k.is_odd:
            return None
        sign *= -1 if k.is_odd and monomials[0][0] < 0 else 1
        strict &= has_sign and any(number != 0 and m.free_symbols <= variables.positive for number, m in monomials)
    sentence = "Over a common denominator, in quantities that are not negative, every coefficient has the same sign."
    return SignProof(strict, ((sentence, ()),)) if sign < 0 else None


class _Variables:
    """Expresses every part through new symbols, each of which ranges over (0, ∞), [0, ∞) or all the reals."""

    def __init__(self, ranges: Ranges) -> None:
        self._ranges = ranges
        self._expressed: dict[sp.Expr, sp.Expr] = {}
        self._signed: set[sp.Symbol] = set()
        self.positive: set[sp.Symbol] = set()
        self._count = 0
        for difference, extent in ranges.bounds.items():
            pair = sorted(terms(difference), key=lambda term: term.could_extract_minus_sign())
            if len(pair) == 2 and pair[0].is_Symbol and (-pair[1]).is_Symbol and extent.nonnegative:
                self._expressed.setdefault(pair[0], self.express(-pair[1]) + self._within(extent))
                if ranges(-pair[1]).positive:  # The logs are in the same order.
                    self._expressed.setdefault(Log(pair[0]), self.express(Log(-pair[1])) + self._within(NONNEGATIVE))

    def has_sign(self, monomial: sp.Expr) -> bool:
        return all(k.is_even or base not in self._signed for base, k in monomial.as_powers_dict().items())

    def express(self, e: sp.Expr) -> sp.Expr:
        if e not in self._expressed:
            self._expressed[e] = self._express(e)
        return self._expressed[e]

    def _express(self, e: sp.Expr) -> sp.Expr:
        if e.is_Rational:
            return e
        if e.is_Add or e.is_Mul:
            return e.func(*map(self.express, sorted(e.args, key=canonical_order)))
        if e.is_Pow and e.exp.is_Integer:
            return self.express(e.base) ** e.exp
        if e.is_Pow and e.exp.q == 2 and e.exp != sp.S.Half:
            return self.express(sp.Pow(e.base, sp.S.Half)) ** e.exp.p
        if e in self._ranges.slots and self._ranges(e) == Interval(0):
            return self.express(sp.sqrt(e)) ** 2
        if type(e) in (Sigmoid, Softplus.whole[2]):
            odds = self.express(Exp(e.args[0]))
            return odds / (1 + odds) ** e.order
        if Exp.matches(e):
            return self._exponential(e.args[0])
        return self._within(self._ranges(e))

    def _exponential(self, x: sp.Expr) -> sp.Expr:
        if x.is_Add:
            return sp.Mul(*(self.express(Exp(term)) for term in x.args))
        k, rest = x.as_coeff_Mul()
        if k.p != 1:
            return self.express(Exp(rest / k.q)) ** k.p
        if k == 1 and Softplus.matches(rest):
            return 1 + self.express(Exp(rest.args[0]))
        if k == 1 and Log.matches(rest) and self._ranges(rest.args[0]).nonnegative:
            return self.express(rest.args[0])
        if k == 1 and Log1p.matches(rest):
            return 1 + self.express(rest.args[0])
        return self._within(self._ranges(Exp(x)) & Interval(0))

    def _within(self, extent: Interval) -> sp.Expr:
        """A bounded quantity counts by its end nearest 0 alone, unless both ends are open."""
        self._count += 1
        t = sp.Symbol(f"t{self._count}")
        if extent.low == extent.high:
            return sp.Rational(extent.low)
        if not extent.nonnegative and extent.nonpositive:
            return -self._within(-extent)
        if extent.low == -math.inf:
            self._signed.add(t)
            return t
        if extent.low_open:
            self.positive.add(t)
        if extent.high_open and extent.high < math.inf:
            return (sp.Rational(extent.low) + sp.Rational(extent.high) * t) / (1 + t)
        return sp.Rational(extent.low) + t

"""Sums and products of primitives in one flat form, so that equal terms meet and cancel before any rounding."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cmp_to_key

import sympy as sp

from glmgen.compiler.primitives.base import Holds, Step
from glmgen.compiler.primitives.elementary import Asinh, Exp, Log, Log1p, Log1pRatio, Squareplus
from glmgen.compiler.primitives.logistic import LogSumExp
from glmgen.compiler.rewriting.ranges import Ranges
from glmgen.errors import DeclarationError

terms = sp.Add.make_args
factors = sp.Mul.make_args
canonical_order = cmp_to_key(sp.Basic.compare)

_MAX_TERMS_IN_A_PRODUCT = 400
_MAX_MONOMIALS = 60_000
_MAX_POWER_TO_EXTRACT = 4


class TooMuchWork(DeclarationError):
    pass


def base_and_power(factor: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    return factor.args if factor.is_Pow else (factor, sp.S.One)


def leads_with_minus(x: sp.Expr) -> bool:
    """True for exactly one of x and -x."""
    return bool(min((term.as_coeff_Mul() for term in terms(x)), key=lambda pair: canonical_order(pair[1]))[0] < 0)


class Algebra:
    """Arithmetic on flat sums of monomials. A monomial has at most one Exp, so large and small factors meet in logs."""

    def __init__(self, ranges: Ranges, expand_squares: bool = False) -> None:
        self.ranges = ranges
        self._expand_squares = expand_squares
        self._monomials: dict[tuple[sp.Expr, ...], sp.Expr] = {}
        self.most_work: float = _MAX_MONOMIALS

    @property
    def work(self) -> int:
        """The distinct products so far. A count, unlike a clock, gives the same program on every machine."""
        return len(self._monomials)

    def given(self, condition: sp.Basic) -> "Algebra":
        return self.within(self.ranges.given(condition))

    def within(self, ranges: Ranges) -> "Algebra":
        return Algebra(ranges, self._expand_squares)

    def flatten(self, e: sp.Expr) -> sp.Expr:
        """Multiply out the sums and products at the top of an expression."""
        if e.is_Add:
            return sp.Add(*map(self.flatten, e.args))
        return self.product(*map(self.flatten, e.args)) if e.is_Mul else e

    def is_coefficient(self, e: sp.Expr) -> bool:
        """Say whether `e` is a polynomial in the data and in 0/1 indicators: for counts, it is computed exactly."""
        if e.is_Add or e.is_Mul:
            return all(map(self.is_coefficient, e.args))
        if e.is_Pow:
            return e.base.is_Symbol and e.exp.is_Integer and e.exp.p > 0 and self.is_coefficient(e.base)
        return e.is_Rational or isinstance(e, Step | Holds) or (e.is_Symbol and e not in self.ranges.slots)

    def _is_flags(self, e: sp.Expr) -> bool:
        return all(f.is_Rational or isinstance(f, Step | Holds) for term in terms(e) for f in factors(term))

    def grouped(self, e: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        """Write a flat sum as Σ coefficient · key."""
        groups = defaultdict(list)
        for term in terms(e):
            coefficient, key = sp.sift(factors(term), self.is_coefficient, binary=True)
            groups[sp.Mul(*key)].append(sp.Mul(*coefficient))
        return {key: sp.Add(*parts) for key, parts in groups.items()}

    def product(self, *parts: sp.Expr, keep_sums: bool = False) -> sp.Expr:
        """Multiply out. With `keep_sums`, two or more sums stay as factors, since each may be a small difference."""
        sums, single = sp.sift(parts, lambda part: part.is_Add, binary=True)
        if keep_sums and len(kept := [part for part in sums if not self.is_coefficient(part)]) > 1:
            sums, single = [part for part in sums if part not in kept], single + kept
        sums.sort(key=lambda part: len(part.args))
        while math.prod(len(part.args) for part in sums) > _MAX_TERMS_IN_A_PRODUCT:
            single.append(sums.pop())
        combinations = [tuple(single)]
        for part in sums:
            combinations = [(*chosen, term) for chosen in combinations for term in part.args]
        return sp.Add(*map(self._monomial, combinations))

    def power(self, base: sp.Expr, k: sp.Rational) -> sp.Expr:
        if k in (0, 1):
            return base**k
        if Exp.matches(base):
            return self.exp(k * base.args[0])
        if base.is_Pow and (k.is_Integer or self.ranges(base.base).nonnegative):
            return self.power(base.base, base.exp * k)
        if base.is_Mul:
            free, bound = sp.sift(base.args, lambda f: bool(k.is_Integer or self.ranges(f).nonnegative), binary=True)
            return self.product(sp.Pow(sp.Mul(*bound), k), *(self.power(factor, k) for factor in free))
        if base.is_Add and k == 2 and (self._expand_squares or self._is_flags(base)):
            return self.product(base, base)
        if base.is_Add and k.is_Integer and (common := self._common_factor(base)) != 1:
            return self.product(self.power(common, k), sp.Pow(self.product(base, self.power(common, -sp.S.One)), k))
        return sp.Pow(base, k)

    def exp(self, argument: sp.Expr) -> sp.Expr:
        """Exponentiate, taking out small powers: exp(2 log y + x) is y² exp(x)."""
        powers, rest = [], []
        for term in terms(argument):
            k, atom = term.as_coeff_Mul()
            is_power = Log.matches(atom) and abs(k) <= _MAX_POWER_TO_EXTRACT
            if is_power and (k.is_even or self.ranges(atom.args[0]).nonnegative):
                powers.append(self.power(atom.args[0], k))
            elif Asinh.matches(atom) and abs(k) == 1:
                powers.append(Squareplus(k * atom.args[0]))
            else:
                rest.append(term)
        exponential = sp.S.One if (remaining := sp.Add(*rest)) == 0 else Exp(remaining)
        return self.product(exponential, *powers) if powers else exponential

    def log_sum_exp(self, logs: Iterable[sp.Expr]) -> sp.Expr:
        """Give log Σ exp, with the terms that all share taken outside."""
        first, *others = logs
        if not others:
            return first
        shared = sp.Add(*(term for term in terms(first) if all(term in terms(other) for other in others)))
        return shared + LogSumExp(*sorted((x - shared for x in (first, *others)), key=canonical_order))

    def absorb(self, e: sp.Expr) -> sp.Expr:
        """Shorten a sum by moving terms into a LogSumExp: log(eᵃ + eᵇ) - a is softplus(b - a)."""
        for key, coefficient in self.grouped(e).items():
            for pair in (f for f in factors(key) if LogSumExp.matches(f) and len(f.args) == 2):
                changes = [a + self.log_sum_exp(b - a for b in pair.args) - pair for a in pair.args if a != 0]
                options = [e + self.product(coefficient, key / pair, change) for change in changes]
                e = min([e, *options], key=lambda option: len(terms(option)))
        return e

    def _monomial(self, parts: tuple[sp.Expr, ...]) -> sp.Expr:
        if parts not in self._monomials:
            if self.work > self.most_work:
                raise TooMuchWork(f"the density has more than {self.most_work:,} terms, which is the limit")
            self._monomials[parts] = self._merge(parts)
        return self._monomials[parts]

    def _merge(self, parts: tuple[sp.Expr, ...]) -> sp.Expr:
        exponentials, others = sp.sift([f for part in parts for f in factors(part)], Exp.matches, binary=True)
        if len(exponentials) > 1:
            return self.product(self.exp(sp.Add(*(f.args[0] for f in exponentials))), sp.Mul(*others))
        flags, others = sp.sift(others, lambda f: isinstance(f, Step | Holds), binary=True)
        merged = sp.Mul(*exponentials, *set(flags), *others)
        for factor in factors(merged):
            if Log1p.matches(factor) and (better := self._divide_log1p(factor, merged / factor)):
                return better
            is_power_of_sum = factor.is_Pow and factor.base.is_Add and factor.exp.is_Integer
            if exponentials and is_power_of_sum and (better := self._balance(factor, exponentials[0], merged)):
                return better
        return merged

    def _divide_log1p(self, log1p: sp.Expr, rest: sp.Expr) -> sp.Expr | None:
        """Remove the singularity of log1p(ξz) / ξ at ξ = 0."""
        x = log1p.args[0]
        for base, k in map(base_and_power, factors(rest)):
            may_vanish = k < 0 and self.ranges.varies(base) and not self.ranges(base).nonzero
            if may_vanish and all(base in factors(term) for term in terms(x)):
                return self.product(rest, x, Log1pRatio(x))
        return None

    def _balance(self, factor: sp.Pow, exponential: sp.Expr, monomial: sp.Expr) -> sp.Expr | None:
        """Write (y - eᵘ)² e⁻²ᵘ as (y e⁻ᵘ - 1)², whose derivatives have no cancelling parts."""
        outer = exponential.args[0]
        for inner in (f.args[0] for term in factor.base.args for f in factors(term) if Exp.matches(f)):
            if len(set(terms(outer + factor.exp * inner)) - {0}) < len(terms(outer)):
                scaled = sp.Pow(self.product(factor.base, self.exp(-inner)), factor.exp)
                rest = (f for f in factors(monomial) if f not in (factor, exponential))
                return self.product(scaled, self.exp(outer + factor.exp * inner), *rest)
        return None

    def _common_factor(self, total: sp.Add) -> sp.Expr:
        """Find the number, the sign and the factors that all terms share, so that equal squares look equal."""
        first, *others = [factors(term.as_coeff_Mul()[1]) for term in total.args]
        shared = [f for f in first if all(f in other for other in others) and not isinstance(f, Step | Holds)]
        exponents = [next((terms(f.args[0]) for f in row if Exp.matches(f)), ()) for row in (first, *others)]
        exponent = sp.Add(*(term for term in exponents[0] if all(term in row for row in exponents)))
        common = sp.Mul(total.primitive()[0], self.exp(exponent), *(f for f in shared if not Exp.matches(f)))
        return -common if leads_with_minus(self.product(total, self.power(common, -sp.S.One))) else common

"""Factor a sum as a polynomial in its exponentials, powers and distribution functions.

This is how 1 - 1/(1 + e⁻ᵘ) becomes 1/(1 + eᵘ), and 1 - Φ(x) becomes Φ(-x), whatever the spelling.
"""

import math
from collections import defaultdict
from itertools import product

import sympy as sp

from glmgen.compiler.rewriting.algebra import canonical_order, factors, terms
from glmgen.compiler.rewriting.ranges import Ranges
from glmgen.compiler.rewriting.spelling import Cdf, SecantCdf

# Past these sizes factoring could be slow, and the sum is left as it was written.
_MAX_GENERATORS = 36
_MAX_DEGREE = 24
_MAX_TERMS = 150
_MAX_CDFS = 3

Factors = list[tuple[sp.Expr, int]]


class _TooLarge(Exception):
    pass


def exponent_of(e: sp.Expr, ranges: Ranges) -> sp.Expr:
    """Give the log of a positive expression, split over its products and powers."""
    if isinstance(e, sp.exp) or e is sp.E:
        return e.as_base_exp()[1]
    if e.is_Pow and (ranges(e.base).nonnegative or not e.exp.is_Integer):
        return e.exp * exponent_of(e.base, ranges)
    if e.is_Mul and all(ranges(factor).nonnegative for factor in e.args):
        return sp.Add(*(exponent_of(factor, ranges) for factor in e.args))
    return sp.log(e)


def factor_sum(total: sp.Expr, ranges: Ranges) -> Factors:
    """Give (factor, power) pairs whose product is the sum."""
    try:
        generators = _Generators(ranges)
        fraction = generators.hide(total)
        numerator, denominator = sp.fraction(sp.together(generators.with_whole_powers(fraction)))
        pairs = _factor(numerator) + [(f, -k) for f, k in _factor(denominator)]
    except _TooLarge:
        return [(total, 1)]
    powers: dict[sp.Expr, int] = defaultdict(int)
    for polynomial, k in pairs:
        powers[polynomial] += k
    return [(generators.reveal(polynomial), k) for polynomial, k in powers.items() if k]


class _Generators:
    """Stands a symbol in for each transcendental part."""

    def __init__(self, ranges: Ranges) -> None:
        self._ranges = ranges
        self._symbols: dict[sp.Expr, sp.Symbol] = {}
        self._meanings: dict[sp.Symbol, sp.Expr] = {}
        self.complements: dict[sp.Symbol, sp.Symbol] = {}

    def hide(self, e: sp.Expr) -> sp.Expr:
        if e.is_Rational:
            return e
        if e.is_Add or e.is_Mul:
            return e.func(*map(self.hide, e.args))
        if e.is_Pow and e.exp.is_Integer:
            return self.hide(e.base) ** e.exp
        if e.is_Pow and e.exp.is_Rational:
            return self._symbol(sp.Pow(e.base, sp.Rational(1, e.exp.q))) ** e.exp.p
        if isinstance(e, sp.exp) or e.is_Pow:
            return self._hide_exponential(e)
        if isinstance(e, sp.atan):
            x = e.args[0]
            if self._ranges(x).nonnegative:
                return self.hide(sp.pi / 2 * SecantCdf(sp.log(x)))
            return self.hide(sp.pi * (SecantCdf(sp.asinh(x)) - sp.S.Half))
        if isinstance(e, Cdf):
            if e.args[0].could_extract_minus_sign():
                return 1 - self.hide(e.func(-e.args[0]))
            self.complements[self._symbol(e)] = self._symbol(e.func(-e.args[0]))
        return self._symbol(e)

    def _hide_exponential(self, e: sp.Expr) -> sp.Expr:
        """Split exp(a + 2b) into exp(a) exp(b)². A base that may be 0 or negative keeps its power."""
        base, exponent = e.as_base_exp()
        if base.is_Mul and all(self._ranges(factor).positive for factor in base.args):
            return sp.Mul(*(self._hide_exponential(sp.Pow(f, exponent, evaluate=False)) for f in base.args))
        while (
            base is not sp.E
            and (base.is_Pow or isinstance(base, sp.exp))
            and self._ranges(base.as_base_exp()[0]).positive
        ):
            base, exponent = base.as_base_exp()[0], base.as_base_exp()[1] * exponent
        if not self._ranges(base).positive:
            return self._symbol(e)
        parts = (term.as_coeff_Mul() for term in terms(_distribute(exponent)))
        return sp.Mul(*(self._symbol(sp.Pow(base, rest)) ** k for k, rest in parts))

    def with_whole_powers(self, fraction: sp.Expr) -> sp.Expr:
        """Rescale generators so that exp(x/2) and exp(x) become G and G², and exp(100x) alone becomes G."""
        powers = defaultdict(set)
        walk = sp.preorder_traversal(fraction)
        for node in walk:
            base, k = node.as_base_exp()
            if base.is_Symbol:
                powers[base].add(k)
                walk.skip()
        replacements: dict[sp.Expr, sp.Expr] = {}
        for symbol, used in powers.items():
            unit = sp.Rational(math.gcd(*(k.p for k in used)), math.lcm(*(k.q for k in used)))
            meaning = self._meanings[symbol]
            if unit != 1 and (isinstance(meaning, sp.exp) or not unit.is_Integer or meaning.is_Pow):
                base, exponent = meaning.as_base_exp()
                self._meanings[symbol] = sp.Pow(base, exponent * unit)
                replacements |= {symbol**k: symbol ** (k / unit) for k in used}
        return fraction.xreplace(replacements)

    def reveal(self, polynomial: sp.Expr) -> sp.Expr:
        return self._with_fewest_signs(polynomial).xreplace(self._meanings)

    def _with_fewest_signs(self, polynomial: sp.Expr) -> sp.Expr:
        """Choose between F(x) and 1 - F(-x) so that, if possible, nothing is subtracted."""
        present = [symbol for symbol in self.complements if symbol in polynomial.free_symbols][:_MAX_CDFS]
        options = []
        for flips in product((False, True), repeat=len(present)):
            flipped = {s: 1 - self.complements[s] for s, flip in zip(present, flips, strict=True) if flip}
            options.append(sp.expand(polynomial.xreplace(flipped)))
        return min(options, key=lambda p: (len({t.as_coeff_Mul()[0] > 0 for t in terms(p)}), len(terms(p))))

    def _symbol(self, meaning: sp.Expr) -> sp.Symbol:
        if meaning not in self._symbols:
            if len(self._symbols) >= _MAX_GENERATORS:
                raise _TooLarge
            symbol = self._symbols[meaning] = sp.Symbol(f"G{len(self._symbols):02}")
            self._meanings[symbol] = meaning
        return self._symbols[meaning]


def _distribute(e: sp.Expr) -> sp.Expr:
    """Multiply out sums, but no powers and no arguments of functions."""
    if e.is_Add:
        return sp.Add(*map(_distribute, e.args))
    if e.is_Mul and math.prod(len(terms(f)) for f in e.args) <= _MAX_TERMS:
        return sp.Add(*(sp.Mul(*parts) for parts in product(*(terms(_distribute(f)) for f in e.args))))
    return e


def polynomial_size(polynomial: sp.Expr) -> tuple[int, int]:
    """Bound the number of terms and the degree, without expanding."""
    if polynomial.is_Pow and polynomial.exp.is_Integer and polynomial.exp > 0:
        count, degree = polynomial_size(polynomial.base)
        return math.comb(count + int(polynomial.exp) - 1, count - 1), degree * int(polynomial.exp)
    if not (polynomial.is_Add or polynomial.is_Mul):
        return 1, int(not polynomial.is_Number)
    counts, degrees = zip(*map(polynomial_size, polynomial.args), strict=True)
    return (sum(counts), max(degrees)) if polynomial.is_Add else (math.prod(counts), sum(degrees))


def _factor(polynomial: sp.Expr) -> Factors:
    pairs: Factors = []
    for base, k in (factor.as_base_exp() for factor in factors(polynomial)):
        if not base.is_Add:
            pairs.append((base, int(k)))
            continue
        count, degree = polynomial_size(base)
        if count > _MAX_TERMS or degree > _MAX_DEGREE:
            raise _TooLarge
        constant, irreducible = sp.factor_list(base, *sorted(base.free_symbols, key=canonical_order))
        pairs += [(constant, int(k)), *((factor, power * int(k)) for factor, power in irreducible)]
    return pairs

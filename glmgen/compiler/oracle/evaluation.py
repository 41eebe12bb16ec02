"""The user's own expression in mpmath, with a count of the bits that its cancellations cost."""

import operator
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from functools import lru_cache
from typing import Any

import mpmath
import sympy as sp
from sympy.logic.boolalg import ITE, BooleanAtom

from glmgen.compiler.foreign import evaluated
from glmgen.compiler.oracle.arithmetic import EXACT, ZERO, Arithmetic, Imprecise, OutOfReach, Undefined, Value
from glmgen.compiler.oracle.peaks import Diverges
from glmgen.compiler.oracle.reductions import Reductions
from glmgen.compiler.oracle.special import in_shares
from glmgen.compiler.problem import Problem
from glmgen.compiler.vocabulary import is_foreign

# How right a sum or an integral is, unless a cancellation calls for more.
RULE_BITS = 80

_RELATIONS = {sp.Lt: operator.lt, sp.Le: operator.le, sp.Gt: operator.gt, sp.Ge: operator.ge}
_RELATIONS |= {sp.Eq: operator.eq, sp.Ne: operator.ne}


class Divergent(Undefined):
    """A sum or an integral has no value."""


@lru_cache(maxsize=8_192)
def _symbols_in(e: sp.Basic) -> tuple[sp.Symbol, ...]:
    return tuple(sorted(e.free_symbols, key=str))


_shares = lru_cache(maxsize=256)(in_shares)


@lru_cache(maxsize=256)
def _conditions_of(cases: sp.Piecewise) -> sp.Tuple:
    return sp.Tuple(*(pair.cond for pair in cases.args))


@lru_cache(maxsize=256)
def _one_fraction(total: sp.Add) -> sp.Expr:
    """In 1 - a / (1 + a) for a huge a, only algebra can save the 1."""
    top, bottom = sp.fraction(sp.together(total), exact=True)
    return total if bottom.is_number else sp.expand_mul(top, deep=False) / bottom


class Evaluation(Arithmetic):
    def __init__(self, problem: Problem, bits: int, rule_bits: int = RULE_BITS) -> None:
        super().__init__(bits)
        self._problem = problem
        self._memo: dict[Any, Any] = {}
        self.reductions = Reductions(self.mp, rule_bits, self._plain)

    def log_density(self, u: Sequence[Any], data: Sequence[Any]) -> tuple[Any, float]:
        """With its error."""
        with self._at(u, data):
            if not self._holds(self._problem.region):
                raise Undefined
            return self._whole(
                (self._number if self._problem.is_log else self._log_of)(_shares(self._problem.expression))
            )

    def value(self, e: sp.Expr, u: Sequence[Any], data: Sequence[Any]) -> Any:
        with self._at(u, data):
            return self._plain(_shares(e), {})

    @contextmanager
    def _at(self, u: Sequence[Any], data: Sequence[Any]) -> Iterator[None]:
        symbols = (*self._problem.slots, *self._problem.data)
        self._values = dict(zip(symbols, map(self.mp.mpf, (*u, *data)), strict=True))
        try:
            yield
        except (ZeroDivisionError, ValueError):
            raise Undefined from None
        except Diverges:
            raise Divergent from None
        except (OverflowError, mpmath.libmp.NoConvergence):
            raise OutOfReach from None

    def _plain(self, e: sp.Expr, bound: dict[sp.Symbol, Any]) -> Any:
        outer, self._values = self._values, self._values | bound
        try:
            return self._whole(self._number(e))[0]
        finally:
            self._values = outer

    def meets_where(self, data: Sequence[float]) -> bool:
        self._values = dict(zip(self._problem.data, map(self.mp.mpf, data), strict=True))
        return self._holds(self._problem.where)

    def _number(self, e: sp.Basic) -> Value:
        if e.is_Symbol:
            x = self._values[e]
            is_whole = e not in self._problem.slots and abs(x) < 2**64 and self.mp.isint(x)
            return Value(int(x), self.mp.zero, EXACT) if is_whole else Value(0, x, EXACT)
        if e.is_Rational:
            return Value(e.p if e.q == 1 else Fraction(e.p, e.q), self.mp.zero, EXACT)
        if e in (sp.oo, -sp.oo):
            return Value(0, self.mp.mpf(float(e)), EXACT)
        if (key := self._key(e)) not in self._memo:
            value = self._compute(e)
            if not isinstance(value.tail, self.mp.mpf) or not self.mp.isfinite(value.tail):
                raise Undefined
            self._memo[key] = self._tidied(value)
        return self._memo[key]

    def _compute(self, e: sp.Basic) -> Value:
        if e.is_Atom:
            return self._rounded(self.mp.mpf(e._as_mpf_val(self._bits)), 0)
        if isinstance(e, sp.Piecewise):
            return self._number(self._case(e))
        if isinstance(e, sp.log):
            return self._log_of(e.args[0])
        if isinstance(e, sp.Sum | sp.Integral):
            terms = self.reductions.terms(e)
            return Value(0, self.mp.fsum(terms), max(map(self._size, terms), default=EXACT) + 8)
        if isinstance(e, sp.hyper) or is_foreign(e):
            return self._rounded(self._by_sympy(e), 16)
        if e.is_Pow and not e.exp.is_Integer:
            is_zero = self._number(e.base) == ZERO and self._whole(self._number(e.exp))[0] > 0
            return ZERO._replace(tail=self.mp.zero) if is_zero else self._exp(self._log_of(e))
        parts = list(map(self._number, e.args))
        if e.is_Add:
            return self._sum(parts)
        if e.is_Pow:
            return self._power(parts[0], int(e.exp))
        if e.is_Mul:
            product, *others = parts
            for other in others:
                product = self._times(product, other)
            return product
        if isinstance(e, sp.exp):
            return self._exp(parts[0])
        return self._function(type(e).__name__, *zip(*map(self._whole, parts), strict=True))

    def _by_sympy(self, e: sp.Expr) -> Any:
        values = {x: self._values[x] for x in _symbols_in(e)}
        if isinstance(e, sp.hyper):
            above, below = ([self._plain(x, {}) for x in group] for group in (e.ap, e.bq))
            return self.mp.hyper(above, below, self._plain(e.argument, {}))
        exact = {x: sp.Integer(v) if self.mp.isint(v) else sp.Float(v, precision=self._bits) for x, v in values.items()}
        if not (value := evaluated(e, exact, self._bits // 3)).is_Number:
            raise Undefined
        return self.mp.mpf(value._as_mpf_val(self._bits))

    def _case(self, e: sp.Piecewise) -> sp.Expr:
        if (key := self._key(_conditions_of(e))) not in self._memo:
            self._memo[key] = next((k for k, pair in enumerate(e.args) if self._holds(pair.cond)), None)
        if self._memo[key] is None:
            raise Undefined
        return e.args[self._memo[key]].expr

    def _log_of(self, e: sp.Expr) -> Value:
        value, is_negative = self._log_of_size(e)
        if is_negative:
            raise Undefined
        return value

    def _log_of_size(self, e: sp.Expr) -> tuple[Value, bool]:
        """And whether it is negative. A product goes factor by factor, so that none has to be formed."""
        if isinstance(e, sp.Piecewise):
            return self._log_of_size(self._case(e))
        if isinstance(e, sp.exp):
            return self._number(e.args[0]), False
        if isinstance(e, sp.gamma | sp.factorial) and self._whole(self._number(e.args[0]))[0] > 2**64:
            return self._number(sp.loggamma(e.args[0] + int(isinstance(e, sp.factorial)), evaluate=False)), False
        if e.is_Mul:
            logs, signs = zip(*map(self._log_of_size, e.args), strict=True)
            return self._sum(logs), sum(signs) % 2 == 1
        if e.is_Pow:
            exponent = self._number(e.exp)
            if exponent == ZERO and not self._is_negative(e.base):
                return exponent, False
            inner, is_negative = self._log_of_size(e.base)
            if is_negative and not e.exp.is_Integer:
                raise Undefined
            return self._times(exponent, inner), is_negative and bool(e.exp.is_odd)
        key = ("log", *self._key(e))
        if key not in self._memo:
            try:
                is_negative = self._whole(x := self._number(e))[0] < 0
                self._memo[key] = self._log(Value(-x.head, -x.tail, x.error) if is_negative else x), is_negative
            except (Imprecise, OutOfReach) as failure:
                if not e.is_Add or (isinstance(failure, Imprecise) and (self._bits < 1_000 or _one_fraction(e).is_Add)):
                    raise
                is_far = isinstance(failure, OutOfReach)
                self._memo[key] = self._largest_term(e) if is_far else self._log_of_size(_one_fraction(e))
        return self._memo[key]

    def _largest_term(self, total: sp.Add) -> tuple[Value, bool]:
        """The log of a sum in which one term is too large to form."""
        *_, second, first = sorted(map(self._log_of_size, total.args), key=lambda pair: self._whole(pair[0])[0])
        (low, _), (high, _) = self._whole(second[0]), self._whole(first[0])
        if not high - low > self._bits + abs(high) * 2.0**-20:
            raise OutOfReach
        return first

    def _is_negative(self, e: sp.Expr) -> bool:
        """A parameter must be in range even in a factor that the data switch off, but it need not be in reach."""
        try:
            return e.has(*self._problem.slots) and self._whole(self._number(e))[0] < 0 and self._log_of_size(e)[1]
        except (Imprecise, OutOfReach):
            return False

    def _key(self, e: sp.Basic) -> tuple[Any, ...]:
        return (e, *(self._values[symbol]._mpf_ for symbol in _symbols_in(e)))

    def _holds(self, condition: sp.Basic) -> bool:
        if isinstance(condition, BooleanAtom):
            return bool(condition)
        if type(condition) in _RELATIONS:
            # As the kernels do: a threshold of 0.1 is the double that the data hold.
            sides = (float(self._whole(self._number(side))[0]) for side in condition.args)
            return bool(_RELATIONS[type(condition)](*sides))
        parts = list(map(self._holds, condition.args))
        if isinstance(condition, ITE):
            return parts[1] if parts[0] else parts[2]
        return not parts[0] if isinstance(condition, sp.Not) else (all if isinstance(condition, sp.And) else any)(parts)

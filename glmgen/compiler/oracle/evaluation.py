"""The user's own expression in mpmath, with a count of the bits that its cancellations cost.

A value is an exact rational head plus a tail. So 1 + erf(-x) and 1 - exp(-x) lose nothing, however far out x lies.
"""

import math
import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import mpmath
import sympy as sp
from sympy.logic.boolalg import ITE, BooleanAtom

from glmgen.compiler.oracle.reductions import Reductions
from glmgen.compiler.oracle.rules import Diverges
from glmgen.compiler.oracle.special import bessel_i, bessel_k, beta_tail, gamma_tail, in_shares
from glmgen.compiler.problem import Problem
from glmgen.compiler.vocabulary import is_foreign

EXACT = -math.inf
# The error of what is smaller than exp(-2^_LARGEST), whose log no double holds.
_VANISHED, _LARGEST = -(2**1020), 1_005
_LONGEST_HEAD = 512
# How right a sum or an integral is, unless a cancellation calls for more.
RULE_BITS = 80

_RELATIONS = {sp.Lt: operator.lt, sp.Le: operator.le, sp.Gt: operator.gt, sp.Ge: operator.ge}
_RELATIONS |= {sp.Eq: operator.eq, sp.Ne: operator.ne}
_MPMATH_NAMES = {"Abs": "fabs", "ceiling": "ceil", "RisingFactorial": "rf", "FallingFactorial": "ff"}
_WITHOUT_MPMATH: dict[str, Callable[..., Any]] = {
    "Max": max,
    "Min": min,
    "Mod": operator.mod,
    "KroneckerDelta": lambda a, b: int(a == b),
    "Heaviside": lambda x, at_zero: at_zero if x == 0 else int(x > 0),
}
_RESPELT: dict[str, Callable[..., Any]] = {
    "uppergamma": lambda mp, a, x: mp.gammainc(a, x),
    "besseli": bessel_i,
    "besselk": bessel_k,
    "erfcinv": lambda mp, x: mp.erfinv(1 - x),
    "LambertW": lambda mp, x, branch=0: mp.lambertw(x, int(branch)),
}
_local = threading.local()


class Undefined(Exception):
    """The density has no real value here, or its log is beyond a double."""


class Divergent(Undefined):
    """A sum or an integral has no value."""


class Imprecise(Exception):
    """A cancellation left no correct bit."""


class OutOfReach(Exception):
    """No number of bits would do."""


class Value(NamedTuple):
    """The tail's absolute error is about 2^(error - bits)."""

    head: Fraction | int
    tail: Any
    error: float


_ZERO = Value(0, 0, EXACT)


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


def erfc_by_fraction(mp: Any, x: Any) -> Any:
    """Laplace's continued fraction, in fixed point. Short of its asymptotic range, mpmath's own series is slow."""
    bits = mp.prec + 32
    fixed = denominator = int(mp.ldexp(x, bits))
    for k in range(int((0.35 * bits / x) ** 2 / 2 + bits / 4), 0, -1):
        denominator = fixed + (k << (2 * bits - 1)) // denominator
    with mp.extraprec(32):
        return mp.exp(-x * x) / (mp.sqrt(mp.pi) * mp.ldexp(denominator, -bits))


class Evaluation:
    """At one precision. mpmath's global one belongs to the user, and is not safe among threads."""

    def __init__(self, problem: Problem, bits: int, rule_bits: int = RULE_BITS) -> None:
        if not hasattr(_local, "context"):
            _local.context = mpmath.MPContext()
        self._problem, self._bits, self.mp = problem, bits, _local.context
        self.mp.prec = bits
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

    def _tidied(self, x: Value) -> Value:
        """A head is kept only beside a tail that is far smaller."""
        if not x.head:
            return x
        above, below = x.head.numerator.bit_length(), x.head.denominator.bit_length()
        is_kept = self._size(x.tail) < above - below - 16 and above + below < _LONGEST_HEAD
        return x if is_kept else Value(0, *self._whole(x))

    def _whole(self, x: Value) -> tuple[Any, float]:
        if not x.head:
            return x.tail, x.error
        head = self._real(x.head)
        is_exact = not x.tail and x.head.denominator == 1 and x.head.numerator.bit_length() < self._bits
        return head + x.tail, x.error if is_exact else max(x.error, self._size(head), self._size(x.tail))

    def _real(self, head: Fraction | int) -> Any:
        return self.mp.mpf(head) if isinstance(head, int) else self.mp.mpf(head.numerator) / head.denominator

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
            is_zero = self._number(e.base) == _ZERO and self._whole(self._number(e.exp))[0] > 0
            return _ZERO._replace(tail=self.mp.zero) if is_zero else self._exp(self._log_of(e))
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
        if not (value := e.xreplace(exact).evalf(self._bits // 3)).is_Number:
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
            if exponent == _ZERO and not self._is_negative(e.base):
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

    def _sum(self, parts: Sequence[Value]) -> Value:
        tails = [part.tail for part in parts if part.tail]
        rounding = max(map(self._size, tails)) if len(tails) > 1 and any(p.error > EXACT for p in parts) else EXACT
        return Value(sum(p.head for p in parts), self.mp.fsum(tails), max(rounding, *(p.error for p in parts)))

    def _key(self, e: sp.Basic) -> tuple[Any, ...]:
        return (e, *(self._values[symbol]._mpf_ for symbol in _symbols_in(e)))

    def _times(self, a: Value, b: Value) -> Value:
        (x, _), (z, _) = self._whole(a), self._whole(b)
        tail = a.tail * z + self._real(a.head) * b.tail if a.head else a.tail * z
        inherited = max(a.error + max(self._size(z), b.error - self._bits), b.error + self._size(x))
        return Value(a.head * b.head, tail, max(inherited, self._size(a.tail * z), self._size(tail)))

    def _exp(self, argument: Value) -> Value:
        x, error = self._whole(argument)
        if self._size(x) > _LARGEST:
            self._lost(x, error)
            if x > 0:
                raise OutOfReach
            return Value(0, self.mp.zero, _VANISHED)
        if error > self._bits - 40:
            raise Imprecise
        if self._size(x) < -16:
            return Value(1, self.mp.expm1(x), max(error, self._size(x)))
        return self._rounded(self.mp.exp(x), error)

    def _log(self, argument: Value) -> Value:
        if argument.head == 1:
            return Value(0, self.mp.log1p(argument.tail), max(argument.error, self._size(argument.tail)))
        x, error = self._whole(argument)
        lost = self._lost(x, error)
        if x <= 0:
            raise Undefined
        return Value(0, value := self.mp.log(x), max(lost, self._size(value)))

    def _power(self, base: Value, k: int) -> Value:
        x, error = self._whole(base)
        if base.head and abs(k) <= 64:
            head, share = Fraction(base.head) ** k, base.tail / self._real(base.head)
            tail = self._real(head) * self.mp.expm1(k * self.mp.log1p(share))
            return Value(head, tail, max(self._size(tail), base.error + self._size(self._real(head) * k / x)))
        if x == 0 and k > 0 and error < _VANISHED // 2:
            return base
        return self._rounded(x**k, self._lost(x, error) + self._size(k))

    def _function(self, name: str, values: Sequence[Any], errors: Sequence[float]) -> Value:
        mp, x, error = self.mp, values[0], max(errors)
        if name in _WITHOUT_MPMATH:
            return Value(0, mp.mpf(_WITHOUT_MPMATH[name](*values)), error)
        if name in ("erf", "erfc", "tanh") and abs(x) > 3:
            return self._near_a_limit(name, x, error)
        if name == "GammaShare" and self._size(values[1]) > _LARGEST > 2 * self._size(x):
            return Value(int(values[2] == 0), mp.zero, _VANISHED)
        if max(map(self._size, values)) > 1_200:
            raise OutOfReach
        if error > self._bits - 40:
            raise Imprecise
        if name in ("gamma", "beta", "loggamma") and min(values) <= 0:
            raise Imprecise if 0 in values and error > EXACT else Undefined
        if name in ("GammaShare", "BetaShare"):
            wants_upper = name == "GammaShare" and values[2] == 1
            tail, is_upper = gamma_tail(mp, *values[:2]) if name == "GammaShare" else beta_tail(mp, *values)
            lost = max(error, 0) + max(abs(self._size(x)) for x in (*values, 1 - values[-1]) if x) + 12
            found = self._rounded(+tail, lost) if tail else _ZERO._replace(tail=mp.zero)
            return found if is_upper == wants_upper else Value(1, -found.tail, found.error)
        value = _RESPELT[name](mp, *values) if name in _RESPELT else getattr(mp, _MPMATH_NAMES.get(name, name))(*values)
        # No function here changes its log faster than x or 1/x does, up to a few bits.
        slope = max(abs(self._size(x)) if x else 0 for x in values)
        if name in ("gamma", "beta", "loggamma", "factorial", "binomial"):  # For a large x, only as fast as log x.
            slope = max(max(-self._size(x), 10) if x else 0 for x in values)
        inside = max(map(self._size, values)) + 12 if len(values) > 1 else 0
        return self._rounded(+value, max(error + slope + 4, inside)) if value else Value(0, value, error)

    def _near_a_limit(self, name: str, x: Any, error: float) -> Value:
        mp, size, sign = self.mp, self._size(x), 1 if x > 0 else -1
        self._lost(x, error)
        if size * (1 if name == "tanh" else 2) > _LARGEST:
            gap = Value(0, mp.zero, _VANISHED)
        elif error + size > self._bits - 40:
            raise Imprecise
        elif name == "tanh":
            gap = self._rounded(2 / (1 + mp.exp(2 * abs(x))), error + 1)
        else:
            tail = erfc_by_fraction(mp, abs(x)) if x * x > self._bits / 4 and size < 20 else None
            gap = self._rounded(tail or self._far_erfc(abs(x)), error + size + 2)
        if name == "erfc":
            return Value(1 - sign, sign * gap.tail, gap.error)
        return Value(sign, -sign * gap.tail, gap.error)

    def _far_erfc(self, x: Any) -> Any:
        mp = self.mp
        if self._size(x) < 20:
            return mp.erfc(x)
        terms = [mp.one]
        while abs(terms[-1]) > mp.eps:
            terms.append(terms[-1] * (1 - 2 * len(terms)) / (2 * x * x))
        return mp.exp(-mp.fmul(x, x, exact=True)) / (x * mp.sqrt(mp.pi)) * mp.fsum(terms)

    def _rounded(self, value: Any, lost: float) -> Value:
        return Value(0, value, self._size(value) + math.ceil(max(0, lost)))

    def _lost(self, value: Any, error: float) -> float:
        """Count the bits of relative accuracy that a value has lost."""
        if value == 0 and EXACT < error < _VANISHED // 2:
            raise Undefined
        lost = 0 if error == EXACT else max(0, error - self._size(value))
        if lost > self._bits - 40:
            raise Imprecise
        return lost

    def _size(self, value: Any) -> float:
        return self.mp.mag(value) if value else EXACT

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

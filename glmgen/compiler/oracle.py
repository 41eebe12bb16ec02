"""High-precision values of the density as it was declared.

This shares nothing with the rewriting: it evaluates the user's own expression in mpmath, with as many bits as its
cancellations need, and differentiates by finite differences.
"""

import math
import operator
import threading
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import mpmath
import numpy as np
import sympy as sp
from sympy.logic.boolalg import ITE, BooleanAtom

from glmgen.compiler.ir import triangle
from glmgen.compiler.problem import Problem

_MAX_BITS = 3_000
_STEP_BITS = 72
_FLOOR_BITS = 215  # 2⁻²¹⁵ is far below 1e-60, the smallest error that the standard counts.
_EXACT = -math.inf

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
_local = threading.local()


class _Undefined(Exception):
    """The density has no real value here."""


class _Imprecise(Exception):
    """A cancellation left no correct bit."""


def _context(bits: int) -> Any:
    """mpmath's global precision belongs to the user, and is not safe among threads."""
    if not hasattr(_local, "context"):
        _local.context = mpmath.MPContext()
    _local.context.prec = bits
    return _local.context


@lru_cache(maxsize=8_192)
def _symbols_in(e: sp.Basic) -> tuple[sp.Symbol, ...]:
    return tuple(sorted(e.free_symbols, key=str))


def _erfc_by_fraction(mp: Any, x: Any) -> Any:
    """Laplace's continued fraction, in fixed point. Short of its asymptotic range, mpmath's own series is slow."""
    bits = mp.prec + 32
    fixed = denominator = int(mp.ldexp(x, bits))
    for k in range(int((0.35 * bits / x) ** 2 / 2 + bits / 4), 0, -1):
        denominator = fixed + (k << (2 * bits - 1)) // denominator
    with mp.extraprec(32):
        return mp.exp(-x * x) / (mp.sqrt(mp.pi) * mp.ldexp(denominator, -bits))


class _Evaluation:
    """Evaluates at one precision. Each value comes with `error`: its absolute error is about 2^(error - bits)."""

    def __init__(self, problem: Problem, bits: int) -> None:
        self._problem, self._bits, self.mp = problem, bits, _context(bits)
        self._memo: dict[Any, tuple[Any, float]] = {}

    def log_density(self, u: Sequence[Any], data: Sequence[Any]) -> tuple[Any, float]:
        problem = self._problem
        self._values = dict(zip((*problem.slots, *problem.data), map(self.mp.mpf, (*u, *data)), strict=True))
        try:
            value, error = self._number(problem.expression)
            return (value, error) if problem.is_log else self._log(value, error)
        except (ZeroDivisionError, OverflowError, ValueError, mpmath.libmp.NoConvergence):
            raise _Undefined from None

    def _number(self, e: sp.Basic) -> tuple[Any, float]:
        if e.is_Symbol:
            return self._values[e], _EXACT
        if e in (sp.oo, -sp.oo):
            return self.mp.mpf(float(e)), _EXACT
        key = (e, *(self._values[symbol]._mpf_ for symbol in _symbols_in(e)))
        if key not in self._memo:
            value, error = self._compute(e)
            if not isinstance(value, self.mp.mpf) or not self.mp.isfinite(value):
                raise _Undefined
            self._memo[key] = value, error
        return self._memo[key]

    def _compute(self, e: sp.Basic) -> tuple[Any, float]:
        mp = self.mp
        if e.is_Atom:
            value = mp.mpf(e._as_mpf_val(self._bits))
            return value, _EXACT if e.is_Integer else self._size(value)
        if isinstance(e, sp.Piecewise):
            for pair in e.args:
                if self._holds(pair.cond):
                    return self._number(pair.expr)
            raise _Undefined
        values, errors = zip(*map(self._number, e.args), strict=True)
        if e.is_Add:
            value = mp.fsum(values)
            if max(errors) == _EXACT:
                return value, _EXACT
            return value, max(*errors, *map(self._size, values))
        if isinstance(e, sp.log):
            return self._log(values[0], errors[0])
        if e.is_Mul:
            if 0 in values and _EXACT in (error for v, error in zip(values, errors, strict=True) if v == 0):
                return mp.zero, _EXACT
            value = mp.fprod(values)
            is_exact = max(errors) == _EXACT and all(map(mp.isint, values))
            return value, _EXACT if is_exact else self._size(value) + max(map(self._lost, values, errors))
        if e.is_Pow:
            return self._power(e, values, errors)
        if max(map(self._size, values)) > 1_100:
            raise _Undefined
        name = type(e).__name__
        if name in _WITHOUT_MPMATH:
            return mp.mpf(_WITHOUT_MPMATH[name](*values)), max(errors)
        if max(errors) > self._bits - 40:
            raise _Imprecise
        if isinstance(e, sp.gamma | sp.beta | sp.loggamma) and min(values) <= 0:
            raise _Imprecise if 0 in values and max(errors) > _EXACT else _Undefined
        if name in ("erf", "erfc") and self._bits / 4 < values[0] ** 2 < self._bits:
            tail = _erfc_by_fraction(mp, abs(values[0]))
            value = mp.sign(values[0]) * (1 - tail) if name == "erf" else tail if values[0] > 0 else 2 - tail
        else:
            value = getattr(mp, _MPMATH_NAMES.get(name, name))(*values)
        # No function here changes its log faster than x or 1/x does, up to a few bits.
        slope = max(abs(self._size(x)) if x and not isinstance(e, sp.exp) else 0 for x in values)
        inside = max(self._size(x) for x in values) + 12 if len(values) > 1 else 0
        return value, self._size(value) + max(0, max(errors) + slope + 4, inside) if value else max(errors)

    def _power(self, e: sp.Pow, values: Sequence[Any], errors: Sequence[float]) -> tuple[Any, float]:
        (base, exponent), (base_error, exponent_error) = values, errors
        if base == 0 and base_error == _EXACT:
            return base**exponent, _EXACT
        lost = self._lost(base, base_error)
        if (base < 0 and not e.exp.is_Integer) or self._size(exponent) > 1_100:
            raise _Undefined
        value = base**exponent
        log_size = math.log2(abs(self.mp.mag(base)) + 2)
        return value, self._size(value) + max(0, lost + self._size(exponent), exponent_error + log_size)

    def _log(self, x: Any, error: float) -> tuple[Any, float]:
        lost = self._lost(x, error)
        if x <= 0:
            raise _Undefined
        value = self.mp.log(x)
        return value, max(lost, self._size(value))

    def _lost(self, value: Any, error: float) -> float:
        """Count the bits of relative accuracy that a value has lost."""
        lost = 0 if error == _EXACT else max(0, error - self._size(value))
        if lost > self._bits - 40:
            raise _Imprecise
        return lost

    def _size(self, value: Any) -> float:
        return self.mp.mag(value) if value else _EXACT

    def _holds(self, condition: sp.Basic) -> bool:
        if isinstance(condition, BooleanAtom):
            return bool(condition)
        if type(condition) in _RELATIONS:
            # As the kernels do: a threshold of 0.1 is the double that the data hold.
            return bool(_RELATIONS[type(condition)](*(float(self._number(side)[0]) for side in condition.args)))
        parts = list(map(self._holds, condition.args))
        if isinstance(condition, ITE):
            return parts[1] if parts[0] else parts[2]
        return not parts[0] if isinstance(condition, sp.Not) else (all if isinstance(condition, sp.And) else any)(parts)


def holds(problem: Problem, data: Sequence[float]) -> bool:
    """Say whether a row of data meets `where`."""
    evaluation = _Evaluation(problem, 128)
    evaluation._values = dict(zip(problem.data, map(evaluation.mp.mpf, data), strict=True))
    try:
        return evaluation._holds(problem.where)
    except (_Undefined, _Imprecise, ZeroDivisionError):
        return False


class Reference:
    """The true f, g and lower triangle of h at one point. `value` is None where they are undefined or out of reach."""

    def __init__(self, problem: Problem, u: Sequence[float], data: Sequence[float]) -> None:
        self.problem, self.u, self.data = problem, tuple(u), tuple(data)
        # One slot can set the scale on which another acts, as σ = e⁻¹⁸ does for a location.
        self._step_bits = _STEP_BITS + (min(200, int(1.5 * max(map(abs, u)))) if len(u) > 1 else 0)
        self._bits = 3 * self._step_bits + (_FLOOR_BITS if len(u) == 1 else 50)
        self._nudge = 0
        self.exact = self._find()
        self.value = None if self.exact is None else np.array([float(v) for v in self.exact])

    @cached_property
    def scale(self) -> np.ndarray:
        """|v| + Σ (|u| + 1)|∂v/∂u| + |y ∂v/∂y|: how far rounding the inputs can move each value, in its units."""
        assert self.exact is not None
        evaluation = _Evaluation(self.problem, self._bits)
        step, total = evaluation.mp.ldexp(1, -self._step_bits), [abs(v) for v in self.exact]
        moves = [(j, step * (abs(x) + 1)) for j, x in enumerate(self.u)]
        if not self.problem.supports[0].discrete and 0 < abs(self.data[0]) < math.inf:
            moves.append((len(self.u), step * self.data[0]))
        for position, distance in moves:
            try:
                moved = self._derivatives(evaluation, {position: distance})
            except (_Undefined, _Imprecise):
                continue
            total = [t + abs(m - v) / step for t, m, v in zip(total, moved, self.exact, strict=True)]
        return np.array([float(t) for t in total])

    def _find(self) -> list[Any] | None:
        needed = self._bits
        self._bits += 64
        while self._bits <= _MAX_BITS:
            evaluation = _Evaluation(self.problem, self._bits)
            try:
                value, error = self._at(evaluation, {})
                if self._bits < needed + error:
                    self._bits = 64 * math.ceil((needed + error) / 64 + 0.5)
                    continue
                values = self._derivatives(evaluation, {})
                if (
                    self._nudge
                    and abs(self._at(evaluation, dict.fromkeys(range(len(self.u)), 2.0**-40))[0] - value) > 1e-3
                ):
                    return None  # A pole, and no removable singularity.
                return values if abs(value) < 1e300 else None
            except (_Undefined, _Imprecise) as failure:
                if not self._nudge and 0 in (*self.u, *(x - self.data[0] for x in self.u)):
                    self._nudge = 1
                elif isinstance(failure, _Undefined):
                    return None
                else:
                    self._bits = _MAX_BITS if _MAX_BITS > self._bits > _MAX_BITS / 2 else 2 * self._bits
        return None

    def _at(self, evaluation: _Evaluation, shifts: dict[int, Any]) -> tuple[Any, float]:
        mp, count = evaluation.mp, len(self.u)
        # The nudge steps off a removable singularity, such as log1p(ξ)/ξ at 0, by far less than any rounding.
        nudge = self._nudge * mp.ldexp(0.37, -self._step_bits)
        point = [
            mp.mpf(x) + shifts.get(i, 0) + (nudge if i < count else 0) for i, x in enumerate((*self.u, *self.data))
        ]
        return evaluation.log_density(point[:count], point[count:])

    def _derivatives(self, evaluation: _Evaluation, base: dict[int, Any]) -> list[Any]:
        step = evaluation.mp.ldexp(1, -self._step_bits)

        def at(sign: int, *slots: int) -> Any:
            return self._at(evaluation, base | {j: base.get(j, 0) + sign * step for j in slots})[0]

        centre, slots = at(0), range(len(self.u))
        up, down = ([at(sign, j) for j in slots] for sign in (1, -1))
        bend = [(up[j] - centre) + (down[j] - centre) for j in slots]
        h = [
            bend[j] if j == k else (at(1, j, k) + at(-1, j, k) - 2 * centre - bend[j] - bend[k]) / 2
            for j, k in triangle(len(self.u))
        ]
        return [centre, *((up[j] - down[j]) / (2 * step) for j in slots), *(value / step**2 for value in h)]

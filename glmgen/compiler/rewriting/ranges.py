"""The range of an expression, from the supports of the data and the conditions on them."""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import reduce
from operator import add, mul, or_

import sympy as sp

from glmgen.compiler.interval import CLOSED_UNIT, NONNEGATIVE, OPEN_UNIT, POSITIVE, REAL, End, Interval
from glmgen.compiler.primitives.base import Call, Holds, JointCall, Step
from glmgen.compiler.primitives.elementary import Exp, Log, Log1p
from glmgen.compiler.primitives.reductions import Sealed, Span
from glmgen.compiler.problem import Problem
from glmgen.compiler.rewriting.spelling import Cdf, Series
from glmgen.compiler.support import Support
from glmgen.compiler.vocabulary import Abs

_INF = math.inf
_ONE = Interval.point(1)


def _exp(x: Interval) -> Interval:
    return x.increasing(math.exp, {-_INF: 0, 0: 1, _INF: _INF}) & POSITIVE


def _log(x: Interval) -> Interval:
    return abs(x).increasing(math.log, {0: -_INF, 1: 0, _INF: _INF})


_FUNCTIONS: dict[type, Callable[..., Interval]] = {
    sp.exp: _exp,
    Exp.whole[0]: _exp,
    sp.log: _log,
    Log.whole[0]: _log,
    Log1p.whole[0]: lambda x: _log(x + _ONE),
    Abs: abs,
    sp.gamma: lambda x: POSITIVE if x.nonnegative else REAL,
    sp.besseli: lambda order, x: Interval(1, low_open=x.nonzero),
    sp.floor: lambda x: NONNEGATIVE if x.nonnegative else REAL,
    sp.ceiling: lambda x: x + CLOSED_UNIT,
    sp.atan: lambda x: x.increasing(math.atan, {0: 0}) & Interval(-2, 2),
    sp.asinh: lambda x: x.increasing(math.asinh, {0: 0}),
    sp.LambertW: lambda x, branch=None: POSITIVE if x.positive else NONNEGATIVE if x.nonnegative else REAL,
    Sealed: lambda x: x,
    sp.sin: lambda x: Interval(-1, 1, False, False),
}


class Ranges:
    """Answers questions about expressions, whether in SymPy's functions or in the primitives."""

    def __init__(
        self,
        slots: frozenset[sp.Symbol],
        whole_numbers: frozenset[sp.Symbol],
        bounds: Mapping[sp.Expr, Interval],
        where: sp.Basic = sp.true,
    ) -> None:
        self.slots, self.whole_numbers, self._where = slots, whole_numbers, where
        self.bounds = dict(bounds)  # Of symbols, and of differences such as n - y.
        self._ranges: dict[sp.Basic, Interval] = {}
        self._varies: dict[sp.Basic, bool] = {}

    @staticmethod
    def of_problem(problem: Problem) -> "Ranges":
        supports = dict(zip(problem.data, problem.supports, strict=True))
        whole_numbers = frozenset(x for x, support in supports.items() if support.discrete and not support.values)
        bounds = {x: _interval(support) for x, support in supports.items()}
        return Ranges(frozenset(problem.slots), whole_numbers, bounds, problem.where).given(sp.true)

    def given(self, condition: sp.Basic) -> "Ranges":
        """Add what the inequalities of a condition say, and those of `where` once the condition has set its flags."""
        bounds, parts = dict(self.bounds), sp.And.make_args(condition)
        flags = {
            part.lhs: part.rhs if isinstance(part, sp.Eq) else 1 - part.rhs
            for part in parts
            if isinstance(part, sp.Eq | sp.Ne) and part.lhs in self.whole_numbers and part.rhs in (0, 1)
            if bounds[part.lhs] == CLOSED_UNIT
        }
        settled = {r: r.xreplace(flags) for r in self._where.atoms(sp.Eq, sp.Ne) if r.lhs in flags and r.rhs.is_number}
        where = self._where.xreplace(settled)
        for part in (*parts, *sp.And.make_args(where)):
            if isinstance(part, sp.Lt | sp.Le | sp.Gt | sp.Ge):
                excess = POSITIVE if isinstance(part, sp.Lt | sp.Gt) else NONNEGATIVE
                offset, rest = (part.gts - part.lts).as_coeff_Add()
                factor, rest = rest.as_coeff_Mul()
                bounds[rest] = bounds.get(rest, REAL) & ((excess + self(-offset)) * self(1 / factor))
            elif isinstance(part, sp.Ne) and part.lhs in bounds and part.rhs == bounds[part.lhs].low:
                bounds[part.lhs] &= Interval(bounds[part.lhs].low)
        for x in self.whole_numbers:
            if bounds[x].low_open and bounds[x].low > -_INF:
                bounds[x] &= Interval(math.floor(bounds[x].low) + 1, low_open=False)
        return Ranges(self.slots, self.whole_numbers, bounds, where)

    def with_index(self, span: Span) -> "Ranges":
        """Inside a sum or an integral."""
        j, low, high = span[:3]
        bounds = {x: bound for x, bound in self.bounds.items() if not x.has(j)}
        bounds[j] = Interval(self(low).low, self(high).high, low.is_infinite is True, high.is_infinite is True)
        ends = [sp.Ge(sign * (j - end), 0) for end, sign in ((low, 1), (high, -1)) if end.free_symbols]
        whole = self.whole_numbers | {j} if span.is_discrete else self.whole_numbers - {j}
        return Ranges(self.slots, whole, bounds, self._where).given(sp.And(*ends))

    def is_whole(self, e: sp.Expr) -> bool:
        """Or infinite."""
        if e.is_Add or e.is_Mul or isinstance(e, sp.Abs):
            return all(map(self.is_whole, e.args))
        return bool(e.is_Integer or e.is_infinite or e in self.whole_numbers or isinstance(e, sp.floor | sp.ceiling))

    def assuming_positive(self, expression: sp.Expr) -> "Ranges":
        """As `given`, for an expression in the primitives, which SymPy cannot compare."""
        return self.given(sp.Gt(expression, 0, evaluate=False))

    def varies(self, expression: sp.Basic) -> bool:
        """Say whether the expression depends on a slot."""
        if expression not in self._varies:
            self._varies[expression] = expression in self.slots or any(map(self.varies, expression.args))
        return self._varies[expression]

    def __call__(self, expression: sp.Basic) -> Interval:
        if expression not in self._ranges:
            self._ranges[expression] = REAL  # A known bound may mention the expression itself.
            self._ranges[expression] = self._enclose(expression) & self.bounds.get(expression, REAL)
        return self._ranges[expression]

    def _enclose(self, e: sp.Basic) -> Interval:
        if e.is_Rational:
            return Interval.point(Fraction(e.p, e.q))
        if e.is_NumberSymbol:
            return Interval.around(float(e), float(e))
        if e.is_Add:
            return self._enclose_sum(e)
        if e.is_Mul:
            return reduce(mul, map(self, e.args))
        if e.is_Pow and e.exp.is_Rational:
            return self(e.base) ** Fraction(e.exp.p, e.exp.q)
        if e.is_Pow:
            power = _exp(self(e.exp) * _log(self(e.base) & NONNEGATIVE))
            return power if self(e.base).positive or self.varies(e.base) else power | CLOSED_UNIT
        if isinstance(e, sp.Piecewise):
            return reduce(or_, (self(pair.expr) for pair in e.args))
        if isinstance(e, Series):
            term, span = e.args[0], Span(*e.args[1:])
            has_terms = span.low.is_infinite or span.high.is_infinite or self(span.high - span.low).nonnegative
            return self.with_index(span)(term) * (POSITIVE if has_terms else NONNEGATIVE)
        if isinstance(e, Holds | Step | Cdf):
            return OPEN_UNIT if isinstance(e, Cdf) else CLOSED_UNIT
        if type(e) in _FUNCTIONS:
            return _FUNCTIONS[type(e)](*map(self, e.args))
        if isinstance(e, JointCall):
            return e.rules.extent(*map(self, e.args))
        return e.primitive.ranges[e.order] if isinstance(e, Call) and not e.is_tail else REAL

    def _enclose_sum(self, e: sp.Add) -> Interval:
        """Add the terms' ranges, and again with a shared factor taken out, or a known difference as one term."""
        enclosure = reduce(add, map(self, e.args))
        rows = [sp.Mul.make_args(term) for term in e.args]
        for shared in (f for f in rows[0] if not f.is_Number and all(f in row for row in rows)):
            return enclosure & (
                self(shared) * self(sp.Add(*(sp.Mul(*(f for f in row if f != shared)) for row in rows)))
            )
        for known, bound in self.bounds.items():
            if not known.is_Add:
                continue
            terms = e.as_coefficients_dict()
            for ratio in {terms.get(term, 0) / factor for term, factor in known.as_coefficients_dict().items()} - {0}:
                rest = sp.Add.make_args(e - ratio * known)
                enclosure &= reduce(add, map(self, rest), self(ratio) * bound)
        return enclosure


def _interval(support: Support) -> Interval:
    def exact(end: float) -> End:
        return Fraction(repr(end)) if math.isfinite(end) else end

    open_ends = (
        not support.includes_low or math.isinf(support.low),
        not support.includes_high or math.isinf(support.high),
    )
    return Interval(exact(support.low), exact(support.high), *open_ends)

"""Where a density switches between formulas as its parameters move, and what its slope does there."""

from functools import lru_cache, reduce
from typing import NamedTuple

import sympy as sp
from sympy.core.relational import Relational
from sympy.functions.elementary.piecewise import ExprCondPair

from glmgen.compiler.problem import Problem
from glmgen.compiler.rewriting.algebra import leads_with_minus
from glmgen.compiler.rewriting.ranges import Ranges


class Switch(NamedTuple):
    """The expression where `gap` is above 0, where it is below, and where it is 0 if that is a case of its own."""

    gap: sp.Expr
    above: sp.Expr
    below: sp.Expr
    at_zero: sp.Expr | None


def in_cases(e: sp.Basic, problem: Problem) -> sp.Basic:
    """With every switch in the slots as a Piecewise. Conditions, sums and integrals are left as they are."""
    if isinstance(e, ExprCondPair):
        return ExprCondPair(in_cases(e.expr, problem), e.cond)
    if not e.has(*problem.slots) or not e.args or isinstance(e, sp.Sum | sp.Integral):
        return e
    args = [in_cases(argument, problem) for argument in e.args]
    if isinstance(e, sp.Max | sp.Min):
        pairs = list(zip(args, e.args, strict=True))
        return reduce(lambda a, b: (_extreme(e, a, b), e.func(a[1], b[1])), pairs)[0]
    if isinstance(e, sp.Abs | sp.sign | sp.Heaviside):
        above, below = (args[0], -args[0]) if isinstance(e, sp.Abs) else (1, -1 if isinstance(e, sp.sign) else 0)
        return sp.Piecewise((above, e.args[0] >= 0), (below, True))
    return e if tuple(args) == e.args else e.func(*args)


def _extreme(e: sp.Expr, a: tuple[sp.Expr, sp.Expr], b: tuple[sp.Expr, sp.Expr]) -> sp.Expr:
    return sp.Piecewise((a[0], (sp.Ge if isinstance(e, sp.Max) else sp.Le)(a[1], b[1])), (b[0], True))


@lru_cache(maxsize=256)
def switches(problem: Problem) -> tuple[Switch, ...]:
    if not any(part.has(*problem.slots) for part in (*problem.gaps, *problem.expression.atoms(sp.Eq, sp.Ne))):
        return ()
    expression = in_cases(problem.expression, problem)
    ranges = Ranges.of_problem(problem)
    own = {*problem.slots, *problem.data}
    groups: dict[sp.Expr, list[tuple[Relational, int]]] = {}
    for relation in sorted(expression.atoms(Relational), key=sp.default_sort_key):
        if relation.has(*problem.slots) and relation.free_symbols <= own:
            gap, sign = _plainest(relation.lhs - relation.rhs, ranges)
            groups.setdefault(gap, []).append((relation, sign))

    def given(members: list[tuple[Relational, int]], side: int) -> sp.Expr:
        return expression.xreplace({relation: relation.func(side * sign, 0) for relation, sign in members})

    return tuple(
        Switch(gap, given(members, 1), given(members, -1), given(equalities, 0) if equalities else None)
        for gap, members in groups.items()
        for equalities in [[member for member in members if isinstance(member[0], sp.Eq | sp.Ne)]]
    )


def _plainest(gap: sp.Expr, ranges: Ranges) -> tuple[sp.Expr, int]:
    """Without the factors whose sign is known, and the sign that it has lost."""
    kept, sign = sp.S.One, 1
    for factor in sp.Mul.make_args(sp.factor_terms(gap)):
        if ranges(factor).nonzero:
            sign *= 1 if ranges(factor).positive else -1
        else:
            kept *= factor
    return (-kept, -sign) if leads_with_minus(kept) else (kept, sign)


def slope_jump(problem: Problem, switch: Switch) -> sp.Expr:
    """What the log-density's slope in the gap gains as that passes 0. It is put on the switch where that is simple."""
    symbols = [x for x in (*problem.slots, problem.data[0]) if switch.gap.has(x)]
    gap = in_cases(switch.gap, problem)
    straight = [x for x in symbols if gap.is_polynomial(x) and not gap.diff(x).has(x)]
    x = (straight or symbols)[0]
    above, below = (_log_slope(side, x) if not problem.is_log else side.diff(x) for side in switch[1:3])
    jump = (above - below) / gap.diff(x)
    return _in_values(jump, {x: sp.expand_mul(x - gap / gap.diff(x))}) if straight else jump


def _log_slope(e: sp.Expr, x: sp.Symbol) -> sp.Expr:
    if isinstance(e, sp.Piecewise):
        return sp.Piecewise(*((_log_slope(pair.expr, x), pair.cond) for pair in e.args))
    if e.is_Mul:
        return sp.Add(*(_log_slope(factor, x) for factor in e.args))
    if e.is_Pow and not e.exp.has(x):
        return e.exp * _log_slope(e.base, x)
    return e.args[0].diff(x) if isinstance(e, sp.exp) else e.diff(x) / e if e.has(x) else sp.S.Zero


def _in_values(e: sp.Basic, replacements: dict[sp.Symbol, sp.Expr]) -> sp.Basic:
    """A row keeps its own case."""
    if isinstance(e, ExprCondPair):
        return ExprCondPair(_in_values(e.expr, replacements), e.cond)
    return e.func(*(_in_values(x, replacements) for x in e.args)) if e.has(sp.Piecewise) else e.xreplace(replacements)

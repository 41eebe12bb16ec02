"""Split an expression into cases on the data."""

from collections.abc import Iterator

import sympy as sp

from glmgen.compiler.interval import CLOSED_UNIT
from glmgen.compiler.rewriting.ranges import Ranges

# A sum with more switches than this keeps them inside, or the cases would multiply.
_MAX_SWITCHES = 4


def branches(e: sp.Expr, ranges: Ranges) -> Iterator[tuple[sp.Basic, sp.Expr]]:
    """Give exclusive, exhaustive (condition, expression) pairs for a Piecewise, or for a sum that has switches.

    A switch is a Piecewise or a 0/1 symbol among the factors of the sum's terms.
    """
    if isinstance(e, sp.Piecewise):
        yield from _exclusive([pair.args for pair in e.args])
    elif e.is_Add and ranges.varies(e) and 0 < len(switches := dict.fromkeys(_switches(e, ranges))) <= _MAX_SWITCHES:
        switch = next(iter(switches))
        if switch.is_Symbol:
            yield from ((sp.Eq(switch, value), e.xreplace({switch: sp.S(value)})) for value in (0, 1))
        else:
            yield from _exclusive([(e.xreplace({switch: pair.expr}), pair.cond) for pair in switch.args])


def _switches(e: sp.Expr, ranges: Ranges) -> Iterator[sp.Expr]:
    if isinstance(e, sp.Piecewise) or (e in ranges.whole_numbers and ranges(e) == CLOSED_UNIT):
        yield e
    elif e.is_Add or e.is_Mul:
        for argument in e.args:
            yield from _switches(argument, ranges)


def _exclusive(pairs: list[tuple[sp.Expr, sp.Basic]]) -> Iterator[tuple[sp.Basic, sp.Expr]]:
    earlier: list[sp.Basic] = []
    for expression, condition in pairs:
        others = [other for other in earlier if other.xreplace(_fixed_values(condition)) is not sp.false]
        exclusive = sp.And(condition, *map(sp.Not, others))
        yield exclusive, _assuming(exclusive, expression.xreplace(dict.fromkeys(earlier, sp.false)))
        earlier.append(condition)
    if earlier[-1] is not sp.true:
        yield sp.Not(sp.Or(*earlier)), sp.log(-1, evaluate=False)  # No case applies, so the value is undefined.


def _fixed_values(condition: sp.Basic) -> dict[sp.Basic, sp.Basic]:
    equalities = (part for part in sp.And.make_args(condition) if isinstance(part, sp.Eq))
    return {
        part.lhs: part.rhs for part in equalities if part.lhs.is_Symbol and part.rhs.is_Rational and abs(part.rhs) < 100
    }


def _assuming(condition: sp.Basic, e: sp.Expr) -> sp.Expr:
    """Put in what the condition fixes, unless that makes a part singular."""
    known = dict.fromkeys(sp.And.make_args(condition), sp.true)
    simpler = e.xreplace(known | _fixed_values(condition))
    is_singular = simpler.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I) or any(p.base == 0 for p in simpler.atoms(sp.Pow))
    return e.xreplace(known) if is_singular else simpler

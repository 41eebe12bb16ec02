"""What a declaration's form says of its data: which column is the trials, where it has point masses, and so on."""

from functools import lru_cache
from itertools import takewhile

import sympy as sp

from glmgen.compiler.continuity import kinks
from glmgen.model.family import Family, declared_expression, density_of, problem_of, split_where

# A number, or the name of a known column.
Landmark = float | str


def _compared_with_response(family: Family, relation: sp.Basic) -> Landmark | None:
    others = [side for side in relation.args if side != family.response]
    if len(others) != 1:
        return None
    return others[0].name if others[0] in family.known else float(others[0]) if others[0].is_number else None


@lru_cache(maxsize=256)
def trials_of(family: Family) -> str | None:
    """The known column that bounds a count of successes."""
    if family.where is None or not family.support.discrete or family.support.low != 0:
        return None
    bounds = [
        part.gts
        for part in sp.And.make_args(family.where)
        if isinstance(part, sp.Le | sp.Ge) and part.lts == family.response
    ]
    return next(
        (n.name for n in bounds if n in family.known and family.known[n].discrete and family.known[n].low == 1), None
    )


@lru_cache(maxsize=256)
def point_masses(family: Family) -> list[Landmark]:
    """The values at which a continuous density has a case of its own, as at a censoring limit."""
    if family.support.discrete:
        return []
    every = declared_expression(family).atoms(sp.Piecewise)
    firsts = [
        pair.cond
        for cases in every
        for pair in takewhile(lambda pair: isinstance(pair.cond, sp.Eq) and pair.cond.has(family.response), cases.args)
    ]
    found = {_compared_with_response(family, condition) for condition in firsts if isinstance(condition, sp.Eq)}
    return sorted((mass for mass in found if mass is not None), key=str)


@lru_cache(maxsize=256)
def landmarks(family: Family) -> list[Landmark]:
    """All the values that a continuous response may equal exactly."""
    support = family.support
    if support.discrete:
        return list(support.values or ())
    bounds = () if family.where is None else family.where.atoms(sp.Le, sp.Ge)
    found = {*point_masses(family), *(_compared_with_response(family, bound) for bound in bounds)}
    found |= {support.low if support.includes_low else None, support.high if support.includes_high else None}
    return sorted((value for value in found if value is not None), key=str)


@lru_cache(maxsize=256)
def open_ends(family: Family) -> list[str]:
    """The known columns that may be infinite: the upper ends of intervals, whose lower end is the response."""
    return [symbol.name for symbol, support in family.known.items() if support.has_open_end]


@lru_cache(maxsize=256)
def has_kinks(family: Family) -> bool:
    """Whether the log-density's slope jumps as a parameter moves."""
    return bool(kinks(problem_of(family)))


def is_of_an_interval(family: Family) -> bool:
    """Whether the density is F(end) - F(y) for a known end: it is 0 at y, and adjoining intervals add up."""
    return any(_is_difference(family, end) for end in family.known)


def _is_difference(family: Family, end: sp.Symbol) -> bool:
    y, density = family.response, density_of(family)
    if density.xreplace({end: y}) != 0:
        return False
    others = {symbol: sp.Rational(7 + k, 11 + 2 * k) for k, symbol in enumerate((*family.links, *family.known))}
    a, b, c = (sp.Rational(k, 10) for k in (2, 5, 9))
    first, second, both = (
        density.xreplace(others | {y: low, end: high}).evalf(30) for low, high in ((a, b), (b, c), (a, c))
    )
    return bool(sp.Abs(first + second - both).evalf() <= 1e-20 * sp.Abs(both).evalf()) if both.is_finite else False


def is_loss(family: Family) -> bool:
    """Whether its errors are sandwiches. A density with a kink is seldom meant as the truth."""
    return family.working or has_kinks(family)


def has_a_slot_for_each_class(family: Family) -> bool:
    """But the first. Such a family has no maximum unless every class occurs."""
    return 1 < len(family.support.classes()) <= len(family.links) + 1


@lru_cache(maxsize=256)
def uncensored(family: Family) -> Family:
    """The family of the value itself, if a flag only says whether that was seen. The cdf is then free of the flag."""
    declared = declared_expression(family)
    seen = declared.args[0].cond if isinstance(declared, sp.Piecewise) else None
    if not isinstance(seen, sp.Eq) or seen.lhs not in family.known or family.cdf is None or family.cdf.has(seen.lhs):
        return family
    own, where = declared.args[0].expr, sp.true if family.where is None else family.where.subs(seen.lhs, seen.rhs)
    if entry := _entry(family):
        own = own.as_independent(entry, as_Add=False)[0]
        where = sp.And(*(part for part in sp.And.make_args(where) if not part.has(entry)))
    known = {x: support for x, support in family.known.items() if sp.Tuple(own, where, family.cdf).has(x)}
    if not all(map(own.has, (family.response, *family.parameters))):
        return family
    return family.replace(**{"log_density" if family.density is None else "density": own}, known=known, where=where)


def _entry(family: Family) -> sp.Symbol | None:
    """A known lower bound that the cdf is free of. It says from when a row was watched, and is no part of its law."""
    bounds = (part for part in sp.And.make_args(split_where(family)[0]) if isinstance(part, sp.Lt | sp.Gt))
    below = (bound.lts for bound in bounds if bound.gts == family.response and bound.lts in family.known)
    return next((x for x in below if family.cdf is not None and not family.cdf.has(x) and _divides(family, x)), None)


def _divides(family: Family, entry: sp.Symbol) -> bool:
    """Whether it stands only in a factor of a seen row's density that has no response."""
    if not isinstance(family.density, sp.Piecewise):
        return False
    factor = family.density.args[0].expr.as_independent(entry, as_Add=False)[1]
    return factor != 1 and family.response not in factor.free_symbols


def late_entry(family: Family) -> str | None:
    """The known column of the time at which each row came under observation, if that may be late."""
    entry = _entry(family) if uncensored(family) != family else None
    return None if entry is None else entry.name


def seen_flag(family: Family) -> tuple[str, float] | None:
    """The known column that says whether a row's value was seen, and the value by which it says so."""
    if uncensored(family) == family:
        return None
    seen = declared_expression(family).args[0].cond
    return seen.lhs.name, float(seen.rhs)

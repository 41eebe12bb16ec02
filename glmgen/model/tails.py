"""The probability of a range of a family's values, in a form that the compiler can differentiate."""

import math

import sympy as sp
from sympy import Eq, Piecewise

from glmgen.compiler.vocabulary import check_vocabulary, uses_loops
from glmgen.errors import DeclarationError
from glmgen.model.checks import fresh_symbol
from glmgen.model.family import Family, density_of, split_where
from glmgen.model.features import point_masses, trials_of

_MOST_TERMS = 20


def at_most(family: Family, limit: sp.Expr) -> sp.Expr:
    return between(family, None, limit)


def at_least(family: Family, limit: sp.Expr) -> sp.Expr:
    return from_to(family, limit, None)


def from_to(family: Family, first: sp.Expr | None, last: sp.Expr | None) -> sp.Expr:
    """P(first ≤ Y ≤ last)"""
    if first is None or not family.support.discrete:
        masses = [Piecewise((mass, Eq(first, at)), (0, True)) for at, mass in _masses(family) if first is not None]
        return between(family, first, last) + sp.Add(*masses)
    return between(family, first - 1, last)


def between(family: Family, low: sp.Expr | None, high: sp.Expr | None) -> sp.Expr:
    """P(low < Y ≤ high), where None is no limit. With no formula for the cdf, the density is summed or integrated."""
    top, bottom = sp.S.One if high is None else _up_to(family, high), sp.S.Zero if low is None else _up_to(family, low)
    return _summed(family, low, high) if top is None or bottom is None else top - bottom


def whole_cdf(family: Family) -> sp.Expr | None:
    """The declared cdf, with 0 or 1 beyond the ends of a support that moves."""
    if family.cdf is None:
        return None
    y, cases = family.response, []
    for bound in sp.And.make_args(split_where(family)[1]):
        if isinstance(bound, sp.Lt | sp.Le | sp.Gt | sp.Ge) and bound.has(y):
            rises = (bound.gts - bound.lts).diff(y) > 0
            cases += [(0, ~bound & rises), (1, ~bound)]
    return Piecewise(*cases, (family.cdf, True)) if cases else family.cdf


def cdf_formula(family: Family) -> sp.Expr | None:
    """The whole cdf, unless it only says that the density is to be added up. A hazard's integral says more."""
    cdf = whole_cdf(family)
    sums = () if cdf is None else cdf.atoms(sp.Sum, sp.Integral)
    return None if sums and not density_of(family).has(*sums) else cdf


def _up_to(family: Family, last: sp.Expr) -> sp.Expr | None:
    y, support = family.response, family.support
    if last.is_number and not support.contains(float(last)) and not 0 < last - support.low < support.high - support.low:
        return sp.S.Zero if last <= support.low else sp.S.One
    if support.discrete and last.is_number and last - support.low < _MOST_TERMS:
        values = support.values or range(int(support.low), int(last) + 1)
        return sp.Add(*(density_of(family).xreplace({y: sp.Rational(value)}) for value in values if value <= last))
    if (cdf := cdf_formula(family)) is None:
        return None
    try:
        check_vocabulary(cdf, set(family.parameters), "the cdf", allows_foreign=True)
    except DeclarationError:
        return None
    value = cdf.xreplace({y: last})
    if support.discrete and math.isfinite(support.low) and uses_loops(cdf):  # Its arguments would leave their range.
        return Piecewise((0, last < int(support.low)), (value, True))
    return value


def _masses(family: Family) -> list[tuple[sp.Expr, sp.Expr]]:
    places = (sp.Symbol(at) if isinstance(at, str) else sp.Rational(str(at)) for at in point_masses(family))
    return [
        (at, density_of(family).xreplace({Eq(family.response, at): sp.true}).xreplace({family.response: at}))
        for at in places
    ]


def _summed(family: Family, low: sp.Expr | None, high: sp.Expr | None) -> sp.Expr:
    y, support, density = family.response, family.support, density_of(family)

    def within(at: sp.Expr, mass: sp.Expr) -> sp.Expr:
        return Piecewise((mass, sp.And(low is None or low < at, high is None or at <= high)), (0, True))

    if values := support.classes(_MOST_TERMS) or support.values:
        return sp.Add(*(within(sp.Rational(k), density.xreplace({y: sp.Rational(k)})) for k in values))
    if split_where(family)[1] is not sp.true:
        raise DeclarationError(f"the support of {family.name!r} moves, so this needs its cdf. Give it one with cdf=.")
    x = fresh_symbol(
        "t", {symbol.name for symbol in density.atoms(sp.Symbol) | sp.Tuple(low or 0, high or 0).free_symbols}
    )
    first, last = (sp.S(end) if math.isinf(end) else sp.nsimplify(end, [sp.pi]) for end in (support.low, support.high))
    last = next((n for n in family.known if n.name == trials_of(family)), last) if high is None else high
    if support.discrete:
        return sp.Sum(density.xreplace({y: x}), (x, first if low is None else low + 1, last))
    smooth = density.xreplace({Eq(y, at): sp.false for at, _ in _masses(family)})
    masses = (within(*mass) for mass in _masses(family))
    return sp.Add(sp.Integral(smooth.xreplace({y: x}), (x, first if low is None else low, last)), *masses)

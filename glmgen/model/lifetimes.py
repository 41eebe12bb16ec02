"""A cdf and a density, from the other ways in which a lifetime's law is written down."""

import math
from collections.abc import Mapping

import sympy as sp

from glmgen.compiler.problem import substitute
from glmgen.compiler.rewriting.ranges import Ranges
from glmgen.compiler.rewriting.shapes import slope_in
from glmgen.compiler.rewriting.spelling import respell
from glmgen.compiler.support import Support
from glmgen.errors import DeclarationError
from glmgen.model.checks import fresh_symbol
from glmgen.model.links import Link

# Each is a whole declaration.
FORMS = ("cdf", "survival", "hazard", "cumulative_hazard")
# A parameter may take this under nearly any link.
_ANY_VALUE, _NO_MASS = sp.Rational(3, 7), 1e-12


def cdf_and_density(
    form: str, given: sp.Expr, y: sp.Symbol, support: Support, links: Mapping[sp.Symbol, Link]
) -> tuple[sp.Expr, sp.Expr]:
    if not given.has(y) and form != "hazard":
        raise DeclarationError(f"{form}= does not use the response {y}")
    if form in ("cdf", "survival"):
        cdf = given if form == "cdf" else 1 - given
        if support.discrete:
            return cdf, _steps(cdf, y, support)
        return cdf, _with_mass_at_start(_slope(cdf, y, form), cdf, y, support)
    if support.discrete:
        raise DeclarationError(f"{form}= is for a continuous response. For counts, give cdf=, survival= or density=.")
    if form == "hazard":
        hazard, cumulative = given, _integrated(given, y, support, links)
    else:
        hazard, cumulative = _slope(given, y, form), given
    return 1 - sp.exp(-cumulative), hazard * sp.exp(-cumulative)


def _with_mass_at_start(density: sp.Expr, cdf: sp.Expr, y: sp.Symbol, support: Support) -> sp.Expr:
    """A cdf that is above 0 at a closed lower end has a point mass there."""
    if not support.includes_low:
        return density
    start = sp.nsimplify(support.low, rational=True)
    mass = cdf.xreplace({y: start})
    tried = mass.xreplace(dict.fromkeys(mass.free_symbols, _ANY_VALUE)).evalf()
    return sp.Piecewise((mass, sp.Eq(y, start)), (density, True)) if tried.is_Float and tried > _NO_MASS else density


def _steps(cdf: sp.Expr, y: sp.Symbol, support: Support) -> sp.Expr:
    if support.values:
        raise DeclarationError("a support that lists its values needs density=")
    step = cdf - cdf.xreplace({y: y - 1})
    if math.isinf(support.low):
        return step
    lowest = sp.Integer(int(support.low))
    return sp.Piecewise((cdf.xreplace({y: lowest}), sp.Eq(y, lowest)), (step, True))


def _slope(e: sp.Expr, y: sp.Symbol, form: str) -> sp.Expr:
    """SymPy takes a plain symbol for a complex number, and could not then differentiate Abs."""
    real = {symbol: sp.Dummy(symbol.name, real=True) for symbol in e.free_symbols}
    slope = e.xreplace(real).diff(real[y])
    if slope.has(sp.Derivative, sp.DiracDelta):
        raise DeclarationError(f"{form}= has a jump, or a function with no known slope in {y}. Give density= too.")
    return _factored(slope.xreplace({dummy: symbol for symbol, dummy in real.items()}))


def _factored(e: sp.Expr) -> sp.Expr:
    if isinstance(e, sp.Piecewise):
        return sp.Piecewise(*((_factored(pair.expr), pair.cond) for pair in e.args))
    return e if e.has(sp.Sum, sp.Integral) else sp.factor_terms(e, fraction=False)


def _integrated(hazard: sp.Expr, y: sp.Symbol, support: Support, links: Mapping[sp.Symbol, Link]) -> sp.Expr:
    """Powers and exponentials have a formula, in each stretch of time. Anything else is left to the integrator."""
    start = sp.S(support.low) if math.isinf(support.low) else sp.nsimplify(support.low, rational=True)
    stretches = _stretches(sp.piecewise_fold(hazard) if hazard.has(sp.Piecewise) else hazard, y)
    if stretches is None:
        return _between(hazard, y, start, y, links)
    cases, so_far = [], sp.S.Zero
    for formula, end in stretches:
        cases.append((so_far + _between(formula, y, start, y, links), True if end is None else y < end))
        if end is not None:
            so_far += _between(formula, y, start, end, links)
            start = end
    return sp.Piecewise(*cases)


def _stretches(hazard: sp.Expr, y: sp.Symbol) -> list[tuple[sp.Expr, sp.Expr | None]] | None:
    """Each formula with the time until which it holds, if those are rising numbers."""
    if not isinstance(hazard, sp.Piecewise):
        return None
    *earlier, last = hazard.args
    is_bound = (isinstance(p.cond, sp.Lt | sp.Le | sp.Gt | sp.Ge) and p.cond.lts == y for p in earlier)
    if last.cond is not sp.true or not all(is_bound):
        return None
    ends = [pair.cond.gts for pair in earlier]
    if not all(end.is_number for end in ends) or ends != sorted(ends):
        return None
    return [*((pair.expr, end) for pair, end in zip(earlier, ends, strict=True)), (last.expr, None)]


def _between(hazard: sp.Expr, y: sp.Symbol, low: sp.Expr, high: sp.Expr, links: Mapping[sp.Symbol, Link]) -> sp.Expr:
    known, others = sp.S.Zero, sp.S.Zero
    for term in sp.Add.make_args(hazard):
        constant, moving = _with_powers_apart(term, y).as_independent(y, as_Add=False)
        area = _area(sp.powsimp(moving, combine="exp"), y, low, high, links)
        known, others = (known, others + term) if area is None else (known + constant * area, others)
    t = fresh_symbol("t", {symbol.name for symbol in hazard.atoms(sp.Symbol) | {y}})
    return known if others == 0 else known + sp.Integral(others.xreplace({y: t}), (t, low, high))


def _with_powers_apart(term: sp.Expr, y: sp.Symbol) -> sp.Expr:
    """(y / s)^k as y^k / s^k."""
    return sp.Mul(*(sp.expand_power_base(x, force=True) if x.has(y) else x for x in sp.Mul.make_args(term)))


def _area(e: sp.Expr, y: sp.Symbol, low: sp.Expr, high: sp.Expr, links: Mapping[sp.Symbol, Link]) -> sp.Expr | None:
    if low.is_infinite:
        return None
    if e == 1:
        return high - low
    if isinstance(e, sp.exp) and (rate := slope_in(e.args[0], y)) is not None:
        return e.xreplace({y: low}) * (sp.exp(rate * (high - low)) - 1) / rate
    base, power = e.as_base_exp()
    if base != y or power.has(y) or low < 0 or not _is_positive(power + 1, links):
        return None
    return (high ** (power + 1) - (0 if low == 0 else low ** (power + 1))) / (power + 1)


def _is_positive(e: sp.Expr, links: Mapping[sp.Symbol, Link]) -> bool:
    in_slots = substitute(e, {symbol: link.inverse(sp.Dummy()) for symbol, link in links.items()})
    return Ranges(frozenset(), frozenset(), {})(respell(in_slots)).positive

"""A Family's arguments from other descriptions: a cumulant function, or a `sympy.stats` variable."""

from collections.abc import Set
from typing import Any

import sympy as sp

from glmgen.compiler.vocabulary import check_vocabulary
from glmgen.errors import DeclarationError


def cumulant_arguments(
    cumulant: Any, theta: sp.Symbol, y: sp.Symbol, link: Any, base: Any, dispersion: sp.Symbol | None
) -> dict[str, Any]:
    if not isinstance(cumulant, sp.Expr) or not cumulant.has(theta) or cumulant.has(y, dispersion or y):
        raise DeclarationError(
            f"the cumulant must be a SymPy expression in {theta}, without the response or dispersion"
        )
    if not isinstance(base, sp.Expr | int | float) or sp.S(base).has(theta):
        raise DeclarationError(f"base must be an expression in the response and the dispersion, without {theta}")
    phi = dispersion or 1
    return {
        "log_density": (y * theta - cumulant) / phi + base,
        "links": {theta: link} | ({dispersion: "log"} if dispersion else {}),
        "mean": cumulant.diff(theta),
        "variance": phi * cumulant.diff(theta, 2),
    }


def stats_arguments(variable: Any, y: sp.Symbol, parameters: Set[sp.Symbol]) -> dict[str, Any]:
    distribution: Any = getattr(getattr(variable, "pspace", None), "distribution", None)
    formula = getattr(distribution, "pdf", None) or getattr(distribution, "pmf", None)
    if not isinstance(variable, sp.Expr) or not variable.is_symbol or formula is None:
        raise DeclarationError(f"{variable} is not a single sympy.stats variable, such as Gamma('Y', k, theta)")
    try:
        density, values = sp.S(formula(y)), distribution.set
        support, where = _fixed_support(sp.FiniteSet(*values) if isinstance(values, set) else values, y)
    except (TypeError, ValueError, NotImplementedError, AttributeError) as error:
        raise DeclarationError(f"SymPy gives no density for {variable} with these arguments: {error}") from None
    if isinstance(density, sp.Piecewise) and density.args[-1].expr == 0:  # The zero is for values outside the support.
        *cases, last = density.args[:-1]
        density = sp.Piecewise(*cases, (last.expr, True))
    support = _with_finite_ends(support, distribution.set, density, y)
    return {"density": density, "support": support, "where": where, "cdf": _cdf(distribution, y, support, parameters)}


def _with_finite_ends(support: sp.Set, values: Any, density: sp.Expr, y: sp.Symbol) -> sp.Set:
    """An end of SymPy's own interval is kept if the density is finite and positive there, whatever the parameters."""
    if not (isinstance(support, sp.Interval) and isinstance(values, sp.Interval)):
        return support

    def is_kept(end: sp.Expr) -> bool:
        if not end.is_finite or values.contains(end) is not sp.true:
            return False
        height = density.xreplace({y: end})
        return bool(height.is_positive and height.is_finite)

    is_left_open, is_right_open = (
        support.left_open and not is_kept(support.left),
        support.right_open and not is_kept(support.right),
    )
    return sp.Interval(support.left, support.right, is_left_open, is_right_open)


def _cdf(distribution: Any, y: sp.Symbol, support: sp.Set, parameters: Set[sp.Symbol]) -> sp.Expr | None:
    """SymPy's own, if it has one that glmgen can use. Otherwise the density is added up."""
    try:
        cdf = distribution._cdf(y)
        check_vocabulary(cdf, parameters, "the cdf")
    except (AttributeError, TypeError, ValueError, NotImplementedError):
        return None
    return None if support.is_FiniteSet else cdf


def _fixed_support(values: sp.Set, y: sp.Symbol) -> tuple[sp.Set, sp.Basic]:
    """Split a set with symbolic ends into a fixed set and a condition."""
    if isinstance(values, sp.Intersection):
        sets, conditions = zip(*(_fixed_support(part, y) for part in values.args), strict=True)
        return sp.Intersection(*sets), sp.And(*conditions)
    if not isinstance(values, sp.Interval):
        return values, sp.true
    low, high = values.left, values.right
    where = sp.And(y >= low if low.free_symbols else True, y <= high if high.free_symbols else True)
    low, high = -sp.oo if low.free_symbols else low, sp.oo if high.free_symbols else high
    # SymPy closes the ends of continuous supports, where many densities are infinite.
    return sp.Interval(low, high, not values.free_symbols, not values.free_symbols), where

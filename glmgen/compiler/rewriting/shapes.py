"""What the factors of a respelled term say of its shape, as a function of one variable."""

from collections.abc import Iterator

import sympy as sp

from glmgen.compiler.rewriting.ranges import Ranges
from glmgen.compiler.rewriting.spelling import NormalCdf, Series

# Each component of a mixture is a sum of its own, with its own code.
_MOST_COMPONENTS = 4


def peak_offsets(term: sp.Expr, x: sp.Symbol, ranges: Ranges) -> list[sp.Expr]:
    """Differences such as x - μ, at whose zeros a factor may have a peak of any narrowness."""
    offsets = {_plainest(centred, x) for centred in _centred(term, x)}
    return sorted((offset for offset in offsets if _may_vanish(offset, ranges)), key=sp.default_sort_key)


def _centred(e: sp.Basic, x: sp.Symbol) -> Iterator[sp.Expr]:
    """What is squared, or has its size taken, and the exponents in a sum such as 1 + exp(-z)."""
    if not e.has(x):
        return
    if isinstance(e, sp.Abs) or (e.is_Pow and e.exp.is_even and e.exp > 0):
        yield e.args[0]
    if e.is_Add:
        factors = (factor for term in e.args for factor in sp.Mul.make_args(term))
        exponents = [factor.args[0] for factor in factors if isinstance(factor, sp.exp) and factor.has(x)]
        yield from (exponent for exponent in exponents if slope_in(exponent, x) is not None)
    for argument in e.args:
        yield from _centred(argument, x)


def _plainest(offset: sp.Expr, x: sp.Symbol) -> sp.Expr:
    offset = offset.as_independent(x, as_Add=False)[1]
    return -offset if offset.could_extract_minus_sign() else offset


def _may_vanish(offset: sp.Expr, ranges: Ranges) -> bool:
    return not (offset.has(Series, sp.sin) or ranges(offset).nonzero)


def slope_in(e: sp.Expr, x: sp.Symbol) -> sp.Expr | None:
    """That of a straight line in x, and None for anything else."""
    if not e.has(x) or e == x:
        return sp.S(int(e == x))
    if e.is_Add:
        slopes = [slope_in(term, x) for term in e.args]
        return None if None in slopes else sp.Add(*slopes)
    fixed, moving = sp.sift(sp.Mul.make_args(e), lambda factor: not factor.has(x), binary=True)
    slope = slope_in(moving[0], x) if fixed and len(moving) == 1 else None
    return None if slope is None else sp.Mul(*fixed, slope)


def is_log_concave(term: sp.Expr, x: sp.Symbol, ranges: Ranges) -> bool:
    """Whether each factor plainly is. Such a term has one peak, and so has what is left of it in any interval."""
    return all(_is_log_concave(factor, x, ranges) for factor in sp.Mul.make_args(term) if factor.has(x))


def _is_log_concave(factor: sp.Expr, x: sp.Symbol, ranges: Ranges) -> bool:
    if isinstance(factor, sp.exp):
        return _is_concave(factor.args[0], x, ranges)
    base, power = factor.as_base_exp()
    if not base.has(x):
        return ranges(base).nonnegative and slope_in(power, x) is not None
    if power.has(x):
        return False
    if slope_in(base, x) is not None:
        return ranges(base).nonnegative and ranges(power).nonnegative
    if isinstance(base, NormalCdf):
        return slope_in(base.args[0], x) is not None and ranges(power).nonnegative
    return _is_log_convex(base, x, ranges) and ranges(power).nonpositive


def _is_log_convex(e: sp.Expr, x: sp.Symbol, ranges: Ranges) -> bool:
    if not e.has(x):
        return ranges(e).nonnegative
    if e.is_Add or e.is_Mul:
        return all(_is_log_convex(part, x, ranges) for part in e.args)
    if isinstance(e, sp.gamma) and not ranges(e.args[0]).nonnegative:
        return False
    return isinstance(e, sp.exp | sp.gamma) and slope_in(e.args[0], x) is not None


def _is_concave(e: sp.Expr, x: sp.Symbol, ranges: Ranges, sign: int = 1) -> bool:
    """Of e times the sign."""
    if slope_in(e, x) is not None:
        return True
    if e.is_Add:
        return all(_is_concave(term, x, ranges, sign) for term in e.args)
    fixed, moving = e.as_independent(x, as_Add=False)
    if fixed != 1:
        extent = ranges(fixed)
        has_sign = extent.nonnegative or extent.nonpositive
        return has_sign and _is_concave(moving, x, ranges, sign if extent.nonnegative else -sign)
    is_square = e.is_Pow and e.exp.is_even and e.exp > 0 and slope_in(e.base, x) is not None
    return sign < 0 and bool(is_square or _is_log_convex(e, x, ranges))


def components(term: sp.Expr, x: sp.Symbol, ranges: Ranges) -> list[sp.Expr]:
    """The terms of a mixture, if one has a peak that no offset shows. Among wider ones, nothing else would find it."""
    for factor in sp.Mul.make_args(term):
        moving, fixed = sp.sift(sp.Add.make_args(factor), lambda part: part.has(x), binary=True)
        is_mixture = factor.is_Add and all(ranges(part).nonnegative for part in factor.args)
        if is_mixture and len(moving) <= _MOST_COMPONENTS and any(_has_unmarked_peak(part, x) for part in moving):
            return [term / factor * part for part in (*moving, sp.Add(*fixed)) if part != 0]
    return [term]


def has_hidden_peaks(term: sp.Expr, x: sp.Symbol) -> bool:
    """Whether a sum inside it may peak where no offset is 0, so that the factor may do so between break points."""
    return any(_has_unmarked_peak(part, x) for total in term.atoms(sp.Add) for part in total.args)


def _has_unmarked_peak(part: sp.Expr, x: sp.Symbol) -> bool:
    """It may have one where two factors pull against each other, as those of a gamma density do."""
    moving = [factor for factor in sp.Mul.make_args(part) if factor.has(x)]
    has_tail = any(factor.has(sp.exp, sp.gamma) or factor.as_base_exp()[1].has(x) for factor in moving)
    # A square that is itself a factor makes a dip.
    has_offset = any(True for factor in moving for inside in factor.args for _ in _centred(inside, x))
    return len(moving) > 1 and has_tail and not has_offset

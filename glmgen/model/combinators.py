"""Turn one family into another: extra zeros, truncation and censoring."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import sympy as sp
from sympy import Eq, Piecewise

from glmgen.compiler.support import Support
from glmgen.errors import DeclarationError
from glmgen.model.catalogue import as_family
from glmgen.model.family import Family, density_of, split_where
from glmgen.model.features import late_entry, point_masses, seen_flag, uncensored
from glmgen.model.links import Link
from glmgen.model.supports import NAMED_SUPPORTS
from glmgen.model.tails import at_least, at_most, between, from_to, whole_cdf

Bound = float | str  # A number, or the name of a known column.


def zero_inflated(family: Family | str, link: str | Link = "logit") -> Family:
    """Add structural zeros. Their probability is a new last parameter, `zero`."""
    return _with_zeros(as_family(family), link, "zero_inflated", replaces_zeros=False)


def hurdle(family: Family | str, link: str | Link = "logit") -> Family:
    """Give zeros their own probability, a new last parameter `zero`. The family models the other values."""
    return _with_zeros(as_family(family), link, "hurdle", replaces_zeros=True)


def _with_zeros(base: Family, link: str | Link, prefix: str, replaces_zeros: bool) -> Family:
    y, zero, density = base.response, _new_symbol(base, "zero"), density_of(base)
    if base.support.low > (1 if base.support.discrete else 0) or base.support.high <= 0:
        raise DeclarationError(f"{prefix} needs a support at or next to 0, and {base.name!r} has {base.support.name!r}")
    has_zeros = bool(base.support.contains(0.0)) and (base.support.discrete or density.has(Eq(y, 0)))
    at_zero = density.xreplace({y: sp.S.Zero}) if has_zeros else sp.S.Zero
    weight = (1 - zero) / (1 - at_zero) if replaces_zeros else 1 - zero
    zeros = zero if replaces_zeros else zero + weight * at_zero
    mean = variance = cdf = None
    if base.mean is not None:
        mean = weight * base.mean
        variance = None if base.variance is None else weight * (base.variance + (1 - weight) * base.mean**2)
    if base.cdf is not None and base.support.low >= 0:
        cdf = Piecewise((zeros, Eq(y, 0)), (1 - weight * (1 - base.cdf), True))
    return base.replace(
        name=f"{prefix}_{base.name}",
        density=Piecewise((zeros, Eq(y, 0)), (weight * density, True)),
        support=base.support if base.support.low < 0 else _with_ends(base.support, 0, base.support.high),
        links={**base.links, zero: link},
        mean=mean,
        variance=variance,
        cdf=cdf,
    )


def truncated(family: Family | str, lower: Bound | None = None, upper: Bound | None = None) -> Family:
    """Condition on lower ≤ y ≤ upper. A bound is a number, or the name of a new known column."""
    base = as_family(family)
    if lower is None and upper is None:
        raise DeclarationError("truncated needs lower=, upper= or both")
    if late_entry(base):
        raise DeclarationError(f"{base.name!r} has late entry. Truncate the plain family, and fit that with Surv(…).")
    if side := _flagged_side(base):  # A censored row's range must be cut too, so truncation comes first.
        found = censored(truncated(uncensored(base), lower, upper), side)
        known = {symbol: found.known[symbol] for symbol in (*base.known, *found.known)}
        return found.replace(name=f"truncated_{base.name}", known=known)
    (low, high), changes = _restrict(base, lower, upper)
    kept = from_to(base, low, high)
    if isinstance(kept, Piecewise):  # No row has bounds that keep nothing.
        kept = Piecewise(*(case for case in kept.args if case.expr != 0))
    below = sp.S.Zero if low is None else 1 - at_least(base, low)
    drops_only_zero = base.support.discrete and (base.support.low, low, high) == (0, 1, None)
    return base.replace(
        name=f"truncated_{base.name}",
        density=density_of(base) / kept,
        mean=base.mean / kept if drops_only_zero and base.mean is not None else None,
        variance=None,
        cdf=None if base.cdf is None else (base.cdf - below) / kept,
        **changes,
    )


def _flagged_side(family: Family) -> str | None:
    """If it is censored on one side, by a flag."""
    if (flag := seen_flag(family)) is None or flag[0] != "event":
        return None
    sides = (side for side in ("right", "left") if density_of(censored(uncensored(family), side)) == density_of(family))
    return next(sides, None)


def censored(family: Family | str, side: str = "right", at: Bound | None = None) -> Family:
    """Allow rows whose value is only known to be at least y ("right"), at most y ("left"), or in an "interval".

    With a limit `at`, a number or the name of a new known column, the rows where y equals it are the censored ones.
    Otherwise the new known column `event` is 0 for censored rows, and 1 for the rest. For an interval, the columns are
    `exact` and `upper`: where `exact` is 0, the value is above y and at most `upper`. Either end may be
    open: infinite, or missing.
    """
    base = as_family(family)
    y, density, name = base.response, density_of(base), f"censored_{base.name}"
    if side not in ("left", "right", "interval") or (side == "interval" and at is not None):
        raise DeclarationError(f"side must be 'left', 'right' or, without `at`, 'interval', not {side!r}")
    if side == "interval":
        return _interval_censored(base, name)

    def beyond(limit: sp.Expr) -> sp.Expr:
        return (at_most if side == "left" else at_least)(base, limit)

    if at is None:
        return _with_event(base, beyond(y))
    (low, high), changes = _restrict(base, *((at, None) if side == "left" else (None, at)))
    limit = high if low is None else low
    below, above = (0, whole_cdf(base)) if side == "left" else (whole_cdf(base), 1)
    changes["where"] = _where_unless(base.replace(**changes), Eq(y, limit))
    cdf = None if base.cdf is None else Piecewise((below, y < limit), (above, True))
    density = Piecewise((beyond(limit), Eq(y, limit)), (density, True))
    return base.replace(name=name, density=density, mean=None, variance=None, cdf=cdf, **changes)


def _with_event(base: Family, unseen: sp.Expr) -> Family:
    """`unseen` is the probability of a censored row. The mean, variance and cdf remain those of the value itself."""
    event = _new_symbol(base, "event")
    density = Piecewise((density_of(base), Eq(event, 1)), (unseen, True))
    known, where = {**base.known, event: "binary"}, _where_unless(base, Eq(event, 0))
    return base.replace(name=f"censored_{base.name}", density=density, known=known, where=where, cdf=_cdf(base))


@lru_cache(maxsize=64)
def as_observed(family: Family, censoring: str) -> Family:
    """The family of a response such as Surv(time, event). As in R, a right-censored value is above its time."""
    base = uncensored(family)
    if censoring in ("left", "interval2"):
        return censored(base, "left" if censoring == "left" else "interval")
    watched = _with_event(base, between(base, base.response, None))
    return _with_late_entry(watched, base) if censoring == "counting" else watched


def _with_late_entry(watched: Family, base: Family) -> Family:
    """Each row is conditional on a value above its `entry`."""
    entry, support = _new_symbol(watched, "entry"), base.support
    start = support.low - 1 if support.discrete else support.low
    reached = between(base, entry, None)
    if math.isfinite(start) and start not in point_masses(base):
        reached = Piecewise((1, entry <= sp.nsimplify(start, rational=True)), (reached, True))
    return watched.replace(
        density=Piecewise(*((pair.expr / reached, pair.cond) for pair in density_of(watched).args)),
        known={**watched.known, entry: _with_ends(replace(support, values=None), start, support.high)},
        where=sp.And(_where(watched), entry < base.response),
    )


def _interval_censored(base: Family, name: str) -> Family:
    """The response's support gains a value below all others, and that of `upper` one above: the open ends."""
    y, exact, upper, support = base.response, _new_symbol(base, "exact"), _new_symbol(base, "upper"), base.support
    lowest = support.low - 1 if support.discrete and not support.values else support.low
    is_new, start = lowest < support.low or not support.includes_low, sp.nsimplify(lowest, rational=True)
    open_below = Eq(y, start) if is_new else sp.false
    open_above = Eq(upper, sp.oo) if support.high == math.inf else upper >= sp.Rational(support.high)
    cases = [
        (density_of(base), Eq(exact, 1)),
        (1, open_below & open_above),
        (at_most(base, upper), open_below),
        (between(base, y, None), open_above),
    ]
    return base.replace(
        name=name,
        density=Piecewise(*cases, (between(base, y, upper), True)),
        cdf=_cdf(base),
        support=_with_ends(support, lowest, support.high, (True, support.includes_high)) if is_new else support,
        known={
            **base.known,
            exact: "binary",
            upper: _with_ends(support, support.low, math.inf, (support.includes_low, True)),
        },
        where=sp.And(_where_unless(base, Eq(exact, 0)), (Eq(exact, 1) & ~open_below) | (Eq(exact, 0) & (y < upper))),
    )


def _cdf(base: Family) -> sp.Expr:
    """A cdf that is free of the flags shows that they only say how a value was observed."""
    return at_most(base, base.response) if base.cdf is None else whole_cdf(base)


def _where_unless(base: Family, is_censored: sp.Basic) -> sp.Basic:
    """A censoring limit may lie outside a support that moves."""
    fixed, moving = split_where(base)
    return sp.And(fixed, sp.Or(is_censored, moving))


def _restrict(base: Family, lower: Bound | None, upper: Bound | None) -> tuple[list[Any], dict[str, Any]]:
    """Give the two bounds as expressions, and the changes to the support, the known columns and `where`."""
    y, support, known, where = base.response, base.support, dict(base.known), _where(base)
    ends, bounds = [support.low, support.high], []
    for position, given in enumerate((lower, upper)):
        if isinstance(given, str):
            bounds.append(_new_symbol(base, given))
            known[bounds[-1]] = _with_ends(support, ends[0], ends[1]) if position == 0 else support
            where &= y <= bounds[-1] if position else y >= bounds[-1]
        elif given is None:
            bounds.append(None)
        elif isinstance(given, bool):
            raise DeclarationError(f"a bound is a number or the name of a new known column, not {given}")
        elif math.isfinite(given) and (not support.discrete or float(given).is_integer()):
            bounds.append(sp.Rational(str(given)))
            ends[position] = (max, min)[position](ends[position], float(given))
        else:
            raise DeclarationError(f"the bound {given} must be finite, and a whole number for a discrete family")
    if ends[0] >= ends[1]:
        raise DeclarationError(f"the bounds {lower} and {upper} leave nothing of the support {support.name!r} to model")
    if isinstance(lower, str) and upper is not None:
        where &= bounds[0] < bounds[1]
    closed = (support.includes_low or ends[0] > support.low, support.includes_high or ends[1] < support.high)
    return bounds, {"support": _with_ends(support, ends[0], ends[1], closed), "known": known, "where": where}


def _with_ends(support: Support, low: float, high: float, closed: tuple[bool, bool] | None = None) -> Support:
    """Give a support of the same kind with other ends. By default a finite lower end is included."""
    closed = closed or (math.isfinite(low), support.includes_high)
    name = f"{'whole numbers in ' * support.discrete}{'(['[closed[0]]}{low:g}, {high:g}{')]'[closed[1]]}"
    values = support.values and tuple(sorted(x for x in {*support.values, low} if low <= x <= high))
    result = Support(name, float(low), float(high), *closed, support.discrete, values)
    return next((named for named in NAMED_SUPPORTS.values() if replace(named, name=name) == result), result)


def _where(base: Family) -> sp.Basic:
    return sp.true if base.where is None else base.where


def _new_symbol(base: Family, name: str) -> sp.Symbol:
    if name in (base.response.name, *base.parameter_names, *base.known_names):
        raise DeclarationError(f"the family {base.name!r} already has a symbol named {name}")
    return sp.Symbol(name)

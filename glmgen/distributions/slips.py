"""Guess, from how a density's total varies, which slip was made in declaring it."""

from contextlib import suppress
from functools import lru_cache, partial

import numpy as np
import sympy as sp

from glmgen.arrays import Array
from glmgen.distributions.trial_rows import is_flag, trial_rows
from glmgen.kernels.stored import stored
from glmgen.model.family import Family, density_of, problem_of
from glmgen.model.features import seen_flag, uncensored

_POWERS = {1.0: "{}", 2.0: "{}**2", 0.5: "sqrt({})", 3.0: "{}**3"}
_CLOSE = 1e-5
_COMPARED_ROWS = 4
_STEP = sp.Rational(1, 10**7)


def likely_slip(family: Family, parameters: Array, known: Array, totals: Array) -> str:
    """One sentence, from some rows' parameters, known values and totals."""
    is_usable = np.isfinite(totals)
    if not is_usable.any():
        return "Check its support, and the signs of its exponents."
    rows, totals = np.hstack([parameters, known])[is_usable], totals[is_usable]
    return (
        _of_the_support(family, rows, totals)
        or _of_a_factor(family, rows, totals)
        or _of_a_dropped_case(family, rows, totals)
        or _in_general(family, totals)
    )


@lru_cache(maxsize=256)
def fault_in_cdf(family: Family) -> str:
    """A sentence, if a declared cdf does not rise at the rate of the declared density."""
    cdf, density = family.cdf, family.density
    if cdf is None or density is None or family.support.values or sp.Tuple(cdf, density).has(sp.Sum, sp.Integral):
        return ""
    if stored(("cdf agrees", sp.srepr((cdf, density)), problem_of(family).fingerprint), partial(_cdf_agrees, family)):
        return ""
    return (
        f"the cdf of {family.name!r} is not the total of its density, so censored rows and predictions are wrong. "
        "Correct one of them, or give only one."
    )


def _cdf_agrees(family: Family) -> bool:
    """At two rows and two responses, in SymPy's own numbers. A point with no real value says nothing."""
    support, y, (u, known) = family.support, family.response, trial_rows(family)
    start, side = (support.high, -1) if support.low == -np.inf and support.high < np.inf else (support.low, 1)
    distances = np.array([1.0, 2.0] if support.discrete else [0.37, 1.61])
    responses = side * distances + (start if np.isfinite(start) else 0)
    below, above = (1, 0) if support.discrete else (_STEP, _STEP)
    cdf, where = sp.S(family.cdf), sp.true if family.where is None else family.where
    for number in (0, len(u) // 2):
        inverses = (link.inverse(sp.Float(x, 30)) for link, x in zip(family.links.values(), u[number], strict=True))
        values = dict(zip(family.parameters, inverses, strict=True))
        values |= {symbol: sp.Rational(x) for symbol, x in zip(family.known, known[number].tolist(), strict=True)}
        for response in map(sp.Rational, responses[support.contains(responses) & (responses < support.high)].tolist()):
            with suppress(TypeError, ValueError, ArithmeticError):
                if not all(where.xreplace(values | {y: x}) for x in (response + above, response - below)):
                    continue
                high, low = (cdf.xreplace(values | {y: x}) for x in (response + above, response - below))
                rate = float(((high - low) / (above + below)).evalf(30))
                density = float(density_of(family).xreplace(values | {y: response}).evalf(30))
                if abs(rate - density) > 1e-3 * (1 + density):
                    return False
    return True


def _of_the_support(family: Family, rows: Array, totals: Array) -> str:
    """Counts that start one too early, or too late."""
    low = family.support.low
    if not family.support.discrete or not np.isfinite(low):
        return ""
    rows, totals = rows[:_COMPARED_ROWS], totals[:_COMPARED_ROWS]
    if np.allclose(totals - _masses_at(family, low, rows), 1, atol=_CLOSE):
        return f"It totals 1 without the value {low:g}, so its support seems to start at {low + 1:g}."
    if np.allclose(totals + _masses_at(family, low - 1, rows), 1, atol=_CLOSE):
        return f"It totals 1 with the value {low - 1:g}. Widen its support, or use glmgen.truncated(…, lower={low:g})."
    return ""


def _masses_at(family: Family, value: float, rows: Array) -> Array:
    symbols, masses = (*family.parameters, *family.known), np.full(len(rows), np.nan)
    for number, row in enumerate(rows.tolist()):
        values = {x: sp.Integer(v) if v.is_integer() else sp.Float(v) for x, v in zip(symbols, row, strict=True)}
        with suppress(TypeError, ValueError, ArithmeticError):
            if not density_of(family).has(sp.Sum, sp.Integral):
                masses[number] = float(density_of(family).xreplace(values | {family.response: sp.Integer(value)}))
    return masses


def _of_a_factor(family: Family, rows: Array, totals: Array) -> str:
    if len(totals) > 1 and _is_constant(totals):
        return f"A constant factor of 1/{totals[0]:.6g} is missing. That moves the log-likelihood, but no estimate."
    for name, values in zip((*family.parameter_names, *family.known_names), rows.T, strict=True):
        for power, spelling in _POWERS.items() if np.ptp(values) > 0 else ():
            for sign, factor in ((1, f"1/{spelling}"), (-1, spelling)):
                if _is_constant(ratios := totals / values ** (sign * power)):
                    constant = "" if abs(ratios[0] - 1) < _CLOSE else f", and one of 1/{ratios[0]:.6g},"
                    return (
                        f"A factor of {factor.format(name)}{constant} seems to be missing.{_dropped_case(family, sign)}"
                    )
    return ""


def _of_a_dropped_case(family: Family, rows: Array, totals: Array) -> str:
    for name, values in zip(family.parameter_names, rows.T, strict=False):
        if np.allclose(totals + values, 1, atol=_CLOSE):
            return f"It lacks a share of {name}.{_dropped_case(family, 1)}{_cure(family)}"
    return ""


def _in_general(family: Family, totals: Array) -> str:
    advice = "Its normalising constant seems to be wrong, or its support."
    others = [
        x.name for x, support in uncensored(family).known.items() if not is_flag(support) or not seen_flag(family)
    ]
    if others:
        advice += (
            f" If it is a joint density with {' and '.join(others)}, its estimates stand, but it cannot predict "
            f"{family.response} alone."
        )
    return advice + (_cure(family) if (totals < 1).all() else "")


def _dropped_case(family: Family, sign: int) -> str:
    y = family.response
    if sign < 0 or not (family.support.discrete or family.support.includes_low):
        return ""
    return f" Python makes {y} == 0 False, and a Piecewise then drops that case: write Eq({y}, 0)."


def _cure(family: Family) -> str:
    if family.support.discrete or np.isfinite(family.support.high):
        return ""
    return " If some never fail, declare it by survival=, so that censoring counts them."


def _is_constant(values: Array) -> bool:
    return bool(np.isfinite(values).all() and np.ptp(values) <= _CLOSE * abs(values[0]))

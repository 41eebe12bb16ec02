"""Functions that glmgen has no code for, applied to the data alone. The host computes them, as further columns.

SymPy defines them. SciPy is far quicker, and serves for fractions in each decade where it has been found to agree. So a
row's value never depends on which other rows there are.
"""

import math
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np
import sympy as sp

from glmgen.compiler.problem import Problem

Symbols = tuple[sp.Symbol, ...]

_POINTS_TO_COMPARE, _AGREEMENT = 16, 1e-13
# A value beyond e to this power, or below its inverse, is given by its log.
_LARGEST_LOG = 600
_LARGEST_INTEGER = 10_000
# SymPy sets and restores mpmath's global precision, which threads would leave changed.
_evaluating = threading.RLock()


def with_foreign(problem: Problem, columns: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The slots and the data, followed by two columns for each foreign function: a and b, for a·exp(b)."""
    data = dict(zip(problem.data, columns[len(problem.slots) :], strict=True))
    pairs = (_values(call, {x: data[x] for x in data if call.has(x)}) for call in problem.foreign)
    return [*columns, *(np.ascontiguousarray(column) for pair in pairs for column in pair.T)]


def evaluated(call: sp.Expr, values: dict[sp.Symbol, sp.Expr], digits: int) -> sp.Expr:
    with _evaluating:
        return call.xreplace(values).evalf(digits)


def _values(call: sp.Expr, data: dict[sp.Symbol, np.ndarray]) -> np.ndarray:
    symbols = tuple(data)
    rows, copies = _distinct(np.column_stack(list(data.values())).astype(float))
    found = np.column_stack([_where_trusted(call, symbols, rows), np.zeros(len(rows))])
    with np.errstate(all="ignore"):
        for row in np.flatnonzero(~(abs(np.log(abs(found[:, 0]))) < _LARGEST_LOG)):
            found[row] = _exact(call, symbols, tuple(rows[row].tolist()))
    return found[copies]


def _distinct(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, copies = np.unique(table[:, 0] if table.shape[1] == 1 else table, axis=0, return_inverse=True)
    return rows.reshape(len(rows), table.shape[1]), copies.ravel()


def _where_trusted(call: sp.Expr, symbols: Symbols, rows: np.ndarray) -> np.ndarray:
    """SciPy's values, and NaN elsewhere. Whole numbers are few, and some functions have no others."""
    found, is_whole = np.full(len(rows), np.nan), rows == np.floor(rows)
    chosen = np.flatnonzero(np.isfinite(rows).all(axis=1) & ~is_whole.all(axis=1))
    with np.errstate(divide="ignore"):
        decades = np.sign(rows) * 10.0 ** np.floor(np.log10(abs(rows)))
    cells, owners = _distinct(np.hstack([np.where(is_whole, rows, decades), is_whole])[chosen])
    for number, cell in enumerate(cells):
        if _agrees(call, symbols, tuple(cell.tolist())):
            own = chosen[owners == number]
            found[own] = _in_scipy(call, symbols)(rows[own])
    return found


@lru_cache(maxsize=10_000)
def _agrees(call: sp.Expr, symbols: Symbols, cell: tuple[float, ...]) -> bool:
    """A cell has, for each symbol, a whole number or the start of a decade, and then flags that say which."""
    starts, is_whole = np.split(np.array(cell), 2)
    factors = np.random.default_rng(0).uniform(1, 10, (_POINTS_TO_COMPARE, len(symbols)))
    points = starts * np.where(is_whole, 1, factors)
    with suppress(NameError, TypeError, ValueError, NotImplementedError):
        quick, beside = (_in_scipy(call, symbols)(points * np.where(is_whole, 1, k)) for k in (1, 1 + 1e-8))
        exact = (_exact(call, symbols, tuple(point)) for point in points.tolist())
        true = np.array([value if log == 0 else math.nan for value, log in exact])
        # Near a zero, the rounding of the argument alone moves a value by more than its own digits.
        return bool((abs(quick - true) <= _AGREEMENT * (abs(true) + 1e8 * abs(beside - quick))).all())
    return False


@lru_cache(maxsize=64)
def _in_scipy(call: sp.Expr, symbols: Symbols) -> Callable[[np.ndarray], np.ndarray]:
    function = sp.lambdify(symbols, call, ["scipy", "numpy"])

    def values(rows: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = function(*rows.T)
        return np.where(np.imag(found) == 0, np.real(found), np.nan)

    return values


@lru_cache(maxsize=100_000)
def _exact(call: sp.Expr, symbols: Symbols, row: tuple[float, ...]) -> tuple[float, float]:
    if not np.isfinite(row).all():
        return math.nan, 0.0
    numbers = (sp.Integer(x) if x.is_integer() and abs(x) <= _LARGEST_INTEGER else sp.Float(x, 30) for x in row)
    with _evaluating, suppress(TypeError, ValueError, ArithmeticError):
        value = evaluated(call, dict(zip(symbols, numbers, strict=True)), 30)
        if not (value.is_Number and value.is_finite):
            return math.nan, 0.0
        log = 0.0 if value.is_zero else float(sp.log(abs(value)))
        return (float(value), 0.0) if abs(log) < _LARGEST_LOG else (float(sp.sign(value)), log)
    return math.nan, 0.0

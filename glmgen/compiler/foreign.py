"""Functions that glmgen has no code for, applied to the data alone. The host computes them, as further columns."""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np
import sympy as sp

from glmgen.compiler.problem import Problem

_FEW_ROWS, _ROWS_TO_COMPARE = 200, 12


def with_foreign(problem: Problem, columns: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The slots and the data, followed by each foreign function's values."""
    data = dict(zip(problem.data, columns[len(problem.slots) :], strict=True))
    return [*columns, *(_values(call, {x: data[x] for x in data if call.has(x)}) for call in problem.foreign)]


def _values(call: sp.Expr, data: dict[sp.Symbol, np.ndarray]) -> np.ndarray:
    """SymPy defines them. SciPy is used for many rows, if it agrees on a few."""
    symbols, table = tuple(data), np.column_stack(list(data.values())).astype(float)
    rows, copies = (
        np.unique(table, axis=0, return_inverse=True)
        if len(symbols) > 1
        else np.unique(table[:, 0], return_inverse=True)
    )
    rows = rows.reshape(len(rows), len(symbols))

    def exactly(some: np.ndarray) -> np.ndarray:
        return np.array([_exact(call, symbols, tuple(row)) for row in some.tolist()])

    if len(rows) > _FEW_ROWS:
        with suppress(NameError, TypeError, ValueError, NotImplementedError), np.errstate(all="ignore"):
            quick, some = _in_scipy(call, symbols)(*rows.T), np.linspace(0, len(rows) - 1, _ROWS_TO_COMPARE, dtype=int)
            quick = np.where(np.imag(quick) == 0, np.real(quick), np.nan)
            if np.allclose(quick[some], exactly(rows[some]), rtol=1e-13, atol=0, equal_nan=True):
                return quick[copies.ravel()]
    return exactly(rows)[copies.ravel()]


@lru_cache(maxsize=64)
def _in_scipy(call: sp.Expr, symbols: tuple[sp.Symbol, ...]) -> sp.Lambda:
    return sp.lambdify(symbols, call, ["scipy", "numpy"])


@lru_cache(maxsize=100_000)
def _exact(call: sp.Expr, symbols: tuple[sp.Symbol, ...], row: tuple[float, ...]) -> float:
    if not np.isfinite(row).all():
        return np.nan
    numbers = (sp.Integer(x) if x.is_integer() and abs(x) <= 10_000 else sp.Float(x, 30) for x in row)
    try:
        return float(call.xreplace(dict(zip(symbols, numbers, strict=True))).evalf(30))
    except (TypeError, ValueError, ArithmeticError):
        return np.nan

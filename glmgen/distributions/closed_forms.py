"""A formula in a family's symbols, as a function of the predictors and the data."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import sympy as sp
from scipy.special import betainc

from glmgen.arrays import Array
from glmgen.compiler.vocabulary import uses_loops
from glmgen.errors import DeclarationError
from glmgen.kernels.compiling import compile_values
from glmgen.model.family import Family

_LOWER, _UPPER, _BETA = map(sp.Function, ("gammainc", "gammaincc", "incomplete_beta"))
# SciPy's regularised forms stay finite where Γ(a) alone overflows. SymPy would print the beta's with no brackets.
_IN_SCIPY: dict[type, Callable[..., sp.Expr]] = {
    sp.lowergamma: lambda a, x: _LOWER(a, x) * sp.gamma(a),
    sp.uppergamma: lambda a, x: _UPPER(a, x) * sp.gamma(a),
    sp.betainc_regularized: lambda a, b, low, high: _BETA(a, b, high) - (0 if low == 0 else _BETA(a, b, low)),
    sp.betainc: lambda a, b, low, high: (_BETA(a, b, high) - _BETA(a, b, low)) * sp.beta(a, b),
}


def closed_form(family: Family, formula: sp.Expr, gradients: bool = False) -> Callable[..., list[Array]]:
    """As `compile_values`, but with SciPy for special functions, whose values alone it finds faster."""
    if not uses_loops(formula) or gradients or formula.has(sp.Sum, sp.Integral, sp.hyper):
        with suppress(DeclarationError):
            return compile_values(family, [formula], gradients)
    expressions = [formula, *(formula.diff(p) for p in family.parameters if gradients)]
    for function, spelling in _IN_SCIPY.items():
        expressions = [e.replace(function, spelling) for e in expressions]
    symbols, count = (*family.parameters, family.response, *family.known), len(family.links)
    evaluate = sp.lambdify(symbols, expressions, [{_BETA.name: betainc}, "scipy", "numpy"], dummify=True)
    links = compile_values(family, family.parameters, gradients)

    def values(u: Array, y: Any, known: Mapping[str, Any]) -> list[Array]:
        data = [np.nan if y is None else y, *(known.get(name, np.nan) for name in family.known_names)]
        linked = links(u, None, {})
        with np.errstate(all="ignore"):
            found = evaluate(*linked[:: 1 + count * gradients], *data)
            value, *slopes = (np.full(len(u), np.real(x), float) for x in found)
            return [value, *(slope * link for slope, link in zip(slopes, linked[1 :: 2 + count], strict=False))]

    return values

"""Undo the transformation that a formula applies to its response, as in log(y) ~ x."""

import ast
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from glmgen.arrays import Array
from glmgen.errors import DataError
from glmgen.inference.quantities import Quantity


class _Inverse(NamedTuple):
    """The function takes complex numbers, whose imaginary parts carry its slope. Its values are above `low`."""

    function: Callable[[Any], Any]
    low: float = -np.inf


def _root(power: float) -> _Inverse:
    return _Inverse(lambda x: np.where(np.real(x) > 0, x, np.nan) ** (1 / power), 0.0)


_OF_FUNCTIONS = {
    "I": _Inverse(lambda x: x),
    "log": _Inverse(np.exp, 0.0),
    "log2": _Inverse(lambda x: 2**x, 0.0),
    "log10": _Inverse(lambda x: 10**x, 0.0),
    "log1p": _Inverse(np.expm1, -1.0),
    "sqrt": _root(0.5),
    "exp": _Inverse(lambda x: np.log(np.where(np.real(x) > 0, x, np.nan))),
}
_STEP = 1e-30


def on_the_responses_scale(mean: Quantity, response: str, u: Array) -> Quantity:
    """`response` is as the formula spells it. `u` has the predictors at which the result must exist."""
    inverses = _inverses(response)
    if not inverses:
        return mean

    def undone(values: Any) -> Any:
        for inverse in inverses:
            values = inverse.function(values)
        return values

    def slopes(u: Array) -> Array:
        return undone(mean.values(u) + 1j * _STEP).imag[:, None] / _STEP * mean.slopes(u)

    with np.errstate(all="ignore"):
        if (np.isnan(undone(mean.values(u))) & ~np.isnan(mean.values(u))).any():
            raise DataError(f"a mean of {response} is outside the values that it can take, so it cannot be undone")
    return Quantity(mean.label, lambda u: undone(mean.values(u)), slopes, inverses[-1].low)


def _inverses(response: str) -> list[_Inverse]:
    """From the outermost step inward."""
    try:
        node = ast.parse(response.replace("^", "**"), mode="eval").body
    except SyntaxError:  # It is a column's name.
        return []
    match node:
        case ast.Call(ast.Name("cbind")):
            return []
        case ast.Call(ast.Name("Surv"), [_, time, _] | [time, *_]):
            node = time
    found = []
    while not isinstance(node, ast.Name):
        if (step := _outermost(node)) is None:
            raise DataError(
                f"{response} cannot be undone. That takes logs, roots, powers and arithmetic on one column."
            )
        node, inverse = step
        found += [] if inverse is _OF_FUNCTIONS["I"] else [inverse]
    return found


def _outermost(node: ast.expr) -> tuple[ast.expr, _Inverse] | None:
    """What an operation is applied to, and its inverse."""
    match node:
        case ast.Call(ast.Name(name) | ast.Attribute(ast.Name(), name), [inner], []) if name in _OF_FUNCTIONS:
            return inner, _OF_FUNCTIONS[name]
        case ast.UnaryOp(ast.USub(), inner):
            return inner, _Inverse(np.negative)
        case ast.BinOp(left, operation, right):
            first, second = _number(left), _number(right)
            if second is not None and (inverse := _before_a_number(operation, second)):
                return left, inverse
            if first is not None and (inverse := _after_a_number(first, operation)):
                return right, inverse
    return None


def _before_a_number(operation: ast.operator, number: float) -> _Inverse | None:
    return {
        ast.Add: _Inverse(lambda x: x - number),
        ast.Sub: _Inverse(lambda x: x + number),
        ast.Mult: _Inverse(lambda x: x / number),
        ast.Div: _Inverse(lambda x: x * number),
        ast.Pow: _root(number),
    }.get(type(operation))


def _after_a_number(number: float, operation: ast.operator) -> _Inverse | None:
    return {
        ast.Add: _Inverse(lambda x: x - number),
        ast.Sub: _Inverse(lambda x: number - x),
        ast.Mult: _Inverse(lambda x: x / number),
        ast.Div: _Inverse(lambda x: number / x),
    }.get(type(operation))


def _number(node: ast.expr) -> float | None:
    match node:
        case ast.Constant(int() | float() as value):
            return float(value)
        case ast.UnaryOp(ast.USub(), inner) if (number := _number(inner)) is not None:
            return -number
        case ast.BinOp(left, ast.Div(), right) if (top := _number(left)) is not None and (bottom := _number(right)):
            return top / bottom
    return None

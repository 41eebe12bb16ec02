"""The derivative of each function that a term can hold.

A rule takes each argument with its slope, which is None where that is 0 for every row, and gives the result's slope.
"""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from glmgen.arrays import Array
from glmgen.formula.arithmetic import doubles, truth
from glmgen.formula.smooths import margin_values
from glmgen.formula.spline_pieces import pieces_of, pieces_of_transform
from glmgen.formula.transforms import SPLINES
from glmgen.formula.values import Value

Slope = Array | None


class Dual(NamedTuple):
    """The slope of several columns has a row for each."""

    value: Value
    slope: Slope = None

    @property
    def x(self) -> Any:
        return doubles(self.value)

    def times(self, factor: Callable[[], Any]) -> Slope:
        """The chain rule. A slope of 0 stays so, even where the factor is infinite."""
        return None if self.slope is None else np.where(self.slope == 0, 0.0, self.slope * factor())


def added(*slopes: Slope) -> Slope:
    present = [slope for slope in slopes if slope is not None]
    return reduce(np.add, present) if present else None


_OF_ONE: dict[str, Callable[[Any], Any]] = {
    "positive": lambda x: 1.0,
    "negative": lambda x: -1.0,
    "abs": np.sign,
    "square": lambda x: 2 * x,
    "sqrt": lambda x: 0.5 / np.sqrt(x),
    "cbrt": lambda x: 1 / (3 * np.cbrt(x) ** 2),
    "reciprocal": lambda x: -1 / x**2,
    "exp": np.exp,
    "expm1": np.exp,
    "exp2": lambda x: np.log(2) * np.exp2(x),
    "exp10": lambda x: np.log(10) * 10.0**x,
    "log2": lambda x: 1 / (np.log(2) * x),
    "log10": lambda x: 1 / (np.log(10) * x),
    "log1p": lambda x: 1 / (1 + x),
    "logit": lambda p: 1 / (p * (1 - p)),
    "expit": lambda x: 1 / (2 + 2 * np.cosh(x)),
    "sin": np.cos,
    "cos": lambda x: -np.sin(x),
    "tan": lambda x: np.cos(x) ** -2,
    "arcsin": lambda x: (1 - x**2) ** -0.5,
    "arccos": lambda x: -((1 - x**2) ** -0.5),
    "arctan": lambda x: 1 / (1 + x**2),
    "sinh": np.cosh,
    "cosh": np.sinh,
    "tanh": lambda x: np.cosh(x) ** -2,
    "arcsinh": lambda x: (x**2 + 1) ** -0.5,
    "arccosh": lambda x: (x**2 - 1) ** -0.5,
    "arctanh": lambda x: 1 / (1 - x**2),
    "deg2rad": lambda x: np.pi / 180,
    "radians": lambda x: np.pi / 180,
    "as_numeric": lambda x: 1.0,
}


def _share_of_the_larger(a: Any, b: Any) -> Any:
    """At a tie, the mean of the slopes on the two sides."""
    return (1 + np.sign(a - b)) / 2


_POWER = (lambda a, b: np.where(b == 0, 0.0, b * a ** (b - 1.0)), lambda a, b: np.where(a == 0, 0.0, a**b * np.log(a)))
# In the first argument, and in the second.
_OF_TWO: dict[str, tuple[Callable[[Any, Any], Any], ...]] = {
    "add": (lambda a, b: 1.0, lambda a, b: 1.0),
    "subtract": (lambda a, b: 1.0, lambda a, b: -1.0),
    "multiply": (lambda a, b: b, lambda a, b: a),
    "divide": (lambda a, b: 1 / b, lambda a, b: -a / b**2),
    "mod": (lambda a, b: 1.0, lambda a, b: -np.floor(a / b)),
    "power": _POWER,
    "caret": _POWER,
    "hypot": (lambda a, b: a / np.hypot(a, b), lambda a, b: b / np.hypot(a, b)),
    "arctan2": (lambda a, b: b / (a**2 + b**2), lambda a, b: -a / (a**2 + b**2)),
    "logaddexp": (lambda a, b: 1 / (1 + np.exp(b - a)), lambda a, b: 1 / (1 + np.exp(a - b))),
    "maximum": (_share_of_the_larger, lambda a, b: _share_of_the_larger(b, a)),
    "minimum": (lambda a, b: _share_of_the_larger(b, a), _share_of_the_larger),
}


def _of_one(name: str, a: Dual) -> Slope:
    return a.times(lambda: _OF_ONE[name](a.x))


def _of_two(name: str, a: Dual, b: Dual) -> Slope:
    first, second = _OF_TWO[name]
    return added(a.times(lambda: first(a.x, b.x)), b.times(lambda: second(a.x, b.x)))


def _log(x: Dual, base: Dual | None = None) -> Slope:
    if base is None or base.value is None:
        return x.times(lambda: 1 / x.x)
    divisor = np.log(base.x)
    return added(x.times(lambda: 1 / (divisor * x.x)), base.times(lambda: -np.log(x.x) / (divisor**2 * base.x)))


def _clip(x: Dual, lower: Dual | None = None, upper: Dual | None = None) -> Slope:
    values, slope = x.x, x.slope
    for bound, sign in ((lower, 1), (upper, -1)):
        if bound is not None and bound.value is not None:
            share = _share_of_the_larger(sign * values, sign * bound.x)
            slope = added(
                None if slope is None else share * slope, None if bound.slope is None else (1 - share) * bound.slope
            )
            values = np.where(share > 0, values, bound.x)
    return slope


def _chosen(is_first: Any, first: Dual, second: Dual) -> Slope:
    if first.slope is None and second.slope is None:
        return None
    return np.where(is_first, *(0.0 if each.slope is None else each.slope for each in (first, second)))


def _fill_missing(x: Dual, value: Dual | None = None) -> Slope:
    return _chosen(~np.isnan(x.x), x, value or Dual(0.0))


def _flat(*arguments: Dual, **keywords: Dual) -> None:
    """It moves only by steps."""


RULES: dict[str, Callable[..., Slope]] = {
    **{name: partial(_of_one, name) for name in _OF_ONE},
    **{name: partial(_of_two, name) for name in _OF_TWO},
    **dict.fromkeys(("floor", "ceil", "trunc", "round", "sign", "floor_divide", "digitize", "as_integer"), _flat),
    "log": _log,
    "clip": _clip,
    "where": lambda condition, if_true, if_false: _chosen(truth(condition.value) == 1, if_true, if_false),
    "fill_missing": _fill_missing,
    "convert": lambda x, kind: x.slope if kind.value == "float" else None,
}


def of_transform(name: str, x: Dual, options: Mapping[str, Any], state: Mapping[str, Any]) -> Slope:
    """Of any but a smooth."""
    if name == "poly":
        return x.times(lambda: _of_polynomials(x.x, int(options["degree"]), options["raw"], state))
    if name in SPLINES:
        is_flat_outside = options.get("extrapolation") in ("clip", "zero")
        is_inside = (x.x >= state["lower_bound"]) & (x.x <= state["upper_bound"]) if is_flat_outside else True
        return x.times(lambda: pieces_of_transform(name, options, state).slopes(x.x) * is_inside)
    scale = np.asarray(1.0 if state.get("scale") is None else state["scale"], float)
    return x.times(lambda: 1 / (scale[:, None] if scale.ndim else scale))


def _of_polynomials(x: Array, degree: int, is_raw: bool, state: Mapping[str, Any]) -> Array:
    if is_raw:
        return np.array([(k + 1) * x**k for k in range(degree)])
    norms, values, slopes = state["norms2"], [0 * x, 1 + 0 * x], [0 * x, 0 * x]
    for k in range(degree):
        centred, ratio = x - state["alpha"][k], norms[k] / norms[k - 1] if k else 0.0
        slopes.append(values[-1] + centred * slopes[-1] - ratio * slopes[-2])
        values.append(centred * values[-1] - ratio * values[-2])
    return np.array([slope / np.sqrt(norms[k]) for k, slope in enumerate(slopes[2:], 1)])


def of_smooth(variables: list[Dual], state: Mapping[str, Any]) -> Slope:
    """By the product rule, over its margins."""
    values, slope = np.ones((1, len(variables[0].x))), None
    for margin, variable in zip(state["margins"], variables, strict=False):
        basis = partial(margin_values, margin)
        own, pieces = basis(variable.x), pieces_of(basis, np.array(margin["knots"]), 3, margin["is_cyclic"])
        own_slope = variable.times(partial(pieces.slopes, variable.x))
        slope = added(
            None if slope is None else _tensor(slope, own), None if own_slope is None else _tensor(values, own_slope)
        )
        values = _tensor(values, own)
    return slope


def _tensor(left: Array, right: Array) -> Array:
    return (left[:, None] * right).reshape(-1, left.shape[1])

"""The elastic net, as a user asks for it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from glmgen.arrays import Array, Mask, readable
from glmgen.errors import DataError
from glmgen.expander import Expansion, Likelihood
from glmgen.pickling import recorded_fields
from glmgen.solve.aliasing import NonFiniteDesignError
from glmgen.wording import suggestion

Places = Callable[[], Mapping[str, Sequence[int]]]


@dataclass(frozen=True, eq=False)
class ElasticNet:
    """Minimise the mean of -log p(y), plus alpha·Σ w·(l1_ratio·|b| + (1 - l1_ratio)·b²/2) over the slopes.

    Args:
        alpha: The strength.
        l1_ratio: 1 is the lasso, and 0 is ridge regression.
        standardize: b is per standard deviation of its column. `coef` is in the data's units either way.
        weights: w: a number, one for each coefficient, or a dict by the name of a coefficient or a term. 0 leaves a
            slope free. They are not rescaled.
        lower: Bounds on the slopes, given likewise. A bound that is given by name may also be an intercept's.
        upper: Likewise.
    """

    alpha: float
    l1_ratio: float = 1.0
    standardize: bool = True
    _: KW_ONLY
    weights: Any = 1.0
    lower: Any = -np.inf
    upper: Any = np.inf

    __reduce__ = recorded_fields

    def __post_init__(self) -> None:
        if not (isinstance(self.alpha, int | float | np.number) and 0 <= self.alpha < np.inf):
            raise DataError(f"alpha must be a number, 0 or more, not {self.alpha!r}. For many, use fit_path.")
        if not (isinstance(self.l1_ratio, int | float | np.number) and 0 <= self.l1_ratio <= 1):
            raise DataError(f"l1_ratio must lie between 0 and 1, not {self.l1_ratio!r}")


class Costs(NamedTuple):
    """For each column, at alpha = 1: the multipliers of |β| and β²/2 in log-likelihood units, and its bounds.

    `as_lasso` is what `absolute` would be if the whole penalty were on |β|.
    """

    absolute: Array
    squared: Array
    lower: Array
    upper: Array
    as_lasso: Array

    @property
    def is_free(self) -> Mask:
        return (self.absolute == 0) & (self.squared == 0) & (self.lower == -np.inf) & (self.upper == np.inf)

    def of(self, columns: Any) -> "Costs":
        return Costs(*(values[columns] for values in self))

    def times(self, factor: float) -> "Costs":
        absolute, squared, lower, upper, as_lasso = self
        return Costs(factor * absolute, factor * squared, lower, upper, factor * as_lasso)

    def at(self, beta: Array) -> float:
        return float(self.absolute @ np.abs(beta) + self.squared @ beta**2 / 2)

    def allows(self, beta: Array) -> bool:
        """Whether it is within the bounds, but for rounding."""
        excess = np.abs(np.clip(beta, self.lower, self.upper) - beta)
        return not (excess > 1e-14 * np.abs(beta) + 1e-15 * np.abs(beta).max()).any()


def column_costs(net: ElasticNet, model: Likelihood, shown: Mask, places: Places) -> Costs:
    """`places` gives the columns that each name stands for. A constant column, and a hidden one, is not a slope."""
    total = model.total_weight()
    means, squares = model.total(lambda part: part.assemble(1.0)[0]) / total, model.squares() / total
    if not np.isfinite(squares).all():
        raise NonFiniteDesignError
    variances = squares - means**2
    for column in np.flatnonzero((variances < 1e-6 * squares) & (variances != 0)):  # Its centre has taken the digits.
        variances[column] = model.total(partial(_centred_squares, int(column), means[column])) / total
    is_slope = shown & ((variances > 1e-24 * squares) | (squares == 0))
    scales = np.sqrt(np.where(squares == 0, 1.0, variances)) if net.standardize else np.ones(model.size)
    weights, lower, upper = (
        _for_each(getattr(net, name), name, free, default, is_slope, shown, places)
        for name, free, default in (("weights", 0.0, 1.0), ("lower", -np.inf, -np.inf), ("upper", np.inf, np.inf))
    )
    if not (weights >= 0).all() or not (lower <= upper).all() or np.isinf(lower[lower == upper]).any():
        raise DataError("the weights of an elastic net must be 0 or more, and no lower bound may exceed its upper one")
    lower, upper = (np.where(weights == np.inf, 0.0, bound) for bound in (lower, upper))
    weights = total * np.where(is_slope & (weights < np.inf), weights, 0.0)
    absolute = weights * scales
    return Costs(net.l1_ratio * absolute, (1 - net.l1_ratio) * absolute * scales, lower, upper, absolute)


def _centred_squares(column: int, mean: float, part: Expansion) -> float:
    return part.weights @ (part.moves(np.eye(1, part.size, column)[0]).sum(axis=1) - mean) ** 2


def _for_each(given: Any, name: str, free: float, default: float, is_slope: Mask, shown: Mask, places: Places) -> Array:
    values = np.where(is_slope, default, free)
    if hasattr(given, "items"):
        named = places()
        for key, value in given.items():
            if key not in named:
                raise DataError(f"{name}= names {key!r}, which is no coefficient or term. {suggestion(key, named)}")
            values[list(named[key])] = float(readable(value, name))
    elif (array := readable(given, name)).ndim == 0:
        values[is_slope] = array
    elif array.shape == (shown.sum(),):
        values[shown] = array
    else:
        raise DataError(f"{name}= has shape {array.shape}, but the model has {shown.sum()} coefficients")
    return values

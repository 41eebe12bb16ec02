"""The bases of `s` and `te`: cubic splines, turned so that every penalty is diagonal and the first column is 1."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from glmgen.arrays import Array
from glmgen.errors import DataError
from glmgen.formula.limits import MOST_TRANSFORM_COLUMNS, check_limit, check_room


def smooth(
    x: Array, k: int = 10, bs: str = "cr", knots: Any = None, by: Any = None, *, _state: dict[str, Any]
) -> dict[int, Array]:
    """`knots` are all of them, or the two ends, which for a cyclic basis set the period."""
    return _basis([x], [k], [bs], [knots], _state)


def tensor(
    x: Array,
    z: Array,
    w: Any = None,
    k: Any = 5,
    bs: Any = "cr",
    knots: Any = None,
    by: Any = None,
    *,
    _state: dict[str, Any],
) -> dict[int, Array]:
    """`k`, `bs` and `knots` may have an item for each variable."""
    variables = [x, z] if w is None else [x, z, w]
    if not all(isinstance(each, np.ndarray) for each in variables):
        raise DataError("te needs two or three columns, and then k= by name")
    options = [
        list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * len(variables)
        for given in (k, bs, knots)
    ]
    if any(len(given) != len(variables) for given in options):
        raise DataError("a list for k, bs or knots needs an item for each variable")
    return _basis(variables, options[0], options[1], options[2], _state)


SMOOTHS: dict[str, Callable[..., Any]] = {"s": smooth, "te": tensor}


def _basis(
    variables: list[Array], sizes: list[Any], kinds: list[Any], knots: list[Any], state: dict[str, Any]
) -> dict[int, Array]:
    if "margins" not in state:
        if not all(isinstance(k, int | float | np.number) and float(k).is_integer() for k in sizes):
            raise DataError("k must be a whole number. For a smooth of two variables, write te(x, z).")
        check_limit(int(math.prod(sizes)), MOST_TRANSFORM_COLUMNS, "the columns of a smooth", "Lower k.")
        state["margins"] = [
            _margin(x, int(k), bs, own) for x, k, bs, own in zip(variables, sizes, kinds, knots, strict=True)
        ]
    check_room(len(variables[0]), math.prod(len(margin["penalty"]) for margin in state["margins"]), "a smooth")
    margins = [margin_values(margin, x) for margin, x in zip(state["margins"], variables, strict=True)]
    columns = reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[1]), margins)
    if "centres" not in state:
        state["centres"] = [0.0, *columns[1:].mean(axis=1).tolist()]
    columns -= np.array(state["centres"])[:, None]
    return dict(enumerate(columns))


def penalty_diagonals(state: Mapping[str, Any]) -> Array:
    """A row for each variable, and a column for each of the basis's."""
    sizes = [np.array(margin["penalty"], float) for margin in state["margins"]]
    return np.array([grid.ravel() for grid in np.meshgrid(*sizes, indexing="ij")])


def spline_of(margin: Mapping[str, Any]) -> Any:
    return _spline(margin["knots"], np.array(margin["values"]), margin["is_cyclic"])


def _spline(knots: Sequence[float] | Array, values: Array, is_cyclic: bool) -> Any:
    from scipy.interpolate import CubicSpline

    return CubicSpline(
        knots, np.vstack([values, values[:1]]) if is_cyclic else values, bc_type="periodic" if is_cyclic else "natural"
    )


def _margin(x: Array, k: int, bs: str, given: Any) -> dict[str, Any]:
    if bs not in ("cr", "cc"):
        raise DataError(f"bs must be 'cr', or 'cc' for a cyclic smooth, not {bs!r}")
    if not np.isfinite(x).all():
        raise DataError(f"its variable is {x[~np.isfinite(x)][0]} in some row")
    is_cyclic, knots = bs == "cc", None if given is None else np.sort(np.ravel(given).astype(float))
    if knots is None or len(knots) == 2:
        distinct = np.unique(x if knots is None else np.r_[knots, x[(x > knots[0]) & (x < knots[1])]])
        if k > len(distinct):
            raise DataError(f"k is {k}, but there are only {len(distinct)} distinct values. Lower k.")
        knots = np.interp(np.linspace(0, len(distinct) - 1, max(k, 0)), np.arange(len(distinct)), distinct)
    if len(knots) < 3 + is_cyclic or not (np.diff(knots) > 0).all():
        raise DataError(f"it needs at least {3 + is_cyclic} knots, all different")
    # The second derivative is straight between knots, so Gauss's rule of two points integrates its square exactly.
    count, scaled = len(knots) - is_cyclic, (knots - knots[0]) / (knots[-1] - knots[0])
    points = (scaled[:-1, None] + np.diff(scaled)[:, None] * (0.5 + np.array([-1, 1]) / math.sqrt(12))).ravel()
    root = np.sqrt(np.diff(scaled).repeat(2) / 2)[:, None] * _spline(scaled, np.eye(count), is_cyclic)(points, 2)
    free = np.vander(scaled[:count], 2 - is_cyclic, increasing=True)
    turn = np.linalg.qr(free, mode="complete")[0]
    _, sizes, rest = np.linalg.svd(root @ turn[:, free.shape[1] :], full_matrices=False)
    values = np.c_[turn[:, : free.shape[1]], turn[:, free.shape[1] :] @ rest[::-1].T] * math.sqrt(count)
    values *= np.where(values[-1] < 0, -1, 1)
    values[:, 0] = 1
    penalty = [0.0] * free.shape[1] + (sizes[::-1] ** 2).tolist()
    return {"knots": knots.tolist(), "values": values.tolist(), "penalty": penalty, "is_cyclic": is_cyclic}


def margin_values(margin: Mapping[str, Any], x: Array) -> Array:
    """A row for each column. Beyond its knots a spline that is not cyclic is straight."""
    spline, ends = spline_of(margin), margin["knots"]
    inside = x if margin["is_cyclic"] else np.clip(x, ends[0], ends[-1])
    values = spline(inside)
    if (is_beyond := np.abs(x - inside) > 0).any():
        values[is_beyond] += (x - inside)[is_beyond, None] * spline(inside[is_beyond], 1)
    return np.ascontiguousarray(values.T)

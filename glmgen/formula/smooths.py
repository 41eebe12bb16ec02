"""The bases of `s`, `te` and `ti`: cubic splines, turned so that penalties are diagonal and the first column is 1."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce, wraps
from typing import Any

import numpy as np

from glmgen.arrays import Array
from glmgen.errors import DataError
from glmgen.formula.limits import MOST_TRANSFORM_COLUMNS, check_limit, check_room

_OTHER_BASES = {
    "re": "Write a random effect as (1 | g), or (0 + x | g).",
    "fs": "For a curve in each group, write s(x, by=g) + (1 | g).",
    "cp": "Write bs='cc'.",
}


def smooth(
    x: Array,
    k: int = 10,
    bs: str = "cr",
    knots: Any = None,
    by: Any = None,
    sp: Any = None,
    *,
    _state: dict[str, Any],
) -> dict[int, Array]:
    """`knots` are all of them, or the two ends, which for a cyclic basis set the period."""
    return _basis([x], [k], [bs], [knots], sp, _state)


def tensor(
    x: Array,
    z: Any = None,
    w: Any = None,
    k: Any = 5,
    bs: Any = "cr",
    knots: Any = None,
    by: Any = None,
    sp: Any = None,
    *,
    _state: dict[str, Any],
) -> dict[int, Array]:
    """`k`, `bs`, `knots` and `sp` may have an item for each variable."""
    variables = [each for each in (x, z, w) if each is not None]
    if not all(isinstance(each, np.ndarray) for each in variables):
        raise DataError("it needs up to three columns, and then k= by name")
    options = [
        list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * len(variables)
        for given in (k, bs, knots)
    ]
    if any(len(given) != len(variables) for given in options):
        raise DataError("a list for k, bs or knots needs an item for each variable")
    return _basis(variables, options[0], options[1], options[2], sp, _state)


@wraps(tensor)
def interaction(*arguments: Any, _state: dict[str, Any], **options: Any) -> dict[int, Array]:
    """A tensor product of centred margins. The term leaves out its `main_effects`."""
    if _state:
        return tensor(*arguments, **options, _state=_state)
    columns = tensor(*arguments, **options, _state=_state)
    means = np.add(_state["centres"], [column.mean() for column in columns.values()])
    _state |= {"is_interaction": True, "centres": [0.0] * len(columns)}
    centre(_state, means)
    return tensor(*arguments, **options, _state=_state)


SMOOTHS: dict[str, Callable[..., Any]] = {"s": smooth, "te": tensor, "ti": interaction}


def centre(state: dict[str, Any], means: Sequence[float] | Array) -> None:
    """Take from the columns the means that they now have. An interaction has its margins centred instead."""
    if not state.get("is_interaction"):
        state["centres"] = [0.0, *np.add(state["centres"], means)[1:].tolist()]
        return
    table = np.reshape(means, _shape(state))
    for axis, margin in enumerate(state["margins"]):
        own = np.moveaxis(table, axis, 0).reshape(table.shape[axis], -1)[:, 0]
        margin["values"] = (np.array(margin["values"]) - np.r_[0, own[1:]]).tolist()


def main_effects(state: Mapping[str, Any]) -> frozenset[int]:
    """The columns of an interaction's basis that are constant in some variable."""
    if not state.get("is_interaction"):
        return frozenset()
    return frozenset(np.flatnonzero((np.indices(_shape(state)) == 0).any(axis=0)).tolist())


def _shape(state: Mapping[str, Any]) -> list[int]:
    return [len(margin["penalty"]) for margin in state["margins"]]


def _basis(
    variables: list[Array], sizes: list[Any], kinds: list[Any], knots: list[Any], sp: Any, state: dict[str, Any]
) -> dict[int, Array]:
    if "margins" not in state:
        if not all(isinstance(k, int | float | np.number) and float(k).is_integer() for k in sizes):
            raise DataError("k must be a whole number")
        check_limit(int(math.prod(sizes)), MOST_TRANSFORM_COLUMNS, "the columns of a smooth", "Lower k.")
        state["margins"] = [
            _margin(x, int(k), bs, own) for x, k, bs, own in zip(variables, sizes, kinds, knots, strict=True)
        ]
        state["sp"] = _read_sp(sp, len(variables))
    check_room(len(variables[0]), math.prod(_shape(state)), "a smooth")
    margins = [margin_values(margin, x) for margin, x in zip(state["margins"], variables, strict=True)]
    columns = reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[1]), margins)
    if "centres" not in state:
        state["centres"] = [0.0, *columns[1:].mean(axis=1).tolist()]
        state["sp_units"] = _sp_units(state["margins"], margins)
    columns -= np.array(state["centres"])[:, None]
    return dict(enumerate(columns))


def _read_sp(given: Any, count: int) -> list[float] | None:
    if given is None:
        return None
    values = np.ravel(given).astype(float)
    if len(values) not in (1, count) or not ((values >= 0) & (values < np.inf)).all():
        raise DataError("sp must be a number that is not negative, or a list with one for each variable")
    return np.resize(values, count).tolist()


def _sp_units(margins: Sequence[Mapping[str, Any]], columns: Sequence[Array]) -> list[float]:
    """What turns each penalty into that of sp = 1, in mgcv's units.

    Those take the values at the knots for coefficients. The penalty's largest column sum is then the square of the
    design's largest row sum.
    """
    to_knots = [np.linalg.inv(margin["values"]) for margin in margins]
    row_sums = np.prod([np.abs(own.T @ turn).sum(axis=1) for own, turn in zip(columns, to_knots, strict=True)], axis=0)
    units = []
    for margin, turn in zip(margins, to_knots, strict=True):
        penalty = turn.T @ np.diag(margin["penalty"]) @ turn
        others = math.prod(len(each["penalty"]) for each in margins) / len(turn)
        units.append(float(row_sums.max() ** 2 * others / np.linalg.norm(penalty, 1)))
    return units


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


def check_kind(bs: Any) -> None:
    if bs not in ("cr", "cc"):
        advice = _OTHER_BASES.get(bs, "Leave it out: the default gives nearly the same curve as any other spline.")
        raise DataError(f"bs must be 'cr', or 'cc' for a cyclic smooth, not {bs!r}. {advice}")


def _margin(x: Array, k: int, bs: str, given: Any) -> dict[str, Any]:
    check_kind(bs)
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

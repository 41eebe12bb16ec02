"""From a response and its companions, as the user has them, to Rows."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from glmgen.arrays import Array, Mask, check_weights, per_row
from glmgen.data.rows import Numbers, Rows
from glmgen.errors import DataError, RowError, renumbered
from glmgen.inputs.arguments import Given, require_known
from glmgen.model.family import Family, meets_where
from glmgen.model.features import landmarks, open_ends, trials_of
from glmgen.wording import listed

if TYPE_CHECKING:
    from glmgen.data.column import Column, Level

# In the type that they were stored in, which says how they were rounded.
Stored = NDArray[Any] | float


def response_classes(family: Family, column: "Column", name: str) -> "list[Level] | None":
    """The labels of a response that is not numbers, in the order of their codes."""
    if not column.is_labels:
        return [False, True] if column.values.dtype == bool else None
    support, levels = family.support, column.observed_levels()
    if not support.discrete or (np.isinf(support.high) and family.where is None):
        raise DataError(f"{name} holds the labels {listed(levels, 5)}, but the family {family.name!r} needs numbers")
    # A count that `where` bounds is of successes, so two labels are one trial's outcomes.
    count = len(support.classes()) or 2
    if len(column.declared_levels) == count:
        return column.declared_levels
    if len(levels) != count:
        raise DataError(f"the family {family.name!r} needs {count} classes, but {name} has {listed(levels)}")
    return levels


def coded_response(family: Family, column: "Column", classes: "list[Level] | None", name: str) -> NDArray[Any]:
    if classes is None or not column.is_labels:
        return column.numbers(name)
    if column.missing is not None:
        raise RowError(f"{name} has no class in ", column.missing.argmax())
    codes = np.array(family.support.values or family.support.low + np.arange(len(classes)))
    return codes[column.places_among(classes, name)][column.values]


def make_rows(
    family: Family, y: NDArray[Any], given: Given[Stored], offsets: Sequence[Array | None], numbers: Numbers
) -> Rows:
    """`offsets` are those of the formulas, to which the given ones are added."""
    n = len(y)
    stored = require_known(family, given.known)
    known = {name: per_row(stored[name], n, f"the known {name}") for name in family.known_names}
    with renumbered(numbers.__getitem__):
        weights = {name: check_weights(per_row(values, n, name), name) for name, values in given.weights.items()}
    values, precision, trials = _at_landmarks(family, y, stored, known), weights.get("weights"), None
    if open_ends(family):
        values, known = with_open_ends(family, values, known)
    if (name := trials_of(family)) and (is_idle := (known[name] == 0) & (values == 0)).any():
        # The kernel is shown one trial, of no weight. Divided by infinity, its mean is that of none.
        known[name], trials = np.where(is_idle, 1.0, known[name]), np.where(is_idle, np.inf, 1.0)
        precision = ~is_idle * (1.0 if precision is None else precision)
    shifts = all_offsets(family, given.offsets, offsets, n)
    return Rows(values, known, shifts, numbers, weights.get("freq_weights"), precision, trials)


def all_offsets(
    family: Family, given: Mapping[str, Stored], own: Sequence[Array | None], n_rows: int
) -> list[Array | None]:
    offsets: list[Array | None] = []
    for name, in_formula in zip(family.parameter_names, own, strict=True):
        parts = [per_row(part, n_rows, "the offset") for part in (given.get(name), in_formula) if part is not None]
        offsets.append(sum(parts[1:], parts[0]) if parts else None)
    return offsets


def _at_landmarks(family: Family, y: NDArray[Any], stored: Mapping[str, Stored], known: Mapping[str, Array]) -> Array:
    """The float32 that was written as 0.1 is at the censoring limit 0.1, though as a double it is not."""
    values = per_row(y, len(y), "y")
    for landmark in landmarks(family):
        exact = known[landmark] if isinstance(landmark, str) else landmark
        types = [np.asarray(side).dtype for side in (y, stored[landmark] if isinstance(landmark, str) else landmark)]
        if short := [dtype for dtype in types if dtype.kind == "f" and dtype.itemsize < 8]:
            values = np.where(values.astype(short[0]) == np.asarray(exact).astype(short[0]), exact, values)
    return values


def with_open_ends(family: Family, y: Array, known: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
    """An interval's end that is missing is open, as in R's Surv."""
    uppers = {name: np.where(np.isnan(known[name]), np.inf, known[name]) for name in open_ends(family)}
    return np.where(np.isnan(y) | (y == -np.inf), family.support.low, y), known | uppers


def has_no_value(family: Family, y: Array, known: Mapping[str, Stored]) -> Mask:
    """Of a family with open ends, the rows whose response is missing and is no interval's open end."""
    columns = {name: per_row(require_known(family, known)[name], len(y), name) for name in family.known_names}
    lowest, columns = with_open_ends(family, y, columns)
    is_bounded = np.logical_or.reduce([np.isfinite(columns[name]) for name in open_ends(family)])
    return np.isnan(y) & ~(is_bounded & meets_where(family, lowest, columns))

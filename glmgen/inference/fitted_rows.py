"""A model's fitted rows and their columns, wherever they are; and how much each counts in an average."""

from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from glmgen.arrays import Array
from glmgen.data.rows import Rows
from glmgen.expander import Expansion
from glmgen.expander.partitioned import Partitioned
from glmgen.inference.estimate import Estimate, Spread
from glmgen.inputs.recipe import Recipe

if TYPE_CHECKING:
    from glmgen.data.frame import Frame

Result = TypeVar("Result")
# From some rows, and a function that gives their columns.
OfFitted = Callable[[Expansion, Callable[[], "Frame"]], Result]


def over_fitted_rows(estimate: Estimate, function: OfFitted[Result], purpose: str) -> list[Result]:
    """A result for each partition. The rows that were incomplete, and those of weight 0, are not among them."""
    rows = estimate.rows(purpose)
    if isinstance(rows.whole, Partitioned):
        found = rows.whole.each_with_source(partial(_of_partition, estimate.recipe, function))
    else:
        found = [_of_counted(estimate.recipe, function, rows.whole.in_memory, rows.frame, 0)]
    return [result for result in found if result is not None]


def _of_partition(recipe: Recipe, function: OfFitted[Result], part: Expansion, source: Any) -> Result | None:
    data, first_row = source
    return _of_counted(recipe, function, part, data, first_row)


def _of_counted(
    recipe: Recipe, function: OfFitted[Result], part: Expansion, data: Any, first_row: int
) -> Result | None:
    if not (is_counted := part.data.observations > 0).all():
        part = part.take(is_counted)

    def columns() -> "Frame":
        from glmgen.inference.typical import rows_of_frame

        return rows_of_frame(recipe, data, part.data.numbers, first_row)

    return function(part, cache(columns)) if part.n_rows else None


def weights_in_averages(data: Rows) -> Array:
    """A row counts for each observation that it stands for, and a share for each of its trials."""
    return data.observations * np.where(data.observations > 0, data.or_ones(data.trials), 0.0)


def spreads(estimate: Estimate) -> dict[str, Any] | None:
    """For each column that the model reads, its range and mean, or its levels. None if the data is gone."""
    rows = estimate.training
    if estimate.recipe.terms is None or rows is None or (rows.whole.is_local and rows.frame is None):
        return None
    parts = over_fitted_rows(estimate, partial(_spreads_of_part, estimate.without_rows()), "a typical value")
    found: dict[str, Any] = {}
    for name in dict.fromkeys(name for _, part in parts for name in part):
        weights, each = zip(*((weight, part[name]) for weight, part in parts if name in part), strict=True)
        if isinstance(each[0], Spread):
            low, mean, high = np.transpose(each)
            found[name] = Spread(float(low.min()), float(np.average(mean, weights=weights)), float(high.max()))
        else:
            found[name] = list(dict.fromkeys(level for levels in each for level in levels))
    return found


def _spreads_of_part(
    estimate: Estimate, part: Expansion, columns: Callable[[], "Frame"]
) -> tuple[float, dict[str, Any]]:
    from glmgen.inference.typical import name_of_array, spread_of, spreads_of

    recipe, counts, frame = estimate.recipe, part.data.observations, columns()
    arrays = {name_of_array("known", name): part.known[name] for name, source in recipe.known.items() if source is None}
    for name, terms, offset in zip(estimate.family.parameter_names, recipe.terms or (), part.offsets, strict=True):
        if recipe.offsets.get(name, 0.0) is None and offset is not None:
            in_formula = terms.only([], range(len(terms.offsets))).values(frame)[1]
            arrays[name_of_array("offset", name)] = offset if in_formula is None else offset - in_formula
    of_arrays = {name: spread for name, x in arrays.items() if (spread := spread_of(x, counts))}
    return counts.sum(), spreads_of(recipe, frame, counts) | of_arrays

"""The range and the mean of each column that a model reads, wherever its rows are."""

from functools import partial
from typing import Any

import numpy as np

from glmgen.fitting.specification import Specification
from glmgen.inference.estimate import Estimate, Spread
from glmgen.inputs.recipe import Recipe


def spreads(estimate: Estimate, specification: Specification | None) -> dict[str, Any] | None:
    """None if the data is no longer at hand."""
    recipe, rows = estimate.recipe, estimate.training
    if recipe.terms is None or rows is None:
        return None
    from glmgen.expander.partitioned import over_partitions
    from glmgen.inference.typical import fitted_frame, spreads_of, used_columns

    if rows.frame is not None:
        return spreads_of(recipe, fitted_frame(recipe, rows), rows.whole.in_memory.data.counts)
    if specification is None or rows.whole.is_local:
        return None
    counts = specification.freq_weights if isinstance(specification.freq_weights, str) else None
    wanted = [name for name in (*used_columns(recipe), recipe.response, counts) if name in specification.data.columns]
    parts = over_partitions(
        partial(_of_partition, recipe, counts), specification.data[list(dict.fromkeys(wanted))].to_delayed()
    )
    found: dict[str, Any] = {}
    for name in dict.fromkeys(name for _, part in parts for name in part):
        weights, each = zip(*((weight, part[name]) for weight, part in parts if name in part), strict=True)
        if isinstance(each[0], Spread):
            low, mean, high = np.transpose(each)
            found[name] = Spread(float(low.min()), float(np.average(mean, weights=weights)), float(high.max()))
        else:
            found[name] = list(dict.fromkeys(level for levels in each for level in levels))
    return found


def _of_partition(recipe: Recipe, counts: str | None, partition: Any) -> tuple[float, dict[str, Any]]:
    from glmgen.data.frame import Frame
    from glmgen.inference.typical import spreads_of

    frame = Frame.of(partition.dropna())
    weights = None if counts is None else frame[counts].doubles(counts)
    weight = frame.n_rows if weights is None else weights.sum()
    return weight, spreads_of(recipe, frame, weights) if weight else {}

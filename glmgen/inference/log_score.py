"""The log score of new rows."""

from dataclasses import replace
from functools import partial

import numpy as np

from glmgen.data.frame import Frame
from glmgen.data.rows import as_index
from glmgen.errors import DataError
from glmgen.expander.partitioned import over_partitions
from glmgen.formula.learning import frozen
from glmgen.formula.parsing import parse
from glmgen.formula.tree import Aggregate, Transform, walk
from glmgen.formula.values import as_column
from glmgen.inference.estimate import Estimate
from glmgen.inference.fitted_distribution import coded
from glmgen.inference.prediction import predicted
from glmgen.inference.targets import Target
from glmgen.inputs.arguments import Data, Given, RowValues, is_partitioned
from glmgen.inputs.response import with_open_ends
from glmgen.inputs.survival import SUPPLIED, survival_columns
from glmgen.model.features import open_ends, trials_of


def log_score(estimate: Estimate, data: Data, y: RowValues, given: Given[RowValues], target: Target) -> float:
    estimate.require_distribution("log score", warns=False)
    if is_partitioned(data):
        parts = over_partitions(partial(_sum, estimate.without_rows(), y, given, target), list(data.to_delayed()))
    else:
        parts = [_sum(estimate, y, given, target, data)]
    total, count = np.sum(parts, axis=0)
    if not count:
        raise DataError("the data has no complete row to score")
    return float(total / count)


def _sum(estimate: Estimate, y: RowValues, given: Given[RowValues], target: Target, data: Data) -> tuple[float, int]:
    recipe, family = estimate.recipe, estimate.family
    if y is None:
        if recipe.terms is None:
            raise DataError("a model that was fitted to matrices needs y= for its log score")
        y, given = _response(estimate, Frame.of(data), given)
    elif isinstance(y, str):
        y = Frame.of(data)[y].to_series()
    prediction, values = predicted(estimate, data, given, "score", target), coded(recipe.classes, family, y)
    rows = prediction.rows
    if values.shape != (rows.n_given,):
        raise DataError(f"y has shape {values.shape}, but the data has {rows.n_given} rows")
    values = values[as_index(rows.data.numbers)]
    logs = prediction.law.log_density(family, values, prediction.point)
    return logs[~np.isnan(values)].sum(), int(np.count_nonzero(~np.isnan(values)))


def _response(estimate: Estimate, frame: Frame, given: Given[RowValues]) -> tuple[RowValues, Given[RowValues]]:
    """As the formula's left side gives it, with any trials or censoring."""
    recipe = estimate.recipe
    assert recipe.terms is not None
    parsed = parse(f"{recipe.terms[0].text.partition('~')[0]} ~ 1", frame, {}, True)
    has_event = "event" in SUPPLIED.get(parsed.censoring, ())
    sources = parsed.response[:-1] if has_event else parsed.response  # The fit has settled the event's code.
    if any(isinstance(node, Aggregate | Transform) for source in sources for node in walk(source.node)):
        raise DataError(f"the response {recipe.response} depends on all the rows, so give its values as y=")
    columns = [as_column(frozen(source, frame)[1], frame.n_rows, source.name) for source in sources]
    if parsed.censoring:
        numbers = [column.doubles(recipe.response) for column in columns]
        y, known = survival_columns(parsed.censoring, numbers, recipe.event_code, recipe.response)
        if open_ends(estimate.family):
            is_void = np.isnan(y) & np.isnan(known["upper"])
            y, known = with_open_ends(estimate.family, y, known)
            y = np.where(is_void, np.nan, y)
        return y, replace(given, known={**given.known, **known})

    y, *failures = (column.to_series() for column in columns)
    if failures and estimate.method.is_classical:
        return y / (y + failures[0]), replace(given, weights={"weights": y + failures[0]})
    if failures:
        return y, replace(given, known={**given.known, str(trials_of(estimate.family)): y + failures[0]})
    return y, given

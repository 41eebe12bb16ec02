"""The log score of new rows."""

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
from glmgen.model.features import trials_of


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
        frame = Frame.of(data)
        parsed = parse(f"{recipe.terms[0].text.partition('~')[0]} ~ 1", frame, {}, True)
        if any(isinstance(node, Aggregate | Transform) for source in parsed.response for node in walk(source.node)):
            raise DataError(f"the response {recipe.response} depends on all the rows, so give its values as y=")
        y, *failures = (as_column(frozen(s, frame)[1], frame.n_rows, s.name).to_series() for s in parsed.response)
        if failures and estimate.method.is_classical:
            y, given = y / (y + failures[0]), Given(given.known, given.offsets, {"weights": y + failures[0]})
        elif failures:
            given = Given({**given.known, str(trials_of(family)): y + failures[0]}, given.offsets, given.weights)
    elif isinstance(y, str):
        y = Frame.of(data)[y].to_series()
    prediction, values = predicted(estimate, data, given, "score", target), coded(recipe.classes, family, y)
    rows = prediction.rows
    if values.shape != (rows.n_given,):
        raise DataError(f"y has shape {values.shape}, but the data has {rows.n_given} rows")
    values = values[as_index(rows.data.numbers)]
    logs = prediction.law.log_density(family, values, prediction.point)
    return logs[~np.isnan(values)].sum(), int(np.count_nonzero(~np.isnan(values)))

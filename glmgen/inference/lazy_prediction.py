"""Predictions for a Dask frame or array. Each partition is sent the model without its rows."""

from functools import partial

import numpy as np
import pandas as pd

from glmgen.arrays import Array
from glmgen.errors import DataError
from glmgen.inference.estimate import Estimate
from glmgen.inference.prediction import predicted
from glmgen.inference.targets import Target
from glmgen.inference.uncertainty import Uncertainty
from glmgen.inputs.arguments import Data, Given, RowValues, is_number


def predict_lazily(
    estimate: Estimate, data: Data, kind: str, given: Given[RowValues], target: Target, stderr: bool
) -> Data:
    """`estimate` has its covariance if errors are asked for. One task gives a partition's values and errors."""
    if not all(isinstance(value, str) or is_number(value) for value in given.values()):
        raise DataError("with Dask data, known=, offset= and weights= are columns' names or numbers")
    is_frame = hasattr(data, "map_partitions")
    head = data.head(1, npartitions=-1) if is_frame else data[:1].compute()
    first = predicted(estimate, head, given, kind, target).values(kind)
    width = np.shape(first)[1] if first.ndim == 2 else 1
    total, predict = width * (1 + stderr), partial(_predict_part, estimate, kind, given, target, width, stderr)
    if is_frame:
        both = data.map_partitions(predict, meta=pd.DataFrame(np.empty((0, total)), data.index.head(0)))
    else:
        rows = data.rechunk({1: -1})
        both = rows.map_blocks(predict, chunks=(rows.chunks[0], total), meta=np.empty((0, total)))

    def part(start: int) -> Data:
        if not is_frame:
            return both[:, start] if first.ndim == 1 else both[:, start : start + width]
        if first.ndim == 1:
            return both[start].rename(kind)
        labels = getattr(first, "columns", estimate.family.parameter_names)
        return both[list(range(start, start + width))].rename(columns=dict(enumerate(labels, start)))

    return (part(0), part(width)) if stderr else part(0)


def _predict_part(
    estimate: Estimate, kind: str, given: Given[RowValues], target: Target, width: int, stderr: bool, part: Data
) -> Array | pd.DataFrame:
    values = np.empty((0, width * (1 + stderr)))
    if part.shape[0]:
        prediction = predicted(estimate, part, given, kind, target)
        errors = [prediction.stderr(kind, Uncertainty(estimate))] if stderr else []
        values = np.column_stack([prediction.values(kind), *errors])
    return pd.DataFrame(values, part.index) if isinstance(part, pd.DataFrame) else values

"""Predictions for a Dask frame or array. Each partition is sent the model without its rows."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmgen.errors import DataError
from glmgen.results.recipe import Given, by_known_name, by_parameter

if TYPE_CHECKING:
    from glmgen.results.fit import Fit


def predict_lazily(fit: "Fit", data: Any, kind: str, given: Given, stderr: bool) -> Any:
    values = [*by_known_name(fit.family, given.known).values(), *by_parameter(fit.family, given.offset).values()]
    if not all(isinstance(value, str | int | float | None) for value in (*values, given.weights)):
        raise DataError("with Dask data, known=, offset= and weights= are columns' names or numbers")
    small, is_frame = fit.without_rows(), hasattr(data, "map_partitions")
    first = small.predict(data.head(1, npartitions=-1) if is_frame else data[:1].compute(), kind, **given._asdict())

    def lazy(errors: bool) -> Any:
        predict = partial(_predict_part, small, kind, given, errors, first)
        if is_frame:
            return data.map_partitions(predict, meta=predict(data._meta))
        rows, shape = data.rechunk({1: -1}), np.shape(first)[1:]
        return rows.map_blocks(
            predict, chunks=(rows.chunks[0], *shape), drop_axis=[] if shape else 1, meta=np.asarray(first)[:0]
        )

    return (lazy(False), lazy(True)) if stderr else lazy(False)


def _predict_part(fit: "Fit", kind: str, given: Given, errors: bool, first: Any, part: Any) -> Any:
    values = fit.predict(part, kind, stderr=errors, **given._asdict()) if part.shape[0] else first[:0]
    values = np.asarray(values[1] if errors and part.shape[0] else values)
    if not isinstance(part, pd.DataFrame):
        return values
    if values.ndim == 1:
        return pd.Series(values, part.index, name=kind)
    return pd.DataFrame(values, part.index, getattr(first, "columns", fit.family.parameter_names))

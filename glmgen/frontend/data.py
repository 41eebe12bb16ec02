"""Choose the way to read a model's data. formulaic, pandas and Dask are imported only if it needs them."""

from collections.abc import Mapping
from typing import Any

from glmgen.frontend.inputs import Inputs, from_matrices
from glmgen.model.family import Family
from glmgen.results.recipe import as_matrices, is_partitioned


def read_frame(
    family: Family, formula: str, data: Any, formulas: Any, known: Any, offset: Any, weights: Mapping[str, Any]
) -> Inputs:
    from glmgen.frontend.framing import Formulas
    from glmgen.results.frames import Frame

    if is_partitioned(data):
        from glmgen.frontend.partitions.frames import from_frame

        return from_frame(family, formula, data, formulas, known, offset, weights)
    whole = Frame(data)
    return Formulas(family, formula, whole, formulas, known, offset, weights).learn(whole)


def read_matrices(family: Family, X: Any, y: Any, known: Any, offset: Any, weights: Mapping[str, Any]) -> Inputs:
    if has_partitions(X, y):
        from glmgen.frontend.partitions.arrays import from_arrays

        return from_arrays(family, X, y, known, offset, weights)
    return from_matrices(family, X, y, known, offset, weights)


def has_partitions(X: Any, y: Any) -> bool:
    return any(map(is_partitioned, (*as_matrices(X), y)))

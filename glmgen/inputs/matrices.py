"""From matrices and a response to Inputs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmgen.arrays import readable
from glmgen.data.order import check_order, row_labels
from glmgen.errors import DataError
from glmgen.expander import Expansion
from glmgen.expander.matrices import read_designs
from glmgen.inputs.arguments import (
    Data,
    Given,
    RowValues,
    as_matrices,
    by_parameter,
    column_names,
    is_number,
    is_partitioned,
    source_of,
)
from glmgen.inputs.recipe import Inputs, Recipe, no_base
from glmgen.inputs.response import Stored, coded_response, make_rows, response_classes
from glmgen.model.family import Family


def from_matrices(family: Family, X: Data, y: RowValues, given: Given[RowValues], first_row: int = 0) -> Inputs:
    matrices, parameters = as_matrices(X), family.parameter_names
    matrices *= len(parameters) if family.shared_terms and len(matrices) == 1 else 1
    if len(matrices) > len(parameters):
        raise DataError(
            f"there are {len(matrices)} matrices, but {family.name!r} has the parameters {list(parameters)}"
        )
    check_one_order([("X", matrix) for matrix in matrices] + [("y", y), *given.map(lambda v, name: (name, v)).values()])
    values, classes = _response(family, y)
    if (n := len(values)) == 0:
        raise DataError("the data has no rows")
    designs = read_designs(matrices, len(parameters), n)
    matrices += [None] * (len(parameters) - len(matrices))
    names = [
        (parameter, label)
        for parameter, matrix, design in zip(parameters, matrices, designs, strict=True)
        for label in (["Intercept"] if matrix is None else column_names(matrix, design.shape[1]))
    ]
    rows = make_rows(family, values, given.map(stored), [None] * len(designs), range(first_row, first_row + n))
    sources, widths = given.map(source_of), [design.shape[1] for design in designs]
    recipe = Recipe("y", widths, [matrix is None for matrix in matrices], None, sources.offsets, sources.known, classes)
    return Inputs(recipe, names, Expansion(no_base, designs, rows), n)


def with_formulas(family: Family, X: Data, formulas: object) -> list[Data]:
    """A matrix for each slot, where some have a formula. With no columns to name, that is "~ 0" or "~ 1"."""
    matrices, (_, *later) = as_matrices(X), family.parameter_names
    texts = dict.fromkeys(later, formulas) if isinstance(formulas, str) else by_parameter(family, formulas, "formulas")
    first = matrices[0]
    for slot, name in enumerate(family.parameter_names):
        if slot == len(matrices):
            matrices.append(first if family.shared_terms and name not in texts else None)
        if name not in texts:
            continue
        text = str(texts[name]).replace(" ", "")
        if matrices[slot] is not None or text not in ("~0", "~1"):
            raise DataError("with matrices, formulas= is '~ 0' or '~ 1', for a later parameter that has no matrix")
        if text == "~0":
            matrices[slot] = first[:, :0] if is_partitioned(first) else np.empty((np.shape(first)[0], 0))
    return matrices


def check_one_order(arguments: list[tuple[str, Data]]) -> None:
    index = None
    for name, values in arguments:
        check_order(index, values, name)
        index = row_labels(values) if index is None else index


def stored(values: RowValues, name: str) -> Stored:
    if isinstance(values, str):
        raise DataError(f"with matrices there is no column {values!r} to look up: give the values themselves")
    if _is_plain(values) or is_number(values):
        return values if _is_plain(values) else readable(values, name)
    from glmgen.data.reading import read_column

    return read_column(values, name).numbers(name)


def _is_plain(values: RowValues) -> bool:
    """Such an array is read without pandas, which is slow to import."""
    return type(values) is np.ndarray and values.dtype.kind in "biuf" and values.ndim > 0


def _response(family: Family, y: RowValues) -> tuple[NDArray[Any], list[Any] | None]:
    if _is_plain(y):
        return y, [False, True] if y.dtype == bool else None
    from glmgen.data.reading import read_column

    column = read_column(y, "y")
    classes = response_classes(family, column, "y") if len(column) else None
    return coded_response(family, column, classes, "y"), classes

"""Read the rows that a model is to predict for."""

from collections.abc import Collection, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from glmgen.arrays import Array, Mask, per_row, repeated
from glmgen.data.rows import Numbers, Rows, as_index
from glmgen.errors import DataError, renumbered
from glmgen.expander import Design, Intercept
from glmgen.expander.matrices import as_design
from glmgen.inputs.arguments import Data, Given, RowValues, Source, as_matrices, column_names
from glmgen.inputs.matrices import check_one_order, stored
from glmgen.inputs.recipe import Recipe
from glmgen.inputs.response import Stored, all_offsets
from glmgen.model.family import Family

if TYPE_CHECKING:
    from glmgen.data.frame import Frame


class NewRows(NamedTuple):
    """Complete rows, with no response.

    Attributes:
        n_given: The number of rows to give results for.
        unseen: Those in a cell of an interaction that has no column, if any are.
        frame: Their columns, if they were read from a frame.
    """

    designs: Sequence[Design]
    data: Rows
    n_given: int
    unseen: Mask | None = None
    frame: "Frame | None" = None

    def spread(self, values: Array) -> Array:
        """Put each result in its own row, with NaN where an input was missing."""
        if len(values) == self.n_given:
            return values
        full = np.full((self.n_given, *values.shape[1:]), np.nan)
        full[as_index(self.data.numbers)] = values
        return full


def renewed(recipe: Recipe, given: Given[RowValues], known: Collection[str], needs_weights: bool) -> Given[RowValues]:
    """What the fit used, unless it is given anew. Of the known columns, only those named."""
    weights = {name: values for name in recipe.weights for values in given.weights.values()}
    return Given(
        {name: _anew(name, recipe.known, given.known, "known") for name in known},
        {name: _anew(name, recipe.offsets, given.offsets, "offset") for name in {**recipe.offsets, **given.offsets}},
        {name: _anew(name, recipe.weights, weights, "weights") for name in recipe.weights if needs_weights},
    )


def _anew(name: str, sources: Mapping[str, Source], given: Mapping[str, RowValues], argument: str) -> RowValues:
    if name not in given and sources[name] is None:
        raise DataError(f"the fit's {argument} for {name} was no column or number, so new data needs {argument}= too")
    return given[name] if name in given else sources[name]


def read_new_rows(family: Family, recipe: Recipe, names: Sequence[str], data: Data, given: Given[RowValues]) -> NewRows:
    if recipe.terms is None:
        designs = _read_matrices(recipe, data, names)
        check_one_order([*(("X", X) for X in as_matrices(data)), *given.map(lambda v, name: (name, v)).values()])
        n = designs[0].shape[0]
        return NewRows(designs, _rows(family, given.map(stored), [None] * len(designs), range(n)), n)

    from glmgen.data.frame import Frame
    from glmgen.inputs.complete import complete, read_arguments, usable_rows

    whole = Frame.of(data)
    arguments = read_arguments(whole, given)
    used = usable_rows(whole, [node for terms in recipe.terms for node in terms.nodes], arguments)
    frame, values, numbers = complete(whole, [name for terms in recipe.terms for name in terms.inputs], arguments, used)
    if frame.n_rows == 0:  # An empty column has no type to check.
        empty = [Intercept(0).select([0] * width) for width in recipe.widths]
        return NewRows(empty, _rows(family, values, [None] * len(empty), numbers), whole.n_rows)
    with renumbered(numbers.__getitem__):
        evaluated = [(terms, *terms.values(frame)) for terms in recipe.terms]
        built = [terms.design(variables, frame.n_rows) for terms, variables, _ in evaluated]
    unseen = [slot.unseen for slot in built if slot.unseen is not None]
    rows = _rows(family, values, [offset for *_, offset in evaluated], numbers)
    designs = [slot.design for slot in built]
    return NewRows(designs, rows, whole.n_rows, np.any(unseen, axis=0) if unseen else None, frame)


def _rows(family: Family, given: Given[Stored], offsets: Sequence[Array | None], numbers: Numbers) -> Rows:
    n = len(numbers)
    columns = given.map(lambda values, name: per_row(values, n, name))
    for values in columns.weights.values():
        if not (values > 0).all():
            raise DataError(f"the weights of new rows must be positive, but one is {values.min()}")
    precision, trials = columns.weights.get("precision"), columns.weights.get("trials")
    known = columns.known if trials is None else dict.fromkeys(columns.known, trials)
    for symbol, support in family.known.items():
        if symbol.name in known and not (inside := support.contains(known[symbol.name])).all():
            raise DataError(f"{symbol} is {known[symbol.name][~inside][0]}, outside its support {support.name!r}")
    shifts = all_offsets(family, columns.offsets, offsets, n)
    return Rows(repeated(np.nan, n), known, shifts, numbers, None, precision, trials)


def _read_matrices(recipe: Recipe, data: Data, names: Sequence[str]) -> list[Design]:
    matrices = as_matrices(data)
    if len(matrices) > len(recipe.widths) or all(X is None for X in matrices):
        raise DataError(f"the model needs a matrix, or a list of up to {len(recipe.widths)}, one for each slot")
    if len(matrices) == 1 and len(set(recipe.widths)) == 1 and not any(recipe.constant):  # The slots share it.
        matrices *= len(recipe.widths)
    matrices += [None] * (len(recipe.widths) - len(matrices))
    spans = pairwise(accumulate(recipe.widths, initial=0))
    given = [None if X is None else _in_order(X, list(names[a:b])) for X, (a, b) in zip(matrices, spans, strict=True)]
    n = next(X.shape[0] for X in given if X is not None)
    designs = []
    for slot, (X, width) in enumerate(zip(given, recipe.widths, strict=True)):
        if X is None and recipe.constant[slot]:
            X = Intercept(n).select(range(width))
        if X is None or X.shape != (n, width):
            found = "none was given" if X is None else f"this one has shape {X.shape}"
            raise DataError(f"slot {slot} needs a matrix of {n} rows and {width} columns, but {found}")
        designs.append(X)
    return designs


def _in_order(matrix: Data, names: list[str]) -> Design:
    """If both the fit and the new matrix have their own column names, match the columns by those."""
    design = as_design(matrix)
    given = column_names(matrix, design.shape[1])
    if given == names or any(labels == column_names(None, len(labels)) for labels in (given, names)):
        return design
    if absent := [name for name in names if given.count(name) != 1]:
        raise DataError(f"the model needs exactly one column named {absent[0]!r}, but the new data has {given}")
    return design.select([given.index(name) for name in names])

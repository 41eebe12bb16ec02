"""A model's checked rows, and how matrices become them."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmgen.errors import DataError, GlmgenError
from glmgen.expander import Design, Expansion, Intercept, Stacked, as_design
from glmgen.expander.arrays import Array, per_row
from glmgen.model.family import Family
from glmgen.results.recipe import (
    Recipe,
    as_matrices,
    by_known_name,
    by_parameter,
    column_names,
    source_of,
)
from glmgen.runtime.kernel import Kernel

_MOST_CLASSES = 100_000


@dataclass
class Inputs:
    """The complete rows of a model. `used` says which rows of `frame` they are, or is None for all."""

    recipe: Recipe
    names: list[tuple[str, str]]
    designs: list[Design]
    y: Array
    known: dict[str, Any]
    offsets: list[Any]
    weights: dict[str, Any]
    frame: Any = None
    used: Any = None
    n_dropped: int = 0
    first_row: int = 0  # Where these rows begin, if they are one partition.

    def each(self, check: Callable[["Inputs"], Any]) -> None:
        """Run a check on the rows, wherever they are."""
        check(self)

    def expansion(self, family: Family, kernel: Kernel, weights: Any) -> Expansion:
        with self.original_rows():
            model = Expansion(kernel, self.designs, self.y, self.known, weights, self.offsets)
        self.check(family)
        return model

    def check(self, family: Family) -> None:
        """Check the response, the known values and the offsets. The designs are checked by the first pass."""
        n = len(self.y)
        with self.original_rows():
            known = {name: per_row(values, n, name) for name, values in self.known.items()}
            family.check_data(self.y, known, self.recipe.response)
            for offset in (per_row(given, n, "the offset") for given in self.offsets if given is not None):
                if not (is_finite := np.isfinite(offset)).all():
                    row = int(is_finite.argmin())
                    raise DataError(f"the offset is {offset[row]} in row {row}. Correct that row, or leave it out.")

    def read_weights(self, name: str) -> Array | None:
        if name not in self.weights:
            return None
        weights = per_row(self.weights[name], len(self.y), name)
        if not (is_valid := (weights >= 0) & (weights < np.inf)).all():
            row = int(is_valid.argmin())
            with self.original_rows():
                raise DataError(f"{name} must be finite and not negative, but row {row} has {weights[row]}")
        return weights

    def nonfinite_error(self) -> DataError:
        """Name the first NaN or infinity in the designs."""
        design = Stacked(self.designs)
        if (place := design.first_nonfinite()) is None:
            return DataError("a column is so large that its square overflows. Rescale it.")
        row, column = place
        value, name = design.dense_rows(row, row + 1)[0, column], self.names[column][1]
        row = row if self.used is None else np.flatnonzero(self.used)[row]
        return DataError(f"the column {name} is {value} in row {row}. Correct that row, or leave it out.")

    def original_rows(self) -> AbstractContextManager[None]:
        """Make errors count rows as the user does, with the incomplete ones included."""
        return renumbered_rows(lambda row: row if self.used is None else np.flatnonzero(self.used)[row])


@contextmanager
def renumbered_rows(number: Callable[[int], Any], label: str = "row ") -> Iterator[None]:
    try:
        yield
    except GlmgenError as error:
        error.args = (re.sub(r"(?<!sheet )\brow (\d+)", lambda found: f"{label}{number(int(found[1]))}", str(error)),)
        raise


def from_matrices(family: Family, X: Any, y: Any, known: Any, offset: Any, weights: Mapping[str, Any]) -> Inputs:
    matrices, parameters = as_matrices(X), family.parameter_names
    if len(matrices) > len(parameters):
        raise DataError(
            f"there are {len(matrices)} matrices, but {family.name!r} has the parameters {list(parameters)}"
        )
    if not (type(y) is np.ndarray and y.dtype.kind in "biuf" and y.ndim):
        from glmgen.results.frames import as_column

        y = as_column(y, "y")
    if len(y) == 0:
        raise DataError("the data has no rows")
    classes = response_classes(family, y, "y")
    y = coded_response(family, y, classes, "y")
    matrices += [None] * (len(parameters) - len(matrices))
    designs = [Intercept(len(y)) if matrix is None else as_design(matrix) for matrix in matrices]
    names = []
    for parameter, matrix, design in zip(parameters, matrices, designs, strict=True):
        labels = ["Intercept"] if matrix is None else column_names(matrix, design.shape[1])
        names += [(parameter, label) for label in labels]
    offsets, known = by_parameter(family, offset), all_known(family, known)
    weights = {name: given for name, given in weights.items() if given is not None}
    for given in (*offsets.values(), *known.values(), *weights.values()):
        if isinstance(given, str):
            raise DataError(f"with matrices there is no column {given!r} to look up: give the values themselves")
    widths, constant = [design.shape[1] for design in designs], [matrix is None for matrix in matrices]
    recipe = Recipe("y", widths, constant, None, sources(offsets), sources(known), classes)
    return Inputs(recipe, names, designs, y, known, [offsets.get(name) for name in parameters], weights)


def sources(given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: source_of(values) for name, values in given.items()}


def all_known(family: Family, given: Any) -> dict[str, Any]:
    known = by_known_name(family, given)
    for name in family.known_names:
        if name not in known:
            raise DataError(f"the family {family.name!r} needs known={{{name!r}: …}}: a column, an array or a number")
    return known


def response_classes(family: Family, column: Any, name: str) -> list[Any] | None:
    """The labels of a response that is not numbers, in the order of their codes."""
    if isinstance(column, np.ndarray):
        return [False, True] if column.dtype == bool else None

    from glmgen.results.frames import listed, observed_levels

    support, levels = family.support, observed_levels(column)
    if not support.discrete or (np.isinf(support.high) and family.where is None):
        raise DataError(f"{name} holds the labels {listed(levels, 5)}, but the family {family.name!r} needs numbers")
    # A count that `where` bounds is of successes, so two labels are one trial's outcomes.
    count = len(support.classes(_MOST_CLASSES)) or 2
    if len(column.categories) == count:
        return column.categories.tolist()
    if len(levels) != count:
        raise DataError(f"the family {family.name!r} needs {count} classes, but {name} has {listed(levels)}")
    return levels


def coded_response(family: Family, column: Any, classes: Any, name: str) -> Array:
    if isinstance(column, np.ndarray):
        return per_row(column, len(column), name)

    from glmgen.results.frames import level_numbers

    if column.codes.min() < 0:
        raise DataError(f"{name} has no class in row {column.codes.argmin()}")
    codes = np.array(family.support.values or family.support.low + np.arange(len(classes)))
    return codes[level_numbers(column, classes, name)][column.codes]

"""From a formula and a frame, or from matrices, to checked rows."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmgen.errors import DataError
from glmgen.expander import Design, Expansion, Intercept, Stacked, as_design
from glmgen.expander.arrays import Array, per_row
from glmgen.model.family import Family
from glmgen.results.recipe import Recipe, all_offsets, as_matrices, by_known_name, by_parameter, column_names, source_of
from glmgen.runtime.kernel import Kernel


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

    def expansion(self, family: Family, kernel: Kernel, weights: Any) -> Expansion:
        """Check the response, the known values and the offsets. The designs are checked by the first pass."""
        with self.original_rows():
            model = Expansion(kernel, self.designs, self.y, self.known, weights, self.offsets)
            family.check_data(model.y, model.known, self.recipe.response)
            for offset in model.offsets:
                if offset is not None and not (is_finite := np.isfinite(offset)).all():
                    row = int(is_finite.argmin())
                    raise DataError(f"the offset is {offset[row]} in row {row}. Correct that row, or leave it out.")
        return model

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

    @contextmanager
    def original_rows(self) -> Iterator[None]:
        """Make errors count rows as the user does, with the incomplete ones included."""
        try:
            yield
        except DataError as error:
            if self.used is None:
                raise
            numbers = np.flatnonzero(self.used)
            raise DataError(re.sub(r"\brow (\d+)", lambda found: f"row {numbers[int(found[1])]}", str(error))) from None


def from_formulas(
    family: Family, formula: str, data: Any, formulas: Any, known: Any, offset: Any, weights: Mapping[str, Any]
) -> Inputs:
    from glmgen.frontend.formulas import Parsed
    from glmgen.results.frames import Frame, read_complete

    whole, (first, *others) = Frame(data), family.parameter_names
    offsets, known = by_parameter(family, offset), _all_known(family, known)
    groups = {"offset": offsets, "known": known, "weights": {k: v for k, v in weights.items() if v is not None}}
    texts = dict.fromkeys(others, formulas) if isinstance(formulas, str) else by_parameter(family, formulas, "formulas")
    if first in texts:
        raise DataError(f"formulas= is a dict for the parameters after {first}, which takes the main formula")
    taken = tuple(given for group in groups.values() for given in group.values() if isinstance(given, str))
    main = Parsed(formula, whole, True, taken)
    assert main.response is not None
    taken += tuple(main.response.inputs)
    parsed = [main, *(Parsed(texts.get(name, "~ 1"), whole, False, taken) for name in others)]

    columns = [name for slot in parsed for name in slot.inputs]
    frame, (offset_values, known_values, weight_values), used = read_complete(whole, columns, groups)
    if frame.n_rows == 0:
        raise DataError("the data has no rows" + (" without a missing value" if whole.n_rows else ""))
    response = main.response.expression
    y, classes = _coded_response(family, main.read_response(frame), response)
    designs, terms = [slot.learn(frame) for slot in parsed], [slot.terms for slot in parsed]
    constant = [isinstance(design, Intercept) or design.shape[1] == 0 for design in designs]
    widths = [design.shape[1] for design in designs]
    recipe = Recipe(response, widths, constant, terms, _sources(offsets), _sources(known), classes)
    names = [
        (parameter, name) for parameter, slot in zip(family.parameter_names, terms, strict=True) for name in slot.names
    ]
    slot_offsets = all_offsets(family, terms, frame, offset_values)
    return Inputs(recipe, names, designs, y, known_values, slot_offsets, weight_values, whole, used)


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
    y, classes = _coded_response(family, y, "y")
    matrices += [None] * (len(parameters) - len(matrices))
    designs = [Intercept(len(y)) if matrix is None else as_design(matrix) for matrix in matrices]
    names = []
    for parameter, matrix, design in zip(parameters, matrices, designs, strict=True):
        labels = ["Intercept"] if matrix is None else column_names(matrix, design.shape[1])
        names += [(parameter, label) for label in labels]
    offsets, known = by_parameter(family, offset), _all_known(family, known)
    weights = {name: given for name, given in weights.items() if given is not None}
    for given in (*offsets.values(), *known.values(), *weights.values()):
        if isinstance(given, str):
            raise DataError(f"with matrices there is no column {given!r} to look up: give the values themselves")
    widths, constant = [design.shape[1] for design in designs], [matrix is None for matrix in matrices]
    recipe = Recipe("y", widths, constant, None, _sources(offsets), _sources(known), classes)
    return Inputs(recipe, names, designs, y, known, [offsets.get(name) for name in parameters], weights)


def _sources(given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: source_of(values) for name, values in given.items()}


def _all_known(family: Family, given: Any) -> dict[str, Any]:
    known = by_known_name(family, given)
    for name in family.known_names:
        if name not in known:
            raise DataError(f"the family {family.name!r} needs known={{{name!r}: …}}: a column, an array or a number")
    return known


def _coded_response(family: Family, column: Any, name: str) -> tuple[Array, list[Any] | None]:
    """Numbers, and the labels that they stand for if the response was not numbers."""
    if isinstance(column, np.ndarray):
        return per_row(column, len(column), name), [False, True] if column.dtype == bool else None

    from glmgen.results.frames import level_numbers, listed, observed_levels

    support, levels = family.support, observed_levels(column)
    if not support.discrete or (np.isinf(support.high) and family.where is None):
        raise DataError(f"{name} holds the labels {listed(levels, 5)}, but the family {family.name!r} needs numbers")
    # A count that `where` bounds is of successes, so two labels are one trial's outcomes.
    count = (
        2 if np.isinf(support.high) else len(support.values) if support.values else int(support.high - support.low) + 1
    )
    if len(column.categories) == count:
        levels = column.categories.tolist()
    if len(levels) != count:
        raise DataError(f"the family {family.name!r} needs {count} classes, but {name} has {listed(levels)}")
    if column.codes.min() < 0:
        raise DataError(f"{name} has no class in row {column.codes.argmin()}")
    codes = np.array(support.values or support.low + np.arange(count))
    return codes[level_numbers(column, levels, name)][column.codes], levels

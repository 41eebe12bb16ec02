"""Rows that are made up: a model's variables set to chosen or to typical values."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from glmgen.arrays import Array
from glmgen.data.column import Kind
from glmgen.data.frame import Frame
from glmgen.data.reading import read_column
from glmgen.data.rows import Numbers
from glmgen.errors import DataError
from glmgen.formula.terms import Terms
from glmgen.formula.tree import Name, inputs
from glmgen.inference.estimate import Estimate, Spread, Training
from glmgen.inputs.recipe import Recipe
from glmgen.wording import suggestion

_MOST_LEVELS, _MOST_COMBINATIONS = 1000, 10_000_000


class Part(NamedTuple):
    """Some terms of a slot, with no other variable, and the places of their columns among all the model's."""

    terms: Terms
    places: Any


def part_of(recipe: Recipe, slot: int, numbers: Collection[int], offsets: Collection[int] = ()) -> Part:
    terms = require_terms(recipe)[slot]
    first, spans = sum(recipe.widths[:slot]), [terms.term_spans[k] for k in sorted(numbers)]
    places = np.concatenate([np.zeros(0, np.intp), *(np.arange(span.start, span.stop) for span in spans)])
    return Part(terms.only(sorted(numbers), sorted(offsets)), first + places)


def require_terms(recipe: Recipe) -> list[Terms]:
    if recipe.terms is None:
        raise DataError("this needs a model that was fitted by a formula, not to matrices")
    return list(recipe.terms)


def columns_of(terms: Terms, number: int) -> list[str]:
    return list(dict.fromkeys(name for k in terms.terms[number].variables for name in inputs(terms.variables[k].node)))


def explanatory(recipe: Recipe) -> list[str]:
    """The columns of the data that the shown terms use."""
    shown = ((t, k) for t in require_terms(recipe) for k, term in enumerate(t.terms) if term.role.is_in_coef)
    return list(dict.fromkeys(name for terms, number in shown for name in columns_of(terms, number)))


def declared_levels(recipe: Recipe) -> dict[str, list[Any]]:
    """Of the columns that are factors as they stand. The reference level is first only if it was the first."""
    variables = (variable for terms in require_terms(recipe) for variable in terms.variables)
    return {
        v.node.column: v.codings.levels
        for v in variables
        if isinstance(v.node, Name) and v.codings and v.codings.levels
    }


def reference_level(recipe: Recipe, name: str, levels: list[Any]) -> Any:
    for variable in (variable for terms in require_terms(recipe) for variable in terms.variables):
        reduced = variable.codings and variable.codings.reduced
        if variable.node == Name(name) and reduced and variable.codings.levels and -1 in (reduced.columns or ()):  # type: ignore[union-attr]
            return variable.codings.levels[reduced.columns.index(-1)]  # type: ignore[union-attr]
    return levels[0]


def fitted_frame(recipe: Recipe, rows: Training) -> Frame:
    """The complete rows of the columns that the model reads."""
    return rows_of_frame(recipe, rows.frame, rows.whole.in_memory.data.numbers)


def rows_of_frame(recipe: Recipe, data: Any, numbers: Numbers, first_row: int = 0) -> Frame:
    """Some rows of the columns that the model reads, from data whose own first row has the number `first_row`."""
    if data is None:
        raise DataError("this needs the training frame, which a pickled model does not hold. Give data=.")
    frame = Frame.of(data)
    return frame if len(numbers) == frame.n_rows else frame.take(np.asarray(numbers) - first_row, used_columns(recipe))


def used_columns(recipe: Recipe) -> list[str]:
    sources = [*recipe.offsets.values(), *recipe.known.values(), *recipe.weights.values()]
    names = [name for terms in recipe.terms or () for name in terms.inputs]
    return list(dict.fromkeys([*names, *(source for source in sources if isinstance(source, str))]))


def spreads_of(recipe: Recipe, frame: Frame, counts: Array) -> dict[str, Spread | list[Any]]:
    """For each column that the model reads, its range and mean; or its levels, unless a term's codings hold those."""
    found: dict[str, Spread | list[Any]] = {}
    for name in used_columns(recipe):
        column = frame[name]
        if column.is_labels or column.kind is Kind.BOOLEAN:
            if (
                name not in declared_levels(recipe)
                and len(levels := column.as_factor().observed_levels()) <= _MOST_LEVELS
            ):
                found[name] = levels
        elif column.is_numeric:
            present = slice(None) if column.missing is None else ~column.missing
            if spread := spread_of(column.doubles(name)[present], counts[present]):
                found[name] = spread
    return found


def spread_of(x: Array, counts: Array) -> Spread | None:
    if not len(x) or not np.isfinite(x).all():
        return None
    return Spread(float(x.min()), float(np.average(x, weights=counts)), float(x.max()))


def name_of_array(argument: str, key: str) -> str:
    """Under which the spread of an argument that was no column is kept."""
    return f"({argument} {key})"


class Typical:
    """The values at which a model's columns are held: a number's mean, and all the levels of a factor."""

    def __init__(self, estimate: Estimate, at: Mapping[str, Any] | None = None) -> None:
        if estimate.spreads is None:
            require_terms(estimate.recipe)
            raise DataError(
                "this needs the means of the training columns, which this model does not hold. Fit it again."
            )
        self.spreads, names = estimate.spreads, used_columns(estimate.recipe)
        self.values = {name: [x.mean] if isinstance(x, Spread) else x for name, x in self.spreads.items()}
        self.values |= (factors := declared_levels(estimate.recipe))
        self.factors = {name for name, x in self.spreads.items() if not isinstance(x, Spread)} | set(factors)
        for name, given in (at or {}).items():
            if name not in names:
                raise DataError(f"the model has no variable {name!r}. {suggestion(name, names)}")
            self.values[name] = np.atleast_1d(np.asarray(given, object)).tolist()

    def grid(self, names: Collection[str], most: int | None = None) -> tuple[Frame, dict[str, Any]]:
        """Every combination of some columns' values, and for each of those the number of each row's value.

        If there would be more than the `most`, there are so many rows, in which each column goes round its values.
        """
        if lacking := [name for name in names if name not in self.values]:
            raise DataError(f"{lacking[0]} has no typical value. Give one, as in at={{{lacking[0]!r}: …}}.")
        shape = [len(self.values[name]) for name in names]
        count = math.prod(shape)
        if most is not None and count > most:
            count, codes = most, {name: np.arange(most) % size for name, size in zip(names, shape, strict=True)}
        elif count > _MOST_COMBINATIONS:
            raise DataError(
                f"the combinations of {', '.join(names)} are over {_MOST_COMBINATIONS:,}, too many to average"
            )
        else:
            codes = dict(zip(names, np.indices(shape).reshape(len(shape), -1), strict=True)) if shape else {}
        columns = {name: read_column(self.values[name], name).take(own) for name, own in codes.items()}
        return Frame.of_columns(columns, count), codes

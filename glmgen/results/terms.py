"""A formula's right-hand side, frozen as plain data, and the design that it makes of a frame.

Factors stay integer codes and numeric columns are read in place; the names and their order are formulaic's.
"""

import copy
import math
from dataclasses import dataclass, field
from functools import reduce
from importlib import import_module
from itertools import product
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from glmgen.errors import DataError
from glmgen.expander import Categorical, Columns, Design, Intercept
from glmgen.expander.design import side_by_side
from glmgen.results.frames import Column, Frame, as_column, as_labels, as_numbers, is_labels, level_numbers


class Marked(NamedTuple):
    """What `C(…)` gives: a column to treat as a factor, and how."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


@dataclass
class Coding:
    """A variable's columns in a term.

    Attributes:
        names: The columns' names.
        columns: For indicators, each level's column, or -1 for none. For numbers, which of the values' columns to use.
        matrix: For other contrasts, a row for each level.
    """

    names: list[str]
    columns: list[int] | None = None
    matrix: list[list[float]] | None = None


@dataclass
class Variable:
    """A column's name or a Python expression, with the data columns that it reads, and its levels if it has any.

    `reduced` is its coding where earlier terms already span the constant.
    """

    expression: str
    is_column: bool
    inputs: list[str]
    levels: list[Any] | None = None
    full: Coding | None = None
    reduced: Coding | None = None


@dataclass
class Product:
    """A scale times some variables, each with whether its coding is reduced. With none, it is the intercept."""

    factors: list[tuple[str, bool]]
    scale: float = 1.0


@dataclass
class Terms:
    """Everything that turns new data into one slot's design.

    Attributes:
        offsets: The `offset(…)` terms.
        state: What transforms such as `scale` and `bs` learnt from the training rows.
        context: The caller's own functions and constants that the expressions use.
        unfrozen: The expressions that depend on other rows without keeping any state.
    """

    text: str
    variables: dict[str, Variable]
    offsets: list[Variable] = field(default_factory=list)
    products: list[Product] = field(default_factory=list)
    state: dict[str, Any] = field(default_factory=dict)
    context: dict[str, Any] = field(default_factory=dict)
    unfrozen: list[str] = field(default_factory=list)

    @property
    def inputs(self) -> list[str]:
        return [name for variable in (*self.variables.values(), *self.offsets) for name in variable.inputs]

    @property
    def names(self) -> list[str]:
        names = []
        for term in self.products:
            labels = [self._coding(*factor).names for factor in term.factors]
            names += [":".join(reversed(parts)) or "Intercept" for parts in product(*reversed(labels))]
        return names

    def evaluate(self, variable: Variable, frame: Frame, learn: bool = False) -> Any:
        """A column, a Marked column, or a transform's own result."""
        if variable.is_column:
            return frame[variable.expression]
        # Small integers would wrap round in an expression such as x**2.
        data = {name: pd.Series(_widened(frame[name]), name=name, copy=False) for name in variable.inputs}
        functions = {**TRANSFORMS, "C": Marked, "offset": TRANSFORMS["I"], **self.context}
        names = LayeredMapping(LayeredMapping(data, name="data"), functions)
        state = self.state if learn else copy.deepcopy(self.state)
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(variable.expression, names, None, state, None)
        except Exception as error:
            raise DataError(f"cannot evaluate {variable.expression}: {type(error).__name__}: {error}") from error

    def offset(self, frame: Frame) -> Any:
        values = [number_columns(self.evaluate(v, frame), v.expression, frame.n_rows)[0] for v in self.offsets]
        return np.sum(values, axis=0, dtype=np.float64) if values else None

    def design(self, frame: Frame, values: dict[str, Any] | None = None) -> Design:
        """The design of a frame with no missing values, from its variables' `values` if they are at hand."""
        if values is None:
            values = {key: self.evaluate(variable, frame) for key, variable in self.variables.items()}
        parts = [part for term in self.products for part in self._parts(term, values, frame.n_rows)]
        return side_by_side(parts) if parts else Intercept(frame.n_rows).select([])

    def _coding(self, key: str, is_reduced: bool) -> Any:
        return self.variables[key].reduced if is_reduced else self.variables[key].full

    def _parts(self, term: Product, values: dict[str, Any], n_rows: int) -> list[Design]:
        """The columns of one product. Indicators combine into one code, which each product of numbers then scales."""
        widths = [len(self._coding(*factor).names) for factor in term.factors]
        if 0 in widths:
            return []
        if not widths and term.scale == 1:
            return [Intercept(n_rows)]
        # The first variable's columns vary fastest.
        places = np.arange(math.prod(widths)).reshape(widths, order="F")
        codes, n_codes, coded_axes, numeric_axes, numeric = None, 1, [], [], []
        for axis, (key, is_reduced) in enumerate(term.factors):
            encoded = _encode(self.variables[key], self._coding(key, is_reduced), values[key], n_rows)
            if isinstance(encoded, list):
                numeric_axes.append(axis)
                numeric.append(encoded)
            else:
                codes = encoded if codes is None else np.where((codes | encoded) < 0, -1, codes + n_codes * encoded)
                n_codes *= widths[axis]
                coded_axes.append(axis)
        if term.scale != 1:
            numeric.append([np.full(n_rows, float(term.scale))])
        scales = [_multiplied(columns) for columns in product(*reversed(numeric))]
        if codes is None:
            return [Columns(scales)]
        design = side_by_side([Categorical(codes, n_codes, scale) for scale in scales])
        order = np.argsort(places.transpose(coded_axes + numeric_axes).ravel(order="F"))
        return [design if (np.diff(order) == 1).all() else design.select(order)]

    def __getstate__(self) -> dict[str, Any]:
        modules = {key: value.__name__ for key, value in self.context.items() if isinstance(value, ModuleType)}
        # A lambda or an inner function cannot be pickled, and pickle's own error says which one it is.
        context = {key: value for key, value in self.context.items() if key not in modules}
        return vars(self) | {"context": context, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["context"] |= {key: import_module(name) for key, name in state.pop("modules").items()}
        vars(self).update(state)


def _widened(column: Column) -> Column:
    if is_labels(column) or column.dtype.kind not in "iuf":
        return column
    return column.astype(np.float64 if column.dtype.kind == "f" else np.int64, copy=False)


def _multiplied(columns: tuple[Any, ...]) -> Any:
    return reduce(lambda left, right: np.multiply(left, right, dtype=np.float64), columns) if columns else None


def _encode(variable: Variable, coding: Any, values: Any, n_rows: int) -> Any:
    """Indicators' codes, or a list of numeric columns."""
    if variable.levels is None:
        given = number_columns(values, variable.expression, n_rows)
        if max(coding.columns, default=-1) >= len(given):
            raise DataError(f"{variable.expression} gives {len(given)} columns, fewer than it gave in the fit")
        return [given[number] for number in coding.columns]
    labels = label_column(values, variable.expression)
    if len(labels) != n_rows or (n_rows and labels.codes.min() < 0):
        raise DataError(f"{variable.expression} does not give a level for every row")
    numbers = level_numbers(labels, variable.levels, variable.expression)
    if coding.matrix is None:
        columns = np.array(coding.columns, np.int32)[numbers]
        is_shift = len(columns) and (np.diff(columns) == 1).all()  # As it is when the first level is the reference.
        return np.add(labels.codes, columns[0], dtype=np.int32) if is_shift else columns.take(labels.codes)
    return list(np.array(coding.matrix)[numbers].T[:, labels.codes])


def unwrapped(values: Any) -> Any:
    return values.__wrapped__ if hasattr(values, "__formulaic_metadata__") else values


def label_column(values: Any, name: str) -> pd.Categorical:
    return as_labels(as_column(values.data if isinstance(values, Marked) else unwrapped(values), name))


def named_columns(values: Any) -> dict[Any, Any] | None:
    """The columns of a transform that gives several, or None."""
    columns = unwrapped(as_columns(values))
    return {k: v for k, v in columns.items() if not str(k).startswith("__")} if isinstance(columns, dict) else None


def number_columns(values: Any, name: str, n_rows: int) -> list[Any]:
    if np.isscalar(values):
        values = np.full(n_rows, values)
    several = named_columns(values)
    columns = [values] if several is None else several.values()
    checked = [as_numbers(as_column(unwrapped(column), name), name) for column in columns]
    if any(len(column) != n_rows for column in checked):
        raise DataError(f"{name} has {len(checked[0])} values, but the data has {n_rows} rows")
    return checked

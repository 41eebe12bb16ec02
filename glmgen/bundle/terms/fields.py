"""The members of a bundle's row: one for each raw column that the model reads."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from glmgen.bundle import text
from glmgen.bundle.terms.code import Code, Label, NoCError, Number, Time, table_of
from glmgen.data.column import Kind
from glmgen.formula.schema import Schema
from glmgen.formula.tree import Call, Constant, Marking, Name, Node, inputs, walk
from glmgen.inference.estimate import Estimate, Spread


@dataclass(frozen=True, eq=False)
class Field:
    """
    Attributes:
        column: Its name in the data; or, if it stands for an array that the fit was given, what that was.
        member: Its name in C.
        levels: Those that it is known to take.
    """

    column: str
    member: str
    levels: tuple[Any, ...] = ()
    schema: Schema | None = None
    is_too_long: bool = False

    @property
    def c(self) -> str:
        return f"row->{self.member}"

    @property
    def is_time(self) -> bool:
        return self.schema is not None and self.schema.kind is Kind.TIME

    @property
    def is_text(self) -> bool:
        """Identifiers that are too long for a double are text too."""
        if self.schema is not None and self.schema.kind in (Kind.TIME, Kind.TEXT, Kind.NUMBER):
            return self.schema.kind is Kind.TEXT
        return not all(isinstance(x, Real | np.bool_) and not 2**53 < abs(float(x)) < 2**64 for x in self.levels)

    @property
    def is_missing(self) -> str:
        return f"!{self.c}" if self.is_text else f"isnan({self.c})"

    def value(self, code: Code) -> Any:
        schema, levels = self.schema, list(self.levels)
        if self.is_time and schema is not None:
            return Time(self.c, schema.unit, schema.zone)
        if self.is_text:
            levels = sorted((x for x in levels if "\0" not in str(x)), key=lambda x: text.utf8(str(x)))
            if len(spellings := list(dict.fromkeys(map(str, levels)))) < len(levels):
                raise NoCError(f"two levels of {self.column} are the same as text")
            place = code.let(f"@label({self.c}, {code.table(spellings, 'char *const')}, {len(levels)})", "int")
        elif schema is not None and schema.kind is Kind.FACTOR:
            place, order = code.find([self.c], levels)
            place, levels = code.let(f"isnan({self.c}) ? {len(levels)} : {place}", "int"), [levels[k] for k in order]
        elif self.is_too_long:
            raise NoCError(f"it computes with {self.column}, whose whole numbers are too long for a double")
        else:
            return Number(self.c, schema is not None and schema.kind is Kind.BOOLEAN)
        is_factor = schema is not None and schema.kind is Kind.FACTOR
        table = schema.conform(table_of(levels), self.column) if schema and is_factor else table_of(levels)
        return Label(place, table, self.c)


class Fields:
    def __init__(self, estimate: Estimate, prefix: str) -> None:
        self._estimate, self._prefix = estimate, prefix
        self._slots = estimate.recipe.terms or ()
        self.all: list[Field] = []
        self.arrays: list[Field] = []
        self._columns: dict[str, Field] = {}
        for name in (name for terms in self._slots for name in terms.inputs):
            self.column(name)

    def column(self, name: str) -> Field:
        if name not in self._columns:
            schema = next((terms.schemas[name] for terms in self._slots if name in terms.schemas), None)
            self._columns[name] = self._new(name, tuple(dict.fromkeys(self._levels(name, schema))), schema)
        return self._columns[name]

    def source(self, source: Any, argument: str) -> Field | float:
        """Of an offset, a known symbol or the weights: a column's name, a number, or None for an array."""
        if source is None:
            self.arrays.append(self._new(argument))
        return self.arrays[-1] if source is None else self.column(source) if isinstance(source, str) else source

    def _new(self, name: str, levels: tuple[Any, ...] = (), schema: Schema | None = None) -> Field:
        # A name that needs no change is kept for its own column, wherever that stands.
        taken = {field.member for field in self.all} | {x for t in self._slots for x in t.inputs if x != name}
        member = stem = text.member(name, self._prefix)
        for number in range(2, len(taken) + 3):
            member = re.sub("_+", "_", f"{stem}_{number}") if member in taken else member
        spread, is_whole = (self._estimate.spreads or {}).get(name), schema is not None and schema.kind is Kind.INTEGER
        is_too_long = is_whole and isinstance(spread, Spread) and max(-spread.low, spread.high) > 2**53
        self.all.append(Field(name, member, levels, schema, is_too_long))
        return self.all[-1]

    def _levels(self, name: str, schema: Schema | None) -> list[Any]:
        variables = [v for terms in self._slots for v in (*terms.variables, *terms.offsets) if name in inputs(v.node)]
        seen = (self._estimate.spreads or {}).get(name, [])
        found = [*([] if isinstance(seen, Spread) else seen), *((schema and schema.levels) or ())]
        for variable in variables:
            found += _own_levels(variable.node, name, (variable.codings and variable.codings.levels) or [])
        if found or schema is None or schema.kind is not Kind.TEXT:
            return found
        # The model keeps no list of a column with very many labels, so those that its terms name must serve.
        named = [part.value for v in variables for part in walk(v.node) if isinstance(part, Constant)]
        return list(_texts([named, [v.codings.levels for v in variables if v.codings]]))


def _own_levels(node: Node, name: str, levels: list[Any]) -> list[Any]:
    """The column's values among a factor's levels, if they are unchanged there."""
    if isinstance(node, Marking):
        return _own_levels(node.arguments[0], name, levels)
    if isinstance(node, Call) and node.function == "combination":
        return [x for k, part in enumerate(node.arguments) for x in _own_levels(part, name, [y[k] for y in levels])]
    return levels if node == Name(name) else []


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple | dict | np.ndarray):
        yield from (found for item in value for found in _texts(item))

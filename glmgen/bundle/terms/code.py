"""The body of a C function as it is written, and the kinds of value that it computes."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmgen.bundle import text
from glmgen.data.column import Column, Kind
from glmgen.data.times import as_times, holds_dates
from glmgen.errors import DataError


class NoCError(DataError):
    """A term has no translation to C."""


@dataclass(frozen=True)
class Number:
    """A double, which is NaN where it is missing."""

    c: str
    is_boolean: bool = False


@dataclass(frozen=True)
class Time:
    """A double of seconds: a duration, or the time since 1970 began. `unit` and `zone` are as in a Schema."""

    c: str
    unit: str | None = None
    zone: str | None = None


@dataclass(frozen=True)
class Spelt:
    """A number that was made text or a factor. It can only be looked up among levels."""

    c: str


@dataclass(frozen=True)
class Label:
    """An int that is a row of `table`, whose last row is missing. If it is `raw` text, a new one is -1."""

    c: str
    table: Column
    raw: str | None = None


@dataclass(frozen=True)
class Several:
    """The columns of a basis, or the parts of a grouping."""

    parts: tuple[Any, ...]


COMPUTED = (Number, Time, Spelt, Label, Several)
TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def table_of(levels: Iterable[object]) -> Column:
    codes, distinct = pd.factorize(np.fromiter((*levels, None), object), sort=False)
    kind = Kind.TEXT if all(isinstance(level, str) for level in distinct) else Kind.FACTOR
    return Column(kind, codes, pd.Index(distinct.tolist(), tupleize_cols=False))


def labels_of(table: Column) -> list[Any]:
    levels = [*table.declared_levels, None]
    return [levels[code] for code in table.values.tolist()]


def as_double(value: Any) -> float:
    """Of a constant that is a number or a time."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value).total_seconds()
    if isinstance(value := as_times(value), TIMES):
        return pd.Timestamp(value).timestamp()
    if value is None or value is pd.NA:
        return np.nan
    if not isinstance(value, Real | np.bool_):
        raise NoCError(f"it needs a number where it has {repr(value)[:40]}")
    return float(value)


class Code:
    """In its text, `@` stands for the bundle's prefix. Users' text is only ever in tables, where `@` is escaped."""

    def __init__(self) -> None:
        self.tables: list[str] = []
        self.lines: list[str] = []

    def let(self, expression: str, kind: str = "double") -> str:
        self.lines.append(f"const {kind} v{len(self.lines)} = {expression};")
        return f"v{len(self.lines) - 1}"

    def array(self, size: int) -> str:
        self.lines.append(f"double v{len(self.lines)}[{size}];")
        return f"v{len(self.lines) - 1}"

    def refuse(self, condition: str, status: str) -> None:
        if (line := f"if ({condition}) return @{status};") not in self.lines:
            self.lines.append(line)

    def table(self, values: Any, kind: str = "double") -> str:
        spell: Any = {"double": text.number, "int": lambda x: str(int(x))}.get(kind, text.string)
        items = [spell(x).replace("@", "\\100") for x in (values if "char" in kind else np.ravel(values).tolist())]
        name = f"@table{len(self.tables)}"
        self.tables.append(f"static const {kind} {name}[] = {{\n{text.rows(items or [spell('0')])}\n}};")
        return name

    def find(self, keys: list[str], rows: Any) -> tuple[str, Any]:
        """An int for the place of some doubles among the rows of a table, or -1; and the row that each place is."""
        rows = np.array(rows, float).reshape(-1, len(keys))
        order = np.lexsort(rows.T[::-1])
        table, key = self.table(rows[order]), f"(const double[]){{{', '.join(keys)}}}"
        return self.let(f"@find({key}, {len(keys)}, {table}, {len(rows)})", "int"), order

    def place(self, label: Label) -> str:
        """Its row, in a term that cannot take a new label."""
        if label.raw is not None:
            self.refuse(f"{label.c} < 0", "UNSEEN_LEVEL")
        return label.c

    def double(self, value: Any) -> str:
        """Of a number, a time, a label that is a date, or a constant."""
        if isinstance(value, Number | Time):
            return value.c
        if isinstance(value, Label) and value.raw is not None and holds_dates(value.table):
            self.lines.append(f"(void){value.c};")
            return self.let(f"@read_time({value.raw})")
        if isinstance(value, COMPUTED):
            raise NoCError("it computes with labels or a whole basis, beside a column of numbers")
        return f"({literal})" if (literal := text.number(as_double(value))).startswith("-") else literal

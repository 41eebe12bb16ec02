"""The type that a column had in the fit. An expression means the same for new data only if that is given it too."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmgen.data.column import Column, Kind, Level
from glmgen.data.frame import Frame
from glmgen.data.reading import read_column
from glmgen.data.times import as_times
from glmgen.errors import DataError


@dataclass(frozen=True)
class Schema:
    """A factor's levels decide what is less, and a time's unit and zone what its number and its hour are."""

    kind: Kind
    levels: list[Level] | None = None
    is_ordered: bool = False
    unit: str | None = None
    zone: str | None = None

    @staticmethod
    def of(column: Column) -> "Schema":
        if column.kind is Kind.TIME:
            times = pd.Index(column.values)
            return Schema(
                column.kind, unit=times.unit, zone=str(zone) if (zone := getattr(times, "tz", None)) else None
            )
        levels = column.declared_levels if column.kind is Kind.FACTOR else None
        return Schema(column.kind, levels, column.is_ordered)

    def conform(self, column: Column, name: str) -> Column:
        if self.levels is not None:
            more = [] if self.is_ordered else column.as_factor().observed_levels()
            return column.with_levels(list(dict.fromkeys([*self.levels, *more])), name, self.is_ordered)
        column = as_times(column) if self.kind is Kind.TIME else column
        if column.kind is Kind.FACTOR:
            column = read_column(column.to_series().astype(object).infer_objects(), name)
        if self.kind is Kind.TIME and column.kind is Kind.TIME:
            times = pd.Index(column.values).as_unit(self.unit)
            if (getattr(times, "tz", None) is None) != (self.zone is None):
                raise DataError(
                    f"{name} had {'a' if self.zone else 'no'} time zone in the fit, so it needs the same now"
                )
            return read_column(times.tz_convert(self.zone) if self.zone else times, name)
        if self.kind in (Kind.TEXT, Kind.TIME):
            if column.kind is not self.kind and (column.missing is None or not column.missing.all()) and len(column):
                raise DataError(f"{name} held {self.kind} in the fit, but now its kind is {column.kind}")
            return column
        numbers = column.numbers(name)
        if self.kind is Kind.NUMBER and column.kind is not Kind.NUMBER:
            return Column(Kind.NUMBER, column.doubles(name))
        is_whole = numbers.dtype.kind == "f" and ((numbers % 1 == 0) & (np.abs(numbers) < 2**53)).all()
        return Column(Kind.INTEGER, numbers.astype(np.int64)) if is_whole and self.kind is Kind.INTEGER else column


def conformed(frame: Frame, schemas: Mapping[str, Schema], names: Iterable[str]) -> Frame:
    if not schemas:
        return frame
    columns = {name: frame[name] for name in names}
    with np.errstate(invalid="ignore"):
        columns |= {name: schema.conform(frame[name], name) for name, schema in schemas.items()}
    return Frame.of_columns(columns, frame.n_rows)

"""Leave out the rows with a missing value, from a frame and from the arguments that go with it alike."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from glmgen.arrays import Mask, readable
from glmgen.data.column import Column
from glmgen.data.frame import Frame
from glmgen.data.order import check_order
from glmgen.data.reading import read_column
from glmgen.data.rows import Numbers
from glmgen.errors import DataError
from glmgen.formula.reliance import lacking
from glmgen.formula.tree import Node
from glmgen.inputs.arguments import Given, RowValues, is_number
from glmgen.inputs.response import Stored


class Complete(NamedTuple):
    frame: Frame
    given: Given[Stored]
    numbers: Numbers


def read_arguments(frame: Frame, given: Given[RowValues]) -> Given[Column | float]:
    def read(values: RowValues, name: str) -> Column | float:
        if is_number(values):
            return float(readable(values, name))
        check_order(frame.index, values, name)
        column = frame[values] if isinstance(values, str) else read_column(values, name)
        if len(column) != frame.n_rows:
            raise DataError(f"{name} has {len(column)} values, but the data has {frame.n_rows} rows")
        if not column.is_numeric:
            column.numbers(values if isinstance(values, str) else name)
        return column

    return given.map(read)


def as_stored(arguments: Given[Column | float]) -> Given[Stored]:
    return arguments.map(lambda item, name: item.numbers(name) if isinstance(item, Column) else item)


def usable_rows(
    frame: Frame, terms: Iterable[Node], arguments: Given[Column | float], may_be_open: Collection[str] = ()
) -> Mask | None:
    """None if every row is. A missing value is no fault in the known columns that `may_be_open`."""
    needed = [item for name, item in arguments.known.items() if name not in may_be_open]
    needed += [*arguments.offsets.values(), *arguments.weights.values()]
    masks = [item.missing for item in needed if isinstance(item, Column) and item.missing is not None]
    masks += [gaps for node in terms for gaps in lacking(node, frame)]
    return ~np.logical_or.reduce(masks) if any(gaps.any() for gaps in masks) else None


def complete(
    frame: Frame, inputs: Iterable[str], arguments: Given[Column | float], used: Mask | None, first_row: int = 0
) -> Complete:
    if used is None:
        return Complete(frame, as_stored(arguments), range(first_row, first_row + frame.n_rows))
    kept = arguments.map(lambda item, _: item.take(used) if isinstance(item, Column) else item)
    return Complete(frame.take(used, inputs), as_stored(kept), first_row + np.flatnonzero(used))

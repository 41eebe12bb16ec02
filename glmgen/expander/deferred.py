"""Columns and designs that exist only on the workers, as functions of one partition's rows."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from glmgen.errors import DataError
from glmgen.optional import require
from glmgen.runtime.threads import one_thread


def over_partitions(function: Callable[[Any], Any], partitions: Sequence[Any]) -> list[Any]:
    """Apply a function to each of some delayed objects, on the current Dask scheduler. Lost work is done again."""
    dask = require("dask", "dask")
    task = dask.delayed(partial(_alone, function), pure=False, traverse=False)
    return list(dask.compute(*(task(partition) for partition in partitions)))


def _alone(function: Callable[[Any], Any], partition: Any) -> Any:
    with one_thread(), np.errstate(all="ignore"):  # Dask already runs a task on each core.
        return function(partition)


@dataclass(eq=False)
class Source:
    """Delayed partitions, and how each becomes rows: an object with `designs`, `y`, `known`, `offsets` and `weights`.

    Attributes:
        sample: Some evenly spaced rows, in memory, from which to start.
    """

    partitions: list[Any]
    read: Callable[[Any], Any]
    n_rows: int
    sample: Any

    def map(self, function: Callable[[Any], Any]) -> list[Any]:
        return over_partitions(partial(_after, self.read, function), self.partitions)

    def column(self, field: str, key: Any = None) -> "Column":
        return Column(self, partial(_field, field, key))

    def designs(self) -> list["Matrix"]:
        return [Matrix(partial(_field, "designs", slot), X.shape[1]) for slot, X in enumerate(self.sample.designs)]


def _after(first: Callable[[Any], Any], second: Callable[[Any], Any], given: Any) -> Any:
    return second(first(given))


def _field(field: str, key: Any, rows: Any) -> Any:
    return getattr(rows, field) if key is None else getattr(rows, field)[key]


class Deferred:
    """`get` gives the value for one partition. Only that travels to the workers."""

    get: Callable[[Any], Any]


@dataclass
class Getter(Deferred):
    get: Callable[[Any], Any]


def portable(value: Any) -> Any:
    return Getter(value.get) if isinstance(value, Deferred) else value


def resolve(value: Any, rows: Any) -> Any:
    return value.get(rows) if isinstance(value, Deferred) else value


@dataclass
class Matrix(Deferred):
    get: Callable[[Any], Any]
    width: int

    def select(self, columns: Any) -> "Matrix":
        width = len(np.arange(self.width)[columns]) if len(columns) else 0
        return Matrix(partial(_after, self.get, operator.methodcaller("select", columns)), width)


class Column(Deferred, NDArrayOperatorsMixin):
    """A number for each row. Elementwise NumPy gives another Column; a reduction is a pass over the partitions."""

    def __init__(self, source: Source, get: Callable[[Any], Any]) -> None:
        self._source, self.get = source, get

    def __len__(self) -> int:
        return self._source.n_rows

    def apply(self, function: Callable[..., Any], *arguments: Any) -> "Column":
        """An elementwise function of some columns and numbers."""
        return Column(self._source, partial(_applied, function, [portable(argument) for argument in arguments]))

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **options: Any) -> Any:
        return self.apply(ufunc, *arguments) if method == "__call__" and not options else NotImplemented

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return self.apply(function, *arguments) if function in (np.where, np.round) and not options else NotImplemented

    def __array__(self, *arguments: Any, **options: Any) -> Any:
        raise DataError("this needs the rows in memory, but they are in Dask's partitions")

    def _reduced(self, function: Callable[[Any], Any]) -> Any:
        return function(self._source.map(partial(_reduce_rows, self.get, function)))

    def all(self) -> bool:
        return self._reduced(np.all)

    def max(self) -> float:
        return self._reduced(np.max)

    def min(self) -> float:
        return self._reduced(np.min)

    def sum(self) -> float:
        return self._reduced(np.sum)


def _applied(function: Callable[..., Any], arguments: list[Any], rows: Any) -> Any:
    return function(*(resolve(argument, rows) for argument in arguments))


def _reduce_rows(get: Callable[[Any], Any], function: Callable[[Any], Any], rows: Any) -> Any:
    return function(np.broadcast_to(get(rows), len(rows.y)))

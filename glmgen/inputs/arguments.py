"""The arguments that have a value for each row: known columns, offsets and weights."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from glmgen.errors import DataError
from glmgen.expander import Design
from glmgen.model.family import Family
from glmgen.model.features import trials_of

# A column's name, a number, or an array or series of any library.
RowValues = Any
# A frame of any library, a dict of columns, a matrix, or a list of matrices.
Data = Any
# A column's name, one value for every row, or None for an array, which must be given again with new data.
Source = str | float | None
# The trials of each row, unless the response brings its own.
ONE_TRIAL = np.float64(1)
Item = TypeVar("Item")
Other = TypeVar("Other")


@dataclass(frozen=True)
class Given(Generic[Item]):
    """By known symbol, by parameter, and by the weights' own argument."""

    known: Mapping[str, Item]
    offsets: Mapping[str, Item]
    weights: Mapping[str, Item]

    def map(self, change: Callable[[Item, str], Other]) -> "Given[Other]":
        """`change` is also told what to call each in a message."""
        return Given(
            {key: change(item, f"known ({key})") for key, item in self.known.items()},
            {key: change(item, f"offset ({key})") for key, item in self.offsets.items()},
            {key: change(item, key) for key, item in self.weights.items()},
        )

    def values(self) -> list[Item]:
        return [*self.known.values(), *self.offsets.values(), *self.weights.values()]

    @property
    def column_names(self) -> list[str]:
        return [item for item in self.values() if isinstance(item, str)]


def read_given(family: Family, known: object, offset: object, **weights: RowValues) -> Given[RowValues]:
    present = {name: values for name, values in weights.items() if values is not None}
    return Given(by_known_name(family, known), by_parameter(family, offset), present)


def require_known(family: Family, known: Mapping[str, Item]) -> Mapping[str, Item]:
    for name in family.known_names:
        if name not in known:
            problem = f"the family {family.name!r} needs known={{{name!r}: …}}: a column, an array or a number"
            if name == trials_of(family):
                problem += ". If each row is one trial, as with yes and no, use the family 'bernoulli'."
            raise DataError(problem)
    return known


def by_parameter(family: Family, given: object, argument: str = "offset") -> dict[str, RowValues]:
    """A dict by parameter's name. Anything else is for the first parameter."""
    if not isinstance(given, Mapping):
        return {} if given is None else {family.parameter_names[0]: given}
    return _by_name(given, family.parameter_names, f"{argument}=", f"parameters of {family.name!r}")


def by_known_name(family: Family, given: object) -> dict[str, RowValues]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise DataError(f"known= must be a dict by symbol: {list(family.known_names)}")
    return _by_name(given, family.known_names, "known=", f"known symbols of {family.name!r}")


def _by_name(given: Mapping[object, Item], names: tuple[str, ...], argument: str, what: str) -> dict[str, Item]:
    named = {str(key): value for key, value in given.items() if value is not None}
    for key in named:
        if key not in names:
            raise DataError(f"{argument} names {key!r}, but the {what} are {list(names)}")
    return named


def is_number(given: RowValues) -> bool:
    return (not isinstance(given, str) and not hasattr(given, "__len__") and np.ndim(given) == 0) or getattr(
        given, "shape", None
    ) == ()


def source_of(given: RowValues, name: str = "") -> Source:
    return given if isinstance(given, str) else float(given) if is_number(given) else None


def is_partitioned(data: Data) -> bool:
    return hasattr(data, "__dask_graph__")


def as_matrices(given: Data) -> list[Data]:
    """A matrix for each slot. A list of lists of numbers is one matrix."""
    is_several = isinstance(given, list | tuple) and all(
        X is None or (hasattr(X, "shape") and X.shape != ()) or np.ndim(X) == 2 for X in given
    )
    return list(given) if is_several else [given]


def column_names(matrix: Data, width: int) -> list[str]:
    """A frame's own names, or else x0, x1, …"""
    if isinstance(matrix, Design) or not hasattr(matrix, "columns"):
        return [f"x{column}" for column in range(width)]
    return [str(name) for name in getattr(matrix, "column_names", matrix.columns)]

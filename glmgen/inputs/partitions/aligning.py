"""Keep Dask's frames and series in the same rows.

Dask plans each collection apart: it may cut two columns of one frame into other partitions, or shuffle them twice.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import pandas as pd

from glmgen.errors import DataError
from glmgen.expander.partitioned import Partition
from glmgen.optional import require

Collection = Any  # A Dask frame or series.
Table = Any  # A pandas one.
_ADVICE = "Make them columns of one frame."


def together(collections: Sequence[Collection]) -> list[Partition]:
    """Delayed partitions, each a list with the same rows of every collection."""
    delayed, first = require("dask", "dask").delayed, collections[0]
    is_shared = len(collections) > 1 and _share_their_rows(collections)
    if is_shared and len(set(map(_renumberings, collections))) == 1:
        tables = [table if table.ndim == 2 else table.to_frame() for table in collections]
        renamed = [table.rename(columns=partial(_numbered, k)) for k, table in enumerate(tables)]
        whole = require("dask.dataframe", "dask").concat(renamed, axis=1, ignore_unknown_divisions=True)
        layout = [list(table.columns) if table.ndim == 2 else None for table in collections]
        return [delayed(partial(_apart, layout))(partition) for partition in _partitions(whole)]
    # Unoptimised, collections that have a shuffle in common also have its tasks in common.
    parts = [_partitions(_cut_like(first, other), optimised=len(collections) == 1) for other in collections]
    return [delayed(partial(_matched, is_shared))(*group) for group in zip(*parts, strict=True)]


def _partitions(collection: Collection, optimised: bool = True) -> list[Partition]:
    if optimised:
        with suppress(ValueError, KeyError):  # Dask's optimiser fails to select columns after `categorize`.
            return collection.to_delayed()
    return collection.to_delayed(optimize_graph=False)


def _share_their_rows(collections: Sequence[Collection]) -> bool:
    try:
        from dask.dataframe.dask_expr._expr import are_co_aligned
    except ImportError:  # The partitions are then matched by their labels, which is slower.
        return False
    return are_co_aligned(*(collection.expr for collection in collections))


def _renumberings(collection: Collection) -> frozenset[str]:
    """After `reset_index`, rows keep their places but not their labels."""
    return frozenset(str(step) for step in collection.expr.walk() if type(step).__name__ == "ResetIndex")


def _numbered(place: int, name: object) -> str:
    return f"{place} {name}"


def _apart(layout: list[list[object] | None], whole: pd.DataFrame) -> list[Table]:
    tables = [whole.loc[:, whole.columns.str.startswith(f"{place} ")] for place in range(len(layout))]
    return [
        t.iloc[:, 0] if names is None else t.set_axis(names, axis=1) for t, names in zip(tables, layout, strict=True)
    ]


def _cut_like(first: Collection, other: Collection) -> Collection:
    if first.known_divisions and other.known_divisions and first.divisions != other.divisions:
        if (first.divisions[0], first.divisions[-1]) != (other.divisions[0], other.divisions[-1]):
            raise DataError(f"the Dask arguments have different rows, for their indexes have other ranges. {_ADVICE}")
        return other.repartition(divisions=first.divisions)
    if first.npartitions != other.npartitions:
        raise DataError(f"the Dask arguments are in different partitions, so their rows cannot be matched. {_ADVICE}")
    return other


def _matched(by_place: bool, first: Table, *others: Table) -> list[Table]:
    def matched(other: Table) -> Table:
        if other.index.equals(first.index):
            return other
        if by_place and len(other) == len(first):
            return other.set_axis(first.index)
        if len(other) == len(first) and first.index.is_unique and first.index.isin(other.index).all():
            return other.loc[first.index]
        raise DataError(f"the Dask arguments have different rows in a partition. {_ADVICE}")

    return [first, *map(matched, others)]


def refuse_separate_shuffles(graphs: Sequence[Any]) -> None:
    """Arrays have no labels, and a shuffle leaves its rows in another order each time that it is run."""

    def shuffles(graph: Any) -> set[str]:
        names = {str(key[0] if isinstance(key, tuple) else key) for key in graph}
        return {name for name in names if "shuffle" in name.lower()}

    if len({frozenset(shuffles(graph)) for graph in graphs}) > 1:
        raise DataError(f"a Dask argument has been shuffled apart from the others, so its rows match none. {_ADVICE}")

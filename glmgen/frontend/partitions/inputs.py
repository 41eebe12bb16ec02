"""Inputs whose columns are deferred. One pass checks every row, and gathers the sample from which a fit starts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from glmgen.errors import DataError
from glmgen.expander import Stacked
from glmgen.expander.deferred import Source, over_partitions
from glmgen.expander.partitioned import Partitioned
from glmgen.frontend.inputs import Inputs, renumbered_rows
from glmgen.model.family import Family
from glmgen.optional import require


@dataclass
class PartitionedInputs(Inputs):
    y: Any
    source: Any = None

    def each(self, check: Callable[[Inputs], Any]) -> None:
        self.source.map(partial(_counting_from_the_top, check))

    def expansion(self, family: Family, kernel: Any, weights: Any) -> Any:
        model = Partitioned(self.source, kernel, self.designs, self.y, self.known, weights, self.offsets)
        # The columns may have been changed since they were read, as a binomial's shares are.
        self.each(
            partial(_check_as_changed, family, self.y.get, {key: getattr(c, "get", c) for key, c in self.known.items()})
        )
        return model

    def read_weights(self, name: str) -> Any:
        return self.weights.get(name)

    def nonfinite_error(self) -> DataError:
        return self.source.sample.nonfinite_error()


def _check_as_changed(family: Family, y: Callable[[Inputs], Any], known: dict[str, Any], rows: Inputs) -> None:
    rows.y, rows.known = y(rows), {name: get(rows) if callable(get) else get for name, get in known.items()}
    rows.check(family)


def _counting_from_the_top(check: Callable[[Inputs], Any], rows: Inputs) -> Any:
    with renumbered_rows(lambda row: row + rows.first_row):
        return check(rows)


def checked_inputs(
    partitions: list[tuple[Any, int]],
    read: Callable[[Any], Inputs],
    thin: Callable[[Any, Inputs], Any],
    join: Callable[[list[Any]], Any],
    n_rows: int,
    n_dropped: int,
) -> PartitionedInputs:
    """`partitions` pairs each with the number of its first row. `thin` samples one, and `join` unites the samples."""
    delayed = require("dask", "dask").delayed
    placed = [delayed(_pair)(partition, start) for partition, start in partitions]
    sample = read(join(over_partitions(partial(_check_and_thin, read, thin), placed)))
    source = Source(placed, partial(_read_placed, read), n_rows, sample)
    return PartitionedInputs(
        sample.recipe,
        sample.names,
        source.designs(),  # type: ignore[arg-type]
        source.column("y"),
        {name: source.column("known", name) for name in sample.known},
        [None if offset is None else source.column("offsets", slot) for slot, offset in enumerate(sample.offsets)],
        {name: source.column("weights", name) for name in sample.weights},
        n_dropped=n_dropped,
        source=source,
    )


def _pair(partition: Any, start: int) -> tuple[Any, int]:
    return partition, start


def _read_placed(read: Callable[[Any], Inputs], placed: tuple[Any, int]) -> Inputs:
    with renumbered_rows(lambda row: row + placed[1]):
        rows = read(placed[0])
    rows.first_row = placed[1]
    return rows


def _check_and_thin(read: Callable[[Any], Inputs], thin: Callable[[Any, Inputs], Any], placed: tuple[Any, int]) -> Any:
    rows = _read_placed(read, placed)
    _counting_from_the_top(_check_numbers, rows)
    return thin(placed[0], rows)


def _check_numbers(rows: Inputs) -> None:
    for name in rows.weights:
        rows.read_weights(name)
    if Stacked(rows.designs).first_nonfinite() is not None:
        raise rows.nonfinite_error()

"""From partitions to a likelihood. One pass reads every row, and gathers the sample from which a fit starts."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from glmgen.errors import DataError
from glmgen.expander import Expansion
from glmgen.expander.partitioned import Partition, Partitioned, over_partitions
from glmgen.optional import require

# From a partition, and the number of its first row.
Reader = Callable[[Partition, int], Expansion]


def placed(partitions: Sequence[Partition], starts: Sequence[int]) -> list[Partition]:
    delayed = require("dask", "dask").delayed
    return [delayed(pair)(partition, start) for partition, start in zip(partitions, starts, strict=False)]


def pair(partition: Partition, start: int) -> tuple[Partition, int]:
    return partition, start


def gathered(
    pairs: Sequence[Partition],
    read: Reader,
    thin: Callable[[Partition, Expansion, int], Partition],
    join: Callable[[list[Partition]], Partition],
    n_rows: int,
    samples: list[Partition] | None = None,
) -> tuple[Partitioned, Partition]:
    """`thin` samples a partition, and `join` unites the samples. Gives their union too.

    With `samples` from an earlier pass no row is read, unless they have a fault, whose true row must then be found.
    """
    if samples is not None:
        with suppress(DataError):
            return Partitioned(pairs, partial(_read, read), n_rows, read(sample := join(samples), 0)), sample
    sample = join(over_partitions(partial(_read_and_thin, read, thin), pairs))
    return Partitioned(pairs, partial(_read, read), n_rows, read(sample, 0)), sample


def _read(read: Reader, placed: tuple[Partition, int]) -> Expansion:
    return read(*placed)


def _read_and_thin(
    read: Reader, thin: Callable[[Partition, Expansion, int], Partition], placed: tuple[Partition, int]
) -> Partition:
    return thin(placed[0], read(*placed), placed[1])

"""A likelihood whose rows are in Dask's partitions. Each runs the fused pass and returns only its sums."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glmgen.expander.chunked import accurate_sum
from glmgen.expander.likelihood import Expansion, Likelihood, Result
from glmgen.expander.objectives import Evaluation, HessianOperator
from glmgen.optional import require
from glmgen.runtime.threads import one_thread

Partition = Any  # A delayed object, or what it computes to.


def over_partitions(function: Callable[[Partition], Result], partitions: Sequence[Partition]) -> list[Result]:
    """Apply a function to each of some delayed objects, on the current Dask scheduler. Lost work is done again."""
    dask = require("dask", "dask")
    task = dask.delayed(partial(_alone, function), pure=False, traverse=False)
    return list(dask.compute(*(task(partition) for partition in partitions)))


def _alone(function: Callable[[Partition], Result], partition: Partition) -> Result:
    with one_thread(), np.errstate(all="ignore"):  # Dask already runs a task on each core.
        return function(partition)


class Partitioned(Likelihood):
    """`read` makes the Expansion of a partition on its worker, and `sample` is that of some evenly spaced rows."""

    is_local = False

    def __init__(
        self, partitions: Sequence[Partition], read: Callable[[Partition], Expansion], n_rows: int, sample: Expansion
    ) -> None:
        self._partitions, self._read, self._sample = partitions, read, sample
        self.n_rows, self.slices, self.size = n_rows, sample.slices, sample.size

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        parts = self.each(methodcaller("__call__", self._coefficients(beta, order), order))
        values, gradients, hessians = zip(*parts, strict=True)
        return accurate_sum(values), sum(gradients) if order else None, sum(hessians) if order == 2 else None

    def hessian_operator(self, beta: ArrayLike) -> HessianOperator:
        at = self._coefficients(beta)
        return HessianOperator(
            lambda vector: self.total(lambda part: part.hessian_operator(at) @ vector),
            lambda: self.total(lambda part: part.hessian_operator(at).diagonal()),
        )

    @property
    def in_memory(self) -> Expansion:
        return self._sample

    def each(self, function: Callable[[Expansion], Result]) -> list[Result]:
        return over_partitions(partial(_after, self._read, function), self._partitions)

    def each_with_source(self, function: Callable[[Expansion, Partition], Result]) -> list[Result]:
        """As `each`, for a function that also wants what the rows were read from."""
        return over_partitions(partial(_with_source, self._read, function), self._partitions)

    def map(self, change: Callable[[Expansion], Expansion]) -> "Partitioned":
        return Partitioned(self._partitions, partial(_after, self._read, change), self.n_rows, change(self._sample))

    def __repr__(self) -> str:
        return f"<Expansion of {self._sample.base!r}: {self.n_rows} rows in {len(self._partitions)} partitions>"


def _with_source(
    read: Callable[[Partition], Expansion], then: Callable[[Expansion, Partition], Result], partition: Partition
) -> Result:
    return then(read(partition), partition)


def _after(read: Callable[[Partition], Expansion], then: Callable[[Expansion], Result], partition: Partition) -> Result:
    return then(read(partition))

"""An expansion whose rows are in partitions. Each runs the fused pass and returns only its sums."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from itertools import accumulate, pairwise
from operator import methodcaller
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glmgen.errors import DataError
from glmgen.expander import Expansion, Objective
from glmgen.expander.arrays import Array
from glmgen.expander.chunked import accurate_sum
from glmgen.expander.deferred import Source, portable, resolve
from glmgen.expander.objective import Evaluation, HessianOperator


class Partitioned(Objective):
    """It takes an Expansion's arguments, each of which may be deferred, and offers what the solvers need of one."""

    size: int

    def __init__(
        self,
        source: Source,
        base: Callable[..., Any],
        designs: Sequence[Any],
        y: Any,
        known: Mapping[str, Any],
        weights: Any,
        offsets: Sequence[Any] | None,
        block_diagonal: bool = False,
    ) -> None:
        self.source, self.base, self.designs, self.y, self.known = source, base, list(designs), y, dict(known)
        self.weights, self.offsets = weights, list(offsets or [None] * len(designs))
        self.n_rows, self.block_diagonal = source.n_rows, block_diagonal
        widths = [1 if design is None else design.width for design in designs]
        self.slices = [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]
        self.size = sum(widths)

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        values, gradients, hessians = zip(
            *self._map(methodcaller("__call__", self._coefficients(beta, order), order)), strict=True
        )
        return accurate_sum(values), sum(gradients) if order else None, sum(hessians) if order == 2 else None

    def hessian_operator(self, beta: ArrayLike) -> HessianOperator:
        at = self._coefficients(beta)
        return HessianOperator(
            lambda vector: self.total(lambda part: part.hessian_operator(at) @ vector),
            lambda: self.total(lambda part: part.hessian_operator(at).diagonal()),
        )

    def predictors(self, beta: ArrayLike) -> Array:
        raise DataError("this needs the training rows in memory, but they are in Dask's partitions. Give it some data.")

    def replace(self, **changes: Any) -> "Partitioned":
        return Partitioned(self.source, **self.arguments() | changes)

    arguments = Expansion.arguments

    def reduce(self, function: Callable[[Expansion], Any]) -> list[Any]:
        return [result for results in self._map(methodcaller("reduce", function)) for result in results]

    def total(self, function: Callable[[Expansion], Any]) -> Any:
        first, *others = self._map(methodcaller("total", function))
        return sum(others, first)

    @cached_property
    def in_memory(self) -> Expansion:
        return _on_rows(self._portable, lambda model: model, self.source.sample)

    @cached_property
    def _portable(self) -> dict[str, Any]:
        return _each_part(self.arguments(), portable)

    def _map(self, function: Callable[[Expansion], Any]) -> list[Any]:
        return self.source.map(partial(_on_rows, self._portable, function))

    def __repr__(self) -> str:
        return f"<Expansion of {self.base!r}: {self.n_rows} rows in {len(self.source.partitions)} partitions>"


def _each_part(arguments: dict[str, Any], change: Callable[[Any], Any]) -> dict[str, Any]:
    def changed(value: Any) -> Any:
        if isinstance(value, dict):
            return _each_part(value, change)
        return list(map(change, value)) if isinstance(value, list) else change(value)

    return {name: changed(value) for name, value in arguments.items()}


def _on_rows(arguments: dict[str, Any], function: Callable[[Expansion], Any], rows: Any) -> Any:
    return function(Expansion(**_each_part(arguments, partial(resolve, rows=rows))))


def sample_stride(n_rows: int, size: int) -> int:
    """The sample is enough for a good start and a rough Hessian, and stays small whatever the number of rows."""
    wanted = int(np.clip(n_rows // 24, 2_000, 50_000))
    return max(n_rows // max(wanted, min(40 * size, 20_000_000 // max(size, 1))), 1) | 1

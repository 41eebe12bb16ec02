"""The expander: from a base function's rows to the log-likelihood of the coefficients. It knows no distribution."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from operator import methodcaller
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array, Mask, Selection, repeated
from glmgen.data.rows import Rows, weighted
from glmgen.derivatives import triangle
from glmgen.expander.chunked import Base, ChunkedPass, call_base, is_huge
from glmgen.expander.design import Design, Intercept, column_slices, once_each
from glmgen.expander.fused import FusedPass, Step
from glmgen.expander.memory import require_room_for_hessian
from glmgen.expander.objectives import Evaluation, HessianOperator, Objective
from glmgen.pickling import Reduction, recorded
from glmgen.runtime.kernel import Kernel
from glmgen.runtime.reserve import Need
from glmgen.runtime.threads import map_chunks, one_thread, thread_count

Result = TypeVar("Result")

# The rows in each part that `reduce` hands out, which bounds the temporary arrays of its function.
_PART_ROWS = 65_536
_BLOCK_ENTRIES = 1 << 18


class Likelihood(Objective):
    """L = Σ w f(u; y, known), wherever the rows are. All work on them goes through `each` and `map`.

    Attributes:
        slices: Each slot's place among the coefficients.
        is_local: Whether all the rows are in memory.
    """

    size: int
    n_rows: int
    slices: list[slice]
    is_local: bool

    @property
    @abstractmethod
    def in_memory(self) -> "Expansion":
        """The rows that can be taken at will: all of local ones, and otherwise an even sample."""

    @abstractmethod
    def each(self, function: Callable[["Expansion"], Result]) -> list[Result]:
        """Apply a function to each partition of the rows, and list the results in order."""

    @abstractmethod
    def map(self, change: Callable[["Expansion"], "Expansion"]) -> "Likelihood":
        """The likelihood whose partitions are these, changed."""

    def reduce(self, function: Callable[["Expansion"], Result]) -> list[Result]:
        """As `each`, on parts that are small enough for the function to make arrays of their size."""
        return [result for results in self.each(partial(_in_parts, function)) for result in results]

    def total(self, function: Callable[["Expansion"], Any]) -> Any:
        """The sum of a function over the parts of the rows."""
        first, *others = self.each(partial(_total, function))
        return sum(others, first)

    def replace(self, **changes: Any) -> "Likelihood":
        """The same change to every partition, as in `Expansion.replace`."""
        return self.map(methodcaller("replace", **changes))

    def with_columns(self, keep: Mask) -> "Likelihood":
        return self if keep.all() else self.map(partial(_with_columns, keep))

    def conditional(self, free: Mask) -> Callable[[Array], "Likelihood"]:
        """A function from values for the coefficients to the likelihood of the `free` ones, with the others held."""
        return lambda beta: self.map(lambda part: part.conditional(free)(beta).in_memory)

    def total_weight(self) -> float:
        return self.n_rows if self.in_memory.data.weights is None else self.total(lambda part: part.weights.sum())

    def squares(self) -> Array:
        """Each column's weighted sum of squares."""
        return np.sum(self.each(Expansion.squares), axis=0)

    def gram_product(self, vector: Array) -> Array:
        """Each slot's X'WX times its part of a vector."""
        return np.sum(self.each(methodcaller("gram_product", vector)), axis=0)


class Expansion(Likelihood):
    """The likelihood of rows in memory, where slot j has the predictor uʲ = Xʲ βʲ + offsetʲ. Nothing is checked here.

    Args:
        base: A Kernel, or a function of the same signature.
        designs: One for each slot.
        data: The rows. One of weight 0 adds nothing, even if its f is not finite.
        block_diagonal: Leave the Hessian's blocks between different slots at zero.
    """

    is_local = True

    def __init__(self, base: Base, designs: Sequence[Design], data: Rows, block_diagonal: bool = False) -> None:
        self.base, self.designs, self.data, self.block_diagonal = base, list(designs), data, block_diagonal
        self.y, self.known, self.offsets, self.n_rows = data.y, data.known, data.offsets, len(data.y)
        self.slices = column_slices(self.designs)
        self.size = self.slices[-1].stop

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        beta, fast = self._coefficients(beta, order), self._pass
        if not isinstance(fast, FusedPass):
            return fast.evaluate(beta, order)
        if not is_huge(fast.constant, self.n_rows, self.data.weights):
            found = fast.evaluate(beta, order)
            if not self.kernel.is_guarded or _is_finite(found):
                return found
        return self._careful_pass.evaluate(beta, order)

    @property
    def in_memory(self) -> "Expansion":
        return self

    @property
    def weights(self) -> Array:
        return self.data.or_ones(self.data.weights)

    @property
    def kernel(self) -> Kernel:
        assert isinstance(self.base, Kernel)
        return self.base

    def each(self, function: Callable[["Expansion"], Result]) -> list[Result]:
        return [function(self)]

    def map(self, change: Callable[["Expansion"], "Expansion"]) -> "Expansion":
        return change(self)

    def replace(self, **changes: Any) -> "Expansion":
        """A copy, which shares the arrays, with some arguments of the constructor or fields of the Rows changed."""
        base, designs = changes.pop("base", self.base), changes.pop("designs", self.designs)
        block_diagonal = changes.pop("block_diagonal", self.block_diagonal)
        return Expansion(base, designs, replace(self.data, **changes) if changes else self.data, block_diagonal)

    def take(self, rows: Selection) -> "Expansion":
        """Some rows, given by slice (which copies no dense data), by number or by mask."""
        designs = once_each(methodcaller("take", rows), self.designs)
        return Expansion(self.base, designs, self.data.take(rows), self.block_diagonal)

    def blocks(self) -> Iterator["Expansion"]:
        """The rows in pieces that are small enough to be made dense."""
        return _cut(self, max(_BLOCK_ENTRIES // max(self.size, 1), 2 * self.size))

    def conditional(self, free: Mask) -> Callable[[Array], Likelihood]:
        chosen = _with_columns(free, self)
        return lambda beta: chosen.replace(offsets=list(self.predictors(np.where(free, 0.0, beta)).T))

    def whole_steps(self, tolerance: float) -> list[Step]:
        if isinstance(fast := self._pass, FusedPass) and not is_huge(fast.constant, self.n_rows, self.data.weights):
            return fast.whole_steps(tolerance)
        return []

    def predictors(self, beta: ArrayLike) -> Array:
        """u, of shape (n, J), offsets included."""
        return self._pass.predictors(self._coefficients(beta))

    def moves(self, step: Array) -> Array:
        """How a step in the coefficients changes each row's predictors."""
        return self.replace(offsets=[None] * len(self.designs)).predictors(step)

    def rows(self, beta: ArrayLike, order: int = 2) -> tuple[Any, Any, Any]:
        """Each row's unweighted (f, g, h), of shapes (n,), (n, J) and (n, J, J), with None above `order`."""
        results: list[Any] = call_base(self.base, self.predictors(beta), self.y, self.known, order)
        f, g, h = results + [None] * (2 - order)
        return f, g, h

    def kernel_columns(self, u: Array, order: int) -> list[Array]:
        """f less its data-only constant, g and h's lower triangle, at any predictors `u` of shape (n, J)."""
        return self.kernel.columns(order, [*u.T, self.y, *self.known.values()], Need(is_lenient=True))

    def exact_value(self, beta: Array) -> float:
        """L, with each row's f held to the standard even where its data-only constant is far larger. It is slow."""
        inputs = [*self.predictors(beta).T, self.y, *self.known.values()]
        (f,) = self.kernel.whole_columns(0, inputs, Need(summed=self.weights > 0))
        return float(self.weighted(f).sum())

    def constant(self) -> float:
        """The part of L that depends on the data alone."""
        return self._pass.constant

    def bare(self) -> "Expansion":
        """With no columns, so that rows are quick to take."""
        return self.replace(designs=[Intercept(self.n_rows).select([])] * len(self.designs))

    def weighted(self, values: Array) -> Array:
        return weighted(self.data.weights, values)

    def assemble(self, g: ArrayLike, h: ArrayLike | None = None) -> tuple[Array, Any]:
        """The gradient and Hessian that given rows would have: Xʲ'(w gʲ) and Xʲ' diag(w hʲᵏ) Xᵏ, in one pass.

        `g` broadcasts to (n, J), and the symmetric `h` to (n, J, J). So `assemble(1, np.eye(J))` gives every column's
        weighted sum and each design's Gram matrix.
        """
        n, slots = self.n_rows, len(self.designs)
        g_columns = list(np.broadcast_to(np.asarray(g, np.float64), (n, slots)).T)
        if h is None:
            return self._pass.assemble(g_columns, [])
        require_room_for_hessian(self.size)
        h = np.broadcast_to(np.asarray(h, np.float64), (n, slots, slots))
        return self._pass.assemble(g_columns, [h[:, j, k] for j, k in triangle(slots)])

    def squares(self, weights: Array | None = None) -> Array:
        """`weights` has a further weight for each row and slot."""
        ones = [repeated(1.0, self.n_rows)] * len(self.designs)
        return self._pass.diagonal(ones if weights is None else list(weights.T))

    def gram_product(self, vector: Array) -> Array:
        identity = [repeated(j == k, self.n_rows) for j, k in triangle(len(self.designs))]
        return self._pass.multiply(identity, self._coefficients(vector))

    def hessian_operator(self, beta: ArrayLike) -> HessianOperator:
        h = self.rows(beta)[2]
        columns = [h[:, j, k] for j, k in triangle(len(self.designs))]
        return HessianOperator(
            lambda vector: self._pass.multiply(columns, self._coefficients(vector)),
            lambda: self._pass.diagonal([h[:, j, j] for j in range(len(self.designs))]),
        )

    @cached_property
    def _careful_pass(self) -> ChunkedPass:
        """It has the kernel finish in more precision the rows that a fused pass leaves undone."""
        return ChunkedPass(self.base, self.designs, self.data, self.block_diagonal)

    @cached_property
    def _pass(self) -> ChunkedPass | FusedPass:
        if isinstance(self.base, Kernel) and self.base.block is not None:
            return FusedPass(self.base, self.designs, self.data, self.block_diagonal)
        return ChunkedPass(self.base, self.designs, self.data, self.block_diagonal)

    def __reduce__(self) -> Reduction:
        return recorded(
            "Expansion", base=self.base, designs=self.designs, data=self.data, block_diagonal=self.block_diagonal
        )

    def __repr__(self) -> str:
        return f"<Expansion of {self.base!r}: {self.n_rows} rows, {self.size} coefficients>"


def _cut(whole: Expansion, height: int) -> Iterator[Expansion]:
    if whole.n_rows <= height:
        return iter([whole])
    return (whole.take(slice(start, start + height)) for start in range(0, whole.n_rows, height))


def _in_parts(function: Callable[[Expansion], Result], whole: Expansion) -> list[Result]:
    return list(_in_turn(function, whole))


def _total(function: Callable[[Expansion], Any], whole: Expansion) -> Any:
    results = _in_turn(function, whole)
    first = next(results)
    return sum(results, first)


def _in_turn(function: Callable[[Expansion], Result], whole: Expansion) -> Iterator[Result]:
    """The first part goes alone, since it may compile what they all need. Then each thread takes a few at a time."""
    parts = _cut(whole, _PART_ROWS)
    yield function(next(parts))
    while wave := list(islice(parts, 2 * thread_count())):
        yield from map_chunks(partial(_on_one_thread, function), wave)


def _on_one_thread(function: Callable[[Expansion], Result], part: Expansion) -> Result:
    with one_thread():
        return function(part)


def _with_columns(keep: Mask, part: Expansion) -> Expansion:
    designs = zip(part.designs, part.slices, strict=True)
    return part.replace(designs=[X if keep[span].all() else X.select(keep[span]) for X, span in designs])


def _is_finite(evaluation: Evaluation) -> bool:
    return all(part is None or np.isfinite(part).all() for part in evaluation)

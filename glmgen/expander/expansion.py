"""The expander: from a base function's rows to the log-likelihood of the coefficients. It knows no distribution."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from glmgen.errors import DataError
from glmgen.expander.arrays import Array, Rows, per_row, readable, repeated
from glmgen.expander.chunked import ChunkedPass, call_base, slot_pairs
from glmgen.expander.design import Design, Intercept, as_design, column_slices
from glmgen.expander.fused import FusedPass
from glmgen.expander.memory import require_room_for_hessian
from glmgen.expander.objective import Evaluation, HessianOperator, Objective
from glmgen.runtime.kernel import Kernel

Result = TypeVar("Result")

# The rows in each part that `reduce` hands out, which bounds the temporary arrays of its function.
_PART_ROWS = 65_536


class Expansion(Objective):
    """L = Σ w f(u; y, known), where slot j has the predictor uʲ = Xʲ βʲ + offsetʲ.

    Args:
        base: A Kernel, or a function of the same signature.
        designs: A matrix for each slot. None is an intercept, as are a kernel's slots past the end of the list.
        y: The response. Whether it lies in the family's support is for the caller to check.
        known: Further data for the base function, by name.
        weights: How many times each row counts. A row of weight 0 adds nothing, even if its f is not finite.
        offsets: An offset, or None, for each slot.
        block_diagonal: Leave the Hessian's blocks between different slots at zero.
    """

    size: int

    def __init__(
        self,
        base: Callable[..., Any],
        designs: Sequence[Any],
        y: ArrayLike,
        known: Mapping[Any, ArrayLike] | None = None,
        weights: ArrayLike | None = None,
        offsets: Sequence[ArrayLike | None] | None = None,
        block_diagonal: bool = False,
    ) -> None:
        if not callable(base):
            raise DataError(f"the base must be a kernel or a function, not {type(base).__name__}")
        y = readable(y, "y")
        if y.ndim == 0:
            raise DataError("y must have a value for each row, but it is a scalar")
        self.base, self.block_diagonal = base, bool(block_diagonal)
        self.n_rows = n = len(y)
        self.y = per_row(y, n, "y")
        self.designs = _read_designs(designs, base.slots if isinstance(base, Kernel) else max(len(designs), 1), n)
        self.slices = column_slices(self.designs)
        self.size = self.slices[-1].stop
        self.known = _read_known(known or {}, base, n)
        self.weights = None if weights is None else _read_weights(weights, n)
        self.offsets = [
            None if offset is None else per_row(offset, n, "the offset")
            for offset in _for_each_slot(() if offsets is None else offsets, len(self.designs), "offsets")
        ]

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        return self._pass.evaluate(self._coefficients(beta, order), order)

    def predictors(self, beta: ArrayLike) -> Array:
        """u, of shape (n, J), offsets included."""
        return self._pass.predictors(self._coefficients(beta))

    def rows(self, beta: ArrayLike, order: int = 2) -> tuple[Any, Any, Any]:
        """Each row's unweighted (f, g, h), of shapes (n,), (n, J) and (n, J, J), with None above `order`."""
        results: list[Any] = call_base(self.base, self.predictors(beta), self.y, self.known, order)
        f, g, h = results + [None] * (2 - order)
        return f, g, h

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
        return self._pass.assemble(g_columns, [h[:, j, k] for j, k in slot_pairs(slots)])

    def squares(self) -> Array:
        """Each column's weighted sum of squares."""
        return self._pass.diagonal([repeated(1.0, self.n_rows)] * len(self.designs))

    def hessian_operator(self, beta: ArrayLike) -> HessianOperator:
        h = self.rows(beta)[2]
        columns = [h[:, j, k] for j, k in slot_pairs(len(self.designs))]
        return HessianOperator(
            lambda vector: self._pass.multiply(columns, self._coefficients(vector)),
            lambda: self._pass.diagonal([h[:, j, j] for j in range(len(self.designs))]),
        )

    def take(self, rows: Rows) -> "Expansion":
        """The expansion of some rows, given by slice (which copies no dense data), by number or by mask."""
        return self.replace(
            designs=[design.take(rows) for design in self.designs],
            y=self.y[rows],
            known={name: column[rows] for name, column in self.known.items()},
            weights=None if self.weights is None else self.weights[rows],
            offsets=[None if offset is None else offset[rows] for offset in self.offsets],
        )

    def replace(self, **changes: Any) -> "Expansion":
        """A copy, which shares the data, with some of the constructor's arguments changed."""
        return Expansion(**self.arguments() | changes)

    def arguments(self: Any) -> dict[str, Any]:
        names = ("base", "designs", "y", "known", "weights", "offsets", "block_diagonal")
        return {name: getattr(self, name) for name in names}

    @property
    def in_memory(self) -> "Expansion":
        """The rows that can be taken at will: all of them here, but only a sample of distributed ones."""
        return self

    def reduce(self, function: Callable[["Expansion"], Result]) -> list[Result]:
        """Apply a function to consecutive parts of the rows, each an Expansion, and list the results in order."""
        if self.n_rows <= _PART_ROWS:
            return [function(self)]
        return [function(self.take(slice(start, start + _PART_ROWS))) for start in range(0, self.n_rows, _PART_ROWS)]

    def total(self, function: Callable[["Expansion"], Any]) -> Any:
        """The sum of a function over the parts of the rows."""
        first, *others = self.reduce(function)
        return sum(others, first)

    @cached_property
    def _pass(self) -> ChunkedPass | FusedPass:
        if isinstance(self.base, Kernel) and self.base.block is not None:
            return FusedPass(self, self.base.block)
        return ChunkedPass(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_pass"}  # It holds addresses.

    def __repr__(self) -> str:
        return f"<Expansion of {self.base!r}: {self.n_rows} rows, {self.size} coefficients>"


def _for_each_slot(given: Sequence[Any], slots: int, name: str) -> list[Any]:
    if len(given) > slots:
        raise DataError(f"there are {len(given)} {name}, but the base function has {slots} slot{'s' * (slots > 1)}")
    return [*given, *[None] * (slots - len(given))]


def _read_designs(matrices: Sequence[Any], slots: int, n_rows: int) -> list[Design]:
    designs = [Intercept(n_rows) if X is None else as_design(X) for X in _for_each_slot(matrices, slots, "designs")]
    for slot, design in enumerate(designs):
        if design.shape[0] != n_rows:
            raise DataError(f"the design of slot {slot} has {design.shape[0]} rows, but y has {n_rows}")
    return designs


def _read_known(known: Mapping[Any, ArrayLike], base: Any, n_rows: int) -> dict[str, Array]:
    """The known columns, in the order in which a kernel reads them."""
    columns = {str(name): per_row(values, n_rows, f"the known {name}") for name, values in known.items()}
    if not isinstance(base, Kernel):
        return columns
    if set(columns) != set(base.known_names):
        raise DataError(f"the family {base.name!r} needs known={list(base.known_names)}, but got {list(columns)}")
    return {name: columns[name] for name in base.known_names}


def _read_weights(given: ArrayLike, n_rows: int) -> Array:
    weights = per_row(given, n_rows, "weights")
    if n_rows and not (weights.min() >= 0 and weights.max() < np.inf):
        row = int(np.argmin(np.isfinite(weights) & (weights >= 0)))
        raise DataError(f"weights must be finite and not negative, but row {row} has {weights[row]}")
    return weights

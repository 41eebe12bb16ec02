"""From the matrices and arrays that a user gives to designs, and to the Expansion of any base function."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array, check_weights, per_row, readable
from glmgen.data.rows import Rows
from glmgen.errors import DataError
from glmgen.expander.chunked import Base, ChunkedPass
from glmgen.expander.design import Columns, Dense, Design, Intercept, once_each
from glmgen.expander.fused import FusedPass
from glmgen.expander.likelihood import Expansion
from glmgen.expander.sparse import Sparse
from glmgen.runtime.kernel import Kernel
from glmgen.runtime.toolchain import can_compile

_FEWEST_FUSED = 200_000


def as_design(matrix: Any) -> Design:
    """Wrap an array, a SciPy sparse matrix, or a frame of numbers."""
    if isinstance(matrix, Design):
        return matrix
    if isinstance(matrix, np.ndarray):
        return Dense(matrix)
    if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(matrix):
        return Sparse(matrix)
    if len(getattr(matrix, "columns", ())) > 0:
        from glmgen.data.frame import matrix_columns

        return Columns(matrix_columns(matrix))
    return Dense(matrix)


def read_designs(matrices: Sequence[Any], slots: int, n_rows: int) -> list[Design]:
    """None is an intercept, as are the slots past the end of the list."""
    designs = once_each(
        lambda X: Intercept(n_rows) if X is None else as_design(X), _for_each_slot(matrices, slots, "designs")
    )
    for slot, design in enumerate(designs):
        if design.shape[0] != n_rows:
            raise DataError(f"the design of slot {slot} has {design.shape[0]} rows, but y has {n_rows}")
    return designs


def linear_predictors(designs: Sequence[Design], rows: Rows, beta: Array) -> Array:
    """Of shape (n, J). Few rows do without the fused pass, which might have to be compiled first."""
    is_fused = len(rows) * len(beta) >= _FEWEST_FUSED and can_compile()
    return (
        FusedPass(None, designs, rows, False) if is_fused else ChunkedPass(np.asarray, designs, rows, False)
    ).predictors(beta)


def gram(X: Sparse, weights: Array) -> Array:
    """X' diag(weights) X, likewise."""
    if X.matrix.nnz < _FEWEST_FUSED / 10 or not can_compile():
        return X.cross(X, weights)
    rows = Rows(weights, {}, [None], range(len(weights)))
    return FusedPass(None, [X], rows, False).assemble([weights], [weights])[1]


def expansion(
    base: Base,
    matrices: Sequence[Any],
    y: ArrayLike,
    known: Mapping[Any, ArrayLike] | None = None,
    counts: ArrayLike | None = None,
    offsets: Sequence[ArrayLike | None] = (),
) -> Expansion:
    """Check the shapes and the weights. Whether `y` suits the base function is for the caller to check."""
    if not callable(base):
        raise DataError(f"the base must be a kernel or a function, not {type(base).__name__}")
    y = readable(y, "y")
    if y.ndim == 0:
        raise DataError("y must have a value for each row, but it is a scalar")
    n = len(y)
    designs = read_designs(matrices, base.slots if isinstance(base, Kernel) else max(len(matrices), 1), n)
    shifts = [o if o is None else per_row(o, n, "the offset") for o in _for_each_slot(offsets, len(designs), "offsets")]
    weights = None if counts is None else check_weights(per_row(counts, n, "weights"), "weights")
    return Expansion(base, designs, Rows(per_row(y, n, "y"), _known(known or {}, base, n), shifts, range(n), weights))


def _for_each_slot(given: Sequence[Any], slots: int, name: str) -> list[Any]:
    if len(given) > slots:
        raise DataError(f"there are {len(given)} {name}, but the base function has {slots} slot{'s' * (slots > 1)}")
    return [*given, *[None] * (slots - len(given))]


def _known(known: Mapping[Any, ArrayLike], base: Base, n_rows: int) -> dict[str, Array]:
    """The known columns, in the order in which a kernel reads them."""
    columns = {str(name): per_row(values, n_rows, f"the known {name}") for name, values in known.items()}
    if not isinstance(base, Kernel):
        return columns
    if set(columns) != set(base.known_names):
        raise DataError(f"the family {base.name!r} needs known={list(base.known_names)}, but got {list(columns)}")
    return {name: columns[name] for name in base.known_names}

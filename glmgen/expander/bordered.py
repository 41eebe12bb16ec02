"""A Hessian whose large factors have a sparse block. The other columns are a dense border."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from glmgen.data.arrays import Array, Mask
from glmgen.expander.design import Design
from glmgen.expander.likelihood import Expansion
from glmgen.expander.sparse import Categorical

# A smaller factor costs less as dense columns than the sparse algebra's fixed overhead, of a few milliseconds.
_LARGE_FACTOR = 100


class Factor(NamedTuple):
    """A large factor. `first` is the place of its first column among those of all the large ones."""

    slot: int
    first: int
    design: Categorical

    @property
    def values(self) -> NDArray[Any]:
        return self.design.pieces()[0].values


class Bordered(NamedTuple):
    """The symmetric matrix [[sparse, border], [border', corner]]."""

    sparse: Any
    border: Array
    corner: Array

    @staticmethod
    def of(matrix: Any, is_sparse: Mask) -> "Bordered":
        """Split one of SciPy's matrices."""
        upper, lower = (matrix.tocsr()[np.flatnonzero(rows)] for rows in (is_sparse, ~is_sparse))
        return Bordered(upper[:, is_sparse], upper[:, ~is_sparse].toarray(), lower[:, ~is_sparse].toarray())

    def __add__(self, other: Any) -> "Bordered":
        return Bordered(*(a + b for a, b in zip(self, other, strict=True)))


def large_factors(designs: Sequence[Design]) -> tuple[list[Factor], Mask]:
    """With a mask of their columns."""
    factors, flags, first = [], [np.zeros(0, bool)], 0
    for slot, design in enumerate(designs):
        for piece in design.pieces():
            is_large = piece.codes is not None and piece.starts is None and piece.width >= _LARGE_FACTOR
            flags.append(np.full(piece.width, is_large))
            if is_large:
                factors.append(Factor(slot, first, Categorical.of(piece)))
                first += piece.width
    return factors, np.concatenate(flags)


def meetings(factors: Sequence[Factor]) -> Iterator[tuple[Factor, Factor, bool]]:
    """Each pair, and whether the two have the same codes, as an intercept and a slope for each group have."""
    for a, b in combinations_with_replacement(factors, 2):
        yield a, b, a is b or (a.design.shape == b.design.shape and np.array_equal(a.design.codes, b.design.codes))


def bordered_products(part: Expansion, h: Array) -> Bordered:
    """Xʲ' diag(w hʲᵏ) Xᵏ."""
    from scipy.sparse import coo_array

    factors, is_sparse = large_factors(part.designs)
    rest, size = part.with_columns(~is_sparse).in_memory, int(is_sparse.sum())
    corner = rest.assemble(0.0, h)[1] if rest.size else np.zeros((0, 0))
    h, border = part.weighted(np.broadcast_to(h, (part.n_rows, *[len(part.designs)] * 2))), np.zeros((size, rest.size))
    for a in factors:
        for slot, (X, span) in enumerate(zip(rest.designs, rest.slices, strict=True)):
            if X.shape[1]:
                border[a.first : a.first + a.design.shape[1], span] = a.design.cross(X, h[:, a.slot, slot])
    entries: list[tuple[Any, Any, Any]] = [(np.zeros(0), *np.zeros((2, 0), np.int32))]
    for a, b, are_alike in meetings(factors):
        left, right, weights = a.design.codes, b.design.codes, h[:, a.slot, b.slot] * b.values
        if are_alike:
            values = a.design.rmatvec(weights)
            left = right = np.arange(len(values), dtype=np.int32)
        else:
            values = weights * a.values
            if (is_absent := (left < 0) | (right < 0)).any():
                values, left, right = values[~is_absent], left[~is_absent], right[~is_absent]
        left, right = np.add(left, a.first, dtype=np.int32), np.add(right, b.first, dtype=np.int32)
        entries += [(values, left, right)] + [(values, right, left)] * (a is not b)
    values, *places = map(np.concatenate, zip(*entries, strict=True))
    return Bordered(coo_array((values, tuple(places)), shape=(size, size)).tocsr(), border, corner)

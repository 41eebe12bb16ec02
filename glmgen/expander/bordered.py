"""A Hessian whose large factors have a sparse block. The other columns are a dense border."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from glmgen.arrays import Array, Indices, Mask
from glmgen.expander.design import Design
from glmgen.expander.likelihood import Expansion
from glmgen.expander.sparse import Categorical

# A smaller factor costs less as dense columns than the sparse algebra's fixed overhead, of a few milliseconds.
_LARGE_FACTOR = 100


class Factor(NamedTuple):
    """A large factor. Its first column is `first` among those of all the large ones, and `column` among all."""

    slot: int
    first: int
    column: int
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
        if not is_sparse.any():
            return Bordered(_no_entries(), np.zeros((0, len(is_sparse))), matrix.toarray())
        if is_sparse.all():
            return Bordered(matrix.tocsr(), np.zeros((len(is_sparse), 0)), np.zeros((0, 0)))
        upper, lower = (matrix.tocsr()[np.flatnonzero(rows)] for rows in (is_sparse, ~is_sparse))
        return Bordered(upper[:, is_sparse], upper[:, ~is_sparse].toarray(), lower[:, ~is_sparse].toarray())

    def whole(self, is_sparse: Mask) -> Any:
        """As one of SciPy's matrices, in the columns' own order."""
        from scipy.sparse import block_array, csr_array

        border = csr_array(self.border)
        joined = block_array([[self.sparse, border], [border.T, csr_array(self.corner)]], format="csr")
        places = np.argsort(np.argsort(~is_sparse, kind="stable"))
        return joined[places][:, places]

    def __add__(self, other: Any) -> "Bordered":
        sparse = self.sparse + other.sparse if len(self.border) else self.sparse
        return Bordered(sparse, self.border + other.border, self.corner + other.corner)

    def __sub__(self, other: "Bordered") -> "Bordered":
        sparse = self.sparse - other.sparse if len(self.border) else self.sparse
        return Bordered(sparse, self.border - other.border, self.corner - other.corner)


@cache
def _no_entries() -> Any:
    """SciPy takes longer to make one than a small model takes to factorise."""
    from scipy.sparse import csr_array

    return csr_array((0, 0))


def large_factors(designs: Sequence[Design]) -> tuple[list[Factor], Mask]:
    """With a mask of their columns."""
    factors, flags, first = [], [np.zeros(0, bool)], 0
    for slot, design in enumerate(designs):
        for piece in design.pieces():
            is_large = piece.codes is not None and piece.starts is None and piece.width >= _LARGE_FACTOR
            if is_large:
                factors.append(Factor(slot, first, sum(map(len, flags)), Categorical.of(piece)))
                first += piece.width
            flags.append(np.full(piece.width, is_large))
    return factors, np.concatenate(flags)


def layout_of(designs: Sequence[Design]) -> Indices:
    """For each column, the number of its large factor, or -1."""
    factors, is_sparse = large_factors(designs)
    layout = np.full(len(is_sparse), -1)
    layout[is_sparse] = np.repeat(range(len(factors)), [factor.design.shape[1] for factor in factors])
    return layout


def meetings(factors: Sequence[Factor]) -> Iterator[tuple[Factor, Factor, bool]]:
    """Each pair, and whether the two have the same codes, as an intercept and a slope for each group have."""
    for a, b in combinations_with_replacement(factors, 2):
        yield a, b, a is b or (a.design.shape == b.design.shape and np.array_equal(a.design.codes, b.design.codes))


def bordered_products(part: Expansion, h: Array) -> Bordered:
    """Xʲ' diag(w hʲᵏ) Xᵏ."""
    from scipy.sparse import block_array, diags_array

    factors, is_sparse = large_factors(part.designs)
    rest, size = part.with_columns(~is_sparse).in_memory, int(is_sparse.sum())
    corner = rest.assemble(0.0, h)[1] if rest.size else np.zeros((0, 0))
    h, border = part.weighted(np.broadcast_to(h, (part.n_rows, *[len(part.designs)] * 2))), np.zeros((size, rest.size))
    for a in factors:
        for slot, (X, span) in enumerate(zip(rest.designs, rest.slices, strict=True)):
            if X.shape[1]:
                border[a.first : a.first + a.design.shape[1], span] = a.design.cross(X, h[:, a.slot, slot])
    blocks: dict[tuple[int, int], Any] = {}
    for a, b, are_alike in meetings(factors):
        weights = h[:, a.slot, b.slot] * b.values
        if are_alike:
            blocks[a.first, b.first] = blocks[b.first, a.first] = diags_array(a.design.rmatvec(weights), format="csr")
        else:
            blocks[a.first, b.first], blocks[b.first, a.first] = _table(a.design, b.design, weights * a.values)
    grid = [[blocks[a.first, b.first] for b in factors] for a in factors]
    return Bordered(block_array(grid, format="csr") if factors else _no_entries(), border, corner)


def _table(left: Categorical, right: Categorical, values: Array) -> tuple[Any, Any]:
    """The sum in each cell of two factors, and its transpose. Transposing sorts the cells in linear time."""
    from scipy.sparse import csr_array

    has_cell = (left.codes >= 0) & (right.codes >= 0)
    rows = slice(None) if has_cell.all() else has_cell
    values, codes = values[rows], [design.codes[rows].astype(np.int32) for design in (left, right)]
    starts = np.arange(len(values) + 1, dtype=np.int32)
    by_left = csr_array((values, codes[0], starts), shape=(len(values), left.shape[1])).tocsc()
    table = csr_array((by_left.data, codes[1][by_left.indices], by_left.indptr), shape=(left.shape[1], right.shape[1]))
    turned = table.T.tocsr()
    turned.sum_duplicates()
    return turned.T.tocsr(), turned

"""The aliased columns of a design that is too wide for a dense Gram matrix."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, solve_triangular

from glmgen.arrays import Array, Mask
from glmgen.expander import Expansion, Likelihood
from glmgen.expander.subsets import thinned
from glmgen.solve.curvature.sparse import Weakness, find_weakness, sparse_products

# A column is aliased if earlier ones leave less than this share of its squared length.
GRAM_TOLERANCE = 1e-11
# The same, for a column whose spread is below a share of its squared length, and which is checked on the rows.
_ROWS_TOLERANCE, _LEAST_SPREAD = 1e-18, 1e-4
# Among columns of unit length, a smaller share in a relation is rounding error.
_LEAST_SHARE = 1e-6
_SAMPLE_ROWS_PER_COLUMN, _MOST_PRODUCTS_TO_SCREEN = 4, 100
# The most columns to factorise densely, and the most numbers to hold in relations.
_MOST_COUPLED, _MOST_ENTRIES = 6000, 50_000_000
_MOST_SEARCHES = 100


class Relation(NamedTuple):
    """Columns in rising order, and the shares of them that add up to 0. The last is the aliased one; its share is 1."""

    columns: NDArray[np.intp]
    shares: Array


def sparse_relations(model: Likelihood) -> tuple[list[Relation], bool]:
    """The relations, and whether they are all that there are. Full rank is usually proved on a sample, by products."""
    sample = thinned(model, _SAMPLE_ROWS_PER_COLUMN * model.size)
    if sample is not model and (scale := _scale(sample)).all() and _screen(sample, scale) is None:
        return [], True
    scale = _scale(model)
    relations = [Relation(np.array([column]), np.ones(1)) for column in np.flatnonzero(scale == 0)]
    if _screen(model, scale) is None or not np.isfinite(scale).all():
        return relations, True
    identity = np.eye(len(model.slices))
    null_space = _null_space(model.total(lambda part: sparse_products(part, identity)), scale)
    if null_space is not None:
        null_space = _confirmed(model, null_space, scale)
        return relations + [_relation(vector, scale) for vector in _echelon(null_space)], True
    for _ in range(_MOST_SEARCHES):
        weakness = find_weakness(model.gram_product, scale, 2 * model.size)
        if weakness is None or weakness.bend > GRAM_TOLERANCE:
            return relations, True
        relations.append(_relation(weakness.direction / np.where(scale == 0, 1, scale), scale))
        scale[relations[-1].columns[-1]] = 0
    return relations, False


def _scale(model: Likelihood) -> Array:
    """What gives each column unit length, or 0 for an empty one."""
    squares = model.squares()
    return np.where(squares == 0, 0.0, squares**-0.5 + 0 * squares)


def _screen(model: Likelihood, scale: Array) -> Weakness | None:
    return find_weakness(model.gram_product, scale, _MOST_PRODUCTS_TO_SCREEN)


def _relation(vector: Array, scale: Array) -> Relation:
    columns = np.flatnonzero(np.abs(vector) > _LEAST_SHARE * np.abs(vector).max())
    shares = vector[columns] * scale[columns]
    return Relation(columns, shares / shares[-1])


def _null_space(gram: Any, scale: Array) -> Array | None:
    """A basis in the rows, for columns of unit length; or None if too many columns are coupled.

    Columns that share no row, as a factor's do, have a diagonal block. Eliminating it leaves a small dense matrix.
    """
    from scipy.sparse import diags_array

    gram = (diags_array(scale) @ gram @ diags_array(scale)).tocsr()
    gram.eliminate_zeros()
    is_apart = _columns_apart(gram)
    apart, coupled = np.flatnonzero(is_apart), np.flatnonzero(~is_apart & (scale > 0))
    if len(coupled) > _MOST_COUPLED:
        return None
    between = gram[apart][:, coupled]
    rest = (gram[coupled][:, coupled] - between.T @ between).toarray()
    R, order, rank, _ = lapack.dpstrf(rest, tol=GRAM_TOLERANCE)
    rank *= bool(rest.max(initial=0) > GRAM_TOLERANCE)  # LAPACK does not hold its first pivot to the tolerance.
    if (len(coupled) - rank) * len(scale) > _MOST_ENTRIES:
        return None
    within = np.zeros((len(coupled), len(coupled) - rank))
    within[order[:rank] - 1] = -solve_triangular(R[:rank, :rank], R[:rank, rank:]) if rank else 0.0
    within[order[rank:] - 1] = np.eye(len(coupled) - rank)
    basis = np.zeros((within.shape[1], len(scale)))
    basis[:, coupled], basis[:, apart] = within.T, -(between @ within).T
    return basis


def _confirmed(model: Likelihood, basis: Array, scale: Array) -> Array:
    """A Gram matrix cannot tell a timestamp, or a year's square, from a constant. The rows can."""
    sums = scale * model.total(lambda part: part.assemble(1.0)[0])
    is_off_centre = sums**2 > (1 - _LEAST_SPREAD) * model.total_weight()
    if not len(basis) or not (count := min(len(basis), is_off_centre.sum())):
        return basis
    basis = basis / np.linalg.norm(basis, axis=1, keepdims=True)
    turn = np.linalg.qr(basis[:, is_off_centre])[0]
    suspects = turn.T @ basis

    def products(part: Expansion) -> Array:
        moves = np.stack([np.sqrt(part.weights)[:, None] * part.moves(scale * v) for v in suspects]).reshape(count, -1)
        return moves @ moves.T

    sizes, combinations = np.linalg.eigh(model.total(products))
    false = turn @ combinations[:, sizes > _ROWS_TOLERANCE * (suspects**2).sum(axis=1).max()]
    return np.linalg.qr(false, "complete")[0][:, false.shape[1] :].T @ basis if false.size else basis


def _columns_apart(gram: Any) -> Mask:
    """Many columns of which no two share a row, chosen greedily from those with the fewest neighbours."""
    neighbours = np.diff(gram.indptr)
    is_chosen, is_barred = np.zeros(len(neighbours), bool), neighbours == 0
    for column in np.argsort(neighbours, kind="stable"):
        if not is_barred[column]:
            is_chosen[column] = True
            is_barred[gram.indices[gram.indptr[column] : gram.indptr[column + 1]]] = True
    return is_chosen


def _echelon(basis: Array) -> Array:
    """Combine the vectors until each ends in a column that no other has, which makes the later columns aliased."""
    basis /= np.abs(basis).max(axis=1, keepdims=True)
    basis[np.abs(basis) < GRAM_TOLERANCE] = 0
    is_open = np.ones(len(basis), bool)
    for column in np.flatnonzero(basis.any(axis=0))[::-1]:
        sizes = np.abs(basis[:, column]) * is_open
        if sizes.max(initial=0) > _LEAST_SHARE:
            pivot = sizes.argmax()
            is_open[pivot], members = False, np.flatnonzero(np.abs(basis[pivot, : column + 1]) > GRAM_TOLERANCE)
            others = np.setdiff1d(np.flatnonzero(basis[:, column]), pivot)
            multiples = basis[others, column] / basis[pivot, column]
            basis[np.ix_(others, members)] -= np.outer(multiples, basis[pivot, members])
            basis[pivot, column + 1 :] = 0
    return basis[~is_open]

"""Aliased columns: those that are combinations of the columns before them."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from glmgen.arrays import Array, Mask
from glmgen.errors import DataError
from glmgen.expander import Expansion, Likelihood, Penalised
from glmgen.expander.bordered import bordered_products, large_factors, layout_of
from glmgen.expander.subsets import pilot_size, sample_size, thinned
from glmgen.solve.curvature.base import Curvature
from glmgen.solve.curvature.blocks import Blocks
from glmgen.solve.curvature.dense import Cholesky
from glmgen.solve.curvature.qr import ROUNDING_TOLERANCE, qr_is_affordable, triangle
from glmgen.solve.plan import Plan
from glmgen.solve.sparse_aliasing import GRAM_TOLERANCE, Relation, sparse_relations

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_FIRST_ROWS, _FEWEST_GROUPS = 1000, 200
# A Gram matrix this well conditioned proves full rank, in spite of its own rounding.
CERTAIN_RCOND = 1e-11
# A column is aliased if earlier ones leave less than this share of its spread, or only the rounding of its values.
_SPREAD_TOLERANCE = 1e-9
# A row breaks a relation if it misses it by more than this share of the aliased column's spread.
_SLACK = 1e-4


class NonFiniteDesignError(DataError):
    """A caller that knows the names of the rows and columns can say more."""

    def __init__(self, message: str = "a design matrix holds a NaN or an infinity") -> None:
        super().__init__(message)


class Aliases(NamedTuple):
    """The columns that a design cannot tell from others.

    Attributes:
        keep: The other columns.
        relations: For each aliased column in turn, a combination of columns that is 0 in every fitted row.
        slack: How far from 0 each may be in a row that the design can estimate.
        are_all: False if the design is too tangled for all of them to be found.
    """

    keep: Mask
    relations: "csc_array"
    slack: Array
    are_all: bool = True


class Moments(NamedTuple):
    """The weighted sum of each column, and the Gram matrix of each slot along a diagonal, with its factor."""

    sums: Array
    gram: Any
    factor: Curvature

    @property
    def proves_full_rank(self) -> bool:
        return self.factor.rcond > CERTAIN_RCOND


def _moments(model: Likelihood) -> Moments:
    identity = np.eye(len(model.slices))
    both = model.total(lambda part: np.concatenate(part.assemble(1.0, identity), None))
    if not np.isfinite(both).all():
        raise NonFiniteDesignError
    both = both.reshape(model.size + 1, model.size)
    return Moments(both[0], both[1:], Cholesky(-both[1:]))


def _block_moments(model: Likelihood) -> Moments:
    """With no dense Gram matrix."""
    negative = -np.eye(len(model.slices))
    parts = model.each(lambda part: (part.assemble(1.0)[0], bordered_products(part, negative)))
    sums, gram = (sum(items[1:], items[0]) for items in zip(*parts, strict=True))
    if not (np.isfinite(sums).all() and np.isfinite(gram.corner).all() and np.isfinite(gram.sparse.data).all()):
        raise NonFiniteDesignError
    return Moments(sums, None, Blocks(gram, layout_of(model.in_memory.designs)))


def sampled_moments(model: Likelihood) -> Moments:
    """Full rank in a sample proves it for all the rows, so only a doubtful design costs a pass."""
    if Plan(model).uses_blocks:
        return _block_moments(model)
    for n_rows in (max(_FIRST_ROWS, model.size + model.size // 8), pilot_size(model)):
        found = _moments(sample := thinned(model, n_rows))
        if found.proves_full_rank or sample is model:
            return found
    return _moments(model)


def _has_full_rank_in_some_groups(model: Likelihood) -> bool:
    """If no level of the largest factor is empty, the rows of a few of its levels can prove the rank of the rest."""
    rows = model.in_memory
    factors, is_sparse = large_factors(rows.designs)
    largest = max(factors, key=lambda factor: factor.design.shape[1])
    width = largest.design.shape[1]
    stride = min(rows.n_rows // sample_size(model.size - width), width // _FEWEST_GROUPS)
    if stride < 3 or not model.is_local or not (np.isfinite(squares := model.squares()) & (squares > 0)).all():
        return False
    is_chosen, keep = np.arange(width) % stride == 0, np.ones(model.size, bool)
    keep[np.flatnonzero(is_sparse)[largest.first : largest.first + width]] = is_chosen
    some = rows.take(np.flatnonzero(np.append(is_chosen, True)[largest.design.codes]))
    return _block_moments(some.with_columns(keep)).proves_full_rank


def find_aliases(objective: Penalised, beta: Array) -> tuple[Aliases | None, Moments | None]:
    """Look among the columns that no penalty identifies. If that was all of them and none is aliased, give moments."""
    free = ~np.any([np.zeros(len(beta), bool), *(penalty.curved(beta) for penalty in objective.penalties)], axis=0)
    if not free.any():
        return None, None
    model, are_all, found = objective.model.with_columns(free), True, None
    plan = Plan(model)
    if plan.uses_blocks and _has_full_rank_in_some_groups(model):
        return None, None
    if plan.uses_blocks or not plan.is_too_wide:
        found = sampled_moments(model)
    if found is not None and found.proves_full_rank:
        relations: list[Any] = []
    elif found is None or plan.is_too_wide:
        (relations, are_all), found = sparse_relations(model), None
    else:
        relations = _dense_relations(model, _moments(model) if found.gram is None else found)
    if not relations and are_all:
        return None, found if free.all() else None
    return _aliases(model, relations, np.flatnonzero(free), len(free))._replace(are_all=are_all), None


def _aliases(model: Likelihood, relations: list[Relation], places: NDArray[np.intp], size: int) -> Aliases:
    from scipy.sparse import csc_array

    relations, weight = sorted(relations, key=lambda relation: relation.columns[-1]), model.total_weight()
    squares, means = model.squares() / weight, model.total(lambda part: part.assemble(1.0)[0]) / weight
    if not np.isfinite(squares).all():
        raise NonFiniteDesignError
    aliased = np.array([relation.columns[-1] for relation in relations], np.intp)
    spreads = np.sqrt(np.maximum(squares - means**2 - 1e-14 * squares, 0.0))
    starts = np.cumsum([0, *(len(relation.columns) for relation in relations)])
    columns, shares = (np.concatenate([[], *(relation[k] for relation in relations)]) for k in (0, 1))
    matrix = csc_array((shares, places[columns.astype(np.intp)], starts), shape=(size, len(relations)))
    return Aliases(~np.isin(np.arange(size), places[aliased]), matrix, _SLACK * spreads[aliased])


def _dense_relations(model: Likelihood, found: Moments) -> list[Relation]:
    relations, use_qr, weight = [], qr_is_affordable(model), model.total_weight()
    for slot, span in enumerate(model.slices):
        gram = found.gram[span, span]
        if Cholesky(-gram).rcond > CERTAIN_RCOND:
            continue
        squares = gram.diagonal()
        spreads = squares - found.sums[span] ** 2 / weight
        is_far_off_centre = (spreads < 1e-6 * squares) & (squares != found.sums[span])
        keep, R = _by_qr(model, slot, len(gram)) if use_qr or is_far_off_centre.any() else _by_elimination(gram)
        shares = np.zeros((len(keep), np.count_nonzero(~keep)))
        shares[keep] = -solve_triangular(R[:, keep], R[:, ~keep]) if keep.any() else 0.0
        for index, column in zip(np.flatnonzero(~keep), shares.T, strict=True):
            is_part = np.abs(column[:index]) * np.sqrt(squares[:index]) > 1e-12 * np.sqrt(squares[index])
            members = np.flatnonzero(is_part)
            relations.append(Relation(span.start + np.r_[members, index], np.r_[column[members], 1.0]))
    return relations


def _by_qr(model: Likelihood, slot: int, width: int) -> tuple[Mask, Array]:
    """The columns to keep, and every column in an orthonormal basis that those build up in turn."""

    def weighted(block: Expansion) -> Array:
        columns = np.c_[np.ones(block.n_rows), block.designs[slot].dense_rows(0, block.n_rows)]
        return np.sqrt(block.weights)[:, None] * columns

    # With a column of ones in front, R's later rows hold the centred columns.
    R = triangle(model.reduce(lambda part: triangle(map(weighted, part.blocks()), width + 1)), width + 1)[:, 1:]
    least = _SPREAD_TOLERANCE * np.linalg.norm(R[1:], axis=0) + ROUNDING_TOLERANCE * np.linalg.norm(R, axis=0)
    keep, basis, rank = np.zeros(width, bool), np.zeros((width, width + 1)), 0
    coordinates = np.zeros((width, width))
    for index, column in enumerate(R.T):
        for _ in range(2):  # Once more removes the first time's rounding.
            along = basis[:rank] @ column
            column, coordinates[:rank, index] = column - along @ basis[:rank], coordinates[:rank, index] + along
        if (length := np.linalg.norm(column)) > least[index]:
            keep[index], basis[rank], coordinates[rank, index], rank = True, column / length, length, rank + 1
    return keep, coordinates[:rank]


def _by_elimination(gram: Array) -> tuple[Mask, Array]:
    """The same, where only the Gram matrix is to hand."""
    keep, lower = np.zeros(len(gram), bool), np.zeros_like(gram)
    for index in range(len(gram)):
        rest = gram[index:, index] - lower[index:, :index] @ lower[index, :index]
        if rest[0] > GRAM_TOLERANCE * gram[index, index]:
            keep[index], lower[index:, index] = True, rest / np.sqrt(rest[0])
    return keep, lower.T[keep]

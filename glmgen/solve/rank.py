"""Aliased columns: those that are combinations of the columns before them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from glmgen.errors import DataError
from glmgen.expander import Expansion
from glmgen.expander.arrays import Array
from glmgen.solve.directions import is_too_wide
from glmgen.solve.linear import Cholesky
from glmgen.solve.orthogonal import ROUNDING_TOLERANCE, qr_is_affordable, triangle
from glmgen.solve.parts import blocks, pilot_size, row_weights, thinned, total_weight
from glmgen.solve.search import Point, evaluate

Mask = NDArray[np.bool_]

_FIRST_ROWS = 1000
# A Gram matrix this well conditioned proves full rank, in spite of its own rounding.
_CERTAIN_RCOND = 1e-11
# A column is aliased if earlier ones leave less than this share of its spread, or only the rounding of its values.
_SPREAD_TOLERANCE = 1e-9
# The same share of its squared length, where only the Gram matrix is to hand.
_GRAM_TOLERANCE = 1e-11


class NonFiniteDesignError(DataError):
    """A caller that knows the names of the rows and columns can say more."""

    def __init__(self, message: str = "a design matrix holds a NaN or an infinity") -> None:
        super().__init__(message)


class Moments(NamedTuple):
    """The weighted sum of each column, and the Gram matrix of each slot along a diagonal, with its factor."""

    sums: Array
    gram: Array
    factor: Cholesky

    @property
    def proves_full_rank(self) -> bool:
        return self.factor.rcond > _CERTAIN_RCOND


def _moments(model: Expansion) -> Moments:
    identity = np.eye(len(model.slices))
    both = model.total(lambda part: np.concatenate(part.assemble(1.0, identity), None))
    if not np.isfinite(both).all():
        raise NonFiniteDesignError
    both = both.reshape(model.size + 1, model.size)
    return Moments(both[0], both[1:], Cholesky(-both[1:]))


def sampled_moments(model: Expansion) -> Moments:
    """Full rank in a sample proves it for all the rows, so only a doubtful design costs a pass."""
    for n_rows in (_FIRST_ROWS + 4 * model.size, pilot_size(model)):
        found = _moments(sample := thinned(model, n_rows))
        if found.proves_full_rank or sample is model:
            return found
    return _moments(model)


def origin_of_full_rank(model: Expansion) -> Point | None:
    """A small concave fit starts at 0, where a well conditioned Hessian proves full rank at no further cost."""
    if model.n_rows > pilot_size(model) or is_too_wide(model, model.size):
        return None
    with np.errstate(all="ignore"):
        point = evaluate(model, np.zeros(model.size), 2)
        return point if point.is_finite and Cholesky(point.hessian).rcond > _CERTAIN_RCOND else None


def full_rank_columns(model: Expansion) -> tuple[Mask, Moments | None]:
    """Which columns to keep. Of a design too wide for a Gram matrix, only the empty columns are found."""
    if is_too_wide(model, model.size):
        return column_squares(model) != 0, None
    found = sampled_moments(model)
    return np.ones(model.size, bool) if found.proves_full_rank else _independent_columns(model, found), found


def _independent_columns(model: Expansion, found: Moments) -> Mask:
    keep, use_qr, weight = np.ones(model.size, bool), qr_is_affordable(model), total_weight(model)
    for slot, span in enumerate(model.slices):
        gram = found.gram[span, span]
        if Cholesky(-gram).rcond > _CERTAIN_RCOND:
            continue
        squares = gram.diagonal()
        spreads = squares - found.sums[span] ** 2 / weight
        is_far_off_centre = (spreads < 1e-6 * squares) & (squares != found.sums[span])
        keep[span] = _by_qr(model, slot, len(gram)) if use_qr or is_far_off_centre.any() else _by_elimination(gram)
    return keep


def _by_qr(model: Expansion, slot: int, width: int) -> Mask:
    def weighted(block: Expansion) -> Array:
        columns = np.c_[np.ones(block.n_rows), block.designs[slot].dense_rows(0, block.n_rows)]
        return np.sqrt(row_weights(block))[:, None] * columns

    # With a column of ones in front, R's later rows hold the centred columns.
    R = triangle(model.reduce(lambda part: triangle(map(weighted, blocks(part)), width + 1)), width + 1)[:, 1:]
    least = _SPREAD_TOLERANCE * np.linalg.norm(R[1:], axis=0) + ROUNDING_TOLERANCE * np.linalg.norm(R, axis=0)
    keep, basis, rank = np.zeros(width, bool), np.zeros((width, width + 1)), 0
    for index, column in enumerate(R.T):
        for _ in range(2):  # Once more removes the first time's rounding.
            column = column - (basis[:rank] @ column) @ basis[:rank]
        if (length := np.linalg.norm(column)) > least[index]:
            keep[index], basis[rank], rank = True, column / length, rank + 1
    return keep


def _by_elimination(gram: Array) -> Mask:
    keep, lower = np.zeros(len(gram), bool), np.zeros_like(gram)
    for index in range(len(gram)):
        rest = gram[index:, index] - lower[index:, :index] @ lower[index, :index]
        if rest[0] > _GRAM_TOLERANCE * gram[index, index]:
            keep[index], lower[index:, index] = True, rest / np.sqrt(rest[0])
    return keep


def column_squares(model: Expansion) -> Array:
    return model.squares() if isinstance(model, Expansion) else model.total(Expansion.squares)


def with_columns(model: Expansion, keep: Mask) -> Expansion:
    designs = zip(model.designs, model.slices, strict=True)
    return model.replace(designs=[X if keep[span].all() else X.select(keep[span]) for X, span in designs])

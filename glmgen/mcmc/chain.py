"""The Stochastic Newton Sampler: Metropolis-Hastings, with Newton's own Gaussian as the proposal."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from glmgen.arrays import Array
from glmgen.errors import DataError
from glmgen.expander import Penalised
from glmgen.solve.curvature.base import unit_scale
from glmgen.solve.line_search import Point, evaluate

Block = NDArray[np.intp]
# On a matrix with a unit diagonal. It keeps a proposal from spreading without limit along a flat direction.
_LEAST_EIGENVALUE = 1e-2


class Proposal:
    """The Gaussian with mean β - H⁻¹g and covariance -H⁻¹.

    Where H is not negative definite its eigenvalues are made so. Any rule that depends on the point alone leaves the
    chain's target as it is.
    """

    def __init__(self, point: Point) -> None:
        self.point = point
        self._root, failed = lapack.dpotrf(-point.hessian)
        self.is_definite = not failed
        if failed:
            scale = unit_scale(point.hessian.diagonal())
            values, vectors = np.linalg.eigh(point.hessian * scale * scale[:, None])
            mended = (vectors * np.maximum(np.abs(values), _LEAST_EIGENVALUE)) @ vectors.T
            self._root = np.linalg.cholesky(mended).T / scale
        self._mean = point.beta + lapack.dpotrs(self._root, point.gradient)[0]
        self._log_height = np.log(self._root.diagonal()).sum()

    def draw(self, random: np.random.Generator) -> Array:
        return self._mean + lapack.dtrtrs(self._root, random.standard_normal(len(self._mean)))[0]

    def log_density(self, beta: Array) -> float:
        z = self._root @ (beta - self._mean)
        return self._log_height - z @ z / 2


class Chain:
    """A state, and counts of what has happened to it."""

    def __init__(self, objective: Penalised, beta: Array, blocks: Sequence[Block], random: np.random.Generator) -> None:
        self.beta = beta.copy()
        self.accepted, self.indefinite = np.zeros(len(blocks), int), 0
        self._objective, self._blocks, self._random = objective, blocks, random
        everything = np.arange(len(beta))
        self._is_whole = np.array_equal(blocks[0], everything)
        self._conditionals = [] if self._is_whole else [objective.conditional(np.isin(everything, b)) for b in blocks]
        self._current: Proposal | None = None

    def advance(self) -> None:
        """Update each block once."""
        for index, block in enumerate(self._blocks):
            target = self._objective if self._is_whole else self._conditionals[index](self.beta)
            if self._current is None or not self._is_whole:
                if not (point := evaluate(target, self.beta[block], 2)).is_finite:
                    raise DataError("the objective or its derivatives are not finite where the chain starts")
                self._current = Proposal(point)
            self.indefinite += not self._current.is_definite
            if (moved := self._try_move(target, self._current)) is not None:
                self._current = moved
                self.beta[block] = moved.point.beta
                self.accepted[index] += 1

    def _try_move(self, target: Penalised, here: Proposal) -> Proposal | None:
        point, threshold = evaluate(target, here.draw(self._random), 2), -self._random.standard_exponential()
        if not point.is_finite:
            return None
        there = Proposal(point)
        odds = point.value + there.log_density(here.point.beta) - here.point.value - here.log_density(point.beta)
        return there if odds > threshold else None


def read_blocks(blocks: Any, objective: Penalised, size: int) -> list[Block]:
    """Sorted coefficient numbers for each block, from a count of blocks, "slots", or the lists themselves."""
    everything = np.arange(size)
    if blocks is None:
        return [everything]
    if isinstance(blocks, int | np.integer) and 1 <= blocks <= size:
        return np.array_split(everything, blocks)
    if isinstance(blocks, str) and blocks == "slots" and (model := objective.likelihood) is not None:
        return [everything[span] for span in model.slices if span.stop > span.start]
    try:
        lists = [np.sort(everything[block if isinstance(block, slice) else list(block)]) for block in blocks]
        if all(map(len, lists)) and np.array_equal(np.sort(np.concatenate(lists)), everything):
            return lists
    except (IndexError, TypeError, ValueError):
        pass
    raise DataError(
        f"blocks must be a number from 1 to {size}, 'slots' (for an objective with an expansion), or lists that hold "
        f"each coefficient's number from 0 to {size - 1} once, not {blocks!r}"
    )

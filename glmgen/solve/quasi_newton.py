"""Directions that need only gradients, after a first, rough Hessian."""

from collections import deque

import numpy as np

from glmgen.data.arrays import Array
from glmgen.expander import Expansion, Penalised
from glmgen.expander.subsets import hessian_cost, is_too_wide, pilot_rows, sample_size
from glmgen.solve.curvature.base import Curvature
from glmgen.solve.curvature.dense import Cholesky
from glmgen.solve.curvature.qr import factorise
from glmgen.solve.curvature.sparse import Diagonal
from glmgen.solve.directions import Direction, Proposal
from glmgen.solve.line_search import Point

_MEMORY = 20


class QuasiNewton(Direction):
    """The Hessian of some random rows, corrected by the latest changes in the full gradient.

    The corrections also supply what the sample lacks, such as a rare level. "subsampled" draws new rows for each
    step; the others do so only while they are far from the maximum, where the Hessian changes quickly.
    """

    def __init__(self, name: str, objective: Penalised, seed: int | None) -> None:
        self.name, self._objective, self._resample = name, objective, name == "subsampled"
        self._random = np.random.default_rng(seed)
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=None if name == "bfgs" else _MEMORY)
        self._previous: Point | None = None
        self._is_far = True

    def propose(self, point: Point) -> Proposal:
        if self._is_far:
            self._pairs.clear()
        elif self._previous is not None:
            move, change = point.beta - self._previous.beta, self._previous.gradient - point.gradient
            if (bend := move @ change) > 0:
                self._pairs.append((move, change, bend))
        if self._is_far or self._resample:
            self._curvature = self._sampled_curvature(point.beta)
        step = self._corrected_solve(point.gradient)
        self._previous, model, proposal = point, self._objective.likelihood, Proposal.of(self.name, point, step)
        self._is_far = model is not None and proposal.decrement > max(0.1 * model.n_rows, len(step))
        return proposal

    def _corrected_solve(self, gradient: Array) -> Array:
        """The two-loop form of the BFGS update."""
        rest, shares = gradient.copy(), []
        for move, change, bend in reversed(self._pairs):
            shares.append(move @ rest / bend)
            rest -= shares[-1] * change
        step = self._curvature.solve(rest)
        for move, change, bend in self._pairs:
            step += (shares.pop() - change @ step / bend) * move
        return step

    def _sampled_curvature(self, beta: Array) -> Curvature:
        model, penalties = self._objective.likelihood, self._objective.penalties
        if is_too_wide(model, len(beta)):
            return Diagonal(self._objective.hessian_operator(beta).diagonal())
        if model is None or model.n_rows <= sample_size(len(beta)):
            return factorise(self._objective, beta, self._objective(beta)[2])
        sample = self._sample()
        hessian = sum((term(beta)[2] for term in penalties), sample(beta)[2] * (model.n_rows / sample.n_rows))
        if len(missed := np.flatnonzero(hessian.diagonal() == 0)):
            hessian[missed, missed] = self._objective.hessian_operator(beta).diagonal()[missed]
        # A direction that the sample missed has about one sampled row's curvature, or less.
        return Cholesky(hessian, floor=1 / sample.n_rows)

    def _sample(self) -> Expansion:
        pool = self._objective.model.in_memory
        count = min(sample_size(pool.size), pool.n_rows)
        return pool.take(np.sort(self._random.choice(pool.n_rows, count, replace=False)))


class Opening(QuasiNewton):
    """L-BFGS on the pilot's Hessian, for as long as its cheaper passes are expected to save more than they cost."""

    patience = 30

    def __init__(self, objective: Penalised) -> None:
        super().__init__("lbfgs", objective, seed=0)
        self._model = objective.model
        self._pilot, self._cost = pilot_rows(self._model), hessian_cost(self._model)
        self._decrements: list[float] = []

    def _sample(self) -> Expansion:
        return self._pilot

    def hands_over(self, decrement: float, tolerance: float) -> bool:
        self._decrements.append(decrement)
        if self._is_far or len(self._decrements) >= self.patience:
            return len(self._decrements) >= self.patience
        # A sampled Hessian leaves about this share of the decrement at each step, until experience says otherwise.
        share = self._model.size / self._pilot.n_rows
        if self._pairs:
            share = max(decrement / self._decrements[-2], share)
        costs = [k + self._cost * self._newton_passes(decrement * share ** (k + 1), tolerance) for k in range(15)]
        return share > 0.5 or costs[0] <= min(costs)

    def _newton_passes(self, decrement: float, tolerance: float) -> int:
        passes = 1
        while decrement > tolerance and passes < 10:
            decrement, passes = decrement * min(decrement / self._model.n_rows, 0.1), passes + 1
        return passes


class WideOpening(QuasiNewton):
    """L-BFGS on the Hessian's diagonal. While each pass halves the decrement, conjugate gradients do no better."""

    patience = 50
    _steps, _first = 0, 0.0

    def hands_over(self, decrement: float, tolerance: float) -> bool:
        self._steps, self._first = self._steps + 1, self._first or decrement
        return self._steps >= self.patience or decrement > self._first * 0.5 ** (self._steps - 4)

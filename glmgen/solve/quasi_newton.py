"""Directions that need only gradients, after a first, rough Hessian."""

from collections import deque

import numpy as np

from glmgen.arrays import Array
from glmgen.expander import Expansion, Penalised
from glmgen.expander.subsets import (
    hessian_cost,
    pilot_rows,
    sample_size,
    thinned,
)
from glmgen.solve.curvature.base import Curvature
from glmgen.solve.curvature.blocks import exact_curvature
from glmgen.solve.curvature.dense import Cholesky
from glmgen.solve.curvature.sparse import Centred, Diagonal, TwoLevel
from glmgen.solve.directions import Direction, Proposal
from glmgen.solve.line_search import Point
from glmgen.solve.plan import TRIAL_STEPS, Plan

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
        self._plan = Plan(objective.likelihood)
        self._is_far, self._is_exact = True, self._plan.uses_blocks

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
        if self._pairs and isinstance(self._curvature, Centred | TwoLevel):  # Its scale is that of the last move.
            _, change, bend = self._pairs[-1]
            step *= bend / (change @ self._curvature.solve(change))
        for move, change, bend in self._pairs:
            step += (shares.pop() - change @ step / bend) * move
        return step

    def _sampled_curvature(self, beta: Array) -> Curvature:
        model, penalties = self._objective.likelihood, self._objective.penalties
        if Plan(model, len(beta)).is_too_wide and not self._is_exact:
            return Diagonal(self._objective.hessian_operator(beta).diagonal())
        if model is None or self._is_exact or model.n_rows <= sample_size(len(beta)):
            return exact_curvature(self._objective, beta)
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


class WarmStart(QuasiNewton):
    """L-BFGS on the cheapest curvature that serves: the centred diagonal, and then the pilot's Hessian.

    Each is kept for as long as its cheaper passes are expected to save more than they cost.
    """

    patience = 30

    def __init__(self, objective: Penalised, is_final: bool) -> None:
        super().__init__("lbfgs", objective, seed=0)
        self._model, self._is_diagonal = objective.model, self._plan.starts_on_the_diagonal
        self._pilot, self._cost = pilot_rows(self._model), hessian_cost(self._model)
        self._decrements: list[float] = []
        self._price = self._plan.pilot_cost
        self._is_sparse = any(X.is_sparse for X in self._pilot.designs)
        if self._is_diagonal:
            self.patience, self.doubt, self.is_final = 150, 30.0, is_final

    def propose(self, point: Point) -> Proposal:
        proposal = super().propose(point)
        if self._is_diagonal and not self._is_sparse:  # It changes only in scale, so the corrections are worth more.
            self._is_far = False
            if not self._decrements and self._price < 2 * TRIAL_STEPS and self._is_too_long(proposal):
                self._leave_the_diagonal()
                proposal = super().propose(point)
        self._is_far |= self._is_rough
        return proposal._replace(curvature=self._curvature) if self.is_final else proposal

    @property
    def _is_rough(self) -> bool:
        """The curvature at the start serves one step, so where it is dear a quarter of the pilot will do."""
        return not (self._decrements or self._is_diagonal or self._is_exact) and self._price > 1

    def _is_too_long(self, proposal: Proposal) -> bool:
        """The diagonal's step is several times too long where the columns are correlated."""
        rows = self._few_rows()
        bend = -proposal.step @ (rows.hessian_operator(proposal.point.beta) @ proposal.step)
        return bool(bend * self._model.n_rows / rows.n_rows > 4 * proposal.decrement)

    def _leave_the_diagonal(self) -> None:
        self._is_diagonal, self._is_far, self.doubt, self.is_final = False, True, 1.0, False

    def _few_rows(self) -> Expansion:
        return thinned(self._model, sample_size(self._model.size) // 8)

    def _sample(self) -> Expansion:
        return thinned(self._model, self._pilot.n_rows // 4) if self._is_rough else self._pilot

    def _sampled_curvature(self, beta: Array) -> Curvature:
        if not self._is_diagonal:
            return super()._sampled_curvature(beta)
        diagonals = (term.hessian_operator(beta).diagonal() for term in self._objective.penalties)
        extra = np.abs(sum(diagonals, np.zeros(len(beta))))
        if self._is_sparse:
            return TwoLevel(self._model.in_memory, beta, self._model.n_rows, extra)
        return Centred(self._few_rows(), beta, self._model.n_rows, extra)

    def hands_over(self, decrement: float, tolerance: float) -> bool:
        self._decrements.append(decrement)
        if len(self._decrements) >= self.patience:
            return True
        # A sampled Hessian leaves about this share of the decrement at each step, until experience says otherwise.
        share = 0.01 if self._is_exact else self._model.size / self._pilot.n_rows
        if self._is_diagonal:
            self._weigh_the_diagonal(share, tolerance)
        if self._is_far or self._is_diagonal:
            return False
        if self._pairs:
            share = max(decrement / self._decrements[-2], share)
        costs = self._costs(decrement, share, tolerance)
        return share > 0.5 or costs[0] <= min(costs)

    def _weigh_the_diagonal(self, share: float, tolerance: float) -> None:
        """Its rate is uneven, so it is given until it has cost half of what the pilot would."""
        steps, decrement, price = len(self._decrements), self._decrements[-1], self._price
        if steps <= max(TRIAL_STEPS, price / 2):
            return
        span = max(TRIAL_STEPS, steps // 2)
        rate = min(abs(decrement / self._decrements[-1 - span]) ** (1 / span), 0.99)
        left = np.log(tolerance / self.doubt / max(decrement, 1e-300)) / np.log(max(rate, 1e-300))
        if steps > 100 or left + self._cost > price + min(self._costs(decrement, share, tolerance)):
            self._leave_the_diagonal()

    def _costs(self, decrement: float, share: float, tolerance: float) -> list[float]:
        """Of finishing, in passes, for each number of further steps before Newton's."""
        return [k + self._cost * self._newton_passes(decrement * share ** (k + 1), tolerance) for k in range(15)]

    def _newton_passes(self, decrement: float, tolerance: float) -> int:
        passes = 1
        while decrement > tolerance and passes < 10:
            decrement, passes = decrement * min(decrement / self._model.n_rows, 0.1), passes + 1
        return passes


class WideWarmStart(QuasiNewton):
    """L-BFGS on the Hessian's diagonal. While each pass halves the decrement, conjugate gradients do no better."""

    patience = 50
    _steps, _first = 0, 0.0

    def hands_over(self, decrement: float, tolerance: float) -> bool:
        self._steps, self._first = self._steps + 1, self._first or decrement
        return self._steps >= self.patience or decrement > self._first * 0.5 ** (self._steps - 4)

"""The elastic net on the one loop: a proximal Newton step on a working set, which lasts from one alpha to the next."""

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array
from glmgen.expander import Penalised, Penalty
from glmgen.expander.objectives import Evaluation
from glmgen.expander.subsets import hessian_cost, sample_size, thinned
from glmgen.penalties.active_set import best_point
from glmgen.penalties.elastic_net import Costs
from glmgen.solve.curvature.base import CLEARLY_NEGATIVE, unit_scale
from glmgen.solve.curvature.sparse import Diagonal
from glmgen.solve.directions import Direction, Proposal
from glmgen.solve.line_search import Point
from glmgen.solve.loop import Ascent, climb
from glmgen.solve.settings import Settings

# So many columns are all worked on: their Hessian on a sample costs about one pass.
_SMALLEST_SET = 256


class _Netted(Penalty):
    """The whole objective at one alpha. Its smooth part's last value is kept, since the next alpha starts there."""

    def __init__(self, smooth: Penalised, costs: Costs) -> None:
        self._smooth, self._costs, self.size, self.alpha = smooth, costs, smooth.size, 0.0
        self._last: tuple[Array, Evaluation] | None = None

    def smooth_part(self, beta: Array) -> Evaluation:
        if self._last is None or not np.array_equal(beta, self._last[0]):
            self._last = beta.copy(), self._smooth(beta, 1)
        return self._last[1]

    def __call__(self, beta: ArrayLike, order: int = 1) -> Evaluation:
        beta, (absolute, squared, lower, upper) = self._coefficients(beta), self._costs
        if (np.abs(np.clip(beta, lower, upper) - beta) > 1e-14 * np.abs(beta) + 1e-15 * np.abs(beta).max()).any():
            return -np.inf, beta, None
        value, gradient, _ = self.smooth_part(beta)
        value -= self.alpha * float(absolute @ np.abs(beta) + squared @ beta**2 / 2)
        gradient = gradient - self.alpha * squared * beta
        return (
            value,
            gradient - np.where(beta == 0, gradient.clip(-(kink := self.alpha * absolute), kink), kink * np.sign(beta)),
            None,
        )


class Proximal(Direction):
    """Its curvature is that of a sample, corrected by BFGS. When steps gain too slowly it takes more rows, anew."""

    name, patience = "proximal", 500

    def __init__(self, smooth: Penalised, costs: Costs) -> None:
        self._smooth, self._costs, self._objective = smooth, costs, _Netted(smooth, costs)
        self._places, self._matrix = np.zeros(0, np.intp), np.zeros((0, 0))
        self._before: tuple[Array, Array] | None = None
        self._decrement, self._slow_steps, self._share = np.inf, 0, 1
        self._target = np.zeros(0)

    def solve(self, alpha: float, start: Array, tolerance: float, max_iter: int | None = None) -> tuple[Ascent, Array]:
        """With the coefficients, whose zeros and bounds are exact. The ascent's last point is the best next start."""
        self._objective.alpha, self._decrement = alpha, np.inf
        settings = Settings(tolerance=tolerance, max_iter=max_iter)
        ascent = climb(Penalised(None, [self._objective]), start, settings, roughly=True, directions=[self])
        if ascent.status == "stalled" and ascent.last.decrement < 1e-7:
            ascent = ascent._replace(status="converged")
        return ascent, self._target if ascent.status == "converged" else ascent.last.point.beta

    def smooth_part(self, beta: Array) -> Evaluation:
        return self._objective.smooth_part(beta)

    def propose(self, point: Point) -> Proposal:
        beta, alpha, (absolute, squared, lower, upper) = point.beta, self._objective.alpha, self._costs
        self._learn(beta, gradient := self.smooth_part(beta)[1])
        slope, own = gradient - alpha * squared * beta, self._places
        self._target = beta.copy()
        matrix = self._matrix + np.diag(alpha * squared[own])
        self._target[own] = best_point(matrix, slope[own], beta[own], alpha * absolute[own], lower[own], upper[own])
        step = self._target - beta
        # The line search is shown the mean slope of the absolute values along the step, which bounds the gain.
        slope -= alpha * absolute * (np.abs(self._target) - np.abs(beta)) / np.where(step == 0, 1.0, step)
        proposal = Proposal.of(self.name, point._replace(gradient=slope), step, Diagonal(np.ones(len(beta))))
        self._slow_steps += proposal.decrement > 0.02 * self._decrement
        self._decrement = proposal.decrement
        return proposal

    def _learn(self, beta: Array, gradient: Array) -> None:
        costs, model, own = self._costs, self._smooth.model, self._places
        pushes = np.maximum(gradient * (beta < costs.upper), -gradient * (beta > costs.lower))
        needs = np.where(
            (beta != 0) | costs.is_free, np.inf, pushes / np.maximum(self._objective.alpha * costs.absolute, 1e-300)
        )
        is_lacking = not np.isin(np.flatnonzero(needs > 1), own).all() or not len(own)
        price = (
            hessian_cost(model) * min(self._share * sample_size(len(own)) / model.n_rows, 1) if self._slow_steps else 0
        )
        if is_lacking or self._slow_steps > price / 2:
            # Screening: those nearest to entering come too, so that the set lasts for some alphas.
            count = max(
                _SMALLEST_SET,
                2 * np.count_nonzero(needs == np.inf),
                len(own) * (1 + is_lacking) if (needs > 1).sum() > len(own) else 0,
            )
            self._share *= 1 if is_lacking else 2
            self._places, self._slow_steps = np.sort(np.argsort(-needs, kind="stable")[:count]), 0
            self._matrix = self._curvature(beta)
        elif self._before is not None:
            move, change = (beta - self._before[0])[own], (self._before[1] - gradient)[own]
            if (bend := move @ change) > 0 and (expected := move @ (image := self._matrix @ move)) > 1e-16:
                self._matrix += np.outer(change, change / bend) - np.outer(image, image / expected)
        self._before = beta, gradient

    def _curvature(self, beta: Array) -> Array:
        """A coefficient outside the set is 0."""
        model, chosen = self._smooth.model, np.isin(np.arange(len(beta)), self._places)
        rows = thinned(model, self._share * sample_size(len(self._places)))
        is_whole = any(X.is_sparse for X in rows.designs) or (not model.is_local and self._share > 4)
        part = (model if is_whole else rows).with_columns(chosen)
        matrix = -part(beta[chosen])[2] * (model.n_rows / part.n_rows)
        for term in self._smooth.penalties:
            matrix -= term.sparse_hessian(beta).tocsr()[self._places][:, self._places].toarray()
        scale = unit_scale(matrix.diagonal())
        matrix *= np.outer(scale, scale)
        try:
            np.linalg.cholesky(matrix + CLEARLY_NEGATIVE * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
            matrix = (vectors * np.abs(values)) @ vectors.T
        np.fill_diagonal(matrix, np.where(matrix.diagonal() > 1e-10, matrix.diagonal(), 1.0))
        return matrix / np.outer(scale, scale)

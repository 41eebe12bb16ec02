"""The elastic net on the one loop: a proximal Newton step on a working set, which lasts from one alpha to the next."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array, Indices, Mask
from glmgen.expander import Penalised, Penalty
from glmgen.expander.objectives import Evaluation
from glmgen.expander.subsets import hessian_cost, sample_size, thinned
from glmgen.penalties.active_set import best_point
from glmgen.penalties.elastic_net import Costs
from glmgen.solve.continuation import Solver, Stage
from glmgen.solve.curvature.base import CLEARLY_NEGATIVE, unit_scale
from glmgen.solve.curvature.sparse import Diagonal
from glmgen.solve.directions import Direction, Proposal
from glmgen.solve.ending import Maximum, ended, unchecked
from glmgen.solve.kinks import with_spread_kinks
from glmgen.solve.line_search import Point
from glmgen.solve.loop import climb
from glmgen.solve.settings import LOOSEST_TOLERANCE, Settings

# So many columns are all worked on: their Hessian on a sample costs about one pass.
_SMALLEST_SET = 256
# A climb that stalls with no more than this to gain has converged.
_LOST_IN_ROUNDING = 1e-7


class _Netted(Penalty):
    """The whole objective at one alpha. Its smooth part's last value is kept, since the next alpha starts there."""

    def __init__(self, smooth: Penalised, costs: Costs, basis: Any) -> None:
        self._smooth, self._costs, self._basis = smooth, costs, basis
        self.size, self.alpha = len(costs.lower), 0.0
        self._last: tuple[Array, Evaluation] | None = None

    def smooth_part(self, beta: Array) -> Evaluation:
        if self._last is None or not np.array_equal(beta, self._last[0]):
            if self._basis is None:
                found = self._smooth(beta, 1)
            else:
                value, gradient, _ = self._smooth(self._basis @ beta, 1)
                found = value, self._basis.T @ gradient, None
            self._last = beta.copy(), found
        return self._last[1]

    def __call__(self, beta: ArrayLike, order: int = 1) -> Evaluation:
        beta, costs = self._coefficients(beta), self._costs
        if not costs.allows(beta):
            return -np.inf, beta, None
        value, gradient, _ = self.smooth_part(beta)
        gradient, kinks = gradient - self.alpha * costs.squared * beta, self.alpha * costs.absolute
        pulls = np.where(beta == 0, gradient.clip(-kinks, kinks), kinks * np.sign(beta))
        return value - self.alpha * costs.at(beta), gradient - pulls, None


class Proximal(Direction):
    """Its curvature is that of a sample, corrected by BFGS. When steps gain too slowly it takes more rows, anew.

    Args:
        basis: A sparse matrix from the variables that `costs` are for to the coefficients, or None if they are those.
        is_exact: Take the curvature of all the rows at every step.
    """

    name, patience = "proximal", 500

    def __init__(self, smooth: Penalised, costs: Costs, basis: Any = None, is_exact: bool = False) -> None:
        self._smooth, self._costs, self._basis, self._is_exact = smooth, costs, basis, is_exact
        self._objective = _Netted(smooth, costs, basis)
        self._places, self._matrix = np.zeros(0, np.intp), np.zeros((0, 0))
        self._before: tuple[Array, Array] | None = None
        self._decrement, self._slow_steps, self._share = np.inf, 0, 1
        self._target = self._last_point = np.zeros(0)
        if is_exact:
            self.name = "proximal newton"

    def solve(self, alpha: float, start: Array, tolerance: float, max_iter: int | None = None) -> Maximum:
        """Its zeros and its bounds are exact."""
        self._objective.alpha, self._decrement = alpha, np.inf
        objective, settings = Penalised(None, [self._objective]), Settings(tolerance=tolerance, max_iter=max_iter)
        ascent = climb(objective, start, settings, roughly=True, directions=[self])
        if ascent.status == "stalled" and ascent.last.decrement < _LOST_IN_ROUNDING:
            ascent = ascent._replace(status="converged")
        self._last_point = ascent.last.point.beta
        # A loose tolerance is asked for to save passes, so then the last step is not checked.
        found = ended(objective, ascent) if tolerance <= LOOSEST_TOLERANCE else unchecked(objective, ascent)
        took_last_step = ascent.status == "converged" and not np.array_equal(found.coef, self._last_point)
        return found._replace(objective=self._smooth, coef=self._target if took_last_step else found.coef, newton=None)

    def next_start(self, found: Maximum) -> Array:
        """After `solve`, its last point costs no pass."""
        return self._last_point if found.coef is self._target else found.coef

    def curvatures(self, beta: Array, places: Indices) -> tuple[Array, Array]:
        """In some variables: -H of all the rows, and that of any prior. The other variables may be at bounds."""
        is_used, basis = self._columns_of(places)
        coef = beta if self._basis is None else self._basis @ beta
        objective = with_spread_kinks(self._smooth, coef).conditional(is_used)(coef)
        own = -objective.model(coef[is_used])[2]
        prior = -sum((term(coef[is_used])[2] for term in objective.penalties), np.zeros_like(own))
        return (own, prior) if basis is None else (basis.T @ own @ basis, basis.T @ prior @ basis)

    def smooth_part(self, beta: Array) -> Evaluation:
        return self._objective.smooth_part(beta)

    def propose(self, point: Point) -> Proposal:
        beta, alpha, (absolute, squared, lower, upper, _) = point.beta, self._objective.alpha, self._costs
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
        if self._is_exact or is_lacking or self._slow_steps > price / 2:
            # Screening: those nearest to entering come too, so that the set lasts for some alphas.
            count = max(
                _SMALLEST_SET,
                2 * np.count_nonzero(needs == np.inf),
                len(own) * (1 + is_lacking) if (needs > 1).sum() > len(own) else 0,
            )
            self._share *= 1 if is_lacking or self._is_exact else 2
            self._places, self._slow_steps = np.sort(np.argsort(-needs, kind="stable")[:count]), 0
            self._matrix = self._curvature(beta)
        elif self._before is not None:
            move, change = (beta - self._before[0])[own], (self._before[1] - gradient)[own]
            if (bend := move @ change) > 0 and (expected := move @ (image := self._matrix @ move)) > 1e-16:
                self._matrix += np.outer(change, change / bend) - np.outer(image, image / expected)
        self._before = beta, gradient

    def _columns_of(self, places: Indices) -> tuple[Mask, Array | None]:
        """The coefficients that some variables move, and the part of the basis between them."""
        if self._basis is None:
            return np.isin(np.arange(self._smooth.model.size), places), None
        part = self._basis[:, places].tocsr()
        is_used = np.diff(part.indptr) > 0
        return is_used, part[np.flatnonzero(is_used)].toarray()

    def _curvature(self, beta: Array) -> Array:
        """A variable outside the set is 0."""
        model, (chosen, basis) = self._smooth.model, self._columns_of(self._places)
        coef = beta if self._basis is None else self._basis @ beta
        rows = thinned(model, self._share * sample_size(len(self._places)))
        is_sparse = any(X.is_sparse for X in rows.designs)
        is_whole = self._is_exact or is_sparse or (not model.is_local and self._share > 4)
        part = (model if is_whole else rows).with_columns(chosen)
        matrix = -part(coef[chosen])[2] * (model.n_rows / part.n_rows)
        for term in self._smooth.penalties:
            matrix -= term.sparse_hessian(coef).tocsr()[chosen][:, chosen].toarray()
        if basis is not None:
            matrix = basis.T @ matrix @ basis
        scale = unit_scale(matrix.diagonal())
        matrix *= np.outer(scale, scale)
        try:
            np.linalg.cholesky(matrix + CLEARLY_NEGATIVE * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
            matrix = (vectors * np.abs(values)) @ vectors.T
        np.fill_diagonal(matrix, np.where(matrix.diagonal() > 1e-10, matrix.diagonal(), 1.0))
        return matrix / np.outer(scale, scale)


class ProximalSolver(Solver):
    """For a continuation, whose stages change their curvature too quickly for a sample to follow."""

    def __init__(self, costs: Costs, alpha: float, max_iter: int | None) -> None:
        self._costs, self._alpha, self._max_iter = costs, alpha, max_iter

    def maximum(self, stage: Stage, start: Array) -> Maximum:
        proximal = Proximal(stage.objective, self._costs, is_exact=True)
        return proximal.solve(self._alpha, start, stage.tolerance, self._max_iter)

    def height(self, objective: Penalised, beta: Array) -> float:
        if not self._costs.allows(beta):
            return -np.inf
        return super().height(objective, beta) - self._alpha * self._costs.at(beta)

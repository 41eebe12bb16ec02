"""Profile limits of any function g of the coefficients.

The maximum of L - (g - c)²/2s² is also the maximum of L among the points with its own value of g, whatever c and s
are. So moving c traces the exact profile, and no constraint has to be solved.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import chdtrc, ndtri

from glmgen.arrays import Array
from glmgen.errors import ConvergenceWarning, DataError, warn
from glmgen.expander import Penalised, Penalty
from glmgen.expander.objectives import Evaluation, HessianOperator
from glmgen.inference.expressions import Expressions
from glmgen.inference.profile import inflations, profiled_objective
from glmgen.inference.uncertainty import Uncertainty, upper_quantile
from glmgen.model.features import has_kinks
from glmgen.solve.loop import NotFiniteError, climb
from glmgen.solve.settings import Settings

Function = Callable[[Array], tuple[float, Array]]
_MOST_STEPS = 40


class _Pull(Penalty):
    def __init__(self, function: Function, target: float, spread: float) -> None:
        self._function, self._target, self._spread, self.size = function, target, spread, None

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        value, slopes = self._function(beta := self._coefficients(beta, order))
        gap = (value - self._target) / self._spread
        return -(gap**2) / 2, -gap / self._spread * slopes, self.sparse_hessian(beta).toarray() if order == 2 else None

    def hessian_operator(self, beta: ArrayLike) -> HessianOperator:
        hessian = self.sparse_hessian(self._coefficients(beta))
        return HessianOperator(hessian.dot, hessian.diagonal)

    def sparse_hessian(self, beta: Array):  # type: ignore[no-untyped-def]
        from scipy.sparse import csr_array

        value, slopes = self._function(beta)
        used, rows = np.flatnonzero(slopes), []
        for place in used.tolist():
            step = np.eye(1, len(beta), place)[0] * 1e-6 * (abs(beta[place]) or 1e-6)
            rows.append((self._function(beta + step)[1] - self._function(beta - step)[1])[used] / (2 * step[place]))
        bends = np.reshape(rows, (len(used),) * 2)
        block = np.outer(slopes[used], slopes[used]) + (value - self._target) * (bends + bends.T) / 2
        return csr_array(
            (-block.ravel() / self._spread**2, (used.repeat(len(used)), np.tile(used, len(used)))), (len(beta),) * 2
        )


def profile_of(errors: Uncertainty, expressions: Expressions, row: int, stderr: float, level: float) -> list[float]:
    """The lower and upper limits, and the likelihood-ratio p-value of 0, which is NaN if 0 cannot be reached."""
    estimate = errors.estimate
    if has_kinks(estimate.family):
        raise DataError(f"{estimate.family.name!r} has a kink, so only conf_int can follow its profile")
    inflation = inflations(errors, expressions(estimate.coef)[1][[row]])[0]
    rows, target = estimate.rows("a profile interval"), inflation * ndtri(upper_quantile(level))
    objective, settings = profiled_objective(estimate, rows), Settings(tolerance=1e-11, has_full_rank=True)

    def function(beta: Array) -> tuple[float, Array]:
        coef = estimate.coef.copy()
        coef[rows.keep] = beta
        values, slopes = expressions(coef)
        return values[row], slopes[row, rows.keep]

    top, centre = objective(rows.beta, 0)[0], function(rows.beta)[0]
    scale = stderr if stderr > 0 else abs(centre) or 1.0

    def pulled(to: float, spread: float, start: Array) -> tuple[float, Array]:
        pull = Penalised(objective.model, [*objective.penalties, _Pull(function, to, spread)])
        if (ascent := climb(pull, start, settings)).last.decrement > 1e-6:
            raise NotFiniteError
        return math.sqrt(2 * max(top - objective(ascent.coef, 0)[0], 0.0)), ascent.coef

    def end(side: int) -> float:
        inner, start, stride = 0.0, rows.beta, 0.5 * scale
        for _ in range(_MOST_STEPS):
            spread = 0.1 * (scale + inner / 3)
            root, beta = pulled(centre + side * (inner + stride), spread, start)
            if root > target:
                break
            inner, start, stride = inner + stride, beta, 1.6 * stride
            if inner > 1e5 * scale:
                return side * math.inf
        while pulled(centre + side * inner, spread, start)[0] > target:
            inner /= 2

        def excess(distance: float) -> float:
            return pulled(centre + side * distance, spread, start)[0] - target

        distance = brentq(excess, inner, max(inner, abs(function(beta)[0] - centre)) + 2 * stride, xtol=1e-9 * scale)
        return function(pulled(centre + side * distance, spread, start)[1])[0]

    found = [math.nan] * 3
    with np.errstate(all="ignore"):
        for place, side in enumerate((-1, 1)):
            with suppress(NotFiniteError, ValueError):
                found[place] = end(side)
        with suppress(NotFiniteError):
            beta = rows.beta
            for spread in (1.0, 0.03, 1e-3, 3e-5):
                root, beta = pulled(0.0, spread * scale, beta)
            found[2] = float(chdtrc(1, (root / inflation) ** 2)) if abs(function(beta)[0]) < 1e-7 * scale else math.nan
    if math.isnan(found[0]) or math.isnan(found[1]):
        warn(ConvergenceWarning(f"an end of the profile of {expressions.labels[row]} is NaN: it could not be followed"))
    return found

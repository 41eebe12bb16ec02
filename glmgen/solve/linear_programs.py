"""Where f is straight on each side of one kink, as in quantile regression, the maximum is a linear program's.

With residuals r from the kinks, row i loses a·r above its kink and b·|r| below. The dual problem gives each row a
slope d between -b and a, with X'd = 0. It is solved by the primal-dual interior-point method, with Mehrotra's
correction, which Portnoy and Koenker call Frisch-Newton.
"""

from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array
from glmgen.expander import Expansion, Intercept, Penalised
from glmgen.solve.curvature.dense import Cholesky
from glmgen.solve.ending import Maximum
from glmgen.solve.kinks import has_kinks
from glmgen.solve.loop import Iteration, NotFiniteError, climb
from glmgen.solve.plan import Plan
from glmgen.solve.settings import Settings
from glmgen.solve.start import constant_scale

# The design is copied as a dense matrix.
_MOST_ENTRIES, _MOST_STEPS = 30_000_000, 60
# The duality gap to stop at, as a share of the loss. And how far a step goes towards the boundary.
_GAP, _NEARLY = 1e-12, 0.9999
# A residual below this share of the usual one is on its kink.
_ON_THE_KINK = 1e-7


class _Program(NamedTuple):
    """`targets` are the kinks, less any offset. The slopes are not weighted."""

    design: Array
    targets: Array
    above: Array
    below: Array
    weights: Array

    def loss(self, beta: Array) -> float:
        residuals = self.targets - self.design @ beta
        return float(self.weights @ np.maximum(self.above * residuals, -self.below * residuals))


def as_linear_program(objective: Penalised, settings: Settings) -> Maximum | None:
    """None unless the model proves to be one, at the solution itself. A second slot must be a constant scale."""
    model = objective.model
    if not (has_kinks(model) and settings.is_automatic and model.is_local and not objective.penalties):
        return None
    first, rows = model.slices[0], model.in_memory
    is_concave = settings.is_concave or settings.is_concave_in_each_slot
    is_small = Plan(model).has_cheap_steps and 0 < model.n_rows * first.stop <= _MOST_ENTRIES
    if not (
        is_concave and is_small and len(rows.designs) <= 2 and all(isinstance(X, Intercept) for X in rows.designs[1:])
    ):
        return None

    rows = rows if (rows.weights > 0).all() else rows.take(np.flatnonzero(rows.weights > 0))
    beta = np.ones(model.size)
    if (program := _program(rows, beta)) is None or (slopes := _solved(program)) is None:
        return None
    beta[first], trace = _at_a_vertex(program, slopes), []
    if first.stop < model.size:
        scale = objective.conditional(np.arange(model.size) >= first.stop)(beta)
        try:
            ascent = climb(scale, constant_scale(rows, beta), Settings())
        except NotFiniteError:
            return None
        if ascent.status != "converged":
            return None
        beta[first.stop :], trace = ascent.coef, ascent.trace
    if not _has_the_slopes(rows, beta, program):
        return None
    value, inside = objective(beta, 0)[0], np.zeros(model.size, bool)
    trace = trace or [Iteration(value, 0.0, 1.0, "interior point")]
    return Maximum(objective, beta, value, "converged", 0.0, trace, inside)._replace(is_global=settings.is_concave)


def _program(rows: Expansion, beta: Array) -> _Program | None:
    """From the slopes a little way to each side of the kink, with any scale as in `beta`."""
    beta, kinks = beta.copy(), rows.kernel.kinks
    beta[rows.slices[0]] = 0
    u = rows.predictors(beta)
    assert kinks is not None
    if len(found := kinks([*u.T, rows.y, *rows.known.values()])) != 1:
        return None
    gaps, along = found[0][:2]
    targets, slopes = -gaps / along, []
    reach = np.ptp(targets) + abs(targets).max()
    for side in (-1, 1):
        moved = u.copy()
        moved[:, 0] += targets + side * reach
        _, g, *rest = rows.kernel_columns(moved, 2)
        if rest[len(rows.designs) - 1].any() or not (-side * g > 0).all():
            return None
        slopes.append(-side * g)
    return _Program(rows.designs[0].dense_rows(0, rows.n_rows), targets, slopes[0], slopes[1], rows.weights)


def _has_the_slopes(rows: Expansion, beta: Array, program: _Program) -> bool:
    """Whether the rows' true slopes are the program's, but for one factor. Its optimality then carries over."""
    residuals = program.targets - program.design @ beta[rows.slices[0]]
    is_off = abs(residuals) > _ON_THE_KINK * abs(residuals).mean() + 1e-13 * abs(program.targets)
    ratios = (rows.rows(beta, 1)[1][:, 0] / np.where(residuals > 0, program.above, -program.below))[is_off]
    return bool(len(ratios) and ratios.min() > 0 and np.ptp(ratios) < 1e-12 * ratios.max())


def _solved(program: _Program) -> Array | None:
    """The coefficients. x and s are a row's slope's distances from its two limits, and z and v are their prices."""
    X, x, s = program.design, program.weights * program.below, program.weights * program.above
    if (curvature := Cholesky(-X.T @ X)).rcond < 1e-10:
        return None
    beta, balance = curvature.solve(X.T @ program.targets), X.T @ x
    residuals = program.targets - X @ beta
    z = np.maximum(-residuals, 0) + 0.3 * abs(residuals).mean()
    v = z + residuals
    for _ in range(_MOST_STEPS):
        gap = x @ z + s @ v
        if not gap > _GAP * program.loss(beta):
            return beta if np.isfinite(beta).all() and gap > 0 else None
        z_over_x, v_over_s = z / x, v / s
        shares, imbalance = 1 / (z_over_x + v_over_s), X.T @ x - balance
        curvature = Cholesky(-(X.T * shares) @ X)

        # The first round aims at no gap at all. The second aims at the central path, and corrects for the first's bend.
        in_z, in_v = -z, -v
        for is_last in (False, True):
            pull = in_z - in_v
            step = curvature.solve(X.T @ (shares * pull) + imbalance)
            dx = shares * (pull - X @ step)
            dz, dv = in_z - z_over_x * dx, in_v + v_over_s * dx
            primal = _NEARLY / max(-(dx / x).min(), (dx / s).max(), _NEARLY)
            dual = _NEARLY / max(-(dz / z).min(), -(dv / v).min(), _NEARLY)
            if not is_last:
                reached = (x + primal * dx) @ (z + dual * dz) + (s - primal * dx) @ (v + dual * dv)
                centre = reached**3 / gap**2 / (2 * len(x))
                in_z, in_v = (centre - dx * dz) / x - z, (centre + dx * dv) / s - v
        x, s = x + primal * dx, s - primal * dx
        beta, z, v = beta + dual * step, z + dual * dz, v + dual * dv
    return None


def _at_a_vertex(program: _Program, beta: Array) -> Array:
    """The rows that are on their kinks are put there exactly, if that is no worse."""
    residuals = program.targets - program.design @ beta
    is_on = abs(residuals) < _ON_THE_KINK * abs(residuals).mean()
    if not is_on.any():
        return beta
    moved = beta + np.linalg.lstsq(program.design[is_on], residuals[is_on])[0]
    return moved if program.loss(moved) <= program.loss(beta) * (1 + _GAP) else beta

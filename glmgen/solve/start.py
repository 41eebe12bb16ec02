"""Starting values for any base function, with any links and data at any scale.

A search over a grid finds one good value for each slot's predictor; least squares turns those into coefficients.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from glmgen.expander import Expansion
from glmgen.expander.arrays import Array
from glmgen.solve.linear import Cholesky, ConjugateGradients
from glmgen.solve.parts import base_rows, counted, row_weights, total
from glmgen.solve.rank import Moments

_LADDER = np.array([0, 0.1, 0.5, 1, 1.5, 2, 3, 4.5, 7, 10, 15, 25])
_SWEEPS = 4
# Values whose log-likelihood is this near the best are as good, and the smallest is the farthest from any plateau.
_AS_GOOD = 1.0
_TRIAL_ROWS = 1 << 16


def constant_predictors(model: Expansion, slots: Sequence[int]) -> Array:
    """What to add to each slot's offset, the same in every row, searching the `slots` in the order given."""
    grid, centres = _grid(model)
    count = len(centres)
    seeds = np.array([np.full(count, value) for value in (0, 1, 0.5, -1, -0.1)] + [np.arange(count) - 0.5])
    seeds[:, np.setdiff1d(range(count), slots)] = 0
    free = np.isin(range(count), slots)
    centres = centres * free
    scores = _scores(model, seeds - centres)
    if np.isfinite(scores).any():
        best = seeds[np.argmax(np.isfinite(scores))] - centres
    else:
        seeds = np.random.default_rng(0).choice(grid, (400, count)) * free - centres
        best = seeds[np.argmax(_scores(model, seeds))]

    def choose(slot: int, slack: float) -> bool:
        trials = np.tile(best, (len(grid) + 1, 1))
        trials[:-1, slot] = grid - centres[slot]
        scores = _scores(model, trials)
        chosen, before = trials[np.argmax(scores >= scores.max() - slack), slot], best[slot]
        best[slot] = chosen
        return bool(chosen != before)

    for _ in range(_SWEEPS if len(slots) > 1 else 1):
        if not sum(choose(slot, 0.0) for slot in slots):
            break
    for slot in slots[1:]:
        choose(slot, _AS_GOOD)
    if len(slots) and _is_constant(model):
        choose(slots[0], _AS_GOOD)
    return best


def _is_constant(model: Expansion) -> bool:
    """Whether all the responses are the same, as a rare event's are in a sample. The best value is then infinite."""
    return bool(np.ptp(np.concatenate(model.reduce(lambda part: part.y))) == 0)


def _grid(model: Expansion) -> tuple[Array, Array]:
    """Values to try, smallest first, and the mean offsets. They are the usual links of the response's scales."""

    def sample(part: Expansion) -> Array:
        columns = [part.y, *(np.zeros(part.n_rows) if offset is None else offset for offset in part.offsets)]
        return np.stack(columns, axis=1)[row_weights(part) > 0]

    rows = np.concatenate(model.reduce(sample))
    if len(rows) == 0:
        return _LADDER, np.zeros(len(model.slices))
    y = rows[:, 0]
    low, lower, median, upper, high = np.sort(y)[(np.arange(5) * (len(y) - 1)) // 4]
    mean, sd = y.mean(), y.std()
    scales = np.abs([mean, median, sd, (upper - lower) / 2, sd**2, sd**2 / mean, (sd / mean) ** 2, sd**2 / mean**3])
    scales = np.r_[scales, np.abs([lower, upper, 2 * high])]
    grid = np.r_[_LADDER, scales, np.log(scales), 1 / scales, np.sqrt(scales[:2]), scales[:2] ** -2.0, low - sd]
    grid = np.unique(np.abs(grid[np.isfinite(grid)]))
    return np.stack([grid, -grid], axis=1).ravel(), rows[:, 1:].mean(axis=0)


def _scores(model: Expansion, trials: Array) -> Array:
    """The log-likelihood of each row of `trials`, in units of a typical row's weight; -inf where it is not finite."""
    sums = total(model, partial(_part_scores, trials))
    scores = sums[:-2] * (sums[-2] / sums[-1])
    return np.where(np.isfinite(scores), scores, -np.inf)


def _part_scores(trials: Array, part: Expansion) -> Array:
    kernel: Any = part.base
    n, at_once = part.n_rows, max(_TRIAL_ROWS // max(part.n_rows, 1), 1)
    offsets = [np.zeros(n) if offset is None else offset for offset in part.offsets]
    sums = []
    for first in range(0, len(trials), at_once):
        some = trials[first : first + at_once]
        u = [(column[:, None] + offset).ravel() for column, offset in zip(some.T, offsets, strict=True)]
        data = [np.tile(column, len(some)) for column in (part.y, *part.known.values())]
        f, *g = kernel.columns(1, [*u, *data])
        sums.append(counted(part, (f + 0 * sum(g)).reshape(len(some), n).T).sum(axis=0))  # g must be finite too.
    return np.concatenate([*sums, [n, row_weights(part).sum()]])


def coefficients_for(model: Expansion, found: Moments | None, constants: Array) -> Array:
    """The least-squares coefficients that make each slot's Xβ its constant."""
    each = np.repeat(constants, [span.stop - span.start for span in model.slices])
    if found is not None:
        return each * found.factor.solve(found.sums)
    squares = model.replace(base=_least_squares, offsets=None)
    zeros = np.zeros(model.size)
    solver, beta = ConjugateGradients(squares.hessian_operator(zeros)), zeros
    for _ in range(2):
        beta = beta + solver.solve(squares(beta, 1)[1])
    return each * beta


def _least_squares(u: Array, y: Array, known: Any, order: int) -> tuple[Array, Array, Array]:
    """A base function whose maximum is at u = 1."""
    gap = 1 - u.reshape(len(u), -1)
    slots = gap.shape[1]
    return -0.5 * (gap**2).sum(axis=1), gap, np.broadcast_to(-np.eye(slots), (len(u), slots, slots))


def row_maxima(part: Expansion, u: Array, pull: float = 0.0, iterations: int = 200) -> tuple[Array, Array, bool]:
    """Maximise each row's f over its own first predictor, less ½·pull·(its move)².

    Gives the predictors, the maxima less the data-only constant, and whether they all settled.
    """
    u, origin, slots = u.copy(), u[:, 0].copy(), u.shape[1]

    def at(rows: Array, first: Array) -> Array:
        results = base_rows(part.take(rows), np.c_[first, u[rows, 1:]], 2)
        move = first - origin[rows]
        return np.array([results[0] - pull * move**2 / 2, results[1] - pull * move, results[1 + slots] - pull])

    rows: Any = np.arange(part.n_rows)
    state, lengths = at(rows, origin), np.ones(part.n_rows)
    for _ in range(iterations):
        f, g, h = state[:, rows]
        step = lengths[rows] * g / np.where(h == 0, 1.0, np.abs(h))
        is_open = (g * step > 1e-15 * np.maximum(np.abs(f), 1e-3)) & (u[rows, 0] + step != u[rows, 0])
        rows, step, f = rows[is_open], step[is_open], f[is_open]
        if len(rows) == 0:
            break
        trial = at(rows, u[rows, 0] + step)
        is_better = np.isfinite(trial).all(axis=0) & (trial[0] > f)
        # A slope that has hardly fallen means that there is far to go.
        is_far, better = trial[1] / state[1, rows] > 0.3, rows[is_better]
        u[better, 0] += step[is_better]
        state[:, better] = trial[:, is_better]
        lengths[rows] = np.where(is_better, np.where(is_far, 2 * lengths[rows], 1.0), lengths[rows] / 4)
    return u, state[0], len(rows) == 0


def from_the_data(model: Expansion, beta: Array) -> Array:
    """The classical start of IRLS: regress each row's own best predictor, drawn a little toward `beta`'s."""
    first = model.slices[0]

    def normal_equations(part: Expansion) -> Array:
        u, slots = part.predictors(beta), len(part.slices)
        pull = 0.1 * np.median(np.abs(base_rows(part, u, 2)[1 + slots])) if part.n_rows else 0.0
        own = row_maxima(part, u, pull, iterations=8)[0]
        weights = np.abs(base_rows(part, own, 2)[1 + slots]) + pull
        right, gram = part.assemble(weights[:, None] * (own - u), weights[:, None, None] * np.eye(slots))
        return np.vstack([right[first], gram[first, first]])

    both, moved = total(model, normal_equations), beta.copy()
    if np.isfinite(both).all():
        moved[first] += Cholesky(-both[1:]).solve(both[0])
    return moved if model(moved, 0)[0] > model(beta, 0)[0] else beta

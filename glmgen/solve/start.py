"""Starting values for any base function, with any links and data at any scale.

A search over a grid finds one good value for each slot's predictor; least squares turns those into coefficients.
"""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from glmgen.expander import Expansion, Objective
from glmgen.expander.arrays import Array
from glmgen.solve.linear import Cholesky, ConjugateGradients
from glmgen.solve.loop import NotFiniteError, climb
from glmgen.solve.parts import base_rows, counted, row_weights, sample_size, thinned
from glmgen.solve.rank import Moments

_LADDER = np.array([0, 0.1, 0.5, 1, 1.5, 2, 3, 4.5, 7, 10, 15, 25])
_SWEEPS, _MOST_SEEDS = 4, 125
# Values whose log-likelihood is this near the best are as good, and the smallest is the farthest from any plateau.
_AS_GOOD = 1.0
SEARCH_ROWS = 200
_TRIAL_ROWS = 1 << 16


def constant_predictors(model: Expansion, slots: Sequence[int]) -> Array:
    """What to add to each slot's offset, the same in every row, searching the `slots` in the order given."""
    grid, landmarks, centres = _grid(model)
    free, random = np.isin(range(len(centres)), slots), np.random.default_rng(0)
    centres = centres * free

    def best_of(seeds: Array) -> tuple[Array, float]:
        seeds = seeds * free - centres
        scores = _scores(model, seeds)
        return seeds[scores.argmax()], scores.max()

    # One slot at a time can be led far astray, so first try the slots together. Cut points need a rising row.
    count = len(centres)
    if len(landmarks) ** count <= _MOST_SEEDS:
        mixed = np.array(list(product(landmarks, repeat=count)))
    else:
        mixed = random.choice(landmarks, (_MOST_SEEDS, count))
    best, score = best_of(np.vstack([np.outer([0, 1, 0.5, -1, -0.1], np.ones(count)), np.arange(count) - 0.5, mixed]))
    if score == -np.inf:
        best = best_of(random.choice(grid, (4 * _MOST_SEEDS, count)))[0]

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
    for slot in slots:
        if slot > 0 or _is_constant(model):
            choose(slot, _AS_GOOD)
    return best


def _is_constant(model: Expansion) -> bool:
    """Whether all the responses are the same, as a rare event's are in a sample. The best value is then infinite."""
    return bool(np.ptp(model.in_memory.y) == 0)


def _grid(model: Expansion) -> tuple[Array, Array, Array]:
    """Values to try, smallest first, most of them links of the response's scales; a few to combine; mean offsets."""

    part = model.in_memory
    columns = [part.y, *(np.zeros(part.n_rows) if offset is None else offset for offset in part.offsets)]
    rows = np.stack(columns, axis=1)[row_weights(part) > 0]
    if len(rows) == 0:
        return _LADDER, _LADDER[:3], np.zeros(len(model.slices))
    y = rows[:, 0]
    low, lower, median, upper, high = np.sort(y)[(np.arange(5) * (len(y) - 1)) // 4]
    mean, sd = y.mean(), y.std()
    scales = np.abs([mean, median, sd, (upper - lower) / 2, sd**2, sd**2 / mean, (sd / mean) ** 2, sd**2 / mean**3])
    scales = np.r_[scales, np.abs([lower, upper, 2 * high])]
    grid = np.r_[_LADDER, scales, np.log(scales), 1 / scales, np.sqrt(scales[:2]), scales[:2] ** -2.0, low - sd]
    grid = np.unique(np.abs(grid[np.isfinite(grid)]))
    landmarks = np.array([0, 0.5, median, np.log(scales[2]), -np.log(scales[2])])
    return np.stack([grid, -grid], axis=1).ravel(), landmarks[np.isfinite(landmarks)], rows[:, 1:].mean(axis=0)


def _scores(model: Expansion, trials: Array) -> Array:
    """The log-likelihood of each row of `trials`, in units of a typical row's weight; -inf where it is not finite."""
    sums = model.total(partial(_part_scores, trials))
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


def in_stages(model: Expansion, found: Moments | None, beta: Array, slots: Sequence[int]) -> Array:
    """Fit the first of the slots alone, then search the others again.

    Until the covariates explain what they can, a scale or a shape mistakes their effect for its own, and may follow
    that onto a plateau.
    """
    sample = thinned(model, sample_size(model.size))
    first, span = slots[0], model.slices[slots[0]]
    u = list(sample.predictors(beta).T)
    alone = sample.replace(
        designs=[X if slot == first else X.select([]) for slot, X in enumerate(sample.designs)],
        offsets=[*u[:first], sample.offsets[first], *u[first + 1 :]],
    )
    own = roughly(alone, beta[span])
    explained = sample.replace(
        offsets=[*sample.offsets[:first], alone.predictors(own)[:, first], *sample.offsets[first + 1 :]]
    )
    staged = coefficients_for(model, found, constant_predictors(thinned(explained, SEARCH_ROWS), slots[1:]))
    staged[span] = own
    return staged


def roughly(objective: Objective, beta: Array) -> Array:
    """Climb a sample's objective. It stops within the sample's own error, before a chance separation can lead far."""
    try:
        return climb(
            objective, beta, linear_solver="cholesky", max_iter=25, tolerance=2.0 * len(beta), confirm=False
        ).coef
    except NotFiniteError:
        return beta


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

    both, moved = model.total(normal_equations), beta.copy()
    if np.isfinite(both).all():
        moved[first] += Cholesky(-both[1:]).solve(both[0])
    return moved if model(moved, 0)[0] > model(beta, 0)[0] else beta

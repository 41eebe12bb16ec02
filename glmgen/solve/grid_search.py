"""One good value for each slot's predictor, for any base function, with any links and data at any scale."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np

from glmgen.arrays import Array
from glmgen.expander import Expansion, Likelihood
from glmgen.expander.subsets import thinned

_LADDER = np.array([0, 0.1, 0.5, 1, 1.5, 2, 3, 4.5, 7, 10, 15, 25])
_SWEEPS, _MOST_SEEDS = 4, 216
# Values whose log-likelihood is this near the best are as good, and the smallest is the farthest from any plateau.
_AS_GOOD = 1.0
# For a slot that goes through a link: the width of a plateau, and how far out a value needs good evidence.
_PLATEAU, _FAR = 8.0, 30.0
_BESIDE_A_POLE = 0.01
# A known column with fewer values is a flag, or cannot trace a curve.
_FEWEST_DOSES = 4
SEARCH_ROWS = 200
_TRIAL_ROWS = 1 << 16
_FEW = 0.15  # If no larger a share of a trial's rows is in doubt, those get a second look.
_SHORT_LIST, _SCREENING_ROWS = 16, 7


def rows_to_search(model: Likelihood, n_rows: int = SEARCH_ROWS) -> Expansion:
    """At a wild value a loop within a loop can take a minute, so the rows that need one are left out."""
    rows = thinned(model, n_rows)
    is_quick = np.asarray(rows.kernel.is_quick([rows.y, *rows.known.values()]))
    return rows.take(is_quick) if is_quick.any() and not is_quick.all() else rows


def constant_predictors(model: Likelihood, slots: Sequence[int]) -> Array:
    """What to add to each slot's offset, the same in every row, searching the `slots` in the order given."""
    grid, landmarks, centres = _grid(model)
    free, random = np.isin(range(len(centres)), slots), np.random.default_rng(0)
    centres = centres * free

    linked, poles = model.in_memory.kernel.linked(), model.in_memory.kernel.poles()
    has_pole = [slot in poles and span.stop > span.start for slot, span in enumerate(model.slices)]

    def preferences(trials: Array) -> Array:
        return scores(model, trials) - np.maximum(abs(trials + centres)[:, linked] - _FAR, 0).sum(axis=1)

    def best_of(seeds: Array) -> tuple[Array, float]:
        seeds = np.where((seeds * free == 0) & has_pole, _BESIDE_A_POLE, seeds * free) - centres
        found = preferences(seeds)
        return seeds[found.argmax()], found.max()

    # One slot at a time can be led far astray, so first try the slots together. Cut points need a rising row.
    count = len(centres)
    if len(landmarks) ** len(slots) <= _MOST_SEEDS:
        mixed = np.array(list(product(*(landmarks if is_free else [0.0] for is_free in free))))
    else:
        mixed = random.choice(landmarks, (_MOST_SEEDS, count))
        plain = [(a, b, *[rest] * (count - 2)) for a, b in product(landmarks, repeat=2) for rest in (0, 0.5)]
        mixed[: len(plain)] = plain
    best, score = best_of(np.vstack([np.outer([0, 1, 0.5, -1, -0.1], np.ones(count)), np.arange(count) - 0.5, mixed]))
    if len(slots) > 2 and model.in_memory.kernel.has_loops:  # Screening may have lost the plain seeds.
        best, score = best_of(centres + np.array([best, constant_predictors(model, slots[:2])]))
    if score == -np.inf:
        best = best_of(random.choice(grid, (4 * _MOST_SEEDS, count)))[0]

    def choose(slot: int, slack: float) -> bool:
        trials = np.tile(best, (len(grid) + 1, 1))
        trials[:-1, slot] = grid - centres[slot]
        found = preferences(trials)
        as_good = trials[found >= found.max() - slack, slot]
        is_plateau = slot in linked and np.ptp(as_good) > _PLATEAU and np.isfinite(found.max())
        before = best[slot]
        best[slot] = _edge(as_good + centres[slot], landmarks) - centres[slot] if is_plateau else as_good[0]
        return bool(best[slot] != before)

    for _ in range(_SWEEPS if len(slots) > 1 else 1):
        if not sum(choose(slot, 0.0) for slot in slots):
            break
    for slot in slots:
        if slot > 0 or _is_constant(model):
            choose(slot, _AS_GOOD)
    return _within_one_turn(model, best)


def _within_one_turn(model: Likelihood, constants: Array) -> Array:
    """An angle fits as well any number of turns away, and is easiest to read between -π and π."""
    for slot in np.flatnonzero(abs(constants) > np.pi) if np.ptp(model.in_memory.y) <= 2 * np.pi else ():
        turned = constants.copy()
        turned[slot] = (constants[slot] + np.pi) % (2 * np.pi) - np.pi
        before, after = scores(model, np.array([constants, turned]))
        if abs(after - before) < 1e-6:
            constants = turned
    return constants


def anchored_predictors(model: Expansion, slots: Sequence[int]) -> Array | None:
    """The best constants that put one slot in the middle of a known column, or of its logs. None if there are none.

    A curve in a dose is flat until its midpoint lies among the doses, and so no search from afar is led there.
    """
    trials = []
    for middle, slot in product(_middles(model), slots):
        offsets = list(model.offsets)
        offsets[slot] = np.full(model.n_rows, middle)
        constants = constant_predictors(model.replace(offsets=offsets), [other for other in slots if other != slot])
        own_offset = model.offsets[slot]
        constants[slot] = middle if own_offset is None else middle - own_offset.mean()
        trials.append(constants)
    return trials[scores(model, np.array(trials)).argmax()] if trials else None


def _middles(model: Expansion) -> list[float]:
    middles = []
    for column in model.known.values():
        values = np.unique(column[np.isfinite(column)])
        if len(values) < _FEWEST_DOSES:
            continue
        middles.append(float(np.median(values)))
        if values[0] >= 0:
            middles.append(float(np.log(np.median(values))))
    return middles


def _edge(plateau: Array, landmarks: Array) -> float:
    """The end that is near a natural value, or else the smallest. The other end is only where the grid stops."""
    ends = np.array([plateau.min(), plateau.max()])
    distances = abs(ends[:, None] - np.r_[0, landmarks[3:]]).min(axis=1)
    return ends[distances.argmin()] if distances.min() < _PLATEAU / 2 else plateau[0]


def _is_constant(model: Likelihood) -> bool:
    """Whether all the responses are the same, as a rare event's are in a sample. The best value is then infinite."""
    return bool(np.ptp(model.in_memory.y) == 0)


def _grid(model: Likelihood) -> tuple[Array, Array, Array]:
    """Values to try, smallest first, most of them links of the response's scales; a few to combine; mean offsets."""

    part = model.in_memory
    columns = [part.y, *(np.zeros(part.n_rows) if offset is None else offset for offset in part.offsets)]
    rows = np.stack(columns, axis=1)[part.weights > 0]
    if len(rows) == 0:
        return _LADDER, _LADDER[:3], np.zeros(len(model.slices))
    y = np.nan_to_num(rows[:, 0], posinf=0, neginf=0)  # An interval may have an open end.
    low, lower, median, upper, high = np.sort(y)[(np.arange(5) * (len(y) - 1)) // 4]
    mean, sd = y.mean(), y.std()
    scales = np.abs([mean, median, sd, (upper - lower) / 2, sd**2, sd**2 / mean, (sd / mean) ** 2, sd**2 / mean**3])
    scales = np.r_[scales, np.abs([lower, upper, 2 * high])]
    grid = np.r_[_LADDER, scales, np.log(scales), 1 / scales, np.sqrt(scales[:2]), scales[:2] ** -2.0, low - sd]
    grid = np.r_[grid, np.log(scales[2]) - np.array([1, 2])]
    grid = np.unique(np.abs(grid[np.isfinite(grid)]))
    landmarks = np.array([0, 0.5, median, np.log(scales[2]), -np.log(scales[2]), np.log(scales[1])])
    return np.stack([grid, -grid], axis=1).ravel(), landmarks[np.isfinite(landmarks)], rows[:, 1:].mean(axis=0)


def scores(model: Likelihood, trials: Array) -> Array:
    """The log-likelihood of each row of `trials`, in units of a typical row's weight; -inf where it is not finite."""
    if model.in_memory.kernel.has_loops and len(trials) > _SHORT_LIST and model.n_rows > 4 * _SCREENING_ROWS:
        # At a wild value a series may take a thousand times as long, so rows of a few ranks weed those out.
        ranks = np.linspace(0, model.in_memory.n_rows - 1, _SCREENING_ROWS).astype(int)
        few = model.in_memory.take(np.argsort(model.in_memory.y, kind="stable")[ranks])
        found, rough = np.full(len(trials), -np.inf), scores(few, trials)
        kept = np.argsort(-rough, kind="stable")[:_SHORT_LIST]
        found[kept] = scores(model, trials[kept])
        return found
    sums = model.total(partial(_part_scores, trials))
    found = sums[:-2] * (sums[-2] / sums[-1])
    return np.where(np.isfinite(found), found, -np.inf)


def _part_scores(trials: Array, part: Expansion) -> Array:
    n, at_once = part.n_rows, max(_TRIAL_ROWS // max(part.n_rows, 1), 1)
    offsets = [np.zeros(n) if offset is None else offset for offset in part.offsets]
    sums = []
    for first in range(0, len(trials), at_once):
        some = trials[first : first + at_once]
        u = [(column[:, None] + offset).ravel() for column, offset in zip(some.T, offsets, strict=True)]
        data = [np.tile(column, len(some)) for column in (part.y, *part.known.values())]
        f, *g = part.kernel.columns(1, [*u, *data], need=None)  # A trial that is in doubt is a poor start.
        is_open = np.isnan(f).reshape(len(some), n)
        if len(rows := np.flatnonzero(is_open & (is_open.mean(axis=1, keepdims=True) < _FEW))):
            again = part.kernel.in_haste().columns(1, [column[rows] for column in (*u, *data)])
            for column, values in zip((f, *g), again, strict=True):
                column[rows] = values
        sums.append(part.weighted((f + 0 * sum(g)).reshape(len(some), n).T).sum(axis=0))  # g must be finite too.
    return np.concatenate([*sums, [n, part.weights.sum()]])

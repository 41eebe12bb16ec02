"""Look for other maxima of an objective that may have several, from scattered starts on a sample of its rows."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, combinations, islice

import numpy as np

from glmgen.arrays import Array
from glmgen.expander import Expansion, Penalised
from glmgen.expander.subsets import sample_size, thinned
from glmgen.solve.aliasing import Moments, sampled_moments
from glmgen.solve.ending import Maximum
from glmgen.solve.grid_search import SEARCH_ROWS, constant_predictors, rows_to_search, scores
from glmgen.solve.kinks import for_a_search
from glmgen.solve.loop import Ascent, NotFiniteError, climb
from glmgen.solve.settings import Settings
from glmgen.solve.start import coefficients_for

_MOST_COEFFICIENTS = 150
# The starts for each slot but the first, at most so many, and the multiple of that once they have disagreed.
_STARTS_PER_SLOT, _MOST_STARTS, _MORE = 2, 6, 3
_MOST_SLOTS, _MOST_SLOTS_ONE_BY_ONE, _MOST_RIVALS = 12, 4, 2
# Differences in a sample's log-likelihood: within one maximum, and beyond which all the rows will not reverse it.
_SAME, _HOPELESS = 0.02, 15.0
# Counts have no units, so if a later slot is beyond this, a start with those at 0 is tried too.
_FAR_FOR_COUNTS = 3.0
_ROUGH = Settings(linear_solver="cholesky", max_iter=40, tolerance=1e-3)


def has_rivals(best: Maximum, settings: Settings) -> bool:
    """Whether other maxima may exist, and are to be looked for."""
    if settings.is_concave or settings.is_concave_in_each_slot or best.status == "separated":
        return False
    return settings.max_iter is None and 0 < len(best.coef) <= _MOST_COEFFICIENTS


def rival_starts(objective: Penalised, found: Moments | None, best: Maximum) -> list[Array]:
    """Points near maxima that are not that of `best`, and may be as high. The likeliest comes first."""
    model = objective.model
    sample, found = rows_to_search(model, sample_size(model.size)), found or sampled_moments(model)
    slots = [slot for slot, span in enumerate(model.slices) if span.stop > span.start]
    part, unit = objective.on(sample), sample.total_weight() / sample.n_rows
    small, is_settled = thinned(sample, SEARCH_ROWS), best.status == "converged"
    centre = small.moves(best.coef).mean(axis=0) if is_settled else constant_predictors(small, slots)
    part = for_a_search(part, best.coef)
    own = _summit(part, best.coef, unit) if is_settled else None
    heights, rivals = [] if own is None else [own.value], []
    count = min(_STARTS_PER_SLOT * max(len(slots) - 1, 1), _MOST_STARTS)
    mirrored = [_mirrored(part, found, centre, slot) for slot in small.kernel.poles() if slot in slots[1:]]
    scattered = (coefficients_for(model, found, constants) for constants in _scattered(small, centre, slots))
    for tried, start in enumerate(chain(mirrored, islice(scattered, _MORE * count)), -len(mirrored)):
        if tried >= count and len(heights) == 1 and own is not None:
            break
        summit = _summit(part, start, unit)
        if summit is not None and all(abs(summit.value - height) > _SAME * unit for height in heights):
            heights.append(summit.value)
            rivals.append(summit)
    least = max(heights, default=0.0) - (np.inf if sample.n_rows == model.n_rows else _HOPELESS * unit)
    return [rival.coef for rival in sorted(rivals, key=lambda x: -x.value)[:_MOST_RIVALS] if rival.value > least]


def _summit(objective: Penalised, beta: Array, unit: float) -> Ascent | None:
    with suppress(NotFiniteError):
        ascent = climb(objective, beta, _ROUGH, roughly=True)
        return ascent if abs(ascent.last.decrement) < _SAME * unit else None
    return None


def _mirrored(objective: Penalised, found: Moments, centre: Array, slot: int) -> Array:
    """A slot's pole may part two maxima. The others are fitted first, or they would pull it back to their side."""
    model, constants = objective.model, centre.copy()
    constants[slot] = -np.copysign(max(abs(centre[slot]), 0.5), centre[slot])
    beta, is_free = coefficients_for(model, found, constants), np.ones(model.size, bool)
    is_free[model.slices[slot]] = False
    with suppress(NotFiniteError):
        beta[is_free] = climb(objective.conditional(is_free)(beta), beta[is_free], _ROUGH, roughly=True).coef
    return beta


def _scattered(rows: Expansion, centre: Array, slots: list[int]) -> Iterator[Array]:
    """Constant predictors: with two slots exchanged, as a mixture's may be; with one moved; then with all moved."""
    level, units, random = scores(rows, centre[None])[0], np.eye(len(centre)), np.random.default_rng(0)
    reach = np.zeros((2, len(centre)))
    for slot in slots[:_MOST_SLOTS]:
        reach[:, slot] = [_reach(rows, centre, slot, sign, level) * sign for sign in (1, -1)]
    if len(slots) > 2:
        pairs = list(combinations(slots[:_MOST_SLOTS], 2))
        swaps = np.array([centre + (centre[k] - centre[j]) * (units[j] - units[k]) for j, k in pairs])
        distances = np.array([abs(centre[j] - centre[k]) / abs(reach[:, [j, k]]).max() for j, k in pairs])
        distances[~(scores(rows, swaps) > level - 2 * rows.n_rows)] = 0
        yield from (swaps[k] for k in np.argsort(-distances)[:2] if distances[k] > 1)
    if not (rows.y % 1).any() and abs(centre[slots[1:]]).max(initial=0) > _FAR_FOR_COUNTS:
        yield constant_predictors(rows, slots[:1])
    if 2 < len(slots) <= _MOST_SLOTS_ONE_BY_ONE:
        yield constant_predictors(rows, slots[:2])  # Shapes are plainest at 0.
    if len(slots) <= _MOST_SLOTS_ONE_BY_ONE:
        yield from (centre + step * units[slot] for slot in slots[:0:-1] or slots for step in reach[:, slot])
    while True:
        shares = random.normal(size=len(centre))
        yield from (centre + abs(way) * np.where(way > 0, *reach) for way in (shares, -shares))


def _reach(rows: Expansion, centre: Array, slot: int, sign: int, level: float) -> float:
    """About how far to go for a row's log-likelihood to fall by a half. It is 2 on a plateau."""

    def fall(distance: float) -> float:
        moved = centre + sign * distance * (np.arange(len(centre)) == slot)
        return (level - scores(rows, moved[None])[0]) / rows.n_rows

    distance, is_linked = 1.0, slot in rows.kernel.linked()
    if not fall(distance) < 0.5:
        while distance > 1e-12 and not fall(distance := distance / 3) < 0.5:
            pass
        return 1.5 * distance
    while (distance := 3 * distance) <= (30 if is_linked else max(4.0, 4 * np.ptp(rows.y[np.isfinite(rows.y)]))):
        if (found := fall(distance)) == np.inf and distance > 3:
            return 2.0 if is_linked else distance / 3
        if found >= 0.5:
            near, far = distance / 3, distance
            for _ in range(3):  # The edge of a plateau may be anywhere between them.
                near, far = (middle, far) if fall(middle := (near + far) / 2) < 0.5 else (near, middle)
            return near
    return 2.0

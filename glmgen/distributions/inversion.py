"""Quantiles from a cdf, for many rows at once. No search strays far from its start, where a formula may fail."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtri

from glmgen.arrays import Array
from glmgen.compiler.support import Support
from glmgen.runtime.threads import map_chunks

# From some rows' numbers, and a value for each.
OfRows = Callable[[Any, Array], Array]

_NEWTON_STEPS, _LONGEST_STEP, _LARGEST = 12, 4.0, 1e300
# Newton's next step is about the square of its last, so one as short as this on the normal scale is the last.
_LAST_STEP = 3e-8
_MOST_COUNTED = 1_000  # A quadrature takes about as many values.
_CHUNK_ROWS, _LEADING_ROWS = 16_384, 256


def by_newton(cdf: OfRows, log_density: OfRows, q: Array, start: Array, support: Support, u: Array) -> Array:
    """From the line that the support is mapped to, to the normal scale, a cdf is nearly straight. NaN if it fails."""
    low, high = support.low, support.high
    is_bounded, is_free = np.isfinite(high - low), np.isinf(low) and np.isinf(high)
    end, sign = (low, 1) if np.isfinite(low) else (high, -1)
    t = start if is_free else logit((start - low) / (high - low)) if is_bounded else sign * np.log(sign * (start - end))

    def response(t: Array) -> tuple[Array, Any]:
        if is_bounded:
            return low + (high - low) * expit(t), (high - low) * expit(t) * expit(-t)
        return (t, 1.0) if is_free else (end + sign * (distance := np.exp(sign * t)), distance)

    def solved(rows: Any) -> Array:
        found, places, at, target = np.full(len(rows), np.nan), np.arange(len(rows)), t[rows], targets[rows]
        for _ in range(_NEWTON_STEPS):
            y, slope = response(at)
            z = ndtri(cdf(rows, y))
            step = (target - z) * np.exp(-0.5 * z * z - log_density(rows, y)) / (np.sqrt(2 * np.pi) * slope)
            at = at + (step if is_free else np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
            is_done = abs(target - z) < _LAST_STEP
            found[places[is_done]] = at[is_done]
            if not (is_open := ~is_done & np.isfinite(at)).all():
                rows, places, at, target = rows[is_open], places[is_open], at[is_open], target[is_open]
            if not len(rows):
                break
        return found

    targets, every = ndtri(q), np.arange(len(q))
    if len(q) <= _CHUNK_ROWS:
        return response(solved(every))[0]
    # On that line a quantile is nearly linear in the predictors, so a few rows' answers are a start for all.
    some, features = every[:: len(q) // _LEADING_ROWS], np.c_[u, np.vander(targets, 4)]
    if np.isfinite(answers := solved(some)).all() and np.isfinite(features).all():
        line = np.linalg.lstsq(features[some], answers)[0]
        if np.abs(features[some] @ line - answers).max() < np.abs(t[some] - answers).max():
            t = np.einsum("nk,k->n", features, line)
    return response(np.concatenate(map_chunks(solved, np.array_split(every, len(q) // _CHUNK_ROWS))))[0]


def by_bisection(cdf: OfRows, q: Array, start: Array, is_discrete: bool) -> Array:
    """The least value at which the cdf reaches q."""
    start = np.floor(start) if is_discrete else start
    is_above = cdf(np.arange(len(q)), start) >= q
    near, far, rows = start.copy(), start.copy(), np.arange(len(q))
    for power in (0, 1, 2, 3, 5, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 996):
        near[rows] = far[rows]
        distance = np.minimum(2.0**power * np.maximum(abs(start[rows]), 1), _LARGEST)
        far[rows] = start[rows] + np.where(is_above[rows], -distance, distance)
        if not len(rows := rows[(cdf(rows, far[rows]) >= q[rows]) == is_above[rows]]):
            break
    low, high = np.minimum(near, far), np.maximum(near, far)
    found = least_double(lambda rows, y: cdf(rows, y) >= q[rows], low, high, is_discrete)
    found[rows] = np.copysign(np.inf, far[rows])
    return np.where(abs(found) < 1e-300, 0, found)


def by_counting(log_mass: OfRows, q: Array, support: Support) -> Array:
    """Add up the probabilities from the least value on. NaN where that would take long, or where one is in doubt."""
    values = np.array(support.classes(_MOST_COUNTED) or support.low + np.arange(_MOST_COUNTED), float)
    found, rows, totals, first = np.full(len(q), np.nan), np.arange(len(q)), np.zeros(len(q)), 0
    while len(rows) and len(some := values[first : first + max(first // 2, 4)]):
        masses = np.exp(log_mass(rows, np.tile(some, (len(rows), 1))))
        running = totals[rows, None] + masses.cumsum(axis=1)
        has_reached = running >= q[rows, None]
        is_found = has_reached.any(axis=1)
        found[rows[is_found]], totals[rows] = some[has_reached.argmax(axis=1)[is_found]], running[:, -1]
        rows, first = rows[~is_found & np.isfinite(running[:, -1])], first + len(some)
    return found


def least_double(reached: Callable[[Any, Array], Any], low: Array, high: Array, is_whole: bool = False) -> Array:
    """At which a monotone condition holds, which it does at `high`. The range of its bits is halved."""
    low, high, rows = low.copy(), high.copy(), np.arange(len(low))
    while len(rows):
        a, b = (np.sign(x[rows]).astype(np.int64) * abs(x[rows]).view(np.int64) for x in (low, high))
        bits = (a >> 1) + (b >> 1) + (a & b & 1)
        middle = np.sign(bits) * abs(bits).view(np.float64)
        if is_whole:
            middle = np.floor(np.where(high[rows] - low[rows] < 1e6, (low[rows] + high[rows]) / 2, middle))
            middle = np.maximum(middle, low[rows] + 1)
        is_between = (low[rows] < middle) & (middle < high[rows])
        rows, middle = rows[is_between], middle[is_between]
        holds = reached(rows, middle)
        high[rows[holds]], low[rows[~holds]] = middle[holds], middle[~holds]
    return high

"""Adaptive sums and integrals against a density, for many rows at once and at any location and scale.

Each piece of a row's support is mapped to the real line, then centred on the density's peak and stretched by sinh.
Panels on that axis are halved until a Gauss rule agrees with itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmgen.arrays import Array, Indices

# Takes pieces (m,) and responses (m, nodes). Gives the log-density (m, nodes) and integrands (m, nodes, K).
Integrand = Callable[[Indices, Array], tuple[Array, Array]]

_NODES = 12
_EDGES = np.array([0, 1, 2, 3, 4.5, 7, 12, 25, 60, 150, 700])
# A rule for whole numbers is even in y, not in x, so on a longer panel all its nodes could lie beyond the mass.
_COUNT_EDGES = np.r_[_EDGES[:6], 9.5:37:3, _EDGES[-1]]
_ROUNDS, _BISECTIONS = 9, 56
_LAST_STEP = 1e-8  # Newton's step squares this share.
_TOLERANCE = 1e-11
_LARGEST = 1e140  # Its square is still a double.
_LARGEST_COUNT = 2.0**50
_STRIDE, _DEAD = 0.5, 36


def gauss_rule(counts: Array | None = None) -> tuple[Array, Array]:
    """Give nodes and weights on [0, 1]: Legendre's, or those for the mean over each count of equally spaced points."""
    k = np.arange(1, _NODES)
    shrink = 1 if counts is None else np.maximum(1 - (k / counts[:, None]) ** 2, 0)
    jacobi = np.zeros((1 if counts is None else len(counts), _NODES, _NODES))
    jacobi[:, k, k - 1] = k / 2 * np.sqrt(shrink / (4 * k**2 - 1))
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes + 0.5, vectors[:, 0] ** 2


_LEGENDRE = gauss_rule()


class Axis:
    """The map from x to y for open intervals (low, high), or for the whole numbers low < y ≤ high.

    A density that `is_costly` is not evaluated far beyond where it has died away.
    """

    def __init__(
        self, low: Array, high: Array, discrete: bool, log_density: Callable[[Indices, Array], Array], is_costly: bool
    ) -> None:
        self.low, self.high, self.discrete, self.is_costly = low, high, discrete, is_costly
        self._has_low, self._has_high = (np.isfinite(end) & (not discrete) for end in (low, high))
        pieces = np.arange(len(low))
        if discrete:
            self._limits = np.maximum(low, -_LARGEST_COUNT), np.minimum(high, _LARGEST_COUNT) + 0.5
        else:
            # Close to an end, y runs out of digits.
            width = np.where(self._has_low & self._has_high, high - low, 1)
            near_low, near_high = (np.log(np.maximum(abs(end) * 4e-16 / width, 1e-300)) for end in (low, high))
            far = np.where(self._has_low | self._has_high, np.log(_LARGEST), _LARGEST)
            self._limits = np.where(self._has_low, near_low, -far), np.where(self._has_high, -near_high, far)

        def height(t: Array) -> Array:
            y, log_slope = self._from_line(pieces, t)
            y = np.clip(np.round(y), low[:, None] + 1, high[:, None]) if discrete else y
            return np.nan_to_num(log_density(pieces, y) + log_slope, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

        locate = _climb if is_costly else _locate
        self.centre, self.spread = locate(height, *self._limits, finest=float(discrete))

    def edges(self) -> Array:
        first, last = (np.arcsinh((limit - self.centre) / self.spread)[:, None] for limit in self._limits)
        edges = _COUNT_EDGES if self.discrete else _EDGES
        return np.clip(np.concatenate([-edges[:0:-1], edges]), first, last)

    def response(self, pieces: Indices, x: Array) -> tuple[Array, Array]:
        """Give y, and the log of dy/dx."""
        spread = self.spread[pieces, None]
        y, log_slope = self._from_line(pieces, self.centre[pieces, None] + spread * np.sinh(x))
        if self.discrete:
            return np.clip(np.floor(y), self.low[pieces, None], self.high[pieces, None]), log_slope
        return y, log_slope + np.log(spread * np.cosh(x))

    def rule(self, pieces: Indices, start: Array, stop: Array) -> tuple[Array, Array]:
        """Give the responses and weights of the Gauss rule on some panels."""
        if not self.discrete:
            length = (stop - start)[:, None]
            y, log_slope = self.response(pieces, start[:, None] + length * _LEGENDRE[0])
            return y, np.exp(log_slope) * length * _LEGENDRE[1]
        before, last = (self.response(pieces, x[:, None])[0] for x in (start, stop))
        count, steps = last - before, np.arange(1, _NODES + 1)
        distinct, which = np.unique(np.maximum(count[:, 0], _NODES), return_inverse=True)
        nodes, weights = (part[which] for part in gauss_rule(distinct))
        nodes = 0.5 + count * nodes
        if self.is_costly:  # A sum up to y has no meaning between whole numbers.
            nodes, weights = _at_whole_numbers(nodes, weights)
        y = np.where(count > _NODES, before + nodes, np.minimum(before + steps, last))
        return y, np.where(count > _NODES, count * weights, steps <= count)

    def _from_line(self, pieces: Indices, t: Array) -> tuple[Array, Array]:
        low, high = self.low[pieces, None], self.high[pieces, None]
        has_low, has_high = self._has_low[pieces, None], self._has_high[pieces, None]
        e = np.exp(-abs(t))
        inset = (high - low) * e / (1 + e)
        cases: Any = [has_low & has_high, has_low, has_high]
        y = np.select(cases, [np.where(t > 0, high - inset, low + inset), low + np.exp(t), high - np.exp(-t)], t)
        return y, np.select(cases, [np.log(inset / (1 + e)), t, -t], 0)


def _at_whole_numbers(nodes: Array, weights: Array) -> tuple[Array, Array]:
    """The rule that interpolates at the rounded nodes, which differ, since a Gauss rule's are over 1 apart."""
    whole, others = np.round(nodes), ~np.eye(_NODES, dtype=bool)
    columns = [
        ((nodes[:, :, None] - whole[:, None, rest]) / (whole[:, [k]] - whole[:, rest])[:, None]).prod(axis=2)
        for k, rest in enumerate(others)
    ]
    return whole, np.stack([(weights * column).sum(axis=1) for column in columns], axis=1)


def _locate(height: Callable[[Array], Array], first: Array, last: Array, finest: float) -> tuple[Array, Array]:
    """Zoom in on the peak, and find the distance at which the log-density has fallen by about a half."""
    rows, ladder = np.arange(len(first)), 10.0 ** np.concatenate([np.arange(-4, 3, 0.25), np.arange(3, 40, 1.0)])
    origin = np.clip(0, first, last)[:, None]
    grid = np.clip(origin + np.concatenate([-ladder[::-1], [0], ladder]), first[:, None], last[:, None])
    for _ in range(24):
        heights = height(grid)
        best = heights.argmax(axis=1)
        centre, peak = grid[rows, best], heights[rows, best]
        left = np.where(grid < centre[:, None], grid, grid[:, :1]).max(axis=1)
        right = np.where(grid > centre[:, None], grid, grid[:, -1:]).min(axis=1)
        if ((peak - heights.min(axis=1) < 0.1) | (right - left <= finest) | np.isinf(peak)).all():
            break
        grid = np.hstack([np.linspace(left, centre, 5, axis=1), np.linspace(centre, right, 5, axis=1)[:, 1:]])
    steps = np.maximum(abs(centre)[:, None] * 1e-15, 1e-22) * 4.0 ** np.arange(72)
    sides = [np.clip(centre[:, None] + sign * steps, first[:, None], last[:, None]) for sign in (1, -1)]
    has_fallen = np.minimum(*map(height, sides)) < peak[:, None] - 0.5
    spread = np.where(has_fallen.any(axis=1), steps[rows, has_fallen.argmax(axis=1)] / 2, last - first)
    return centre, np.maximum(spread, finest)


def _climb(height: Callable[[Array], Array], first: Array, last: Array, finest: float) -> tuple[Array, Array]:
    """The same from a few points at a time: step uphill ever further, and ever less far once that is downhill."""
    centre, step = np.clip(0, first, last), np.ones(len(first))
    for _ in range(200):
        grid = np.clip(centre[:, None] + step[:, None] * np.array([0, -1, 1]), first[:, None], last[:, None])
        heights = height(grid)
        best, peak = heights.argmax(axis=1), heights.max(axis=1)
        is_lost = np.isinf(peak) & (step < 1e6)
        is_wide = (best == 0) & (peak - heights.min(axis=1) > 2) & (step > max(finest, 1e-12))
        if not ((best > 0) | is_lost | is_wide).any():
            break
        centre = grid[np.arange(len(best)), best]
        step = np.maximum(step * np.select([is_lost, best > 0, is_wide], [4, 2, 0.25], 1), finest)
    return centre, step


@dataclass(frozen=True)
class Panels:
    """Integrals over panels, in order of piece and then of y. `doubt` bounds the error of each piece's sums."""

    pieces: Indices
    start: Array
    stop: Array
    sums: Array
    doubt: Array


def panel_sums(axis: Axis, integrand: Integrand, pieces: Indices, start: Array, stop: Array) -> Array:
    y, weights = axis.rule(pieces, start, stop)
    log_density, values = integrand(pieces, y)
    weights = np.nan_to_num(np.sign(weights) * np.exp(log_density + np.log(abs(weights))), posinf=np.inf)[..., None]
    return np.where(weights != 0, weights * values, 0).sum(axis=1)


def reaching(axis: Axis, integrand: Integrand, pieces: Indices, start: Array, stop: Array, needed: Array) -> Array:
    """The point in each panel at which its mass reaches what is needed: by Newton's method, or else by halving."""
    low, high, x, rows = start.copy(), stop.copy(), (start + stop) / 2, np.arange(len(pieces))
    for _ in range(_BISECTIONS):
        if axis.discrete:
            rows = rows[np.diff(axis.response(pieces[rows], np.c_[low, high][rows])[0])[:, 0] > 1]
        if not len(rows):
            break
        own, at = pieces[rows], x[rows]
        excess = panel_sums(axis, integrand, own, start[rows], at)[:, 0] - needed[rows]
        low[rows], high[rows] = np.where(excess >= 0, low[rows], at), np.where(excess >= 0, at, high[rows])
        x[rows] = (low[rows] + high[rows]) / 2
        if not axis.discrete:
            y, log_slope = axis.response(own, at[:, None])
            ahead = at - excess * np.exp(-integrand(own, y)[0] - log_slope)[:, 0]
            is_inside = (ahead >= low[rows]) & (ahead <= high[rows])
            x[rows[is_inside]] = ahead[is_inside]
            rows = rows[~(is_inside & (abs(excess) < _LAST_STEP * needed[rows]))]
    return high if axis.discrete else x


def _while_alive(axis: Axis, integrand: Integrand) -> Array:
    """The edges, as far as the first on each side at which the integrand is lost beside its largest value so far."""
    edges, ends = axis.edges(), []
    for side in (-1, 1):
        pieces, end, most = np.arange(len(edges)), np.full(len(edges), side * _EDGES[-1]), np.full(len(edges), -np.inf)
        for x in side * np.arange(0, _EDGES[-1], _STRIDE):
            at = np.clip(x, edges[pieces, 0], edges[pieces, -1])
            y, log_slope = axis.response(pieces, at[:, None])
            log_density, values = integrand(pieces, np.maximum(y, axis.low[pieces, None] + axis.discrete))
            size = (log_density + (abs(x) if axis.discrete else log_slope) + np.log(abs(values).max(axis=-1)))[:, 0]
            most[pieces] = np.fmax(most[pieces], size)
            is_over = ((size < most[pieces] - _DEAD) | np.isnan(size)) & (abs(x) > 1) | (at != x)
            end[pieces[is_over]], pieces = x + side * _STRIDE, pieces[~is_over]
            if not len(pieces):
                break
        ends.append(end[:, None])
    return np.clip(edges, *ends)


def integrate(axis: Axis, integrand: Integrand) -> Panels:
    edges = _while_alive(axis, integrand) if axis.is_costly else axis.edges()
    count = len(edges)
    pieces, slots = np.nonzero(edges[:, 1:] > edges[:, :-1])
    start, stop = edges[pieces, slots], edges[pieces, slots + 1]
    coarse = panel_sums(axis, integrand, pieces, start, stop)
    size, doubt, finished = np.zeros((count, coarse.shape[1])), np.zeros((count, coarse.shape[1])), []
    np.add.at(size, pieces, abs(coarse))
    for round_ in range(_ROUNDS):
        middle = (start + stop) / 2
        left, right = (panel_sums(axis, integrand, pieces, *ends) for ends in ((start, middle), (middle, stop)))
        error = abs(left + right - coarse)
        again = (error > _TOLERANCE * size[pieces]).any(axis=1) & (round_ < _ROUNDS - 1)
        np.add.at(doubt, pieces[~again], error[~again])
        halves: list[Any] = [
            np.concatenate(pair) for pair in ((pieces, pieces), (start, middle), (middle, stop), (left, right))
        ]
        again = np.tile(again, 2)
        finished.append([part[~again] for part in halves])
        pieces, start, stop, coarse = (part[again] for part in halves)
        if not len(pieces):
            break
    # What lies beyond the last representable y is unknown, unless the integrand has died away before it.
    for side, end, inward in ((0, axis.low, 1), (-1, axis.high, -1)):
        open_ended = np.flatnonzero(~np.isfinite(end) | (not axis.discrete))
        x = edges[open_ended, side]
        width = 0.02 if np.isfinite(end).all() else 0.5
        doubt[open_ended] += (
            abs(panel_sums(axis, integrand, open_ended, *np.sort([x, x + inward * width], axis=0))) * 10
        )
    pieces, start, stop, sums = map(np.concatenate, zip(*finished, strict=True))
    order = np.lexsort((start, pieces))
    return Panels(pieces[order], start[order], stop[order], sums[order], doubt)

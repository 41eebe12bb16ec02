"""Averages over predictors that have normal effects added, as those of a new group have.

The first slot that varies is integrated by the trapezoid rule in t, where z = centre + width·sinh t. That resolves a
narrow peak at the centre, as a precise response makes, and still reaches the normal's tails. The step is halved until
the sum settles. Any further slots get a Gauss-Hermite rule.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from glmgen.arrays import Array, Indices
from glmgen.errors import AccuracyWarning, DataError, renumbered, warn

# From some rows' numbers and a value of their predictors, to a row of results for each.
OfRows = Callable[[Indices, Array], Array]

# In standard deviations. Less than 10⁻¹³ of a normal lies beyond.
_REACH = 7.5
# By the number of further slots, the Gauss-Hermite points for each.
_OUTER_POINTS = (1, 21, 11, 7)
_FIRST_STEPS, _MOST_STEPS = 16, 4096
# Each halving about squares the error, so the last sum is far better than its distance from the one before.
_SETTLED, _DOUBTFUL = 1e-6, 1e-4
_NEWTON_STEPS, _POINTS_AT_ONCE = 40, 1 << 19


class Average:
    """Over u + N(0, variances), both of shape (n, J). Each row becomes a *line* for each point of the further slots."""

    def __init__(self, u: Array, variances: Array) -> None:
        self._slot, *others = np.flatnonzero(variances.any(axis=0)).tolist() or [0]
        if len(others) >= len(_OUTER_POINTS):
            raise DataError(f"a new group's effects can be integrated in at most {len(_OUTER_POINTS)} slots")
        nodes, weights = np.polynomial.hermite_e.hermegauss(_OUTER_POINTS[len(others)])
        points = np.array(list(product(nodes, repeat=len(others))))
        self._weights = np.prod(list(product(weights / weights.sum(), repeat=len(others))), axis=1)
        self._owners = np.arange(len(u)).repeat(len(points))
        sd, self._bases = np.sqrt(variances)[self._owners], u[self._owners]
        self._bases[:, others] += sd[:, others] * np.tile(points, (len(u), 1))
        self._sd = sd[:, self._slot]
        self._centres, self._widths = np.zeros(len(self._sd)), np.full(len(self._sd), 3.0)
        self._reach = np.full(len(self._sd), _REACH)

    def allow_for_growth(self, linked: list[int]) -> None:
        """A mean that grows as exp(u) has its weight about one standard deviation of u further out, in z."""
        if self._slot in linked:
            self._reach = _REACH + np.minimum(2 * self._sd, _REACH)

    def centre_on(self, derivatives: Callable[[Indices, Array, int], tuple[Array, Array, Array]]) -> None:
        """On the peak of a log-density times the normal. `derivatives` gives f, and g and h in one slot."""
        every = np.arange(len(self._sd))

        def at(lines: Indices, z: Array) -> Array:
            f, g, h = derivatives(self._owners[lines], self._predictors(lines, z), self._slot)
            return np.array([f - z**2 / 2, self._sd[lines] * g - z, np.abs(self._sd[lines] ** 2 * h) + 1])

        z, lengths, state = np.zeros(len(every)), np.ones(len(every)), at(every, np.zeros(len(every)))
        lines = every[np.isfinite(state).all(axis=0)]
        for _ in range(_NEWTON_STEPS):
            step = lengths[lines] * state[1, lines] / state[2, lines]
            is_open = step**2 * state[2, lines] > 1e-2
            if not is_open.any():
                break
            lines, step = lines[is_open], step[is_open]
            trial = at(lines, z[lines] + step)
            is_better = np.isfinite(trial).all(axis=0) & (trial[0] > state[0, lines])
            # Up an exponential's side the steps are too short, which a slope that stays shows.
            is_short = is_better & (trial[1] / state[1, lines] > 0.3)
            lengths[lines] = np.where(is_short, 2 * lengths[lines], np.where(is_better, 1.0, lengths[lines] / 4))
            z[lines[is_better]] += step[is_better]
            state[:, lines[is_better]] = trial[:, is_better]
        self._centres, self._widths = z, np.where(np.isfinite(state[2]), 3 / np.sqrt(state[2]), 3.0)

    def of(self, function: OfRows) -> Array:
        """Of shape (n, k). Only the change from z = 0 is integrated, since a rule centred far off may step over it."""
        middles = self._values(function, np.arange(len(self._sd)), np.zeros(len(self._sd)))
        middles = np.where(np.isfinite(middles), middles, 0.0)

        def integrand(lines: Indices, z: Array) -> Array:
            return (self._values(function, lines, z) - middles[lines]) * np.exp(-(z**2) / 2)[:, None]

        integrals = middles + self._integrals(integrand, np.abs(middles))
        return np.einsum("l,nlk->nk", self._weights, integrals.reshape(-1, len(self._weights), integrals.shape[1]))

    def log_of(self, logarithm: OfRows) -> Array:
        """The logarithm of the average of an exponential, which may be far too small for a double."""
        from scipy.special import logsumexp

        def log_integrand(lines: Indices, z: Array) -> Array:
            return self._values(logarithm, lines, z) - (z**2 / 2)[:, None]

        peaks = log_integrand(np.arange(len(self._sd)), self._centres)
        peaks = np.where(np.isfinite(peaks), peaks, 0.0)
        logs = peaks + np.log(self._integrals(lambda lines, z: np.exp(log_integrand(lines, z) - peaks[lines])))
        return logsumexp(logs.reshape(-1, len(self._weights)), axis=1, b=self._weights)

    def _predictors(self, lines: Indices, z: Array) -> Array:
        u = self._bases[lines]
        u[:, self._slot] += self._sd[lines] * z
        return u

    def _values(self, function: OfRows, lines: Indices, z: Array) -> Array:
        rows = self._owners[lines]
        with renumbered(rows.__getitem__):
            return function(rows, self._predictors(lines, z)).reshape(len(rows), -1)

    def _integrals(self, integrand: Callable[[Indices, Array], Array], beside: Array | float = 0.0) -> Array:
        """Over z, divided by √(2π). The ends of the range add nothing. `beside` is the size of what it is added to."""
        lines, count = np.arange(len(self._sd)), _FIRST_STEPS
        sums, sizes = self._sums(integrand, lines, np.arange(1, count) / count) / count
        beside = np.broadcast_to(beside, sums.shape)
        while len(lines) and count < _MOST_STEPS:
            between, between_sizes = self._sums(integrand, lines, (np.arange(count) + 0.5) / count) / count
            sizes[lines] = (sizes[lines] + between_sizes) / 2
            doubts = (np.abs(between - sums[lines]) / (2 * (sizes + beside)[lines] + 1e-300)).max(axis=1)
            sums[lines] = (sums[lines] + between) / 2
            lines, count = lines[doubts > _SETTLED], 2 * count
        if (doubts > _DOUBTFUL).any():
            warn(
                AccuracyWarning(
                    f"an average over a new group's effects may be off by {np.nanmax(doubts):.1g} of itself"
                )
            )
        return sums / np.sqrt(2 * np.pi)

    def _sums(self, integrand: Callable[[Indices, Array], Array], lines: Indices, shares: Array) -> Array:
        """Of the integrand in t at some shares of its range, and of its size."""
        found = []
        for some in np.array_split(lines, 1 + len(lines) * len(shares) // _POINTS_AT_ONCE):
            centres, widths, reach = self._centres[some, None], self._widths[some, None], self._reach[some, None]
            low = np.arcsinh((np.minimum(-centres, 0) - reach) / widths)
            high = np.arcsinh((np.maximum(-centres, 0) + reach) / widths)
            t = low + (high - low) * shares
            values = integrand(some.repeat(len(shares)), (centres + widths * np.sinh(t)).ravel())
            terms = values.reshape(*t.shape, -1) * ((high - low) * widths * np.cosh(t))[:, :, None]
            found.append([terms.sum(axis=1), np.abs(terms).sum(axis=1)])
        return np.concatenate(found, axis=1)

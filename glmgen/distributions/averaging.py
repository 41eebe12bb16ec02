"""Averages over predictors that have normal effects added, as those of a new group have.

The first slot that varies is left to the integrator, and any further slots get a Gauss-Hermite rule.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from glmgen.arrays import Array, Indices
from glmgen.compiler.integrator.hosted import Hosted
from glmgen.distributions.integrating import Density, Pieces, Totals, integrate
from glmgen.errors import AccuracyWarning, DataError, renumbered, warn

# From some rows' numbers and a value of their predictors, to a row of results for each.
OfRows = Callable[[Indices, Array], Array]

# In standard deviations. Less than 10⁻¹³ of a normal lies beyond.
_REACH = 7.5
# By the number of further slots, the Gauss-Hermite points for each.
_OUTER_POINTS = (1, 21, 11, 7)
# A normal density underflows beyond this.
_FARTHEST = 38.0
_DOUBTFUL, _LINES_AT_ONCE = 1e-4, 1 << 14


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
        self._reach = np.full(len(self._sd), _REACH)

    def allow_for_growth(self, linked: list[int]) -> None:
        """A mean that grows as exp(u) has its weight about one standard deviation of u further out, in z."""
        if self._slot in linked:
            self._reach = _REACH + np.minimum(2 * self._sd, _REACH)

    def of(self, function: OfRows) -> Array:
        """Of shape (n, k)."""
        count = self._values(function, np.arange(len(self._sd))[:1], np.zeros(len(self._sd))[:1]).shape[1]

        def moments(lines: Indices, z: Array) -> list[Array]:
            return [_log_normal(z), *self._values(function, lines, z).T]

        kind = Hosted(is_discrete=False, statistics=count, has_one_peak=True)
        _, sums = self._integrals(kind, lambda _, z: [_log_normal(z)], moments, self._reach)
        means = sums[:, 1:] / sums[:, :1]
        return np.einsum("l,nlk->nk", self._weights, means.reshape(-1, len(self._weights), count))

    def log_of(self, logarithm: OfRows, is_monotone: bool = False) -> Array:
        """The logarithm of the average of an exponential, which may be far too small for a double.

        A function that `is_monotone`, as a cdf is, is not asked for values far beyond its peak.
        """
        from scipy.special import logsumexp

        def density(lines: Indices, z: Array) -> list[Array]:
            return [self._values(logarithm, lines, z)[:, 0] + _log_normal(z)]

        reach = np.full(len(self._sd), _FARTHEST if is_monotone else np.inf)
        log_units, sums = self._integrals(Hosted(is_discrete=False, has_one_peak=is_monotone), density, None, reach)
        logs = np.where(
            sums[:, 0] > 0, log_units + np.log(sums[:, 0]), density(np.arange(len(reach)), 0 * sums[:, 0])[0]
        )
        return logsumexp(logs.reshape(-1, len(self._weights)), axis=1, b=self._weights)

    def _predictors(self, lines: Indices, z: Array) -> Array:
        u = self._bases[lines]
        u[:, self._slot] += self._sd[lines] * z
        return u

    def _values(self, function: OfRows, lines: Indices, z: Array) -> Array:
        rows = self._owners[lines]
        with renumbered(rows.__getitem__):
            return function(rows, self._predictors(lines, z)).reshape(len(rows), -1)

    def _integrals(self, kind: Hosted, density: Density, moments: Density | None, reach: Array) -> tuple[Array, Array]:
        """Over z, for each line: the log of a unit, and the sums in that unit."""

        def of_batch(lines: Indices) -> Totals:
            def renumbering(function: Any) -> Density:
                return lambda some, z: function(lines[some], z)

            whole_line = Pieces(np.full(len(lines), -np.inf), np.full(len(lines), np.inf), np.zeros((len(lines), 0)))
            return integrate(
                kind, whole_line, renumbering(density), renumbering(moments), (-reach[lines], reach[lines])
            )

        batches = np.array_split(np.arange(len(reach)), 1 + len(reach) // _LINES_AT_ONCE)
        found = Totals(*map(np.concatenate, zip(*map(of_batch, batches), strict=True)))
        with np.errstate(invalid="ignore"):
            doubts = found.doubts / (abs(found.sums) + found.sums[:, :1])
        if (doubts > _DOUBTFUL).any():
            warn(
                AccuracyWarning(
                    f"an average over a new group's effects may be off by {np.nanmax(doubts):.1g} of itself"
                )
            )
        return found.log_unit, found.sums


def _log_normal(z: Array) -> Array:
    return -0.5 * (z**2 + np.log(2 * np.pi))

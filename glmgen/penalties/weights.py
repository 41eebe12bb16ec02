"""Quadratic penalties whose weights are chosen by the marginal likelihood: smooths and random effects.

Each weight is that of a standard deviation sinh θ, in units of what the data can resolve. So θ is a logarithm where the
deviation is large, and a deviation of 0 is an ordinary maximum at θ = 0, which Newton's method reaches quickly.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmgen.arrays import Array

Places = NDArray[np.intp]
# It is added to each variance, so that the precision stays finite.
_FLOOR = 1e-9


def weight_at(theta: Array) -> Array:
    return 1 / (np.sinh(theta) ** 2 + _FLOOR)


class Weighted(ABC):
    """
    Attributes:
        rows: With `columns`, where the entries of its precision P stand.
        start: A first θ.
    """

    rows: Places
    columns: Places
    start: Array

    @abstractmethod
    def precision(self, theta: Array) -> tuple[Array, float]:
        """The entries, and the log-determinant."""

    @abstractmethod
    def slopes(self, theta: Array, moments: Array) -> Array:
        """The derivatives of (log |P| - tr PM) / 2, for fixed second moments M at the same entries."""


class Wiggliness(Weighted):
    """A smooth's: `diagonals` has a row for each variable, and `information` is that of its columns."""

    def __init__(self, places: Places, diagonals: Array, information: Array) -> None:
        is_penalised = diagonals.any(axis=0)
        self.rows = self.columns = places[is_penalised]
        ratios = [
            np.maximum(information, 1e-10 * information.max() + 1e-300)[own > 0] / own[own > 0] for own in diagonals
        ]
        self.units = np.array([own.max() for own in ratios])
        self.diagonals = diagonals[:, is_penalised] * self.units[:, None]
        self.start = np.arcsinh([np.sqrt(own.max() / np.median(own)) for own in ratios])

    def precision(self, theta: Array) -> tuple[Array, float]:
        entries = weight_at(theta) @ self.diagonals
        return entries, float(np.log(entries).sum())

    def slopes(self, theta: Array, moments: Array) -> Array:
        changes = -np.sinh(2 * theta) / (np.sinh(theta) ** 2 + _FLOOR) ** 2
        return changes * (self.diagonals @ (1 / self.precision(theta)[0] - moments)) / 2


class Given(Weighted):
    """A smooth's, whose weights the user has fixed. It has no θ."""

    def __init__(self, places: Places, entries: Array) -> None:
        self.rows = self.columns = places[entries > 0]
        self._entries, self.start = entries[entries > 0], np.zeros(0)

    def precision(self, theta: Array) -> tuple[Array, float]:
        return self._entries, float(np.log(self._entries).sum())

    def slopes(self, theta: Array, moments: Array) -> Array:
        return np.zeros(0)


class Effects(Weighted):
    """A random term's. Each row of `places` is a group's effects, and `resolution` is what its rows can tell."""

    places: Places
    resolution: Array

    @abstractmethod
    def covariance(self, theta: Array) -> Array: ...

    @abstractmethod
    def root(self, theta: Array) -> Array:
        """Of the covariance, in units of what the data can resolve."""


class Independent(Effects):
    """Effects with no correlations. `information` is the mean of one group's, which has about `size` rows."""

    def __init__(self, places: Places, information: Array, size: float) -> None:
        self.places, self.resolution = places, information.diagonal() ** -0.5
        self.rows = self.columns = places.ravel()
        self.start = np.full(places.shape[1], np.arcsinh(np.sqrt(size) / 2))

    def covariance(self, theta: Array) -> Array:
        return np.diag((self.resolution * np.sinh(theta)) ** 2)

    def root(self, theta: Array) -> Array:
        return np.diag(np.sinh(theta))

    def precision(self, theta: Array) -> tuple[Array, float]:
        entries = np.tile(weight_at(theta) / self.resolution**2, len(self.places))
        return entries, float(np.log(entries).sum())

    def slopes(self, theta: Array, moments: Array) -> Array:
        weights, total = weight_at(theta), moments.reshape(self.places.shape).sum(axis=0) / self.resolution**2
        return np.sinh(2 * theta) * weights * (weights * total - len(self.places)) / 2


class Grouped(Effects):
    """Each row of `places` is normal with the covariance T M M' T', where T'(information)T = I and M is triangular.

    `information` is the mean of one group's, which has about `size` rows.
    """

    def __init__(self, places: Places, information: Array, size: float) -> None:
        self.places, width = places, places.shape[1]
        self.rows, self.columns = places.repeat(width, axis=1).ravel(), np.tile(places, width).ravel()
        self._whitening = np.linalg.cholesky(information + 1e-12 * np.diag(information.diagonal())).T
        self._lower = np.tril_indices(width)
        self._last: tuple[bytes, Array] | None = None
        self.start = np.eye(width)[self._lower] * np.arcsinh(np.sqrt(size) / 2)
        self.resolution = np.linalg.norm(np.linalg.inv(self._whitening), axis=1)

    def covariance(self, theta: Array) -> Array:
        root = np.linalg.solve(self._whitening, self.root(theta))
        return root @ root.T

    def root(self, theta: Array) -> Array:
        root = np.zeros_like(self._whitening)
        root[self._lower] = np.sinh(theta)
        return root

    def precision(self, theta: Array) -> tuple[Array, float]:
        inverse = self._inverse(theta)
        logarithm = np.linalg.slogdet(inverse)[1] + 2 * np.log(self._whitening.diagonal()).sum()
        return np.tile((self._whitening.T @ inverse @ self._whitening).ravel(), len(self.places)), len(
            self.places
        ) * logarithm

    def slopes(self, theta: Array, moments: Array) -> Array:
        inverse, total = self._inverse(theta), moments.reshape(-1, *self._whitening.shape).sum(axis=0)
        shrunk = inverse @ self.root(theta)
        excess = inverse @ self._whitening @ total @ self._whitening.T @ shrunk - len(self.places) * shrunk
        return excess[self._lower] * np.cosh(theta)

    def _inverse(self, theta: Array) -> Array:
        if self._last is None or self._last[0] != theta.tobytes():  # The slopes follow the precision, at the same θ.
            self._last = theta.tobytes(), self._inverted(theta)
        return self._last[1]

    def _inverted(self, theta: Array) -> Array:
        # At a correlation of 1 no scaling of the columns can keep the precision's digits, so the floor is higher.
        vectors, sizes, _ = np.linalg.svd(self.root(theta))
        return (vectors / (sizes**2 + _FLOOR * (1e3 if len(sizes) > 1 else 1))) @ vectors.T


class Pattern:
    """Where a sparse matrix has its entries. They are sorted once, for all the values that they will take."""

    def __init__(self, rows: Places, columns: Places, size: int) -> None:
        self._order, self._size = np.lexsort((columns, rows)), size
        self._columns = columns[self._order].astype(np.int32)
        self._starts = np.r_[0, np.bincount(rows, minlength=size).cumsum()].astype(np.int32)

    def filled(self, entries: Array) -> Any:
        from scipy.sparse import csr_array

        return csr_array((entries[self._order], self._columns, self._starts), shape=(self._size, self._size))


class Weights:
    """All of a model's weighted penalties, with their θ end to end."""

    def __init__(self, parts: Sequence[Weighted]) -> None:
        self.parts, empty = list(parts), np.zeros(0, np.intp)
        self.rows, self.columns = (
            np.concatenate([empty, *(getattr(x, key) for x in parts)]) for key in ("rows", "columns")
        )
        self.start = np.concatenate([[], *(part.start for part in parts)])

    @cached_property
    def _entry_spans(self) -> list[slice]:
        return [slice(*pair) for pair in pairwise(accumulate((len(part.rows) for part in self.parts), initial=0))]

    @cached_property
    def spans(self) -> list[slice]:
        """Where each part's θ lies."""
        ends = accumulate((len(part.start) for part in self.parts), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    def theta_in(self, x: Array) -> Array:
        """From the outer coefficients and θ."""
        return x[len(x) - len(self.start) :]

    def split(self, theta: Array) -> list[tuple[Weighted, Array]]:
        return [(part, theta[span]) for part, span in zip(self.parts, self.spans, strict=True)]

    def precision(self, theta: Array, size: int) -> tuple[Any, float]:
        """As a sparse matrix, with its log-determinant."""
        entries, logarithm = self.entries(theta)
        return Pattern(self.rows, self.columns, size).filled(entries), logarithm

    def entries(self, theta: Array) -> tuple[Array, float]:
        """Those of the precision, with its log-determinant."""
        found = [part.precision(own) for part, own in self.split(theta)]
        return np.concatenate([[], *(entries for entries, _ in found)]), sum(log for _, log in found)

    def slopes(self, theta: Array, moments: Array) -> Array:
        each = [moments[span] for span in self._entry_spans]
        found = [part.slopes(own, m) for (part, own), m in zip(self.split(theta), each, strict=False)]
        return np.concatenate([[], *found])

    def changes(self, theta: Array, step: float) -> Array:
        """The derivative of the entries in each θ, by central differences."""
        found, first = np.zeros((len(theta), len(self.rows))), 0
        for part, span in zip(self.parts, self.spans, strict=True):
            entries = slice(first, first + len(part.rows))
            if len(part.start):
                found[span, entries] = _differences(lambda own, part=part: part.precision(own)[0], theta[span], step)
            first = entries.stop
        return found

    def curvature(self, theta: Array, moments: Array, step: float) -> Array:
        """The derivative of `slopes` in each θ, with the moments held."""
        found, each = np.zeros((len(theta),) * 2), np.split(moments, np.cumsum([len(part.rows) for part in self.parts]))
        for part, span, own in zip(self.parts, self.spans, each, strict=False):
            found[span, span] = _differences(partial(part.slopes, moments=own), theta[span], step)
        return found


def _differences(function: Callable[..., Array], theta: Array, step: float) -> Array:
    moves = step * np.eye(len(theta))
    return np.array([function(theta + move) - function(theta - move) for move in moves]) / (2 * step)

"""Some rows' distributions, as functions of their predictors: given any random effects, or averaged over new ones."""

from typing import Any

import numpy as np

from glmgen.arrays import Array, Indices
from glmgen.data.rows import Rows
from glmgen.distributions.averaging import Average
from glmgen.distributions.dispersion import with_precision
from glmgen.distributions.distribution import distribution
from glmgen.distributions.inversion import by_bisection, by_newton
from glmgen.errors import renumbered
from glmgen.kernels.compiling import compile
from glmgen.model.family import Family, meets_where
from glmgen.model.features import point_masses, uncensored

# Below this, one less the cdf has too few digits, so the tail itself is summed.
_FAR_TAIL = 1e-7


class Conditional:
    """For a censored family, it is that of the value itself. A binomial `glm`'s values are shares."""

    def __init__(self, family: Family, data: Rows) -> None:
        self.family, self.data = family, data
        self._law, self._known, self._trials = distribution(family), data.known, data.or_ones(data.trials)

    def take(self, rows: Indices) -> "Conditional":
        return Conditional(self.family, self.data.take(rows))

    def density(self, y: Array, u: Array) -> Array:
        return np.exp(self.log_density(uncensored(self.family), y, u))

    def log_density(self, family: Family, y: Array, u: Array) -> Array:
        """`family` is its own, or that of the value itself."""
        y, known = self._counts(y), {name: self._known[name] for name in family.known_names}
        is_missing = np.isnan(y) | np.isnan(u).any(axis=1)
        inside = family.support.contains(y) & ~is_missing
        inside &= True if family.where is None else meets_where(family, y, known)
        found = np.where(is_missing, np.nan, -np.inf)
        some = {name: column[inside] for name, column in known.items()}
        found[inside] = compile(family)(self._weighted(u)[inside], y[inside], some, 0)[0]
        return found

    def cdf(self, y: Array, u: Array) -> Array:
        return self._law.cdf(self._counts(y), self._weighted(u), self._known)

    def survival(self, y: Array, u: Array) -> Array:
        return np.exp(self.log_survival(y, u))

    def log_survival(self, y: Array, u: Array) -> Array:
        cdf, y = self.cdf(y, u), self._counts(y)
        with np.errstate(divide="ignore"):
            found = np.log1p(-cdf)
        if (is_far := (1 - cdf < _FAR_TAIL) & (y < self.family.support.high)).any():
            known = {name: column[is_far] for name, column in self._known.items()}
            found[is_far] = self._law.log_survival(y[is_far], self._weighted(u)[is_far], known)
        return found

    def hazard(self, y: Array, u: Array) -> Array:
        """That of a count is its probability, given that it is reached."""
        log_density = self.log_density(uncensored(self.family), y, u)
        log_reached = self.log_survival(y, u)
        with np.errstate(invalid="ignore"):
            if self.family.support.discrete:
                log_reached = np.logaddexp(log_reached, log_density)
            return np.exp(log_density - log_reached)

    def quantile(self, q: Any, u: Array) -> Array:
        return self._law.quantile(q, self._weighted(u), self._known) / self._trials

    def variance(self, u: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._law.variance(u, self._known) / (self.data.or_ones(self.data.precision) * self._trials**2)

    def _weighted(self, u: Array) -> Array:
        return with_precision(self.family, u, self.data.precision)

    def _counts(self, y: Array) -> Array:
        if self.data.trials is None:
            return y
        counts = y * self._trials
        return np.where(np.abs(counts - np.round(counts)) < 1e-6, np.round(counts), counts)


class Averaged(Conditional):
    """Each row's `point` holds its predictors, and then the variance of the new effects in each."""

    def log_density(self, family: Family, y: Array, point: Array) -> Array:
        def given(rows: Indices, u: Array) -> Array:
            return self.take(rows).log_density(family, y[rows], u)

        with np.errstate(all="ignore"):
            return Average(*np.hsplit(point, 2)).log_of(given)

    def cdf(self, y: Array, point: Array) -> Array:
        with np.errstate(all="ignore"):
            average = Average(*np.hsplit(point, 2))
            log_cdf = average.log_of(lambda rows, u: np.log(self.take(rows).cdf(y[rows], u)), is_monotone=True)
        return np.exp(log_cdf).clip(0, 1)

    def log_survival(self, y: Array, point: Array) -> Array:
        cdf = self.cdf(y, point)
        far = np.flatnonzero(1 - cdf < _FAR_TAIL)

        def given(rows: Indices, u: Array) -> Array:
            return self.take(far[rows]).log_survival(y[far[rows]], u)

        with np.errstate(all="ignore"), renumbered(far.__getitem__):
            found = np.log1p(-cdf)
            if len(far):
                found[far] = Average(*np.hsplit(point[far], 2)).log_of(given, is_monotone=True)
        return found

    def quantile(self, q: Any, point: Array) -> Array:
        family, (u, variances) = uncensored(self.family), np.hsplit(point, 2)
        q, found = np.broadcast_to(q, len(u)), super().quantile(q, u)
        new = np.flatnonzero(variances.any(axis=1) & ~np.isnan(found))
        start, found[new] = found[new], np.nan

        def cdf(rows: Indices, y: Array) -> Array:
            return self._some(rows).cdf(y, point[rows]) if len(rows) else y

        def log_density(some: Indices, y: Array) -> Array:
            return self._some(new[some]).log_density(family, y, point[new[some]])

        with np.errstate(all="ignore"):
            if len(new) and not (family.support.discrete or point_masses(family)):
                found[new] = by_newton(
                    lambda some, y: cdf(new[some], y), log_density, q[new], start, family.support, u[new]
                )
            is_left = np.isnan(found[new])
            left = new[is_left]
            found[left] = by_bisection(
                lambda some, y: cdf(left[some], y), q[left], start[is_left], family.support.discrete
            )
        return found

    def variance(self, point: Array) -> Array:
        """The mean of the variance, and the variance of the mean."""
        u, variances = np.hsplit(point, 2)
        average, centres = Average(u, variances), self._law.mean(u, self._known)
        average.allow_for_growth(compile(self.family).linked())

        def moments(rows: Indices, moved: Array) -> Array:
            own = self.take(rows)
            gaps = self._law.mean(moved, own.data.known) - centres[rows]
            return np.c_[gaps, gaps**2 + own.variance(moved)]

        first, second = average.of(moments).T
        return second - first**2

    def _some(self, rows: Indices) -> "Averaged":
        return Averaged(self.family, self.data.take(rows))

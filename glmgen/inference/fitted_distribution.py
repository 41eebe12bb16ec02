"""Each row's fitted distribution: its density, tails, quantiles and draws, with their errors."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from glmgen.arrays import Array, readable
from glmgen.data.rows import as_index
from glmgen.distributions.distribution import distribution
from glmgen.errors import DataError, GlmgenWarning, renumbered, warn
from glmgen.expander.memory import require_room
from glmgen.inference.intervals import within_range
from glmgen.inference.prediction import INTERVAL, Prediction
from glmgen.inference.quantities import are_numbers, differences
from glmgen.inference.targets import drawn
from glmgen.inference.uncertainty import Uncertainty
from glmgen.model.family import Family
from glmgen.model.features import point_masses, uncensored

if TYPE_CHECKING:
    import pandas as pd

# Draws are made for about so many rows at a time.
_ROWS_AT_ONCE = 1 << 18
# Ten million draws give a tail probability of 0.001 to within 1% of itself.
MOST_DRAWS = 10_000_000

# A share that never fails is rounding error below this.
_NO_CURE = 1e-9


class FittedDistribution:
    """For a censored family, it is that of the value itself. A binomial `glm`'s values are shares."""

    def __init__(self, prediction: Prediction, errors: Callable[[], Uncertainty]) -> None:
        self._prediction, self._errors = prediction, errors
        self._family, self._law, self._point = prediction.estimate.family, prediction.law, prediction.point

    def ask(self, what: str, given: Any, stderr: bool, level: float | None) -> Any:
        """A method of the row's law, such as "cdf": an array, a pair with its errors, or a frame of limits."""
        points, is_grid = self._levels(given) if what == "quantile" else self._points(given)
        function, support = getattr(self._law, what), self._family.support

        def columns(at: Array) -> Array:
            values = self._prediction.at_limits(partial(function, at))
            if not stderr and level is None:
                return values[:, None]
            slopes = self._quantile_slopes(values) if what == "quantile" else self._slopes(partial(function, at))
            errors = self._prediction.errors_of(self._errors(), slopes)
            if level is None:
                return np.c_[values, errors]
            if what == "quantile":
                self._warn_if_it_may_be_infinite(at, level)
            is_a_rate = what in ("density", "hazard") and not support.discrete
            high = support.high if what == "quantile" else np.inf if is_a_rate else 1.0
            low = support.low if what == "quantile" else 0.0
            return np.c_[values, errors, within_range(values, self._errors().margin(level) * errors, low, high)]

        found = self._prediction.spread(lambda: np.stack(list(map(columns, points)), axis=-1))
        if level is not None:
            return _frame(found, np.ravel(given).tolist() if is_grid else None)
        found = found if is_grid else found[..., 0]
        return (found[:, 0], found[:, 1]) if stderr else found[:, 0]

    def _warn_if_it_may_be_infinite(self, q: Array, level: float) -> None:
        """Where some never fail, a quantile's limit is infinite as soon as that share's own limit reaches it."""
        slots, known = len(self._family.links), self._prediction.rows.data.known
        law = distribution(self._family)
        if not set(uncensored(self._family).known_names) <= set(known):
            return

        def cured(point: Array) -> Array:
            return law.never_failing(point[:, :slots], known)

        if (shares := cured(self._point)).max(initial=0) > _NO_CURE:
            margins = self._errors().margin(level) * self._prediction.errors_of(self._errors(), self._slopes(cured))
            if (within_range(shares, margins, 0.0, 1.0)[:, 1] >= 1 - q).any():
                warn(GlmgenWarning("so many may never fail that the upper limit of a quantile should be infinite"))

    def draws(self, count: int, random: np.random.Generator) -> Array:
        """Of shape (count, rows)."""
        if not isinstance(count, int | np.integer) or not 0 <= count <= MOST_DRAWS:
            raise DataError(f"draws must be a whole number from 0 to {MOST_DRAWS:,}, not {count!r}")
        require_room(2 * count * self._prediction.rows.n_given, f"{count:,} draws for each row")
        found = np.empty((count, self._prediction.rows.n_given))
        batch = max(_ROWS_AT_ONCE // max(len(self._point), 1), 1)
        for first in range(0, count, batch):
            some = found[first : first + batch]
            some[:] = self._prediction.spread(partial(self._batch, len(some), random)).T
        return found

    def _batch(self, count: int, random: np.random.Generator) -> Array:
        """Of shape (complete rows, count)."""
        u, effects = self._prediction.u, self._prediction.effects
        moved = u + drawn(effects, u.shape, count, random) if self._point is not u else np.tile(u, (count, 1, 1))
        rows = np.tile(np.arange(len(u)), count)
        with renumbered(rows.__getitem__):
            values = self._law.take(rows).quantile(
                random.uniform(2.0**-53, 1, len(rows)), moved.reshape(-1, u.shape[1])
            )
        return values.reshape(count, len(u)).T

    def prediction_limits(self, level: float) -> Array:
        """Quantiles at a level that is widened by the error of the cdf there, on the normal scale.

        For a Gaussian `glm` that gives the exact t interval.
        """
        errors, law, point = self._errors(), self._law, self._point
        margin = errors.margin(level)

        def end(side: int) -> Array:
            plain = law.quantile(ndtr(side * ndtri((1 + level) / 2)), point)
            score = ndtri(law.cdf(plain, point).clip(1e-15, 1 - 1e-15))
            slopes = self._slopes(partial(law.cdf, plain)) * (np.sqrt(2 * np.pi) * np.exp(score**2 / 2))[:, None]
            widened = margin * np.hypot(1, self._prediction.errors_of(errors, slopes))
            is_known = np.isfinite(widened)
            q = ndtr(side * np.where(is_known, widened, 0.0)).clip(1e-15, 1 - 1e-15)
            return np.where(is_known, law.quantile(q, point), np.nan)

        return self._prediction.spread(lambda: np.c_[end(-1), end(1)])

    def _quantile_slopes(self, values: Array) -> Array:
        """Where the cdf jumps, a count's quantile is taken to move as if each step were a ramp."""
        law, data = self._law, self._prediction.rows.data
        with np.errstate(all="ignore"):
            densities = law.density(values, self._point) * data.or_ones(data.trials)
            slopes = -self._slopes(partial(law.cdf, values)) / densities[:, None]
        for mass in point_masses(self._family):
            slopes[values == (data.known[mass] if isinstance(mass, str) else mass)] = 0
        return slopes

    def _slopes(self, function: Callable[[Array], Array]) -> Array:
        return differences(function, self._point, self._scales)

    @cached_property
    def _scales(self) -> Array:
        """The predictors' errors, and then a tenth of each variance."""
        designs, u = self._prediction.rows.designs, self._prediction.u
        units = (np.broadcast_to(unit, u.shape) for unit in np.eye(u.shape[1]))
        variances = np.column_stack([self._errors().variances_of_rows(designs, unit) for unit in units])
        return np.c_[np.sqrt(np.abs(variances)), 0.1 * self._point[:, u.shape[1] :]]

    def _levels(self, q: Any) -> tuple[list[Any], bool]:
        levels = np.asarray(q, float)
        if levels.ndim > 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
            raise DataError(f"q must be a probability between 0 and 1, or a list of them, not {q!r}")
        return levels.ravel().tolist(), bool(levels.ndim)

    def _points(self, given: Any) -> tuple[list[Array], bool]:
        """A list is a grid, as is an array whose length is not that of the rows."""
        rows, values = self._prediction.rows, coded(self._prediction.estimate.recipe.classes, self._family, given)
        if values.ndim > 1 or not values.size:
            raise DataError(f"the values must be a number, a list or a column, but they have shape {values.shape}")
        if values.shape == (rows.n_given,) and not isinstance(given, list | tuple | range):
            return [values[as_index(rows.data.numbers)]], False
        if values.ndim and not isinstance(given, list | tuple | range | np.ndarray):
            raise DataError(f"the column of values has {len(values)} rows, but the data has {rows.n_given}")
        return [np.full(len(self._point), value) for value in values.ravel()], bool(values.ndim)


def coded(classes: list[Any] | None, family: Family, given: Any) -> Array:
    """Values of the response, which may be its labels, as numbers. A number is a code unless the labels are numbers."""
    is_plain = np.asarray(given).dtype.kind in "biuf" and not hasattr(given, "cat")
    if classes is None or (is_plain and not are_numbers(classes)):
        return readable(given, "the values").astype(np.float64)
    import pandas as pd

    codes, labels = dict(zip(classes, family.support.classes() or (0, 1), strict=True)), np.asarray(given, object)
    if unknown := [label for label in labels.flat if not pd.isna(label) and label not in codes]:
        raise DataError(f"{unknown[0]!r} is not among the classes {classes}")
    return np.array([np.nan if pd.isna(x) else codes[x] for x in labels.flat], float).reshape(labels.shape)


def _frame(found: Array, labels: list[Any] | None) -> "pd.DataFrame":
    import pandas as pd

    tables = [pd.DataFrame(part, columns=INTERVAL) for part in found.transpose(2, 0, 1)]
    return tables[0] if labels is None else pd.concat(tables, axis=1, keys=labels)

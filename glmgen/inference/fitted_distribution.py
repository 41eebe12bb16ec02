"""Each row's fitted distribution: its density, tails, quantiles and draws, with their errors."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from glmgen.arrays import Array, readable
from glmgen.data.rows import as_index
from glmgen.distributions.dispersion import with_precision
from glmgen.distributions.distribution import distribution
from glmgen.errors import DataError
from glmgen.inference.intervals import within_range
from glmgen.inference.prediction import Prediction
from glmgen.inference.quantities import differences
from glmgen.inference.uncertainty import Uncertainty
from glmgen.kernels.compiling import compile
from glmgen.model.family import Family, meets_where
from glmgen.model.features import point_masses, uncensored

if TYPE_CHECKING:
    import pandas as pd

# Below this, one less the cdf has too few digits, so the tail itself is summed.
_FAR_TAIL = 1e-7


class FittedDistribution:
    """For a censored family, it is that of the value itself. A binomial `glm`'s values are shares."""

    def __init__(self, prediction: Prediction, errors: Callable[[], Uncertainty]) -> None:
        self._prediction, self._errors, data = prediction, errors, prediction.rows.data
        self._family, self._u, self._known = prediction.estimate.family, prediction.u, data.known
        self._law, self._trials = distribution(self._family), data.or_ones(data.trials)

    def ask(self, what: str, given: Any, stderr: bool, level: float | None) -> Any:
        """The "density", "cdf", "survival" or "quantile": an array, a pair with its errors, or a frame of limits."""
        points, is_grid = self._levels(given) if what == "quantile" else self._points(given)
        function, support = getattr(self, what), self._family.support

        def columns(at: Array) -> Array:
            values = function(at, self._u)
            if not stderr and level is None:
                return values[:, None]
            slopes = self._quantile_slopes(values) if what == "quantile" else self._slopes(lambda u: function(at, u))
            errors = self._errors().of_rows(self._prediction.rows.designs, slopes)
            if level is None:
                return np.c_[values, errors]
            high = {"quantile": support.high, "density": 1.0 if support.discrete else np.inf}.get(what, 1.0)
            low = support.low if what == "quantile" else 0.0
            return np.c_[values, errors, within_range(values, self._errors().margin(level) * errors, low, high)]

        found = self._prediction.spread(lambda: np.stack(list(map(columns, points)), axis=-1))
        if level is not None:
            return _frame(found, np.ravel(given).tolist() if is_grid else None)
        found = found if is_grid else found[..., 0]
        return (found[:, 0], found[:, 1]) if stderr else found[:, 0]

    def density(self, y: Array, u: Array) -> Array:
        return np.exp(self.log_density(uncensored(self._family), y, u))

    def log_density(self, family: Family, y: Array, u: Array) -> Array:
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
        found, y = 1 - self.cdf(y, u), self._counts(y)
        if (is_far := (found < _FAR_TAIL) & (y < self._family.support.high)).any():
            known = {name: column[is_far] for name, column in self._known.items()}
            found[is_far] = self._law.survival(y[is_far], self._weighted(u)[is_far], known)
        return found

    def quantile(self, q: Any, u: Array) -> Array:
        return self._law.quantile(q, self._weighted(u), self._known) / self._trials

    def draw(self, random: np.random.Generator) -> Array:
        return self._prediction.spread(
            lambda: self._law.simulate(self._weighted(self._u), self._known, random) / self._trials
        )

    def prediction_limits(self, level: float) -> Array:
        """Quantiles at a level that is widened by the error of the cdf there, on the normal scale.

        For a Gaussian `glm` that gives the exact t interval.
        """
        errors = self._errors()
        margin = errors.margin(level)

        def end(side: int) -> Array:
            plain = self.quantile(ndtr(side * ndtri((1 + level) / 2)), self._u)
            score = ndtri(self.cdf(plain, self._u).clip(1e-15, 1 - 1e-15))
            slopes = self._slopes(lambda u: self.cdf(plain, u)) * (np.sqrt(2 * np.pi) * np.exp(score**2 / 2))[:, None]
            widened = margin * np.hypot(1, errors.of_rows(self._prediction.rows.designs, slopes))
            is_known = np.isfinite(widened)
            q = ndtr(side * np.where(is_known, widened, 0.0)).clip(1e-15, 1 - 1e-15)
            return np.where(is_known, self.quantile(q, self._u), np.nan)

        return self._prediction.spread(lambda: np.c_[end(-1), end(1)])

    def _quantile_slopes(self, values: Array) -> Array:
        """Where the cdf jumps, a count's quantile is taken to move as if each step were a ramp."""
        with np.errstate(all="ignore"):
            slopes = (
                -self._slopes(lambda u: self.cdf(values, u)) / (self.density(values, self._u) * self._trials)[:, None]
            )
        for mass in point_masses(self._family):
            slopes[values == (self._known[mass] if isinstance(mass, str) else mass)] = 0
        return slopes

    def _slopes(self, function: Callable[[Array], Array]) -> Array:
        return differences(function, self._u, self._predictor_errors)

    @cached_property
    def _predictor_errors(self) -> Array:
        designs, units = self._prediction.rows.designs, np.eye(self._u.shape[1])
        return np.column_stack([self._errors().of_rows(designs, np.broadcast_to(k, self._u.shape)) for k in units])

    def _weighted(self, u: Array) -> Array:
        return with_precision(self._family, u, self._prediction.rows.data.precision)

    def _counts(self, y: Array) -> Array:
        if self._prediction.rows.data.trials is None:
            return y
        counts = y * self._trials
        return np.where(np.abs(counts - np.round(counts)) < 1e-6, np.round(counts), counts)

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
        return [np.full(len(self._u), value) for value in values.ravel()], bool(values.ndim)


def coded(classes: list[Any] | None, family: Family, given: Any) -> Array:
    """Values of the response, which may be its labels, as numbers."""
    if classes is None or (np.asarray(given).dtype.kind in "biuf" and not hasattr(given, "cat")):
        return readable(given, "the values").astype(np.float64)
    import pandas as pd

    codes, labels = dict(zip(classes, family.support.classes() or (0, 1), strict=True)), np.asarray(given, object)
    if unknown := [label for label in labels.flat if not pd.isna(label) and label not in codes]:
        raise DataError(f"{unknown[0]!r} is not among the classes {classes}")
    return np.array([np.nan if pd.isna(x) else codes[x] for x in labels.flat], float).reshape(labels.shape)


def _frame(found: Array, labels: list[Any] | None) -> "pd.DataFrame":
    import pandas as pd

    tables = [pd.DataFrame(part, columns=["estimate", "stderr", "lower", "upper"]) for part in found.transpose(2, 0, 1)]
    return tables[0] if labels is None else pd.concat(tables, axis=1, keys=labels)

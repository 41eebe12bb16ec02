"""The rows that a model was fitted to. A Fit can do without them, but residuals and sandwiches cannot."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmgen.expander import Expansion, Objective
from glmgen.expander.arrays import Array
from glmgen.expander.chunked import call_base

PRECISION = " precision"  # No symbol's name, and so no known column's, is likely to start with a space.


@dataclass
class Training:
    """What was fitted.

    Attributes:
        model: The columns that are not aliased, weighted by `counts` times `precision`.
        beta: Their coefficients.
        counts: How many observations each row stands for.
        precision: In a classical fit, what multiplies an observation's log-likelihood.
        trials: In a classical fit to shares, what the response was multiplied by.
        unit: In a classical fit, the dispersion that `model` is held at.
        used: Which rows of `frame` had no missing value, or None for all.
    """

    model: Expansion
    beta: Array
    prior: Objective | None = None
    counts: Any = None
    precision: Any = 1.0
    trials: Any = 1.0
    unit: float = 1.0
    frame: Any = None
    used: Any = None

    def objective(self, model: Expansion | None = None) -> Objective:
        model = self.model if model is None else model
        return model if self.prior is None else model + self.prior

    def by_observation(self, **columns: Array) -> Expansion:
        """The same sums, from a base function of one observation. Further `columns` travel with the known ones."""
        known = {**self.model.known, PRECISION: self.precision, **columns}
        base = _OneObservation(self.model.base, tuple(self.model.known))
        return self.model.replace(base=base, known=known, weights=self.counts)


@dataclass(frozen=True)
class _OneObservation:
    base: Callable[..., Any]
    known_names: tuple[str, ...]

    def __call__(self, u: Array, y: Array, known: dict[str, Array], order: int) -> list[Array]:
        results = call_base(self.base, u.reshape(len(u), -1), y, {k: known[k] for k in self.known_names}, order)
        precision = known[PRECISION]
        return [(precision * np.where(precision > 0, values.T, 0.0)).T for values in results]

"""Each term's share of its predictor, for some rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array, Indices
from glmgen.errors import DataError
from glmgen.expander import Design
from glmgen.inference.estimate import Estimate, sides_of_rows
from glmgen.inference.uncertainty import Uncertainty
from glmgen.inputs.new_rows import NewRows

# A term's covariance is dense.
_MOST_COLUMNS = 2_000
_ROWS_AT_ONCE = 4_096


class Share(NamedTuple):
    """`design` has the term's own columns, and `places` says where they are among the model's."""

    name: str
    design: Design
    places: Indices
    offset: Array | float = 0.0

    def values(self, estimate: Estimate) -> Array:
        coef = estimate.coef[self.places]
        values = self.design.matvec(np.where(np.isfinite(coef), coef, 0.0)) + self.offset
        if not np.isinf(coef).any():
            return values
        sides = sides_of_rows(self.design, np.where(np.isinf(coef), coef, 0.0))
        return np.where(sides == 0, values, np.copysign(np.inf, sides))

    def stderr(self, errors: Uncertainty) -> Array:
        n_rows, count = self.design.shape
        if not count:
            return np.zeros(n_rows)
        if count > _MOST_COLUMNS:
            raise DataError(f"errors by term are for at most {_MOST_COLUMNS:,} columns, but {self.name} has {count:,}")
        covariance = errors.of(1.0 * (self.places[:, None] == np.arange(len(errors.estimate.coef))))
        blocks = (self.design.dense_rows(first, first + _ROWS_AT_ONCE) for first in range(0, n_rows, _ROWS_AT_ONCE))
        variances = np.concatenate([[], *(np.einsum("nk,nk->n", rows @ covariance, rows) for rows in blocks)])
        return errors.roots(np.where(np.isinf(self.values(errors.estimate)), np.nan, variances))


def shares(estimate: Estimate, rows: NewRows) -> Iterator[Share]:
    """They add up to each slot's predictor. A later slot that is constant is left out."""
    recipe, first = estimate.recipe, 0
    for slot, (design, offset) in enumerate(zip(rows.designs, rows.data.offsets, strict=True)):
        width = design.shape[1]
        if slot == 0 or not recipe.constant[slot]:
            prefix = f"{estimate.family.parameter_names[slot]}." if slot else ""
            if recipe.terms is None:
                spans = {estimate.names[first + k][1]: slice(k, k + 1) for k in range(width)}
            else:
                spans = recipe.terms[slot].spans
            for name, span in spans.items():
                own = np.arange(span.start, span.stop)
                yield Share(prefix + name, design.select(own), first + own)
            if offset is not None:
                yield Share(prefix + "offset", design.select([]), np.zeros(0, np.intp), offset)
        first += width

"""Leverage and Cook's distance, for any family."""

from typing import TYPE_CHECKING

import numpy as np

from glmgen.arrays import Array
from glmgen.data.rows import as_index, weighted
from glmgen.expander import Expansion
from glmgen.inference.estimate import Estimate
from glmgen.inference.information import base_for_scores, dispersion_ratio, hat_matrices, inflated
from glmgen.inference.methods import Question

if TYPE_CHECKING:
    import pandas as pd


def influence(estimate: Estimate) -> "pd.DataFrame":
    """Cook's distance is the squared length, in standard errors, of Newton's step on leaving one observation out."""
    import pandas as pd

    rows = estimate.local_rows("a leverage")
    estimate.require(Question.ERRORS)
    hats, base = hat_matrices(estimate, rows), base_for_scores(rows)

    def of_part(part: Expansion) -> Array:
        hat, covariances = hats(part)
        scores = inflated(weighted(part.data.weight_of_one, part.replace(base=base).rows(rows.beta, 1)[1]), hat, 1.0)
        return np.c_[hat.trace(axis1=1, axis2=2), np.einsum("nj,njk,nk->n", scores, covariances, scores)]

    leverage, distance = np.concatenate(rows.model.reduce(of_part)).T
    data, labels = rows.model.in_memory.data, None if rows.frame is None else rows.frame.index
    distance = distance / (leverage @ data.or_ones(data.counts) * dispersion_ratio(estimate, rows))
    index = data.numbers if labels is None else labels[as_index(data.numbers)]
    return pd.DataFrame({"leverage": leverage, "cooks_distance": distance}, index)

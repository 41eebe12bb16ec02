"""Confidence limits that stay in a quantity's range."""

from contextlib import suppress

import numpy as np
from scipy.special import expit, logit

from glmgen.arrays import Array
from glmgen.errors import DataError
from glmgen.inference.quantities import Quantity


def confidence_limits(
    quantity: Quantity, u: Array, values: Array, slopes: Array, stderr: Array, margin: float
) -> Array:
    """Of shape (n, 2). If one predictor alone matters, and the quantity is monotone in it, they are that one's."""
    limits, matters = within_range(values, margin * stderr, quantity.low, quantity.high), np.nan_to_num(slopes) != 0
    if np.count_nonzero(matters.any(axis=0)) == 1:
        with np.errstate(all="ignore"), suppress(DataError):
            reach = np.where(matters, margin * stderr[:, None] / slopes, 0.0)
            low, high = quantity.values(u - reach), quantity.values(u + reach)
            is_ordered = (quantity.low <= low) & (low <= values) & (values <= high) & (high <= quantity.high)
            limits[is_ordered] = np.c_[low, high][is_ordered]
    return limits


def within_range(values: Array, margins: Array, low: float, high: float) -> Array:
    """Wald's limits on the log scale of a range with one end, and on the logit scale of one with two."""
    moves, values = np.outer(margins, [-1, 1]), values[:, None]
    with np.errstate(all="ignore"):
        if np.isfinite(high - low):
            share = (values - low) / (high - low)
            found = low + (high - low) * expit(logit(share) + moves / (high - low) / (share * (1 - share)))
        elif np.isfinite(end := low if np.isfinite(low) else high):
            found = end + (values - end) * np.exp(moves / (values - end))
        else:
            return values + moves
    return np.where(np.isnan(found), np.clip(values + moves, low, high), found)

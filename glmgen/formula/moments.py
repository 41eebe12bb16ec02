"""Statistics and transforms that rest on sums alone, so that rows may count several times, or lie in partitions."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmgen.arrays import Array
from glmgen.formula.values import read_result


class Sums(NamedTuple):
    """Σp² and Σxp² in some rows, where p is the next polynomial; and x's least and greatest, and size."""

    norm: float
    moment: float
    ends: pd.Series
    size: float


class Totals(NamedTuple):
    """The recurrence, so far, of the polynomials that are orthogonal on the data. It starts with the mean and count."""

    centres: tuple[float, ...]
    norms: tuple[float, ...]
    low: Any
    high: Any
    size: float

    def advanced(self, parts: Sequence[Sums]) -> "Totals":
        norm, moment = math.fsum(part.norm for part in parts), math.fsum(part.moment for part in parts)
        ends, size = pd.concat([part.ends for part in parts]).dropna(), sum(part.size for part in parts)
        low, high = read_result(ends.min(), -1, ""), read_result(ends.max(), -1, "")
        return Totals((*self.centres, moment / norm if norm else 0.0), (*self.norms, norm), low, high, size)


NOTHING = Totals((), (), None, None, 0)


def next_sums(x: Array, counts: Array, so_far: Totals) -> Sums:
    """A missing value counts only in the size."""
    size, is_present = counts.sum(), ~np.isnan(x)
    x, counts = x[is_present], counts[is_present]
    before, p = np.zeros_like(x), np.ones_like(x)
    for k, centre in enumerate(so_far.centres):
        before, p = p, (x - centre) * p - (so_far.norms[k] / so_far.norms[k - 1] * before if k else 0)
    ends = pd.Series([x.min(initial=np.inf), x.max(initial=-np.inf)])
    return Sums(float((counts * p) @ p), float((counts * x * p) @ p), ends, size)


def statistic(name: str, totals: Totals, ddof: Any) -> object:
    count, mean = totals.norms[0], totals.centres[0]
    if name in ("std", "var"):
        return (totals.norms[1] / (count - ddof)) ** (0.5 if name == "std" else 1)
    return {"min": totals.low, "max": totals.high, "size": totals.size, "mean": mean, "sum": mean * count}[name]


def state_of(name: str, options: dict[str, Any], totals: Totals) -> dict[str, Any] | None:
    """Of `poly`, or of a transform that centres or scales. None until enough is known."""
    centres, norms = totals.centres, totals.norms
    if options.get("raw"):
        return {}
    if len(norms) <= (0 if name == "center" else options["degree"] if name == "poly" else 1):
        return None
    if name == "poly":
        return {"alpha": dict(enumerate(centres[:-1])), "norms2": dict(enumerate(norms))}
    centre, spread = options.get("center", True), options.get("scale", options.get("rescale", False))
    centre, ddof = centres[0] if centre is True else None if centre is False else centre, options.get("ddof", 1)
    if spread is True:
        spread = np.sqrt((norms[1] + norms[0] * (centres[0] - (centre or 0)) ** 2) / (norms[0] - ddof))
    return {"ddof": ddof, "center": centre, "scale": None if spread is False else spread}

"""Hashes of a fit's observations, by which two fits are seen to have the same ones."""

import hashlib
from functools import partial

import numpy as np
from numpy.typing import NDArray

from glmgen.arrays import Array, Mask
from glmgen.data.rows import Rows
from glmgen.expander import Expansion
from glmgen.inference.estimate import Fingerprint, Training
from glmgen.model.family import Family
from glmgen.model.features import point_masses, seen_flag

_ODD = np.uint64(0x9E3779B97F4A7C15)


def fingerprint(family: Family, rows: Training) -> Fingerprint:
    unit = rows.unit if len(rows.whole.slices) == 1 else 1.0  # A quasi family's dispersion is in its precision.
    sums = np.sum(rows.whole.reduce(partial(_hashes, family, unit)), axis=0, dtype=np.uint64)
    weighted, masses, responses, *known = np.ravel(sums)
    data, order, dropped = rows.whole.in_memory.data, None, None
    if rows.whole.is_local:
        order = _digest(_rounded(data.y[data.observations > 0]))
        dropped = _digest(np.asarray(data.numbers, np.int64)) if len(data) < rows.n_given else None
    by_name = {name: f"{value:016x}" for name, value in zip(data.known, known, strict=True)}
    return Fingerprint(f"{responses:016x}", by_name, order, dropped, f"{masses:016x}", bool(weighted))


def _hashes(family: Family, unit: float, part: Expansion) -> NDArray[np.uint64]:
    """Sums over the rows, which depend on no order. The first counts the weighted rows."""
    data = part.data
    precision = data.or_ones(data.precision) * unit
    mixed = np.zeros(len(data), np.uint64)
    for column in (data.y, data.or_ones(data.counts), precision):
        mixed = _mixed(mixed, column)
    is_weighted = ~np.isclose(precision, 1, rtol=1e-9, atol=0)
    hashes = [is_weighted.astype(np.uint64), mixed * _are_probabilities(family, data), mixed]
    hashes += [_mixed(mixed, column) for column in data.known.values()]
    return np.array([each[data.observations > 0].sum() for each in hashes], np.uint64)


def _are_probabilities(family: Family, data: Rows) -> Mask:
    """The rows whose likelihood has no units: those that are counted, censored, or at a point mass."""
    found = np.full(len(data), family.support.discrete)
    for mass in point_masses(family):
        found |= data.y == (data.known[mass] if isinstance(mass, str) else mass)
    if flag := seen_flag(family):
        found |= data.known[flag[0]] != flag[1]
    return found


def _mixed(so_far: NDArray[np.uint64], column: Array) -> NDArray[np.uint64]:
    bits = (so_far + _rounded(column)) * _ODD
    return (bits ^ (bits >> np.uint64(29))) * _ODD


def _rounded(column: Array) -> NDArray[np.uint64]:
    """A double's bits, less the last few, in which two ways to compute one number may differ."""
    return ((column + 0.0).view(np.uint64) + np.uint64(1 << 19)) >> np.uint64(20)


def _digest(values: NDArray[np.generic]) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()[:16]

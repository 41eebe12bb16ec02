"""The likelihood-ratio test, and the check that two fits have the same observations."""

import hashlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from glmgen.arrays import Array
from glmgen.errors import DataError, GlmgenWarning, warn
from glmgen.expander import Expansion
from glmgen.inference.estimate import Estimate, Fingerprint, Kind, Training
from glmgen.pickling import Reduction, recorded

_ODD = np.uint64(0x9E3779B97F4A7C15)


class RatioTest(NamedTuple):
    statistic: float
    df: float
    p_value: float

    @property
    def p(self) -> float:
        return self.p_value

    def __str__(self) -> str:
        return f"Likelihood ratio {self.statistic:.5g} on {self.df:.4g} df, p = {self.p_value:.4g}"

    def __reduce__(self) -> Reduction:
        return recorded("RatioTest", **self._asdict())


def ratio_test(one: Estimate, other: Estimate) -> RatioTest:
    """Each has its fingerprint, if it can have one, and its deviance if it estimates a dispersion."""
    small, large = sorted((one, other), key=lambda estimate: estimate.n_parameters)
    if Kind.POSTERIOR_MODE in (small.kind, large.kind):
        raise DataError("a likelihood-ratio test needs maximum-likelihood fits, but one of these has a prior")
    if any(fit.penalty and (fit.penalty.smooths or not fit.penalty.variances) for fit in (one, other)):
        raise DataError("a likelihood-ratio test does not hold for a penalised fit or a smooth. Use anova or compare.")
    check_same_observations(one, other)
    if (df := large.n_parameters - small.n_parameters) == 0:
        raise DataError("the fits have the same number of parameters, so neither is nested in the other")
    if small.kind.estimates_dispersion != large.kind.estimates_dispersion:
        raise DataError("a classical fit with an estimated dispersion can only be compared with another such fit")
    if large.kind.estimates_dispersion:
        if small.family.name != large.family.name:
            raise DataError(f"the deviances of {one.family.name!r} and {other.family.name!r} cannot be compared")
        figures = np.array(
            [small.statistics["deviance"], large.statistics["deviance"], large.statistics["dispersion"]], float
        )
        statistic = float((figures[0] - figures[1]) / figures[2])
    else:
        statistic = 2 * (large.loglik - small.loglik)
    if statistic < -1e-6:
        raise DataError("the larger model fits worse, so the smaller is not nested in it, or it did not converge")
    statistic = max(statistic, 0.0)
    return RatioTest(statistic, df, float(chdtrc(df, statistic)))


def check_same_observations(one: Estimate, other: Estimate) -> None:
    a, b = one.fingerprint, other.fingerprint
    if not np.isclose(one.nobs, other.nobs, rtol=1e-12, atol=0) or (
        (a is None or b is None) and one.recipe.response != other.recipe.response
    ):
        shown = " and ".join(f"{fit.nobs} of {fit.recipe.response}" for fit in (one, other))
        raise DataError(f"the fits must have the same observations, but they have {shown}. Drop missing values first.")
    if a is None or b is None:
        warn(GlmgenWarning("a model in the first saved format does not say which rows it had, so they are not checked"))
    elif None not in (a.dropped, b.dropped) and one.n_dropped == other.n_dropped and a.dropped != b.dropped:
        raise DataError(
            "the fits must have the same observations, but they left out other rows. Drop missing values first."
        )
    elif a.responses != b.responses or any(b.known.get(name, value) != value for name, value in a.known.items()):
        raise DataError("the fits must have the same observations, but their responses, weights or known values differ")
    elif flags := _flags(one) ^ _flags(other):
        warn(GlmgenWarning(f"only one fit has the column {min(flags)}. If it censors rows, the test does not hold."))
    elif None not in (a.order, b.order) and a.order != b.order:
        warn(
            GlmgenWarning(
                "the fits have the same responses in another order. The test holds if they are the same rows."
            )
        )


def _flags(estimate: Estimate) -> set[str]:
    """The known columns that can make a row's density a probability."""
    known = estimate.family.known.items()
    return {symbol.name for symbol, support in known if support.name == "binary" or support.has_open_end}


def fingerprint(rows: Training) -> Fingerprint:
    unit = rows.unit if len(rows.whole.slices) == 1 else 1.0  # A quasi family's dispersion is in its precision.
    sums = np.sum(rows.whole.reduce(lambda part: _hashes(part, unit)), axis=0, dtype=np.uint64)
    responses, *known = (f"{value:016x}" for value in np.ravel(sums))
    data, order, dropped = rows.whole.in_memory.data, None, None
    if rows.whole.is_local:
        order = _digest(_rounded(data.y[data.observations > 0]))
        dropped = _digest(np.asarray(data.numbers, np.int64)) if len(data) < rows.n_given else None
    return Fingerprint(responses, dict(zip(data.known, known, strict=True)), order, dropped)


def _hashes(part: Expansion, unit: float) -> NDArray[np.uint64]:
    """Sums over the rows, which depend on no order."""
    data = part.data
    mixed = np.zeros(len(data), np.uint64)
    for column in (data.y, data.or_ones(data.counts), data.or_ones(data.precision) * unit):
        mixed = _mixed(mixed, column)
    hashes = [mixed, *(_mixed(mixed, column) for column in data.known.values())]
    return np.array([each[data.observations > 0].sum() for each in hashes], np.uint64)


def _mixed(so_far: NDArray[np.uint64], column: Array) -> NDArray[np.uint64]:
    bits = (so_far + _rounded(column)) * _ODD
    return (bits ^ (bits >> np.uint64(29))) * _ODD


def _rounded(column: Array) -> NDArray[np.uint64]:
    """A double's bits, less the last few, in which two ways to compute one number may differ."""
    return ((column + 0.0).view(np.uint64) + np.uint64(1 << 19)) >> np.uint64(20)


def _digest(values: NDArray[np.generic]) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()[:16]

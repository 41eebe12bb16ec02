"""The likelihood-ratio test between two fits, and its adjustment where the likelihood is only a loss."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from glmgen.arrays import Array
from glmgen.errors import DataError
from glmgen.inference.covariance import covariance
from glmgen.inference.criterion import require_comparable
from glmgen.inference.estimate import Estimate
from glmgen.inference.methods import Question
from glmgen.model.features import is_loss
from glmgen.pickling import Reduction, recorded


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
    small.require(Question.RATIO_TEST)
    large.require(Question.RATIO_TEST)
    require_comparable(one, other)
    if (df := large.n_parameters - small.n_parameters) == 0:
        raise DataError("the fits have the same number of parameters, so neither is nested in the other")
    statistic = _statistic(small, large)
    if statistic < -1e-6:
        raise DataError("the larger model fits worse, so the smaller is not nested in it, or it did not converge")
    statistic = max(statistic, 0.0)
    if is_loss(large.family):
        statistic, df = _adjusted(statistic, _inflations(small, large))
    return RatioTest(statistic, df, float(chdtrc(df, statistic)))


def _statistic(small: Estimate, large: Estimate) -> float:
    if small.method.estimates_dispersion != large.method.estimates_dispersion:
        raise DataError("a classical fit with an estimated dispersion can only be compared with another such fit")
    if not large.method.estimates_dispersion:
        return 2 * (large.loglik - small.loglik)
    if small.family.name != large.family.name:
        raise DataError(f"the deviances of {small.family.name!r} and {large.family.name!r} cannot be compared")
    deviances = np.array([small.statistics["deviance"], large.statistics["deviance"]], float)
    return float((deviances[0] - deviances[1]) / np.float64(large.statistics["dispersion"]))


def _inflations(small: Estimate, large: Estimate) -> Array:
    """For the coefficients that are tested, the eigenvalues of their sandwich against their inverse information."""
    from scipy.linalg import eigvalsh

    own = {name for name, value in zip(small.names, small.coef, strict=True) if not np.isnan(value)}
    is_tested = np.array([name not in own for name in large.names]) & np.isfinite(large.coef)
    if small.family != large.family or is_tested.sum() != large.n_parameters - small.n_parameters:
        raise DataError(
            f"the density of {large.family.name!r} is only a loss, so its ratio test is adjusted by the sandwich. That "
            "needs one fit's columns to be among the other's, by name. Use test or anova."
        )
    large.rows("the ratio test of a working likelihood")
    picker = 1.0 * (np.flatnonzero(is_tested)[:, None] == np.arange(len(is_tested)))
    sandwich, naive = (covariance(large, kind, None, picker).matrix for kind in ("HC0", large.method.information))
    if not (np.isfinite(sandwich).all() and np.isfinite(naive).all()):
        raise DataError("the larger fit has no standard errors, by which its ratio test would be adjusted")
    return eigvalsh(sandwich, naive)


def _adjusted(statistic: float, inflations: Array) -> tuple[float, float]:
    """The statistic is Σ λ·χ²₁. Rao and Scott's second-order correction matches its mean and its variance."""
    scale = (inflations**2).sum() / inflations.sum()
    return float(statistic / scale), float(inflations.sum() / scale)

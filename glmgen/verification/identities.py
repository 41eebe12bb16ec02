"""Check a density against the laws of probability: its total, the score identities, and its declared moments."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from glmgen.arrays import Array
from glmgen.compiler.ir import triangle
from glmgen.distributions.distribution import distribution
from glmgen.distributions.measure import Measure
from glmgen.distributions.trial_rows import is_flag, trial_rows
from glmgen.errors import GlmgenError
from glmgen.model.family import Family, problem_of
from glmgen.model.features import is_of_an_interval
from glmgen.runtime.kernel import Kernel

_TOLERANCE = 1e-6
_LEAST_SPREAD = 1e-3
_FINEST_WIDTH = 1e-5  # Of a density, as a share of its location.
_TOTAL, _DECLARED = "total probability is 1", "the declared"


@dataclass(frozen=True)
class Check:
    """`status` is "ok", "failed", "partial" or "skipped"; `finding` gives the worst error and where it is."""

    name: str
    status: str
    finding: str


class _Points:
    """Some moderate parameter values, each with several rows of known data."""

    def __init__(self, family: Family, kernel: Kernel, u: Array, known: Array) -> None:
        self.family, self.kernel, self.u, self.known = family, kernel, u, known
        self.columns = dict(zip(family.known_names, known.T, strict=True))

    def only(self, chosen: NDArray[Any]) -> "_Points":
        return _Points(self.family, self.kernel, self.u[chosen], self.known[chosen])

    def measure(self) -> Measure:
        return Measure(self.family, self.kernel, self.u, self.columns)

    def cdf(self, y: Array) -> Array:
        return np.exp(self.measure().tails(y).log_below)

    def judge(self, name: str, errors: Array, doubt: Array, what: str = "The worst error is") -> Check:
        """An error counts only where the quadrature is sure of itself."""
        sure = np.flatnonzero((doubt < _TOLERANCE) & np.isfinite(errors))
        if np.isnan(errors).all() and name.startswith(_DECLARED):
            return Check(name, "skipped", "It is declared not to exist at any point tried.")
        if not len(sure):
            return Check(name, "partial", "It is UNCHECKED, for its sum or integral converged at no point tried.")
        row = sure[errors[sure].argmax()]
        values = (*distribution(self.family).parameters(self.u[[row]])[0], *self.known[row])
        place = ", ".join(map("{} = {:.4g}".format, (*self.family.parameter_names, *self.family.known_names), values))
        status = "ok" if errors[row] <= 3 * _TOLERANCE else "failed"
        return Check(name, status, f"{what} {errors[row]:.2g}, at {place} ({len(sure)} points).")


def check_identities(family: Family, kernel: Kernel) -> list[Check]:
    if family.working:
        return [Check(_TOTAL, "skipped", "A working density is only a loss, which needs no total.")]
    if is_of_an_interval(family):
        return [Check(_TOTAL, "skipped", "This is the probability of an interval, which has no total over y.")]
    with np.errstate(all="ignore"):
        points = _Points(family, kernel, *trial_rows(family))
        totals, doubt = (values[:, 0] for values in points.measure().expect(lambda *_: []))
        # A total of 0 is outside the parameters' domain. Far into a truncated tail, y cannot resolve the mass.
        is_possible = (totals > 0) & ~points.measure().is_packed(_FINEST_WIDTH)
        if not is_possible.any():
            return [Check(_TOTAL, "failed", "The density is zero, negative or undefined at every point tried.")]
        points, totals, doubt = points.only(is_possible), totals[is_possible], doubt[is_possible]
        cured = np.where(totals < 1 - 3 * _TOLERANCE, distribution(family).never_failing(points.u, points.columns), 0)
        totals = totals + cured
        is_one = abs(totals - 1) <= 3 * _TOLERANCE + doubt.clip(max=0.01)
        is_censored = np.array([not is_one[row] and _is_censored(points, row, is_one) for row in range(len(totals))])
        points, totals, doubt, is_one = points.only(~is_censored), *(a[~is_censored] for a in (totals, doubt, is_one))
        # A total that is far from 1, or infinite, is wrong however roughly it is known.
        errors = abs(totals - 1).clip(max=1e300)
        check = points.judge(
            _TOTAL, errors, np.where((totals > 1.01) & ~is_one, 0, doubt), "It differs from 1 by at most"
        )
        if check.status == "failed" and family.density is None:
            note = "The log-density does not total 1, as when it omits its constants; the identities cannot be checked."
            return [Check(_TOTAL, "skipped", f"{note} {check.finding}")]
        if is_censored.any():
            check = Check(check.name, check.status, f"{check.finding} Censored rows have the matching probability.")
        if cured.any():
            note = "That counts the share that never fails, for which the other identities do not hold."
            return [Check(check.name, check.status, f"{check.finding} {note}"), *_declared_moments(points)]
        return [check, *_score_identities(points), *_declared_moments(points)]


def _is_censored(points: _Points, row: int, is_one: NDArray[np.bool_]) -> bool:
    """Say whether this row's "density" is a tail or interval probability of a row that differs only in its flags."""
    flags = np.array([is_flag(support) for support in points.family.known.values()], bool)
    twins = np.flatnonzero(is_one & (points.u == points.u[row]).all(axis=1))
    if not flags.any() or not len(twins):
        return False
    this = points.only(np.full(3, row))
    whole = _Points(points.family, points.kernel, this.u, np.where(flags, points.known[twins[0]], this.known))
    y = whole.measure().quantile(np.array([0.05, 0.4, 0.8]))[0]
    declared = np.exp(this.measure().log_density(np.arange(3), y[:, None])[:, 0])
    at_most = whole.cdf(y)
    less = whole.cdf(y - 1) if points.family.support.discrete else at_most
    intervals = [(whole.cdf(column) - at_most).clip(0) for column in this.known.T[~flags]]
    return any(np.allclose(declared, p, atol=_TOLERANCE, rtol=0) for p in (at_most, 1 - at_most, 1 - less, *intervals))


def _score_identities(points: _Points) -> list[Check]:
    slots, pairs = points.kernel.slots, triangle(points.kernel.slots)
    sums, doubt = points.measure().expect(lambda rows, y, d: [*d, *(d[j] * d[k] for j, k in pairs)], order=2)
    (_, g, h, outer), (_, g_doubt, h_doubt, outer_doubt) = (
        np.split(a / sums[:, :1], [1, 1 + slots, 1 + slots + len(pairs)], axis=1) for a in (sums, doubt)
    )
    # A slot may have no information in some row, as a beta-binomial's precision has none with one trial.
    spread = np.sqrt(outer[:, [j == k for j, k in pairs]]) + _LEAST_SPREAD
    scale = np.column_stack([spread[:, j] * spread[:, k] for j, k in pairs])
    first = points.judge("E[g] = 0", *((abs(x) / spread).max(axis=1) for x in (g, g_doubt)))
    second = points.judge("Var g = -E[h]", *((abs(x) / scale).max(axis=1) for x in (outer + h, h_doubt + outer_doubt)))
    if problem_of(points.family).region is not sp.true:
        note = "The support moves with the parameters, so it holds only where the density fades at that end."
        return [check if check.status == "ok" else Check(check.name, "skipped", note) for check in (first, second)]
    if problem_of(points.family).gaps and second.status != "ok":
        second = Check(second.name, "skipped", "It does not hold where the density has a kink or a cusp.")
    return [first, second]


def _declared_moments(points: _Points) -> list[Check]:
    family, measure, checks = points.family, points.measure(), []
    sums, doubt = measure.expect(lambda rows, y, _: [y, y * y])
    spread = np.sqrt(sums[:, 2])
    found = {
        "mean": (sums[:, 1], doubt[:, 1], spread),
        "variance": (sums[:, 2] - sums[:, 1] ** 2, doubt[:, 2], spread**2),
    }
    y = measure.quantile(np.resize([0.1, 0.5, 0.9], len(spread)))[0]
    found["cdf"] = (points.cdf(y), doubt[:, 0], np.ones(len(y)))
    for name, (value, error, size) in found.items():
        if isinstance(getattr(family, name), sp.Expr):
            declared = np.array([_declared(points.only(np.array([row])), name, y[row]) for row in range(len(y))])
            checks.append(points.judge(f"{_DECLARED} {name}", abs(declared - value) / size, error / size))
    return checks


def _declared(point: _Points, name: str, y: float) -> float:
    try:
        return getattr(distribution(point.family), name)(*[y] * (name == "cdf"), point.u, point.columns)[0]
    except GlmgenError:
        return np.nan

"""Whether a fitted density totals 1, and if not, which slip in its declaration is likely."""

from collections.abc import Callable
from functools import lru_cache
from itertools import islice, product

import numpy as np
import sympy as sp

from glmgen.arrays import Array, Mask
from glmgen.distributions.distribution import distribution
from glmgen.distributions.measure import Measure, evaluate_at
from glmgen.distributions.slips import fault_in_cdf, likely_slip
from glmgen.distributions.trial_rows import is_flag, trial_rows
from glmgen.errors import DataError
from glmgen.kernels.compiling import compile_quietly
from glmgen.kernels.stored import stored
from glmgen.model.family import Family, declared_expression, problem_of
from glmgen.model.features import is_of_an_interval, late_entry, seen_flag, uncensored

# A constant that was written to four digits is no slip.
_TOLERANCE = 2e-4
_FITTED_ROWS = 6
# A series that was cut short, or a normaliser that is only nearly right, fails first where the mean is large.
_FAR_PREDICTORS = (3.0, 5.5)
_MOST_FLAG_SETTINGS = 32
_FAR_RESPONSE = 1e300
_OTHERWISE = "If it is meant only as a loss, declare it with working=True."


def fault_in_total(family: Family, backend: str, fitted_rows: Callable[[], Array], has_converged: bool) -> str:
    """A few sentences, or nothing. The fitted rows have a column for each slot, and then for each known symbol."""
    with np.errstate(all="ignore"):
        if family.working:
            return ""
        if fault := fault_in_cdf(uncensored(family)):
            return fault
        if not _is_blameless(family, backend):
            totals = _Totals(family, backend)
            if fault := totals.fault(_sample(fitted_rows()), "at the fitted values"):
                return fault
            # A wrong density may drive a parameter to where the fault no longer shows.
            if not has_converged and (fault := totals.fault(totals.trials, "at some values")):
                return fault
        return "" if has_converged or family.density is not None else _Totals(family, backend).one_sided_score()


@lru_cache(maxsize=256)
def _is_blameless(family: Family, backend: str) -> bool:
    """Whether nothing is wrong at any of the trial rows. The answer is kept on disk, so a right family pays once."""

    def judged() -> bool:
        if is_of_an_interval(family):
            return True
        totals = _Totals(family, backend)
        if family.density is None:
            return not totals.fault(totals.trials, "")
        near = totals.trials
        if problem_of(family).has_loops:  # Each total is then an integral of integrals.
            near = near[: max(len(near) // 3, 2)]
        far = [np.c_[np.full(2, value), near[[0, len(near) // 2], 1:]] for value in _FAR_PREDICTORS]
        found = totals.at(np.vstack([near, *far]))
        return bool(np.isfinite(found).any() and not _are_wrong(found).any())

    return stored(("totals 1", problem_of(family).fingerprint, sp.srepr(family.cdf)), judged)


def require_a_total(family: Family, backend: str) -> None:
    """A censored row's probability is added up from the density, so the fit would search among infinite sums."""
    if not seen_flag(family) or family.working:
        return
    with np.errstate(all="ignore"):
        if _is_blameless(family, backend):
            return
        totals = _Totals(family, backend)
        if np.isinf(totals.at(totals.trials)).any():
            raise DataError(
                f"censoring needs the whole density, but that of {family.name!r} has no finite total. If it was "
                f"declared by log_density=, give the terms in {family.response} alone too."
            )


def _sample(table: Array) -> Array:
    """With the extremes of each column."""
    table = table[np.isfinite(table[:, :1]).all(axis=1) & ~np.isnan(table).any(axis=1)]
    if not len(table):
        return table
    spaced = np.linspace(0, len(table) - 1, _FITTED_ROWS, dtype=int)
    return np.unique(table[np.r_[table.argmin(axis=0), table.argmax(axis=0), spaced]], axis=0)


def _are_wrong(totals: Array) -> Mask:
    return abs(totals - 1) > _TOLERANCE


class _Totals:
    """A row of a table holds the predictors, and then the known values."""

    def __init__(self, family: Family, backend: str) -> None:
        self._family, self._kernel = family, compile_quietly(family, backend)[0]
        self._slots, self.trials = len(family.links), np.hstack(trial_rows(family))

    def fault(self, table: Array, place: str) -> str:
        family = self._family
        if not len(table):
            return ""
        if family.density is None and self._is_a_density(table):
            return (
                f"the log-density of {family.name!r} totals 1 as it stands, so it seems to be the density itself. Give "
                "it as density=."
            )
        if family.density is None and not self._has_its_constants():
            return ""
        totals = self.at(table)
        if not _are_wrong(totals).any():
            return ""
        at_trials = self.at(self.trials)
        if family.density is None and not self._moves_with_the_parameters(at_trials):
            return ""

        worst = totals[np.nanargmax(abs(np.log(totals)))]
        rows, values = (self.trials, at_trials) if _are_wrong(at_trials).any() else (table, totals)
        parameters = distribution(family).parameters(rows[:, : self._slots])
        slip = likely_slip(family, parameters, rows[:, self._slots :], values)
        shown = "has no finite total" if np.isinf(worst) else f"totals {worst:.4g}, not 1,"
        return f"the density of {family.name!r} {shown} {place}. {slip} {_OTHERWISE}"

    def at(self, table: Array) -> Array:
        """NaN where it is in doubt. A row may be censored, so of all the settings of its flags the best counts."""
        table = self._as_seen(table)
        totals = self._plain(table)
        flags = [self._slots + k for k, support in enumerate(self._family.known.values()) if is_flag(support)]
        wrong = np.flatnonzero(_are_wrong(totals))
        if seen_flag(self._family) or not (flags and len(wrong)):
            return totals

        values = (support.classes() for support in self._family.known.values() if is_flag(support))
        settings = np.array(list(islice(product(*values), _MOST_FLAG_SETTINGS)), float)
        twins = table[wrong].repeat(len(settings), axis=0)
        twins[:, flags] = np.tile(settings, (len(wrong), 1))
        found = self._plain(twins).reshape(len(wrong), -1)
        # What never fails is the probability of a row that is censored at infinity.
        far = np.full((len(twins), 1), min(self._family.support.high, _FAR_RESPONSE))
        never = np.exp(evaluate_at(self._family, self._kernel, twins, far, 0)[0]).reshape(len(wrong), -1)
        with_cure = found[:, :, None] + np.where(never < 1, never, 0)[:, None, :]
        is_one = abs(np.hstack([found, with_cure.reshape(len(wrong), -1)]) - 1) <= _TOLERANCE
        nearest = found[np.arange(len(wrong)), np.nan_to_num(abs(np.log(found)), nan=np.inf).argmin(axis=1)]
        totals[wrong] = np.where(is_one.any(axis=1), 1.0, nearest)
        return totals

    def _as_seen(self, table: Array) -> Array:
        """As if no row were censored, or had entered late."""
        family, table = self._family, table.copy()
        if flag := seen_flag(family):
            table[:, self._slots + family.known_names.index(flag[0])] = flag[1]
        if entry := late_entry(family):
            place = family.known_names.index(entry)
            table[:, self._slots + place] = max(list(family.known.values())[place].low, -_FAR_RESPONSE)
        return table

    def _plain(self, table: Array, as_it_stands: bool = False) -> Array:
        """With the share that a declared cdf never reaches."""
        u, known = table[:, : self._slots], dict(zip(self._family.known_names, table.T[self._slots :], strict=True))
        measure = Measure(self._family, self._kernel, u, known, as_it_stands)
        totals, doubts = measure.rough_totals()
        if (totals < 1 - _TOLERANCE).any():
            totals = np.where(totals > 0, totals + distribution(self._family).never_failing(u, known), 0)
        # A total of 0 is outside the parameters' range. One far above 1 is wrong, however roughly it is known.
        is_sure = (totals > 0) & (doubts < 0.1 * _TOLERANCE * totals)
        return np.where(is_sure, totals, np.where(totals > 2, np.inf, np.nan))

    # A log-density may leave out any terms that have no parameter, so its total alone says nothing.

    def _is_a_density(self, table: Array) -> bool:
        totals = self._plain(self._as_seen(table), as_it_stands=True)
        return bool(np.isfinite(totals).any() and not _are_wrong(totals).any())

    def _has_its_constants(self) -> bool:
        """One that has a term in the response alone was meant to be whole, but perhaps for a number.

        So was one in which the response stands only beside a location, for no such term could then be missing.
        """
        family, declared, shift = self._family, declared_expression(self._family), sp.Dummy()
        for location in family.parameters:
            moved = {family.response: family.response + shift, location: location + shift}
            if not family.support.discrete and declared.xreplace(moved) == declared:
                return True
        terms = sp.Add.make_args(sp.expand_log(family.log_density, force=True))
        return any(term.has(family.response) and not term.has(*family.parameters) for term in terms)

    def _moves_with_the_parameters(self, totals: Array) -> bool:
        _, groups = np.unique(np.c_[self.trials[:, self._slots :], np.zeros(len(totals))], axis=0, return_inverse=True)
        each = (totals[(groups.ravel() == group) & np.isfinite(totals)] for group in range(groups.max() + 1))
        return any(len(own) > 1 and np.ptp(np.log(own)) > _TOLERANCE for own in each)

    def one_sided_score(self) -> str:
        """Whatever its constants, a density's score has the mean 0, and so it cannot have one sign everywhere."""
        family, support = self._family, self._family.support
        if problem_of(family).region is not sp.true:
            return ""
        sizes = np.r_[0, 2.0 ** np.arange(-20, 21, 0.5)]
        y = np.unique(np.r_[sizes, -sizes, support.low + sizes, support.high - sizes, support.classes()])
        y = np.tile(y[support.contains(y)], (len(self.trials), 1))
        f, *g = evaluate_at(family, self._kernel, self.trials, y, 1)
        for name, score in zip(family.parameter_names, g, strict=True):
            signs = np.unique(np.sign(score[np.isfinite(f) & np.isfinite(score) & (score != 0)]))
            if len(signs) == 1:
                way = "rises" if signs[0] > 0 else "falls"
                return (
                    f"the log-density of {family.name!r} {way} with the predictor of {name} at every response, so no "
                    f"constant can make it total 1. A term in {name} alone, such as -log({name}), is missing."
                )
        return ""

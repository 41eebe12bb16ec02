"""Tests of whole terms."""

import math
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from glmgen.arrays import Mask
from glmgen.errors import DataError
from glmgen.inference.estimate import Estimate, Kind
from glmgen.inference.information import dispersion_ratio
from glmgen.inference.uncertainty import Uncertainty
from glmgen.inference.wald import quadratic_form

if TYPE_CHECKING:
    import pandas as pd

# From the columns to keep, to the maximum of the log-likelihood with those alone, and their rank.
Refit = Callable[[Mask], tuple[float, int]]


class _Term(NamedTuple):
    label: str
    slot: int | None  # None where it stands for the same term in every slot.
    variables: frozenset[str]
    columns: Mask
    is_smooth: bool = False


def anova(errors: Uncertainty, kind: str, test: str | None, refit: Refit) -> "pd.DataFrame":
    import pandas as pd

    estimate, terms = errors.estimate, _terms(errors.estimate)
    if kind not in ("drop", "sequential"):
        raise DataError(f"kind must be 'drop' or 'sequential', not {kind!r}")
    test, rows = _read_test(errors, test, any(term.is_smooth for term in terms)), []

    @cache
    def loss(left_out: tuple[int, ...]) -> tuple[float, int]:
        """Up to constants, the chi-squared statistic for leaving out some terms, and its degrees of freedom."""
        out = np.any([np.zeros(len(estimate.coef), bool), *(terms[k].columns for k in left_out)], axis=0)
        if test != "wald":
            loglik, rank = refit(~out)
            return -2 * loglik / ratio, -rank
        places = np.flatnonzero(out & ~np.isnan(estimate.coef))
        within = (estimate.shown.cumsum() - 1)[places]
        statistic = quadratic_form(estimate.coef[places], errors.covariance.matrix[np.ix_(within, within)])
        return math.nan if set(places) & set(estimate.at_edge) else statistic, len(places)

    ratio = 1.0 if test == "wald" else dispersion_ratio(estimate, estimate.rows("a likelihood ratio (try test='wald')"))
    smooths = {smooth.name: smooth for smooth in (estimate.penalty.smooths if estimate.penalty else ())}
    for number, term in enumerate(terms):
        if term.is_smooth:
            rows += [[name, *own.test] for name, own in smooths.items() if term.columns[own.first]]
            continue
        later = tuple(
            k
            for k, other in enumerate(terms)
            if not other.is_smooth
            and (k > number if kind == "sequential" else other.slot == term.slot and other.variables > term.variables)
        )
        (without, fewer), (with_it, more) = loss(tuple(sorted((number, *later)))), loss(later)
        statistic, df = np.maximum(without - with_it, 0.0), fewer - more
        if df == 0:
            rows.append([term.label, 0, math.nan, math.nan])
        elif test == "F" or (test == "wald" and errors.df < math.inf):
            rows.append([term.label, df, statistic / df, fdtrc(df, errors.df, statistic / df)])
        else:
            rows.append([term.label, df, statistic, chdtrc(df, statistic)])
    table = pd.DataFrame(rows, columns=["term", "df", "statistic", "p"]).set_index("term")
    is_f = test == "F" or (test == "wald" and errors.df < math.inf)
    table.columns.name = {"lr": "likelihood ratio", "F": "F", "wald": "Wald's F" if is_f else "Wald"}[test]
    return table


def _read_test(errors: Uncertainty, given: str | None, has_smooths: bool) -> str:
    estimate, tests = errors.estimate, {"lr": "lr", "lrt": "lr", "chisq": "lr", "f": "F", "wald": "wald"}
    estimate.require_errors()
    obstacles = {
        "does not use cov= or cluster=": not errors.is_own or errors.kind.startswith("HC"),
        "does not hold with a prior": estimate.kind is Kind.POSTERIOR_MODE,
        "does not hold with smooths": has_smooths,
    }
    obstacle = next((text for text, holds in obstacles.items() if holds), None)
    if given is None:
        return "wald" if obstacle else "F" if estimate.kind.estimates_dispersion else "lr"
    if (test := tests.get(str(given).lower())) is None:
        raise DataError(f"test must be 'lr', 'F' or 'wald', not {given!r}")
    if test != "wald" and obstacle:
        raise DataError(f"a test by refitting {obstacle}. Use test='wald'.")
    if test == "F" and not estimate.kind.estimates_dispersion:
        raise DataError("an F test needs a dispersion that glm estimated. Use test='lr'.")
    return test


def _terms(estimate: Estimate) -> list[_Term]:
    """A matrix's columns are its terms."""
    recipe, places, parameters = estimate.recipe, np.arange(len(estimate.coef)), estimate.family.parameter_names
    found = []
    if recipe.terms is None:
        for place, (parameter, name) in enumerate(estimate.names):
            if not recipe.constant[slot := parameters.index(parameter)]:
                found.append(_Term(name, slot, frozenset([name]), places == place))
    for slot, term, span in recipe.placed_terms:
        if term.variables and term.is_shown and recipe.terms:
            names = [recipe.terms[slot].variables[k].name for k in term.variables]
            columns = (places >= span.start) & (places < span.stop)
            found.append(_Term(term.label or ":".join(names), slot, frozenset(names), columns, term.role == "smooth"))
    labels = [[term.label for term in found if term.slot == slot] for slot in range(len(parameters))]
    if estimate.family.shared_terms and all(own == labels[0] for own in labels):
        return [
            term._replace(slot=None, columns=np.any([t.columns for t in found if t.label == term.label], axis=0))
            for term in found[: len(labels[0])]
        ]
    return [term._replace(label=f"{parameters[term.slot]}.{term.label}") if term.slot else term for term in found]

"""Tests of whole terms."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc, fdtrc

from glmgen.arrays import Mask
from glmgen.errors import DataError, GlmgenWarning, warn
from glmgen.formula.roles import Role
from glmgen.inference.estimate import Estimate
from glmgen.inference.information import dispersion_ratio
from glmgen.inference.methods import Question
from glmgen.inference.uncertainty import Uncertainty
from glmgen.inference.wald import quadratic_form
from glmgen.model.exponential import is_least_squares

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


class Loss(NamedTuple):
    """Up to constants: the chi-squared statistic for leaving out some columns, and its degrees of freedom."""

    statistic: float
    df: int


def anova(
    errors: Uncertainty, kind: str, test: str | None, refit: Refit, sums_of_squares: bool = False
) -> "pd.DataFrame":
    import pandas as pd

    estimate, terms = errors.estimate, _terms(errors.estimate)
    if kind not in ("drop", "sequential"):
        raise DataError(f"kind must be 'drop' or 'sequential', not {kind!r}")
    test = _read_test(errors, test)
    is_f = test == "F" or (test == "wald" and errors.df < math.inf)
    loss_of = partial(_wald_loss, errors) if test == "wald" else _ratio_loss(estimate, refit)
    smooths, rows = errors.smooths(), []
    if kind == "sequential" and len(smooths) > 1:
        warn(GlmgenWarning("smooths have no sequential tests, so each is tested after all the other terms"))

    @cache
    def loss(left_out: tuple[int, ...]) -> Loss:
        return loss_of(np.any([np.zeros(len(estimate.coef), bool), *(terms[k].columns for k in left_out)], axis=0))

    for number, term in enumerate(terms):
        if term.is_smooth:
            for smooth in (smooth for smooth in smooths if term.columns[smooth.first]):
                df, statistic, p = smooth.test
                rows.append([smooth.name, df, statistic / df if is_f else statistic, p])
            continue
        later = _tested_after(terms, number, kind)
        without, with_it = loss(tuple(sorted((number, *later)))), loss(later)
        statistic, df = np.maximum(without.statistic - with_it.statistic, 0.0), without.df - with_it.df
        if df == 0:
            rows.append([term.label, 0, math.nan, math.nan])
        elif is_f:
            rows.append([term.label, df, statistic / df, fdtrc(df, errors.df, statistic / df)])
        else:
            rows.append([term.label, df, statistic, chdtrc(df, statistic)])
    table = pd.DataFrame(rows, columns=["term", "df", "statistic", "p"]).set_index("term")
    table.columns.name = {"lr": "likelihood ratio", "F": "F", "wald": "Wald's F" if is_f else "Wald"}[test]
    if sums_of_squares:
        if test != "F" or not is_least_squares(estimate.family):
            raise DataError("sums of squares go with the F tests of a Gaussian glm")
        table["sum_of_squares"] = table.statistic * table.df * estimate.statistics["dispersion"]
    return table


def _tested_after(terms: list[_Term], number: int, kind: str) -> tuple[int, ...]:
    """The terms that are left out of both models."""
    term, others = terms[number], [(k, other) for k, other in enumerate(terms) if not other.is_smooth]
    if kind == "sequential":
        return tuple(k for k, _ in others if k > number)
    return tuple(k for k, other in others if other.slot == term.slot and other.variables > term.variables)


def _ratio_loss(estimate: Estimate, refit: Refit) -> Callable[[Mask], Loss]:
    ratio = dispersion_ratio(estimate, estimate.rows("a likelihood ratio (try test='wald')"))

    def loss(left_out: Mask) -> Loss:
        loglik, rank = refit(~left_out)
        return Loss(-2 * loglik / ratio, -rank)

    return loss


def _wald_loss(errors: Uncertainty, left_out: Mask) -> Loss:
    """Where an aliased column could stand in for some that are left out, nothing is lost along that relation."""
    estimate, places = errors.estimate, np.flatnonzero(left_out)
    if estimate.aliases is None:
        places = places[~np.isnan(estimate.coef[places])]
    within = (estimate.shown.cumsum() - 1)[places]
    is_kept = ~np.isnan(estimate.coef[places])
    values = np.where(is_kept, estimate.coef[places], 0.0)
    matrix = np.where(np.outer(is_kept, is_kept), errors.covariance.matrix[np.ix_(within, within)], 0.0)
    if estimate.aliases is not None and (relations := estimate.aliases.relations.tocsr()[places]).nnz:
        units = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
        spanned = relations[:, np.unique(relations.indices)].toarray() / units[:, None]
        contrasts = null_space((spanned / np.abs(spanned).max(axis=0)).T, rcond=1e-9).T / units
        values, matrix = contrasts @ values, contrasts @ matrix @ contrasts.T
    if set(places) & set(estimate.at_edge):
        return Loss(math.nan, len(values))
    return Loss(quadratic_form(values, matrix), len(values))


def _read_test(errors: Uncertainty, given: str | None) -> str:
    estimate, tests = errors.estimate, {"lr": "lr", "lrt": "lr", "chisq": "lr", "f": "F", "wald": "wald"}
    estimate.require(Question.ERRORS)
    obstacle = estimate.method.refusal(Question.TERM_RATIO_TEST)
    if not errors.is_own or errors.kind.startswith("HC"):
        obstacle = "a test by refitting does not use a sandwich, cov= or cluster="
    if given is None:
        return "wald" if obstacle else "F" if estimate.method.estimates_dispersion else "lr"
    if (test := tests.get(str(given).lower())) is None:
        raise DataError(f"test must be 'lr', 'F' or 'wald', not {given!r}")
    if test != "wald" and obstacle:
        raise DataError(f"{obstacle}. Give test='wald'.")
    if test == "F" and not estimate.method.estimates_dispersion:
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
        if term.variables and term.role.is_in_coef and recipe.terms:
            names = [recipe.terms[slot].variables[k].name for k in term.variables]
            columns = (places >= span.start) & (places < span.stop)
            found.append(
                _Term(term.label or ":".join(names), slot, frozenset(names), columns, term.role is Role.SMOOTH)
            )
    labels = [[term.label for term in found if term.slot == slot] for slot in range(len(parameters))]
    if estimate.family.shared_terms and all(own == labels[0] for own in labels):
        return [
            term._replace(slot=None, columns=np.any([t.columns for t in found if t.label == term.label], axis=0))
            for term in found[: len(labels[0])]
        ]
    return [term._replace(label=f"{parameters[term.slot]}.{term.label}") if term.slot else term for term in found]

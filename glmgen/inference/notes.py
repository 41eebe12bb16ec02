"""Sentences on how a fit ended, for its summary and its warnings."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from glmgen.inference.estimate import Estimate
from glmgen.solve.plan import Plan
from glmgen.solve.settings import Settings
from glmgen.solve.status import describe_status
from glmgen.wording import joined

_MOST_NAMES = 8


def class_note(fit: Estimate) -> list[str]:
    classes, response = fit.recipe.classes, fit.recipe.response
    if classes is None:
        return []
    if len(classes) == 2:
        return [f"The event is {response} = {classes[1]!r}, against {classes[0]!r}."]
    return [f"The classes of {response}, in order: {', '.join(map(repr, classes))}."]


def _terms(fit: Estimate, places: Iterable[int]) -> str:
    is_one_slot = np.count_nonzero(fit.recipe.widths) == 1
    names = [term if is_one_slot else f"{term} (of {slot})" for slot, term in (fit.names[place] for place in places)]
    return joined(names, _MOST_NAMES)


def _prior(fit: Estimate) -> str:
    return "use glmgen.fit with prior=" if fit.method.is_classical else "give prior="


def aliased_note(fit: Estimate) -> list[str]:
    if not len(aliased := np.flatnonzero(np.isnan(fit.coef) & fit.shown)):
        return []
    is_wide = max(fit.recipe.widths) > fit.nobs
    cause = "There are more columns than rows" if is_wide else "Each is a combination of the columns before it"
    return [f"Aliased, with the coefficient NaN: {_terms(fit, aliased)}. {cause}. Remove columns, or {_prior(fit)}."]


def maxima_note(fit: Estimate) -> list[str]:
    if not fit.lower_maxima:
        return []
    gaps = joined([f"{gap:.3g}" for gap in fit.lower_maxima], _MOST_NAMES)
    return [f"Other starts found different maxima, lower by {gaps}. This is the highest that was found."]


def outcome(fit: Estimate) -> str:
    """How the fit ended, and what to do about it."""
    terms = _terms(fit, fit.at_edge)
    if fit.status == "separated":
        return (
            f"Separation: the data are predicted ever better as the coefficients of {terms} go to infinity, so their "
            "values are arbitrary and their tests are withheld. Remove or merge those terms, give penalty='jeffreys', "
            f"{_prior(fit)}, or use profile intervals."
        )
    if fit.status == "boundary" and terms and fit.has_wrong_total:
        return f"The maximum is on the boundary of a parameter's range, so the tests of {terms} are withheld."
    if fit.status == "boundary" and terms:
        return (
            f"The maximum is on the boundary of a parameter's range, so the tests of {terms} are withheld. Try a "
            f"simpler family or another link, or {_prior(fit)}."
        )
    return (
        describe_status(fit.status, len(fit.trace) - 1)
        + " The log-likelihood is concave, so this maximum is the global one." * fit.is_global
    )


def described_plan(fit: Estimate, settings: Settings) -> tuple[str, ...]:
    """The method, what the model's shape called for, and the steps that were then taken."""
    assert fit.training is not None
    steps = Counter(row.method for row in fit.trace)
    taken = ", ".join(f"{count} by {method}" for method, count in steps.items())
    shape, *solver = Plan(fit.training.model).describe(settings)
    solver = [f"Solver: {fit.method.solver}."] if fit.method.solver else solver
    return (f"Method: {fit.method.name}.", shape, *solver, f"Points visited: {taken}.")

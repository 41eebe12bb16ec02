"""From a Specification to an Estimate, with the warnings that it calls for."""

from dataclasses import replace

import numpy as np

from glmgen.arrays import Array
from glmgen.distributions.totals import fault_in_total
from glmgen.errors import ConvergenceWarning, GlmgenWarning, RankWarning, SeparationWarning, warn
from glmgen.fitting.classical import classical
from glmgen.fitting.maximum_likelihood import maximum_likelihood
from glmgen.fitting.specification import Specification
from glmgen.formula.roles import Role
from glmgen.inference.estimate import Estimate
from glmgen.inference.methods import Question
from glmgen.inference.notes import aliased_note, maxima_note, outcome
from glmgen.inputs.checks import warn_of_empty_classes
from glmgen.solve.kinks import has_kinks, tied_rows
from glmgen.wording import counted

# A maximum whose log-likelihood is lower by less than this lies in a 95% confidence region.
_CLOSE = 2.0


def estimated(specification: Specification) -> Estimate:
    estimate = (classical if specification.call == "glm" else maximum_likelihood)(specification)
    estimate = _with_its_total_checked(estimate, specification)
    for note in aliased_note(estimate):
        warn(RankWarning(note))
    if estimate.recipe.has_role(Role.SMOOTH):
        from glmgen.fitting.basis_check import warn_of_small_bases

        warn_of_small_bases(estimate)
    if count := int(np.isinf(estimate.coef).sum()):
        problem = f"{counted(count, 'absorbed level')} can predict all their rows with certainty"
        warn(
            SeparationWarning(f"{problem}, so their effects are infinite. Those rows say nothing of the coefficients.")
        )
    if (rows := estimate.training) and has_kinks(rows.model) and estimate.answers(Question.ERRORS):
        _warn_of_ties(tied_rows(rows.model, rows.beta))
    if estimate.training and (estimate.status != "converged" or estimate.method.has_prior):
        warn_of_empty_classes(estimate.family, estimate.training.whole, estimate.recipe)
    if estimate.status != "converged":
        warn((SeparationWarning if estimate.status == "separated" else ConvergenceWarning)(outcome(estimate)))
    elif min(estimate.lower_maxima, default=_CLOSE) < _CLOSE:
        warn(GlmgenWarning(f"{maxima_note(estimate)[0]} The data hardly tell them apart."))
    return estimate


def _with_its_total_checked(estimate: Estimate, specification: Specification) -> Estimate:
    """R's own families may be bent, as to counts that are not whole, and `glm` has then said so."""
    rows, is_of_r = estimate.training, specification.call == "glm" and isinstance(specification.family, str)
    if rows is None or is_of_r or not estimate.answers(Question.DISTRIBUTION):
        return estimate

    def fitted_rows() -> Array:
        part = rows.model.in_memory
        return np.column_stack([part.predictors(rows.beta), *part.known.values()])[part.weights > 0]

    fault = fault_in_total(estimate.family, rows.backend, fitted_rows, estimate.status == "converged")
    if not fault:
        return estimate
    warn(GlmgenWarning(fault))
    remarks = (*estimate.remarks, fault[0].upper() + fault[1:])
    return replace(estimate, remarks=remarks, has_wrong_total=True, is_global=False)


def _warn_of_ties(count: float) -> None:
    if count:
        problem = f"{counted(count, 'observation')} tie with their fitted values, so the estimate moves by jumps"
        warn(GlmgenWarning(f"{problem} and its errors may be too small. Jitter the response, or model its counts."))

"""From a Specification to an Estimate, with the warnings that it calls for."""

import numpy as np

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


def _warn_of_ties(count: float) -> None:
    if count:
        problem = f"{counted(count, 'observation')} tie with their fitted values, so the estimate moves by jumps"
        warn(GlmgenWarning(f"{problem} and its errors may be too small. Jitter the response, or model its counts."))

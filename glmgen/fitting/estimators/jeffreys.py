"""The maximum under Jeffreys' penalty, which for a canonical link is Firth's estimate."""

from dataclasses import replace
from functools import partial

import numpy as np

from glmgen.distributions.distribution import expected_base
from glmgen.errors import DataError
from glmgen.expander import Penalised
from glmgen.fitting.estimators.base import Estimator, Solved, Task
from glmgen.fitting.estimators.plain import edf_under_prior
from glmgen.inference.methods import Firth
from glmgen.model.family import Family
from glmgen.model.features import has_kinks, seen_flag
from glmgen.penalties.jeffreys import Jeffreys
from glmgen.solve.aliasing import find_aliases
from glmgen.solve.ending import among_rivals
from glmgen.solve.exploring import has_rivals, rival_starts
from glmgen.solve.maximum import from_best_start, maximum_from
from glmgen.solve.start import starts

_REMARK = "Jeffreys' penalty was added. The errors are from the information without it."


class JeffreysEstimator(Estimator):
    subject = "Jeffreys' penalty"
    keeps_effects_finite = True

    def solve(self, task: Task) -> Solved:
        _require_information(task.family)
        objective, start = task.objective, task.start
        with np.errstate(all="ignore"):
            aliases, moments = find_aliases(Penalised(objective.model), np.zeros(objective.model.size))
        if aliases is not None:
            objective = objective.with_columns(aliases.keep)
            start = None if start is None else start[aliases.keep]
        model = objective.model
        penalty = Jeffreys(model.replace(base=expected_base(task.family, model.in_memory.kernel.backend)))
        penalised = Penalised(model, [*objective.penalties, penalty])
        # A warm start on a sample would find the sample's own separation.
        method = "newton" if task.settings.method == "auto" else task.settings.method
        settings = replace(task.settings, method=method, is_concave=False, has_full_rank=True)
        tried = starts(objective, moments, replace(task.settings, method="newton")) if start is None else [start]
        found = from_best_start(penalised, tried, settings)
        if start is None and has_rivals(found, task.settings):
            with np.errstate(all="ignore"):
                rivals = rival_starts(objective, moments, found)
                found = among_rivals(found, rivals, partial(maximum_from, penalised, settings=settings))
        found = found._replace(objective=objective, newton=None, aliases=aliases, remarks=(_REMARK,))
        edf = edf_under_prior(found) if task.has_prior else None
        return Solved(found, Firth(conventions=task.conventions, has_prior=task.has_prior, edf=edf))


def _require_information(family: Family) -> None:
    if has_kinks(family):
        raise DataError(f"Jeffreys' penalty needs the curvature of the log-density, but {family.name!r} has a kink")
    if family.working:
        raise DataError(f"Jeffreys' penalty needs the expected information, but {family.name!r} is only a loss")
    if seen_flag(family):
        raise DataError(
            "Jeffreys' penalty needs the expected information, which censored rows do not have. Give prior=."
        )

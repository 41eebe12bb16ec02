"""What every face of a Fit stands on: its Estimate, with the parts that are computed when they are first needed."""

from dataclasses import replace

from glmgen.fitting.specification import Specification
from glmgen.inference import deviance
from glmgen.inference.covariance import default_kind, is_affordable
from glmgen.inference.estimate import STATISTICS, Estimate
from glmgen.inference.fingerprint import fingerprint
from glmgen.inference.fitted_rows import spreads
from glmgen.inference.information import kept_information
from glmgen.inference.methods import Marginal, Question
from glmgen.inference.notes import described_plan
from glmgen.inference.uncertainty import Uncertainty
from glmgen.inputs.arguments import RowValues
from glmgen.model.features import is_loss
from glmgen.solve.plan import Plan


class Holder:
    def __init__(self, estimate: Estimate, specification: Specification | None = None) -> None:
        self._estimate, self._specification = estimate, specification

    def _errors(self, cov: str | None = None, cluster: RowValues = None, is_whole: bool = True) -> Uncertainty:
        """Unless the covariance `is_whole`, a model with large factors does without forming it."""
        if self._needs_sandwich_by_groups(cov, cluster):
            from glmgen.fitting.mixed.sandwich import sandwich_by_groups

            sandwich = sandwich_by_groups(self._estimate, cov, cluster)
            return Uncertainty(replace(self._estimate, covariance=sandwich, information=None))
        rows = self._estimate.training
        is_needed = cov is None and cluster is None and (is_whole or not (rows and Plan(rows.model).uses_blocks))
        return Uncertainty(self._with("covariance") if is_needed else self._estimate, cov, cluster)

    def _needs_sandwich_by_groups(self, cov: str | None, cluster: RowValues) -> bool:
        estimate = self._estimate
        if not estimate.variances or not estimate.answers(Question.OTHER_COVARIANCE) or is_loss(estimate.family):
            return False
        return cluster is not None or cov not in (None, default_kind(estimate))

    def _with_errors(self, cov: str | None, cluster: RowValues, *names: str) -> Estimate:
        """An estimate whose default is this covariance, with some further parts."""
        errors = self._errors(cov, cluster)
        if errors.is_kept and errors.estimate is self._estimate:
            return self._with(*names)
        method = errors.estimate.method
        if isinstance(method, Marginal):
            method = replace(method, smooths=errors.smooths())
        changed = replace(errors.estimate, covariance=errors.to_keep(), method=method, information=None)
        return Holder(changed, self._specification)._with(*names)

    def _with(self, *names: str) -> Estimate:
        """The estimate with some statistics, or with some of its other lazy parts. Each is computed once."""
        estimate = self._estimate
        if lacking := [name for name in STATISTICS if name in names and name not in estimate.statistics]:
            rows = estimate.rows(f"the {lacking[0]}") if estimate.training or lacking[0] in STATISTICS[:3] else None
            for name in lacking:
                found = deviance.statistic(estimate, rows, name) if rows else None
                estimate = replace(estimate, statistics={**estimate.statistics, name: found})
        if "covariance" in names and estimate.covariance is None:
            estimate = replace(estimate, covariance=Uncertainty(estimate).covariance)
        if "fingerprint" in names and estimate.fingerprint is None and estimate.training is not None:
            estimate = replace(
                estimate, fingerprint=fingerprint(estimate.family, estimate.rows("a comparison of the rows"))
            )
        if "spreads" in names and estimate.spreads is None and estimate.training is not None:
            estimate = replace(estimate, spreads=spreads(estimate))
        if "information" in names and estimate.information is None and estimate.training is not None:
            estimate = replace(estimate, information=kept_information(estimate, estimate.rows("the information")))
        if "plan" in names and estimate.plan is None and estimate.training and self._specification:
            estimate = replace(estimate, plan=described_plan(estimate, self._specification.settings))
        self._estimate = estimate
        return estimate

    def _whole(self) -> Estimate:
        """With all that is kept of the training rows once they are gone."""
        rows = self._estimate.training
        wanted = ["covariance"] * (rows is not None and is_affordable(self._estimate, rows))
        return self._with(*STATISTICS, "fingerprint", "spreads", "information", "plan", *wanted)


def estimate_of(fit: Holder, *names: str) -> Estimate:
    """For glmgen's other layers, with the parts named."""
    return fit._with(*names) if names else fit._estimate


def errors_of(fit: Holder, cov: str | None = None, cluster: RowValues = None) -> Uncertainty:
    return fit._errors(cov, cluster)

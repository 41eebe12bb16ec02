"""What every face of a Fit stands on: its Estimate, with the parts that are computed when they are first needed."""

from dataclasses import replace

from glmgen.expander.subsets import has_blocks
from glmgen.fitting.specification import Specification
from glmgen.fitting.spreads import spreads
from glmgen.inference import deviance
from glmgen.inference.covariance import is_affordable
from glmgen.inference.estimate import STATISTICS, Estimate
from glmgen.inference.likelihood_ratio import fingerprint
from glmgen.inference.uncertainty import Uncertainty
from glmgen.inputs.arguments import RowValues


class Holder:
    def __init__(self, estimate: Estimate, specification: Specification | None = None) -> None:
        self._estimate, self._specification = estimate, specification

    def _errors(self, cov: str | None = None, cluster: RowValues = None, is_whole: bool = True) -> Uncertainty:
        """Unless the covariance `is_whole`, a model with large factors does without forming it."""
        rows = self._estimate.training
        is_needed = cov is None and cluster is None and (is_whole or not (rows and has_blocks(rows.model)))
        return Uncertainty(self._with("covariance") if is_needed else self._estimate, cov, cluster)

    def _with(self, *names: str) -> Estimate:
        """The estimate with some statistics, its covariance, its fingerprint or its spreads. Each is computed once."""
        estimate = self._estimate
        if lacking := [name for name in STATISTICS if name in names and name not in estimate.statistics]:
            rows = estimate.rows(f"the {lacking[0]}") if estimate.training or lacking[0] in STATISTICS[:3] else None
            for name in lacking:
                found = deviance.statistic(estimate, rows, name) if rows else None
                estimate = replace(estimate, statistics={**estimate.statistics, name: found})
        if "covariance" in names and estimate.covariance is None:
            estimate = replace(estimate, covariance=Uncertainty(estimate).covariance)
        if "fingerprint" in names and estimate.fingerprint is None and estimate.training is not None:
            estimate = replace(estimate, fingerprint=fingerprint(estimate.rows("a comparison of the rows")))
        if "spreads" in names and estimate.spreads is None and estimate.training is not None:
            estimate = replace(estimate, spreads=spreads(estimate, self._specification))
        self._estimate = estimate
        return estimate

    def _whole(self) -> Estimate:
        """With all that is kept of the training rows once they are gone."""
        rows = self._estimate.training
        wanted = ["covariance"] * (rows is not None and is_affordable(self._estimate, rows))
        return self._with(*STATISTICS, "fingerprint", "spreads", *wanted)


def estimate_of(fit: Holder, *names: str) -> Estimate:
    """For glmgen's other layers, with the parts named."""
    return fit._with(*names) if names else fit._estimate


def errors_of(fit: Holder, cov: str | None = None, cluster: RowValues = None) -> Uncertainty:
    return fit._errors(cov, cluster)

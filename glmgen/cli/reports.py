"""What `fit` and `summary` print: the summary and the answers to any questions, as text or as JSON."""

import json
import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from glmgen.fitting.fit import Fit

_FIGURES = ("loglik", "aic", "bic", "nobs", "n_dropped", "deviance", "null_deviance", "dispersion", "edf")


def report(fit: Fit, as_json: bool, errors: dict[str, Any], questions: dict[str, Any], is_loaded: bool = False) -> str:
    answers, is_ratio = dict(_answers(fit, errors, questions, is_loaded)), bool(questions.get("exponentiate"))
    if not as_json:
        tables = (f"{title}\n{table.to_string(float_format='{:.5g}'.format)}" for title, table in answers.items())
        return "\n\n".join([str(fit.summary(**errors, exponentiate=is_ratio)), *tables])
    table = fit.table(**errors)
    found = {
        "family": fit.family.name,
        "names": fit.names,
        **{key: list(map(_finite, table[key].tolist())) for key in ("coef", "stderr", "p", "lower", "upper")},
        **{key: _finite(getattr(fit, key)) for key in _FIGURES},
        "status": fit.status,
        "converged": fit.converged,
        "iterations": len(fit.trace) - 1,
        "classes": fit.classes,
    }
    answers |= {"Ratios": fit.table(**errors, exponentiate=True)} if is_ratio else {}
    answers |= {
        name: own for name, own in (("Smooths", fit.smooths), ("Variances", fit.variance_components)) if len(own)
    }
    records = {title: own.reset_index().to_dict("records") for title, own in answers.items()}
    tables = {title: [{k: _finite(x) for k, x in row.items()} for row in rows] for title, rows in records.items()}  # type: ignore[assignment]
    return json.dumps(found | ({"tables": tables} if tables else {}), allow_nan=False, default=str)


def _finite(value: Any) -> Any:
    """Strict JSON has null for a number that does not exist."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _answers(
    fit: Fit, errors: dict[str, Any], asked: dict[str, Any], is_loaded: bool
) -> Iterator[tuple[str, pd.DataFrame]]:
    if "anova" in asked:
        yield "Tests of terms", fit.anova(test="wald" if is_loaded else None, **errors)
    if "test" in asked:
        tests = [fit.test(text, **errors) for text in asked["test"]]
        yield "Wald tests", pd.DataFrame([x[:3] for x in tests], list(asked["test"]), ["statistic", "df", "p"])
    if "profile" in asked:
        limits = fit.conf_int(method="profile", **errors)
        yield "Profile limits", pd.DataFrame(limits, fit.coefficients.index, ["lower", "upper"])
    if "estimate" in asked:
        yield "Estimates", fit.estimate(asked["estimate"], "profile" if "profile" in asked else "delta", **errors)
    if "effects" in asked:
        yield "Average marginal effects", fit.marginal_effects(**errors)
    for factor in asked.get("means", ()):
        yield f"Marginal means of {factor}", fit.marginal_means(factor, **errors)
        if "pairwise" in asked:
            yield f"Differences in {factor}", fit.marginal_means(factor, contrast="pairwise", **errors)

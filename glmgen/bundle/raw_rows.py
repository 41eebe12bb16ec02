"""What the templates need to score raw rows."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmgen.bundle import text
from glmgen.bundle.law import Law
from glmgen.bundle.terms.design import row_design
from glmgen.bundle.terms.fields import Field, Fields
from glmgen.bundle.trials import QUANTILE, Trial, trials
from glmgen.compiler.support import Support
from glmgen.distributions.dispersion import with_precision
from glmgen.errors import DataError
from glmgen.fitting.fit import Fit, estimate_of
from glmgen.inference.estimate import Estimate
from glmgen.inference.methods import Question
from glmgen.inference.prediction import needed_known

# The covariance is written out, and has the square of this many numbers.
_MOST_FOR_ERRORS = 500


@dataclass(frozen=True)
class RawRows:
    """
    Attributes:
        tables: The constants of `body`.
        body: Fills a row's entries of the design, and its offsets.
        helpers: The names that it calls.
        starts: Where each slot's entries begin, and where the last one's end.
        has_groups: Whether the body says, after the last entry, if the row has a new group.
        known: For each known symbol: its value, the condition that this is in its support, and the results
            ("mean", "quantiles") that need it.
        trials: The number of trials, if the response is a share.
        precision: The weight that divides the dispersion, and what its logarithm adds to the second predictor.
        aliases: The relations among the columns, as a compressed sparse row matrix, and their slack.
        covariance: The matrix or its root, and whether it is the root.
        lacks: Why there are no "errors", or no "quantiles".
    """

    fields: list[Field]
    tables: list[str]
    body: list[str]
    helpers: set[str]
    starts: list[int]
    has_groups: bool
    known: list[tuple[str, str, list[str]]]
    trials: str | None
    precision: tuple[str, float] | None
    aliases: tuple[Any, Any] | None
    covariance: tuple[Any, bool] | None
    lacks: dict[str, str]
    tests: list[Trial]
    tested_quantile: float = QUANTILE


def raw_rows(fit: Fit, law: Law, prefix: str, usual_known: Mapping[str, float]) -> RawRows:
    estimate, lacks = estimate_of(fit, "spreads"), {}
    recipe, fields = estimate.recipe, Fields(estimate, prefix)
    design = row_design(estimate, fields)
    offsets = dict(zip([name for name, x in recipe.offsets.items() if x is None], fields.arrays, strict=True))
    known = {name: fields.source(recipe.known[name], name) for name in law.family.known_names}
    weights = {name: fields.source(source, "weights") for name, source in recipe.weights.items()}
    precision = None
    if not estimate.answers(Question.DISTRIBUTION):
        lacks["quantiles"] = "a quasi family has no distribution"
    elif "precision" in weights and (factor := _precision_factor(estimate)) is None:
        lacks["quantiles"] = "the fit has weights, and its dispersion has no log link"
    elif "precision" in weights:
        precision = _spelt(weights["precision"]), factor or 0.0
    if reason := _why_no_errors(estimate):
        lacks["errors"] = reason
    arguments = {
        "known": {name: x for name, x in known.items() if isinstance(x, Field)},
        "offset": offsets,
        "weights": next((x for x in weights.values() if isinstance(x, Field)), None),
    }
    usual = {x: usual_known[name] for name, x in known.items() if isinstance(x, Field)}
    usual |= {x: 3.0 for x in weights.values() if isinstance(x, Field)}
    for_the_mean = needed_known(fit.family, "mean")
    return RawRows(
        fields.all,
        [table.replace("@", prefix) for table in design.code.tables],
        [line.replace("@", prefix) for line in design.code.lines],
        set(re.findall(r"@(\w+)\(", "".join(design.code.lines))),
        design.starts,
        design.has_groups,
        [
            (_spelt(known[x.name]), _contains(support), ["mean"] * (x.name in for_the_mean) + ["quantiles"])
            for x, support in law.family.known.items()
        ],
        _spelt(weights["trials"]) if "trials" in weights else None,
        precision,
        _aliases(estimate),
        None if "errors" in lacks else _covariance(estimate_of(fit, "covariance")),
        lacks,
        trials(fit, fields.all, arguments, usual),
    )


def _spelt(source: Field | float) -> str:
    return source.c if isinstance(source, Field) else text.number(source)


def _contains(support: Support) -> str:
    """Of a double named `value`."""
    if support.values:
        return " || ".join(f"value == {text.number(x)}" for x in support.values)
    low = f"value >{'=' * support.includes_low} {text.number(support.low)}"
    high = f"value <{'=' * (support.includes_high or support.has_open_end)} {text.number(support.high)}"
    return " && ".join([low, high, *["value == floor(value)"] * support.discrete])


def _covariance(estimate: Estimate) -> tuple[Any, bool]:
    assert estimate.covariance is not None
    is_kept, (matrix, root, *_) = np.isfinite(estimate.coef), estimate.covariance
    return np.where(is_kept & is_kept[:, None], matrix if root is None else root, 0.0), root is not None


def _precision_factor(estimate: Estimate) -> float | None:
    u, weights = np.array([[1.0, 0.5], [1.0, 2.0]]), np.array([2.0, 5.0])
    try:
        factors = (with_precision(estimate.family, u, weights) - u)[:, 1] / np.log(weights)
    except DataError:
        return None
    return round(float(factors[0]), 12) if np.isclose(factors[0], factors[1]) else None


def _why_no_errors(estimate: Estimate) -> str | None:
    if not estimate.answers(Question.ERRORS):
        return "an elastic net selects its coefficients"
    if not estimate.shown.all():
        return "those of absorbed or random effects need the training rows"
    if len(estimate.coef) > _MOST_FOR_ERRORS:
        return f"the model has over {_MOST_FOR_ERRORS} coefficients"
    return None if estimate.covariance or estimate.training else "the saved model has no covariance"


def _aliases(estimate: Estimate) -> tuple[Any, Any] | None:
    """A model of format version 1 does not say how its aliased columns are related."""
    if estimate.aliases is None or not estimate.aliases.relations.nnz:
        return None
    return estimate.aliases.relations.tocsr(), estimate.aliases.slack

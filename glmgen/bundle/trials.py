"""Raw rows for a bundle's self-test, with what `predict` gives for them."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmgen.bundle.terms.code import TIMES, as_double
from glmgen.bundle.terms.fields import Field
from glmgen.errors import GlmgenError
from glmgen.fitting.fit import Fit, estimate_of
from glmgen.formula.tree import Constant, inputs, walk
from glmgen.inference.estimate import Estimate, Spread

QUANTILE = 0.7310585786
_ROWS, _TRIES = 4, 300  # Most combinations of levels may be empty cells.


class Trial(NamedTuple):
    """`results` are the predictors, the parameters, the mean, its error and a quantile. Some may not be finite."""

    cells: list[Any]
    results: list[float]


def trials(fit: Fit, fields: list[Field], arguments: Mapping[str, Any], usual: Mapping[Field, float]) -> list[Trial]:
    """`arguments` are the `known`, `offset` and `weights` that are fields. `usual` has a value that suits some."""
    found, random = [], np.random.default_rng(0)
    for _ in range(_TRIES):
        row = {field: _drawn(estimate_of(fit), field, usual, random) for field in fields}
        with suppress(GlmgenError), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            results = _results(fit, row, arguments)
            if not np.isnan(results[:-3]).any():
                cells = [str(x) if field.is_text else as_double(x) for field, x in row.items()]
                found.append(Trial(cells, [float(f"{value:.14g}") for value in results]))
        if len(found) == _ROWS:
            break
    return found


def _results(fit: Fit, row: Mapping[Field, Any], arguments: Mapping[str, Any]) -> list[float]:
    data = pd.DataFrame({field.column: [value] for field, value in row.items()}, [0])
    given: dict[str, Any] = {
        key: {name: row[x] for name, x in own.items()} if isinstance(own, dict) else row[own]
        for key, own in arguments.items()
        if own
    }
    link = np.ravel(fit.predict(data, "link", **given))
    if not np.isfinite(link).all():
        return [np.nan] * 4
    parameters = np.ravel(fit.predict(data, "parameters", **given))
    rest = [np.nan] * 3
    with suppress(GlmgenError):
        rest[0] = fit.predict(data, **given)[0]
        if estimate_of(fit).shown.all():
            rest[1] = fit.predict(data, stderr=True, **given)[1][0]
    with suppress(GlmgenError):
        rest[2] = fit.quantile(QUANTILE, data, **given)[0]
    # A classical fit's link is its first predictor alone.
    return [*link, *np.full(len(parameters) - len(link), np.inf), *parameters, *rest]


def _drawn(estimate: Estimate, field: Field, usual: Mapping[Field, float], random: np.random.Generator) -> Any:
    spread = (estimate.spreads or {}).get(field.column)
    if field.levels:
        return field.levels[random.integers(len(field.levels))]
    if field.is_time and field.schema is not None:
        nodes = (node for terms in estimate.recipe.terms or () for node in terms.nodes if field.column in inputs(node))
        named = [x.value for node in nodes for x in walk(node) if isinstance(x, Constant)]
        first = next((as_double(x) for x in named if isinstance(x, TIMES)), 1.6e9)
        seconds = pd.Timedelta(seconds=int(first + random.integers(3_000_000)))
        time = pd.Timestamp(0, tz=field.schema.zone) + seconds
        return time if random.random() < 0.7 else seconds  # The model does not say whether it is a duration.
    if field in usual or not isinstance(spread, Spread):
        return "a" if field.is_text else usual.get(field, 1.0)
    value = (
        random.triangular(spread.low, spread.mean, spread.high)
        if spread.low < spread.mean < spread.high
        else spread.low
    )
    return float(round(value) if spread.low % 1 == spread.high % 1 == 0 else value)

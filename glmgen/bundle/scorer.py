"""What the templates need for a fit's scorers: the one of a design's columns, and the one of raw rows."""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from glmgen.bundle.law import Law, law_of
from glmgen.bundle.raw_rows import RawRows, raw_rows
from glmgen.distributions.distribution import distribution
from glmgen.errors import DataError, GlmgenError, GlmgenWarning, warn
from glmgen.fitting.fit import Fit, estimate_of
from glmgen.inference.estimate import FAR
from glmgen.inference.prediction import needed_known
from glmgen.model.family import Family

_TEST_ROWS, _TEST_COLUMNS = 4, 40


@dataclass(frozen=True)
class Scorer:
    """
    Attributes:
        coef: Of every column, absorbed and random ones too. An aliased column has 0.
        starts: Where each slot's columns begin, and where the last one's end.
        offsets: Each slot's constant offset.
        varying_offsets: In words, each offset that the caller must supply.
        known: Each known value if the fit had the same in every row, else NaN.
        needs_known: Whether the mean needs one that varied.
        far: The predictor of a row whose absorbed level has an infinite effect.
        tests: Columns by number, and known values, with the predictors, parameters and mean that Python gives.
        rows: None if the model cannot take raw rows.
    """

    names: list[tuple[str, str]]
    coef: list[float]
    starts: list[int]
    offsets: list[float]
    varying_offsets: list[str]
    known: list[float]
    needs_known: bool
    far: float | None
    law: Law
    tests: list[dict[str, Any]]
    rows: RawRows | None


def scorer(fit: Fit, prefix: str, example_known: tuple[float, ...]) -> Scorer:
    family, estimate, law = fit.family, estimate_of(fit), law_of(fit.family, prefix)
    recipe, coef = estimate.recipe, np.where(np.isnan(estimate.coef), 0.0, estimate.coef)
    sources = [recipe.offsets.get(name, 0.0) for name in family.parameter_names]
    offsets = [float(source) if isinstance(source, int | float) else 0.0 for source in sources]
    varying = [f"{name}: {x or 'an array'}" for name, x in recipe.offsets.items() if not isinstance(x, int | float)]
    for name, terms in zip(family.parameter_names, recipe.terms or (), strict=False):
        varying += [f"{name}: {variable.name}" for variable in terms.offsets]
    known = {name: x if isinstance(x := recipe.known[name], int | float) else np.nan for name in family.known_names}
    usual = {name: x if np.isnan(known[name]) else known[name] for name, x in zip(known, example_known, strict=True)}
    starts, rows = list(accumulate(recipe.widths, initial=0)), None
    if recipe.terms is not None:
        try:
            rows = raw_rows(fit, law, prefix, usual)
        except DataError as error:
            advice = "Compute that in a column before you fit, or make the design's columns in the host."
            warn(GlmgenWarning(f"the bundle has {prefix}predict but no {prefix}score: {error}. {advice}"))
    return Scorer(
        estimate.names, coef.tolist(), starts, offsets, varying, list(known.values()),
        any(np.isnan(known[name]) for name in needed_known(family, "mean")), FAR if np.isinf(coef).any() else None,
        law, _tests(family, coef, starts, offsets, usual), rows,
    )  # fmt: skip


def _tests(family: Family, coef: Any, starts: list[int], offsets: list[float], known: Any) -> list[dict[str, Any]]:
    """Columns that give predictors of about 1, whatever the coefficients' units."""
    law, tests, random = distribution(family), [], np.random.default_rng(0)
    columns = {name: np.array([value], float) for name, value in known.items()}
    for _ in range(_TEST_ROWS):
        x, u = dict[int, float](), np.array([offsets])
        for slot, (first, last) in enumerate(pairwise(starts)):
            chosen = np.sort(random.permutation(first + np.flatnonzero(np.isfinite(coef[first:last])))[:_TEST_COLUMNS])
            x |= {k: float(f"{random.uniform(0.2, 1.8) / (coef[k] * len(chosen) or 1):.3g}") for k in chosen.tolist()}
            u[0, slot] += sum(x[k] * coef[k] for k in chosen)
        try:
            mean = law.mean(u, columns)[0]
        except GlmgenError:
            mean = np.nan
        results = [float(f"{value:.14g}") for value in (*u[0], *law.parameters(u)[0], mean)]
        tests.append({"x": x or {0: 0.0}, "known": list(known.values()), "results": results})
    return tests

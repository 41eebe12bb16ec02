"""Estimated marginal means, and their contrasts."""

from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import TYPE_CHECKING, Any

import numpy as np

from glmgen.arrays import Array
from glmgen.data.rows import Rows
from glmgen.errors import DataError, RankWarning, warn
from glmgen.expander import Categorical
from glmgen.inference.estimate import Estimate
from glmgen.inference.intervals import confidence_limits
from glmgen.inference.prediction import needed_known
from glmgen.inference.quantities import chosen_quantities
from glmgen.inference.typical import Typical, columns_of, explanatory, part_of, require_terms
from glmgen.inference.uncertainty import Uncertainty
from glmgen.wording import suggestion

if TYPE_CHECKING:
    import pandas as pd


def marginal_means(
    errors: Uncertainty,
    by: str | Sequence[str],
    kind: str,
    contrast: str | None,
    at: Mapping[str, Any] | None,
    level: float,
) -> "pd.DataFrame":
    import pandas as pd

    estimate = errors.estimate
    typical, every = Typical(estimate, at), explanatory(estimate.recipe)
    names = ([by] if by in every else [part.strip() for part in by.split(":")]) if isinstance(by, str) else list(by)
    if contrast not in (None, "pairwise", "reference"):
        raise DataError(f"contrast must be None, 'pairwise' or 'reference', not {contrast!r}")
    for name in names or [""]:
        if name not in every:
            raise DataError(f"the model has no variable {name!r}. {suggestion(name, every)}")
        if name not in typical.factors and name not in (at or {}):
            raise DataError(f"{name} is a number, so give its values, as in at={{{name!r}: [1, 2]}}")
    cells = list(product(*(typical.values[name] for name in names)))
    index = (
        pd.MultiIndex.from_tuples(cells, names=names)
        if len(names) > 1
        else pd.Index([x for (x,) in cells], name=names[0])
    )
    matrix, u = _averaged(estimate, typical, names, len(cells))
    slots, tables = np.repeat(range(u.shape[1]), estimate.recipe.widths), {}
    for quantity in chosen_quantities(estimate, _rows(estimate, typical, kind, len(u)), kind):
        values, slopes = quantity.values(u), quantity.slopes(u)
        covariance = errors.of(np.nan_to_num(matrix * slopes[:, slots]))
        if contrast:
            tables[quantity.label] = _contrasts(errors, values, covariance, cells, contrast, level)
            continue
        stderr = np.sqrt(np.abs(covariance.diagonal())) + 0 * values
        tables[quantity.label] = table = errors.table(values, stderr, level, index)
        table[["lower", "upper"]] = confidence_limits(quantity, u, values, slopes, stderr, errors.margin(level))
    return pd.concat(tables, names=["class"]) if kind == "probabilities" else next(iter(tables.values()))


def _averaged(estimate: Estimate, typical: Typical, names: list[str], count: int) -> tuple[Array, Array]:
    """Each cell's row of the design, and its predictors. A term is averaged over its own variables alone."""
    recipe, shape = estimate.recipe, [len(typical.values[name]) for name in names]
    matrix, u = np.zeros((count, len(estimate.coef))), np.zeros((count, len(recipe.widths)))
    is_unseen = np.zeros(count, bool)

    def cells_of(columns: Sequence[str]) -> tuple[Any, Categorical]:
        frame, codes = typical.grid(list(dict.fromkeys([*names, *columns])))
        shares = np.full(frame.n_rows, count / frame.n_rows)
        return frame, Categorical(np.ravel_multi_index([codes[name] for name in names], shape), count, shares)

    for slot, (terms, parameter) in enumerate(zip(require_terms(recipe), estimate.family.parameter_names, strict=True)):
        for number in range(len(terms.terms)):
            part, (frame, cells) = part_of(recipe, slot, [number]), cells_of(columns_of(terms, number))
            built = part.terms.design(part.terms.values(frame)[0], frame.n_rows)
            matrix[:, part.places] = cells.cross(built.design)
            is_unseen |= built.unseen is not None and cells.rmatvec(built.unseen) > 0
        if terms.offsets:
            frame, cells = cells_of((own := part_of(recipe, slot, [], range(len(terms.offsets))).terms).inputs)
            u[:, slot] += cells.rmatvec(own.values(frame)[1])  # type: ignore[arg-type]
        if parameter in recipe.offsets:
            u[:, slot] += typical_source(typical, recipe.offsets[parameter], "offset")
    spans = np.repeat(range(u.shape[1]), recipe.widths)[:, None] == range(u.shape[1])
    u += (matrix * np.where(np.isfinite(estimate.coef), estimate.coef, 0.0)) @ spans
    is_unseen |= matrix[:, np.isinf(estimate.coef)].any(axis=1)
    if estimate.aliases is not None:
        is_unseen |= (np.abs(matrix @ estimate.aliases.relations) > estimate.aliases.slack + 1e-9).any(axis=1)
    if is_unseen.any():
        warn(
            RankWarning(f"{is_unseen.sum()} of the means average over cells that the rows cannot estimate, so are NaN")
        )
        u[is_unseen] = np.nan
    return matrix, u


def typical_source(typical: Typical, source: str | float | None, argument: str) -> float:
    if source is None:
        raise DataError(f"the fit's {argument} was an array, which has no typical value. Fit with a column's name.")
    return float(np.mean(typical.grid([source])[0][source].doubles(source))) if isinstance(source, str) else source


def _rows(estimate: Estimate, typical: Typical, kind: str, count: int) -> Rows:
    needed = needed_known(estimate.family, kind if kind in ("mean", "probabilities") else "link")
    known = {
        name: np.full(count, typical_source(typical, estimate.recipe.known[name], "known value")) for name in needed
    }
    return Rows(np.full(count, np.nan), known, [], range(count))


def _contrasts(
    errors: Uncertainty, values: Array, covariance: Array, cells: list[Any], kind: str, level: float
) -> "pd.DataFrame":
    """All pairs have Tukey's p-values and limits, and those with the first level have Šidák's."""
    import pandas as pd
    from scipy.stats import studentized_range

    if (count := len(cells)) < 2:
        raise DataError("a contrast needs at least two levels")
    a, b = np.transpose(
        list(combinations(range(count), 2)) if kind == "pairwise" else [(k, 0) for k in range(1, count)]
    )
    labels = [":".join(map(str, cell)) for cell in cells]
    gaps = values[a] - values[b]
    stderr = np.sqrt(np.abs(covariance[a, a] + covariance[b, b] - 2 * covariance[a, b])) + 0 * gaps
    table = errors.table(
        gaps,
        stderr,
        level,
        pd.Index([f"{labels[j]} - {labels[k]}" for j, k in zip(a, b, strict=True)], name="contrast"),
    )
    with np.errstate(all="ignore"):
        if kind == "pairwise" and count > 2:
            margin = studentized_range.ppf(level, count, errors.df) / np.sqrt(2)
            # Far out the quadrature's error exceeds the p-value, which lies between the plain one and Bonferroni's.
            tukey = studentized_range.sf(np.sqrt(2) * np.abs(gaps / stderr), count, errors.df)
            table["p"] = np.where(table.p < 1e-9, table.p * len(a), np.clip(tukey, table.p, table.p * len(a)))
        else:
            margin = errors.margin(level ** (1 / len(a)))
            table["p"] = -np.expm1(len(a) * np.log1p(-table.p))
    return table.assign(lower=gaps - margin * stderr, upper=gaps + margin * stderr)

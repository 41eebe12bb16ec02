"""Estimated marginal means, and their contrasts."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from glmgen.arrays import Array
from glmgen.data.rows import Rows
from glmgen.errors import DataError, RankWarning, warn
from glmgen.expander import Categorical
from glmgen.expander.memory import require_room
from glmgen.formula.roles import Role
from glmgen.inference.estimate import Estimate
from glmgen.inference.intervals import confidence_limits
from glmgen.inference.prediction import needed_known
from glmgen.inference.quantities import Quantity, chosen_quantities
from glmgen.inference.typical import Typical, columns_of, explanatory, name_of_array, part_of, require_terms
from glmgen.inference.uncertainty import Uncertainty
from glmgen.wording import suggestion

if TYPE_CHECKING:
    import pandas as pd

# Their covariance is dense, and their pairs are two million.
_MOST_MEANS = 2000
# Tukey's p is a double integral, so for more pairs than this it is interpolated between so many points.
_TUKEY_POINTS = 100
_SMALLEST_PLAIN_P = 1e-9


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
    _check_size(estimate, math.prod(len(typical.values[name]) for name in names))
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
        stderr = errors.roots(covariance.diagonal()) + 0 * values
        tables[quantity.label] = table = errors.table(values, stderr, level, index)
        table[["lower", "upper"]] = confidence_limits(quantity, u, values, slopes, stderr, errors.margin(level))
        if not _may_be_zero(estimate, kind, quantity):
            table["p"] = np.nan
            table.columns.name = "no p: it cannot be 0"
    return pd.concat(tables, names=["class"]) if kind == "probabilities" else next(iter(tables.values()))


def _check_size(estimate: Estimate, count: int) -> None:
    if count > _MOST_MEANS:
        raise DataError(f"there would be {count:,} means, and the limit is {_MOST_MEANS:,}. Name some levels in at=.")
    require_room(4 * count * len(estimate.coef), f"{count:,} means of {len(estimate.coef):,} coefficients")


def _may_be_zero(estimate: Estimate, kind: str, quantity: Quantity) -> bool:
    links = dict(zip(estimate.family.parameter_names, estimate.family.links.values(), strict=True))
    if kind in ("mean", "link", "probabilities"):
        return bool(quantity.low < 0 < quantity.high)
    return links[kind].name == "identity"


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
        for number in (k for k, term in enumerate(terms.terms) if term.role is not Role.RANDOM):
            part, (frame, cells) = part_of(recipe, slot, [number]), cells_of(columns_of(terms, number))
            built = part.terms.design(part.terms.values(frame)[0], frame.n_rows)
            matrix[:, part.places] = cells.cross(built.design)
            is_unseen |= built.unseen is not None and cells.rmatvec(built.unseen) > 0
        if terms.offsets:
            frame, cells = cells_of((own := part_of(recipe, slot, [], range(len(terms.offsets))).terms).inputs)
            u[:, slot] += cells.rmatvec(own.values(frame)[1])  # type: ignore[arg-type]
        if parameter in recipe.offsets:
            u[:, slot] += typical_source(typical, recipe.offsets[parameter], "offset", parameter)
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


def typical_source(typical: Typical, source: str | float | None, argument: str, key: str) -> float:
    if source is None:
        source = name_of_array(argument, key)
        if source not in typical.values:
            raise DataError(
                f"the fit's {argument}= was an array whose mean it does not hold. Fit with a column's name."
            )
    return float(np.mean(typical.grid([source])[0][source].doubles(source))) if isinstance(source, str) else source


def _rows(estimate: Estimate, typical: Typical, kind: str, count: int) -> Rows:
    needed = needed_known(estimate.family, kind if kind in ("mean", "probabilities") else "link")
    known = {
        name: np.full(count, typical_source(typical, estimate.recipe.known[name], "known", name)) for name in needed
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
    a, b = np.triu_indices(count, 1) if kind == "pairwise" else (np.arange(1, count), np.zeros(count - 1, np.intp))
    labels = [":".join(map(str, cell)) for cell in cells]
    gaps = values[a] - values[b]
    stderr = errors.roots(covariance[a, a] + covariance[b, b] - 2 * covariance[a, b]) + 0 * gaps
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
            tukey = _tukey(np.abs(gaps / stderr), count, errors)
            table["p"] = np.where(
                table.p < _SMALLEST_PLAIN_P, table.p * len(a), np.clip(tukey, table.p, table.p * len(a))
            )
        else:
            margin = errors.margin(level ** (1 / len(a)))
            table["p"] = -np.expm1(len(a) * np.log1p(-table.p))
    return table.assign(lower=gaps - margin * stderr, upper=gaps + margin * stderr)


def _tukey(statistics: Array, count: int, errors: Uncertainty) -> Array:
    from scipy.interpolate import CubicSpline
    from scipy.stats import studentized_range

    if len(statistics) <= _TUKEY_POINTS:
        return studentized_range.sf(np.sqrt(2) * statistics, count, errors.df)
    farthest = errors.margin(1 - _SMALLEST_PLAIN_P)
    grid = np.sinh(np.linspace(0, np.arcsinh(farthest / 4), _TUKEY_POINTS)) * 4
    logs = np.log(np.maximum(studentized_range.sf(np.sqrt(2) * grid, count, errors.df), errors.p(grid)))
    return np.minimum(np.exp(CubicSpline(grid, logs)(np.minimum(statistics, farthest))), 1.0)

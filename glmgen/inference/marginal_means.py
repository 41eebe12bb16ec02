"""Estimated marginal means, and their contrasts."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from glmgen.arrays import Array
from glmgen.data.rows import Rows
from glmgen.distributions.classes import has_class_logits
from glmgen.errors import DataError, RankWarning, warn
from glmgen.expander import Categorical
from glmgen.expander.memory import require_room
from glmgen.formula.roles import Role
from glmgen.inference.back_transform import on_the_responses_scale
from glmgen.inference.estimate import Estimate
from glmgen.inference.intervals import confidence_limits
from glmgen.inference.prediction import needed_known
from glmgen.inference.quantities import Quantity, chosen_quantities
from glmgen.inference.thresholds import link_name
from glmgen.inference.typical import Typical, columns_of, explanatory, name_of_array, part_of, require_terms
from glmgen.inference.uncertainty import Uncertainty
from glmgen.kernels.compiling import choose_backend
from glmgen.wording import suggestion

if TYPE_CHECKING:
    import pandas as pd

# Their covariance is dense, and their pairs are two million.
_MOST_MEANS = 2000
# Tukey's p is a double integral, so for more pairs than this it is interpolated between so many points.
_TUKEY_POINTS = 100
_SMALLEST_PLAIN_P = 1e-9


class Comparison(NamedTuple):
    """`contrast` is None for the means themselves."""

    contrast: str | None
    is_ratio: bool
    level: float

    @staticmethod
    def read(contrast: str | None, ratio: bool, level: float) -> "Comparison":
        if contrast not in (None, "pairwise", "reference"):
            raise DataError(f"contrast must be None, 'pairwise' or 'reference', not {contrast!r}")
        if ratio and contrast is None:
            raise DataError("ratio=True goes with contrast='pairwise' or 'reference'")
        return Comparison(contrast, bool(ratio), level)


def marginal_means(
    errors: Uncertainty,
    by: str | Sequence[str],
    within: str | Sequence[str] | None,
    kind: str,
    comparison: Comparison,
    at: Mapping[str, Any] | None,
) -> "pd.DataFrame":
    import pandas as pd

    estimate, level = errors.estimate, comparison.level
    typical = Typical(estimate, at)
    outer, inner = _read_factors(estimate, typical, by, within, at or {})
    names = [*outer, *inner]
    _check_size(estimate, math.prod(len(typical.values[name]) for name in names))
    index = _index(typical, names)
    matrix, u = _averaged(estimate, typical, names, len(index))

    if comparison.is_ratio and kind == "link":
        _require_a_log(estimate)
    is_undone = kind == "response" and kind not in estimate.family.parameter_names
    kind = "mean" if is_undone else kind
    slots, tables = np.repeat(range(u.shape[1]), estimate.recipe.widths), {}
    for quantity in chosen_quantities(estimate, _rows(estimate, typical, kind, len(u)), kind):
        quantity = on_the_responses_scale(quantity, estimate.recipe.response, u) if is_undone else quantity
        values, slopes = quantity.values(u), quantity.slopes(u)
        covariance = errors.of(np.nan_to_num(matrix * slopes[:, slots]))
        if comparison.contrast:
            if comparison.is_ratio and kind != "link":
                values, covariance = _as_logs(values, covariance)
            tables[quantity.label] = _contrasts_within(errors, values, covariance, typical, outer, inner, comparison)
            continue
        stderr = errors.roots(covariance.diagonal()) + 0 * values
        tables[quantity.label] = table = errors.table(values, stderr, level, index)
        table[["lower", "upper"]] = confidence_limits(quantity, u, values, slopes, stderr, errors.margin(level))
        if not _may_be_zero(estimate, kind, quantity):
            table["p"] = np.nan
            table.columns.name = "no p: it cannot be 0"
    return pd.concat(tables, names=["class"]) if kind == "probabilities" else next(iter(tables.values()))


def _read_factors(
    estimate: Estimate, typical: Typical, by: Any, within: Any, at: Mapping[str, Any]
) -> tuple[list[str], list[str]]:
    """Those that the others are compared within, and the others."""
    every = explanatory(estimate.recipe)

    def read(given: str | Sequence[str]) -> list[str]:
        if not isinstance(given, str):
            return list(given)
        return [given] if given in every else [part.strip() for part in given.split(":")]

    if isinstance(by, str) and by not in every and "|" in by and within is None:
        by, _, within = (part.strip() for part in by.partition("|"))
    outer, inner = [] if within is None else read(within), read(by) or [""]
    for name in (*inner, *outer):
        if name not in every:
            raise DataError(f"the model has no variable {name!r}. {suggestion(name, every)}")
        if name not in typical.factors and name not in at:
            raise DataError(f"{name} is a number, so give its values, as in at={{{name!r}: [1, 2]}}")
    if len({*outer, *inner}) < len(outer) + len(inner):
        raise DataError("a variable can stand only once among by= and within=")
    return outer, inner


def _index(typical: Typical, names: list[str]) -> "pd.Index":
    import pandas as pd

    if len(names) == 1:
        return pd.Index(typical.values[names[0]], name=names[0])
    return pd.MultiIndex.from_tuples(list(product(*(typical.values[name] for name in names))), names=names)


def _require_a_log(estimate: Estimate) -> None:
    """Only then is the exponential of a difference in the predictor a ratio of anything."""
    link = link_name(estimate.family, 0)
    is_of_classes = estimate.family.support.discrete and has_class_logits(estimate.family, choose_backend("auto"))
    if link.removeprefix("cumulative ") not in ("log", "logit", "cloglog") and not is_of_classes:
        raise DataError(f"with the {link} link, a difference is no log of a ratio. Give kind='response' for ratios.")


def _as_logs(values: Array, covariance: Array) -> tuple[Array, Array]:
    if (values <= 0).any():
        raise DataError(f"ratios need positive means, but one is {np.nanmin(values):.4g}")
    return np.log(values), covariance / np.nan_to_num(np.outer(values, values), nan=1.0)


def _contrasts_within(
    errors: Uncertainty,
    values: Array,
    covariance: Array,
    typical: Typical,
    outer: list[str],
    inner: list[str],
    comparison: Comparison,
) -> "pd.DataFrame":
    """Each level of the `outer` factors has its own family of contrasts, as in emmeans."""
    import pandas as pd

    cells, tables = list(product(*(typical.values[name] for name in inner))), []
    for first in range(0, len(values), len(cells)):
        own = slice(first, first + len(cells))
        tables.append(_contrasts(errors, values[own], covariance[own, own], cells, comparison))
    return pd.concat(tables, keys=list(_index(typical, outer)), names=outer) if outer else tables[0]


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
    errors: Uncertainty, values: Array, covariance: Array, cells: list[Any], comparison: Comparison
) -> "pd.DataFrame":
    """All pairs have Tukey's p-values and limits, and those with the first level have Šidák's."""
    import pandas as pd
    from scipy.stats import studentized_range

    kind, level, sign = comparison.contrast, comparison.level, "/" if comparison.is_ratio else "-"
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
        pd.Index([f"{labels[j]} {sign} {labels[k]}" for j, k in zip(a, b, strict=True)], name="contrast"),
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
    table = table.assign(lower=gaps - margin * stderr, upper=gaps + margin * stderr)
    if comparison.is_ratio:
        with np.errstate(over="ignore"):
            table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
        table["stderr"] *= table.estimate
    return table


def _tukey(statistics: Array, count: int, errors: Uncertainty) -> Array:
    from scipy.interpolate import CubicSpline
    from scipy.stats import studentized_range

    if len(statistics) <= _TUKEY_POINTS:
        return studentized_range.sf(np.sqrt(2) * statistics, count, errors.df)
    farthest = errors.margin(1 - _SMALLEST_PLAIN_P)
    grid = np.sinh(np.linspace(0, np.arcsinh(farthest / 4), _TUKEY_POINTS)) * 4
    logs = np.log(np.maximum(studentized_range.sf(np.sqrt(2) * grid, count, errors.df), errors.p(grid)))
    return np.minimum(np.exp(CubicSpline(grid, logs)(np.minimum(statistics, farthest))), 1.0)

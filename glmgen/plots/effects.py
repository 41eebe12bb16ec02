"""Pictures of what a fit predicts: its terms, its centiles and its survival curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmgen.arrays import Array
from glmgen.errors import DataError
from glmgen.fitting.fit import Fit
from glmgen.fitting.holder import errors_of, estimate_of
from glmgen.formula.roles import Role
from glmgen.inference.estimate import Estimate, Spread
from glmgen.inference.typical import (
    Typical,
    columns_of,
    explanatory,
    fitted_frame,
    part_of,
    reference_level,
    used_columns,
)
from glmgen.inference.uncertainty import Uncertainty
from glmgen.plots.figures import GUIDE, MOST_POINTS, new_figure, plain_legend
from glmgen.wording import suggestion

_POINTS, _SURFACE_POINTS, _MOST_PANELS, _MOST_CURVES = 200, 40, 24, 10


def terms(
    fit: Fit, names: Sequence[str] | None = None, *, level: float = 0.95, cov: str | None = None, cluster: Any = None
) -> Any:
    """Each term's share of its predictor, with a pointwise band. A term of two numbers is a contour map.

    A smooth is drawn as it was centred. Any other term is 0 where its numbers are at their means.
    """
    estimate = estimate_of(fit, "spreads", "covariance")
    Typical(estimate)
    every = {
        f"{estimate.family.parameter_names[slot]}." * (slot > 0) + name: (slot, number)
        for slot, own in enumerate(estimate.recipe.terms or ())
        for number, (name, term) in enumerate(zip(own.spans, own.terms, strict=False))
        if term.variables and term.role.is_in_coef
    }
    wanted = [names] if isinstance(names, str) else list(names or every)
    if unknown := [name for name in wanted if name not in every]:
        raise DataError(f"the model has no term {unknown[0]!r}. {suggestion(unknown[0], every)}")
    if not 0 < len(wanted) <= _MOST_PANELS:
        raise DataError(f"there are {len(wanted)} terms, but a picture holds 1 to {_MOST_PANELS}. Name some.")
    columns = min(len(wanted), 2 if len(wanted) == 4 else 3)
    rows, errors = -(-len(wanted) // columns), errors_of(fit, cov, cluster)
    figure, panels = new_figure(
        rows, columns, (0.5 + 3.7 * columns, 0.5 + 2.9 * rows), f"{fit.family.name}: terms, with {100 * level:g}% bands"
    )
    for axes, name in zip(panels, wanted, strict=False):
        _draw_term(axes, errors, *every[name], level)
        axes.set_title(name, parse_math=False, fontsize="medium")
    for axes in panels[len(wanted) :]:
        axes.remove()
    return figure


def _draw_term(axes: Any, errors: Uncertainty, slot: int, number: int, level: float) -> None:
    estimate, typical = errors.estimate, Typical(errors.estimate)
    part, own = part_of(estimate.recipe, slot, [number]), (estimate.recipe.terms or ())[slot]
    names = sorted(columns_of(own, number), key=lambda name: name in typical.factors)
    numbers = [name for name in names if name not in typical.factors]

    def design() -> Array:
        frame = typical.grid(names)[0]
        return part.terms.design(part.terms.values(frame)[0], frame.n_rows).design.dense_rows(0, frame.n_rows)

    centre, is_surface = design(), len(numbers) > 1 and own.terms[number].role is Role.SMOOTH and len(names) == 2
    is_surface |= len(numbers) == len(names) == 2
    for name in numbers[: 1 + is_surface]:
        low, _, high = typical.spreads[name]
        typical.values[name] = np.linspace(low, high, _SURFACE_POINTS if is_surface else _POINTS).tolist()
    matrix, x = design(), typical.values[names[0]]
    if numbers and own.terms[number].role is not Role.SMOOTH:
        matrix -= np.tile(centre, (len(matrix) // len(centre), 1))
    places = part.places[is_kept := ~np.isnan(estimate.coef[part.places])]
    values = (matrix[:, is_kept] @ estimate.coef[places]).reshape(len(x), -1)
    within = (estimate.shown.cumsum() - 1)[places]
    axes.set_xlabel(names[0], parse_math=False)
    if is_surface:
        axes.clabel(axes.contour(x, typical.values[names[1]], values.T, 10, linewidths=1), fontsize="x-small")
        axes.set_ylabel(names[1], parse_math=False)
        return
    variances = np.einsum(
        "nk,nk->n", matrix[:, is_kept] @ errors.covariance.matrix[np.ix_(within, within)], matrix[:, is_kept]
    )
    margins = errors.margin(level) * errors.roots(variances).reshape(values.shape)
    others = pd.MultiIndex.from_product([typical.values[name] for name in names[1:]] or [[""]])
    axes.axhline(0, **GUIDE)
    for k, (curve, margin, label) in enumerate(zip(values.T[:_MOST_CURVES], margins.T, others, strict=False)):
        label = ", ".join(f"{value:.3g}" if isinstance(value, float) else str(value) for value in label)
        if numbers:
            axes.fill_between(x, curve - margin, curve + margin, color=f"C{k}", alpha=0.18, linewidth=0)
            axes.plot(x, curve, color=f"C{k}", label=label)
        else:
            shift = 0.12 * (k - (min(len(others), _MOST_CURVES) - 1) / 2)
            axes.errorbar(np.arange(len(x)) + shift, curve, margin, fmt="o", markersize=4, label=label)
    if not numbers:
        axes.set_xticks(range(len(x)), map(str, x), parse_math=False, rotation=45 * (sum(len(str(v)) for v in x) > 36))
        axes.set_xlim(-0.5, len(x) - 0.5)
    if len(others) > 1:
        plain_legend(axes)
    link = list(estimate.family.links.values())[slot]
    axes.set_ylabel(f"{estimate.family.parameter_names[slot]} ({link.name} link)", parse_math=False)


def _typical_rows(estimate: Estimate, given: Mapping[str, Any]) -> pd.DataFrame:
    """Every combination of the values given, with other numbers at their means and factors at their references."""
    typical = Typical(estimate, given)
    for name in typical.factors - set(given):
        typical.values[name] = [reference_level(estimate.recipe, name, typical.values[name])]
    flags = [source for source in estimate.recipe.known.values() if isinstance(source, str) and source not in given]
    typical.values |= {
        name: [np.round(typical.values[name][0])]
        for name in flags
        if name in typical.spreads and name not in typical.factors and typical.spreads[name][0] % 1 == 0
    }
    frame = typical.grid([name for name in used_columns(estimate.recipe) if name in typical.values])[0]
    return pd.DataFrame({name: frame[name].to_series() for name in frame.names}, range(frame.n_rows))


def centiles(
    fit: Fit,
    along: str,
    q: Sequence[float] = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97),
    *,
    at: Mapping[str, Any] | None = None,
) -> Any:
    """Quantiles of the response along one variable, over the data. `at` gives a value for any other variable."""
    estimate = estimate_of(fit, "spreads")
    if not isinstance(spread := Typical(estimate).spreads.get(along), Spread):
        raise DataError(f"{along!r} is not a number of the model. {suggestion(along, explanatory(estimate.recipe))}")
    if any(np.size(value) != 1 for value in (at or {}).values()):
        raise DataError("at= needs one value for each variable")
    x = np.linspace(spread.low, spread.high, _POINTS)
    curves = fit.quantile(list(q), _typical_rows(estimate, {**(at or {}), along: x}), random=False)
    figure, (axes,) = new_figure(1, 1, (7, 4.6), f"{fit.family.name}: centiles")
    if (rows := estimate.training) is not None and rows.frame is not None:
        data, some = rows.whole.in_memory.data, slice(None, None, 1 + rows.whole.n_rows // MOST_POINTS)
        along_rows = fitted_frame(estimate.recipe, rows)[along].doubles(along)
        axes.plot(
            along_rows[some], (data.y / data.or_ones(data.trials))[some], ".", color="0.7", markersize=3, zorder=0
        )
    widest = np.nan_to_num(np.ptp(curves, axis=1)).argmax()  # Where the labels have the most room.
    for share, curve in zip(q, curves.T, strict=True):
        axes.plot(x, curve, color="C0", linewidth=2 if share == 0.5 else 1)
        axes.annotate(f" {100 * share:g}", (x[widest], curve[widest]), va="bottom", fontsize="x-small")
    axes.set_xlabel(along, parse_math=False)
    axes.set_ylabel(estimate.recipe.response, parse_math=False)
    return figure


def survival(
    fit: Fit, data: Any = None, *, by: str | None = None, times: Sequence[float] | None = None, level: float = 0.95
) -> Any:
    """Survival curves with pointwise bands: for each row of `data`, or for each level of `by` at typical values."""
    estimate = estimate_of(fit, "spreads")
    if data is None:
        if by is not None and by not in Typical(estimate).factors:
            raise DataError(f"by= must be a factor of the model. For a number such as {by!r}, give data= some rows.")
        data = _typical_rows(estimate, {} if by is None else {by: Typical(estimate).values[by]})
        labels = [f"{by} = {value}" for value in data[by]] if by else [""]
    else:
        data = pd.DataFrame(data)
        varied = [name for name in explanatory(estimate.recipe) if name in data and data[name].nunique() > 1]
        labels = [", ".join(f"{name} = {data[name].iloc[row]}" for name in varied) for row in range(len(data))]
    if not 0 < len(data) <= _MOST_CURVES:
        raise DataError(f"there are {len(data)} rows, but a picture holds 1 to {_MOST_CURVES} curves")
    if times is None:
        ends = fit.quantile([0.001, 0.95], data, random=False)
        low = fit.family.support.low
        times = np.linspace(low if np.isfinite(low) else np.nanmin(ends), np.nanmax(ends), 80).tolist()
    table = fit.survival(list(times), data, interval="confidence", level=level, random=False)
    figure, (axes,) = new_figure(1, 1, (7, 4.4), f"{fit.family.name}: survival, with {100 * level:g}% bands")
    for row, label in enumerate(labels):
        curve, _, lower, upper = table.to_numpy()[row].reshape(-1, 4).T
        axes.fill_between(times, lower, upper, color=f"C{row}", alpha=0.18, linewidth=0)
        axes.plot(times, curve, color=f"C{row}", label=label)
    if len(labels) > 1:
        plain_legend(axes)
    axes.set(ylim=(0, 1.02), ylabel="share above")
    axes.set_xlabel(estimate.recipe.response, parse_math=False)
    return figure

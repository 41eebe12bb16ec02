"""Pictures of what a fit predicts: its centiles and its survival curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmgen.errors import DataError
from glmgen.fitting.fit import Fit
from glmgen.fitting.holder import estimate_of
from glmgen.inference.estimate import Estimate, Spread
from glmgen.inference.typical import (
    Typical,
    explanatory,
    fitted_frame,
    reference_level,
    used_columns,
)
from glmgen.plots.figures import MOST_POINTS, new_figure, plain_legend
from glmgen.wording import suggestion

_POINTS, _MOST_CURVES = 200, 10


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

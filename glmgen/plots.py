"""Matplotlib pictures of fits and families. Each function gives a new Figure."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri

from glmgen.distributions.distribution import distribution
from glmgen.errors import DataError
from glmgen.fitting.fit import Fit
from glmgen.inputs.arguments import by_known_name, by_parameter, require_known
from glmgen.kernels.compiling import compile
from glmgen.model.catalogue import as_family
from glmgen.model.family import Family
from glmgen.optional import require

__all__ = ["base_function", "coefficients", "residuals", "trace"]

_MOST_POINTS, _MOST_TERMS = 5_000, 80
_GUIDE = {"color": "0.45", "linewidth": 0.8, "zorder": 1}


def trace(*fits: Any) -> Any:
    """The objective and the Newton decrement at each iteration, for one or more fits or solutions."""
    figure, (left, right) = _figure(1, 2, (9, 3.4), "Convergence")
    for fit in fits:
        values, decrements, _, methods = zip(*fit.trace, strict=True)
        style = {"marker": "o" if len(values) < 60 else None, "markersize": 4}
        left.plot(values, label=f"{methods[0]}: {fit.status}", **style)
        right.semilogy(np.maximum(decrements, 1e-30), **style)
    for axes, label in ((left, "objective"), (right, "Newton decrement")):
        axes.set(xlabel="iteration", ylabel=label)
        axes.xaxis.get_major_locator().set_params(integer=True)
    left.ticklabel_format(axis="y", useOffset=False)
    left.legend(frameon=False)
    return figure


def coefficients(fit: Fit, level: float = 0.95, *, cov: str | None = None, intercept: bool = False) -> Any:
    """Estimates with Wald intervals, in a panel for each parameter that has terms."""
    table = fit.table(cov, level=level)
    slopes = table[table.index.get_level_values("term") != "Intercept"]
    table = table if intercept or slopes.empty else slopes
    if not 0 < len(table) <= _MOST_TERMS:
        raise DataError(
            f"there are {len(table)} coefficients, but a picture holds 1 to {_MOST_TERMS}. Use fit.table()."
        )
    groups = list(table.groupby(level="parameter", sort=False))
    size, title = (7, 0.6 + 0.7 * len(groups) + 0.28 * len(table)), f"{fit.family.name}: {100 * level:g}% intervals"
    figure, panels = _figure(len(groups), 1, size, title, height_ratios=[len(rows) + 0.5 for _, rows in groups])
    for axes, (parameter, rows) in zip(panels, groups, strict=True):
        places, is_tested = np.arange(len(rows)), rows.stderr.notna()
        axes.axvline(0, **_GUIDE)
        axes.hlines(places, rows.lower, rows.upper)
        axes.plot(rows.coef.where(is_tested), places, "o", markersize=5)
        for place, value in zip(places[~is_tested], rows.coef[~is_tested], strict=True):
            cause = "aliased" if np.isnan(value) else f"{value:.3g}, no interval"
            axes.text(0.01, place, cause, transform=axes.get_yaxis_transform(), va="center", color="0.4")
        axes.set_yticks(places, rows.index.get_level_values("term"), parse_math=False)
        axes.set_ylim(len(rows) - 0.5, -0.5)
        link = list(fit.family.links.values())[fit.family.parameter_names.index(parameter)]
        axes.set_xlabel(f"{parameter} ({link.name} link)", parse_math=False)
    return figure


def residuals(fit: Fit, *, seed: int | None = 0) -> Any:
    """Quantile residuals, which are standard normal under the right model: by first predictor, and by rank."""
    values, predictors = fit.residuals("quantile", seed=seed), fit.predict(kind="link")
    predictors = predictors.reshape(len(values), -1)[:, 0]
    beyond = np.count_nonzero(np.isinf(values))
    edge = 1.05 * max(np.abs(values[np.isfinite(values)]).max(initial=0), 3)
    values, n = values.clip(-edge, edge), len(values)
    title = f"{fit.family.name}: quantile residuals" + f" ({beyond} beyond the range, drawn at its edge)" * bool(beyond)
    figure, (left, right) = _figure(1, 2, (9, 3.8), title)

    shown = np.random.default_rng(seed).permutation(n)[:_MOST_POINTS]
    left.plot(predictors[shown], values[shown], ".", markersize=3, alpha=0.5 if n > 500 else 1)
    bins = np.array_split(np.argsort(predictors), int(np.clip(n // 40, 1, 20)))
    centres, quantiles = [predictors[rows].mean() for rows in bins], (0.1, 0.5, 0.9)
    for q in quantiles:
        left.axhline(ndtri(q), **_GUIDE)
        left.plot(centres, [np.quantile(values[rows], q) for rows in bins], color="C1")
    left.set(ylabel="residual, with its 10%, 50% and 90% points")
    left.set_xlabel(f"predictor of {fit.family.parameter_names[0]}", parse_math=False)

    # Every rank in the tails, where a misfit shows, and a thinned set in between.
    ranks = np.unique(np.r_[:200, n - 200 : n, np.linspace(0, n - 1, _MOST_POINTS).astype(int)].clip(0, n - 1))
    lower, expected, upper = (ndtri(betaincinv(ranks + 1, n - ranks, q)) for q in (0.025, 0.5, 0.975))
    right.fill_between(expected, lower, upper, color="0.88", label="95% at each rank")
    right.plot(expected, expected, **_GUIDE)
    right.plot(expected, np.sort(values)[ranks], ".", markersize=3)
    right.set(xlabel="normal quantile", ylabel="sorted residual")
    right.legend(frameon=False, loc="upper left")
    return figure


def base_function(
    family: Family | str,
    y: float | Sequence[float] | None = None,
    *,
    known: Mapping[Any, float] | None = None,
    at: Mapping[Any, float] | None = None,
    span: tuple[float, float] = (-5, 5),
) -> Any:
    """f, g and h along each slot, for some responses. Red marks where the log-density is not concave.

    Args:
        y: The responses. The default is a low, a middle and a high one.
        known: A number for each known symbol.
        at: By parameter, the predictor at which a slot stays while another moves. The default is 0.
        span: The range of the predictor.
    """
    family = as_family(family)
    kernel, names, known = compile(family), family.parameter_names, require_known(family, by_known_name(family, known))
    held = np.array([by_parameter(family, at, "at").get(name, 0.0) for name in names])
    if y is None:
        rows = np.tile(np.where(np.isfinite(distribution(family).parameters(held[None])[0]), held, 0.5), (3, 1))
        typical = distribution(family).quantile([0.1, 0.5, 0.95], rows, known)
        typical = np.where(np.abs(typical) < 1e-9 * np.ptp(typical), 0.0, typical)
        y = family.support.classes(4) or [
            value if family.support.discrete else float(f"{value:.2g}") for value in typical
        ]
    line = np.linspace(*span, 400)
    figure, panels = _figure(len(names), 3, (11, 0.7 + 2.6 * len(names)), family.name)
    for slot, (name, row) in enumerate(zip(names, panels.reshape(-1, 3), strict=True)):
        u = np.where(np.arange(len(names)) == slot, line[:, None], held)
        alone = jointly = np.zeros(len(line), bool)
        for value in np.unique(y):
            f, g, h = kernel(u, value, known)
            for axes, curve in zip(row, (f, g[:, slot], h[:, slot, slot]), strict=True):
                axes.plot(line, curve, label=f"{family.response} = {value:g}")
            eigenvalues = np.linalg.eigvalsh(np.nan_to_num(h, posinf=0, neginf=0))
            jointly = jointly | (eigenvalues[:, -1] > 1e-9 * np.abs(eigenvalues).max(axis=1))
            alone = alone | (h[:, slot, slot] > 0)
        regions = ((alone, "C3", 0.18, "not concave"), (jointly & ~alone, "0.5", 0.12, "not jointly concave"))
        for axes, label in zip(row, ("f", "g", "h"), strict=True):
            for where, colour, alpha, meaning in (region for region in regions if region[0].any()):
                shading = {"color": colour, "alpha": alpha, "linewidth": 0, "label": meaning}
                axes.fill_between(line, 0, 1, where, transform=axes.get_xaxis_transform(), **shading)
            axes.axhline(0, **_GUIDE)
            axes.set(ylabel=label, xlim=span)
            axes.set_xlabel(f"predictor of {name}", parse_math=False)
        for text in row[0].legend(fontsize="small").get_texts():
            text.set_parse_math(False)
    return figure


def _figure(rows: int, columns: int, size: tuple[float, float], title: str, **options: Any) -> tuple[Any, Any]:
    pyplot = require("matplotlib.pyplot", "plots")
    figure, panels = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)
    figure.suptitle(title, parse_math=False)
    for axes in panels.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels.ravel()

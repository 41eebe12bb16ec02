"""Pictures of coefficients, and of how they were found."""

from typing import Any

import numpy as np
import pandas as pd

from glmgen.errors import DataError
from glmgen.fitting.fit import Fit
from glmgen.fitting.holder import estimate_of
from glmgen.fitting.paths import Path
from glmgen.formula.roles import Role
from glmgen.inference.thresholds import link_name
from glmgen.plots.figures import GUIDE, new_figure, plain_legend

_MOST_TERMS = 80


def trace(*fits: Any) -> Any:
    """The objective and the Newton decrement at each iteration, for one or more fits or solutions."""
    figure, (left, right) = new_figure(1, 2, (9, 3.4), "Convergence")
    for fit in fits:
        values, decrements, _, methods = zip(*fit.trace, strict=True)
        style = {"marker": "o" if len(values) < 60 else None, "markersize": 4}
        left.plot(values, label=f"{methods[0]}: {fit.status}", **style)
        right.semilogy(np.maximum(decrements, 1e-30), **style)
    for axes, label in ((left, "objective"), (right, "Newton decrement")):
        axes.set(xlabel="iteration", ylabel=label)
        axes.xaxis.get_major_locator().set_params(integer=True)
    left.ticklabel_format(axis="y", useOffset=False)
    figure.legend(frameon=False, loc="outside right upper", fontsize="small")
    return figure


def coefficients(
    fit: Fit,
    level: float = 0.95,
    *,
    cov: str | None = None,
    intercept: bool = False,
    cluster: Any = None,
    exponentiate: bool = False,
) -> Any:
    """Estimates with Wald intervals, in a panel for each parameter that has terms.

    With `exponentiate` they are odds ratios or relativities, and each factor's reference level is shown.
    """
    table = fit.table(cov, cluster=cluster, level=level)
    estimate = estimate_of(fit)
    table = table[~estimate.recipe.of_role(Role.SMOOTH)[estimate.shown]]
    if exponentiate:
        table = _with_references(fit, table)
        table[["coef", "lower", "upper"]] = np.exp(table[["coef", "lower", "upper"]].clip(-700, 700))
    slopes = table[table.index.get_level_values("term") != "Intercept"]
    table = table if intercept or slopes.empty else slopes
    if not 0 < len(table) <= _MOST_TERMS:
        raise DataError(
            f"there are {len(table)} coefficients, but a picture holds 1 to {_MOST_TERMS}. Use fit.table()."
        )
    groups = list(table.groupby(level="parameter", sort=False))
    size, title = (7, 0.6 + 0.7 * len(groups) + 0.28 * len(table)), f"{fit.family.name}: {100 * level:g}% intervals"
    figure, panels = new_figure(len(groups), 1, size, title, height_ratios=[len(rows) + 0.5 for _, rows in groups])
    for axes, (parameter, rows) in zip(panels, groups, strict=True):
        places, is_tested = np.arange(len(rows)), rows.stderr.notna()
        axes.axvline(float(exponentiate), **GUIDE)
        if exponentiate:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter("{x:g}" if rows.upper.max() < 8 * rows.lower.min() else "")
        axes.hlines(places, rows.lower, rows.upper)
        axes.plot(rows.coef.where(is_tested), places, "o", markersize=5)
        for place, value in zip(places[~is_tested], rows.coef[~is_tested], strict=True):
            cause = "aliased" if np.isnan(value) else f"{value:.3g}, no interval"
            axes.text(0.01, place, cause, transform=axes.get_yaxis_transform(), va="center", color="0.4")
        axes.set_yticks(places, rows.index.get_level_values("term"), parse_math=False)
        axes.set_ylim(len(rows) - 0.5, -0.5)
        link = link_name(fit.family, fit.family.parameter_names.index(parameter))
        axes.set_xlabel(f"{parameter} ({link} link{', as a ratio' * exponentiate})", parse_math=False)
    return figure


def _with_references(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """A row at 0 for the reference level of each factor that is a term of its own."""
    recipe, done = estimate_of(fit).recipe, 0
    parts: list[pd.DataFrame] = []
    for slot, term, _ in recipe.placed_terms:
        variable = (
            recipe.terms[slot].variables[term.variables[0]] if recipe.terms and len(term.variables) == 1 else None
        )
        if (
            variable
            and term.role is Role.FIXED
            and variable.codings
            and variable.codings.levels
            and term.blocks[0].factors[0][1]
        ):
            coding, parameter = variable.coding(True), fit.family.parameter_names[slot]
            if coding.columns and coding.names and -1 in coding.columns:
                name = f"{variable.name}: {variable.codings.levels[coding.columns.index(-1)]} (reference)"
                row = pd.DataFrame(
                    {"coef": 0.0, "stderr": 0.0},
                    pd.MultiIndex.from_tuples([(parameter, name)], names=table.index.names),
                )
                place = table.index.tolist().index((parameter, coding.names[0]))
                parts, done = [*parts, table.iloc[done:place], row], place
    return pd.concat([*parts, table.iloc[done:]])


def path(path: Path, labelled: int = 8) -> Any:
    """The coefficients along an elastic net's path, with the first to enter labelled; and any cross-validation."""
    moving = np.flatnonzero(
        [
            term != "Intercept" and own.any()
            for (_, term), own in zip(path.names, np.nan_to_num(path.coef.T), strict=True)
        ]
    )
    moving = moving[np.argsort((path.coef[:, moving] != 0).argmax(axis=0), kind="stable")]
    count, has_slots = 1 + (path.scores is not None), len({slot for slot, _ in path.names}) > 1
    figure, panels = new_figure(1, count, (1.5 + 4.5 * count, 4), "Elastic net")
    for rank, column in enumerate(moving[:500]):
        label = ".".join(path.names[column][not has_slots :])
        style = {"label": label, "zorder": 3} if rank < labelled else {"color": "0.75", "linewidth": 0.6}
        panels[0].plot(path.alphas, path.coef[:, column], **style)
    panels[0].set_ylabel("coefficient")
    if labelled and len(moving):
        plain_legend(panels[0])
    if path.scores is not None:
        mean, error = path.scores.T
        panels[1].fill_between(path.alphas, mean - error, mean + error, alpha=0.18, linewidth=0)
        panels[1].plot(path.alphas, mean)
        panels[1].set_ylabel("log score of held-out rows")
    for axes in panels:
        axes.set(xscale="log", xlabel="alpha")
        axes.invert_xaxis()
        for alpha, dashes in ((path.best_alpha, "-"), (path.sparse_alpha, ":")) if path.best_alpha else ():
            axes.axvline(alpha, linestyle=dashes, **GUIDE)
    return figure

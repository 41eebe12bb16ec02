"""Pictures that check a fit against its rows."""

from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri

from glmgen.errors import DataError
from glmgen.fitting.fit import Fit
from glmgen.fitting.holder import estimate_of
from glmgen.inference.methods import Question
from glmgen.model.features import seen_flag
from glmgen.plots.figures import GUIDE, MOST_POINTS, new_figure, plain_legend


def residuals(fit: Fit, *, seed: int | None = 0) -> Any:
    """Quantile residuals, which are standard normal under the right model: by first predictor, and by rank.

    A quasi family has no distribution, so it gets Pearson's, over the root of the dispersion.
    """
    kind = "Pearson" if not estimate_of(fit).answers(Question.DISTRIBUTION) else "quantile"
    values, predictors = fit.residuals(kind.lower(), seed=seed), fit.predict(kind="link")
    values = values / np.sqrt(fit.dispersion or 1.0) if kind == "Pearson" else values
    predictors = predictors.reshape(len(values), -1)[:, 0]
    beyond = np.count_nonzero(np.isinf(values))
    edge = 1.05 * max(np.abs(values[np.isfinite(values)]).max(initial=0), 3)
    values, n = values.clip(-edge, edge), len(values)
    title = f"{fit.family.name}: {kind} residuals" + f" ({beyond} beyond the range, drawn at its edge)" * bool(beyond)
    figure, (left, right) = new_figure(1, 2, (9, 3.8), title)

    shown = np.random.default_rng(seed).permutation(n)[:MOST_POINTS]
    left.plot(predictors[shown], values[shown], ".", markersize=3, alpha=0.5 if n > 500 else 1)
    bins = np.array_split(np.argsort(predictors), int(np.clip(n // 40, 1, 20)))
    centres, quantiles = [predictors[rows].mean() for rows in bins], (0.1, 0.5, 0.9)
    for q in quantiles:
        left.axhline(ndtri(q), **GUIDE)
        left.plot(centres, [np.quantile(values[rows], q) for rows in bins], color="C1")
    left.set(ylabel="residual, with its 10%, 50% and 90% points")
    left.set_xlabel(f"predictor of {fit.family.parameter_names[0]}", parse_math=False)

    # Every rank in the tails, where a misfit shows, and a thinned set in between.
    ranks = np.unique(np.r_[:200, n - 200 : n, np.linspace(0, n - 1, MOST_POINTS).astype(int)].clip(0, n - 1))
    lower, expected, upper = (ndtri(betaincinv(ranks + 1, n - ranks, q)) for q in (0.025, 0.5, 0.975))
    right.fill_between(expected, lower, upper, color="0.88", label="95% at each rank")
    right.plot(expected, expected, **GUIDE)
    right.plot(expected, np.sort(values)[ranks], ".", markersize=3)
    right.set(xlabel="normal quantile", ylabel="sorted residual")
    plain_legend(right)
    return figure


def rootogram(fit: Fit, most: int | None = None) -> Any:
    """The counts of each value up to `most`, hung from the expected ones. A bar that stops short of 0 is a lack."""
    support, data = fit.family.support, estimate_of(fit).local_rows("a rootogram").whole.in_memory.data
    if not support.discrete or seen_flag(fit.family) or data.trials is not None:
        raise DataError("a rootogram needs counts that are not censored, and are not a binomial glm's shares")
    top = min(int(np.quantile(data.y, 0.995)) + 1, int(data.y.min()) + 100) if most is None else most
    values = [v for v in support.values or range(int(max(support.low, data.y.min() - 1)), top + 1) if v <= support.high]
    expected = np.sqrt([data.observations @ fit.density(value) for value in values])
    observed = np.sqrt([data.observations @ (data.y == value) for value in values])
    figure, (axes,) = new_figure(1, 1, (7, 4), f"{fit.family.name}: hanging rootogram")
    axes.bar(
        values, observed, 0.85, expected - observed, color="0.82", edgecolor="0.5", linewidth=0.5, label="observed"
    )
    axes.plot(values, expected, "o-", color="C3", markersize=3, label="expected")
    axes.axhline(0, **GUIDE)
    axes.set_xlabel(estimate_of(fit).recipe.response, parse_math=False)
    axes.set_ylabel("square root of the number of rows")
    axes.xaxis.get_major_locator().set_params(integer=True)
    plain_legend(axes)
    return figure


def leverage(fit: Fit, labelled: int = 5) -> Any:
    """Each row's residual against its leverage, sized by Cook's distance. The most influential rows are labelled."""
    table, is_quasi = fit.influence(), not estimate_of(fit).answers(Question.DISTRIBUTION)
    values = fit.residuals("pearson") / np.sqrt(fit.dispersion or 1.0) if is_quasi else fit.residuals("quantile")
    values, distances = values.clip(-10, 10) if not is_quasi else values, table.cooks_distance.fillna(np.inf).to_numpy()
    order = np.argsort(-distances, kind="stable")
    shown = np.r_[order[: MOST_POINTS // 2], order[MOST_POINTS // 2 :: 1 + 2 * len(order) // MOST_POINTS]]
    figure, (axes,) = new_figure(1, 1, (7, 4.4), f"{fit.family.name}: influence, with areas by Cook's distance")
    sizes = 4 + 250 * np.minimum(distances / distances[np.isfinite(distances)].max(initial=1e-300), 1)
    axes.scatter(table.leverage.to_numpy()[shown], values[shown], sizes[shown], alpha=0.5, linewidths=0, clip_on=False)
    for row in order[:labelled]:
        place = table.leverage.iloc[row], values[row]
        axes.annotate(
            str(table.index[row]), place, (7, 5), textcoords="offset points", fontsize="small", parse_math=False
        )
    axes.axhline(0, **GUIDE)
    axes.set(xlabel="leverage", ylabel=f"{'Pearson' if is_quasi else 'quantile'} residual")
    axes.margins(0.08)  # The largest discs and their labels need the room.
    return figure

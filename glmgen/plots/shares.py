"""A picture of each term's share of its predictor."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmgen.arrays import Array
from glmgen.data.frame import Frame
from glmgen.data.reading import read_column
from glmgen.distributions.dispersion import for_the_mean
from glmgen.distributions.distribution import expected_base
from glmgen.errors import DataError
from glmgen.fitting.fit import Fit
from glmgen.fitting.holder import errors_of, estimate_of
from glmgen.formula.roles import Role
from glmgen.formula.tree import inputs
from glmgen.inference.estimate import Estimate
from glmgen.inference.thresholds import link_name
from glmgen.inference.typical import Typical, columns_of, fitted_frame, part_of, used_columns
from glmgen.inference.uncertainty import Uncertainty
from glmgen.plots.figures import GUIDE, MOST_POINTS, new_figure, plain_legend
from glmgen.wording import suggestion

_POINTS, _SURFACE_POINTS, _MOST_PANELS, _MOST_CURVES = 200, 40, 24, 10


def terms(
    fit: Fit,
    names: Sequence[str] | None = None,
    *,
    level: float = 0.95,
    cov: str | None = None,
    cluster: Any = None,
    residuals: bool = False,
) -> Any:
    """Each term's share of its predictor, with a pointwise band and a rug. A term of two numbers is a contour map.

    A smooth is drawn as it was centred, and one by a number as the coefficient of that number. Any other term is 0
    where its numbers are at their means. With `residuals`, a curve in one number gets its partial residuals.
    """
    estimate = estimate_of(fit, "spreads", "covariance")
    Typical(estimate)
    every = {
        (f"{estimate.family.parameter_names[slot]}.{name}" if slot else name): (slot, number)
        for slot, own in enumerate(estimate.recipe.terms or ())
        for number, (name, term) in enumerate(zip(own.spans, own.terms, strict=False))
        if term.variables and term.role.is_in_coef
    }
    wanted = [names] if isinstance(names, str) else list(names or every)
    if unknown := [name for name in wanted if name not in every]:
        raise DataError(f"the model has no term {unknown[0]!r}. {suggestion(unknown[0], every)}")
    if not 0 < len(wanted) <= _MOST_PANELS:
        raise DataError(f"there are {len(wanted)} terms, but a picture holds 1 to {_MOST_PANELS}. Name some.")

    errors, shown = errors_of(fit, cov, cluster), _shown_rows(estimate, residuals)
    drawn = [_Term(estimate, *every[name]) for name in wanted]
    title = f"{fit.family.name}: terms"
    if not all(term.is_surface for term in drawn):
        title += f", with {100 * level:g}% bands" + (" on the curves" if any(term.is_surface for term in drawn) else "")
    columns = min(len(wanted), 2 if len(wanted) == 4 else 3)
    rows = -(-len(wanted) // columns)
    figure, panels = new_figure(rows, columns, (1.0 + 3.7 * columns, 0.5 + 2.9 * rows), title)
    for axes, name, term in zip(panels, wanted, drawn, strict=False):
        if term.is_surface:
            _draw_surface(axes, term, shown)
        else:
            _draw_curves(axes, term, errors, level)
            _draw_rows(axes, term, shown)
        axes.set_xlabel(term.names[0], parse_math=False)
        axes.set_title(name, parse_math=False, fontsize="medium")
    for axes in panels[len(wanted) :]:
        axes.remove()
    return figure


class _Rows(NamedTuple):
    """Some of the fitted rows, with their working residuals in each slot if those were asked for."""

    frame: Frame
    residuals: Array | None


def _shown_rows(estimate: Estimate, with_residuals: bool) -> _Rows | None:
    rows = estimate.local_rows("a plot of partial residuals") if with_residuals else estimate.training
    if rows is None or (rows.frame is None and not with_residuals):
        return None
    model = rows.model.in_memory
    some = np.flatnonzero(model.weights > 0)[:: 1 + model.n_rows // MOST_POINTS]
    frame = fitted_frame(estimate.recipe, rows).take(some, used_columns(estimate.recipe))
    if not with_residuals:
        return _Rows(frame, None)
    # The score over the information. For an exponential family, that is the usual working residual.
    part = model.take(some)
    family = for_the_mean(estimate.family) if estimate.method.is_classical else estimate.family
    curvatures = part.replace(base=expected_base(family, rows.backend)).rows(rows.beta)[2]
    with np.errstate(all="ignore"):
        return _Rows(frame, -part.rows(rows.beta, 1)[1] / curvatures.diagonal(axis1=1, axis2=2))


class _Term:
    """A term on a grid of its columns' values.

    Attributes:
        names: Its columns, with the numbers first. One that only multiplies a smooth is `held` at 1, and is not listed.
    """

    def __init__(self, estimate: Estimate, slot: int, number: int) -> None:
        own = (estimate.recipe.terms or ())[slot]
        self.estimate, self.slot, self.typical = estimate, slot, Typical(estimate)
        self._part, term = part_of(estimate.recipe, slot, [number]), own.terms[number]
        self._is_smooth, self._columns = term.role is Role.SMOOTH, columns_of(own, number)

        by = own.variables[term.variables[-1]]
        is_by_a_number = self._is_smooth and len(term.variables) > 1 and not (by.codings and by.codings.levels)
        self.held = by.name if is_by_a_number else None
        names = inputs(own.variables[term.variables[0]].node) if is_by_a_number else self._columns
        self.names = sorted(names, key=lambda name: name in self.typical.factors)
        self.numbers = [name for name in self.names if name not in self.typical.factors]
        self.is_surface = len(self.numbers) == len(self.names) == 2

        self._is_kept = ~np.isnan(estimate.coef[self._part.places])
        self.places = self._part.places[self._is_kept]
        self._centre = self.design(self._grid())
        for name in self.numbers[: 1 + self.is_surface]:
            low, _, high = self.typical.spreads[name]
            count = _SURFACE_POINTS if self.is_surface else _POINTS
            self.typical.values[name] = np.linspace(low, high, count).tolist()
        self.x = self.typical.values[self.names[0]]

    def design(self, frame: Frame) -> Array:
        values = self._part.terms.values(frame)[0]
        if self.held:
            values[self._part.terms.terms[0].variables[-1]] = read_column(np.ones(frame.n_rows), self.held)
        return self._part.terms.design(values, frame.n_rows).design.dense_rows(0, frame.n_rows)[:, self._is_kept]

    def centred(self, matrix: Array) -> Array:
        if self._is_smooth or not self.numbers:
            return matrix
        return matrix - np.tile(self._centre, (len(matrix) // len(self._centre), 1))

    def on_grid(self) -> tuple[Array, Array]:
        """The design, and the values with a row for each of `x`."""
        matrix = self.centred(self.design(self._grid()))
        return matrix, (matrix @ self.estimate.coef[self.places]).reshape(len(self.x), -1)

    def _grid(self) -> Frame:
        for name in set(self._columns) - set(self.names):
            self.typical.values[name] = self.typical.values[name][:1]
        return self.typical.grid(list(dict.fromkeys([*self.names, *self._columns])))[0]


def _draw_surface(axes: Any, term: _Term, shown: _Rows | None) -> None:
    up = term.names[1]
    if shown is not None:
        axes.plot(
            *(shown.frame[name].doubles(name) for name in term.names), ".", color="0.6", markersize=2, clip_on=False
        )
    contours = axes.contour(term.x, term.typical.values[up], term.on_grid()[1].T, 10, linewidths=1, zorder=3)
    axes.clabel(contours, fontsize="x-small")
    axes.spines[["left", "bottom"]].set_position(("outward", 4))
    axes.set_ylabel(up, parse_math=False)


def _draw_curves(axes: Any, term: _Term, errors: Uncertainty, level: float) -> None:
    estimate, x = term.estimate, term.x
    matrix, values = term.on_grid()
    within = (estimate.shown.cumsum() - 1)[term.places]
    variances = np.einsum("nk,nk->n", matrix @ errors.covariance.matrix[np.ix_(within, within)], matrix)
    margins = errors.margin(level) * errors.roots(variances).reshape(values.shape)
    others = pd.MultiIndex.from_product([term.typical.values[name] for name in term.names[1:]] or [[""]])

    axes.axhline(0, **GUIDE)
    for k, (curve, margin, label) in enumerate(zip(values.T[:_MOST_CURVES], margins.T, others, strict=False)):
        label = ", ".join(f"{value:.3g}" if isinstance(value, float) else str(value) for value in label)
        if term.numbers:
            axes.fill_between(x, curve - margin, curve + margin, color=f"C{k}", alpha=0.18, linewidth=0)
            axes.plot(x, curve, color=f"C{k}", label=label)
        else:
            shift = 0.12 * (k - (min(len(others), _MOST_CURVES) - 1) / 2)
            axes.errorbar(np.arange(len(x)) + shift, curve, margin, fmt="o", markersize=4, label=label)
    if not term.numbers:
        is_crowded = sum(len(str(level)) for level in x) > 36
        axes.set_xticks(range(len(x)), map(str, x), parse_math=False, rotation=45 if is_crowded else 0)
        axes.set_xlim(-0.5, len(x) - 0.5)
    if len(others) > 1:
        plain_legend(axes)
    predictor = f"{estimate.family.parameter_names[term.slot]} ({link_name(estimate.family, term.slot)} link)"
    axes.set_ylabel(f"{predictor} per {term.held}" if term.held else predictor, parse_math=False)


def _draw_rows(axes: Any, term: _Term, shown: _Rows | None) -> None:
    """The rug, and any partial residuals."""
    if shown is None or not term.numbers:
        return
    x = shown.frame[term.names[0]].doubles(term.names[0])
    if shown.residuals is not None and len(term.names) == 1 and not term.held:
        share = term.centred(term.design(shown.frame)) @ term.estimate.coef[term.places]
        axes.scatter(x, share + shown.residuals[:, term.slot], 6, "0.5", linewidths=0, zorder=0.5)
    axes.margins(y=0.08)  # The rug needs the room.
    axes.vlines(x, 0, 0.025, color="0.2", linewidth=0.5, transform=axes.get_xaxis_transform())

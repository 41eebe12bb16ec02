"""A fit's summary, as text and as HTML."""

import math
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from glmgen.inference.estimate import STATISTICS, Estimate, Kind
from glmgen.model.features import has_kinks
from glmgen.pickling import recorded_fields
from glmgen.solve.status import describe_status
from glmgen.templating import render
from glmgen.wording import counted, joined

if TYPE_CHECKING:
    import pandas as pd

_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_MOST_NAMES = 8


@dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or show it in a notebook."""

    title: str
    header: list[str]
    slots: list[tuple[str, list[list[str]]]]
    figures: list[str]
    notes: list[str]

    __reduce__ = recorded_fields

    def __str__(self) -> str:
        every_row = [self.header, *(row for _, rows in self.slots for row in rows)]
        widths = [max(map(len, column)) for column in zip(*every_row, strict=True)]

        def line(row: list[str]) -> str:
            numbers = (cell.rjust(width + 2) for cell, width in zip(row[1:-1], widths[1:-1], strict=True))
            return f"{row[0].ljust(widths[0])}{''.join(numbers)} {row[-1]}".rstrip()

        lines = [self.title]
        for heading, rows in self.slots:
            lines += ["", heading, line(self.header), *map(line, rows)]
        return "\n".join([*lines, "", *self.figures, *(textwrap.fill(note, 100) for note in self.notes)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return render("html/fit.html.j2", summary=self)


def summarise(fit: Estimate, table: "pd.DataFrame", source: str, is_clustered: bool) -> Summary:
    """`fit` has its statistics, and `source` is the kind of the covariance behind the table."""
    recipe, letter = fit.recipe, table.columns[2]
    slots, first = [], 0
    for slot, (symbol, link) in enumerate(fit.family.links.items()):
        span, first = slice(first, first + recipe.widths[slot]), first + recipe.widths[slot]
        rows = [_cells(name[1], *row) for name, row in zip(fit.names[span], table.to_numpy()[span], strict=True)]
        formula = "" if recipe.terms is None else f": {recipe.terms[slot].text}"
        if rows:
            slots.append((f"{symbol} ({link.name} link){formula}", rows))
    kind = "Classical GLM" if fit.kind.is_classical else fit.kind.capitalize()
    dropped = f" ({counted(fit.n_dropped, 'row')} with missing values dropped)" if fit.n_dropped else ""
    title = (
        f"{kind}: {'quasi-' * (fit.kind is Kind.QUASI)}{fit.family.name}, {counted(fit.nobs, 'observation')}{dropped}"
    )
    errors = f"{source} information" if source.islower() else f"{'clustered ' * is_clustered}sandwich ({source})"
    if has_kinks(fit.family) and source != "expected":
        errors += ". The log-density has a kink, so its curvature is estimated by a normal kernel on the rows near it"
    notes = [f"Standard errors: {errors}.", *_class_note(fit), *aliased_note(fit), outcome(fit), *maxima_note(fit)]
    header = ["", "Estimate", "Std. Error", f"{letter} value", f"Pr(>|{letter}|)", "2.5%", "97.5%", ""]
    return Summary(title, header, slots, _figures(fit), notes)


def _cells(term: str, coef: float, error: float, statistic: float, p: float, lower: float, upper: float) -> list[str]:
    if math.isnan(error):
        return [term, "aliased" if math.isnan(coef) else f"{coef:#.6g}", *"-----", ""]
    stars = next((mark for level, mark in _STARS if p < level), "")
    shown_p = "<2e-16" if p < 2e-16 else f"{p:.3g}"
    return [term, f"{coef:#.6g}", f"{error:#.5g}", f"{statistic:.2f}", shown_p, f"{lower:#.4g}", f"{upper:#.4g}", stars]


def _figures(fit: Estimate) -> list[str]:
    figures, (dispersion, deviance, null_deviance) = [], map(fit.statistics.get, STATISTICS)
    if not math.isnan(fit.loglik):
        figures.append(f"Log-likelihood {fit.loglik:.3f}   AIC {fit.aic:.2f}   BIC {fit.bic:.2f}")
    if deviance is not None:
        df = fit.nobs - np.count_nonzero(~np.isnan(fit.coef[: fit.recipe.widths[0]]))
        null = "" if null_deviance is None else f"   Null deviance {_figure(null_deviance)}"
        figures.append(f"Deviance {_figure(deviance)} on {df:,.10g} degrees of freedom{null}")
    if (fit.kind.estimates_dispersion or len(fit.family.links) > 1) and dispersion is not None:
        figures.append(f"Dispersion {dispersion:.6g} ({'Pearson' if fit.kind.is_classical else 'maximum likelihood'})")
    return figures


def _figure(value: float) -> str:
    return f"{value:.2f}" if 100 <= value < 1e12 else f"{value:.5g}"


def _class_note(fit: Estimate) -> list[str]:
    classes, response = fit.recipe.classes, fit.recipe.response
    if classes is None:
        return []
    if len(classes) == 2:
        return [f"The event is {response} = {classes[1]!r}, against {classes[0]!r}."]
    return [f"The classes of {response}, in order: {', '.join(map(repr, classes))}."]


def _terms(fit: Estimate, places: Iterable[int]) -> str:
    is_one_slot = np.count_nonzero(fit.recipe.widths) == 1
    names = [term if is_one_slot else f"{term} (of {slot})" for slot, term in (fit.names[place] for place in places)]
    return joined(names, _MOST_NAMES)


def aliased_note(fit: Estimate) -> list[str]:
    if not len(aliased := np.flatnonzero(np.isnan(fit.coef))):
        return []
    is_wide = max(fit.recipe.widths) > fit.nobs
    cause = "There are more columns than rows" if is_wide else "Each is a combination of the columns before it"
    return [f"Aliased, with the coefficient NaN: {_terms(fit, aliased)}. {cause}. Remove columns, or give prior=."]


def maxima_note(fit: Estimate) -> list[str]:
    if not fit.lower_maxima:
        return []
    gaps = joined([f"{gap:.3g}" for gap in fit.lower_maxima], _MOST_NAMES)
    return [f"Other starts found different maxima, lower by {gaps}. This is the highest that was found."]


def outcome(fit: Estimate) -> str:
    """How the fit ended, and what to do about it."""
    terms = _terms(fit, fit.at_edge)
    if fit.status == "separated":
        return (
            f"Separation: the data are predicted ever better as the coefficients of {terms} go to infinity, so their "
            "values are arbitrary and their tests are withheld. Remove or merge those terms, give prior=, or use "
            "profile intervals."
        )
    if fit.status == "boundary" and terms:
        return (
            f"The maximum is on the boundary of a parameter's range, so the tests of {terms} are withheld. Try a "
            "simpler family or another link, or give prior=."
        )
    return (
        describe_status(fit.status, len(fit.trace) - 1)
        + " The log-likelihood is concave, so this maximum is the global one." * fit.is_global
    )

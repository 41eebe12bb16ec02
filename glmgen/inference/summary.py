"""A fit's summary, as text and as HTML."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from glmgen.distributions.classes import has_class_logits
from glmgen.distributions.distribution import distribution
from glmgen.formula.roles import Role
from glmgen.inference.criterion import criterion_of
from glmgen.inference.estimate import Estimate
from glmgen.inference.groups import name_of_test
from glmgen.inference.methods import Conventions, Question
from glmgen.inference.notes import aliased_note, class_note, maxima_note, outcome
from glmgen.inference.thresholds import link_name, thresholds
from glmgen.inference.uncertainty import Uncertainty, coefficient_table
from glmgen.kernels.compiling import choose_backend
from glmgen.model.exponential import exponential_form, is_least_squares
from glmgen.model.features import has_kinks, is_loss
from glmgen.pickling import recorded_fields
from glmgen.templating import render
from glmgen.wording import counted

_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_OWN_SCALE = ["", "Estimate", "Std. Error", "2.5%", "97.5%", ""]
Table = tuple[str, list[str], list[list[str]]]


@dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or show it in a notebook."""

    title: str
    header: list[str]
    slots: list[tuple[str, list[list[str]]]]
    figures: list[str]
    notes: list[str]
    # Further tables, each with a heading, a header and rows.
    tables: Sequence[tuple[str, list[str], list[list[str]]]] = ()

    __reduce__ = recorded_fields

    @property
    def every_table(self) -> list[tuple[str, list[str], list[list[str]]]]:
        return [*((heading, self.header, rows) for heading, rows in self.slots), *self.tables]

    def __str__(self) -> str:
        lines = [self.title]
        for heading, header, rows in self.every_table:
            alike = [row for _, own, rows in self.every_table if own == header for row in rows]
            widths = [max(map(len, column)) for column in zip(header, *alike, strict=True)]
            lines += ["", heading, *(_line(row, widths) for row in (header, *rows))]
        return "\n".join([*lines, "", *self.figures, *(textwrap.fill(note, 100) for note in self.notes)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return render("html/fit.html.j2", summary=self)


def _line(row: list[str], widths: list[int]) -> str:
    numbers = (cell.rjust(width + 2) for cell, width in zip(row[1:-1], widths[1:-1], strict=True))
    return f"{row[0].ljust(widths[0])}{''.join(numbers)} {row[-1]}".rstrip()


def shown_statistics(fit: Estimate) -> list[str]:
    """Deviances are shown only where their difference is a test's statistic, or a share of them is a smooth's."""
    is_exponential = len(fit.family.links) == 1 and exponential_form(fit.family) is not None
    has_deviances = fit.method.is_classical or is_exponential or (fit.smooths and not is_loss(fit.family))
    shown = ["dispersion", "events", "censored", "at_masses"]
    shown += ["deviance", "null_deviance"] if has_deviances else ["null_loglik"]
    return [*shown, "null_df"] if fit.method.is_classical and is_least_squares(fit.family) else shown


def summarise(errors: Uncertainty, exponentiate: bool) -> Summary:
    fit, table = errors.estimate, coefficient_table(errors, 0.95, exponentiate)
    recipe, letter, parameters = fit.recipe, table.columns[2], fit.family.parameter_names
    cuts, constants, slots = thresholds(fit), _constant_slots(fit), []
    has_logits = fit.family.support.discrete and has_class_logits(fit.family, choose_backend("auto"))
    classes = recipe.classes or [f"{code:g}" for code in fit.family.support.classes()]
    for slot, name in enumerate(parameters):
        own = [(term, row) for (of, term), row in zip(fit.shown_names, table.to_numpy(), strict=True) if of == name]
        rows = [_cells(term, *row) for term, row in own if not (cuts and term == "Intercept")]
        heading = (
            f"{name} ({classes[slot + 1]} against {classes[0]})"
            if has_logits
            else f"{name} ({link_name(fit.family, slot)} link)"
        )
        rows = [row for row, is_kept in zip(rows, _are_fixed(fit, slot, len(rows)), strict=True) if is_kept]
        if rows and (has_logits or slot not in constants):
            slots.append((heading + ("" if recipe.terms is None else f": {recipe.terms[slot].text}"), rows))
    tables = list(_penalty_tables(errors))
    if cuts:
        stderr = (
            np.full(len(cuts[1]), np.nan)
            if not fit.answers(Question.ERRORS) or fit.at_edge
            else errors.stderr_of(cuts[2])
        )
        limits = errors.table(cuts[1], stderr, 0.95, cuts[0])
        tables.insert(0, ("Thresholds", _OWN_SCALE, [_plain(*row[:5]) for row in limits.itertuples()]))
    elif constants and not has_logits:
        tables.insert(0, ("Constant parameters", _OWN_SCALE, _on_own_scale(errors, constants)))
    tables += _sums_of_squares(errors)
    notes = [*_source(errors), *fit.remarks, *class_note(fit), *aliased_note(fit), outcome(fit), *maxima_note(fit)]
    tests = [f"{letter} value", f"Pr(>|{letter}|)"]
    header = ["", "exp(coef)" if exponentiate else "Estimate", "Std. Error", *tests, "2.5%", "97.5%", ""]
    return Summary(_title(fit), header, slots, _figures(fit), notes, tables)


def _are_fixed(fit: Estimate, slot: int, count: int) -> list[bool]:
    """Of a slot's last shown columns. A smooth's are left to its own table."""
    slots = np.repeat(range(len(fit.recipe.widths)), fit.recipe.widths)
    return (~fit.recipe.of_role(Role.SMOOTH))[fit.shown & (slots == slot)].tolist()[-count:] if count else []


def _title(fit: Estimate) -> str:
    title = "Classical GLM" if fit.method.is_classical else fit.method.title
    events = "" if (count := fit.statistics.get("events")) is None else f", {counted(count, 'event')}"
    if censored := fit.statistics.get("censored"):
        events += f", {censored:,.10g} censored"
    dropped = f" ({counted(fit.n_dropped, 'row')} with missing values dropped)" if fit.n_dropped else ""
    family = f"quasi-{fit.family.name}" if fit.method.conventions is Conventions.QUASI else fit.family.name
    return f"{title}: {family}, {counted(fit.nobs, 'observation')}{events}{dropped}"


def _source(errors: Uncertainty) -> list[str]:
    kind, clusters = errors.kind, errors.clusters
    if not errors.estimate.answers(Question.ERRORS):
        return ["The coefficients are shrunk and selected, so they have no standard errors and no tests."]
    text = (
        f"{kind} information"
        if kind.islower()
        else f"{'clustered ' * bool(clusters)}sandwich ({kind.removesuffix('-t')})"
    )
    text += f", {' and '.join(f'{count:,}' for count in clusters)} clusters" * bool(clusters)
    text += f", with t on {errors.df:g} degrees of freedom" * kind.endswith("-t")
    if has_kinks(errors.estimate.family) and kind != "expected":
        text += ". The log-density has a kink, so its curvature is estimated by a normal kernel on the rows near it"
    return [f"Standard errors: {text}."]


def _constant_slots(fit: Estimate) -> list[int]:
    """Those after the first whose parameter is one number."""
    recipe, names = fit.recipe, fit.family.parameter_names
    return [
        slot
        for slot in range(1, len(names))
        if recipe.constant[slot]
        and recipe.widths[slot] == 1
        and names[slot] not in recipe.offsets
        and not (recipe.terms and recipe.terms[slot].offsets)
    ]


def _on_own_scale(errors: Uncertainty, slots: list[int]) -> list[list[str]]:
    """The limits are those of the predictor. A test that it is 0 would mean nothing, so there is none."""
    fit, rows = errors.estimate, []
    law, stderr = distribution(fit.family), errors.stderr
    for slot in slots:
        place = fit.shown_names.index((name := fit.family.parameter_names[slot], "Intercept"))
        points = fit.shown_coef[place] + np.nan_to_num(stderr[place]) * errors.margin(0.95) * np.array([0, -1, 1])
        u = np.repeat(points[:, None], len(fit.family.links), axis=1)
        value, *limits = law.parameters(u)[:, slot]
        rows.append(_plain(name, value, abs(law.parameter_slopes(u)[0, slot]) * stderr[place], *sorted(limits)))
    return rows


def _penalty_tables(errors: Uncertainty) -> Iterator[Table]:
    fit = errors.estimate
    if fit.smooths:
        smooths = errors.smooths()
        rows = [[x.name, f"{x.edf:.3f}", f"{x.test[0]:.4g}", f"{x.statistic:.2f}", *_p(x.test[2])] for x in smooths]
        yield "Smooths, with approximate tests", ["", "edf", "Ref. df", name_of_test(smooths), "p", ""], rows
    if fit.variances:
        rows = []
        for x in fit.variances:
            name = f"{x.parameter}." * (x.parameter != fit.family.parameter_names[0]) + f"{x.term} | {x.group}"
            figures = ["-" if math.isnan(value) else f"{value:#.4g}" for value in (x.sd, x.lower, x.upper)]
            rows.append([name, *figures, " ".join(f"{value:.2f}" for value in x.correlations), ""])
        yield "Random effects", ["", "Std. Dev.", "2.5%", "97.5%", "Corr." * any(row[4] for row in rows), ""], rows


def _sums_of_squares(errors: Uncertainty) -> list[Table]:
    """Of least squares, with the F test of all the terms. That holds only for the fit's own errors."""
    fit = errors.estimate
    residual, total, null_df = map(fit.statistics.get, ("deviance", "null_deviance", "null_df"))
    if "null_df" not in shown_statistics(fit) or not (residual and total and null_df) or fit.method.edf is not None:
        return []
    if not 0 < fit.df_resid < null_df:
        return []
    df, explained = null_df - fit.df_resid, total - residual
    ratio = (explained / df) / (residual / fit.df_resid)
    test = [f"{ratio:.5g}", *_p(fdtrc(df, fit.df_resid, max(ratio, 0)))] if errors.is_own else ["-", "-", ""]
    rows = [
        ["Model", f"{df:,.10g}", _figure(explained), _figure(explained / df), *test],
        ["Residual", f"{fit.df_resid:,.10g}", _figure(residual), _figure(residual / fit.df_resid), "", "", ""],
    ]
    return [("Sums of squares", ["", "df", "Sum Sq", "Mean Sq", "F", "p", ""], rows)]


def _plain(name: str, value: float, error: float, lower: float, upper: float) -> list[str]:
    return [
        name,
        f"{value:#.6g}",
        *("---" if math.isnan(error) else (f"{error:#.5g}", f"{lower:#.4g}", f"{upper:#.4g}")),
        "",
    ]


def _p(p: float) -> list[str]:
    return ["<2e-16" if p < 2e-16 else f"{p:.3g}", next((mark for level, mark in _STARS if p < level), "")]


def _cells(term: str, coef: float, error: float, statistic: float, p: float, lower: float, upper: float) -> list[str]:
    if math.isnan(error):
        return [term, "aliased" if math.isnan(coef) else f"{coef:#.6g}", *"-----", ""]
    shown_p, stars = _p(p)
    return [term, f"{coef:#.6g}", f"{error:#.5g}", f"{statistic:.2f}", shown_p, f"{lower:#.4g}", f"{upper:#.4g}", stars]


def _figures(fit: Estimate) -> list[str]:
    figures, statistics = [], {name: fit.statistics.get(name) for name in shown_statistics(fit)}
    dispersion, deviance, null_deviance, null_loglik = map(
        statistics.get, ("dispersion", "deviance", "null_deviance", "null_loglik")
    )
    if at_masses := statistics["at_masses"]:
        figures.append(f"Censored at a limit, or at another point mass: {counted(at_masses, 'observation')}")
    if not math.isnan(fit.loglik):
        is_restricted = criterion_of(fit).likelihood == "restricted"
        label = "Restricted log-likelihood" if is_restricted else "Log-likelihood"
        figures.append(f"{label} {fit.loglik:.3f}   AIC {fit.aic:.2f}   BIC {fit.bic:.2f}")
    if deviance is not None and not fit.has_random_effects:
        null = "" if null_deviance is None else f"   Null deviance {_figure(null_deviance)}"
        figures.append(f"Deviance {_figure(deviance)} on {round(fit.df_resid, 2):,.10g} degrees of freedom{null}")
    if deviance is not None and null_deviance and not fit.has_random_effects:
        if (null_df := statistics.get("null_df")) and fit.df_resid > 0:
            adjusted = 1 - (deviance / fit.df_resid) / (null_deviance / null_df)
            figures.append(f"R-squared {1 - deviance / null_deviance:.4f}   Adjusted R-squared {adjusted:.4f}")
        if fit.smooths:
            figures.append(f"Deviance explained {1 - deviance / null_deviance:.1%}")
    if null_loglik is not None and (df := fit.n_parameters - np.count_nonzero(fit.recipe.widths)) > 0:
        ratio = max(2 * (fit.loglik - null_loglik), 0.0)
        p = _p(chdtrc(df, ratio))[0]
        figures.append(
            f"Likelihood ratio against intercepts alone {_figure(ratio)} on {df:,} df, p {p if '<' in p else '= ' + p}"
        )
    if dispersion is not None and fit.method.estimates_dispersion:
        figures.append(f"Dispersion {dispersion:.6g} (Pearson)")
    return figures


def _figure(value: float) -> str:
    return f"{value:.2f}" if 100 <= value < 1e12 else f"{value:.5g}"

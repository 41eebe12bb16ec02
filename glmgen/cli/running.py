"""The work of `fit` and `predict`: from options and a file to the library's calls."""

import json
import math
import re
from collections.abc import Iterable
from typing import Any

import click
import numpy as np
import pandas as pd

import glmgen as gg
from glmgen.cli.declaring import declared_family, read_link
from glmgen.cli.options import DECLARATION, FORMAT, take
from glmgen.frontend.classical import CONVENTIONS
from glmgen.frontend.formulas import Parsed
from glmgen.frontend.inputs import renumbered_rows
from glmgen.results.allowed import check_term
from glmgen.results.frames import Frame
from glmgen.tables.layout import tidy
from glmgen.tables.reading import Format, Table, read_table
from glmgen.tables.writing import as_csv

_NAME = r"""`([^`]+)`|"([^"]+)"|'([^']+)'|([^\W\d][\w.]*+)(?!\()"""
_SHARED = ("freq_weights", "start", "method", "linear_solver", "max_iter", "backend")
_NOT_CLASSICAL = ("formulas", "prior_sd", "prior_mean", "block_diagonal", "tolerance", "seed")


def fit_file(path: str, formula: str, options: dict[str, Any]) -> "gg.Fit":
    name, declaration = options["family"], take(options, *DECLARATION)
    options |= {key: tidy(options[key]) or None for key in ("weights", "freq_weights", "cluster")}
    known, offsets, formula = dict(options["known"]), dict(options["offset"]), tidy(formula)
    convention = CONVENTIONS.get(name)
    is_classical = bool(options["classical"] or options["weights"] or (convention and convention.is_quasi))
    is_classical |= bool(convention and convention.takes_shares and not known)
    arguments, extras = take(options, *_SHARED), take(options, *_NOT_CLASSICAL)
    if is_classical and extras:
        raise click.UsageError(f"--{next(iter(extras)).replace('_', '-')} does not go with a classical fit (--glm)")
    family = declared_family(convention.family if convention else name, declaration)  # type: ignore[arg-type]
    if not (is_classical and convention and convention.takes_shares):
        known = {symbol: symbol for symbol in family.known_names} | known

    others = {parameter: tidy(text) for parameter, text in extras.pop("formulas", ())}
    texts = [formula, *others.values()]
    columns = [
        *known.values(),
        *offsets.values(),
        options["weights"],
        arguments.get("freq_weights"),
        options["cluster"],
    ]
    table = _table(path, [*_names(_NAME, texts), *filter(None, columns)], options)
    table.factors = {*_names(rf"\bC\(\s*(?:{_NAME})\s*[,)]", texts), options["cluster"]}
    for text in texts:  # The library runs a formula as Python. Text from a command line gets less trust.
        for variable in Parsed(text, Frame(table), has_response=text is formula).variables:
            check_term(variable, {}, "used here")
    arguments |= _row_arguments(known, offsets, family, table)

    with renumbered_rows(table.places.__getitem__, label=""):
        if is_classical:
            return _classical(
                formula, table, name if convention else family, declaration, options["weights"], arguments
            )
        if None in others:
            others = dict.fromkeys(family.parameter_names[1:], others.pop(None)) | others
        return gg.fit(family, formula, table, formulas=others, prior=_prior(extras), **arguments, **extras)


def _classical(formula: str, table: Table, family: Any, declaration: Any, weights: Any, arguments: Any) -> "gg.Fit":
    links, offsets = declaration.get("link", ()), arguments.pop("offset")
    if max(len(links) if isinstance(family, str) else 0, len(offsets)) > 1:
        raise click.UsageError("a classical fit has one predictor, so it takes one --link and one --offset")
    link = read_link(links[0][1]) if links and isinstance(family, str) else None
    offset = next(iter(offsets.values()), None)
    return gg.glm(formula, table, family=family, link=link, weights=weights, offset=offset, **arguments)


def _prior(extras: dict[str, Any]) -> Any:
    mean, sd = extras.pop("prior_mean", None), extras.pop("prior_sd", None)
    if sd is None and mean is not None:
        raise click.UsageError("--prior-mean needs --prior-sd")
    return sd and gg.NormalPrior(np.squeeze(mean or 0.0), np.squeeze(sd))


def json_report(fit: "gg.Fit", cov: str | None, cluster: str | None) -> str:
    """Strict JSON, with null for a number that does not exist."""

    def finite(value: Any) -> Any:
        return value if value is not None and math.isfinite(value) else None

    table = fit.table(cov, cluster=cluster)
    figures = ("loglik", "aic", "bic", "nobs", "n_dropped", "deviance", "null_deviance", "dispersion")
    report = {
        "family": fit.family.name,
        "names": fit.names,
        **{key: list(map(finite, table[key].tolist())) for key in ("coef", "stderr", "p", "lower", "upper")},
        **{key: finite(getattr(fit, key)) for key in figures},
        "status": fit.status,
        "converged": fit.converged,
        "iterations": len(fit.trace) - 1,
        "classes": fit.classes,
    }
    return json.dumps(report, allow_nan=False, default=str)


def predict_file(model: str, path: str, options: dict[str, Any]) -> str:
    fit, kind = gg.load(model), options["kind"]
    known, offsets, recipe = dict(options["known"]), dict(options["offset"]), fit._recipe
    variables = [variable for terms in recipe.terms or () for variable in (*terms.variables.values(), *terms.offsets)]
    inputs = [name for variable in variables for name in variable.inputs]
    matrices = _matrix_columns(fit) if recipe.terms is None else []
    sources = [
        *recipe.known.values(),
        *recipe.offsets.values(),
        *recipe.weights.values(),
        *known.values(),
        *offsets.values(),
        *options["keep"],
    ]
    wanted = [*inputs, *(name for names in matrices for name in names), *(s for s in sources if isinstance(s, str))]
    table = _table(path, wanted, options, keeps_all_rows=True)
    table.levels = {
        variable.inputs[0]: variable.levels
        for variable in variables
        if variable.levels and not any(isinstance(level, int | float) for level in variable.levels)
        if variable.is_column or re.match(rf"C\(\s*(?:{_NAME})\s*[,)]", variable.expression)
    }
    frame, arguments = Frame(table), _row_arguments(known, offsets, fit.family, table)
    data: Any = table
    if recipe.terms is None:
        data = [pd.DataFrame({name: frame[name] for name in names}) if names else None for names in matrices]
        for group in arguments.values():
            group |= {key: frame[source] for key, source in group.items() if isinstance(source, str)}
    with renumbered_rows(table.places.__getitem__, label=""):
        results = fit.predict(data, kind, stderr=options["stderr"], **arguments)
    columns = [(name, table.verbatim(frame.require(name))) for name in options["keep"]]
    for values, suffix in zip(results if options["stderr"] else [results], ("", "_stderr"), strict=False):
        if isinstance(values, np.ndarray):
            labels = [kind] if values.ndim == 1 else [f"{kind}_{name}" for name in fit.family.parameter_names]
            values = pd.DataFrame(values, columns=labels)
        columns += [(f"{label}{suffix}", column.tolist()) for label, column in values.items()]
    return as_csv(columns)


def _matrix_columns(fit: "gg.Fit") -> list[list[str]]:
    """For a model that was fitted to matrices, the columns that each slot needs."""
    slots = zip(fit.family.parameter_names, fit._recipe.constant, strict=True)
    return [[] if is_constant else [term for slot, term in fit.names if slot == name] for name, is_constant in slots]


def _table(path: str, wanted: Iterable[str], options: dict[str, Any], keeps_all_rows: bool = False) -> Table:
    return read_table(
        path,
        set(wanted),
        Format(**take(options, *FORMAT), keeps_all_rows=keeps_all_rows),
        lambda text: click.echo(f"Note: {text}", err=True),
    )


def _names(pattern: str, formulas: Iterable[str]) -> list[str]:
    return ["".join(groups) for text in formulas for groups in re.findall(pattern, text)]


def _row_arguments(known: Any, offsets: Any, family: "gg.Family", table: Table) -> dict[str, dict[str, Any]]:
    def source(text: str) -> str | float:
        try:
            return text if text in table.columns else float(text)
        except ValueError:
            return text

    return {
        "known": {symbol: source(text) for symbol, text in known.items()},
        "offset": {parameter or family.parameter_names[0]: source(text) for parameter, text in offsets.items()},
    }

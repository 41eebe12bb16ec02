"""The work of `fit` and `predict`: from options and a file to the library's calls."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click
import numpy as np
import pandas as pd

import glmgen as gg
from glmgen.cli.declaring import declared_family, read_link
from glmgen.cli.options import DECLARATION, FORMAT, take
from glmgen.data.column import Kind
from glmgen.data.files.layout import tidy
from glmgen.data.files.reading import Format, Table, read_table
from glmgen.data.files.writing import as_csv
from glmgen.data.frame import Frame
from glmgen.errors import DataError, RowError
from glmgen.fitting.conventions import CONVENTIONS
from glmgen.fitting.fit import estimate_of
from glmgen.formula.special_terms import parse_slot
from glmgen.formula.terms import Terms
from glmgen.formula.tree import Name
from glmgen.model.catalogue import SIZED_BY_DATA
from glmgen.model.features import trials_of

_NAME = r"""`([^`]+)`|"([^"]+)"|'([^']+)'|([^\W\d][\w.]*+)(?!\()"""
_GROUPING = r"\|([^()|]+)\)"
_SHARED = ("freq_weights", "absorb", "start", "method", "linear_solver", "max_iter", "backend")
_NOT_CLASSICAL = ("formulas", "prior_sd", "prior_mean", "block_diagonal", "tolerance", "seed", "reml", "quadrature")


def fit_file(path: str, formula: str, options: dict[str, Any]) -> "gg.Fit":
    name, declaration = options["family"], take(options, *DECLARATION)
    options |= {key: tidy(options[key]) or None for key in ("weights", "freq_weights", "absorb")}
    clusters = [tidy(name) for name in options["cluster"] if tidy(name)]
    options["cluster"] = clusters[0] if len(clusters) == 1 else clusters or None
    known, offsets, formula = dict(options["known"]), dict(options["offset"]), tidy(formula)
    convention = CONVENTIONS.get(name)
    is_classical = bool(options["classical"] or options["weights"] or (convention and convention.is_quasi))
    family = declared_family(convention.family if convention else name, declaration)  # type: ignore[arg-type]
    takes_shares = bool(convention and trials_of(family))
    is_classical |= takes_shares and not known
    arguments, extras = take(options, *_SHARED), take(options, *_NOT_CLASSICAL)
    if is_classical and extras:
        raise click.UsageError(f"--{next(iter(extras)).replace('_', '-')} does not go with a classical fit (--glm)")
    if not (is_classical and takes_shares):
        counted = trials_of(family) if formula.startswith("cbind") else None
        known = {symbol: symbol for symbol in family.known_names if symbol != counted} | known

    others = {parameter: tidy(text) for parameter, text in extras.pop("formulas", ())}
    absorbed = [f"~ {arguments['absorb']}"] if "absorb" in arguments else []
    texts = [formula, *others.values(), *absorbed]
    columns = [
        *known.values(),
        *offsets.values(),
        options["weights"],
        arguments.get("freq_weights"),
        *clusters,
    ]
    table = _table(path, [*_names(_NAME, texts), *filter(None, columns)], options)
    table.factors = {*_names(rf"\b(?:C|factor|ordered|relevel)\(\s*(?:{_NAME})\s*[,)]", texts), *clusters}
    table.factors |= set(_names(_NAME, [*absorbed, *(part for text in texts for part in re.findall(_GROUPING, text))]))
    frame = Frame.of(table)
    with warnings.catch_warnings(action="ignore"):  # The fit gives them.
        for text in texts:  # The library lets a term run Python. Text from a command line gets less trust.
            parse_slot(text, frame, {}, has_response=text is formula).require_typed("used here")
    arguments |= _row_arguments(known, offsets, family, table) | {
        "penalty": _penalty(options, is_classical, bool(absorbed))
    }

    with _naming_places(table):
        if is_classical:
            return _classical(
                formula, frame, name if convention else family, declaration, options["weights"], arguments
            )
        if None in others:
            others = dict.fromkeys(family.parameter_names[1:], others.pop(None)) | others
        given = name if name in SIZED_BY_DATA and not declaration else family
        if options["cv"]:
            shared = {key: arguments[key] for key in ("known", "offset", "freq_weights", "backend") if key in arguments}
            ratio = 1.0 if options["l1_ratio"] is None else options["l1_ratio"]
            found = gg.fit_path(
                given, formula, frame, formulas=others or None, l1_ratio=ratio, cv=options["cv"], **shared
            )
            arguments["penalty"] = gg.ElasticNet(found.best_alpha or 0.0, ratio)
        return gg.fit(given, formula, frame, formulas=others or None, prior=_prior(extras), **arguments, **extras)


@contextmanager
def _naming_places(table: Table) -> Iterator[None]:
    try:
        yield
    except RowError as error:
        raise DataError(error.at(table.places[error.row])) from None


def _classical(formula: str, frame: Frame, family: Any, declaration: Any, weights: Any, arguments: Any) -> "gg.Fit":
    links, offsets = declaration.get("link", ()), arguments.pop("offset")
    if max(len(links) if isinstance(family, str) else 0, len(offsets)) > 1:
        raise click.UsageError("a classical fit has one predictor, so it takes one --link and one --offset")
    link = read_link(links[0][1]) if links and isinstance(family, str) else None
    offset = next(iter(offsets.values()), None)
    return gg.glm(formula, frame, family=family, link=link, weights=weights, offset=offset, **arguments)


def _penalty(options: dict[str, Any], is_classical: bool, has_absorbed: bool) -> Any:
    if (options["alpha"] is not None) + bool(options["cv"]) + options["jeffreys"] > 1:
        raise click.UsageError("give only one of --alpha, --cv and --jeffreys")
    if options["cv"] and (is_classical or has_absorbed):
        raise click.UsageError("--cv does not go with --absorb or with a classical fit (--glm)")
    if options["alpha"] is not None:
        return gg.ElasticNet(options["alpha"], 1.0 if options["l1_ratio"] is None else options["l1_ratio"])
    if options["l1_ratio"] is not None and not options["cv"]:
        raise click.UsageError("--l1-ratio needs --alpha or --cv")
    return "jeffreys" if options["jeffreys"] else None


def _prior(extras: dict[str, Any]) -> Any:
    mean, sd = extras.pop("prior_mean", None), extras.pop("prior_sd", None)
    if sd is None and mean is not None:
        raise click.UsageError("--prior-mean needs --prior-sd")
    return sd and gg.NormalPrior(np.squeeze(mean or 0.0), np.squeeze(sd))


def predict_file(model: str, path: str, options: dict[str, Any]) -> str:
    fit, kind = gg.load(model), options["kind"]
    known, offsets, recipe = dict(options["known"]), dict(options["offset"]), estimate_of(fit).recipe
    inputs = [name for terms in recipe.terms or () for name in terms.inputs]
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
    table.levels = _labels_of_columns(recipe.terms or ())
    frame, arguments = Frame.of(table), _row_arguments(known, offsets, fit.family, table)
    data: Any = frame
    if recipe.terms is None:
        data = [
            pd.DataFrame({name: frame[name].to_series() for name in names}) if names else None for names in matrices
        ]
        for group in arguments.values():
            group |= {key: frame[source] for key, source in group.items() if isinstance(source, str)}
    asked: dict[str, Any] = {"interval": options["interval"], "level": options["level"], **arguments}
    with _naming_places(table):
        random = "average" if options["average"] else not options["population"]
        results = fit.predict(data, kind, stderr=options["stderr"], random=random, **asked)
    columns = [(name, table.verbatim(frame.require(name))) for name in options["keep"]]
    if options["interval"]:
        names = [own if isinstance(own, tuple) else (kind, own) for own in results.columns]
        labels = [f"{name}_{part}".removesuffix("_estimate") for name, part in names]
        return as_csv([*columns, *zip(labels, results.to_numpy().T.tolist(), strict=True)])
    for values, suffix in zip(results if options["stderr"] else [results], ("", "_stderr"), strict=False):
        if isinstance(values, np.ndarray):
            labels = [kind] if values.ndim == 1 else [f"{kind}_{name}" for name in fit.family.parameter_names]
            values = pd.DataFrame(values, columns=labels)
        columns += [(f"{label}{suffix}", column.tolist()) for label, column in values.items()]
    return as_csv(columns)


def _labels_of_columns(slots: Sequence[Terms]) -> dict[str, list[Any]]:
    """The levels of each column that the model knows by other labels than numbers."""
    plain = [(v.node.column, v.codings) for terms in slots for v in terms.variables if isinstance(v.node, Name)]
    schemas = [(name, schema) for terms in slots for name, schema in terms.schemas.items()]
    levels = {name: [] if schema.kind is Kind.TEXT else schema.levels for name, schema in schemas}
    levels |= {name: codings.levels for name, codings in plain if codings}
    return {
        name: found
        for name, found in levels.items()
        if found is not None and not any(isinstance(level, int | float) for level in found)
    }


def _matrix_columns(fit: "gg.Fit") -> list[list[str]]:
    """For a model that was fitted to matrices, the columns that each slot needs."""
    slots = zip(fit.family.parameter_names, estimate_of(fit).recipe.constant, strict=True)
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

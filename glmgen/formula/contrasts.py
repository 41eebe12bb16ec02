"""How a variable becomes columns: a factor by its contrasts, and numbers as they are. The names are formulaic's."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, PolyContrasts, TreatmentContrasts

from glmgen.data.column import Column, Level
from glmgen.errors import DataError, GlmgenWarning, RowError, warn
from glmgen.formula.limits import MOST_COMPUTED_COLUMNS, check_limit
from glmgen.formula.values import Basis, Marked, Value, as_column
from glmgen.wording import listed

_MANY_LEVELS = 20


@dataclass(frozen=True)
class Coding:
    """A variable's columns in a term.

    Attributes:
        names: The columns' names.
        columns: For indicators, each level's column, or -1 for none. For numbers, which of the value's columns to use.
        matrix: For other contrasts, a row for each level.
    """

    names: list[str]
    columns: list[int] | None = None
    matrix: list[list[float]] | None = None


@dataclass(frozen=True)
class Codings:
    """`reduced` is for where earlier terms already span the constant. It is None if the columns do not span that."""

    levels: list[Level] | None
    full: Coding
    reduced: Coding | None = None


def _marked(
    x: Column, contrasts: object = None, *, levels: Iterable[Level] | None = None, spans_intercept: bool = True
) -> Marked:
    chosen = None if levels is None else pd.Index(list(levels), tupleize_cols=False).tolist()
    if chosen is not None and len(set(chosen)) < len(chosen):
        raise DataError("its levels repeat")
    return Marked(x.as_factor(), contrasts, chosen, spans_intercept)


def _factor(x: Column, levels: Iterable[Level] | None = None, ordered: bool = False, **others: object) -> Marked:
    if others:
        raise DataError(f"factor takes no {next(iter(others))}= here. To rename levels, write C(x.map({{…}})).")
    return _marked(x, PolyContrasts() if ordered else None, levels=levels)


def _relevel(x: Column, ref: Level) -> Marked:
    labels = x.as_factor()
    return Marked(
        labels.with_levels(list(dict.fromkeys([ref, *labels.declared_levels])), "its argument"), reference=ref
    )


MARKINGS: dict[str, Callable[..., Marked]] = {
    "C": _marked,
    "factor": _factor,
    "ordered": lambda x, levels=None: _factor(x, levels, ordered=True),
    "relevel": _relevel,
}


def learn_codings(value: Value, n_rows: int, name: str) -> Codings:
    if isinstance(value, Basis):
        names = [value.pattern.format(name=name, field=key) for key in value.columns]
        keys = list(value.columns)
        used = [number for number, key in enumerate(keys) if key not in value.unused]
        kept = [number for number in used if keys[number] != value.redundant]
        reduced = None if value.redundant is None else Coding([names[number] for number in kept], kept)
        return Codings(None, Coding([names[number] for number in used], used), reduced)
    if not isinstance(value, Marked):
        if not (column := as_column(value, n_rows, name)).is_labels:
            return Codings(None, Coding([name], [0]))
        _warn_if_numbers(column, name)
        value = Marked(column)
    if value.labels.missing is not None:
        raise RowError(f"{name} gives no level in ", value.labels.missing.argmax())
    levels = value.labels.observed_levels() if value.levels is None else value.levels
    if value.reference is not None and value.reference not in levels:
        raise DataError(f"in {name}, {value.reference!r} is not among its levels: {listed(levels)}")
    try:
        contrasts = _for_levels(value.contrasts, value.labels.declared_levels, levels)
        reduced = _coding(name, levels, contrasts, is_reduced=True) if value.spans_intercept else None
        return Codings(levels, _coding(name, levels, contrasts, is_reduced=False), reduced)
    except (TypeError, ValueError, LookupError) as error:
        raise DataError(f"cannot apply the contrasts of {name}: {error}") from None


def _for_levels(given: Any, declared: list[Level], levels: list[Level]) -> Contrasts:
    """A row of a matrix belongs to its level: by its label if it has one, and otherwise by its place."""

    def rows(count: int) -> list[int]:
        if count == len(levels):
            return list(range(count))
        if count != len(declared):
            raise ValueError(f"they have {count} rows, but there are {len(levels)} levels: {listed(levels)}")
        places = {level: place for place, level in enumerate(declared)}
        return [places[level] for level in levels]

    given = TreatmentContrasts() if given is None else given() if callable(given) else given
    if isinstance(given, Mapping) and all(isinstance(column, Mapping | pd.Series) for column in given.values()):
        given = pd.DataFrame(given)
    if isinstance(given, pd.Series | pd.DataFrame):
        table = pd.DataFrame(given)
        if not isinstance(table.index, pd.RangeIndex):
            if absent := [level for level in levels if level not in table.index]:
                raise ValueError(f"they have no row for {listed(absent)}")
            table = table.loc[levels]
        given = table.to_numpy(float) if isinstance(table.columns, pd.RangeIndex) else table.to_dict("list")
    if isinstance(given, PolyContrasts) and given.scores is not None:
        return replace(given, scores=np.asarray(given.scores, float)[rows(len(given.scores))].tolist())
    given = given if isinstance(given, Contrasts) else CustomContrasts(given)
    if not isinstance(given, CustomContrasts):
        return given
    matrix = np.asarray(given.contrasts, float).reshape(len(given.contrasts), -1)
    return CustomContrasts(matrix[rows(len(matrix))], given.contrast_names)


def _coding(name: str, levels: list[Level], contrasts: Contrasts, is_reduced: bool) -> Coding:
    if is_reduced and len(levels) == 1:
        return Coding([], [-1])
    if not isinstance(contrasts, TreatmentContrasts):
        check_limit(len(levels), MOST_COMPUTED_COLUMNS // 2, "the levels", "The default contrasts have no such limit.")
    pattern = contrasts.get_factor_format(levels, reduced_rank=is_reduced)
    fields = contrasts.get_coding_column_names(levels, reduced_rank=is_reduced)
    before, after = (part.format(name=name) for part in pattern.split("{field}"))
    names = [f"{before}{label}{after}" for label in fields]
    with np.errstate(all="ignore"):
        matrix: Any = contrasts.get_coding_matrix(levels, reduced_rank=is_reduced, sparse=True).tocsr()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ValueError("they are not finite")
    counts = np.diff(matrix.indptr)
    if counts.max() > 1 or (matrix.data != 1).any():
        return Coding(names, matrix=matrix.toarray().astype(float).tolist())
    columns = np.full(len(levels), -1)
    columns[counts == 1] = matrix.indices
    return Coding(names, columns.tolist())


def _warn_if_numbers(labels: Column, name: str) -> None:
    """One stray cell makes a whole column text when a file is read."""
    levels = pd.Index(labels.levels)
    if levels.inferred_type != "string" or not any(level.strip()[-1:].isdigit() for level in levels[:3]):
        return
    is_text = pd.isna(pd.to_numeric(levels.str.replace(",", "."), errors="coerce"))
    if is_text.all() or (not is_text.any() and len(levels) <= _MANY_LEVELS) or is_text[labels.values].mean() > 0.25:
        return
    stray = f", but for {listed(levels[is_text], 3)}" if is_text.any() else ""
    advice = f"Convert it, or write C({name}) if a factor is meant."
    warn(GlmgenWarning(f"{name} is text, so it is a factor, yet its values are numbers{stray}. {advice}"))

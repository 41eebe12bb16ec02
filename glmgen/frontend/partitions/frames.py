"""Formulas on a Dask data frame: levels and transforms are settled once, then each partition makes its design."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmgen.errors import DataError
from glmgen.expander.deferred import over_partitions
from glmgen.expander.partitioned import sample_stride
from glmgen.frontend.formulas import labels_of
from glmgen.frontend.framing import Formulas
from glmgen.frontend.inputs import Inputs
from glmgen.frontend.partitions.inputs import PartitionedInputs, checked_inputs
from glmgen.frontend.partitions.transforms import FOUND, Probe, Unsettled, advanced
from glmgen.model.family import Family
from glmgen.results.allowed import STATEFUL, check_term
from glmgen.results.frames import Frame, observed_levels
from glmgen.results.recipe import is_partitioned


class _Survey(NamedTuple):
    """What one partition holds. `levels` and `sums` are keyed by slot and expression."""

    n_given: int
    n_complete: int
    first_row: pd.DataFrame
    levels: dict[tuple[int, str], tuple[list[Any], list[Any]]]
    sums: dict[tuple[int, str], Any]


def from_frame(
    family: Family, formula: str, data: Any, formulas: Any, known: Any, offset: Any, weights: Mapping[str, Any]
) -> PartitionedInputs:
    if not hasattr(data, "columns"):
        raise DataError(f"a formula needs a Dask data frame, not {type(data).__name__}. For arrays, use fit_matrix.")
    model = Formulas(family, formula, Frame(data._meta), formulas, known, offset, weights)
    for slot in model.slots:
        for variable in slot.variables:
            check_term(variable, slot.terms.context, "used with Dask")
    columns = list(model.columns)
    for what, group in model.groups.items():
        for key, given in group.items():
            if is_partitioned(given) and getattr(given, "index", None) is not None:
                data = data.assign(**{f"({what} {key})": given})
                group[key] = given = f"({what} {key})"
            elif not isinstance(given, str | int | float | np.number):
                raise DataError(f"with a Dask frame, {what} ({key}) must be a column's name, a Dask series or a number")
            columns += [Frame(data._meta).require(given)] if isinstance(given, str) else []
    partitions = data[list(dict.fromkeys(columns))].to_delayed()
    surveys = _settle(model, partitions)
    filled = [survey for survey in surveys if survey.n_complete]
    levels = {key: _merged([survey.levels.get(key) for survey in filled], key[1]) for s in filled for key in s.levels}
    first = model.learn(Frame(filled[0].first_row), levels)

    starts = np.cumsum([0, *(survey.n_given for survey in surveys)]).tolist()
    n_rows = sum(survey.n_complete for survey in filled)
    kept = [
        (part, start) for part, start, survey in zip(partitions, starts, surveys, strict=False) if survey.n_complete
    ]
    thin = partial(_thinned, sample_stride(n_rows, len(first.names)))
    join = partial(pd.concat, ignore_index=True)
    return checked_inputs(
        kept, partial(_read, model, first.recipe, first.names), thin, join, n_rows, starts[-1] - n_rows
    )


def _settle(model: Formulas, partitions: list[Any]) -> list[_Survey]:
    """Pass over the partitions until every transform has its state."""
    while True:
        surveys = over_partitions(partial(_survey, model), partitions)
        filled = [survey for survey in surveys if survey.n_complete]
        if not filled:
            raise DataError("the data has no rows" + " without a missing value" * any(s.n_given for s in surveys))
        if not filled[0].sums:
            return surveys
        for slot, term in filled[0].sums:
            state = model.slots[slot].terms.state
            state[term] = advanced(term, state.get(term, {}), [survey.sums[slot, term] for survey in filled])


def _survey(model: Formulas, partition: pd.DataFrame) -> _Survey:
    frame, _, used = model.complete(Frame(partition))
    levels: dict[tuple[int, str], Any] = {}
    sums: dict[tuple[int, str], Any] = {}
    for number, slot in enumerate(model.slots if frame.n_rows else ()):
        probes = {name: Probe(name) for name in STATEFUL}
        terms = replace(slot.terms, state=copy.deepcopy(slot.terms.state), context=slot.terms.context | probes)
        for variable in slot.variables:
            try:
                labels = labels_of(terms.evaluate(variable, frame, learn=True), variable.expression)
            except DataError as error:
                if not isinstance(error.__cause__, Unsettled):
                    raise
                continue
            if labels is not None:
                levels[number, variable.expression] = labels.categories.tolist(), observed_levels(labels)
        sums |= {(number, term): state[FOUND] for term, state in terms.state.items() if FOUND in state}
    first_row = partition.iloc[:1] if used is None else partition.iloc[np.flatnonzero(used)[:1]]
    return _Survey(len(partition), frame.n_rows, first_row.copy(), levels, sums)


def _merged(parts: list[Any], name: str) -> pd.Categorical:
    """Each level that occurs, in the order that the whole frame would give it."""
    if None in parts:
        raise DataError(f"{name} holds text in some partitions and numbers in others. Give the column one type.")
    orders = [categories for categories, _ in parts]
    merged = pd.Index([level for categories in orders for level in categories]).unique()
    if any(order != orders[0] for order in orders) and all(pd.Index(order).is_monotonic_increasing for order in orders):
        merged = merged.sort_values()
    return pd.Categorical(list(dict.fromkeys(level for _, observed in parts for level in observed)), merged)


def _read(model: Formulas, recipe: Any, names: Any, partition: pd.DataFrame) -> Inputs:
    return model.apply(Frame(partition), recipe, names)


def _thinned(stride: int, partition: pd.DataFrame, rows: Inputs) -> pd.DataFrame:
    return (partition if rows.used is None else partition[rows.used]).iloc[::stride].copy()

"""Formulas on a Dask data frame: levels and transforms are settled once, then each partition makes its design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmgen.arrays import Array
from glmgen.data.column import Column, Kind, Level
from glmgen.data.frame import Frame
from glmgen.data.rows import as_index
from glmgen.errors import DataError
from glmgen.expander import Expansion
from glmgen.expander.partitioned import Partition, over_partitions
from glmgen.expander.subsets import gathering_stride
from glmgen.formula.learning import Place, completed, distinct_cells, large_blocks, occurring_cells
from glmgen.formula.moments import Sums
from glmgen.formula.parsing import Source
from glmgen.formula.terms import Codes, Terms, Variable
from glmgen.formula.tree import Call, inputs
from glmgen.formula.values import Marked, Value, is_labels, label_column
from glmgen.inputs.arguments import Data, Given, RowValues, is_number
from glmgen.inputs.frames import Formulas
from glmgen.inputs.partitions.aligning import together
from glmgen.inputs.partitions.gathering import gathered, placed
from glmgen.inputs.partitions.settling import Request, partition_sums, settled
from glmgen.inputs.recipe import Inputs, Recipe
from glmgen.model.family import Family
from glmgen.optional import require

_MOST_ROWS_FOR_KNOTS = 500_000


class _Levels(NamedTuple):
    declared: list[Level]
    observed: list[Level]


class _Survey(NamedTuple):
    """What one partition holds. `levels` has an entry for each source of each slot, which is None for numbers."""

    n_given: int
    n_complete: int
    first_row: pd.DataFrame
    levels: list[_Levels | None]
    sample: pd.DataFrame


def from_partitions(
    family: Family,
    formula: str,
    others: object,
    data: Data,
    given: Given[RowValues],
    names: Mapping[str, Any],
    absorb: object,
) -> Inputs:
    if not hasattr(data, "columns"):
        raise DataError(f"a formula needs a Dask data frame, not {type(data).__name__}. For arrays, use fit_matrix.")
    header = Frame(list(data.columns), -1, data.__getitem__)
    original = Formulas.parse(family, formula, others, header, given, names, absorb)
    for slot in original.slots:
        slot.require_typed("used with Dask")
    partitions, by_name = _with_series(
        data, [*original.inputs, *map(header.require, given.column_names)], original.given
    )
    formulas = _frozen(replace(original, given=by_name), partitions)
    surveys = over_partitions(partial(_survey, formulas, len(partitions)), partitions)
    if not (n_rows := sum(survey.n_complete for survey in surveys)):
        raise DataError("the data has no rows" + " without a missing value" * any(s.n_given for s in surveys))
    terms, classes = _learnt(formulas, [survey for survey in surveys if survey.n_complete], partitions)
    recipe, labels = replace(formulas, given=original.given).recipe(terms, classes)

    starts = np.cumsum([0, *(survey.n_given for survey in surveys)]).tolist()
    pairs = [pair for pair, survey in zip(placed(partitions, starts), surveys, strict=True) if survey.n_complete]
    thin, join = partial(_thinned, gathering_stride(n_rows, len(labels))), partial(pd.concat, ignore_index=True)
    read, samples = partial(_read, formulas, recipe), [survey.sample for survey in surveys if survey.n_complete]
    is_enough = 2 * sum(map(len, samples)) >= n_rows / gathering_stride(n_rows, len(labels))
    likelihood = gathered(pairs, read, thin, join, n_rows, samples if is_enough else None)[0]
    return Inputs(recipe, labels, likelihood, starts[-1])


def _with_series(data: Data, columns: list[str], given: Given[RowValues]) -> tuple[list[Partition], Given[RowValues]]:
    """The partitions of some columns and of the Dask series among the arguments, which become columns' names."""
    series = {}

    def named(values: RowValues, name: str) -> RowValues:
        if hasattr(values, "map_partitions") and values.ndim == 1:
            series[f"({name})"] = values
            return f"({name})"
        if not isinstance(values, str) and not is_number(values):
            raise DataError(f"with a Dask frame, {name} must be a column's name, a Dask series or a number")
        return values

    by_name, delayed = given.map(named), require("dask", "dask").delayed
    lists = together([data[list(dict.fromkeys(columns))], *series.values()])
    return [delayed(partial(_assigned, list(series)))(parts) for parts in lists], by_name


def _assigned(names: list[str], parts: list[Any]) -> pd.DataFrame:
    return parts[0].assign(**{name: values.array for name, values in zip(names, parts[1:], strict=True)})


def _sources(formulas: Formulas) -> list[Source]:
    return [source for slot in formulas.slots for source in slot.sources]


def _frozen(formulas: Formulas, partitions: list[Partition]) -> Formulas:
    def ask(requests: list[Request]) -> list[list[Sums]]:
        if not (parts := [sums for sums in over_partitions(partial(_sums, formulas, requests), partitions) if sums]):
            raise DataError("the data has no rows without a missing value")
        return parts

    def sample(nodes: list[Call]) -> Frame:
        names = list(dict.fromkeys(name for node in nodes for name in inputs(node)))
        most = max(_MOST_ROWS_FOR_KNOTS // len(partitions), 100)
        parts, counts = zip(*over_partitions(partial(_with_extremes, formulas, names, most), partitions), strict=True)
        every = np.concatenate(counts)
        return Frame.of(pd.concat(parts)).counted(None if (every == 1).all() else every)

    sources = iter(settled(_sources(formulas), ask, sample))

    def like(group: tuple[Source, ...]) -> tuple[Source, ...]:
        return tuple(next(sources) for _ in group)

    slots = [
        replace(s, response=like(s.response), variables=like(s.variables), offsets=like(s.offsets))
        for s in formulas.slots
    ]
    return replace(formulas, slots=slots)


def _with_extremes(
    formulas: Formulas, names: list[str], most: int, partition: pd.DataFrame
) -> tuple[pd.DataFrame, Array]:
    """With their counts."""
    frame, _, numbers = formulas.complete(Frame.of(partition))
    counts = np.ones(frame.n_rows) if frame.counts is None else frame.counts
    rows, counts = partition[names].iloc[as_index(numbers)][counts > 0], counts[counts > 0]
    if len(rows) <= most:
        return rows, counts
    ends = [place for _, x in rows.select_dtypes("number").items() for place in (x.argmin(), x.argmax())]
    chosen = np.union1d(ends, np.arange(0, len(rows), len(rows) // most + 1)).astype(int)
    return rows.iloc[chosen], counts[chosen]


def _sums(formulas: Formulas, requests: list[Request], partition: pd.DataFrame) -> list[Sums]:
    frame = formulas.complete(Frame.of(partition)).frame
    return [partition_sums(request, frame) for request in requests if _counts_for_something(frame)]


def _counts_for_something(frame: Frame) -> bool:
    return frame.n_rows > 0 and (frame.counts is None or bool(frame.counts.any()))


def _survey(formulas: Formulas, count: int, partition: pd.DataFrame) -> _Survey:
    """The sample is taken as if all `count` partitions were of this size, and each column one coefficient."""
    frame, _, numbers = formulas.complete(Frame.of(partition))
    levels = [_levels(Variable(*source).value(frame), frame.n_rows) for source in _sources(formulas) if frame.n_rows]
    stride = gathering_stride(count * frame.n_rows, partition.shape[1])
    first, sample = (partition.iloc[as_index(rows)].copy() for rows in (numbers[:1], numbers[::stride]))
    return _Survey(len(partition), frame.n_rows, first, levels, sample)


def _levels(value: Value, n_rows: int) -> _Levels | None:
    if not is_labels(value):
        return None
    labels = value.labels if isinstance(value, Marked) else label_column(value, n_rows, "")
    return _Levels(labels.declared_levels, labels.observed_levels())


def _learnt(formulas: Formulas, surveys: list[_Survey], partitions: list[Partition]) -> tuple[list[Terms], Any]:
    """Learn on one row, in which each factor stands for those of all partitions."""
    frame = formulas.complete(Frame.of(surveys[0].first_row)).frame
    merged = iter(zip(*(survey.levels for survey in surveys), strict=True))
    values = [[_stand_in(source, next(merged), frame) for source in slot.sources] for slot in formulas.slots]
    terms = [
        formulas.learn_slot(j, frame, dict(enumerate(values[j][len(slot.response) :]))).terms
        for j, slot in enumerate(formulas.slots)
    ]
    found = over_partitions(partial(_cells, formulas, terms), partitions) if any(map(large_blocks, terms)) else []
    cells = [
        {place: distinct_cells([part[j][place] for part in found if part]) for place in large_blocks(slot)}
        for j, slot in enumerate(terms)
    ]
    return [completed(*pair, 1) for pair in zip(terms, cells, strict=True)], formulas.classes(values[0][0], 1)


def _stand_in(source: Source, parts: Sequence[Any], frame: Frame) -> Value:
    """A value with each level that occurs, in the order that the whole frame would give it."""
    value = Variable(*source).value(frame)
    if not any(parts):
        return value
    if None in parts:
        raise DataError(f"{source.name} holds text in some partitions and numbers in others. Give the column one type.")
    levels = pd.Index([level for part in parts for level in part.declared], tupleize_cols=False).unique()
    if any(part.declared != parts[0].declared for part in parts):
        fixed = int(all(part.declared[:1] == parts[0].declared[:1] for part in parts))  # As after relevel.
        if all(pd.Index(part.declared[fixed:], tupleize_cols=False).is_monotonic_increasing for part in parts):
            levels = levels[:fixed].append(levels[fixed:].sort_values())
    observed = list(dict.fromkeys(level for part in parts for level in part.observed))
    labels = Column(Kind.FACTOR, levels.get_indexer(observed), levels)
    return replace(value, labels=labels) if isinstance(value, Marked) else labels


def _cells(formulas: Formulas, terms: list[Terms], partition: pd.DataFrame) -> list[dict[Place, Codes]]:
    frame = formulas.complete(Frame.of(partition)).frame
    return [occurring_cells(slot, slot.values(frame)[0], frame.n_rows) for slot in terms if frame.n_rows]


def _read(formulas: Formulas, recipe: Recipe, partition: pd.DataFrame, first_row: int) -> Expansion:
    return formulas.read_more(recipe, Frame.of(partition), first_row)


def _thinned(stride: int, partition: pd.DataFrame, rows: Expansion, first_row: int) -> pd.DataFrame:
    return partition.iloc[np.asarray(rows.data.numbers[::stride]) - first_row].copy()

"""From a model's formulas and a frame to Inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from glmgen.arrays import Array, per_row
from glmgen.data.column import Level
from glmgen.data.frame import Frame
from glmgen.errors import DataError, GlmgenWarning, renumbered, warn
from glmgen.expander import Design, Expansion
from glmgen.formula.learning import completed, frozen, learn_terms, occurring_cells
from glmgen.formula.parsing import Parsed, Source
from glmgen.formula.special_terms import groupings, parse_slot, with_absorbed
from glmgen.formula.terms import Terms, Variable
from glmgen.formula.tree import inputs
from glmgen.formula.values import Value, as_column
from glmgen.inputs.arguments import ONE_TRIAL, Given, RowValues, by_parameter, require_known, source_of
from glmgen.inputs.complete import Complete, as_stored, complete, read_arguments, usable_rows
from glmgen.inputs.recipe import Inputs, Recipe, no_base
from glmgen.inputs.response import coded_response, has_no_value, make_rows, response_classes
from glmgen.inputs.survival import SUPPLIED, survival_columns
from glmgen.model.family import Family
from glmgen.model.features import open_ends, trials_of


class Learnt(NamedTuple):
    """A slot's terms, with a column for every cell, and the values of its variables and its offset."""

    terms: Terms
    values: list[Value]
    offset: Array | None


@dataclass(frozen=True)
class Formulas:
    """Every slot's formula, and where the offsets, the known values and the weights come from."""

    family: Family
    slots: Sequence[Parsed]
    given: Given[RowValues]

    @staticmethod
    def parse(
        family: Family,
        formula: str,
        others: object,
        frame: Frame,
        given: Given[RowValues],
        names: Mapping[str, Any],
        absorb: object = None,
    ) -> "Formulas":
        first, *later = family.parameter_names
        texts = dict.fromkeys(later, others) if isinstance(others, str) else by_parameter(family, others, "formulas")
        if first in texts:
            raise DataError(f"formulas= is a dict for the parameters after {first}, which takes the main formula")
        if isinstance(others, str) and not later:
            warn(GlmgenWarning(f"formulas= has no effect, for the family {family.name!r} has one parameter"))
        absorbed = [] if absorb is None else groupings(_as_formula(absorb), frame, names)
        taken = [*given.column_names, *(name for source in absorbed for name in inputs(source.node))]
        main = parse_slot(formula, frame, names, True, taken)
        taken = [*taken, *(name for source in main.response for name in inputs(source.node))]
        text = f"~ {main.text.partition('~')[2].strip()}"
        default = (
            replace(main, text=text, response_name="", response=(), offsets=(), censoring="")
            if family.shared_terms
            else None
        )
        slots = [main]
        for name in later:
            slots.append(
                default
                if default and name not in texts
                else parse_slot(texts.get(name, "~ 1"), frame, names, False, taken)
            )
        if absorbed:
            count = len(slots) if family.shared_terms else 1
            slots[:count] = [with_absorbed(slot, absorbed) for slot in slots[:count]]
        if main.counts_failures:
            given = _counting_trials(family, given, main.response_name)
        if main.censoring:
            given = _with_censoring(family, given, main)
        require_known(family, given.known)
        return Formulas(family, slots, given)

    @property
    def inputs(self) -> list[str]:
        return [name for slot in self.slots for source in slot.sources for name in inputs(source.node)]

    def complete(self, whole: Frame, first_row: int = 0) -> Complete:
        arguments, ends, response = read_arguments(whole, self.given), open_ends(self.family), self.slots[0].response
        sources = [source for slot in self.slots for source in slot.sources if not (ends and source in response)]
        used = usable_rows(whole, [source.node for source in sources], arguments, ends)
        if self.slots[0].censoring == "interval2":
            low, high = (
                as_column(frozen(end, whole, False)[1], whole.n_rows, end.name).doubles(end.name) for end in response
            )
            if (is_void := ~np.isfinite(low) & ~np.isfinite(high)).any():
                used = ~is_void if used is None else used & ~is_void
        elif ends:
            y = as_column(frozen(response[0], whole, False)[1], whole.n_rows, response[0].name)
            if (is_void := has_no_value(self.family, y.doubles(response[0].name), as_stored(arguments).known)).any():
                used = ~is_void if used is None else used & ~is_void
        rows = complete(whole, self.inputs, arguments, used, first_row)
        return rows._replace(frame=rows.frame.counted(_counts(rows)))

    def learn_slot(self, slot: int, frame: Frame, stand_ins: Mapping[int, Value] | None = None) -> Learnt:
        """`stand_ins`, by variable, have the levels of a larger frame."""
        parsed = self.slots[slot]
        variables, offsets = (
            [frozen(source, frame) for source in group] for group in (parsed.variables, parsed.offsets)
        )
        values = [(stand_ins or {}).get(k, value) for k, (_, value) in enumerate(variables)]
        terms = learn_terms(parsed, [v for v, _ in variables], values, [v for v, _ in offsets], frame)
        return Learnt(terms, values, terms.offset([value for _, value in offsets], frame.n_rows))

    def classes(self, response: Value, n_rows: int) -> list[Level] | None:
        name = self.slots[0].response_name
        return (
            response_classes(self.family, as_column(response, n_rows, name), name)
            if len(self.slots[0].response) == 1
            else None
        )

    def recipe(self, terms: Sequence[Terms], classes: list[Level] | None) -> tuple[Recipe, list[tuple[str, str]]]:
        """With a (parameter, term) pair for each column."""
        sources, main = self.given.map(source_of), self.slots[0]
        supplied = [str(trials_of(self.family))] if main.counts_failures else SUPPLIED.get(main.censoring, ())
        known = {**sources.known, **dict.fromkeys(supplied)}
        constant = [slot.names in ([], ["Intercept"]) and not slot.variables for slot in terms]
        widths = [len(slot.names) for slot in terms]
        recipe = Recipe(main.response_name, widths, constant, terms, sources.offsets, known, classes)
        if "event" in supplied and getattr(main.response[-1].node, "value", None) == 2:
            recipe = replace(recipe, event_code=2)
        names = zip(self.family.parameter_names, terms, strict=True)
        return recipe, [(parameter, label) for parameter, slot in names for label in slot.names]

    def expansion(
        self,
        recipe: Recipe,
        rows: Complete,
        response: Sequence[Value],
        designs: Sequence[Design],
        offsets: Sequence[Array | None],
    ) -> Expansion:
        columns, given = [as_column(value, rows.frame.n_rows, recipe.response) for value in response], rows.given
        with renumbered(rows.numbers.__getitem__):
            y = coded_response(self.family, columns[0], recipe.classes, recipe.response)
            if censoring := self.slots[0].censoring:
                numbers = [column.doubles(recipe.response) for column in columns]
                y, known = survival_columns(censoring, numbers, recipe.event_code, recipe.response)
                given = replace(given, known={**given.known, **known})
        if self.slots[0].counts_failures:
            trials = y + columns[1].doubles(recipe.response)
            given = replace(given, known={**given.known, str(trials_of(self.family)): trials})
        return Expansion(no_base, designs, make_rows(self.family, y, given, offsets, rows.numbers))

    def read_more(self, recipe: Recipe, whole: Frame, first_row: int) -> Expansion:
        """Further rows of a model whose formulas are frozen."""
        rows = self.complete(whole, first_row)
        with renumbered(rows.numbers.__getitem__):
            response = [Variable(*source).value(rows.frame) for source in self.slots[0].response]
            evaluated = [(terms, *terms.values(rows.frame)) for terms in recipe.terms or ()]
            designs = _designs(recipe.terms or (), [values for _, values, _ in evaluated], rows.frame.n_rows)
        return self.expansion(recipe, rows, response, designs, [offset for *_, offset in evaluated])


def _counts(rows: Complete) -> Array | None:
    """How many observations each row is. One of weight 0 is none."""
    if not rows.given.weights:
        return None
    counts = np.ones(rows.frame.n_rows)
    for name, values in rows.given.weights.items():
        weights = per_row(values, len(counts), name)
        weights = np.where((weights >= 0) & (weights < np.inf), weights, 1.0)  # A bad one is named when it is read.
        counts = counts * (weights if name == "freq_weights" else weights > 0)
    return None if (counts == 1).all() else counts


def _as_formula(absorb: object) -> str:
    if isinstance(absorb, list | tuple) and all(isinstance(name, str) for name in absorb):
        return " + ".join(f"`{name}`" for name in absorb)
    if not isinstance(absorb, str):
        raise DataError(f"absorb must be text, such as 'firm + year', or a list of names, not {type(absorb).__name__}")
    return absorb.strip().removeprefix("~")


def _designs(slots: Sequence[Terms], values: Sequence[Sequence[Value]], n_rows: int) -> list[Design]:
    """Slots with the same terms share a design, which a pass then reads once."""
    designs: list[Design] = []
    for terms, own in zip(slots, values, strict=True):
        twins = (X for X, other in zip(designs, slots, strict=False) if terms.has_columns_of(other))
        designs.append(next(twins, None) or terms.design(own, n_rows).design)
    return designs


def _counting_trials(family: Family, given: Given[RowValues], response: str) -> Given[RowValues]:
    """A stand-in for the trials, which are known once the response is."""
    if (name := trials_of(family)) is None:
        raise DataError(f"{response} needs a family with a number of trials, such as 'binomial', not {family.name!r}")
    if given.known.get(name, ONE_TRIAL) is not ONE_TRIAL:
        raise DataError(f"{response} gives the trials, so leave {name!r} out of known=")
    return replace(given, known={**given.known, name: ONE_TRIAL})


def _with_censoring(family: Family, given: Given[RowValues], main: Parsed) -> Given[RowValues]:
    """Stand-ins for the known columns that the response supplies."""
    supplied = SUPPLIED[main.censoring]
    if not set(supplied) <= set(family.known_names):
        raise DataError(f"{main.response_name} is censored, so it needs glmgen.fit")
    if twice := [name for name in supplied if name in given.known]:
        raise DataError(f"{main.response_name} gives {twice[0]!r}, so leave that out of known=")
    return replace(given, known={**given.known, **dict.fromkeys(supplied, 1.0)})


def from_frame(formulas: Formulas, whole: Frame) -> Inputs:
    rows = formulas.complete(whole)
    frame, n = rows.frame, rows.frame.n_rows
    if n == 0:
        empty = [f" ({name} is empty)" for name in formulas.inputs if np.all(whole[name].missing)]
        raise DataError("the data has no rows" + f" without a missing value{''.join(empty[:1])}" * bool(whole.n_rows))
    if frame.counts is not None and not frame.counts.any():
        raise DataError("every row has the weight 0, so there is nothing to fit")
    with renumbered(rows.numbers.__getitem__):
        responses, response = zip(
            *(frozen(s, frame, n < whole.n_rows) for s in formulas.slots[0].response), strict=True
        )
        classes = formulas.classes(response[0], n)
        learnt = [formulas.learn_slot(slot, frame) for slot in range(len(formulas.slots))]
        terms = [completed(slot.terms, occurring_cells(slot.terms, slot.values, n), n) for slot in learnt]
        designs = _designs(terms, [slot.values for slot in learnt], n)
    variables = [*responses, *(v for slot in terms for v in (*slot.variables, *slot.offsets))]
    if n < whole.n_rows:
        _warn_of_other_rows(
            variables, "without those that have a missing value. To use them all, compute it in a column"
        )
    elif frame.counts is not None:
        _warn_of_other_rows(
            variables, "as if each counted once, whatever its weight. To say so, compute it in a column"
        )
    main = replace(formulas.slots[0], response=tuple(Source(each.name, each.node) for each in responses))
    recipe, names = replace(formulas, slots=[main, *formulas.slots[1:]]).recipe(terms, classes)
    likelihood = formulas.expansion(recipe, rows, response, designs, [slot.offset for slot in learnt])
    return Inputs(recipe, names, likelihood, whole.n_rows, whole)


def _warn_of_other_rows(variables: Sequence[Variable], how: str) -> None:
    """As a lag or a running sum does."""
    for name in dict.fromkeys(variable.name for variable in variables if not variable.is_rowwise):
        warn(GlmgenWarning(f"{name} depends on other rows, and is computed {how}."))

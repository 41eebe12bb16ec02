"""The C that gives a raw row's entries of the design: a few pairs of a column's number and a value."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

from glmgen.bundle.terms.code import Code, Several
from glmgen.bundle.terms.fields import Field, Fields
from glmgen.bundle.terms.trees import Translator
from glmgen.formula.evaluation import evaluating
from glmgen.formula.reliance import always_needed
from glmgen.formula.roles import Role
from glmgen.formula.terms import Block, Term, Terms, Variable
from glmgen.inference.estimate import Estimate


@dataclass(frozen=True)
class RowDesign:
    """
    Attributes:
        code: Fills `at` and `x` with the entries, and `offset` for each slot. A column's number may be -1, for none.
        starts: Where each slot's entries begin, and where the last one's end.
        has_groups: Whether there are random effects. The `at` after the last entry then says if a group is new.
    """

    code: Code
    starts: list[int]
    has_groups: bool


def row_design(estimate: Estimate, fields: Fields) -> RowDesign:
    """A DataError names a term that has no translation."""
    recipe, code, starts, first = estimate.recipe, Code(), [0], 0
    names = estimate.family.parameter_names
    shifts = {
        name: fields.source(x, "offset" if name == names[0] else f"offset_{name}") for name, x in recipe.offsets.items()
    }
    needed = [
        fields.column(name) for terms in recipe.terms or () for node in terms.nodes for name in always_needed(node)
    ]
    for field in [*needed, *(shift for shift in shifts.values() if isinstance(shift, Field))]:
        code.refuse(field.is_missing, "MISSING")
    writer = _Writer(code, Translator(code, fields))
    for slot, (name, terms) in enumerate(zip(names, recipe.terms or (), strict=True)):
        count = starts[-1]
        for term, block in ((t, b) for t in terms.terms for b in t.blocks if terms.width(b)):
            for place, value in writer.entries(terms, term, block, first):
                code.lines.append(f"at[{count}] = {place}, x[{count}] = {value};")
                count += 1
            first += terms.width(block)
        shift = shifts.get(name, 0.0)
        parts = [shift.c if isinstance(shift, Field) else code.double(shift)]
        parts += [writer.numbers(variable)[0] for variable in terms.offsets]
        code.lines.append(f"offset[{slot}] = {' + '.join(parts)};")
        starts.append(count)
    if writer.groups:
        code.lines.append(f"at[{starts[-1]}] = {' || '.join(f'{group} < 0' for group in writer.groups)};")
    return RowDesign(code, starts, bool(writer.groups))


class _Writer:
    def __init__(self, code: Code, translator: Translator) -> None:
        self._code, self._translator = code, translator
        self._levels: dict[tuple[int, bool], str] = {}

    @property
    def groups(self) -> list[str]:
        """The row's place among each random term's groups."""
        return [level for (_, is_open), level in self._levels.items() if is_open]

    def numbers(self, variable: Variable) -> list[str]:
        with evaluating(variable.name):
            value = self._translator.value(variable.node)
            return list(map(self._code.double, value.parts if isinstance(value, Several) else [value]))

    def entries(self, terms: Terms, term: Term, block: Block, first: int) -> Iterator[tuple[str, str]]:
        """Indicators choose a cell. Each product of the other variables' columns is then one entry."""
        code, cells, columns, stride = self._code, [], [], 1
        for number, is_reduced in block.factors:
            variable = terms.variables[number]
            coding = variable.coding(is_reduced)
            if variable.has_indicators(is_reduced):
                level = self._level(variable, term.role is Role.RANDOM and number == term.variables[-1])
                table = code.table([-1, *(coding.columns or ())], "int")
                cells.append((code.let(f"{table}[{level} + 1]", "int"), stride))
            else:
                columns.append([(k * stride, value) for k, value in enumerate(self._columns(variable, is_reduced))])
            stride *= len(coding.names)
        has_none, choices = " || ".join(f"{cell} < 0" for cell, _ in cells), list(product(*reversed(columns)))
        if block.cells is None:
            start = " + ".join([str(first), *(f"{step} * {cell}" for cell, step in cells)])
            places = [f"{start} + {sum(shift for shift, _ in choice)}" for choice in choices]
        else:
            found, order = code.find([cell for cell, _ in cells], block.cells)
            code.refuse(f"{found} < 0 && !({has_none})", "INESTIMABLE")
            table = code.table(first + terms.places_by_cell(block)[:, order], "int")
            places, has_none = [f"{table}[{k * len(order)} + {found}]" for k in range(len(choices))], f"{found} < 0"
        for place, choice in zip(places, choices, strict=True):
            factors = [code.double(term.scale)] * (term.scale != 1) + [value for _, value in choice]
            yield f"{has_none} ? -1 : {place}" if cells else place, " * ".join(factors) or "1"

    def _level(self, variable: Variable, is_open: bool = False) -> str:
        assert variable.codings is not None and variable.codings.levels is not None
        if (key := (id(variable), is_open)) not in self._levels:
            with evaluating(variable.name):
                self._levels[key] = self._translator.level(variable.node, variable.codings.levels, is_open)
        return self._levels[key]

    def _columns(self, variable: Variable, is_reduced: bool) -> list[Any]:
        coding = variable.coding(is_reduced)
        if coding.columns is not None:
            values = self.numbers(variable)
            return [values[k] for k in coding.columns]
        table, level, width = self._code.table(coding.matrix), self._level(variable), len(coding.names)
        return [f"{table}[{level} * {width} + {k}]" for k in range(width)]

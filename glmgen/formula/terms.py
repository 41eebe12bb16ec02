"""A formula's right-hand side, frozen by the fit, and the design that it makes of a frame.

Factors stay integer codes and numeric columns are read in place. The columns' names and order are formulaic's.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import accumulate, pairwise, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmgen.arrays import Array, Mask
from glmgen.data.frame import Frame
from glmgen.errors import DataError, RowError
from glmgen.expander import Categorical, Columns, Design, Intercept, Sparse
from glmgen.expander.design import side_by_side
from glmgen.formula.contrasts import Coding, Codings
from glmgen.formula.evaluation import evaluate, evaluating
from glmgen.formula.parsing import Source
from glmgen.formula.reliance import is_rowwise
from glmgen.formula.roles import Role
from glmgen.formula.schema import Schema, conformed
from glmgen.formula.tree import Name, Node, inputs
from glmgen.formula.values import Value, as_column, label_column, number_columns

Codes = NDArray[np.integer[Any]]
_MOST_PIECES = 48


@dataclass(frozen=True)
class Variable:
    """
    Attributes:
        codings: None for an offset or a response.
        is_rowwise: Whether each row's value depends on that row alone; or None if the fit did not find out.
    """

    name: str
    node: Node
    codings: Codings | None = None
    is_rowwise: bool | None = True

    @property
    def source(self) -> Source:
        return Source(self.name, self.node)

    def coding(self, is_reduced: bool) -> Coding:
        assert self.codings is not None
        coding = self.codings.reduced if is_reduced else self.codings.full
        assert coding is not None
        return coding

    def index(self) -> pd.Index:
        """A factor's levels."""
        assert self.codings is not None
        return pd.Index(self.codings.levels)

    def has_indicators(self, is_reduced: bool) -> bool:
        return self.codings is not None and self.codings.levels is not None and self.coding(is_reduced).matrix is None

    def value(self, frame: Frame) -> Value:
        if isinstance(self.node, Name):
            return frame[self.node.column]
        with evaluating(self.name):
            value = evaluate(self.node, frame) if self.is_rowwise is not False else None
        if self.is_rowwise is False or (self.is_rowwise is None and not is_rowwise(self.node, frame, value)):
            raise DataError(
                f"the term {self.name} depends on all the rows, so new data would change its meaning. Use a transform "
                "or a statistic that the fit can freeze, such as scale(x) or x.mean(), or compute it in a column."
            )
        return value


@dataclass(frozen=True)
class Block:
    """Adjacent columns of a term: the products of some variables' columns, the first varying fastest.

    Attributes:
        factors: Each variable's number, and whether its coding is reduced.
        cells: The combinations of indicators that have a column, one to a row; or None for all.
    """

    factors: tuple[tuple[int, bool], ...]
    cells: Codes | None = None


@dataclass(frozen=True)
class Term:
    """A scale times some variables, by number. With none, it is the intercept.

    Attributes:
        role: The last variable of an absorbed or a random term is its grouping.
        label: The name of a term that is not fixed.
        are_independent: Whether a random term's effects have no correlations.
    """

    variables: tuple[int, ...]
    blocks: tuple[Block, ...]
    scale: float = 1.0
    role: Role = Role.FIXED
    label: str = ""
    are_independent: bool = False


class Built(NamedTuple):
    """A design, and the rows that fall in a cell which has no column, if any do."""

    design: Design
    unseen: Mask | None


@dataclass(frozen=True)
class Terms:
    """Everything that turns new data into one slot's design. `schemas` has the types that its expressions learnt on."""

    text: str
    variables: tuple[Variable, ...]
    terms: tuple[Term, ...]
    offsets: tuple[Variable, ...] = ()
    schemas: Mapping[str, Schema] = field(default_factory=dict)

    @cached_property
    def inputs(self) -> list[str]:
        return [name for node in self.nodes for name in inputs(node)]

    @property
    def nodes(self) -> list[Node]:
        return [variable.node for variable in (*self.variables, *self.offsets)]

    @cached_property
    def names(self) -> list[str]:
        return [name for term in self.terms for block in term.blocks for name in self._names(block)]

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Each term's columns, by its name."""
        names = (t.label or ":".join(self.variables[k].name for k in t.variables) or "Intercept" for t in self.terms)
        return dict(zip(names, self.term_spans, strict=True))

    @cached_property
    def term_spans(self) -> list[slice]:
        widths = (sum(map(self.width, term.blocks)) for term in self.terms)
        return [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]

    def only(self, numbers: Sequence[int], offsets: Sequence[int]) -> "Terms":
        """Some terms and offsets, with no variable that they do not use."""
        used = {k: new for new, k in enumerate(sorted({k for number in numbers for k in self.terms[number].variables}))}

        def renumbered(term: Term) -> Term:
            blocks = (replace(b, factors=tuple((used[k], flag) for k, flag in b.factors)) for b in term.blocks)
            return replace(term, variables=tuple(used[k] for k in term.variables), blocks=tuple(blocks))

        variables, terms = tuple(self.variables[k] for k in used), tuple(renumbered(self.terms[k]) for k in numbers)
        part = Terms(self.text, variables, terms, tuple(self.offsets[k] for k in offsets))
        return replace(part, schemas={name: schema for name, schema in self.schemas.items() if name in part.inputs})

    def by_group(self, term: Term) -> tuple[list[str], Codes]:
        """The effects that each level of a term's last variable has, and their places in the term, a level to a row."""
        count, names, places = len(self.variables[term.variables[-1]].coding(False).names), list[str](), []
        for block in term.blocks:
            places.append(count * len(names) + np.arange(self.width(block)).reshape(count, -1))
            names += self._names(Block(block.factors[:-1]))
        return names, np.hstack(places)

    def within_groups(self, number: int) -> Term:
        """A random term less its grouping: the columns that a group's effects multiply."""
        term = self.terms[number]
        blocks = tuple(Block(block.factors[:-1]) for block in term.blocks)
        return Term(term.variables[:-1], blocks)

    def has_columns_of(self, other: "Terms") -> bool:
        """Of the same model."""
        texts = {terms.text.partition("~")[2].strip() for terms in (self, other)}
        return len(texts) == 1 and self.names == other.names

    def widths(self, block: Block) -> tuple[list[int], list[int]]:
        """The numbers of columns of its indicators, and of its other variables."""
        sizes = [
            (self.variables[k].has_indicators(r), len(self.variables[k].coding(r).names)) for k, r in block.factors
        ]
        return [size for is_coded, size in sizes if is_coded], [size for is_coded, size in sizes if not is_coded]

    def width(self, block: Block) -> int:
        coded, numeric = self.widths(block)
        return (math.prod(coded) if block.cells is None else len(block.cells)) * math.prod(numeric)

    def values(self, frame: Frame) -> tuple[list[Value], Array | None]:
        """Of the variables, and the sum of the offsets."""
        frame = conformed(frame, self.schemas, self.inputs)
        shifts = [variable.value(frame) for variable in self.offsets]
        return [variable.value(frame) for variable in self.variables], self.offset(shifts, frame.n_rows)

    def offset(self, values: Sequence[Value], n_rows: int) -> Array | None:
        columns = [
            as_column(value, n_rows, v.name).doubles(v.name) for v, value in zip(self.offsets, values, strict=True)
        ]
        return sum(columns[1:], columns[0]) if columns else None

    def design(self, values: Sequence[Value], n_rows: int) -> Built:
        built = [self._block(b, term, values, n_rows) for term in self.terms for b in term.blocks if self.width(b)]
        unseen = [part.unseen for part in built if part.unseen is not None]
        design = side_by_side([part.design for part in built]) if built else Intercept(n_rows).select([])
        return Built(design, np.logical_or.reduce(unseen) if unseen else None)

    def indicators(self, block: Block, values: Sequence[Value], n_rows: int, is_open: int | None = None) -> list[Codes]:
        """For each of a block's variables that has indicators, each row's column among them, or -1.

        The variable whose number `is_open` may have new levels, which have no column.
        """
        coded = [(k, is_reduced) for k, is_reduced in block.factors if self.variables[k].has_indicators(is_reduced)]
        return [_indicators(self.variables[k], is_reduced, values[k], n_rows, k == is_open) for k, is_reduced in coded]

    def _block(self, block: Block, term: Term, values: Sequence[Value], n_rows: int) -> Built:
        """Indicators combine into one code, which each product of numbers then scales."""
        scale, open_variable = term.scale, term.variables[-1] if term.role is Role.RANDOM else None
        if not block.factors and scale == 1:
            return Built(Intercept(n_rows), None)
        variables = [(self.variables[k], is_reduced, values[k]) for k, is_reduced in block.factors]
        numeric = [_numbers(*each, n_rows) for each in variables if not each[0].has_indicators(each[1])]
        numeric += [[np.full(n_rows, scale)]] if scale != 1 else []
        scales = [_multiplied(columns) for columns in product(*reversed(numeric))]
        if not (indicators := self.indicators(block, values, n_rows, open_variable)):
            return Built(Columns(scales), None)
        widths, unseen = self.widths(block)[0], None
        if block.cells is None:
            codes, count = _combined(indicators, widths), math.prod(widths)
        else:
            codes, count = _among(np.stack(indicators, axis=1), block.cells), len(block.cells)
            unseen = (codes < 0) & (np.min(indicators, axis=0) >= 0)
        design = side_by_side([Categorical(codes, count, column) for column in scales])
        if len(scales) > 1 and not (np.diff(order := self._layout(block)[1]) == 1).all():
            # In this order each column would be a piece of its own, and a Hessian visits every pair of pieces.
            design = _as_sparse(design).select(order) if len(order) > _MOST_PIECES else design.select(order)
        return Built(design, unseen)

    def places_by_cell(self, block: Block) -> Codes:
        """Each column's place in its block, with a row for each product of numbers and a column for each cell."""
        return np.argsort(self._layout(block)[1]).reshape(math.prod(self.widths(block)[1]), -1)

    def _layout(self, block: Block) -> tuple[Codes, Codes]:
        """For each column, which column of each variable it takes, and its place if the cells vary fastest."""
        coded, numeric = self.widths(block)
        cells, others = _grid(coded) if block.cells is None else block.cells, _grid(numeric)
        is_coded = np.array([self.variables[k].has_indicators(is_reduced) for k, is_reduced in block.factors])
        table = np.empty((len(cells) * len(others), len(is_coded)), np.int64)
        table[:, is_coded], table[:, ~is_coded] = np.tile(cells, (len(others), 1)), others.repeat(len(cells), axis=0)
        order = np.lexsort(table.T)
        return table[order], order

    def _names(self, block: Block) -> list[str]:
        labels = [self.variables[k].coding(is_reduced).names for k, is_reduced in block.factors]
        if len(labels) < 2:
            return labels[0] if labels else ["Intercept"]
        return [":".join(map(list.__getitem__, labels, row)) for row in self._layout(block)[0].tolist()]


def _as_sparse(design: Design) -> Sparse:
    from scipy.sparse import hstack

    return Sparse(hstack(design.matrices(), format="csr"))


def _grid(widths: Sequence[int]) -> Codes:
    places, steps = np.arange(math.prod(widths))[:, None], np.cumprod([1, *widths], dtype=np.int64)[:-1]
    return places // np.maximum(steps, 1) % np.maximum(np.array(widths, np.int64), 1)


def _combined(indicators: Sequence[Codes], widths: Sequence[int]) -> Codes:
    codes = indicators[0]
    for more, step in zip(indicators[1:], accumulate(widths, lambda a, b: a * b), strict=False):
        codes = np.where((codes | more) < 0, -1, codes + step * more)
    return codes


def cell_numbers(table: Codes) -> Codes:
    """Number the distinct rows of a table in the order of a block's columns, however large their product."""
    numbers = np.zeros(len(table), np.int64)
    for column in table.T[::-1]:
        numbers = pd.factorize(numbers * (int(column.max(initial=0)) + 2) + column, sort=True)[0]
    return numbers


def _among(table: Codes, cells: Codes) -> Codes:
    numbers = cell_numbers(np.vstack([cells, table]))
    places = np.full(len(numbers), -1, np.int32)
    places[numbers[: len(cells)]] = np.arange(len(cells))
    return places[numbers[len(cells) :]]


def _multiplied(columns: tuple[Any, ...]) -> Any:
    return reduce(lambda left, right: np.multiply(left, right, dtype=np.float64), columns) if columns else None


def _levels(variable: Variable, value: Value, n_rows: int, is_open: bool = False) -> tuple[Codes, Codes]:
    """Each row's code, and each code's place among the fit's levels."""
    assert variable.codings is not None and variable.codings.levels is not None
    labels = label_column(value, n_rows, variable.name)
    if labels.missing is not None:
        raise RowError(f"{variable.name} gives no level in ", labels.missing.argmax())
    return labels.values, labels.places_among(variable.codings.levels, variable.name, is_open)


def _indicators(variable: Variable, is_reduced: bool, value: Value, n_rows: int, is_open: bool) -> Codes:
    codes, places = _levels(variable, value, n_rows, is_open)
    columns = np.array([*(variable.coding(is_reduced).columns or ()), -1], np.int32)[places]
    is_shift = len(columns) and (np.diff(columns) == 1).all()  # As it is when the first level is the reference.
    return np.add(codes, columns[0], dtype=np.int32) if is_shift else columns.take(codes)


def _numbers(variable: Variable, is_reduced: bool, value: Value, n_rows: int) -> list[Any]:
    coding = variable.coding(is_reduced)
    if coding.columns is None:
        codes, places = _levels(variable, value, n_rows)
        return list(np.array(coding.matrix)[places].T[:, codes])
    given = number_columns(value, n_rows, variable.name)
    if max(coding.columns, default=-1) >= len(given):
        raise DataError(f"{variable.name} gives {len(given)} columns, fewer than it gave in the fit")
    return [given[number] for number in coding.columns]

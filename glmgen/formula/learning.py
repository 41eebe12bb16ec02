"""Learn a formula's levels, codings and cells from the values of its variables in the fitted rows."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser import types

from glmgen.data.frame import Frame
from glmgen.errors import GlmgenWarning, RankWarning, warn
from glmgen.formula import limits
from glmgen.formula.arithmetic import is_boolean
from glmgen.formula.contrasts import Coding, Codings, learn_codings
from glmgen.formula.evaluation import evaluating, freeze
from glmgen.formula.parsing import Parsed, Product, Source
from glmgen.formula.reliance import is_rowwise
from glmgen.formula.roles import Role
from glmgen.formula.schema import Schema
from glmgen.formula.terms import Block, Codes, Term, Terms, Variable, cell_numbers
from glmgen.formula.tree import Marking, Name, first_opaque, inputs
from glmgen.formula.values import Marked, Value

Factors = tuple[tuple[int, bool], ...]
Place = tuple[int, int]  # Of a block: its term's number, and its own in that.


def frozen(source: Source, frame: Frame, tries_rows: bool = True) -> tuple[Variable, Value]:
    if isinstance(source.node, Name):
        return Variable(*source), frame[source.node.column]
    with evaluating(source.name):
        node, value = freeze(source.node, frame)
    is_tried = tries_rows and first_opaque(node) is not None
    return Variable(source.name, node, is_rowwise=is_rowwise(node, frame, value) if is_tried else True), value


def learn_terms(
    parsed: Parsed, variables: Sequence[Variable], values: Sequence[Value], offsets: Sequence[Variable], frame: Frame
) -> Terms:
    """The terms, with a column for every cell. Of a factor's value only the levels that occur in it matter."""
    by = {k for product in parsed.products if product.role is Role.SMOOTH for k in product.variables[1:]}
    values = [Marked(v.as_factor()) if k in by and is_boolean(v) else v for k, v in enumerate(values)]  # type: ignore[attr-defined]
    coded = [_coded(variable, value, frame.n_rows) for variable, value in zip(variables, values, strict=True)]
    spanning = frozenset(k for k, variable in enumerate(coded) if variable.codings and variable.codings.reduced)
    fixed = [product.variables for product in parsed.products if product.role is Role.FIXED]
    fixed += [()] * any(product.role is Role.ABSORBED for product in parsed.products)  # They hold the intercept.
    blocks = dict(zip(fixed, _full_rank_blocks(tuple(fixed), spanning), strict=True))

    def blocks_of(product: Product) -> list[Factors]:
        if product.role is Role.RANDOM:
            inner = _full_rank_blocks(product.within, spanning)
            return [(*factors, (product.variables[-1], False)) for found in inner for factors in found]
        if product.role is Role.SMOOTH:  # It keeps its constant only where a number multiplies it.
            own, *by = product.variables
            is_centred = all(coded[k].codings and coded[k].codings.levels for k in by)  # type: ignore[union-attr]
            return [((own, is_centred), *((k, False) for k in by))]
        return (
            blocks[product.variables] if product.role is Role.FIXED else [tuple((k, False) for k in product.variables)]
        )

    terms = [
        Term(p.variables, tuple(map(Block, blocks_of(p))), p.scale, p.role, p.label, p.are_independent)
        for p in parsed.products
    ]
    computed = [variable.node for variable in (*coded, *offsets) if not isinstance(variable.node, Name)]
    schemas = {name: Schema.of(frame[name]) for node in computed for name in inputs(node)}
    return Terms(parsed.text, tuple(coded), tuple(terms), tuple(offsets), schemas)


def _coded(variable: Variable, value: Value, n_rows: int) -> Variable:
    node = variable.node
    while isinstance(node, Marking):  # Its levels and contrasts are now in the codings.
        node = node.arguments[0]
    return replace(variable, node=node, codings=learn_codings(value, n_rows, variable.name))


@lru_cache(maxsize=128)
def _full_rank_blocks(terms: tuple[tuple[int, ...], ...], spanning: frozenset[int]) -> list[list[Factors]]:
    """A factor is reduced where the term without it is present. Terms with different numbers in them never overlap."""
    groups, present = defaultdict(list), set(map(frozenset, terms))
    for term in terms:
        groups[frozenset(term) - spanning].append(term)

    def lacks_a_margin(term: tuple[int, ...]) -> bool:
        return any(frozenset(term) - {k} not in present for k in spanning.intersection(term))

    # A term that is alone among those with its numbers takes every factor whole.
    blocks = {
        term: [tuple((k, k in spanning and len(group) > 1) for k in term)]
        for group in groups.values()
        for term in group
    }
    partial = [group for group in groups.values() if len(group) > 1 and any(map(lacks_a_margin, group))]
    sizes = {term: len(spanning.intersection(term)) for group in partial for term in group}
    advice = "Add the terms of lower order, or leave out the intercept and all of them."
    widest = max((size for term, size in sizes.items() if lacks_a_margin(term)), default=0)
    limits.check_limit(widest, limits.MOST_FACTORS, "the factors in an interaction that lacks a margin", advice)
    limits.check_limit(sum(2**size for size in sizes.values()), limits.MOST_SUBSETS, "the margins to weigh", advice)
    for group in partial:
        blocks |= zip(group, _ask_formulaic(group, spanning), strict=True)
    return [blocks[term] for term in terms]


def _ask_formulaic(terms: list[tuple[int, ...]], spanning: frozenset[int]) -> list[list[Factors]]:
    """Show it a stand-in frame of two rows, and see which codings it takes."""
    one = [types.Factor("1", eval_method="literal")]
    formula = [types.Term([types.Factor(str(k) + "v", eval_method="lookup") for k in term] or one) for term in terms]
    columns = {f"{k}v": pd.Categorical(["a", "b"]) if k in spanning else [0.0, 1.0] for term in terms for k in term}
    matrix = SimpleFormula(formula, _ordering="none").get_model_matrix(pd.DataFrame(columns, [0, 1]), output="numpy")
    return [
        [tuple((int(f.factor.expr[:-1]), f.reduced) for f in scoped.factors) for scoped in term.scoped_terms]
        for term in matrix.model_spec.structure
    ]


def occurring_cells(terms: Terms, values: Sequence[Value], n_rows: int) -> dict[Place, Codes]:
    """For each interaction that could have many empty cells, those that some row falls in."""
    return {
        (i, j): distinct_cells([np.stack(terms.indicators(block, values, n_rows), axis=1)])
        for i, j in large_blocks(terms)
        for block in [terms.terms[i].blocks[j]]
    }


def large_blocks(terms: Terms) -> list[Place]:
    return [
        (i, j)
        for i, term in enumerate(terms.terms)
        for j, block in enumerate(term.blocks)
        if len(block.factors) > 1
        and term.role is Role.FIXED
        and len(coded := terms.widths(block)[0]) > 1
        and math.prod(coded) > limits.MOST_EMPTY_CELLS
    ]


def distinct_cells(tables: Sequence[Codes]) -> Codes:
    table = np.vstack(tables)
    table = table[table.min(axis=1) >= 0]
    return table[np.unique(cell_numbers(table), return_index=True)[1]]


def completed(terms: Terms, cells: dict[Place, Codes], n_rows: int) -> Terms:
    """Leave out the cells that cost too much, check the size, and make every name differ."""
    changed = list(terms.terms)
    for (i, j), found in cells.items():
        blocks = list(changed[i].blocks)
        if (empty := math.prod(terms.widths(blocks[j])[0]) - len(found)) > limits.MOST_EMPTY_CELLS:
            blocks[j] = replace(blocks[j], cells=found)
            changed[i] = replace(changed[i], blocks=tuple(blocks))
            name = ":".join(terms.variables[k].name for k in changed[i].variables)
            warn(RankWarning(f"{name} has {empty:,} cells with no rows. They get no coefficients and no predictions."))
    terms = replace(terms, terms=tuple(changed)) if cells else terms
    _check_size(terms, n_rows)
    for variable in terms.variables:
        if variable.codings and variable.codings.levels and len(variable.codings.levels) == 1:
            _warn_if_vanished(terms, variable)
    return _told_apart(terms) if len(set(terms.names)) < len(terms.names) else terms


def _check_size(terms: Terms, n_rows: int) -> None:
    blocks = [block for term in terms.terms for block in term.blocks]
    what = f"the formula {terms.text[:100]!r}"
    limits.check_limit(sum(map(terms.width, blocks)), limits.MOST_COLUMNS, f"the columns of {what}", "Use fewer.")
    computed = sum(math.prod(numeric) for b in blocks if (numeric := terms.widths(b)[1]) not in ([], [1]))
    limits.check_limit(computed, limits.MOST_COMPUTED_COLUMNS, f"the computed columns of {what}", "Use fewer.")
    limits.check_room(n_rows, computed, what)


def _warn_if_vanished(terms: Terms, variable: Variable) -> None:
    assert variable.codings is not None and variable.codings.levels is not None
    spans = zip(terms.terms, terms.spans.values(), strict=False)
    if any(span.start == span.stop and variable in (terms.variables[k] for k in t.variables) for t, span in spans):
        level = variable.codings.levels[0]
        warn(GlmgenWarning(f"{variable.name} has the one level {level!r} in the fitted rows, so it has no columns"))


def _told_apart(terms: Terms) -> Terms:
    """A column named `a:b`, `log(x)` or `Intercept` keeps its backticks, where its name is also another's."""
    repeated = [name for name, count in Counter(terms.names).items() if count > 1]

    def quoted(variable: Variable) -> Variable:
        name, codings = variable.name, variable.codings
        is_odd = variable.node == Name(name) and (not name.isidentifier() or name == "Intercept")
        if codings is None or not is_odd or not any(name in other for other in repeated):
            return variable

        def renamed(coding: Coding) -> Coding:
            return replace(coding, names=[f"`{name}`{label[len(name) :]}" for label in coding.names])

        reduced = None if codings.reduced is None else renamed(codings.reduced)
        return replace(variable, name=f"`{name}`", codings=Codings(codings.levels, renamed(codings.full), reduced))

    return replace(terms, variables=tuple(map(quoted, terms.variables)))

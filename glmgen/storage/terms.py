"""A slot's Terms as plain data, and back. A tree from a file can hold only the functions that glmgen defines."""

from collections.abc import Container
from typing import Any

import numpy as np

from glmgen.data.column import Kind
from glmgen.errors import DataError
from glmgen.formula.contrasts import MARKINGS, Coding, Codings
from glmgen.formula.functions import FUNCTIONS
from glmgen.formula.limits import MOST_COLUMNS, MOST_TRANSFORM_COLUMNS
from glmgen.formula.parsing import require_typed
from glmgen.formula.roles import Role
from glmgen.formula.schema import Schema
from glmgen.formula.terms import Block, Term, Terms, Variable
from glmgen.formula.transforms import TRANSFORMS
from glmgen.formula.tree import Aggregate, Call, Constant, Elementwise, Marking, Name, Node, Opaque, Transform
from glmgen.storage.values import Medium, expect

Record = dict[str, Any]
# Each kind of call, and the functions that a file may name in it.
_CALLS: dict[str, tuple[type[Call], Container[str]]] = {
    "elementwise": (Elementwise, FUNCTIONS),
    "factor": (Marking, MARKINGS),
    "transform": (Transform, TRANSFORMS),
    "aggregate": (Aggregate, ()),
    "python": (Opaque, ()),
}


def terms_record(terms: Terms, medium: Medium) -> Record:
    return {
        "text": terms.text,
        "variables": [_variable_record(variable, medium) for variable in terms.variables],
        "offsets": [_variable_record(variable, medium) for variable in terms.offsets],
        "terms": [_term_record(term) for term in terms.terms],
        "schemas": {
            name: vars(schema) | {"kind": schema.kind.value, "levels": medium.encode(schema.levels)}
            for name, schema in terms.schemas.items()
        },
    }


def _term_record(term: Term) -> Record:
    return vars(term) | {"role": term.role.value, "blocks": [dict(vars(block)) for block in term.blocks]}


def _variable_record(variable: Variable, medium: Medium) -> Record:
    if not medium.is_pickle:
        require_typed(variable.source, "saved")
    try:
        record = {"name": variable.name, "tree": tree_record(variable.node, medium), "is_rowwise": variable.is_rowwise}
    except DataError as error:
        raise DataError(f"in the term {variable.name[:200]}, {error}") from None
    if (codings := variable.codings) is None:
        return record
    reduced = codings.reduced and vars(codings.reduced)
    return record | {"levels": medium.encode(codings.levels), "full": vars(codings.full), "reduced": reduced}


def tree_record(node: Node, medium: Medium) -> Record:
    if not isinstance(node, Call):
        return {"column": node.column} if isinstance(node, Name) else {"constant": medium.encode(node.value)}
    record: Record = {next(key for key, (kind, _) in _CALLS.items() if type(node) is kind): node.function}
    record["arguments"] = [tree_record(child, medium) for child in node.arguments]
    if node.keywords:
        record["keywords"] = {key: tree_record(child, medium) for key, child in node.keywords.items()}
    if isinstance(node, Transform | Opaque):
        record["state"] = medium.encode(node.state if isinstance(node, Transform) else node.takes_stored)
    return record


def read_terms(record: Record, width: int, medium: Medium) -> Terms:
    variables = tuple(_read_variable(part, medium, _read_codings(part, medium)) for part in record["variables"])
    terms = Terms(
        expect(record["text"], str),
        variables,
        tuple(_read_term(part, variables) for part in record["terms"]),
        tuple(_read_variable(part, medium, None) for part in record["offsets"]),
        {expect(name, str): _read_schema(part, medium) for name, part in record["schemas"].items()},
    )
    blocks = [block for term in terms.terms for block in term.blocks]
    if width > MOST_COLUMNS or width != sum(map(terms.width, blocks)) or not set(terms.schemas) <= set(terms.inputs):
        raise ValueError("its columns do not match its terms")
    for block in blocks:
        coded = terms.widths(block)[0]
        if block.cells is not None and not (
            block.cells.shape[1:] == (len(coded),) and ((block.cells >= 0) & (block.cells < coded)).all()
        ):
            raise ValueError("the cells of an interaction are malformed")
    return terms


def _read_term(record: Record, variables: tuple[Variable, ...]) -> Term:
    def number(given: object) -> int:
        return range(len(variables)).index(expect(given, int))

    def factor(given: object, is_reduced: object) -> tuple[int, bool]:
        codings = variables[number(given)].codings
        if expect(is_reduced, bool) and (codings is None or codings.reduced is None):
            raise ValueError("a term has a coding that its variable lacks")
        return number(given), bool(is_reduced)

    blocks = [
        Block(
            tuple(factor(*pair) for pair in block["factors"]),
            None if block["cells"] is None else np.array(block["cells"], np.int64),
        )
        for block in record["blocks"]
    ]
    role, label = Role(record.get("role", "fixed")), expect(record.get("label", ""), str)
    are_independent = expect(record.get("are_independent", False), bool)
    numbers = tuple(map(number, record["variables"]))
    return Term(numbers, tuple(blocks), float(record["scale"]), role, label, are_independent)


def _read_variable(record: Record, medium: Medium, codings: Codings | None) -> Variable:
    name, is_rowwise = expect(record["name"], str), expect(record["is_rowwise"], bool | None)
    return Variable(name, _read_tree(record["tree"], medium), codings, is_rowwise)


def _read_tree(record: Record, medium: Medium) -> Node:
    if "column" in record or "constant" in record:
        return (
            Name(expect(record["column"], str)) if "column" in record else Constant(medium.decode(record["constant"]))
        )
    (key,) = (key for key in _CALLS if key in record)
    (kind, allowed), function = _CALLS[key], expect(record[key], str)
    if not medium.is_pickle and function not in allowed:
        raise DataError(f"a term has the {key} {function[:80]!r}, which cannot be loaded")
    arguments = tuple(_read_tree(child, medium) for child in record["arguments"])
    keywords = {name: _read_tree(child, medium) for name, child in record.get("keywords", {}).items()}
    if kind is Transform:
        return Transform(function, arguments, keywords, expect(medium.decode(record["state"]), dict))
    return (
        Opaque(function, arguments, keywords, medium.decode(record["state"]))
        if kind is Opaque
        else kind(function, arguments, keywords)
    )


def _read_codings(record: Record, medium: Medium) -> Codings:
    levels = expect(medium.decode(record["levels"]), list | None)
    if levels is not None and len(set(levels)) != len(levels):
        raise ValueError(f"the levels of {record['name']} repeat")
    reduced = None if record["reduced"] is None else _read_coding(record["reduced"], levels)
    return Codings(levels, _read_coding(record["full"], levels), reduced)


def _read_coding(record: Record, levels: list[Any] | None) -> Coding:
    names = [expect(name, str) for name in expect(record["names"], list)]
    if record["matrix"] is not None:
        matrix = np.array(record["matrix"], float)
        if levels is not None and matrix.shape == (len(levels), len(names)) and np.isfinite(matrix).all():
            return Coding(names, matrix=matrix.tolist())
    else:
        columns = [expect(number, int) for number in record["columns"]]
        if levels is None:  # A term may take only some of a transform's columns.
            count, first, last = len(names), 0, max(len(names), MOST_TRANSFORM_COLUMNS)
        else:
            count, first, last = len(levels), -1, len(names) - 1
        if len(columns) == count and all(first <= number <= last for number in columns):
            return Coding(names, columns)
    raise ValueError(f"the coding of the columns {names[:3]} is malformed")


def _read_schema(record: Record, medium: Medium) -> Schema:
    levels, is_ordered = expect(medium.decode(record["levels"]), list | None), expect(record["is_ordered"], bool)
    if record["unit"] not in (None, "s", "ms", "us", "ns") or (levels is not None and len(set(levels)) != len(levels)):
        raise ValueError("the type of a column is malformed")
    return Schema(Kind(record["kind"]), levels, is_ordered, record["unit"], expect(record["zone"], str | None))

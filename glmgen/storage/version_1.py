"""Bring a record of format version 1 up to date. Its terms were text, and keep the meaning they were fitted with."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from formulaic.utils.code import format_expr, sanitize_variable_names

from glmgen.data.frame import Frame
from glmgen.errors import DataError
from glmgen.formula.builder import TreeBuilder
from glmgen.formula.evaluation import evaluating
from glmgen.formula.functions import FUNCTIONS
from glmgen.formula.parsing import Source, require_typed
from glmgen.formula.syntax import read_expression
from glmgen.formula.tree import Call, Marking, Name, Node, Opaque, Transform, first_opaque
from glmgen.storage import version_2
from glmgen.storage.terms import Record, tree_record
from glmgen.storage.values import Medium, expect

_KINDS = {
    "is_quasi": "quasi",
    "estimates_dispersion": "classical with a dispersion",
    "is_classical": "classical",
    "has_prior": "posterior mode",
}
_MOST_CHARACTERS = 10_000


def upgraded(record: Record, medium: Medium) -> Record:
    kind = next((kind for flag, kind in _KINDS.items() if expect(record[flag], bool)), "maximum likelihood")
    recipe = record["recipe"]
    terms = None if recipe["terms"] is None else [_terms(slot, medium) for slot in recipe["terms"]]
    changes = {"kind": kind, "recipe": recipe | {"terms": terms}, "aliases": None, "fingerprint": None}
    return version_2.upgraded(record | changes)


def _terms(record: Record, medium: Medium) -> Record:
    def variable(old: Record) -> Record:
        name, node = old["expression"], tree_of(old, record, medium)
        is_rowwise = False if name in record.get("unfrozen", ()) else None if first_opaque(node) else True
        return old | {"name": name, "tree": tree_record(node, medium), "is_rowwise": is_rowwise}

    numbers = {old["expression"]: number for number, old in enumerate(record["variables"])}
    blocks = [[(numbers[key], is_reduced) for key, is_reduced in old["factors"]] for old in record["products"]]
    terms = [
        {"variables": [k for k, _ in block], "blocks": [{"factors": block, "cells": None}], "scale": old["scale"]}
        for block, old in zip(blocks, record["products"], strict=True)
    ]
    variables, offsets = (list(map(variable, record[key])) for key in ("variables", "offsets"))
    return {"text": record["text"], "variables": variables, "offsets": offsets, "terms": terms, "schemas": {}}


def tree_of(variable: Record, terms: Record, medium: Medium) -> Node:
    text, columns = expect(variable["expression"], str), expect(variable["inputs"], list)
    if expect(variable["is_column"], bool):
        return Name(text)
    names, states = ({k: medium.decode(v) for k, v in terms[key].items()} for key in ("constants", "state"))
    try:
        if len(text) > _MOST_CHARACTERS and not medium.is_pickle:
            raise DataError("it is too long")
        with evaluating("it"):
            node = _Builder(text, columns, names, states).whole()
    except DataError as error:
        raise DataError(f"the term {text[:200]} cannot be loaded: {error}") from None
    if not medium.is_pickle:
        require_typed(Source(text, node), "loaded")
    while isinstance(node, Marking):
        node = node.arguments[0]
    return _given_stored_types(node)


def _given_stored_types(node: Node) -> Node:
    if not isinstance(node, Call):
        return node
    node = node.with_children(list(map(_given_stored_types, node.children)))
    return replace(node, takes_stored=True) if isinstance(node, Opaque) else node


class _Builder(TreeBuilder):
    def __init__(self, text: str, columns: list[str], names: Mapping[str, Any], states: Mapping[str, Any]) -> None:
        super().__init__(read_expression(text, columns, caret="^"), Frame(columns, -1, str), names)
        self._states = states

    def whole(self) -> Node:
        match tree := self.expression.tree:
            case ast.Call(ast.Name("offset"), [inner], []):
                return self.build(inner)
        return self.build(tree)

    def elementwise(self, function: str, *arguments: Node, **keywords: Node) -> Node:
        older = f"version 1 {function}"
        return super().elementwise(older if older in FUNCTIONS else function, *arguments, **keywords)

    def transform(self, source: ast.Call, function: str, arguments: list[Node], keywords: dict[str, Node]) -> Transform:
        key = format_expr(sanitize_variable_names(self.expression.spelt(source), {}, {}))
        return replace(super().transform(source, function, arguments, keywords), state=self._states[key])

    def check_brackets(self, node: ast.Compare) -> None:
        """The text was stored without the brackets that Python does not need."""

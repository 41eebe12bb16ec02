"""A Recipe as JSON data, and back. Whatever is read is checked, and its terms pass through the allow-list."""

import math
from typing import Any

import numpy as np

from glmgen.model.family import Family
from glmgen.results.allowed import check_term
from glmgen.results.recipe import Recipe
from glmgen.results.terms import Coding, Product, Terms, Variable
from glmgen.results.values import decode, encode

_MOST_COLUMNS = 10_000_000


def expect(value: Any, kind: Any) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"it has {repr(value)[:80]} in place of {getattr(kind, '__name__', kind)}")
    return value


def recipe_record(recipe: Recipe) -> dict[str, Any]:
    terms = None if recipe.terms is None else list(map(_terms_record, recipe.terms))
    return vars(recipe) | {"terms": terms, "classes": encode(recipe.classes)}


def read_recipe(record: Any, family: Family) -> Recipe:
    recipe = Recipe(
        response=expect(record["response"], str),
        widths=[expect(width, int) for width in record["widths"]],
        constant=[expect(flag, bool) for flag in record["constant"]],
        terms=None if record["terms"] is None else list(map(_read_terms, record["terms"])),
        offsets=_read_sources(record["offsets"]),
        known=_read_sources(record["known"]),
        weights=_read_sources(record["weights"]),
        classes=expect(decode(record["classes"]), list | None),
    )
    slots = len(family.links)
    if not (
        len(recipe.widths) == len(recipe.constant) == slots
        and all(0 <= width <= _MOST_COLUMNS for width in recipe.widths)
        and (recipe.terms is None or list(map(_width, recipe.terms)) == recipe.widths)
        and set(recipe.offsets) <= set(family.parameter_names)
        and set(recipe.weights) <= {"precision", "trials"}
        and set(recipe.known) == set(family.known_names)
    ):
        raise ValueError("its columns do not match its family")
    return recipe


def _read_sources(record: Any) -> dict[str, Any]:
    return {name: expect(source, str | int | float | None) for name, source in record.items()}


def _width(terms: Terms) -> int:
    return sum(math.prod(len(terms._coding(*factor).names) for factor in term.factors) for term in terms.products)


def _terms_record(terms: Terms) -> dict[str, Any]:
    def variable_record(variable: Variable) -> dict[str, Any]:
        check_term(variable, terms.context, "saved")
        codings = {key: coding and vars(coding) for key in ("full", "reduced") for coding in [getattr(variable, key)]}
        return vars(variable) | codings | {"levels": encode(variable.levels)}

    return {
        "text": terms.text,
        "variables": list(map(variable_record, terms.variables.values())),
        "offsets": list(map(variable_record, terms.offsets)),
        "products": list(map(vars, terms.products)),
        "state": {key: encode(value) for key, value in terms.state.items()},
        "constants": {key: encode(value) for key, value in terms.context.items()},
    }


def _read_terms(record: Any) -> Terms:
    constants = {key: decode(value) for key, value in record["constants"].items()}
    variables, offsets = ([_read_variable(v, constants) for v in record[key]] for key in ("variables", "offsets"))
    products = [
        Product([(key, expect(is_reduced, bool)) for key, is_reduced in term["factors"]], float(term["scale"]))
        for term in record["products"]
    ]
    state = {key: expect(decode(value), dict) for key, value in record["state"].items()}
    return Terms(expect(record["text"], str), {v.expression: v for v in variables}, offsets, products, state, constants)


def _read_variable(record: Any, constants: dict[str, Any]) -> Variable:
    levels = expect(decode(record["levels"]), list | None)
    variable = Variable(
        expect(record["expression"], str),
        expect(record["is_column"], bool),
        [expect(name, str) for name in expect(record["inputs"], list)],
        levels,
        *(record[key] and _read_coding(record[key], levels) for key in ("full", "reduced")),
    )
    if levels is not None and len(set(levels)) != len(levels):
        raise ValueError(f"the levels of {variable.expression} repeat")
    check_term(variable, constants, "loaded")
    return variable


def _read_coding(record: Any, levels: list[Any] | None) -> Coding:
    names = [expect(name, str) for name in expect(record["names"], list)]
    if record["matrix"] is not None:
        matrix = np.array(record["matrix"], float)
        if levels is not None and matrix.shape == (len(levels), len(names)) and np.isfinite(matrix).all():
            return Coding(names, matrix=matrix.tolist())
    else:
        columns = [expect(number, int) for number in record["columns"]]
        count, first, last = (len(names), 0, len(names)) if levels is None else (len(levels), -1, len(names) - 1)
        if len(columns) == count and all(first <= number <= last for number in columns):
            return Coding(names, columns)
    raise ValueError(f"the coding of the columns {names[:3]} is malformed")

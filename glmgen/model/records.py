"""A Family as JSON data, and back. Reading runs nothing but the allowed operations."""

import math
from typing import Any

import sympy as sp

from glmgen.compiler.support import Support
from glmgen.errors import DeclarationError
from glmgen.model.building import from_tree, to_tree
from glmgen.model.family import Family
from glmgen.model.links import LINK_NAMES, Link, as_link
from glmgen.model.supports import NAMED_SUPPORTS

_EXPRESSIONS = ("density", "log_density", "where", "mean", "variance", "cdf")
_X = sp.Symbol("x")


def family_record(family: Family) -> dict[str, Any]:
    expressions = {key: getattr(family, key) for key in _EXPRESSIONS}
    return {
        "name": family.name,
        "description": family.description,
        "shared_terms": family.shared_terms,
        "working": family.working,
        "response": family.response.name,
        "support": _support_record(family.support),
        "links": [[symbol.name, _link_record(link)] for symbol, link in family.links.items()],
        "known": [[symbol.name, _support_record(support)] for symbol, support in family.known.items()],
        **{key: None if value is None else to_tree(value) for key, value in expressions.items()},
    }


def read_family(record: Any) -> Family:
    return Family(
        record["name"],
        description=record["description"],
        shared_terms=record.get("shared_terms", False),
        working=record.get("working", False),
        response=sp.Symbol(record["response"]),
        support=_read_support(record["support"]),
        links={sp.Symbol(name): _read_link(link) for name, link in record["links"]},
        known={sp.Symbol(name): _read_support(support) for name, support in record["known"]},
        **{key: None if record[key] is None else from_tree(record[key]) for key in _EXPRESSIONS},
    )


def _link_record(link: Link) -> Any:
    if link.name in LINK_NAMES and link == as_link(link.name):
        return link.name
    forward = None if link.forward is None else to_tree(link.forward(_X))
    return {"name": link.name, "inverse": to_tree(link.inverse(_X)), "forward": forward}


def _read_link(record: Any) -> Link:
    if isinstance(record, str):
        return as_link(record)
    given = {key: sp.Lambda(_X, from_tree(record[key])) for key in ("inverse", "forward") if record[key] is not None}
    return Link(inverse=given["inverse"], forward=given.get("forward"), name=str(record["name"]))


def _support_record(support: Support) -> Any:
    if NAMED_SUPPORTS.get(support.name) == support:
        return support.name
    return vars(support) | {key: None for key in ("low", "high") if math.isinf(getattr(support, key))}


def _read_support(record: Any) -> Support | str:
    if isinstance(record, str):
        return record
    low, high = (
        end if record[key] is None else float(record[key]) for key, end in (("low", -math.inf), ("high", math.inf))
    )
    values = None if record["values"] is None else tuple(map(float, record["values"]))
    flags = [record[key] for key in ("includes_low", "includes_high", "discrete")]
    if not (low <= high and all(isinstance(flag, bool) for flag in flags) and values != ()):
        raise DeclarationError(f"the support {record['name']!r} is malformed")
    return Support(str(record["name"]), low, high, flags[0], flags[1], flags[2], values)

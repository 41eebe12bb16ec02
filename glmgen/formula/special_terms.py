"""Terms that are not fixed: random effects, smooths and absorbed factors."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from glmgen.data.frame import Frame
from glmgen.errors import DataError
from glmgen.formula.parsing import Parsed, Product, Source, nested, parse
from glmgen.formula.roles import Role
from glmgen.formula.smooths import SMOOTHS, check_kind
from glmgen.formula.tree import Constant, Elementwise, Marking, Transform, inputs, walk


def parse_slot(text: str, frame: Frame, names: Mapping[str, Any], has_response: bool, taken: Any = ()) -> Parsed:
    """As `parse`, for a formula that may have smooths and random effects."""
    rest, bars = _without_bars(text) if isinstance(text, str) and "|" in text else (text, [])
    random = [(left, own, grouping) for left, own, right in bars for grouping in groupings(right, frame, names)]
    taken = [*taken, *(name for *_, grouping in random for name in inputs(grouping.node))]
    parsed = _with_smooths(replace(parse(rest, frame, names, has_response, taken), text=text.strip()))
    for left, are_apart, grouping in random:
        parsed = _with_random(parsed, parse(f"~ {left}", frame, names, False), grouping, are_apart)
    if len(labels := [p.label for p in parsed.products if p.label]) > len(set(labels)):
        raise DataError(f"the formula {text!r} has a random term twice")
    return parsed


def groupings(text: str, frame: Frame, names: Mapping[str, Any]) -> list[Source]:
    """A factor for each term of a formula such as `firm + state:year` or `school/class`. Numbers are labels here."""
    parsed = parse(f"~ {text}", frame, names, False)
    if parsed.offsets or not any(product.variables for product in parsed.products):
        raise DataError(f"{text.strip()!r} must name some grouping columns")

    def grouping(parts: list[Source]) -> Source:
        node = parts[0].node if len(parts) == 1 else Elementwise("combination", tuple(part.node for part in parts))
        return Source(":".join(part.name for part in parts), Marking("C", (node,)))

    return [grouping([parsed.variables[k] for k in p.variables]) for p in parsed.products if p.variables]


def with_absorbed(parsed: Parsed, factors: list[Source]) -> Parsed:
    """They come first, so that a column which they explain is the one that is aliased."""
    count = len(parsed.variables)
    absorbed = [
        Product((count + k,), 1.0, Role.ABSORBED, f"absorbed {factor.name}") for k, factor in enumerate(factors)
    ]
    others = [product for product in parsed.products if product.variables]
    return replace(parsed, variables=(*parsed.variables, *factors), products=(*absorbed, *others))


def _without_bars(text: str) -> tuple[str, list[tuple[str, bool, str]]]:
    """The formula less each `(terms | grouping)`; and those, with whether the bar is double."""
    marks = [(depth, found) for depth, found in nested(text, 0)]
    tilde = next((found.end() for depth, found in marks if found[0] == "~" and depth == 0), 0)
    opens = [found.start() for depth, found in marks if found[0] == "(" and depth == 1]
    closes = [found.end() for depth, found in marks if found[0] == ")" and depth == 0]
    bars, rest = [], text
    for start, end in reversed(list(zip(opens, closes, strict=False))):
        before, after = text[tilde:start].strip(), text[end:].strip()
        own = [found for depth, found in marks if found[0][0] == "|" and depth == 1 and start < found.start() < end]
        if start >= tilde and len(own) == 1 and before[-1:] in ("", "+") and after[:1] in ("", "+", "-"):
            bars.append((text[start + 1 : own[0].start()].strip(), own[0][0] == "||", text[own[0].end() : end - 1]))
            rest = re.sub(r"\+\s*$", "", rest[:start]) + "1" * (not before) + rest[end:]
    return rest, bars[::-1]


def _with_random(parsed: Parsed, inner: Parsed, grouping: Source, are_apart: bool) -> Parsed:
    if (
        inner.offsets
        or not inner.products
        or any(p.scale != 1 for p in inner.products)
        or any(map(_has_smooth, inner.variables))
    ):
        raise DataError(f"a random term needs plain terms before its bar, as in (1 + x | {grouping.name})")
    count = len(parsed.variables)
    terms = tuple(tuple(count + k for k in product.variables) for product in inner.products)
    every = (*parsed.variables, *inner.variables, grouping)
    words = [":".join(every[k].name for k in term) or "1" for term in terms]
    if () not in terms:
        words.insert(0, "0")
    label = f"({' + '.join(words)} {'||' if are_apart else '|'} {grouping.name})"
    variables = (*dict.fromkeys(k for term in terms for k in term), len(every) - 1)
    product = Product(variables, 1.0, Role.RANDOM, label, terms, are_apart)
    return replace(parsed, variables=every, products=(*parsed.products, product))


def _has_smooth(source: Source) -> bool:
    return any(isinstance(node, Transform) and node.function in SMOOTHS for node in walk(source.node))


def _with_smooths(parsed: Parsed) -> Parsed:
    """`by=` becomes a second variable of the term. Smooths follow the fixed terms."""
    variables, fixed, smooths = list(parsed.variables), [], []
    for product in parsed.products:
        if not any(_has_smooth(variables[k]) for k in product.variables):
            fixed.append(product)
            continue
        name, node = variables[number := product.variables[0]]
        if (
            len(product.variables) > 1
            or product.scale != 1
            or not (isinstance(node, Transform) and node.function in SMOOTHS)
        ):
            raise DataError("a smooth must be a term of its own. For an interaction, write s(x, by=g) or te(x, z).")
        keywords, own = dict(node.keywords), product.variables
        if isinstance(kind := keywords.get("bs"), Constant) and isinstance(kind.value, str):
            check_kind(kind.value)  # Before its variable is found to be a factor.
        if node.function == "s" and len(node.arguments) > 1 and inputs(node.arguments[1]):
            raise DataError("s is a smooth of one variable. For two, write te(x, z), or s(x) + s(z) + ti(x, z).")
        if (by := keywords.pop("by", None)) is not None:
            variables[number], own = Source(name, replace(node, keywords=keywords)), (number, len(variables))
            variables.append(Source(":".join(inputs(by)), by))
        smooths.append(Product(own, 1.0, Role.SMOOTH, name))
    return replace(parsed, variables=tuple(variables), products=(*fixed, *smooths))

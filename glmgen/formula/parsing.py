"""From a formula's text to its response, variables, terms and offsets."""

import ast
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from glmgen.data.frame import Frame
from glmgen.errors import DataError, GlmgenWarning, warn
from glmgen.formula.algebra import INTERCEPT, Expanded, Factors, expand
from glmgen.formula.builder import TreeBuilder
from glmgen.formula.evaluation import evaluating
from glmgen.formula.roles import Role
from glmgen.formula.survival import censoring_in, read_surv
from glmgen.formula.syntax import STRING, read_expression
from glmgen.formula.tree import Name, Node, first_opaque, inputs
from glmgen.wording import joined, listed

_WORD = re.compile(r"[\w.]+|`[^`]*`")
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+|\.")
_OPERATOR = re.compile(r"%in%|[-+*/:^~|()]|\s+")
_TRAILER = re.compile(r"\s*\(|\[|(?:\.\w+)+")
_NESTING = re.compile(rf"{STRING}|`[^`]*`|[()\[\]{{}}~]|\|\|?")


class Source(NamedTuple):
    """A variable as it was written. `name` is the same for every spelling of it."""

    name: str
    node: Node


class Product(NamedTuple):
    """A term: a scale times some variables, by number. With none it is the intercept. The rest is as in a Term."""

    variables: tuple[int, ...]
    scale: float
    role: Role = Role.FIXED
    label: str = ""
    # Of a random term: the fixed terms that vary by its grouping.
    within: tuple[tuple[int, ...], ...] = ()
    are_independent: bool = False


@dataclass(frozen=True)
class Parsed:
    """A formula whose columns are known, but whose levels and transforms are not yet learnt.

    Attributes:
        response: Nothing, the response, the successes and failures of `cbind`, or the columns of `Surv`. An event is
            followed by its largest value, which says how it is coded.
        censoring: R's name for the type of a `Surv`.
    """

    text: str
    response_name: str
    response: tuple[Source, ...]
    variables: tuple[Source, ...]
    products: tuple[Product, ...]
    offsets: tuple[Source, ...]
    censoring: str = ""

    @property
    def counts_failures(self) -> bool:
        return len(self.response) == 2 and not self.censoring

    @property
    def sources(self) -> tuple[Source, ...]:
        return (*self.response, *self.variables, *self.offsets)

    def require_typed(self, purpose: str) -> None:
        for source in self.sources:
            require_typed(source, purpose)


def require_typed(source: Source, purpose: str) -> None:
    """Refuse a term that runs Python."""
    if first_opaque(source.node):
        raise DataError(
            f"the term {source.name[:200]} cannot be {purpose}, for it runs Python. Terms may use arithmetic, the "
            "transforms and NumPy's elementwise functions. Put anything else in a column of its own."
        )


def parse(text: str, frame: Frame, names: Mapping[str, Any], has_response: bool, taken: Collection[str] = ()) -> Parsed:
    """`names` are the caller's own. A dot stands for every column but the response's and those that are `taken`."""
    if not isinstance(text, str):
        raise DataError(f"a formula must be text, such as 'y ~ x + g', not {type(text).__name__}")
    left, right = _sides(text)
    if has_response and not left:
        raise DataError(f"the formula {text!r} needs one response before the ~, as in 'y ~ x'")
    if left and not has_response:
        raise DataError(f"only the first formula has a response. Write {text!r} as '~ …'.")
    reader = _Variables(frame, names)
    response_name, response = reader.response(left) if left else ("", ())
    taken = {*taken, *(name for source in response for name in inputs(source.node))}
    skeleton = [part if isinstance(part, str) else f" v{reader.number(part[0])} " for part in _scan(right, text)]
    others = reader.all_but(taken) if "." in map(str.strip, skeleton) else ()
    try:
        expanded = expand("".join(skeleton), others)
    except DataError as error:
        raise DataError(f"cannot read the formula {text[:300]!r}: {error}") from None
    _remark(text, expanded, reader, taken if others else (), response_name)
    return Parsed(text.strip(), response_name, response, *_products(text, expanded.terms, reader), censoring_in(left))


def _sides(text: str) -> tuple[str, str]:
    tildes = [found.start() for depth, found in nested(text, 0) if found[0] == "~" and depth == 0]
    if len(tildes) > 1:
        raise DataError(f"the formula {text!r} has more than one ~")
    return (text[: tildes[0]].strip(), text[tildes[0] + 1 :]) if tildes else ("", text)


def nested(text: str, start: int) -> Iterator[tuple[int, re.Match[str]]]:
    """Each bracket, tilde and bar outside quotes, with the depth after it."""
    depth = 0
    for found in _NESTING.finditer(text, start):
        depth += (found[0] in ("(", "[", "{")) - (found[0] in (")", "]", "}"))
        yield depth, found


def _scan(right: str, text: str) -> Iterator[str | tuple[str]]:
    """Operators and numbers as text, and each variable's text in a tuple."""

    def closed(start: int) -> int:
        end = next((found.end() for depth, found in nested(right, start) if depth == 0), None)
        if end is None:
            raise DataError(f"cannot read the formula {text!r}: a bracket is never closed")
        return end

    place = 0
    while place < len(right):
        start = place
        if sign := _OPERATOR.match(right, place):
            place = sign.end()
            if sign[0] == "|":
                raise DataError(
                    f"the formula {text!r} has a |. For fixed effects of many levels, as in y ~ x | firm, give "
                    "absorb='firm'. Give other parameters their terms with formulas=. A random effect is a term of its "
                    "own, in brackets, as in y ~ x + (1 | g)."
                )
            yield sign[0]
        elif right[place] == "{":
            place = closed(place)
            yield (right[start:place],)
        elif word := _WORD.match(right, place):
            place = word.end()
            if _NUMBER.fullmatch(word[0]):
                yield f" {word[0]} "
                continue
            while trailer := _TRAILER.match(right, place):
                place = trailer.end() if trailer[0][0] == "." else closed(place)
            yield (right[start:place],)
        else:
            advice = "Put a column's name in `backticks`, and arithmetic or a comparison inside I(…)."
            raise DataError(f"cannot read the formula {text!r} at {right[place : place + 12]!r}. {advice}")


class _Variables:
    """Numbers a formula's variables. A column and an expression are never the same one, whatever their names."""

    def __init__(self, frame: Frame, names: Mapping[str, Any]) -> None:
        self._frame, self._names = frame, names
        self._numbers: dict[tuple[str, bool], int] = {}
        self.labels: list[str] = []
        self.makers: list[Callable[[], Node]] = []
        self.offsets: set[int] = set()

    def number(self, text: str) -> int:
        if (column := self._column(text)) is not None:
            return self._numbered(column, True, lambda: Name(self._frame.require(column)))
        expression = read_expression(text[1:-1] if text[0] == "{" else text, self._frame)
        match tree := expression.tree:
            case ast.Call(ast.Name("offset"), [tree], []):
                self.offsets.add(self._numbers.get((expression.spelt(), False), len(self.labels)))
        return self._numbered(expression.spelt(), False, lambda: self._built(expression.spelt(), expression, tree))

    def all_but(self, taken: Collection[str]) -> tuple[int, ...]:
        if unnamed := [name for name in self._frame.names if not isinstance(name, str)]:
            warn(GlmgenWarning(f"the dot leaves out the columns {listed(unnamed)}, whose names are not text"))
        names = [name for name in self._frame.names if isinstance(name, str) and name not in taken]
        return tuple(self._numbered(name, True, lambda name=name: Name(self._frame.require(name))) for name in names)  # type: ignore[misc]

    def response(self, text: str) -> tuple[str, tuple[Source, ...]]:
        if (column := self._column(text)) is not None:
            return column, (Source(column, Name(self._frame.require(column))),)
        expression = read_expression(text[1:-1] if text[0] + text[-1] == "{}" else text, self._frame)
        match expression.tree:
            case ast.Call(ast.Name("cbind"), [_, _] as parts, []):
                pass
            case whole if surv := read_surv(whole):
                parts = surv.columns
                if surv.has_event:
                    parts = [*parts, ast.Call(ast.Name("max"), [ast.BinOp(parts[-1], ast.Mult(), ast.Constant(1))], [])]
            case whole:
                parts = [whole]
        name = expression.spelt()
        sources = tuple(Source(expression.spelt(part), self._built(name, expression, part)) for part in parts)
        if not any(inputs(source.node) for source in sources):
            raise DataError(f"the response {name} uses no column of the data")
        return name, sources

    def _column(self, text: str) -> str | None:
        if not _WORD.fullmatch(text):
            return None
        is_attribute = text not in self._frame and text.partition(".")[0] in self._frame
        return text[1:-1] if text[0] == "`" else None if is_attribute else text

    def _numbered(self, name: str, is_column: bool, maker: Callable[[], Node]) -> int:
        if (name, is_column) not in self._numbers:
            self._numbers[name, is_column] = len(self.labels)
            self.labels.append(name)
            self.makers.append(maker)
        return self._numbers[name, is_column]

    def _built(self, name: str, expression: Any, tree: ast.expr) -> Node:
        with evaluating(name):
            return TreeBuilder(expression, self._frame, self._names).build(tree)

    def spelt(self, term: Factors) -> str:
        return ":".join(self.labels[factor] if isinstance(factor, int) else factor for factor in term)


def _products(
    text: str, terms: list[Factors], reader: _Variables
) -> tuple[tuple[Source, ...], tuple[Product, ...], tuple[Source, ...]]:
    places: dict[int, int] = {}
    products, offsets, seen = [], [], set()
    for term in terms:
        variables = [factor for factor in term if isinstance(factor, int)]
        if reader.offsets.intersection(variables):
            if len(term) > 1:
                raise DataError(f"an offset cannot be part of an interaction, as it is in {text!r}")
            offsets += variables
            continue
        if (not variables and term != INTERCEPT) or frozenset(variables) in seen:
            raise DataError(
                f"the formula {text!r} has {reader.spelt(term)} as a term. Put arithmetic inside I(…), as in I(x / 2)."
            )
        seen.add(frozenset(variables))
        scale = math.prod((float(factor) for factor in term if isinstance(factor, str)), start=1.0)
        products.append(Product(tuple(places.setdefault(variable, len(places)) for variable in variables), scale))
    sources = [tuple(Source(reader.labels[k], reader.makers[k]()) for k in group) for group in (places, offsets)]
    return sources[0], tuple(products), sources[1]


def _remark(text: str, expanded: Expanded, reader: _Variables, unwanted: Collection[str], response: str) -> None:
    """Warn of whatever was written and has no effect."""

    def names(terms: list[Factors]) -> list[str]:
        return list(dict.fromkeys(map(reader.spelt, terms)))

    def remark(problem: str, advice: str) -> None:
        warn(GlmgenWarning(f"in the formula {text[:300]!r}, {problem}. {advice}"))

    if lost := [name for name in names(expanded.not_removed) if name not in unwanted]:
        shown = joined(("the intercept" if name == "1" else name for name in lost), 4)
        advice = "A - removes a term from those before it, within its brackets. For a difference, write I(a - b)."
        remark(f"the removal of {shown} has no effect", advice)
    if squares := names(expanded.collapsed):
        remark(f"{joined(squares, 4)} times itself is the same term", "For a square, write I(x**2).")
    if twice := names([term for term in expanded.repeated if term[0] in reader.offsets]):
        remark(f"{twice[0]} stands twice but counts once", "To double it, write offset(2 * …).")
    kept = {factor for term in expanded.terms for factor in term}
    if gone := [reader.labels[k] for k in reader.offsets - kept if reader.labels[k] not in lost]:
        remark(f"{gone[0]} is removed", "To subtract an offset, write + offset(-…).")
    if response in (reader.spelt(term) for term in expanded.terms):
        remark(f"the response {response} is also a term", "It will explain itself exactly.")

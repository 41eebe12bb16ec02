"""Read a formula typed as text, with no `eval`."""

import re
from collections.abc import Callable, Collection
from difflib import get_close_matches
from typing import Any, NoReturn

import sympy as sp

from glmgen.compiler.vocabulary import MAX_DEPTH, check_size
from glmgen.errors import DeclarationError
from glmgen.model.building import CONSTANTS, INFINITIES, OPERATIONS, build, from_tree

MAX_LENGTH = 5_000
_TOKEN = re.compile(r"\s*(?:([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>=!]=|\S)")
_RELATIONS = {"<": "StrictLessThan", "<=": "LessThan", ">": "StrictGreaterThan", ">=": "GreaterThan"}
_RELATIONS |= {"==": "Equality", "!=": "Unequality"}
_ALIASES = {"Eq": "Equality", "Ne": "Unequality", "abs": "Abs", "max": "Max", "min": "Min", "ln": "log"}
_ALIASES |= {"lgamma": "loggamma", "choose": "binomial", "rf": "RisingFactorial", "ff": "FallingFactorial"}
_SHORTHANDS = ("sqrt", "Phi")


def parse(text: str, symbols: Collection[str] = ()) -> sp.Basic:
    """Read arithmetic (`^` is a power), functions, comparisons, `&`, `|` and `~`. `symbols` outrank constants."""
    if len(text) > MAX_LENGTH:
        raise DeclarationError(f"the expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")
    parser = _Parser(text, symbols)
    result = parser.either()
    parser.expect("")
    check_size(result, "the expression")
    return result


class _Parser:
    """One method for each rank of operator, the loosest first."""

    def __init__(self, text: str, symbols: Collection[str]) -> None:
        self._text, self._symbols, self._depth = text, symbols, 0
        tokens = [(found[0].strip(), found.end() - len(found[0].strip())) for found in _TOKEN.finditer(text.rstrip())]
        self._tokens = [("", len(text)), *reversed(tokens)]

    def either(self) -> sp.Basic:
        return self._chain("Or", {"|": None}, self._both)

    def _both(self) -> sp.Basic:
        return self._chain("And", {"&": None}, self._comparison)

    def _comparison(self) -> sp.Basic:
        left, links = self._sum(), []
        while operator := self._take(*_RELATIONS):
            links.append(build(_RELATIONS[operator], [left, left := self._sum()]))
        return build("And", links) if links else left

    def _sum(self) -> sp.Basic:
        return self._chain("Add", {"+": None, "-": _negated}, self._product)

    def _product(self) -> sp.Basic:
        return self._chain("Mul", {"*": None, "/": lambda x: build("Pow", [x, sp.S.NegativeOne])}, self._signed)

    def _signed(self) -> sp.Basic:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise DeclarationError(f"the expression is nested more than {MAX_DEPTH} deep, which is the limit")
        if sign := self._take("-", "+", "~"):
            operand = self._signed()
            result = _negated(operand) if sign == "-" else build("Not" if sign == "~" else "Add", [operand])
        else:
            result = self._atom()
            if self._take("**", "^"):
                result = build("Pow", [result, self._signed()])
        self._depth -= 1
        return result

    def _atom(self) -> sp.Basic:
        token = self._tokens[-1][0]
        if self._take("("):
            result = self.either()
            self.expect(")")
            return result
        if re.match(r"\.?[0-9]", token):
            self._tokens.pop()
            return from_tree(int(token) if token.isdecimal() and len(token) < 400 else float(token))
        if not token.isidentifier():
            self._refuse("a number, a name or (")
        self._tokens.pop()
        if self._take("("):
            return self._call(_ALIASES.get(token, token))
        return CONSTANTS[token] if token in CONSTANTS and token not in self._symbols else sp.Symbol(token)

    def _call(self, name: str) -> sp.Basic:
        if name not in OPERATIONS and name not in _SHORTHANDS:
            close = get_close_matches(name, [*OPERATIONS, *_ALIASES, *_SHORTHANDS], 1, 0.7)
            hint = f"Did you mean {close[0]}?" if close else f"For a product, write {name}*(…)."
            raise DeclarationError(f"there is no function {name}. {hint}")
        arguments: list[sp.Basic] = []
        while not arguments or self._take(","):
            if name == "Piecewise":
                for mark in "(,":
                    self.expect(mark)
                    arguments.append(self.either())
                self.expect(")")
            elif (name in ("Sum", "Integral") and arguments) or (name == "hyper" and len(arguments) < 2):
                arguments.append(self._list())
            else:
                arguments.append(self.either())
        self.expect(")")
        if name == "Phi":
            return _normal_cdf(arguments)
        return build("Pow", [*arguments, sp.S.Half]) if name == "sqrt" else build(name, arguments)

    def _list(self) -> sp.Basic:
        """Numbers or infinities, in round or square brackets."""
        closing, items = "]" if self._take("[") else ")", []
        if closing == ")":
            self.expect("(")
        while not self._take(closing):
            if [token for token, _ in self._tokens[-2:]] == ["oo", "-"]:
                items.append(INFINITIES[self._take("-") + self._take("oo")])
            else:
                items.append(sp.oo if self._take("oo") else self.either())
            if self._tokens[-1][0] != closing:
                self.expect(",")
        return build("Tuple", items)

    def _chain(self, name: str, operators: dict[str, Any], operand: Callable[[], sp.Basic]) -> sp.Basic:
        """Read operands joined by operators, each of which may change the operand after it."""
        parts = [operand()]
        while operator := self._take(*operators):
            change = operators[operator]
            parts.append(operand() if change is None else change(operand()))
        return build(name, parts) if len(parts) > 1 else parts[0]

    def _take(self, *wanted: str) -> str:
        return self._tokens.pop()[0] if self._tokens[-1][0] in wanted else ""

    def expect(self, wanted: str) -> None:
        if self._tokens[-1][0] != wanted:
            self._refuse(wanted or "an operator such as *")
        self._tokens.pop()

    def _refuse(self, wanted: str) -> NoReturn:
        token, place = self._tokens[-1]
        found = f"{token!r} at character {place + 1}" if token else "the end"
        raise DeclarationError(f"cannot read {self._text[:80]!r}: expected {wanted}, but found {found}")


def _normal_cdf(arguments: list[sp.Basic]) -> sp.Basic:
    if len(arguments) != 1:
        raise DeclarationError(f"Phi takes one argument, not {len(arguments)}")
    return build("Mul", [sp.S.Half, build("erfc", [build("Mul", [-1 / sp.sqrt(2), *arguments])])])


def _negated(x: sp.Basic) -> sp.Basic:
    return build("Mul", [sp.S.NegativeOne, x])

"""Expand a formula's operators, as formulaic parses them, to a list of terms. Variables are numbers here."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from glmgen.errors import DataError
from glmgen.formula.limits import MOST_INTERACTIONS, check_limit

# Variables by number, and literal multipliers as text, in the order written.
Factors = tuple[int | str, ...]
Terms = dict[frozenset[int | str], Factors]
INTERCEPT: Factors = ("1",)
_MOST_PAIRS = 100 * MOST_INTERACTIONS
_PARSER = DefaultFormulaParser()


class Expanded(NamedTuple):
    """
    Attributes:
        terms: In order of degree.
        not_removed: Terms that were to be removed from where they were not.
        collapsed: Terms that were multiplied by themselves, to no effect.
        repeated: Terms that were added twice.
    """

    terms: list[Factors]
    not_removed: list[Factors]
    collapsed: list[Factors]
    repeated: list[Factors]


@lru_cache(maxsize=128)
def expand(skeleton: str, others: tuple[int, ...]) -> Expanded:
    """`skeleton` is a right-hand side in the variables v0, v1, …, and `others` are those that a dot stands for."""
    try:
        pending: list[tuple[Any, bool]] = [(_PARSER.get_ast(skeleton), False)]
    except FormulaicError as error:
        raise DataError(str(error).partition("\n")[0].replace("`v", "`variable ")) from None
    algebra, results = _Algebra(others), []
    while pending:  # A long sum is too deep for recursion.
        node, is_ready = pending.pop()
        if not hasattr(node, "operator"):
            results.append(_terms([(int(node.token[1:]) if node.token[0] == "v" else node.token,)]))
        elif is_ready:
            operands = [results.pop() for _ in node.args][::-1]
            results.append(algebra.apply(node.operator.symbol, operands))
        else:
            pending += [(node, True), *((operand, False) for operand in reversed(node.args))]
    terms = sorted(results[0].values(), key=lambda term: sum(isinstance(factor, int) for factor in term))
    lost = [term for term in algebra.not_removed if term != INTERCEPT or INTERCEPT in terms]
    return Expanded(terms, lost, algebra.collapsed, algebra.repeated)


def _terms(products: Iterable[Factors]) -> Terms:
    terms: Terms = {}
    for product in products:
        terms.setdefault(frozenset(product), tuple(dict.fromkeys(product)))
    return terms


class _Algebra:
    def __init__(self, others: tuple[int, ...]) -> None:
        self._others, self._pairs = others, 0
        self.not_removed: list[Factors] = []
        self.collapsed: list[Factors] = []
        self.repeated: list[Factors] = []

    def apply(self, symbol: str, operands: list[Terms]) -> Terms:
        match symbol, operands:
            case ".", []:
                return _terms((variable,) for variable in self._others)
            case (("+" | "-"), [only]):
                return self.apply(symbol, [{}, only])
            case "+", [left, right]:
                self.repeated += [term for key, term in right.items() if left.setdefault(key, term) is not term]
                return left
            case "-", [left, right]:
                self.not_removed += [term for key, term in right.items() if left.pop(key, None) is None]
                return left
            case (("**" | "^"), [base, exponent]):
                return self._checked(self._power(base, exponent), [base] if _exponent(exponent) > 1 else [])
            case ":", [left, right]:
                return self._checked(self._crossed(left, right), operands)
            case "*", [left, right]:
                return self._checked(
                    _terms([*left.values(), *right.values(), *self._crossed(left, right).values()]), operands
                )
            case (("/"), [outer, inner]) | (("in"), [inner, outer]):
                whole = _terms([tuple(factor for term in outer.values() for factor in term)])
                return self._checked(_terms([*outer.values(), *self._crossed(whole, inner).values()]), operands)
        raise DataError(f"{symbol} cannot stand there")

    def _power(self, base: Terms, exponent: Terms) -> Terms:
        result = base
        for _ in range(min(_exponent(exponent), len(base)) - 1):
            result = self._crossed(result, base)
        return result

    def _crossed(self, left: Terms, right: Terms) -> Terms:
        self._pairs += len(left) * len(right)
        check_limit(self._pairs, _MOST_PAIRS, "the products to multiply out", "Ask for fewer interactions.")
        terms = _terms(a + b for a in left.values() for b in right.values())
        _check_size(terms)
        return terms

    def _checked(self, result: Terms, operands: list[Terms]) -> Terms:
        _check_size(result)
        if any(result.keys() == operand.keys() for operand in operands):
            self.collapsed += result.values()
        if not result:
            self.not_removed += [term for operand in operands for term in operand.values()]
        return result


def _check_size(terms: Terms) -> None:
    advice = "Ask for those of low order, as in (a + b + c)**2."
    check_limit(sum(len(term) > 1 for term in terms), MOST_INTERACTIONS, "the interactions", advice)


def _exponent(terms: Terms) -> int:
    match list(terms.values()):
        case [(str(text),)] if text.isdigit():
            return int(text)
    raise DataError("a power of terms must be a positive whole number. For a power of a number, write I(x**0.5).")

"""The allow-list for formula terms that are saved, loaded or sent to other machines.

An allowed term computes each row from that row alone, or from state that is stored, and can reach nothing else.
"""

import ast
import math
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from formulaic.utils.code import sanitize_variable_names

from glmgen.errors import DataError
from glmgen.results.terms import Variable

SPLINES = frozenset({"bs", "cr", "cc", "cs"})
STATEFUL = SPLINES | {"scale", "center", "standardize", "poly"}
_FUNCTIONS = STATEFUL | {"C", "I", "Q", "offset", "abs", "log", "log10", "log2", "exp", "exp10", "exp2"}
_CONTRASTS = {"Treatment", "Poly", "Sum", "Helmert", "Diff"}
_MEMBERS = {
    "contr": {"SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"},
    "np": {
        *("abs", "absolute", "sign", "sqrt", "cbrt", "square", "power", "reciprocal", "hypot", "exp", "exp2", "expm1"),
        *("log", "log2", "log10", "log1p", "logaddexp", "sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2"),
        *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "floor", "ceil", "round", "trunc", "mod"),
        *("minimum", "maximum", "clip", "where", "digitize", "isin", "logical_and", "logical_or", "logical_not"),
        *("pi", "e", "inf"),
    },
}
_METHODS = {"abs", "between", "clip", "isin", "round"}
_CAST_TYPES = {"int", "float", "bool", "str"}
_ARITHMETIC: dict[type, Any] = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_ARITHMETIC |= {ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: math.pow}
_ARITHMETIC |= dict.fromkeys((ast.BitAnd, ast.BitOr), lambda *_: math.nan)  # They are for columns alone.
_MOST_CHARACTERS, _MOST_COLUMNS = 10_000, 1_000


class _Refusal(Exception):
    """Its text names the part of the term that is not allowed."""


def check_term(variable: Variable, constants: Mapping[str, Any], purpose: str) -> None:
    """Refuse a term that is not allowed."""
    if variable.is_column:
        return
    try:
        if len(variable.expression) > _MOST_CHARACTERS:
            raise _Refusal("too many characters")
        aliases: dict[str, str] = {}
        tree = ast.parse(sanitize_variable_names(variable.expression, {}, aliases), mode="eval")
        columns = {*variable.inputs, *(alias for alias, name in aliases.items() if name in variable.inputs)}
        _Checker(columns, constants).value(tree.body)
    except (_Refusal, SyntaxError, ValueError, IndexError, ArithmeticError, RecursionError, MemoryError) as error:
        cause = f"it uses {error}" if isinstance(error, _Refusal) else f"it is malformed ({error})"
        raise DataError(
            f"the term {variable.expression[:200]} cannot be {purpose}: {cause}. Terms may use arithmetic, formulaic's "
            "transforms and NumPy's elementwise functions. Put anything else in a column of its own."
        ) from None


class _Checker:
    def __init__(self, columns: set[str], constants: Mapping[str, Any]) -> None:
        self._columns, self._constants = columns, constants

    def value(self, node: ast.expr) -> Any:
        """Check a node. Gives a number for a constant one, `...` for a column, and None for anything else."""
        match node:
            case ast.Constant(int() | float() as number):
                return number if isinstance(number, float) else _bounded(number)
            case ast.Constant(str() | None):
                return None
            case ast.Name(name):
                return self._named(name)
            case ast.Attribute(ast.Name(owner), member) if member in _MEMBERS.get(owner, ()) and self._is_free(owner):
                return {"pi": math.pi, "e": math.e, "inf": math.inf}.get(member)
            case ast.List(items) | ast.Tuple(items):
                self._values(items)
                return None
            case ast.Dict(keys, items) if None not in keys:
                self._values([*keys, *items])
                return None
            case ast.UnaryOp(sign, operand):
                found = self.value(operand)
                return -found if isinstance(found, float) and isinstance(sign, ast.USub) else found
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                # Doubles overflow at once where Python's integers, strings and lists would fill the memory.
                if None in (sides := self._values([left, right])):
                    raise _Refusal("arithmetic on text or lists")
                return ... if ... in sides else _bounded(_ARITHMETIC[type(sign)](*sides))
            case ast.Compare(left, _, others):
                return ... if ... in self._values([left, *others]) else 1.0
            case ast.Call():
                return self._call(node)
        raise _Refusal(ast.unparse(node)[:80])

    def _named(self, name: str) -> Any:
        if name in self._columns:
            return ...
        if name in self._constants and _is_plain(constant := self._constants[name]):
            return float(constant) if isinstance(constant, int | float | np.number) else None
        if name in _CONTRASTS and self._is_free(name):
            return None
        raise _Refusal(name)

    def _call(self, node: ast.Call) -> Any:
        if any(keyword.arg is None or keyword.arg.startswith(("_", "out", "inplace")) for keyword in node.keywords):
            raise _Refusal(ast.unparse(node)[:80])
        match node:
            case ast.Call(ast.Attribute(owner, "astype"), [ast.Name(kind)], []) if kind in _CAST_TYPES:
                return self._column(owner, node) and (None if kind == "str" else ...)
            case ast.Call(ast.Attribute(ast.Name(owner)) as function) if owner in _MEMBERS and self._is_free(owner):
                self.value(function)
            case ast.Call(ast.Attribute(owner, method)) if method in _METHODS:
                self._column(owner, node)
            case ast.Call(ast.Name(name)) if name in _FUNCTIONS | _CONTRASTS and name not in self._constants:
                self._check_transform(name, node)
            case _:
                raise _Refusal(ast.unparse(node.func)[:80])
        found = self._values([*node.args, *(keyword.value for keyword in node.keywords)])
        if getattr(node.func, "id", "") in ("I", "offset", "abs") and ... not in found:
            return found[0]  # These hand Python's own values back.
        return ...

    def _check_transform(self, name: str, node: ast.Call) -> None:
        if name not in STATEFUL and name != "Q":
            return
        # formulaic pastes the text of these calls into a string in the code that it runs.
        if {'"', "\\"} & set(ast.unparse(node)):
            raise _Refusal(f"a quote or a backslash inside {name}(…)")
        sizes = [keyword.value for keyword in node.keywords if keyword.arg in ("df", "degree")]
        sizes += node.args[1:4] if name == "poly" or name in SPLINES else []
        if any(size is ... or (size or 0) > _MOST_COLUMNS for size in self._values(sizes)):
            raise _Refusal(f"{name} with over {_MOST_COLUMNS} columns")

    def _column(self, owner: ast.expr, whole: ast.expr) -> Any:
        if self.value(owner) is not ...:
            raise _Refusal(ast.unparse(whole)[:80])
        return ...

    def _values(self, nodes: list[Any]) -> list[Any]:
        return [self.value(node) for node in nodes]

    def _is_free(self, name: str) -> bool:
        return name not in self._columns and name not in self._constants


def _bounded(number: float) -> float:
    """NumPy would keep a larger integer as Python's own, whose powers have no limit."""
    if not abs(number) < 2**62:
        raise _Refusal("a constant that is too large. Write one as in 1e30")
    return float(number)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0):
        return all(map(_is_plain, value))
    is_small = isinstance(value, int) and abs(value) < 2**62
    return value is None or is_small or isinstance(value, str | float | np.number | np.bool_)

"""From a variable's syntax to its typed tree."""

import ast
import builtins
import copy
import math
from collections.abc import Mapping
from functools import cache, partial, reduce
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS as FORMULAIC

from glmgen.data.frame import Frame
from glmgen.errors import DataError
from glmgen.formula import spellings
from glmgen.formula.evaluation import OWN_TRANSFORM, apply
from glmgen.formula.functions import TEXT_METHODS, TIME_PARTS
from glmgen.formula.syntax import Expression
from glmgen.formula.transforms import TRANSFORMS, options_of
from glmgen.formula.tree import Aggregate, Constant, Elementwise, Marking, Name, Node, Opaque, Transform

_OPERATORS: dict[type, str] = {
    **{ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.FloorDiv: "floor_divide"},
    **{ast.Mod: "mod", ast.Pow: "power", ast.BitAnd: "bitwise_and", ast.BitOr: "bitwise_or", ast.BitXor: "caret"},
    **{ast.USub: "negative", ast.UAdd: "positive", ast.Invert: "invert", ast.Not: "logical_not", ast.In: "isin"},
    **{ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"},
    **{ast.And: "logical_and", ast.Or: "logical_or"},
}
_MODULES = {"numpy": "np", "pandas": "pd", "math": "np"}
# A caller's function from one of these is the one of that name here, which takes whole columns and can be saved.
_MATHEMATICAL = ("numpy", "math", "sympy", "scipy", "mpmath")
_ABSENT = object()


class TreeBuilder:
    """`names` holds the caller's own functions and constants. They are kept as they are now."""

    def __init__(self, expression: Expression, frame: Frame, names: Mapping[str, Any]) -> None:
        self.expression, self._frame, self._names = expression, frame, names
        self._typed = cache(self._find_type)  # A chain of methods is looked at from each of its links.

    def build(self, node: ast.expr) -> Node:
        return self._typed(node) or self._opaque(node)

    def elementwise(self, function: str, *arguments: Node, **keywords: Node) -> Node:
        """Constants are worked out at once."""
        node = Elementwise(function, arguments, keywords)
        values = [child.value for child in node.children if isinstance(child, Constant)]
        if len(values) < len(node.children):
            return node
        value = apply(node, values, -1, None)
        if isinstance(value, float) and math.isinf(value) and not any(v in (math.inf, -math.inf) for v in values):
            raise DataError("a constant in it is too large")
        return Constant(value)

    def transform(self, source: ast.Call, function: str, arguments: list[Node], keywords: dict[str, Node]) -> Transform:
        if function != OWN_TRANSFORM:
            known = [part.value if isinstance(part, Constant) else None for part in (*arguments, *keywords.values())]
            options_of(function, known[: len(arguments)], dict(zip(keywords, known[len(arguments) :], strict=True)))
        return Transform(function, tuple(arguments), keywords)

    def check_brackets(self, node: ast.Compare) -> None:
        """Python reads x > 1 & z as x > (1 & z), and R reads x * k %in% s as x * (k %in% s)."""
        sides = (node.left, *node.comparators)
        bare = [
            side.op
            for side in sides
            if isinstance(side, ast.BinOp)
            and (len(sides) > 2 or side.col_offset == node.col_offset or side.end_col_offset == node.end_col_offset)
        ]
        if any(isinstance(sign, ast.BitAnd | ast.BitOr) for sign in bare):
            raise DataError("put brackets round each side of & and |, as in (x > 1) & (z < 2)")
        is_membership = self.expression.has_r_membership and any(isinstance(sign, ast.In) for sign in node.ops)
        if is_membership and (bare or len(sides) > 2):
            raise DataError("say with brackets what %in% applies to, as in x * (k %in% c(1, 2))")

    def _find_type(self, node: ast.expr) -> Node | None:
        match node:
            case ast.Constant(value):
                return Constant(value)
            case ast.Name(name):
                return self._named(name)
            case ast.List(items) | ast.Tuple(items) | ast.Set(items) if not _is_starred(items):
                children = list(map(self.build, items))
                if all(isinstance(child, Constant | Aggregate) for child in children):
                    return self.elementwise("tuple" if isinstance(node, ast.Tuple) else "list", *children)
            case ast.Dict(keys, items) if None not in keys:
                return self.elementwise("dict", *(self.build(ast.List(part)) for part in (keys, items)))  # type: ignore[arg-type]
            case ast.UnaryOp(sign, operand):
                return self.elementwise(_OPERATORS[type(sign)], self.build(operand))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                name = "caret" if isinstance(sign, ast.Pow) and self.expression.has_carets else _OPERATORS[type(sign)]
                return self.elementwise(name, self.build(left), self.build(right))
            case ast.BoolOp(sign, operands):
                return reduce(lambda a, b: self.elementwise(_OPERATORS[type(sign)], a, b), map(self.build, operands))
            case ast.IfExp(condition, if_true, if_false):
                return self.elementwise("where", *map(self.build, (condition, if_true, if_false)))
            case ast.Compare(left, signs, others) if all(type(sign) in (*_OPERATORS, ast.NotIn) for sign in signs):
                self.check_brackets(node)
                sides = [self.build(side) for side in (left, *others)]
                tests = map(self._relation, signs, sides, sides[1:])
                return reduce(lambda a, b: self.elementwise("logical_and", a, b), tests)
            case ast.Attribute(ast.Attribute(owner, "dt"), part) if part in TIME_PARTS:
                return self.elementwise(part, self.build(owner))
            case ast.Attribute():
                constants = spellings.NUMPY_CONSTANTS | spellings.CONTRASTS
                return Constant(constants[name]) if (name := self._spelling(node)) in constants else None
            case ast.Call(_, arguments, keywords) if not _is_starred(arguments) and all(k.arg for k in keywords):
                return self._function(node) or self._method(node)
        return None

    def _relation(self, sign: ast.cmpop, left: Node, right: Node) -> Node:
        if isinstance(sign, ast.NotIn):
            return self.elementwise("logical_not", self.elementwise("isin", left, right))
        return self.elementwise(_OPERATORS[type(sign)], left, right)

    def _named(self, alias: str) -> Node:
        name = self.expression.aliases.get(alias, alias)
        if name in self._frame or alias in self.expression.quoted:
            return Name(self._frame.require(name))
        value = FORMULAIC[name] if name in FORMULAIC else self._callers(name)
        if value is _ABSENT:
            value = spellings.CONSTANTS.get(name, getattr(builtins, name, _ABSENT))
        return Name(self._frame.require(name)) if value is _ABSENT else Constant(value)

    def _callers(self, name: str) -> Any:
        """A value for each row must be a column, to predict with."""
        value = self._names.get(name, _ABSENT)
        if type(value).__module__.startswith("sympy") and not callable(value):
            return float(value) if value.is_number else _ABSENT
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.shape[:1] == (self._frame.n_rows,):
            return _ABSENT
        is_mutable = isinstance(value, list | dict | set | np.ndarray | pd.Series | pd.DataFrame)
        return copy.deepcopy(value) if is_mutable else value

    def _spelling(self, node: ast.expr) -> str:
        """A function's name in `spellings`, such as np.log, or "" for the caller's own."""
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            owner = node.value.id
            if owner in ("np", "contr"):
                return "" if owner in self._frame and node.attr in dir(pd.Series) else f"{owner}.{node.attr}"
            module = None if owner in self._frame else self._names.get(owner)
            return f"{_MODULES.get(module.__name__)}.{node.attr}" if isinstance(module, ModuleType) else ""
        if not isinstance(node, ast.Name) or node.id in self.expression.quoted:
            return ""
        name = self.expression.aliases.get(node.id, node.id)
        if name in spellings.RESERVED or not callable(own := self._names.get(name)):
            return name
        if own is getattr(np, name, None):
            return f"np.{name}"
        library = (getattr(own, "__module__", None) or type(own).__module__).partition(".")[0]
        return name if library in _MATHEMATICAL and getattr(own, "__name__", name) == name else ""

    def _arguments(self, node: ast.Call) -> tuple[list[Node], dict[str, Node]]:
        return list(map(self.build, node.args)), {str(k.arg): self.build(k.value) for k in node.keywords}

    def _function(self, node: ast.Call) -> Node | None:
        name, count = self._spelling(node.func), len(node.args)
        if name == "offset":
            raise DataError("an offset must be a term of its own, as in y ~ x + offset(2 * log(t))")
        if name in ("I", "Q") and (count, node.keywords) == (1, []):
            inner = self.build(node.args[0])
            return Name(self._frame.require(inner.value)) if name == "Q" and isinstance(inner, Constant) else inner
        if name in ("min", "max") and count > 1:
            raise DataError(f"for the {name} in each row, write np.{name}imum(…) or p{name}(…)")
        if name in ("pmin", "pmax") and count > 2 and not node.keywords:
            return reduce(partial(self.elementwise, spellings.ELEMENTWISE[name]), map(self.build, node.args))
        if name in spellings.ELEMENTWISE and (name != "np.nan_to_num" or count == 1):
            return self._elementwise_call(spellings.ELEMENTWISE[name], *self._arguments(node))
        if name in spellings.AGGREGATES and count and not isinstance(node.args[0], ast.List | ast.Tuple):
            statistic, defaults = spellings.AGGREGATES[name]
            return self._aggregate(statistic, *self._arguments(node), defaults)
        if name in spellings.CONVERSIONS and name != "category" and (count, node.keywords) == (1, []):
            return self.elementwise("convert", self.build(node.args[0]), Constant(spellings.CONVERSIONS[name]))
        if name in spellings.MARKINGS and count:
            arguments, keywords = self._arguments(node)
            return Marking(spellings.MARKINGS[name], tuple(arguments), keywords)
        if name in TRANSFORMS and count:
            return self.transform(node, name, *self._arguments(node))
        if name in spellings.CONTRASTS:
            arguments, keywords = self._arguments(node)
            if all(isinstance(part, Constant) for part in (*arguments, *keywords.values())):
                given = {key: part.value for key, part in keywords.items()}  # type: ignore[union-attr]
                return Constant(spellings.CONTRASTS[name](*(part.value for part in arguments), **given))  # type: ignore[union-attr]
        if isinstance(node.func, ast.Name) and hasattr(own := self._callee(node.func.id), "__is_stateful_transform__"):
            arguments, keywords = self._arguments(node)
            return self.transform(node, OWN_TRANSFORM, [Constant(own), *arguments], keywords)
        return None

    def _method(self, node: ast.Call) -> Node | None:
        match node.func:
            case ast.Attribute(ast.Attribute(owner, "dt"), "total_seconds" as method):
                return self.elementwise(method, self.build(owner))
            case ast.Attribute(ast.Attribute(owner, "str"), method) if method in TEXT_METHODS and not node.keywords:
                return self.elementwise(method, self.build(owner), *map(self.build, node.args))
            case ast.Attribute(owner, method) if not self._spelling(node.func):
                if isinstance(column := self.build(owner), Opaque | Constant):
                    return None  # It may be no column: x.rolling(3) has a mean too.
            case _:
                return None
        if method == "astype" and (len(node.args), node.keywords) == (1, []):
            kind = spellings.CONVERSIONS.get(ast.unparse(node.args[0]).strip("'"))
            return self.elementwise("convert", column, Constant(kind)) if kind else None
        if method in ("notna", "notnull"):
            return self.elementwise("logical_not", self.elementwise("is_missing", column))
        if method not in (*spellings.METHODS, *spellings.STATISTICS):
            return None
        arguments, keywords = self._arguments(node)
        if method in spellings.STATISTICS:
            return self._aggregate(method, [column, *arguments], keywords, {})
        if method == "replace" and [type(getattr(part, "value", None)) for part in arguments] == [str, str]:
            arguments = [self.elementwise("dict", *(self.elementwise("list", part) for part in arguments))]
        if method in ("map", "replace") and [type(getattr(part, "value", None)) for part in arguments] != [dict]:
            return None
        return self._elementwise_call(spellings.METHODS[method], [column, *arguments], keywords)

    def _elementwise_call(self, function: str, arguments: list[Node], keywords: dict[str, Node]) -> Node | None:
        keywords = {spellings.KEYWORDS.get(key, key): part for key, part in keywords.items()}
        if not set(keywords) <= {"lower", "upper", "decimals", "value", "base", "inclusive", "left", "right", "bins"}:
            return None
        return self.elementwise(function, *arguments, **keywords)

    def _aggregate(
        self, statistic: str, arguments: list[Node], keywords: dict[str, Node], defaults: Mapping[str, int]
    ) -> Node | None:
        keywords = {key: Constant(value) for key, value in defaults.items()} | keywords
        if len(arguments) > 1 + (statistic == "quantile") or not set(keywords) <= {"ddof", "q"}:
            return None
        return Aggregate(statistic, tuple(arguments), keywords)

    def _callee(self, alias: str) -> Any:
        name = self.expression.aliases.get(alias, alias)
        for function in (FORMULAIC.get(name), self._names.get(name), getattr(builtins, name, None)):
            if callable(function):
                return function
        advice = spellings.ADVICE.get(name) or f"Write np.{name}." * callable(getattr(np, name, None))
        raise DataError(f"the function {name} is not defined. {advice}".strip())

    def _opaque(self, root: ast.expr) -> Opaque:
        """Keep the Python as it is, but for the largest parts that have a type."""
        bound = {part.arg for part in ast.walk(root) if isinstance(part, ast.arg)}
        bound |= {part.id for part in ast.walk(root) if isinstance(part, ast.Name) and type(part.ctx) is ast.Store}
        children: list[Node] = []

        def hoisted(node: Any, is_called: bool = False) -> Any:
            if isinstance(node, list):
                return list(map(hoisted, node))
            if not isinstance(node, ast.AST) or isinstance(node, ast.Constant):
                return node
            if is_called and isinstance(node, ast.Name) and node.id not in bound:
                typed: Node | None = Constant(self._callee(node.id))
            else:
                is_free = not any(isinstance(part, ast.Name) and part.id in bound for part in ast.walk(node))
                typed = self._typed(node) if node is not root and isinstance(node, ast.expr) and is_free else None
            if typed is not None:
                children.append(typed)
                return ast.Name(f"_{len(children) - 1}", ast.Load())
            return type(node)(**{key: hoisted(part, key == "func") for key, part in ast.iter_fields(node)})

        return Opaque(ast.unparse(hoisted(root)), tuple(children))


def _is_starred(items: list[ast.expr]) -> bool:
    return any(isinstance(item, ast.Starred) for item in items)

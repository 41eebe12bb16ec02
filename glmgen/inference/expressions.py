"""Functions of the coefficients, from a user's text. It is parsed, and never run."""

import ast
import operator
import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from glmgen.arrays import Array
from glmgen.distributions.distribution import distribution
from glmgen.errors import DataError
from glmgen.inference.estimate import Estimate
from glmgen.wording import suggestion

# Each takes complex numbers, whose imaginary parts carry the derivatives exactly.
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "arctan")},
    **dict.fromkeys(("expit", "plogis"), lambda x: 1 / (1 + np.exp(-x))),
    **dict.fromkeys(("logit", "qlogis"), lambda p: np.log(p / (1 - p))),
    "gamma": special.gamma,
    "pnorm": lambda x: (
        special.ndtr(np.real(x)) + (x - np.real(x)) * np.exp(-(np.real(x) ** 2) / 2) / np.sqrt(2 * np.pi)
    ),
    "abs": lambda x: x * np.sign(np.real(x)),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.Pow: lambda x, k: x**k if np.real(x).min() >= 0 or np.imag(k).any() else x ** np.real(k)},
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_STEP, _LONGEST = 1e-12, 10_000


def coefficient_names(estimate: Estimate) -> list[str]:
    """A name for each column: its term's in the first slot, and `parameter.term` in the others."""
    first = estimate.family.parameter_names[0]
    return [term if slot == first else f"{slot}.{term}" for slot, term in estimate.names]


class Expressions:
    """Text with commas between its expressions. With `are_equations`, `a = b = c` stands for a - b and b - c.

    A parameter with no terms may be named alone, for its value on its own scale.

    Attributes:
        labels: The text of each.
        places: The columns whose coefficients they use.
    """

    def __init__(self, estimate: Estimate, text: str, are_equations: bool = False) -> None:
        if not isinstance(text, str) or not 0 < len(text.strip()) <= _LONGEST:
            raise DataError(f"give text in the coefficients' names, such as 'x = 0' or 'a / b', not {text!r:.80}")
        self._estimate, self._text, self._used = estimate, text, list[tuple[str, int, int | None]]()
        self._names = self._spellings()
        near = sorted((name for name in self._names if name in text), key=len, reverse=True)
        pattern = "|".join([r"(?:\w+\.)?`[^`]*`", *(rf"(?<![\w.]){re.escape(name)}(?![\w.(\[])" for name in near)])
        plain = re.sub(pattern, self._stand_in, text).replace("^", "**")
        try:
            tree = ast.parse(f"({re.sub(r'(?<![<>!=])==?', '==', plain)}\n,)", mode="eval").body
            items = tree.elts if isinstance(tree, ast.Tuple) else [tree]
            self._trees = [part for item in items for part in (_sides(item) if are_equations else [item])]
            self.labels = [re.sub(r"\b_(\d+)_\b", self._spelt, ast.unparse(tree)) for tree in self._trees]
        except (SyntaxError, ValueError, RecursionError, MemoryError, IndexError):
            raise DataError(f"cannot read {text[:200]!r}. Put an awkward name in `backticks`.") from None
        self.places = sorted({place for _, place, _ in self._used})

    def __call__(self, coef: Array) -> tuple[Array, Array]:
        """The values, and their slopes in all the columns."""
        count, family = len(self.places), self._estimate.family
        steps = _STEP * np.where(coef[self.places] == 0, 1e-8, np.abs(coef[self.places]))
        variables = []
        for _, place, slot in self._used:
            value, slope = coef[place], 1.0
            if slot is not None:
                u, law = np.full((1, len(family.links)), value), distribution(family)
                value, slope = law.parameters(u)[0, slot], law.parameter_slopes(u)[0, slot]
            variables.append(value + 1j * slope * np.r_[0, steps * (np.array(self.places) == place)])
        with np.errstate(all="ignore"):
            found = np.array([np.broadcast_to(self._value(tree, variables), 1 + count) for tree in self._trees])
        slopes = np.zeros((len(found), len(coef)))
        slopes[:, self.places] = found[:, 1:].imag / steps
        return np.where(found[:, 0].imag == 0, found[:, 0].real, np.nan), slopes

    def _spellings(self) -> dict[str, tuple[int, int | None]]:
        """Each name's column, and its slot if it is a parameter's own value."""
        estimate, names = self._estimate, dict[str, tuple[int, int | None]]()
        recipe, places = estimate.recipe, np.flatnonzero(estimate.shown).tolist()
        for slot, name in enumerate(estimate.family.parameter_names):
            has_offset = name in recipe.offsets or (recipe.terms and recipe.terms[slot].offsets)
            if recipe.constant[slot] and recipe.widths[slot] == 1 and not has_offset:
                names[name] = sum(recipe.widths[:slot]), slot
        names |= {f"{estimate.names[place][0]}.{estimate.names[place][1]}": (place, None) for place in places}
        return names | {estimate.names[k][1]: (k, None) for k in places if k < recipe.widths[0]}

    def _stand_in(self, found: re.Match[str]) -> str:
        if (name := found[0] if found[0] in self._names else found[0].replace("`", "")) not in self._names:
            raise DataError(f"there is no coefficient {name!r}. {suggestion(name, self._names)}")
        if np.isnan(self._estimate.coef[self._names[name][0]]):
            raise DataError(f"{name} is aliased, so it has no coefficient")
        self._used.append((found[0], *self._names[name]))
        return f" _{len(self._used) - 1}_ "

    def _spelt(self, found: re.Match[str]) -> str:
        return self._used[int(found[1])][0]

    def _value(self, node: ast.expr, variables: list[Any]) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return np.complex128(float(number) if abs(number) < 1e308 else np.inf)
            case ast.Name("pi"):
                return np.complex128(np.pi)
            case ast.Name(name) if re.fullmatch(r"_\d+_", name) and name not in self._text:
                return variables[int(name[1:-1])]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](self._value(operand, variables))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](self._value(left, variables), self._value(right, variables))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](self._value(argument, variables))
        part = re.sub(r"\b_(\d+)_\b", self._spelt, ast.unparse(node))[:100]
        if isinstance(node, ast.Name | ast.Attribute | ast.Subscript):
            raise DataError(f"there is no coefficient {part!r}. {suggestion(part, self._names)}")
        raise DataError(f"{part!r} is not allowed here. Use coefficients, arithmetic and {', '.join(_FUNCTIONS)}.")


def _sides(node: ast.expr) -> list[ast.expr]:
    if not isinstance(node, ast.Compare) or not all(isinstance(sign, ast.Eq) for sign in node.ops):
        return [node]
    sides = [node.left, *node.comparators]
    return [ast.BinOp(left, ast.Sub(), right) for left, right in pairwise(sides)]

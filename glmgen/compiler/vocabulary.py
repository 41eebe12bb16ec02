"""What a declaration may contain, and how large it may be."""

from collections.abc import Set

import sympy as sp
from sympy.core.relational import Relational
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.logic.boolalg import ITE, BooleanAtom

from glmgen.errors import DeclarationError

MAX_SLOTS = 100
MAX_NODES = 40_000
MAX_DEPTH = 50
MAX_EXPONENT = 1_000

SMOOTH_FUNCTIONS = (
    *(sp.exp, sp.log, sp.erf, sp.erfc),
    *(sp.gamma, sp.loggamma, sp.beta, sp.binomial, sp.factorial, sp.RisingFactorial, sp.FallingFactorial),
    *(sp.sinh, sp.cosh, sp.tanh, sp.sech, sp.csch, sp.coth, sp.asinh, sp.acosh, sp.atanh),
    *(sp.sin, sp.cos, sp.tan, sp.cot, sp.asin, sp.acos, sp.atan, sp.acot, sp.besseli),
)
# These have a kink or a jump, so they may act on the data only.
DATA_FUNCTIONS = (sp.Abs, sp.sign, sp.Max, sp.Min, sp.floor, sp.ceiling, sp.Mod, sp.Heaviside, sp.KroneckerDelta)
_CONDITIONS = (Relational, sp.And, sp.Or, sp.Not, ITE, BooleanAtom)
_STRUCTURE = (sp.Add, sp.Mul, sp.Pow, sp.Symbol, sp.Rational, sp.Float, sp.NumberSymbol, sp.Piecewise, ExprCondPair)


def check_size(expression: sp.Basic, what: str) -> None:
    """Refuse an expression past the limits, after a bounded amount of work and with no recursion."""
    pending, seen = [(expression, 1)], 0
    while pending:
        node, depth = pending.pop()
        seen += 1
        if seen > MAX_NODES:
            raise DeclarationError(f"{what} has more than {MAX_NODES:,} operations and symbols, which is the limit")
        if depth > MAX_DEPTH:
            raise DeclarationError(f"{what} is nested more than {MAX_DEPTH} deep, which is the limit")
        if node.is_Pow and node.exp.is_Number and abs(node.exp) > MAX_EXPONENT:
            raise DeclarationError(f"{what} has a numeric exponent above {MAX_EXPONENT:,}, which is the limit")
        pending.extend((argument, depth + 1) for argument in node.args)


def check_vocabulary(expression: sp.Basic, parameters: Set[sp.Symbol], what: str) -> None:
    """Refuse, by name, whatever has no closed-form second derivative in the parameters."""
    for node in (nodes := sp.preorder_traversal(expression)):
        name = type(node).__name__
        if isinstance(node, sp.Eq | sp.Ne) and node.lhs.is_Symbol and node.rhs in (sp.oo, -sp.oo):
            nodes.skip()  # The test for an interval's open end.
        if isinstance(node, (*DATA_FUNCTIONS, *_CONDITIONS)):
            if used := _names(node, parameters):
                kind = f"the condition {node}" if isinstance(node, _CONDITIONS) else name
                raise DeclarationError(
                    f"{what} has a kink or a jump: {kind} depends on the parameter {used}. Newton's method needs two "
                    "derivatives, so use it on the data only, or write a smooth form."
                )
        elif isinstance(node, sp.besseli) and node.order != 0:
            raise DeclarationError(f"{what} uses besseli of order {node.order}; only order 0 is supported")
        elif node.is_Atom and not isinstance(node, _STRUCTURE):
            raise DeclarationError(f"{what} contains {node}, which is not a finite real number")
        elif not isinstance(node, (*_STRUCTURE, *SMOOTH_FUNCTIONS)):
            allowed = ", ".join(function.__name__ for function in SMOOTH_FUNCTIONS)
            raise DeclarationError(
                f"{what} uses {name}, which glmgen cannot differentiate and evaluate in closed form. "
                f"It supports arithmetic, powers, Piecewise on the data, and {allowed}."
            )
        elif used := _hidden_kink(node, parameters):
            raise DeclarationError(
                f"{what} has a kink: {node} is a power of Abs of an expression in the parameter {used}"
            )


def _names(node: sp.Basic, parameters: Set[sp.Symbol]) -> str:
    return ", ".join(sorted(str(symbol) for symbol in node.free_symbols & parameters))


def _hidden_kink(node: sp.Basic, parameters: Set[sp.Symbol]) -> str:
    """Name the parameters in a root of a squared difference, which is `Abs` by another spelling."""
    if not node.is_Pow or node.exp.is_Integer:
        return ""
    for factor in sp.Mul.make_args(node.base):
        inner, power = factor.as_base_exp()
        is_difference = inner.is_Add and len({term.could_extract_minus_sign() for term in inner.args}) == 2
        crosses_zero = is_difference and not inner.as_coeff_Add()[0]
        if crosses_zero and power.is_even and not (power * node.exp).is_even and (used := _names(inner, parameters)):
            return used
    return ""

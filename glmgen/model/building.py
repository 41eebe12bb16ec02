"""Build SymPy expressions from untrusted parts: an allow-list of operations, and bounds on what they may compute."""

from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from glmgen.compiler.vocabulary import (
    DATA_FUNCTIONS,
    MAX_DEPTH,
    MAX_EXPONENT,
    MAX_NODES,
    SMOOTH_FUNCTIONS,
    SPECIAL_FUNCTIONS,
    is_foreign_class,
)
from glmgen.errors import DeclarationError

# They may act on the data, and a mean, a cdf or a forward link may use them on anything.
_FOREIGN = [
    function
    for function in map(vars(sp.functions).get, sp.functions.__all__)
    if isinstance(function, sp.FunctionClass) and is_foreign_class(function)
]
_ARITHMETIC = (sp.Add, sp.Mul, sp.Pow)
_LOGIC = (sp.And, sp.Or, sp.Not)
_RELATIONS = (sp.Eq, sp.Ne, sp.Lt, sp.Le, sp.Gt, sp.Ge)
OPERATIONS: dict[str, Any] = {
    function.__name__: function
    for function in (
        *_ARITHMETIC,
        *_LOGIC,
        *_RELATIONS,
        *SMOOTH_FUNCTIONS,
        *DATA_FUNCTIONS,
        *SPECIAL_FUNCTIONS,
        *_FOREIGN,
    )
} | {"Piecewise": sp.Piecewise, "Sum": sp.Sum, "Integral": sp.Integral, "Tuple": sp.Tuple}
INFINITIES = {"oo": sp.oo, "-oo": -sp.oo}
CONSTANTS = {"pi": sp.pi, "E": sp.E, "EulerGamma": sp.EulerGamma, "True": sp.true, "False": sp.false}
_CONSTANT_NAMES = {value: name for name, value in CONSTANTS.items()}

# SymPy works these out exactly when all their arguments are numbers, and writes out the others as sums or products
# when the argument at the position given is one.
_EXACT = (sp.gamma, sp.loggamma, sp.factorial, sp.binomial, sp.beta, sp.betainc, sp.besseli, sp.besselk)
_WRITTEN_OUT = {sp.rf: 1, sp.ff: 1, sp.lowergamma: 0, sp.uppergamma: 0, sp.polygamma: 0, sp.zeta: 0, sp.expint: 0}
_LARGEST_EXACT, _MOST_WRITTEN_OUT = 170, 30
_MOST_BITS = 1_100  # A double's range.
_MOST_EXTREMES = 8  # SymPy compares every pair of the arguments of Max and Min.


def build(name: str, arguments: Sequence[Any]) -> sp.Basic:
    """Apply an allowed operation. Piecewise takes each value followed by its condition."""
    function, arguments = OPERATIONS[name], list(arguments)
    for position, argument in enumerate(arguments):
        wants_list = position > 0 if function in (sp.Sum, sp.Integral) else function is sp.hyper and position < 2
        if wants_list != isinstance(argument, sp.Tuple):
            raise DeclarationError(f"{name} needs {'a list in brackets' if wants_list else 'a number'}, not {argument}")
        if argument in INFINITIES.values() and function is not sp.Tuple:
            raise DeclarationError("oo may only be a limit of a Sum or an Integral")
        is_condition = function in _LOGIC or (function is sp.Piecewise and position % 2 == 1)
        if is_condition != (isinstance(argument, Boolean) and not argument.is_Symbol):
            raise DeclarationError(f"{name} needs {'a condition' if is_condition else 'a number'}, not {argument}")
        if function in _RELATIONS and argument.has(sp.Piecewise):
            raise DeclarationError("a condition cannot hold a Piecewise")
    try:
        if function is sp.Piecewise:
            result = sp.Piecewise(*zip(arguments[::2], arguments[1::2], strict=True))
        elif function in (sp.Sum, sp.Integral, sp.Tuple, sp.hyper):
            return function(*arguments)  # To find the value of a constant one could take any time.
        else:
            result = function(*_bounded(function, arguments))
        return _checked(result)
    except DeclarationError:
        raise
    except (TypeError, ValueError, ArithmeticError, LookupError, AttributeError, RuntimeError) as error:
        raise DeclarationError(f"{name} cannot take {', '.join(map(str, arguments))[:200]}: {error}") from None


def _bounded(function: Any, arguments: list[Any]) -> list[Any]:
    if function is sp.Pow:
        base, exponent = arguments
        terms = [exponent.as_coeff_Add()[0], *([exponent] if exponent.is_number else [])]
        _refuse_above(MAX_EXPONENT, terms, "an exponent")
        if exponent.is_Rational and any(abs(number) != 1 for number in base.atoms(sp.Rational)):
            # An exact root of a number is found by raising its prime factors to the exponent's numerator.
            has_number = abs(base.as_coeff_Mul()[0]) != 1 or base.is_number
            return [base, sp.Float(exponent) if has_number and exponent.q > 12 else exponent]
    if function is sp.exp or (function is sp.Pow and arguments[1].has(sp.log)):
        # SymPy turns exp(k·log x) into a power.
        logs = [term.as_coeff_Mul()[0] for term in sp.Add.make_args(arguments[-1]) if term.has(sp.log)]
        _refuse_above(
            MAX_EXPONENT, [n for k in logs for n in k.as_numer_denom()], "the multiple of a log in an exponent"
        )
    if function in _EXACT and all(argument.is_number for argument in arguments):
        _refuse_above(_LARGEST_EXACT, arguments, f"a number in {function.__name__}")
    if function in _FOREIGN:
        _refuse_above(_MOST_WRITTEN_OUT, [n for n in arguments if n.is_number], f"a number in {function.__name__}")
    if function in _WRITTEN_OUT:
        is_constant = all(argument.is_number for argument in arguments)
        numbers = arguments if is_constant else [arguments[_WRITTEN_OUT[function]]]
        _refuse_above(_MOST_WRITTEN_OUT, [n for n in numbers if n.is_number], f"a number in {function.__name__}")
    if function in (sp.Max, sp.Min) and len(arguments) > _MOST_EXTREMES:
        raise DeclarationError(f"{function.__name__} may have {_MOST_EXTREMES} arguments at the most")
    return arguments


def _refuse_above(limit: int, numbers: Sequence[sp.Expr], what: str) -> None:
    if any(abs(complex(number)) > limit for number in numbers if not number.has(sp.Sum, sp.Integral, sp.hyper)):
        raise DeclarationError(f"{what} is above {limit:,}, which is the limit")


def _checked(result: sp.Basic) -> sp.Basic:
    """Keep every constant a real number in a double's range, so that no later step can be slow on one."""
    for part in (result, *result.args):
        if part.is_Rational and max(abs(part.p), part.q).bit_length() > _MOST_BITS:
            raise DeclarationError("a number is beyond the range of a double")
        if isinstance(part, sp.Expr) and part.is_number and not part.has(sp.Sum, sp.Integral, sp.hyper):
            value = part.evalf()
            if not (value.is_Number and value.is_finite):
                raise DeclarationError(f"{part} is not a finite real number")
            if value != 0 and not 1e-320 < abs(value) < 1e308:
                raise DeclarationError("a number is beyond the range of a double")
        if part.is_Pow and part.exp.is_Number and abs(part.exp) > MAX_EXPONENT:
            raise DeclarationError(f"an exponent is above {MAX_EXPONENT:,}, which is the limit")
    return result


def to_tree(expression: sp.Basic) -> Any:
    """JSON data: a symbol is its name, a number is itself, and anything else is [operation, *arguments]."""
    if expression.is_Symbol:
        return expression.name
    if expression.is_Integer or expression.is_Float:
        return int(expression) if expression.is_Integer else float(expression)
    if expression.is_Rational:
        return ["Rational", expression.p, expression.q]
    if expression.is_Atom and expression in _CONSTANT_NAMES:
        return [_CONSTANT_NAMES[expression]]
    if isinstance(expression, sp.Tuple):
        return ["Tuple", *([str(x)] if x in INFINITIES.values() else to_tree(x) for x in expression)]
    name = type(expression).__name__
    if isinstance(expression, sp.Eq | sp.Ne) and expression.rhs in (sp.oo, -sp.oo):
        return [name, to_tree(expression.lhs), [str(expression.rhs)]]
    if OPERATIONS.get(name) is not type(expression):
        raise DeclarationError(f"{expression if expression.is_Atom else name} is not on the list of saveable functions")
    arguments = [part for pair in expression.args for part in pair] if name == "Piecewise" else expression.args
    return [name, *map(to_tree, arguments)]


def from_tree(tree: Any) -> sp.Basic:
    """The inverse of `to_tree`, for data from anywhere."""
    count = 0

    def read(node: Any, depth: int) -> sp.Basic:
        nonlocal count
        if (count := count + 1) > MAX_NODES or depth > MAX_DEPTH:
            raise DeclarationError(f"an expression has over {MAX_NODES:,} parts or is nested over {MAX_DEPTH} deep")
        match node:
            case str():
                return sp.Symbol(node)
            case int() | float() if not isinstance(node, bool):
                return _checked(sp.S(node))
            case ["Rational", int(numerator), int(denominator)]:
                return _checked(sp.Rational(numerator, denominator))
            case [str(name)] if name in CONSTANTS:
                return CONSTANTS[name]
            case ["Equality" | "Unequality" as name, str(symbol), ["oo" | "-oo" as end]]:  # An interval's open end.
                return OPERATIONS[name](sp.Symbol(symbol), sp.oo if end == "oo" else -sp.oo)
            case ["Tuple", *items]:
                return build(
                    "Tuple", [INFINITIES[x[0]] if x in (["oo"], ["-oo"]) else read(x, depth + 1) for x in items]
                )
            case [str(name), *arguments] if name in OPERATIONS and arguments:
                return build(name, [read(argument, depth + 1) for argument in arguments])
        raise DeclarationError(f"{repr(node)[:80]} is not an allowed expression")

    return read(tree, 1)

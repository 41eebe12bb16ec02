"""Expressions in the primitives, arranged and printed for people."""

from collections.abc import Iterable, Sequence
from functools import cache

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from glmgen.compiler.primitives.base import Call, Holds, JointCall, Step
from glmgen.compiler.primitives.elementary import Residual
from glmgen.compiler.primitives.gamma import LogGamma
from glmgen.compiler.primitives.logistic import LogSumExp, Sigmoid, Softplus
from glmgen.compiler.primitives.reductions import InUnits, LogSum, Sealed, Slope
from glmgen.compiler.rewriting.algebra import Algebra, leads_with_minus

_FAMILIAR = {"exp", "log", "sin", "cos", "atan", "asinh"}
# Each has a name and a meaning.
_OTHER_FUNCTIONS = {
    Sigmoid: ("sigmoid", "sigmoid(x) = 1 / (1 + e⁻ˣ)"),
    LogGamma: ("loggamma", "loggamma(x) = log Γ(x)"),
    Slope: ("slope", "slope(x, u, …) = the derivative of x in u, …"),
    LogSum: (
        "log_sum",
        "log_sum(a, j, m, n) = log Σ exp(a) for j from m to n; with no m and n, log ∫ exp(a) dj on the real line",
    ),
    InUnits: ("mean_of", "mean_of(s, log_sum(a, …)) = the mean of s, with the weights exp(a)"),
    Step: ("step", "step(x) = 1 if x > 0, otherwise 0"),
}


def with_softplus(expression: sp.Expr, algebra: Algebra) -> sp.Expr:
    """Write each log(eᵃ + eᵇ) as b + softplus(a - b), the same way round wherever it occurs."""

    @cache
    def convert(e: sp.Expr) -> sp.Expr:
        if e.is_Atom or isinstance(e, Holds):
            return e.replace(Residual.whole[0], lambda x: x)
        args = list(map(convert, e.args))
        if Residual.matches(e):
            return args[0]
        if isinstance(e, Sealed):
            return args[0] if args[0].is_Atom else Sealed(args[0])
        if LogSumExp.matches(e) and len(args) == 2:
            a, b = reversed(args) if leads_with_minus(args[0] - args[1]) else args
            return b + Softplus(a - b)
        return algebra.product(*args) if e.is_Mul else e.func(*args)

    return convert(expression)


def collected(expression: sp.Expr, algebra: Algebra) -> sp.Expr:
    """Gather a flat sum's terms by their functions."""
    return sp.Add(*(sp.factor_terms(c) * key for key, c in algebra.grouped(expression).items()))


def legend(expressions: Iterable[sp.Expr]) -> list[str]:
    """Define the unfamiliar functions that some expressions use."""
    lines = set()
    for call in {call for e in expressions for call in e.atoms(sp.Function)}:
        if type(call) in _OTHER_FUNCTIONS:
            lines.add(_OTHER_FUNCTIONS[type(call)][1])
        elif isinstance(call, JointCall):
            lines.add(f"{call.primitive.name}(a, b{', …' * (len(call.args) > 2)}) = {call.primitive.meaning}")
        elif isinstance(call, Holds):
            lines.add("[condition] = 1 if it holds, otherwise 0")
        elif isinstance(call, Call) and call.primitive.name not in _FAMILIAR:
            lines.add(f"{call.primitive.name}(x) = {call.primitive.meaning}")
    return sorted(lines)


def _shown(call: sp.Function) -> Sequence[sp.Basic]:
    if isinstance(call, InUnits):
        return (call.args[0].signed, call.args[0])
    if isinstance(call, LogSum):
        return (call.term, *call.span[: 3 if call.span.is_discrete else 1])
    return call.args


def _function_name(call: sp.Function) -> str:
    if type(call) in _OTHER_FUNCTIONS:
        return _OTHER_FUNCTIONS[type(call)][0]
    return call.primitive.name + "'" * call.order if isinstance(call, Call) else ""


class TextPrinter(StrPrinter):
    """Prints the primitives under their plain names."""

    def _print_Function(self, call: sp.Function) -> str:
        arguments = self.stringify(_shown(call), ", ")
        if isinstance(call, Sealed):
            return f"({arguments})"
        return f"[{arguments}]" if isinstance(call, Holds) else f"{_function_name(call) or call.func}({arguments})"

    def _print_Equality(self, equality: sp.Eq) -> str:
        return f"{self._print(equality.lhs)} = {self._print(equality.rhs)}"

    def _print_Unequality(self, inequality: sp.Ne) -> str:
        return f"{self._print(inequality.lhs)} ≠ {self._print(inequality.rhs)}"

    _print_Call = _print_Function


class MathPrinter(LatexPrinter):
    """The same in LaTeX. A name that is not plainly a symbol's is set as text."""

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        if symbol.name.replace("_", "").isalnum():
            return super()._print_Symbol(symbol, style)
        return rf"\text{{{''.join(c if c.isalnum() else ' ' for c in symbol.name)}}}"

    def _print_Function(self, call: sp.Function, exp: str | None = None) -> str:
        arguments, power = ", ".join(map(self._print, _shown(call))), f"^{{{exp}}}" if exp else ""
        if isinstance(call, Holds):
            return rf"\left[{arguments}\right]{power}"
        if isinstance(call, Sealed):
            return rf"\left({arguments}\right){power}"
        if name := _function_name(call).replace("_", r"\_"):
            return rf"\operatorname{{{name}}}\left({arguments}\right){power}"
        return super()._print_Function(call, exp)

    _print_Call = _print_Function

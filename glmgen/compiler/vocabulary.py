"""What a declaration may contain, and how large it may be."""

from collections.abc import Set
from functools import lru_cache
from itertools import combinations
from typing import NoReturn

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
    *(sp.sin, sp.cos, sp.tan, sp.cot, sp.asin, sp.acos, sp.atan, sp.acot, sp.sec, sp.csc),
)
# These are computed by loops.
SPECIAL_FUNCTIONS = (
    *(sp.lowergamma, sp.uppergamma, sp.expint, sp.betainc, sp.betainc_regularized, sp.besseli, sp.besselk),
    *(sp.hyper, sp.zeta, sp.LambertW, sp.erfinv, sp.erfcinv),
)
# These have a kink or a jump. The first five may act on parameters, where the density stays continuous.
_SWITCHES = (sp.Abs, sp.sign, sp.Max, sp.Min, sp.Heaviside)
_STAIRS = (sp.floor, sp.ceiling, sp.Mod, sp.KroneckerDelta)
DATA_FUNCTIONS = (*_SWITCHES, *_STAIRS)
_MOST_NESTED = 2
_CONDITIONS = (Relational, sp.And, sp.Or, sp.Not, ITE, BooleanAtom)
_STRUCTURE = (sp.Add, sp.Mul, sp.Pow, sp.Symbol, sp.Rational, sp.Float, sp.NumberSymbol, sp.Piecewise, ExprCondPair)
_OWN = (*_STRUCTURE, *_CONDITIONS, *SMOOTH_FUNCTIONS, *SPECIAL_FUNCTIONS, *DATA_FUNCTIONS, sp.Tuple)


class Abs(sp.Abs):
    """SymPy's own takes its argument for a complex number, and would take it apart."""

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return abs(x) if x.is_number else None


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


def is_foreign(node: sp.Basic) -> bool:
    """Whether it is a function that SymPy can evaluate, and that glmgen has no code for."""
    return isinstance(node, sp.Function) and is_foreign_class(type(node))


def is_foreign_class(function: type) -> bool:
    is_sympys = str(function.__module__).startswith("sympy.functions") and "complexes" not in function.__module__
    return is_sympys and not issubclass(function, (*_OWN, sp.DiracDelta, sp.exp_polar, sp.meijerg))


@lru_cache(maxsize=4_096)
def uses_loops(e: sp.Basic) -> bool:
    if isinstance(e, (sp.Sum, sp.Integral, *SPECIAL_FUNCTIONS)) and not (isinstance(e, sp.besseli) and e.order == 0):
        return True
    return any(map(uses_loops, e.args))


def nesting(e: sp.Basic) -> int:
    """How deeply its sums and integrals lie in each other."""
    if not isinstance(e, sp.Sum | sp.Integral):
        return max(map(nesting, e.args), default=0) if uses_loops(e) else 0
    term, (x, *_) = outermost(e)
    return max(1 + nesting(term.as_independent(x, as_Add=False)[1]), nesting(term))


def has_loop_in_loop(e: sp.Basic) -> bool:
    """Unlike `nesting`, this counts the special functions, which are loops too."""
    pairs = map(outermost, e.atoms(sp.Sum, sp.Integral))
    return any(uses_loops(term.as_independent(x, as_Add=False)[1]) for term, (x, *_) in pairs)


def outermost(e: sp.Sum | sp.Integral) -> tuple[sp.Expr, sp.Tuple]:
    """The term, and the variable with its limits."""
    return e.func(e.function, *e.limits[:-1]) if len(e.limits) > 1 else e.function, e.limits[-1]


def gaps(expression: sp.Basic) -> list[sp.Expr]:
    """The expressions at whose change of sign it switches."""
    found = []
    for node in expression.atoms(sp.Lt, sp.Le, sp.Gt, sp.Ge, *_SWITCHES):
        is_pair = isinstance(node, Relational | sp.Max | sp.Min)
        found += [a - b for a, b in combinations(node.args, 2)] if is_pair else [node.args[0]]
    return sorted(set(found), key=sp.default_sort_key)


def check_vocabulary(expression: sp.Basic, parameters: Set[sp.Symbol], what: str, allows_foreign: bool = False) -> None:
    """Refuse, by name, whatever glmgen cannot differentiate in the parameters."""
    for node in (nodes := sp.preorder_traversal(expression)):
        name = type(node).__name__
        if isinstance(node, sp.Eq | sp.Ne) and node.lhs.is_Symbol and node.rhs in (sp.oo, -sp.oo):
            nodes.skip()  # The test for an interval's open end.
        if isinstance(node, sp.Sum | sp.Integral):
            _check_reduction(node, parameters, what, allows_foreign)
            nodes.skip()
        elif isinstance(node, _STAIRS) and (used := _names(node, parameters)):
            raise DeclarationError(
                f"{what} has a jump: {name} depends on the parameter {used}. Use it on the data only."
            )
        elif isinstance(node, sp.LambertW) and node.args[1:] not in ((), (-1,)):
            raise DeclarationError(f"{what} uses {node}, which is not real. Only the branches 0 and -1 are.")
        elif isinstance(node, _OWN):
            continue
        elif node.is_Atom:
            raise DeclarationError(f"{what} contains {node}, which is not a finite real number")
        elif not (allows_foreign and is_foreign(node)) or _names(node, parameters):
            _refuse(name, what)
        else:
            nodes.skip()


def _refuse(name: str, what: str) -> NoReturn:
    allowed = ", ".join(function.__name__ for function in (*SMOOTH_FUNCTIONS, *SPECIAL_FUNCTIONS, *_SWITCHES))
    raise DeclarationError(
        f"{what} uses {name}, which glmgen cannot differentiate. It supports arithmetic, powers, Piecewise, Sum, "
        f"Integral and {allowed}; and on the data alone, any function that SymPy can evaluate."
    )


def _check_reduction(e: sp.Sum | sp.Integral, parameters: Set[sp.Symbol], what: str, allows_foreign: bool) -> None:
    name, (term, (x, *limits)) = type(e).__name__, outermost(e)
    if len(limits) != 2:
        raise DeclarationError(f"{what} has an {name} with no limits")
    if nesting(e) > _MOST_NESTED:
        raise DeclarationError(f"{what} has sums or integrals nested more than {_MOST_NESTED} deep, which is the limit")
    if isinstance(e, sp.Sum):
        switches = [part for part in term.atoms(Relational, sp.sign, sp.Heaviside) if part.has(x)]
        if used := _names(sp.Tuple(*limits, *switches), parameters):
            raise DeclarationError(f"{what} has a jump: which terms a Sum has depends on the parameter {used}")
    if foreign := [call for call in term.atoms(sp.Function) if is_foreign(call) and call.has(x)]:
        _refuse(type(foreign[0]).__name__, f"{what}, in the variable of its {name},")
    check_vocabulary(sp.Tuple(term, *(end for end in limits if not end.is_infinite)), parameters, what, allows_foreign)


def _names(node: sp.Basic, parameters: Set[sp.Symbol]) -> str:
    return ", ".join(sorted(str(symbol) for symbol in node.free_symbols & parameters))

"""The checks on a declaration. Each failure is a DeclarationError that names the mistake."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence, Set

import sympy as sp
from sympy.logic.boolalg import Boolean

from glmgen.compiler.continuity import Join, joins
from glmgen.compiler.problem import Problem
from glmgen.compiler.vocabulary import MAX_SLOTS, check_size, check_vocabulary, outermost
from glmgen.errors import DeclarationError


def check_roles(response: object, links: object, known: object) -> None:
    """Each symbol has one role, and a name of its own."""
    if not isinstance(links, Mapping) or not links:
        raise DeclarationError('links must map at least one parameter to its link, as in links={p: "logit"}')
    if not isinstance(known, Mapping):
        raise DeclarationError('known must map symbols to their supports, as in known={n: "positive count"}')
    if len(links) > MAX_SLOTS:
        raise DeclarationError(f"the family has {len(links)} parameters, and the limit is {MAX_SLOTS}")
    symbols = [response, *links, *known]
    for symbol in symbols:
        if not isinstance(symbol, sp.Symbol):
            raise DeclarationError(
                f"{symbol!r} is not a SymPy symbol. The response and the keys of links and known are the symbols "
                "that the density is written in."
            )
    for name, count in Counter(str(getattr(symbol, "name", "")) for symbol in symbols).items():
        if count > 1:
            raise DeclarationError(f"the name {name} is used more than once among the response, links and known")


def read_expression(given: object, what: str, symbols: Set[sp.Symbol]) -> sp.Expr | None:
    """Accept a SymPy expression or a number, in the given symbols alone."""
    if given is None:
        return None
    if isinstance(given, int | float):
        given = sp.S(given)
    if not isinstance(given, sp.Expr):
        raise DeclarationError(f"{what} must be a SymPy expression, not {type(given).__name__}")
    check_size(given, what)
    if endless := [limit[0] for part in given.atoms(sp.Integral) for limit in part.limits if len(limit) != 3]:
        raise DeclarationError(f"{what} has an Integral with no limits. Give both, as in ({endless[0]}, 0, oo).")
    _check_symbols(given, what, symbols)
    if given.has(sp.re, sp.im):  # SymPy makes these of Abs(exp(x)), for a symbol that is not declared real.
        given = given.replace(sp.re, lambda x: x).replace(sp.im, lambda x: sp.S.Zero)
    return with_own_variables(given, {symbol.name for symbol in symbols})


def with_own_variables(e: sp.Basic, taken: Set[str]) -> sp.Basic:
    """Rename the variable of a Sum or an Integral if another symbol, the user's or the compiler's, has its name."""
    if not e.has(sp.Sum, sp.Integral):
        return e
    if not isinstance(e, sp.Sum | sp.Integral):
        return e.func(*(with_own_variables(argument, taken) for argument in e.args))
    term, (x, *limits) = outermost(e)
    own = fresh_symbol(x.name, taken | {other.name for other in e.free_symbols})
    term = with_own_variables(term, taken | {own.name}).xreplace({x: own})
    return e.func(term, (own, *(with_own_variables(end, taken) for end in limits)))


def fresh_symbol(name: str, taken: Set[str]) -> sp.Symbol:
    while name in taken or re.fullmatch(r"y|[ukdj][0-9]+", name):
        name += "_"
    return sp.Symbol(name)


def read_condition(given: object, data: Set[sp.Symbol], parameters: Set[sp.Symbol]) -> sp.Basic | None:
    """Accept a SymPy condition on the data and the parameters."""
    if given is None or given is sp.true:
        return None
    if not isinstance(given, Boolean) or not given.args:
        raise DeclarationError(f"where must be a SymPy condition, such as y <= n or sp.Eq(y, n), not {given!r}")
    check_size(given, "where")
    _check_symbols(given, "where", {*data, *parameters})
    check_vocabulary(given, parameters, "where")
    if any(equality.has(*parameters) for equality in given.atoms(sp.Eq)):
        raise DeclarationError("where may bound a parameter, but it cannot hold one equal to anything")
    return given


def check_usage(density: sp.Expr, response: sp.Symbol, parameters: Sequence[sp.Symbol]) -> None:
    """The density is differentiable, and depends on the response and on every parameter."""
    check_vocabulary(density, set(parameters), "the density", allows_foreign=True)
    used = density.free_symbols
    if unused := [symbol.name for symbol in parameters if symbol not in used]:
        raise DeclarationError(
            f"the density does not use the parameter {', '.join(unused)}, so it cannot be fitted. Remove it from links."
        )
    if response not in used:
        raise DeclarationError(f"the density does not use the response {response}")


def check_continuity(problem: Problem, names: Mapping[sp.Symbol, sp.Symbol]) -> None:
    for switch, join in joins(problem).items():
        if join in (Join.JUMP, Join.CLIFF):
            advice = "Give a support that moves as where=." if join is Join.CLIFF else "Make its pieces meet there."
            raise DeclarationError(
                f"the density has a jump where {switch.gap.xreplace(names)} passes 0, so its likelihood has no "
                f"derivative in the parameters. {advice}"
            )


def _check_symbols(expression: sp.Basic, what: str, symbols: Set[sp.Symbol]) -> None:
    stray = sorted(map(str, expression.free_symbols - symbols))
    if twins := [name for name in stray if name in map(str, symbols)]:
        raise DeclarationError(
            f"{what} uses a symbol {twins[0]} whose assumptions differ from the declared {twins[0]}, so SymPy treats "
            "them as two. Use one symbol for both."
        )
    if stray:
        allowed = ", ".join(sorted(map(str, symbols)))
        raise DeclarationError(
            f"{what} has the stray symbol {', '.join(stray)}; it may use {allowed}. Put a fitted parameter in links, "
            "and per-row data in known."
        )

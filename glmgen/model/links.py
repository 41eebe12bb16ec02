"""Links: how a linear predictor becomes a parameter."""

from dataclasses import dataclass
from functools import cache

import sympy as sp

from glmgen.compiler.problem import substitute
from glmgen.compiler.vocabulary import check_size, check_vocabulary
from glmgen.errors import DeclarationError
from glmgen.pickling import recorded_fields

_U, _MU = sp.symbols("u mu")
_MAX_OPERATIONS_TO_INVERT = 40


@dataclass(frozen=True, init=False, repr=False)
class Link:
    """A link, given by its `inverse` (predictor to parameter), its `forward` function, or both.

    Each is a `sympy.Lambda` of one variable. Only the inverse is needed to fit; a forward function alone is solved
    for it. `forward` is None where it was not given.
    """

    inverse: sp.Lambda
    forward: sp.Lambda | None
    name: str

    __reduce__ = recorded_fields

    def __init__(
        self, *, inverse: sp.Lambda | None = None, forward: sp.Lambda | None = None, name: str | None = None
    ) -> None:
        if forward is not None:
            forward = _read_function(forward, _MU, "the forward link")
        if inverse is None:
            if forward is None:
                raise DeclarationError("a Link needs inverse=sp.Lambda(u, …) or forward=sp.Lambda(mu, …)")
            inverse = _invert(forward)
        inverse = _read_function(inverse, _U, "the inverse link")
        check_vocabulary(inverse(_U), {_U}, "the inverse link")
        vars(self).update(inverse=inverse, forward=forward, name=name or f"inverse {inverse(_U)}")

    def __repr__(self) -> str:
        return f"<Link {self.name}>"


def _read_function(function: object, variable: sp.Symbol, what: str) -> sp.Lambda:
    if not isinstance(function, sp.Lambda) or len(function.variables) != 1:
        raise DeclarationError(f"{what} must be a SymPy Lambda of one variable, such as sp.Lambda(u, sp.exp(u))")
    check_size(function.expr, what)
    if function.free_symbols:
        stray = ", ".join(sorted(map(str, function.free_symbols)))
        raise DeclarationError(
            f"{what} has the stray symbol {stray}. To fit it, give it a link of its own and write the whole "
            "expression in the density."
        )
    if not function.expr.free_symbols:
        raise DeclarationError(f"{what} is the constant {function.expr}")
    return sp.Lambda(variable, substitute(function.expr, {function.variables[0]: variable}))


def quick_solutions(equation: sp.Expr, unknown: sp.Symbol) -> list[sp.Expr]:
    """Give unchecked roots of a small equation, and none of a large one, on which SymPy could take any time."""
    exponents = (power.exp for power in equation.atoms(sp.Pow) if power.exp.is_Rational)
    if sp.count_ops(equation) > _MAX_OPERATIONS_TO_INVERT or any(max(abs(k.p), k.q) > 12 for k in exponents):
        return []
    try:
        return sp.solve(equation, unknown, check=False, simplify=False, cubics=False, quartics=False, quintics=False)
    except NotImplementedError:
        return []


def _invert(forward: sp.Lambda) -> sp.Lambda:
    """Solve for the inverse, and keep the one solution that undoes the link at sample points."""
    samples = [(x, forward(x).evalf(30)) for x in (sp.Rational(k, 10) for k in (1, 3, 7, 9, 15, 40))]
    samples = [(x, u) for x, u in samples if u.is_real]
    samples = [(x, u) for x, u in samples if x < 1] or samples  # A link for probabilities may fold back above 1.

    def undoes(solution: sp.Expr) -> bool:
        errors = [abs(solution.subs(_U, u).evalf(30) - x) for x, u in samples]
        return bool(errors) and all(error.is_real and error < 1e-20 for error in errors)

    for solution in filter(undoes, quick_solutions(forward(_MU) - _U, _MU)):
        return sp.Lambda(_U, solution)
    raise DeclarationError(f"cannot invert the link {forward.expr} in closed form. Give it as Link(inverse=…).")


# name: (inverse, forward)
_NAMED = {
    "identity": lambda: (_U, _MU),
    "log": lambda: (sp.exp(_U), sp.log(_MU)),
    "logit": lambda: (1 / (1 + sp.exp(-_U)), sp.log(_MU / (1 - _MU))),
    "probit": lambda: (sp.erfc(-_U / sp.sqrt(2)) / 2, -sp.sqrt(2) * sp.erfcinv(2 * _MU)),
    "cauchit": lambda: (sp.S.Half + sp.atan(_U) / sp.pi, sp.tan(sp.pi * (_MU - sp.S.Half))),
    "cloglog": lambda: (1 - sp.exp(-sp.exp(_U)), sp.log(-sp.log(1 - _MU))),
    "loglog": lambda: (sp.exp(-sp.exp(-_U)), -sp.log(-sp.log(_MU))),
    "softplus": lambda: (sp.log(1 + sp.exp(_U)), _MU + sp.log(1 - sp.exp(-_MU))),
    "sqrt": lambda: (_U**2, sp.sqrt(_MU)),
    "inverse": lambda: (1 / _U, 1 / _MU),
    "inverse_squared": lambda: (1 / sp.sqrt(_U), 1 / _MU**2),
}
LINK_NAMES = tuple(_NAMED)


@cache
def _named_link(name: str) -> Link:
    inverse, forward = _NAMED[name]()
    return Link(inverse=sp.Lambda(_U, inverse), forward=sp.Lambda(_MU, forward), name=name)


def as_link(given: str | Link, owner: object = "a parameter") -> Link:
    """Read the link of the parameter `owner`."""
    if isinstance(given, Link):
        return given
    if isinstance(given, str) and given in _NAMED:
        return _named_link(given)
    raise DeclarationError(
        f"the link of {owner} is {given!r}. Use one of {', '.join(LINK_NAMES)}, or Link(inverse=sp.Lambda(u, …))."
    )

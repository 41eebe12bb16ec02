"""The Family: a density, its links and its supports."""

from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.relational import Relational

from glmgen.compiler.problem import Problem, data_symbols, slot_symbols, substitute
from glmgen.compiler.support import Support
from glmgen.compiler.vocabulary import DATA_FUNCTIONS, check_size
from glmgen.errors import DeclarationError, RowError
from glmgen.model.checks import check_continuity, check_roles, check_usage, read_condition, read_expression
from glmgen.model.derivation import Derivation, derive_steps
from glmgen.model.lifetimes import FORMS, cdf_and_density
from glmgen.model.links import Link, as_link
from glmgen.model.sources import cumulant_arguments, stats_arguments
from glmgen.model.supports import SupportLike, as_support
from glmgen.pickling import Reduction, recorded


class Family:
    """A regression model's distribution. Immutable, hashable and picklable.

    Args:
        name: Labels summaries and exported code.
        density: The density or probability of the response, as a textbook prints it.
        log_density: Its logarithm instead. Terms without a parameter may be left out.
        response: The symbol of the response.
        support: The response's values: a name such as "count", or a SymPy set.
        links: A link for each fitted parameter. Each is one slot, in this order.
        known: A support for each symbol that is per-row data, such as a number of trials.
        where: A further condition, such as `y <= n`. Outside one that uses a parameter, the density is 0.
        mean: The mean, in the parameters and known symbols. Derived or computed where left out.
        variance: The variance, likewise.
        cdf: The probability of a value no greater than the response, likewise. With no density, it is the declaration.
        survival: One less the cdf, in its place. If it does not fall to 0, the rest never fails.
        hazard: The density over the survival, in the place of the cdf.
        cumulative_hazard: Minus the log of the survival, in the place of the cdf.
        shared_terms: Whether a parameter with no formula of its own has the main one's terms, or just an intercept.
        working: Whether the density is only a loss, as in quantile regression. Errors are then sandwiches.
        description: A sentence or two for listings and exported code.
    """

    name: str
    density: sp.Expr | None
    log_density: sp.Expr | None
    response: sp.Symbol
    support: Support
    links: Mapping[sp.Symbol, Link]
    known: Mapping[sp.Symbol, Support]
    where: sp.Basic | None
    mean: sp.Expr | None
    variance: sp.Expr | None
    cdf: sp.Expr | None
    shared_terms: bool
    working: bool
    description: str
    _arguments: dict[str, Any]
    # The form from which the density was derived, if it was.
    _source: dict[str, sp.Expr]

    def __init__(
        self,
        name: str,
        *,
        density: sp.Expr | None = None,
        log_density: sp.Expr | None = None,
        response: sp.Symbol,
        support: SupportLike,
        links: Mapping[sp.Symbol, str | Link],
        known: Mapping[sp.Symbol, SupportLike] | None = None,
        where: sp.Basic | None = None,
        mean: sp.Expr | None = None,
        variance: sp.Expr | None = None,
        cdf: sp.Expr | None = None,
        survival: sp.Expr | None = None,
        hazard: sp.Expr | None = None,
        cumulative_hazard: sp.Expr | None = None,
        shared_terms: bool = False,
        working: bool = False,
        description: str = "",
    ) -> None:
        if not isinstance(name, str) or not name.strip() or not isinstance(description, str):
            raise DeclarationError("a family's name and description must be text, and the name must not be empty")
        forms = dict(zip(FORMS, (cdf, survival, hazard, cumulative_hazard), strict=True))
        forms = {form: value for form, value in forms.items() if value is not None}
        _check_forms(name, [x for x in (density, log_density) if x is not None], forms)
        known = {} if known is None else known
        check_roles(response, links, known)
        given = {*links, *known}
        arguments = {
            "name": name,
            "density": read_expression(density, "the density", {response, *given}),
            "log_density": read_expression(log_density, "the log-density", {response, *given}),
            "response": response,
            "support": as_support(support, response),
            "links": {symbol: as_link(link, symbol) for symbol, link in links.items()},
            "known": {symbol: as_support(values, symbol) for symbol, values in known.items()},
            "where": read_condition(where, {response, *known}, set(links)),
            "mean": read_expression(mean, "the mean", given),
            "variance": read_expression(variance, "the variance", given),
            "cdf": None,
            "shared_terms": bool(shared_terms),
            "working": bool(working),
            "description": description,
        }
        self._derive(
            arguments, {form: read_expression(x, f"the {form}", {response, *given}) for form, x in forms.items()}
        )
        read_only = {key: MappingProxyType(value) for key, value in arguments.items() if isinstance(value, dict)}
        vars(self).update(arguments | read_only, _arguments=arguments)
        check_usage(declared_expression(self), response, self.parameters)
        if any(part.has(*links) for part in declared_expression(self).atoms(Relational, *DATA_FUNCTIONS)) or any(
            link.inverse.has(Relational, *DATA_FUNCTIONS) for link in self.links.values()
        ):
            check_continuity(self._problem, display_names(self))

    def _derive(self, arguments: dict[str, Any], forms: dict[str, Any]) -> None:
        """Fill in the cdf, and the density if there is none."""
        has_density = arguments["density"] is not None or arguments["log_density"] is not None
        vars(self)["_source"] = {} if has_density else forms
        for form, given in forms.items():
            if has_density and form in ("cdf", "survival"):
                arguments["cdf"] = given if form == "cdf" else 1 - given
                continue
            own = (arguments[key] for key in ("response", "support", "links"))
            arguments["cdf"], density = cdf_and_density(form, given, *own)
            if not has_density:
                check_size(density, "the density")
                arguments["density"] = density

    @classmethod
    def from_cumulant(
        cls,
        name: str,
        *,
        cumulant: sp.Expr,
        theta: sp.Symbol,
        response: sp.Symbol,
        support: SupportLike,
        link: str | Link = "identity",
        base: sp.Expr | float = 0,
        dispersion: sp.Symbol | None = None,
        **options: Any,
    ) -> "Family":
        """Declare the exponential family with log-density (y·θ - b(θ)) / φ + c(y, φ).

        `cumulant` is b(θ) and `base` is c. `link` is the link of θ itself, so the default is the canonical model. A
        `dispersion` symbol φ becomes a second slot with a log link. Other options are those of Family.
        """
        arguments = cumulant_arguments(cumulant, theta, response, link, base, dispersion)
        return cls(name, response=response, support=support, **(arguments | options))

    @classmethod
    def from_stats(cls, name: str, variable: Any, *, links: Mapping[sp.Symbol, str | Link], **options: Any) -> "Family":
        """Declare the family of a `sympy.stats` random variable. Options, such as `known`, are those of Family."""
        response = options.pop("response", sp.Symbol("y"))
        return cls(name, response=response, links=links, **(stats_arguments(variable, response, set(links)) | options))

    @cached_property
    def parameters(self) -> tuple[sp.Symbol, ...]:
        """The fitted parameters, one for each slot."""
        return tuple(self.links)

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(symbol.name for symbol in self.links)

    @cached_property
    def known_names(self) -> tuple[str, ...]:
        return tuple(symbol.name for symbol in self.known)

    def replace(self, **changes: Any) -> "Family":
        """Declare a family like this one, with some of its arguments changed."""
        if "density" in changes or "log_density" in changes:
            changes = {"density": None, "log_density": None} | changes
        new_forms = [form for form in FORMS if changes.get(form) is not None]
        if new_forms:
            changes = {"cdf": None} | changes
        if self._source and "density" not in changes and (new_forms or "cdf" not in changes):
            changes = {"density": None, "cdf": None} | ({} if new_forms else self._source) | changes
        return Family(**(self._arguments | changes))

    def derivation(self) -> Derivation:
        """Show the density, the links, and f, g and h in the stable primitives."""
        slots = list(display_names(self).values())
        inverses = {symbol: link.inverse(u) for (symbol, link), u in zip(self.links.items(), slots, strict=False)}
        return derive_steps(self._problem, declared_expression(self), inverses, display_names(self))

    def check_data(self, y: NDArray[Any], known: Mapping[str, NDArray[Any]], response_name: str = "y") -> None:
        """Raise a DataError that names the first row outside the supports or `where`."""
        columns = [(response_name, self.support, y)]
        columns += [(symbol.name, support, known[symbol.name]) for symbol, support in self.known.items()]
        for label, support, values in columns:
            if not support.contains_all(values):
                inside = support.contains(values)
                row = int(np.argmin(inside))
                raise RowError(
                    f"{label} is {np.ravel(values)[row]} in ",
                    row,
                    f", outside the support {support.name!r} of the family {self.name!r} "
                    f"({inside.size - np.count_nonzero(inside)} such rows). Correct the data, or choose a family that "
                    f"allows the value.{_for_an_end(support, np.ravel(values)[row]) if values is y else ''}",
                )
        if self.where is not None and not (holds := meets_where(self, y, known)).all():
            row, arrays = int(np.argmin(holds)), np.broadcast_arrays(*(values for _, _, values in columns))
            shown = ", ".join(f"{c[0]} = {a.flat[row]:.15g}" for c, a in zip(columns, arrays, strict=True))
            raise RowError(f"the family {self.name!r} needs {split_where(self)[0]}, but ", row, f" has {shown}")

    @cached_property
    def _where_holds(self) -> Callable[..., Any]:
        """Each side is one quotient, as it is in the kernel, for 0.7 · 90 is below 63 in doubles."""
        where, divide = self._problem.where, sp.Function("divide")
        sides = {side for relation in where.atoms(Relational) for side in relation.args}
        sides |= {stairs.args[0] for stairs in where.atoms(sp.floor, sp.ceiling)}
        for side in sorted(sides, key=sp.count_ops, reverse=True):
            top, bottom = side.as_numer_denom()
            where = where if side.is_number or bottom == 1 else where.xreplace({side: divide(top, bottom)})
        return sp.lambdify(self._problem.data, where, ["scipy", "numpy"])

    @cached_property
    def _problem(self) -> Problem:
        """The compiler's view of this family."""
        where, region = split_where(self)
        return Problem(
            expression=in_slots(self, _with_roots_as_sizes(declared_expression(self), self.parameters)),
            is_log=self.density is None,
            slots=slot_symbols(len(self.links)),
            data=data_symbols(len(self.known)),
            supports=(self.support, *self.known.values()),
            where=in_slots(self, where),
            region=in_slots(self, region),
        )

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        return tuple(tuple(value.items()) if isinstance(value, dict) else value for value in self._arguments.values())

    @cached_property
    def _hash(self) -> int:
        return hash(self._identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self._identity == other._identity

    def __reduce__(self) -> Reduction:
        return recorded("Family", **self._arguments)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Family is immutable; use family.replace({name}=…)")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a Family is immutable")

    def _repr_latex_(self) -> str:
        return self.derivation()._repr_latex_()

    def __repr__(self) -> str:
        links = ", ".join(f"{symbol}: {link.name}" for symbol, link in self.links.items())
        return f"<Family {self.name} ({links})>"


def _check_forms(name: str, densities: list[sp.Expr], forms: Mapping[str, sp.Expr]) -> None:
    if len(densities) > 1 or not (densities or forms):
        raise DeclarationError(
            f"give the family {name!r} exactly one of density= and log_density=, or else one of cdf=, survival=, "
            "hazard= and cumulative_hazard="
        )
    if len(forms) > 1:
        raise DeclarationError(f"{' and '.join(f'{form}=' for form in forms)} each give the cdf, so give only one")


# What glmgen's other layers need of a family. As functions, these stay out of its public face.


def _for_an_end(support: Support, value: float) -> str:
    """Advice for a response that is just at an open end."""
    if support.name == "unit" and value in (0, 1):
        return " For shares with exact 0s or 1s, use 'inflated_beta' or 'ordered_beta'."
    if support.name in ("positive", "positive count") and value == 0:
        return " For exact zeros, use glmgen.hurdle(family)."
    return ""


def declared_expression(family: Family) -> sp.Expr:
    """The density or the log-density, whichever was given."""
    return family.log_density if family.density is None else family.density


def density_of(family: Family) -> sp.Expr:
    return sp.exp(family.log_density) if family.density is None else family.density


def split_where(family: Family) -> tuple[sp.Basic, sp.Basic]:
    """The part that the data must meet, and the part that moves with the parameters."""
    parts = sp.And.make_args(sp.true if family.where is None else family.where)
    moving, fixed = sp.sift(parts, lambda part: part.has(*family.parameters), binary=True)
    return sp.And(*fixed), sp.And(*moving)


def _with_roots_as_sizes(e: sp.Expr, parameters: tuple[sp.Symbol, ...]) -> sp.Expr:
    """A root of a squared difference is Abs by another spelling."""

    def is_square(factor: sp.Expr) -> bool:
        inner, power = factor.as_base_exp()
        is_difference = inner.is_Add and len({term.could_extract_minus_sign() for term in inner.args}) == 2
        return bool(is_difference and not inner.as_coeff_Add()[0] and power.is_even and inner.has(*parameters))

    def as_sizes(root: sp.Pow) -> sp.Expr:
        squares, others = sp.sift(sp.Mul.make_args(root.base), is_square, binary=True)
        sizes = (sp.Abs(x.base, evaluate=False) ** (x.exp * root.exp) for x in squares)
        return sp.Mul(*others) ** root.exp * sp.Mul(*sizes)

    roots = (p for p in e.atoms(sp.Pow) if not p.exp.is_Integer and any(map(is_square, sp.Mul.make_args(p.base))))
    return e.xreplace({root: as_sizes(root) for root in roots})


def problem_of(family: Family) -> Problem:
    return family._problem


def in_slots(family: Family, expression: sp.Basic) -> sp.Basic:
    """Put the inverse links in place of the parameters, and give every symbol the compiler's name for it."""
    slots, data = slot_symbols(len(family.links)), data_symbols(len(family.known))
    inverses = {symbol: link.inverse(u) for (symbol, link), u in zip(family.links.items(), slots, strict=True)}
    return substitute(expression, inverses | dict(zip((family.response, *family.known), data, strict=True)))


def display_names(family: Family) -> dict[sp.Symbol, sp.Symbol]:
    """The user's symbol for each of the compiler's. The slot of the parameter p is u_p."""
    symbols = (*(sp.Symbol(f"u_{name}") for name in family.parameter_names), family.response, *family.known)
    return dict(zip((*family._problem.slots, *family._problem.data), symbols, strict=True))


def meets_where(family: Family, y: NDArray[Any], known: Mapping[str, NDArray[Any]]) -> NDArray[np.bool_]:
    columns = (np.asarray(values, float) for values in (y, *(known[name] for name in family.known_names)))
    return np.asarray(family._where_holds(*np.broadcast_arrays(*columns)))

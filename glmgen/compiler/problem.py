"""The compiler's input: a declaration with its links folded in and every symbol renamed."""

import hashlib
import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property

import sympy as sp

from glmgen.compiler.support import Support
from glmgen.compiler.vocabulary import Abs, gaps, has_loop_in_loop, is_foreign, nesting, uses_loops

_MOST_SLOTS_SHOWN = 12


@dataclass(frozen=True)
class Problem:
    """`expression` is the density, or its log, in the slots u0, u1, … and the data y, k0, k1, ….

    `where` is a condition on the data, and `region` one on the slots too, outside which the density is 0.
    """

    expression: sp.Expr
    is_log: bool
    slots: tuple[sp.Symbol, ...]
    data: tuple[sp.Symbol, ...]
    supports: tuple[Support, ...]
    where: sp.Basic
    region: sp.Basic = sp.true

    @cached_property
    def fingerprint(self) -> str:
        """Text that differs whenever the compiled result could."""
        return repr(
            (
                _digest(self.expression),
                self.is_log,
                len(self.slots),
                self.supports,
                _digest(sp.Tuple(self.where, self.region)),
            )
        )

    @cached_property
    def linked(self) -> list[int]:
        """The slots that go through a link, and so have no units."""
        alone = [part.free_symbols for part in self.expression.atoms(sp.Function) if not isinstance(part, sp.Abs)]
        return [j for j, slot in enumerate(self.slots) if {slot} in alone]

    @cached_property
    def poles(self) -> list[int]:
        """The slots at whose 0 a divisor vanishes, or every row switches. The singularity there may be removable."""
        divisors = [power.base for power in self.expression.atoms(sp.Pow) if power.exp.could_extract_minus_sign()]
        divisors += [factor for gap in self.gaps for factor in sp.Mul.make_args(gap)]
        return [
            j
            for j, slot in enumerate(self.slots)
            if any(x.free_symbols == {slot} and x.xreplace({slot: sp.S.Zero}) == 0 for x in divisors)
        ]

    @cached_property
    def has_loops(self) -> bool:
        return uses_loops(sp.Tuple(self.expression, self.region))

    @property
    def is_costly(self) -> bool:
        """Whether a row at wild values may take seconds, and has no meaning between whole numbers."""
        return self.has_loops or bool(self.foreign)

    @cached_property
    def nesting(self) -> int:
        return nesting(self.expression)

    @cached_property
    def where_quick(self) -> sp.Basic:
        """The condition on the data under which a row runs no loop in a loop, as one that is not censored does."""
        cases = [x for x in self.expression.atoms(sp.Piecewise) if has_loop_in_loop(x)] if self.has_loops else []
        whole = max(cases, key=sp.count_ops, default=None)
        if whole is None or not all(pair.cond.free_symbols <= set(self.data) for pair in whole.args):
            return sp.true
        earlier = [sp.Or(*(pair.cond for pair in whole.args[:k])) for k in range(len(whole.args))]
        pairs = zip(whole.args, earlier, strict=True)
        return sp.Or(*(cond & ~taken for (case, cond), taken in pairs if not has_loop_in_loop(case)))

    @cached_property
    def gaps(self) -> list[sp.Expr]:
        """At the zeros of these, a switch in the slots may make a kink."""
        own = {*self.slots, *self.data}
        return [gap for gap in gaps(self.expression) if gap.has(*self.slots) and gap.free_symbols <= own]

    @cached_property
    def foreign(self) -> dict[sp.Expr, sp.Expr]:
        """The calls that the host computes. Each is a·exp(b), in two inputs, so as not to overflow."""
        calls = [call for call in sp.Tuple(self.expression, self.region).atoms(sp.Function) if is_foreign(call)]
        inputs = iter(sp.symbols(f"d:{2 * len(calls)}"))
        return {call: next(inputs) * sp.exp(next(inputs)) for call in sorted(calls, key=sp.default_sort_key)}

    @property
    def inputs(self) -> list[str]:
        """The names of a Program's inputs."""
        return [
            *(symbol.name for symbol in (*self.slots, *self.data)),
            *(f"d{k}" for k in range(2 * len(self.foreign))),
        ]

    @property
    def formula(self) -> str:
        """The declaration in a line, for banners. It has none of the user's own names."""
        text = self.expression if len(self.slots) <= _MOST_SLOTS_SHOWN else f"an expression in {len(self.slots)} slots"
        return f"{'log-density' if self.is_log else 'density'} = {text}"

    @property
    def valid_data(self) -> sp.Basic:
        """The condition that a row of data must meet."""
        return sp.And(self.where, *(support.condition(x) for x, support in zip(self.data, self.supports, strict=True)))


def _digest(expression: sp.Basic) -> str:
    """Each distinct part is visited once, where a printer would visit it wherever it occurs."""

    @cache
    def of(e: sp.Basic) -> str:
        text = f"{type(e).__name__}({','.join(map(of, e.args))})" if e.args else sp.srepr(e)
        return hashlib.sha256(text.encode()).hexdigest()

    return of(expression)


def slot_symbols(count: int) -> tuple[sp.Symbol, ...]:
    return tuple(sp.Symbol(f"u{j}") for j in range(count))


def data_symbols(known_count: int) -> tuple[sp.Symbol, ...]:
    return (sp.Symbol("y"), *(sp.Symbol(f"k{j}") for j in range(known_count)))


def substitute(expression: sp.Basic, replacements: Mapping[sp.Basic, sp.Basic]) -> sp.Basic:
    """Replace symbols all at once, and make floats exact, so that 0.1 + 0.9 cancels 1."""
    exact = {number: _intended(number) for number in expression.atoms(sp.Float)}
    expression = (
        expression.replace(lambda e: type(e) is sp.Abs, lambda e: Abs(*e.args))
        if expression.has(sp.Abs)
        else expression
    )
    return expression.xreplace({**exact, **replacements})


def _intended(given: sp.Float) -> sp.Rational:
    """Undo the rounding in 1/3 and in 0.2 + 0.4, which Python and SymPy did before glmgen saw them."""
    number = float(given)
    if given and not sys.float_info.min < abs(number) < math.inf:
        return sp.Rational(given)
    candidates = (sp.Rational(f"{number:.12g}"), sp.Rational(number).limit_denominator(1_000))
    close = (simple for simple in candidates if abs(float(simple) - number) <= 4 * math.ulp(number))
    return next(close, sp.Rational(repr(number)))

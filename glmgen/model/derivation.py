"""A family's derivation, from its density to f, g and h, as text and as LaTeX."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from glmgen.compiler.candidates import Candidate
from glmgen.compiler.ir import triangle
from glmgen.compiler.problem import Problem
from glmgen.compiler.rewriting.derivatives import Differentiator
from glmgen.compiler.rewriting.readable import MathPrinter, TextPrinter, collected, legend, with_softplus
from glmgen.compiler.rewriting.strategy import Strategy

_SUBSCRIPT = str.maketrans({"[": "_{", "]": "}"})


@dataclass(frozen=True, repr=False)
class Derivation:
    """Prints as text, and shows as mathematics in a notebook. `latex()` gives the source."""

    _lines: tuple[tuple[str | sp.Symbol, sp.Expr], ...]

    def __repr__(self) -> str:
        show = TextPrinter().doprint
        lines = [f"{label} = {show(expression)}" for label, expression in self._lines]
        definitions = legend(expression for _, expression in self._lines)
        return "\n".join(lines + ["where"] * bool(definitions) + [f"  {line}" for line in definitions])

    def latex(self) -> str:
        show = MathPrinter().doprint

        def label(name: str | sp.Symbol) -> str:
            if isinstance(name, sp.Symbol):
                return show(name)
            return rf"\text{{{name}}}" if name.endswith("density") else name.translate(_SUBSCRIPT)

        rows = " \\\\\n".join(f"{label(name)} &= {show(expression)}" for name, expression in self._lines)
        return f"\\begin{{aligned}}\n{rows}\n\\end{{aligned}}"

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"


def derive_steps(
    problem: Problem, declared: sp.Expr, inverses: Mapping[sp.Symbol, sp.Expr], names: Mapping[sp.Symbol, sp.Symbol]
) -> Derivation:
    """Differentiate the log-density in whole primitives, before they are split for the kernels."""
    candidate = Candidate(problem, Strategy())
    algebra, slots = candidate.rewriter.algebra, problem.slots
    f, derivative = with_softplus(candidate.log_density, algebra), Differentiator(algebra)
    results = {"f": f} | {f"g[{j}]": derivative.first(f, u) for j, u in enumerate(slots)}
    results |= {f"h[{j}, {k}]": derivative.second(f, slots[j], slots[k]) for j, k in triangle(len(slots))}
    steps = [
        (name[0] if len(slots) == 1 else name, collected(e, algebra).xreplace(names)) for name, e in results.items()
    ]
    return Derivation((("log-density" if problem.is_log else "density", declared), *inverses.items(), *steps))

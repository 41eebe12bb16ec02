"""One way of rewriting a problem, from its respelled density down to a Program."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import permutations

import sympy as sp

from glmgen.compiler import ir
from glmgen.compiler.algebra import Algebra
from glmgen.compiler.derivatives import Differentiator
from glmgen.compiler.logspace import Rewriter
from glmgen.compiler.lowering import Lowering
from glmgen.compiler.primitives.base import Step
from glmgen.compiler.problem import Problem
from glmgen.compiler.ranges import Ranges
from glmgen.compiler.spelling import respell
from glmgen.compiler.splitting import Splitter
from glmgen.compiler.strategy import Strategy
from glmgen.errors import DeclarationError


class Candidate:
    """The compiler's stages for one strategy."""

    def __init__(self, problem: Problem, strategy: Strategy) -> None:
        self.problem, self._strategy = problem, strategy
        ranges = Ranges.of_problem(problem)
        self.rewriter = Rewriter(Algebra(ranges), strategy.complements)
        self._algebra = Algebra(ranges, strategy.expand_squares)
        self._split = Splitter(self._algebra, strategy).split
        self._derivative = Differentiator(self._algebra)
        data = zip(problem.data, problem.supports, strict=True)
        self._lowering = Lowering(self._algebra, self._stable, {x for x, support in data if support.has_open_end})

    @cached_property
    def log_density(self) -> sp.Expr:
        """The log-density in whole primitives."""
        declared = respell(self.problem.expression)
        y, support = self.problem.data[0], self.problem.supports[0]
        if self._strategy.peel and support.discrete:
            ends = [sp.Eq(y, sp.Rational(end)) for end in (support.low, support.high) if math.isfinite(end)]
            declared = sp.Piecewise(*((declared, when) for when in (*ends, True)), evaluate=False)
        return self.rewriter.value(declared) if self.problem.is_log else self.rewriter.log(declared)

    def program(self, coefficients: Sequence[sp.Expr] = ()) -> ir.Program:
        """Run the stages. Given the `coefficients` of the statistics, h is the expected Hessian."""
        problem, first, second = self.problem, self._derivative.first, self._derivative.second
        constant, f = self._hoist(self._split(self.log_density))
        g = [first(f, u) for u in problem.slots]
        pairs = [(problem.slots[j], problem.slots[k]) for j, k in ir.triangle(len(g))]
        h = self._expected(coefficients, pairs) if coefficients else [second(f, u, v) for u, v in pairs]
        if 0 in g:
            raise DeclarationError(
                f"parameter number {g.index(0) + 1} cancels out of the density, so it cannot be fitted"
            )
        lower, domain = self._lowering.node, self._domain()
        f_node, *slopes = (ir.select(domain, lower(e), math.nan) for e in (f, *g, *h))
        return ir.Program(
            slots=tuple(map(str, problem.slots)),
            data=tuple(map(str, problem.data)),
            valid=self._lowering.condition(problem.valid_data),
            constant=lower(constant),
            f=f_node,
            g=tuple(slopes[: len(g)]),
            h=tuple(slopes[len(g) :]),
        )

    def values(self, expressions: Sequence[sp.Expr], gradients: bool) -> list[ir.Node]:
        """Lower other expressions in the slots and data, each followed, if asked, by its slope in every slot."""
        nodes: list[ir.Node] = []
        for stable in map(self._stable, expressions):
            slopes = [self._derivative.first(stable, u) for u in self.problem.slots if gradients]
            nodes += map(self._lowering.node, (stable, *slopes))
        domain = self._domain()
        return [ir.select(domain, node, math.nan) for node in nodes]

    def _stable(self, expression: sp.Expr) -> sp.Expr:
        return self._split(self.rewriter.value(respell(expression)))

    def _expected(self, coefficients: Sequence[sp.Expr], pairs: list[tuple[sp.Symbol, sp.Symbol]]) -> list[sp.Expr]:
        """With f = c₀ + Σ cₖ Tₖ(y), E[g] = 0 is a linear system for the E[Tₖ], which Cramer's rule solves."""
        product, first, second = self._algebra.product, self._derivative.first, self._derivative.second
        stable = list(map(self._stable, coefficients))
        slopes = [[first(c, u) for u in self.problem.slots] for c in stable]

        def minor(left_out: int) -> sp.Expr:
            rows = slopes[:left_out] + slopes[left_out + 1 :]
            orders = permutations(range(len(rows)))
            return sp.Add(
                *(product(sp.LeviCivita(*p), *(row[j] for row, j in zip(rows, p, strict=True))) for p in orders)
            )

        minors = [(-1) ** k * minor(k) for k in range(len(stable))]
        totals = (sp.Add(*(product(m, second(c, u, v)) for m, c in zip(minors, stable, strict=True))) for u, v in pairs)
        return [product(total, self._algebra.power(minors[0], -sp.S.One)) for total in totals]

    def _hoist(self, f: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """Split off the terms that depend on the data alone."""
        groups = self._algebra.grouped(f).items() if self._strategy.hoist else ()
        varies = self._algebra.ranges.varies
        fixed = [(key, c) for key, c in groups if not varies(key) and not any(map(varies, c.atoms(Step)))]
        constant = sp.Add(*(key * term for key, c in fixed for term in sp.Add.make_args(c)))
        return constant, f - constant

    def _domain(self) -> ir.Node:
        """The condition that every log and power was taken of a number that is not negative."""
        lower = self._lowering.node
        inside = self._lowering.graph.constant(True)
        for flag, signs in list(self.rewriter.requirements):
            inside &= lower(self._split(flag)).equals(0) | (math.prod(lower(self._split(x)) for x in signs) >= 0)
        return inside.named("in_domain")

"""One way of rewriting a problem, from its respelled density down to a Program."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import permutations

import sympy as sp

from glmgen.compiler import ir
from glmgen.compiler.ir.calculus import Calculus
from glmgen.compiler.ir.program import all_met
from glmgen.compiler.lowering.fast import Lowering
from glmgen.compiler.lowering.precise import PreciseLowering
from glmgen.compiler.lowering.reductions import Reductions, lowered
from glmgen.compiler.primitives.base import Holds, Step
from glmgen.compiler.problem import Problem
from glmgen.compiler.rewriting.algebra import Algebra, TooMuchWork
from glmgen.compiler.rewriting.derivatives import Differentiator
from glmgen.compiler.rewriting.logspace import Rewriter
from glmgen.compiler.rewriting.ranges import Ranges
from glmgen.compiler.rewriting.splitting import Splitter
from glmgen.compiler.rewriting.strategy import Strategy
from glmgen.compiler.rewriting.unfolding import in_residuals, unfolded, without_limit_cases
from glmgen.compiler.vocabulary import uses_loops
from glmgen.errors import DeclarationError

# The products that the derivatives may take in SymPy. Past that they are taken in the IR, where
# no terms cancel symbolically, and the guard has more to do.
_MOST_WORK, _MOST_SLOTS = 4_000, 32


class Candidate:
    """The compiler's stages for one strategy.

    Attributes:
        is_long: Whether its derivatives took so many products that they were left to the IR.
    """

    def __init__(self, problem: Problem, strategy: Strategy, keeps_sides: bool = False) -> None:
        self.problem, self._strategy, self.is_long = problem, strategy, False
        ranges = Ranges.of_problem(problem)
        self.rewriter = Rewriter(Algebra(ranges), strategy.complements)
        self._algebra = Algebra(ranges, strategy.expand_squares)
        self._split = Splitter(self._algebra).split
        self._derivative = Differentiator(self._algebra)
        data = zip(problem.data, problem.supports, strict=True)
        self._open_ended = {x for x, support in data if support.has_open_end}
        self._slots = [u.name for u in problem.slots]
        self._lower_to(ir.Graph(keeps_sides or problem.has_loops))

    @cached_property
    def log_density(self) -> sp.Expr:
        """The log-density in whole primitives."""
        declared = without_limit_cases(self._prepared(self.problem.expression), self.rewriter.ranges)
        declared = in_residuals(declared, self.problem.data[0], self.problem.slots)
        return self.rewriter.value(declared) if self.problem.is_log else self.rewriter.log(declared)

    def program(self, coefficients: Sequence[sp.Expr] = ()) -> ir.Program:
        """Run the stages. Given the `coefficients` of the statistics, h is the expected Hessian."""
        problem = self.problem
        constant, f = self._hoist(self._split(self.log_density))
        if idle := [j for j, u in enumerate(problem.slots, 1) if u not in self._derivative.slots_in(f)]:
            raise DeclarationError(f"parameter number {idle[0]} cancels out of the density, so it cannot be fitted")
        try:
            expressions = self._differentiated(f, coefficients)
            nodes = list(map(self._lowering.node, expressions))
        except TooMuchWork:
            if coefficients:
                raise
            self._algebra.most_work, self.is_long = math.inf, len(problem.slots) <= _MOST_SLOTS
            self._lower_to(ir.Graph(keeps_sides=True))
            nodes = Calculus().extended([self._lowering.node(f)], self._slots, 2)
        region, valid = map(self._lowering.condition, (self._region, problem.valid_data))
        requirements, count = self._requirements(self._fast, region), len(problem.slots)
        domain = all_met(self._lowering.graph, requirements)
        f_node, *slopes = (ir.select(domain, node, math.nan) for node in nodes)
        return ir.Program(
            slots=tuple(map(str, problem.slots)),
            data=tuple(problem.inputs[count:]),
            whole_data=frozenset(
                x.name for x, kind in zip(problem.data, problem.supports, strict=True) if kind.discrete
            ),
            valid=valid,
            region=None if problem.region is sp.true else region,
            requirements=requirements,
            constant=self._lowering.node(constant),
            f=f_node,
            g=tuple(slopes[:count]),
            h=tuple(slopes[count:]),
        )

    def values(self, expressions: Sequence[sp.Expr], gradients: bool) -> list[ir.Node]:
        """Lower other expressions in the slots and data, each followed, if asked, by its slope in every slot."""
        nodes: list[ir.Node] = []
        self._lowering.graph.keeps_sides |= uses_loops(sp.Tuple(*expressions))
        for stable in list(map(self._stable, expressions)):
            slopes = [self._derivative.first(stable, u) for u in self.problem.slots if gradients]
            nodes += map(self._lowering.node, (stable, *slopes))
        domain = all_met(self._lowering.graph, lowered(self.rewriter.requirements, self._fast))
        return [ir.select(domain, node, math.nan) for node in nodes]

    def precise(self, order: int, expressions: Sequence[sp.Expr] = ()) -> list[ir.Node]:
        """For any precision: whether a row is in the domain, then f and its derivatives, or else the expressions."""
        reductions = Reductions(lambda e: lowering.node(e), self._slots, self.rewriter.requirements)
        lowering: PreciseLowering = PreciseLowering(self._algebra, self._value, self._open_ended, reductions.node)
        nodes = list(map(lowering.node, list(map(self._value, expressions))))
        nodes = nodes or Calculus().extended([lowering.node(self.log_density)], self._slots, order)
        region = lowering.condition(sp.true if expressions else self._region)
        return [all_met(lowering.graph, self._requirements(lowering.node, region)), *nodes]

    def cases(self, piecewise: sp.Piecewise) -> ir.Node:
        """Lower cases of slots as plain choices, which stay short however many there are."""
        node = self._lowering.graph.constant(math.nan)
        for pair in piecewise.args[::-1]:
            parts = sorted(
                sp.Add.make_args(pair.expr), key=lambda term: [self.problem.slots.index(u) for u in term.free_symbols]
            )
            value = ir.total(self._lowering.node(self._stable(term)) for term in parts)
            node = ir.select(self._lowering.condition(pair.cond), value, node)
        return node

    @property
    def work(self) -> int:
        return self._algebra.work

    def _differentiated(self, f: sp.Expr, coefficients: Sequence[sp.Expr]) -> list[sp.Expr]:
        slots, self._algebra.most_work = self.problem.slots, self._algebra.work + _MOST_WORK
        if len(slots) > _MOST_SLOTS:
            raise TooMuchWork
        g = [self._derivative.first(f, u) for u in slots]
        pairs = [(slots[j], slots[k]) for j, k in ir.triangle(len(slots))]
        if 0 in g:
            raise DeclarationError(
                f"parameter number {g.index(0) + 1} cancels out of the density, so it cannot be fitted"
            )
        h = (
            self._expected(coefficients, pairs)
            if coefficients
            else [self._derivative.second(f, *pair) for pair in pairs]
        )
        return [f, *g, *h]

    def _lower_to(self, graph: ir.Graph) -> None:
        reductions = Reductions(self._fast, self._slots, self.rewriter.requirements)
        self._lowering = Lowering(graph, self._algebra, self._stable, self._open_ended, reductions.node)

    @property
    def _region(self) -> sp.Basic:
        return self.problem.region.xreplace(self.problem.foreign)

    def _prepared(self, expression: sp.Expr) -> sp.Expr:
        return unfolded(expression.xreplace(self.problem.foreign), self.rewriter.ranges)

    def _value(self, expression: sp.Expr) -> sp.Expr:
        return self.rewriter.value(self._prepared(expression))

    def _stable(self, expression: sp.Expr) -> sp.Expr:
        return self._split(self._value(expression))

    def _expected(self, coefficients: Sequence[sp.Expr], pairs: list[tuple[sp.Symbol, sp.Symbol]]) -> list[sp.Expr]:
        """With f = c₀ + Σ cₖ Tₖ(y), E[g] = 0 is a linear system for the E[Tₖ], which Cramer's rule solves."""
        product, first, second = self._algebra.product, self._derivative.first, self._derivative.second
        stable = list(map(self._stable, coefficients))
        slopes = [[first(c, u) for u in self.problem.slots[: len(stable) - 1]] for c in stable]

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
        fixed = [(key, c) for key, c in groups if not varies(key) and not any(map(varies, c.atoms(Step, Holds)))]
        constant = sp.Add(*(key * term for key, c in fixed for term in sp.Add.make_args(c)))
        return constant, f - constant

    def _requirements(
        self, lower: Callable[[sp.Expr], ir.Node], region: ir.Node
    ) -> tuple[tuple[ir.Node, ir.Node], ...]:
        """Every log and power must be taken of a number that is not negative, and every sum must converge."""
        outside = () if region.op == "constant" and region.detail else ((lower(sp.S.One), ir.select(region, 1, -1)),)
        return (*lowered(self.rewriter.requirements, lower), *outside)

    def _fast(self, expression: sp.Expr) -> ir.Node:
        return self._lowering.node(self._split(expression))

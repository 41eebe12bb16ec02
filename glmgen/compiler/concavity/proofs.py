"""Prove a log-density concave in some of its slots, case by case in the data."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from glmgen.compiler.concavity.composition import CONCAVE, Composition
from glmgen.compiler.concavity.normalised import totals_one
from glmgen.compiler.concavity.signs import prove_nonpositive
from glmgen.compiler.primitives.base import Holds, JointCall
from glmgen.compiler.primitives.elementary import Log, Log1p, Log1pRatio
from glmgen.compiler.primitives.reductions import Opaque
from glmgen.compiler.problem import Problem
from glmgen.compiler.rewriting.algebra import Algebra, factors, terms
from glmgen.compiler.rewriting.cases import branches
from glmgen.compiler.rewriting.derivatives import Differentiator
from glmgen.compiler.rewriting.logspace import Rewriter
from glmgen.compiler.rewriting.ranges import Ranges
from glmgen.compiler.rewriting.readable import collected, with_softplus
from glmgen.compiler.rewriting.unfolding import unfolded, without_limit_cases
from glmgen.compiler.switches import Switch, in_cases, slope_jump, switches

_MAX_SPLITS = 4
_MAX_TERMS = 200
_MAX_TERMS_TO_MULTIPLY = 8

Step = tuple[str, tuple[sp.Basic, ...]]  # A sentence with a {} for each expression.
Direction = tuple[sp.Expr, ...]


@dataclass(frozen=True)
class Proof:
    """`strict` says that the Hessian is negative definite in every row."""

    strict: bool
    steps: tuple[Step, ...]


class Prover:
    def __init__(self, problem: Problem) -> None:
        ranges = Ranges.of_problem(problem)
        expression = unfolded(in_cases(problem.expression, problem).xreplace(problem.foreign), ranges)
        cases = _cases(without_limit_cases(expression, ranges), ranges, sp.true, _MAX_SPLITS)
        self._problem, self._ranges = problem, ranges
        self._cases = [(when, _Case(case, problem.is_log, ranges.given(when))) for when, case in cases]

    def prove(self, slots: Sequence[sp.Symbol]) -> Proof | None:
        return self._by_cases(slots) or self._as_a_natural_family(slots)

    def _as_a_natural_family(self, slots: Sequence[sp.Symbol]) -> Proof | None:
        """With f = Σ T(y)·u - b(u) + c(y), a total of 1 makes b a cumulant function, which is convex."""
        problem = self._problem
        if len(self._cases) > 1 or switches(problem) or problem.region is not sp.true:
            return None
        linear = self._cases[0][1].linear_part(slots, problem.data[0])
        if linear is None or not self._totals_one:
            return None
        # With one slot and no known data, T(y) takes several values, and so has a variance.
        return Proof(len(slots) == len(problem.data) == len(problem.slots) == 1, ((_NATURAL, (linear,)),))

    @cached_property
    def _totals_one(self) -> bool:
        return totals_one(self._problem)

    def _by_cases(self, slots: Sequence[sp.Symbol]) -> Proof | None:
        steps: list[Step] = []
        strict, crossed = True, [switch for switch in switches(self._problem) if switch.gap.has(*slots)]
        if self._problem.region.has(*slots) or not all(map(self._slope_falls, crossed)):
            return None
        steps += [("Where {} passes 0, the slope does not rise.", (switch.gap,)) for switch in crossed]
        for condition, case in self._cases:
            if (crossed and case.has_limits) or (proof := case.prove(slots)) is None:
                return None
            steps += [("Where {}:", (condition,))] * (condition is not sp.true) + list(proof.steps)
            strict &= proof.strict
        return Proof(strict, tuple(steps))

    def _slope_falls(self, switch: Switch) -> bool:
        jump = sp.nan if self._problem.has_loops else slope_jump(self._problem, switch)
        return not jump.has(sp.nan, sp.zoo, sp.Derivative) and self._ranges(sp.expand_mul(jump)).nonpositive


def _cases(e: sp.Expr, ranges: Ranges, when: sp.Basic, splits: int) -> Iterator[tuple[sp.Basic, sp.Expr]]:
    switch = next((node for node in sp.preorder_traversal(e) if isinstance(node, sp.Piecewise)), None)
    if switch is None or splits == 0:
        yield when, e
        return
    for condition, branch in branches(switch, ranges):
        if sp.And(when, condition) is not sp.false:
            case = e.xreplace({switch: branch}).xreplace({condition: sp.true})
            yield from _cases(case, ranges, sp.And(when, condition), splits - 1)


class _Case:
    """The log-density for data of one kind, on the domain where its logs and roots are defined."""

    def __init__(self, expression: sp.Expr, is_log: bool, ranges: Ranges) -> None:
        rewriter = Rewriter(Algebra(ranges))
        f = with_softplus(rewriter.value(expression) if is_log else rewriter.log(expression), rewriter.algebra)
        self._limits: list[sp.Expr | None] = []  # Each must be positive. None is a limit of some other shape.
        for flag, signs in rewriter.requirements:
            varying, fixed = sp.sift(signs, ranges.varies, binary=True)
            if varying:
                sign = ranges(sp.Mul(*fixed))
                is_simple = flag == 1 and len(varying) == 1 and sign.nonzero
                self._limits.append(varying[0] * (1 if sign.positive else -1) if is_simple else None)
        # A root of a slot is NaN below 0, which is a limit too.
        self._limits += [power.base for power in f.atoms(sp.Pow) if power.base in ranges.slots and power.exp.q > 1]
        for limit in filter(None, self._limits):
            ranges = ranges.assuming_positive(limit)
        self._f, self._ranges, self._algebra = f, ranges, Algebra(ranges)
        self._derivative, self.has_limits = Differentiator(self._algebra), bool(self._limits)

    def prove(self, slots: Sequence[sp.Symbol]) -> Proof | None:
        rules = Composition(self._algebra, self._derivative, frozenset(slots))
        groups = self._algebra.grouped(self._f)
        has_convex_domain = all(limit is not None and rules.has(limit, CONCAVE) for limit in self._limits)
        if not has_convex_domain or not self._is_smooth(self._f, rules) or len(groups) > _MAX_TERMS:
            return None
        if any(flag.has(*slots) for flag in self._f.atoms(Holds)):  # A switch that was not split into cases.
            return None
        return self._by_parts(slots, rules) or (self._by_determinant(*slots) if len(slots) == 2 else None)

    def linear_part(self, slots: Sequence[sp.Symbol], y: sp.Symbol) -> sp.Expr | None:
        """The terms that have both the response and these slots, if they are linear in the slots."""
        rules = Composition(self._algebra, self._derivative, frozenset(slots))
        shared = [term for term in terms(self._f) if term.has(y) and rules.moves(term)]
        return sp.Add(*shared) if shared and all(map(rules.is_affine, shared)) else None

    def _by_determinant(self, u: sp.Symbol, v: sp.Symbol) -> Proof | None:
        """A 2×2 Hessian is negative semi-definite if its diagonal is not positive and its determinant not negative."""
        algebra = self._algebra
        first, cross, second = (self._derivative.second(self._f, *pair) for pair in ((u, u), (u, v), (v, v)))
        if max(len(terms(entry)) for entry in (first, cross, second)) > _MAX_TERMS_TO_MULTIPLY:
            return None
        deficit = algebra.product(cross, cross) - algebra.product(first, second)
        steps: list[Step] = [("f = {}.", (collected(self._f, algebra),))]
        strict = True
        for sentence, subjects, e in (
            ("Its second derivative in {} is {}.", (u,), first),
            ("Its second derivative in {} is {}.", (v,), second),
            ("Minus the Hessian's determinant is {}.", (), deficit),
        ):
            if (proof := prove_nonpositive(e, algebra)) is None:
                return None
            steps += [(sentence, (*subjects, collected(e, algebra))), *proof.steps]
            strict &= proof.strict
        return Proof(strict, tuple(steps))

    def _by_parts(self, slots: Sequence[sp.Symbol], rules: Composition) -> Proof | None:
        """Group the terms by the combination of slots on which they depend, and prove each group concave."""
        groups = self._algebra.grouped(self._f)
        along: dict[Direction | None, list[tuple[sp.Expr, sp.Expr]]] = defaultdict(list)
        for key, c in groups.items():
            if not rules.is_affine(key):
                along[self._direction(key, rules, slots)].append((c, key))
        steps: list[Step] = [("f = {}.", (collected(self._f, self._algebra),))]
        curved: list[Direction] = []
        for direction, parts in along.items():
            part = sp.Add(*(self._algebra.product(c, key) for c, key in parts))
            if direction is not None:
                u = slots[direction.index(1)]
                h = self._derivative.second(part, u, u)
                if proof := prove_nonpositive(h, self._algebra):
                    lead = ("Its second derivative in {} is {}.", (u, collected(h, self._algebra)))
                    if len(slots) > 1:
                        index = sp.Add(*(a * slot for a, slot in zip(direction, slots, strict=True)))
                        steps.append(("The part {} depends on {} alone.", (collected(part, self._algebra), index)))
                    steps += [lead, *proof.steps]
                    curved += [direction] * proof.strict
                    continue
            if not all(rules.term_has(c, key, CONCAVE) for c, key in parts):
                return None
            steps.append((_BY_COMPOSITION, (collected(part, self._algebra),)))
            curved += [d for c, key in parts for d in self._curved_directions(c, key, rules, slots)]
        if not along:
            steps.append(("That is linear in the slots.", ()))
        numeric = [direction for direction in curved if all(a.is_Rational for a in direction)]
        return Proof(sp.Matrix(numeric).rank() == len(slots), tuple(steps))

    def _is_smooth(self, e: sp.Expr, rules: Composition) -> bool:
        """A pole inside the domain would let a function with h < 0 have two maxima, as log|u| - u² has."""
        if not rules.moves(e):
            return True
        if isinstance(e, Opaque):
            return False
        if Log.matches(e) or (e.is_Pow and not (e.exp.is_Integer and e.exp > 0)):
            if not self._ranges(e.args[0]).nonzero:
                return False
        elif (Log1p.matches(e) or Log1pRatio.matches(e)) and not self._ranges(1 + e.args[0]).positive:
            return False
        return all(self._is_smooth(argument, rules) for argument in e.args)

    def _direction(self, e: sp.Expr, rules: Composition, slots: Sequence[sp.Symbol]) -> Direction | None:
        """Find the one linear combination of the slots on which `e` depends, scaled to have a 1."""
        if len(slots) == 1:
            return (sp.S.One,)
        if rules.is_affine(e):
            gradient = self._gradient(e, slots)
            pivots = [a for a in gradient if a.is_Rational and a != 0] + [
                a for a in gradient if self._ranges(a).nonzero
            ]
            return tuple(a / pivots[0] for a in gradient) if pivots else None
        arguments = [argument for argument in e.args if rules.moves(argument)]
        if e.is_Add:
            affine, arguments = sp.sift(arguments, rules.is_affine, binary=True)
            arguments += [sp.Add(*affine)] * bool(affine)
        found = {self._direction(argument, rules, slots) for argument in arguments}
        return found.pop() if len(found) == 1 else None

    def _curved_directions(
        self, coefficient: sp.Expr, key: sp.Expr, rules: Composition, slots: Sequence[sp.Symbol]
    ) -> list[Direction]:
        """Log-sum-exp curves strictly in the differences of its arguments, and a normal interval in its two ends."""
        if len(factors(key)) > 1 or not self._ranges(coefficient).nonzero:
            return []
        is_joint = isinstance(key, JointCall) and not (key.rules.is_covariance and self._may_be_infinite(key))
        indices = key.rules.curved(*key.args) if is_joint else []
        return [self._gradient(x, slots) for x in indices] if all(map(rules.is_affine, indices)) else []

    def _may_be_infinite(self, e: sp.Expr) -> bool:
        return any(not self._ranges(log.args[0]).nonzero for log in e.atoms(Log.whole[0]))

    def _gradient(self, e: sp.Expr, slots: Sequence[sp.Symbol]) -> Direction:
        return tuple(self._derivative.first(e, u) for u in slots)


_NATURAL = (
    "The response meets the slots only in {}, which is linear in them, and the density totals 1, as high-precision "
    "sums confirm. It is therefore a natural exponential family, whose Hessian is minus the covariance of its "
    "statistics."
)
_BY_COMPOSITION = (
    "Each term of {} is concave by the composition rules: log-sum-exp and exp are convex, the log of a normal "
    "probability is concave, and a monotone function keeps the curvature that it shares with its argument."
)

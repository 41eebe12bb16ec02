"""From a problem to its Program: the oracle chooses among equal forms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from glmgen.compiler.candidates import Candidate
from glmgen.compiler.guarding import guarded
from glmgen.compiler.ir import Node, Program
from glmgen.compiler.ir.calculus import Calculus
from glmgen.compiler.ir.composing import composed
from glmgen.compiler.ir.loops import transplanted
from glmgen.compiler.ir.tape import record_tape
from glmgen.compiler.oracle.probes import Probes, probes
from glmgen.compiler.problem import Problem
from glmgen.compiler.rewriting.algebra import TooMuchWork
from glmgen.compiler.rewriting.merging import merged
from glmgen.compiler.rewriting.strategy import Strategy, strategies
from glmgen.compiler.trials import run, suspects, with_overflow_cure

# A form is good enough when it leaves this much of the tolerance for the points in between.
_MARGIN = 0.5
# With several slots, a form that cures the far tails can cancel on ordinary rows, so those are left to the guard.
_ORDINARY = 9
# No other strategy is tried after this many products. The guard covers what is left.
_MOST_WORK = 6_000


@dataclass(frozen=True)
class Choice:
    """A program, and the points at which it or its rivals looked weakest."""

    program: Program
    strategy: Strategy
    suspects: Probes


@lru_cache(maxsize=64)
def derive(problem: Problem) -> Program:
    """Give the base function of a problem."""
    return guarded(problem, choose(problem).program)


@lru_cache(maxsize=64)
def choose(problem: Problem) -> Choice:
    """Take the first form that meets the standard at every probe, or else the nearest of those there was work for."""
    if merger := merged(problem):
        choice = choose(merger.inner)
        return Choice(_in_own_slots(problem, choice.program), choice.strategy, Probes())
    if problem.is_costly:  # Trials would take minutes, so every row gets its bound.
        return Choice(Candidate(problem, Strategy()).program(), Strategy(), Probes())
    programs: dict[Strategy, Program] = {}
    weak_points = Probes()

    reach = _ORDINARY if len(problem.slots) > 1 else np.inf

    def shortfall(program: Program) -> float:
        points = probes(problem, False) + weak_points
        if not points.references:
            return 0
        shares = points.errors(run(problem, program, points.u, points.data), exact_above=_MARGIN).max(axis=1)
        return np.log10(np.clip(shares / _MARGIN, 1, 1e30))[abs(points.u).max(axis=1) <= reach].sum()

    work = 0
    for strategy in strategies(len(problem.slots)):
        candidate = Candidate(problem, strategy)
        try:
            program = candidate.program()
        except TooMuchWork:
            if programs:  # Only this longer form is past the limit on size.
                break
            raise
        if candidate.is_long and not programs:  # No form cancels symbolically, and trials would take many seconds.
            return Choice(program, strategy, Probes())
        programs[strategy] = program = with_overflow_cure(problem, program)
        weak_points += suspects(problem, program)
        if shortfall(program) == 0:
            return Choice(program, strategy, weak_points)
        if (work := work + candidate.work) > _MOST_WORK:
            break
    # A longer form slows every row, so it must halve what the guard has to do.
    first = next(iter(programs))
    best = min(programs, key=lambda each: shortfall(programs[each]) * (1 if each == first else 2))
    return Choice(programs[best], best, weak_points)


def for_third_derivatives(problem: Problem) -> Program:
    if merger := merged(problem):
        return _in_own_slots(problem, for_third_derivatives(merger.inner), keeps_sides=True)
    return Candidate(problem, choose(problem).strategy, keeps_sides=True).program()


def tape(problem: Problem, order: int = 2, expressions: Sequence[sp.Expr] = ()) -> dict[str, Any]:
    """For any precision: whether a row is in the domain, then f and its derivatives, or else the expressions."""
    names, candidate = problem.inputs, Candidate(problem, Strategy())
    if expressions or not (merger := merged(problem)):
        return record_tape(names, candidate.precise(order, expressions))
    inner, slots = candidate.precise(0, merger.slots)[1:], names[: len(problem.slots)]
    given = dict(zip(slots, inner, strict=False))
    inside, *results = transplanted(Candidate(merger.inner, Strategy()).precise(2), inner[0].graph, given)
    results = Calculus().extended(composed(results, inner, slots), slots, order)
    return record_tape(names, [inside, *results])


def _in_own_slots(problem: Problem, program: Program, keeps_sides: bool = False) -> Program:
    """From the program of a problem's merged cases."""
    merger, slots = merged(problem), tuple(u.name for u in problem.slots)
    assert merger is not None
    inner = list(map(Candidate(problem, Strategy(), keeps_sides).cases, merger.slots))

    def copied(*nodes: Node) -> list[Node]:
        return transplanted(nodes, inner[0].graph, dict(zip(program.slots, inner, strict=True)))

    (f, *slopes) = composed(copied(program.f, *program.g, *program.h), inner, slots)
    (valid, constant) = copied(program.valid, program.constant)
    requirements = tuple((flag, number) for pair in program.requirements for flag, number in [copied(*pair)])
    g, h = tuple(slopes[: len(slots)]), tuple(slopes[len(slots) :])
    return replace(program, slots=slots, valid=valid, requirements=requirements, constant=constant, f=f, g=g, h=h)

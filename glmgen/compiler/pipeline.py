"""From a problem to its Program: the oracle chooses among equal forms."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from glmgen.compiler.candidates import Candidate
from glmgen.compiler.guarding import guarded
from glmgen.compiler.ir import Program
from glmgen.compiler.oracle.probes import Probes, probes
from glmgen.compiler.problem import Problem
from glmgen.compiler.rewriting.algebra import TooMuchWork
from glmgen.compiler.rewriting.strategy import Strategy, strategies
from glmgen.compiler.trials import run, suspects, with_overflow_cure

# A form is good enough when it leaves this much of the tolerance for the points in between.
_MARGIN = 0.5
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
    programs: dict[Strategy, Program] = {}
    weak_points = Probes()

    def shortfall(program: Program) -> float:
        points = probes(problem, False) + weak_points
        if not points.references:
            return 0
        shares = points.errors(run(program, points.u, points.data), exact_above=_MARGIN).max(axis=1)
        return np.log10(np.clip(shares / _MARGIN, 1, 1e30)).sum()

    work = 0
    for strategy in strategies(len(problem.slots)):
        candidate = Candidate(problem, strategy)
        try:
            program = candidate.program()
        except TooMuchWork:
            if programs:  # Only this longer form is past the limit on size.
                break
            raise
        programs[strategy] = program = with_overflow_cure(problem, program)
        weak_points += suspects(problem, program)
        if shortfall(program) == 0:
            return Choice(program, strategy, weak_points)
        if (work := work + candidate.work) > _MOST_WORK:
            break
    best = min(programs, key=lambda each: shortfall(programs[each]))
    return Choice(programs[best], best, weak_points)


def for_third_derivatives(problem: Problem) -> Program:
    return Candidate(problem, choose(problem).strategy, keeps_sides=True).program()

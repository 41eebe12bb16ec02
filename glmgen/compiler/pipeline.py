"""From a problem to its Program: the oracle chooses among equal forms."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from glmgen.compiler.accuracy import Probes, probes
from glmgen.compiler.candidates import Candidate
from glmgen.compiler.ir import Program
from glmgen.compiler.problem import Problem
from glmgen.compiler.strategy import strategies
from glmgen.compiler.trials import run, suspects, with_overflow_cure
from glmgen.errors import DeclarationError

# A form is good enough when it leaves this much of the tolerance for the points in between.
_MARGIN = 0.5


@dataclass(frozen=True)
class Choice:
    """A program, and the points at which it or its rivals looked weakest."""

    program: Program
    suspects: Probes


def derive(problem: Problem) -> Program:
    """Give the base function of a problem."""
    return choose(problem).program


@lru_cache(maxsize=64)
def choose(problem: Problem) -> Choice:
    """Take the first form that meets the standard at every probe, or else the nearest."""
    programs, weak_points = [], Probes((), 0)

    def shortfall(program: Program) -> float:
        points = probes(problem, False) + weak_points
        if not points.references:
            return 0
        shares = points.errors(run(program, points.u, points.data), exact_above=_MARGIN).max(axis=1)
        return np.log10(np.clip(shares / _MARGIN, 1, 1e30)).sum()

    for strategy in strategies(len(problem.slots)):
        try:
            programs.append(with_overflow_cure(problem, Candidate(problem, strategy).program()))
        except DeclarationError:
            if programs:  # Only this longer form is past the limit on size.
                break
            raise
        weak_points += suspects(problem, programs[-1])
        if shortfall(programs[-1]) == 0:
            return Choice(programs[-1], weak_points)
    return Choice(min(programs, key=shortfall), weak_points)

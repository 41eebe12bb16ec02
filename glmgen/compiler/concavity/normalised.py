"""Whether a density totals 1, by the oracle. It is the premise of the proof for natural exponential families."""

import math
from contextlib import suppress

import sympy as sp

from glmgen.compiler.oracle.arithmetic import Imprecise, OutOfReach, Undefined
from glmgen.compiler.oracle.evaluation import Divergent, Evaluation
from glmgen.compiler.oracle.probes import MOST_TERMS, data_rows
from glmgen.compiler.problem import Problem

# They lie on both sides, where a formula may still have a value though its sum has none.
_PREDICTORS = (0.7, -0.5, 3.1, -2.9, 1.3)
_LEAST_POINTS, _BITS, _TOLERANCE = 3, 128, 1e-18


def totals_one(problem: Problem) -> bool:
    """At several points. The total is analytic in the slots, so it could not be 1 there to 18 digits by chance."""
    total, rows, agreed = _total(problem), data_rows(problem), 0
    for number in range(len(_PREDICTORS)):
        u = [_PREDICTORS[(number + slot) % len(_PREDICTORS)] for slot in range(len(problem.slots))]
        row, evaluation = rows[number % len(rows)], Evaluation(problem, _BITS)
        evaluation.reductions.most_work = MOST_TERMS
        with suppress(Undefined, Imprecise, OutOfReach):
            evaluation.log_density(u, row)  # A point outside the domain says nothing.
            try:
                if abs(evaluation.value(total, u, row) - 1) > _TOLERANCE:
                    return False
            except Divergent:
                return False
            agreed += 1
    return agreed >= _LEAST_POINTS


def _total(problem: Problem) -> sp.Expr:
    y, support, x = problem.data[0], problem.supports[0], sp.Dummy("x")
    density = sp.exp(problem.expression) if problem.is_log else problem.expression
    if support.values:
        return sp.Add(*(density.xreplace({y: sp.Rational(value)}) for value in support.values))

    low, high = (sp.Rational(end) if math.isfinite(end) else sp.S(end) for end in (support.low, support.high))
    for bound in sp.And.make_args(problem.where):
        if isinstance(bound, sp.Le | sp.Ge) and bound.lts == y and not bound.gts.has(y):
            high = bound.gts
        elif isinstance(bound, sp.Le | sp.Ge) and bound.gts == y and not bound.lts.has(y):
            low = bound.lts
    return (sp.Sum if support.discrete else sp.Integral)(density.xreplace({y: x}), (x, low, high))

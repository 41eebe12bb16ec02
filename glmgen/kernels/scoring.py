"""Kernels for Fisher scoring: the same f and g, with E[h] in place of h."""

from functools import lru_cache

import numpy as np
import sympy as sp

from glmgen.codegen.backends import SOURCES
from glmgen.compiler.candidates import Candidate
from glmgen.compiler.ir import schedule
from glmgen.compiler.oracle.probes import scattered
from glmgen.compiler.pipeline import choose
from glmgen.compiler.rewriting.algebra import TooMuchWork
from glmgen.compiler.rewriting.merging import merged
from glmgen.compiler.rewriting.strategy import Strategy
from glmgen.compiler.trials import run, with_overflow_cure
from glmgen.kernels.compiling import backend_here, choose_backend, compile_quietly, load_kernel
from glmgen.kernels.stored import stored
from glmgen.model.exponential import statistics
from glmgen.model.family import Family, in_slots, problem_of
from glmgen.runtime.kernel import Kernel

_MAX_SLOTS = 4  # The determinants have J! terms.
_SAME_KERNEL = "same"


@lru_cache(maxsize=256)
def scoring_kernel(family: Family, backend: str = "auto") -> Kernel | None:
    """Give the kernel, or None where E[g] = 0 does not determine E[h]."""
    backend = choose_backend(backend)
    source = stored(("scoring", backend, problem_of(family).fingerprint), lambda: _source(family, backend))
    if source == _SAME_KERNEL:
        return compile_quietly(family, backend)[0]
    return source and load_kernel(family, backend, source, "scoring kernel")


def declared_scoring_kernel(family: Family, backend: str) -> Kernel | None:
    """The kernel that a pickle stands for."""
    return scoring_kernel(family, backend_here(backend))


def _source(family: Family, backend: str) -> str | None:
    problem = problem_of(family)
    if problem.gaps or problem.region is not sp.true or problem.foreign:  # E[h] then says nothing, or is not this.
        return None
    candidate = Candidate(problem, Strategy())
    first = choose(problem).program if merged(problem) else candidate.program()
    if all(node.detail != problem.data[0].name for node in schedule(first.h)):
        return _SAME_KERNEL
    parts = statistics(family) or {}
    coefficients = [c for statistic, c in parts.items() if statistic == 1 or c.has(*family.parameters)]
    if not 1 < len(coefficients) <= 1 + len(problem.slots) or len(problem.slots) > _MAX_SLOTS:
        return None
    try:
        program = with_overflow_cure(problem, candidate.program([in_slots(family, c) for c in coefficients]))
    except TooMuchWork:
        return None
    u, data = scattered(problem, 200)
    own, expected = (run(problem, each, u.clip(-3, 3), data) for each in (candidate.program(), program))
    if not np.isfinite(expected[np.isfinite(own).all(axis=1)]).all():  # A coefficient's log has the wrong sign.
        return None
    return SOURCES[backend](program, f"{problem.formula}; h is its expected Hessian")

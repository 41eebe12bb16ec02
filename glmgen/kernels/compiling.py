"""From a family to a loaded, checked kernel."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache, reduce
from operator import or_
from typing import Any

import numpy as np
import sympy as sp

from glmgen.arrays import Array
from glmgen.codegen.backends import SOURCES, numpy_values_source
from glmgen.compiler.candidates import Candidate
from glmgen.compiler.ir import Node
from glmgen.compiler.ir.bounds import Bounds
from glmgen.compiler.oracle.probes import probes
from glmgen.compiler.pipeline import derive, tape
from glmgen.compiler.rewriting.strategy import Strategy
from glmgen.compiler.vocabulary import check_vocabulary
from glmgen.errors import AccuracyWarning, DataError, DeclarationError, GlmgenWarning, warn
from glmgen.kernels.accuracy import check_accuracy
from glmgen.kernels.reserves import reserve_of
from glmgen.kernels.stored import stored
from glmgen.model.catalogue import as_family
from glmgen.model.family import Family, in_slots, problem_of
from glmgen.pickling import recorded
from glmgen.progress import Ticking
from glmgen.runtime.kernel import Kernel, load_module
from glmgen.runtime.reserve import Reserve
from glmgen.runtime.tapes import Tape
from glmgen.runtime.toolchain import can_compile

_VALUE_TOLERANCE, _SMALL_VALUE = 1e-10, 1e-3


def compile(family: Family | str, backend: str = "auto") -> Kernel:
    """Compile a family's base function.

    `backend` is "c", "numpy", or "auto": C where there is a compiler. The result is cached in memory and on disk.
    A kernel that misses the accuracy standard at a short set of points gives an AccuracyWarning.
    """
    kernel, weakness = compile_quietly(as_family(family), choose_backend(backend))
    if weakness:
        warn(AccuracyWarning(f"the kernel of {kernel.name!r} {weakness}. glmgen.verify(family) gives the full report."))
    return kernel


@lru_cache(maxsize=256)
def compile_quietly(family: Family, backend: str) -> tuple[Kernel, str]:
    """Give the kernel, and a description of where it is inaccurate, which is empty if it is not."""
    problem = problem_of(family)

    def loaded(source: str, is_guarded: bool) -> Kernel:
        return load_kernel(family, backend, source, "declared kernel", reserve_of(problem, backend, is_guarded))

    def first_compilation() -> tuple[str, bool, str]:
        with Ticking(f"compiling {family.name!r}") as progress:
            progress.stage = "derivatives and error bounds"
            source, is_guarded = SOURCES[backend](program := derive(problem), problem.formula), bool(program.guards)
            progress.stage = "building and checking"
            _check_sums(family)
            check = check_accuracy(family, loaded(source, is_guarded), thorough=False)
        return source, is_guarded, "" if check.ok else check.finding

    *parts, weakness = stored(("kernel", backend, problem.fingerprint, *family.known_names), first_compilation)
    return loaded(*parts), weakness


def _check_sums(family: Family) -> None:
    """Refuse a sum that never converges, of which the kernel can say nothing."""
    if not (problem := problem_of(family)).nesting:
        return
    points = probes(problem, False)
    if points.divergent and not any(point.has_terms for point in points.references):
        raise DeclarationError(f"a Sum or Integral of {family.name!r} diverges, at every value that was tried")


def declared_kernel(family: Family, backend: str) -> Kernel:
    """The kernel that a pickle stands for."""
    return compile_quietly(family, backend_here(backend))[0]


def backend_here(pickled: str) -> str:
    return choose_backend("auto") if pickled == "c" else pickled


def choose_backend(backend: str) -> str:
    if backend == "auto":
        return "c" if can_compile() else _numpy_with_notice()
    if backend not in SOURCES:
        raise DataError(f"backend must be 'auto', 'c' or 'numpy', not {backend!r}")
    return backend


@cache
def _numpy_with_notice() -> str:
    advice = "Install gcc or clang, or the extra glmgen[cc], for the faster C kernels."
    warn(GlmgenWarning(f"no C compiler was found that works, so glmgen uses NumPy. {advice}"))
    return "numpy"


def compile_values(
    family: Family, expressions: Sequence[sp.Expr], gradients: bool = False
) -> Callable[[Array, Any, Mapping[str, Any]], list[Array]]:
    """Compile expressions in a family's symbols to a stable NumPy function of (u, y, known).

    With `gradients`, each value is followed by its derivative in every slot. Pass y=None if it is not used. A value
    whose terms have cancelled is done again in more precision.
    """
    problem, lowered = problem_of(family), [checked_in_slots(family, expression) for expression in expressions]

    key, step = (problem.fingerprint, sp.srepr(lowered)), 1 + gradients * len(problem.slots)

    def source() -> str:
        nodes = Candidate(problem, Strategy()).values(lowered, gradients)
        doubts = have_cancelled(nodes[::step])
        return numpy_values_source(
            problem.inputs[: len(problem.slots) + len(problem.data)], [*nodes, reduce(or_, doubts)]
        )

    values = load_module(stored(("values", *key, str(gradients)), source))["values"]

    @cache
    def precise() -> Tape:
        record = stored(("values tape", *key), lambda: tape(problem, expressions=lowered))
        return Tape(record, len(problem.slots), "c" if can_compile() else "numpy")

    def evaluate(u: Array, y: Any, known: Mapping[str, Any]) -> list[Array]:
        u = np.asarray(u, float).reshape(-1, len(problem.slots))
        data = (np.nan if y is None else y, *(known.get(name, np.nan) for name in family.known_names))
        columns = [*u.T, *(np.broadcast_to(np.asarray(column, float), len(u)) for column in data)]
        *results, is_doubtful = values(*columns)
        if len(rows := np.flatnonzero(is_doubtful)):
            again = precise()(np.column_stack([column[rows] for column in columns]), len(lowered))
            for result, column in zip(results[::step], again.T, strict=True):
                result[rows] = column
        return results

    return evaluate


def have_cancelled(values: Sequence[Node]) -> list[Node]:
    """For each, the condition that rounding may have spoilt it."""
    bounds = Bounds(())
    errors = [(x, bounds.error_of(x) or x.graph.constant(0)) for x in values]
    return [~(error <= _VALUE_TOLERANCE * (abs(x) + _SMALL_VALUE)) & (abs(x) < np.inf) for x, error in errors]


def checked_in_slots(family: Family, expression: sp.Expr) -> sp.Expr:
    check_vocabulary(sp.S(expression), set(family.parameters), f"the expression {expression}")
    return in_slots(family, sp.S(expression))


def load_kernel(
    family: Family, backend: str, source: str, kind: str | None = None, reserve: Reserve | None = None
) -> Kernel:
    """A kernel of a recorded `kind` is pickled as its declaration."""
    origin = recorded(kind, family=family, backend=backend) if kind else None
    return Kernel(family.name, backend, source, len(family.links), family.known_names, origin, reserve)

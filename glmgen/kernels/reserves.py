"""Make the parts of a kernel's Reserve, each when it is first needed, and keep them on disk."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from threading import RLock
from typing import Any

import sympy as sp

from glmgen.arrays import Array
from glmgen.codegen.backends import c_values_source, numpy_values_source
from glmgen.compiler.candidates import Candidate
from glmgen.compiler.continuity import cusps, kinks
from glmgen.compiler.foreign import with_foreign
from glmgen.compiler.ir import Node
from glmgen.compiler.ir.review import Review, review_nodes, standard
from glmgen.compiler.pipeline import choose, for_third_derivatives, tape
from glmgen.compiler.problem import Problem
from glmgen.compiler.rewriting.strategy import Strategy
from glmgen.compiler.switches import slope_jump
from glmgen.derivatives import indices, thirds_among
from glmgen.kernels.stored import stored
from glmgen.runtime.kernel import load_module
from glmgen.runtime.reserve import Columns, Reserve
from glmgen.runtime.tapes import Tape
from glmgen.runtime.values import load_values

# A pass may ask from several threads at once, and a Graph is not safe among them.
_making = RLock()
# Such a row takes milliseconds in C, and seconds in mpmath.
_MOST_LOOPING_ROWS = {"c": 256, "numpy": 16}


def reserve_of(problem: Problem, backend: str, is_guarded: bool) -> Reserve:
    def kept(name: str, make: Callable[[], Any]) -> Any:
        with _making:
            return stored((name, problem.fingerprint), make)

    def in_c(nodes: list[Node]) -> tuple[str, int]:
        return c_values_source(problem.inputs, nodes), len(nodes)

    def function(name: str, nodes: Callable[[], list[Node]], may_be_in_c: bool = True) -> Columns:
        # NumPy would take a second over the steps of one slow row.
        if backend == "c" and problem.has_loops and may_be_in_c:
            return load_values(*kept(f"{name} in C", lambda: in_c(nodes())))
        return load_module(kept(name, lambda: numpy_values_source(problem.inputs, nodes())))["values"]

    def review(order: int) -> Columns:
        def nodes() -> list[Node]:
            return review_nodes(for_third_derivatives(problem) if order == 3 else choose(problem).program, order)

        return function(f"review {order}", nodes, order < 3 or len(problem.slots) < 3)

    def thirds(varied: tuple[int, ...]) -> Columns:
        every = indices(len(problem.slots), 3)
        wanted = [every.index(index) for index in thirds_among(len(problem.slots), varied)]

        def nodes() -> list[Node]:
            _, _, _, *rest = review_nodes(for_third_derivatives(problem), 3)
            values, verdicts = rest[: len(rest) // 2], rest[len(rest) // 2 :]
            return [values[k] for k in wanted] + ([verdicts[k] for k in wanted] if is_guarded else [])

        name, is_short = f"thirds in {varied}", len(problem.slots) < 3 or len(varied) == 1
        if backend == "c" and len(problem.slots) <= 3 and not problem.has_loops:
            return load_values(*kept(f"{name} in C", lambda: in_c(nodes())))
        return function(name, nodes, is_short)

    def precise(order: int) -> Tape:
        record = kept(f"tape {order}", lambda: tape(problem, order))
        return Tape(record, len(problem.slots), backend)

    @cache
    def at_kinks() -> Columns:
        parts = [part for switch in kinks(problem) for part in (switch.gap, slope_jump(problem, switch))]
        return function("kinks", lambda: Candidate(problem, Strategy()).values(parts, gradients=True))

    def each_kink(inputs: Sequence[Array]) -> list[list[Array]]:
        columns, count = at_kinks()(*with_foreign(problem, inputs)), 2 + 2 * len(problem.slots)
        return [columns[first : first + count] for first in range(0, len(columns), count)]

    @cache
    def at_cusp(number: int) -> Columns:
        gap = cusps(problem)[number].gap
        return function(f"cusp {number}", lambda: Candidate(problem, Strategy()).values([gap], gradients=True), False)

    def one_cusp(number: int, inputs: Sequence[Array]) -> list[Array]:
        return at_cusp(number)(*with_foreign(problem, inputs))

    def is_quick(data: Sequence[Array]) -> Any:
        return problem.where_quick is sp.true or sp.lambdify(problem.data, problem.where_quick, "numpy")(*data)

    return Reserve(
        is_guarded,
        problem.has_loops,
        standard(len(problem.slots)),
        lambda: problem.linked,
        lambda: problem.poles,
        partial(with_foreign, problem) if problem.foreign else list,
        each_kink if kinks(problem) else None,
        tuple(partial(one_cusp, number) for number in range(len(cusps(problem)))),
        cache(lambda: function("domain", lambda: [Review(choose(problem).program).may_be_inside()])),
        cache(review),
        cache(precise),
        cache(thirds),
        is_quick,
        _MOST_LOOPING_ROWS[backend],
    )

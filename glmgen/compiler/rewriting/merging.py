"""Merge the cases of a density that differ only in which slots they add up, as an ordinal model's do.

The result is a small density in a few inner slots, and each inner slot as a function of the declared ones.
"""

from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from glmgen.compiler.problem import Problem, slot_symbols

_FEWEST_SLOTS = 5


class Merged(NamedTuple):
    inner: Problem
    slots: tuple[sp.Expr, ...]


@lru_cache(maxsize=64)
def merged(problem: Problem) -> Merged | None:
    """None unless that leaves under half as many slots."""
    if len(problem.slots) < _FEWEST_SLOTS or not isinstance(problem.expression, sp.Piecewise):
        return None
    if problem.is_costly or problem.gaps or problem.region is not sp.true:
        return None
    cases = [_shape(pair.expr, problem) for pair in problem.expression.args]
    if 2 * (count := max(len(parts) for _, parts in cases)) >= len(problem.slots):
        return None
    conditions, inner = [pair.cond for pair in problem.expression.args], slot_symbols(count)
    runs: list[tuple[sp.Expr, list[sp.Basic]]] = []
    for (shape, _), condition in zip(cases, conditions, strict=True):
        if not runs or runs[-1][0] != shape:
            runs.append((shape, []))
        runs[-1][1].append(condition)
    expression = sp.Piecewise(*((shape, sp.Or(*some)) for shape, some in runs), evaluate=False)
    columns = zip(*([*parts, *[sp.S.Zero] * (count - len(parts))] for _, parts in cases), strict=True)
    slots = tuple(sp.Piecewise(*zip(column, conditions, strict=True), evaluate=False) for column in columns)
    return Merged(replace(problem, expression=expression, slots=inner), slots)


def _shape(case: sp.Expr, problem: Problem) -> tuple[sp.Expr, list[sp.Expr]]:
    """A case in the slots u0, u1, …, and what each of those stands for. Terms that always go together become one."""
    slots, places = set(problem.slots), defaultdict(list)

    def visit(e: sp.Basic) -> None:
        for part in e.args:
            if e.is_Add and len(part.free_symbols) == 1 and part.free_symbols <= slots:
                number, term = part.as_coeff_Mul()
                places[term].append((e, number))
            elif part in slots:
                places[part].append((part, sp.S.One))
            else:
                visit(part)

    visit(sp.Tuple(case))
    groups = defaultdict(list)
    for term, found in places.items():
        groups[tuple((where, number / found[0][1]) for where, number in found)].append((found[0][1], term))
    alone = [terms for terms in groups.values() if len(terms) == 1]
    bare = sorted({slot for ((_, term),) in alone for slot in term.free_symbols}, key=problem.slots.index)
    sums = [terms for terms in groups.values() if len(terms) > 1]
    names = slot_symbols(len(sums) + len(bare))
    stand_ins = {
        term: names[k] / number * int(j == 0) for k, terms in enumerate(sums) for j, (number, term) in enumerate(terms)
    }
    if len({slot for term in stand_ins for slot in term.free_symbols} | set(bare)) < len(stand_ins) + len(bare):
        bare, sums, stand_ins = [slot for slot in problem.slots if case.has(slot)], [], {}
        names = slot_symbols(len(bare))
    shape = case.xreplace(stand_ins | dict(zip(bare, names[len(sums) :], strict=True)))
    return shape, [*(sp.Add(*(number * term for number, term in terms)) for terms in sums), *bare]

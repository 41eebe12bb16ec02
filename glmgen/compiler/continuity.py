"""Cross each switch in high precision, to tell a jump, a kink, a cusp and a smooth join apart."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from functools import lru_cache
from itertools import cycle, islice
from typing import Any

import numpy as np

from glmgen.compiler.oracle.arithmetic import Imprecise, OutOfReach, Undefined
from glmgen.compiler.oracle.evaluation import Evaluation
from glmgen.compiler.oracle.probes import data_rows
from glmgen.compiler.problem import Problem
from glmgen.compiler.switches import Switch, switches

# A far and a near distance, as powers of 2. The second pair is for where the oracle cannot come so close.
_DISTANCES = ((-20, -32), (-3, -6))
_CROSSINGS, _CROSSINGS_WITH_LOOPS, _TRIES = 10, 4, 150
# From a distance along a line that crosses a switch at 0, to the slots there.
Line = Callable[[float], list[Any]]


class Join(Enum):
    SMOOTH = auto()
    CUSP = auto()  # The curvature has no bound, as that of |x| to a power below 2.
    KINK = auto()
    JUMP = auto()
    CLIFF = auto()  # To a density of 0.


@lru_cache(maxsize=256)
def joins(problem: Problem) -> dict[Switch, Join]:
    """Sampling can miss a fault, but never finds one that is not there."""
    found = {}
    for switch in switches(problem):
        count = _CROSSINGS_WITH_LOOPS if problem.has_loops else _CROSSINGS
        seen = [_join(problem, switch, *crossing) for crossing in islice(_crossings(problem, switch), count)]
        if (
            Join.CLIFF in seen and {Join.SMOOTH, Join.CUSP} & set(seen) and Join.JUMP not in seen
        ):  # Only for some values of a shape.
            seen = [join for join in seen if join is not Join.CLIFF]
        found[switch] = max(filter(None, seen), key=lambda join: join.value, default=Join.SMOOTH)
    return found


def kinks(problem: Problem) -> list[Switch]:
    return [switch for switch, join in joins(problem).items() if join is Join.KINK]


def cusps(problem: Problem) -> list[Switch]:
    return [switch for switch, join in joins(problem).items() if join is Join.CUSP]


def _crossings(problem: Problem, switch: Switch) -> Iterator[tuple[Line, tuple[float, ...]]]:
    random, rows = np.random.default_rng(0), [row for row in data_rows(problem, 60) if _is_ordinary(row)]
    for row in islice(cycle(rows or data_rows(problem)), _TRIES):
        start, end = random.normal(0, 1.2, (2, len(problem.slots)))
        end = np.where([switch.gap.has(u) for u in problem.slots], 1.5 * end, start)
        evaluation = Evaluation(problem, 64)
        with suppress(Undefined, Imprecise, OutOfReach):
            is_above = [evaluation.value(switch.gap, u, row) > 0 for u in (start, end)]
            if is_above[0] != is_above[1]:
                direction = (end - start) / np.linalg.norm(end - start)
                for _ in range(48):
                    middle = (start + end) / 2
                    start, end = (
                        (middle, end)
                        if (evaluation.value(switch.gap, middle, row) > 0) == is_above[0]
                        else (start, middle)
                    )
                yield (lambda distance, u=start, way=direction: list(u + distance * way)), row  # type: ignore[misc]


def _is_ordinary(row: tuple[float, ...]) -> bool:
    return all(x == 0 or 0.01 < abs(x) < 20 or np.isinf(x) for x in row)


def _join(problem: Problem, switch: Switch, line: Line, row: tuple[float, ...]) -> Join | None:
    def at(distance: float, own: Problem = problem) -> float | None:
        for bits in (256, 1024):
            with suppress(Imprecise):
                try:
                    return Evaluation(own, bits).log_density(line(distance), row)[0]
                except Undefined:
                    return None
        raise OutOfReach

    for pair in _DISTANCES:
        with suppress(OutOfReach):
            far, near = ([at(k * 2.0**power) for k in (-2, -1, 1, 2)] for power in pair)
            own_case = None if switch.at_zero is None else at(0, replace(problem, expression=switch.at_zero))
            return _judged(far, near, own_case, 2.0 ** pair[0], 2.0 ** pair[1])
    return None


def _judged(far: list[Any], near: list[Any], own_case: Any, far_step: float, near_step: float) -> Join | None:
    """A jump stays as the step shrinks, and so does a kink's change of slope."""

    def stays(wide_and_narrow: list[Any], least: float) -> bool:
        wide, narrow = wide_and_narrow
        return bool(abs(narrow) > least and abs(narrow - wide) < 0.02 * abs(narrow))

    if None in far or None in near:
        inside = [(a, b) for a, b in zip(far[1:3], near[1:3], strict=True) if a is not None and b is not None]
        return None if len(inside) != 1 else Join.CLIFF if abs(inside[0][0] - inside[0][1]) < 1e-3 else Join.SMOOTH
    least = 1e-9 * (1 + abs(near[1]))
    steps = [(2 * f[2] - f[3]) - (2 * f[1] - f[0]) for f in (far, near)]
    if stays(steps, least) or (
        own_case is not None and stays([(f[1] + f[2]) / 2 - own_case for f in (far, near)], least)
    ):
        return Join.JUMP
    bends = [((f[3] - f[2]) - (f[1] - f[0])) / step for f, step in ((far, far_step), (near, near_step))]
    if stays(bends, 1e-4):
        return Join.KINK
    return Join.CUSP if abs(bends[1]) > max(4 * abs(bends[0]) * near_step / far_step, 1e-4) else Join.SMOOTH

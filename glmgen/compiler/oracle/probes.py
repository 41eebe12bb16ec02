"""The accuracy standard, and the points at which a kernel is held to it."""

import math
import random
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from glmgen.compiler.ir.review import standard
from glmgen.compiler.oracle.reference import Reference, holds
from glmgen.compiler.problem import Problem
from glmgen.compiler.support import Support

_ONE_SLOT = (0, 0.7, -0.5, 3, -3, 9, -9, 20, -20, 37, -37, 100, -100, 700, -700, 1e-8)
_ONE_SLOT_MORE = (0.05, -0.05, 1.5, -1.5, 6, -6, 14, -14, 28, -28, 45, -45, 300, -300, 800, -800)
_ONE_SLOT_FAR = (1e9, -1e9)  # For a slot that is not exponentiated, whose tails come late.
_MANY_SLOTS = (0, 0.7, -0.5, 2, -2, 4, -4, 9, -9, 18, -18, 25, -25)
_MANY_SLOTS_MORE = (0.05, -1.2, 6, -6, 13, -13)
_OFFSETS = {True: (0, 1, 2, 12, 150, 10_000), False: (1.0, 2.5, 0.03, 400.0, 1e-6)}
_IN_SUMS, _IN_SPECIAL_FUNCTIONS = (0.7, -0.5, 0.2, 1.3, -1.2, 2, -2), (0, 4, -4, 6, -6)
# For special functions, for sums or integrals, and for nested ones: the points of a short and of a thorough check.
_LOOP_POINTS = ((6, 48), (4, 14), (1, 3))
# About a second's work. A first compilation takes no further point after half of it, and gives no point more.
MOST_TERMS = 25_000
# So many points are tried before a sum is said to diverge everywhere.
_MOST_TRIES = 24
# A point takes about J² evaluations of the density.
_EVALUATIONS = {False: 900, True: 4_000}
# So with many slots, each point checks the derivatives in a few of them.
_MOST_FOR_ALL, _MOVED_AT_ONCE = 8, 3

Point = tuple[tuple[float, ...], tuple[float, ...]]  # The slots, and the data.


def tolerance(scale: np.ndarray, slots: int) -> np.ndarray:
    """The error allowed in a value of some scale: *tight* for one slot, *sound* for more."""
    share, floor = standard(slots)
    return share * (scale + floor)


@dataclass(frozen=True)
class Probes:
    """Points with their true values.

    Attributes:
        skipped: How many more were outside the domain, or had a log-density beyond a double.
        unreached: The points at which the oracle itself failed.
        divergent: How many of the skipped had a sum or an integral with no value.
    """

    references: tuple[Reference, ...] = ()
    skipped: int = 0
    unreached: tuple[Reference, ...] = ()
    divergent: int = 0

    @staticmethod
    def at(problem: Problem, points: Iterable[Point], order: int = 2, most_terms: float = math.inf) -> "Probes":
        slots, rng = range(len(problem.slots)), random.Random(0)
        subsets = iter(lambda: rng.sample(slots, _MOVED_AT_ONCE) if len(slots) > _MOST_FOR_ALL else slots, None)
        references = [Reference(problem, u, row, order, next(subsets), most_terms) for u, row in dict.fromkeys(points)]
        defined = tuple(reference for reference in references if reference.value is not None)
        unreached = tuple(reference for reference in references if reference.is_unreached)
        skipped = len(references) - len(defined) - len(unreached)
        return Probes(defined, skipped, unreached, sum(reference.diverges for reference in references))

    def __add__(self, other: "Probes") -> "Probes":
        return Probes(
            self.references + other.references,
            self.skipped + other.skipped,
            self.unreached + other.unreached,
            self.divergent + other.divergent,
        )

    @property
    def u(self) -> np.ndarray:
        return np.array([reference.u for reference in self.references], float)

    @property
    def data(self) -> np.ndarray:
        return np.array([reference.data for reference in self.references], float)

    def errors(self, computed: np.ndarray, exact_above: float = 1.0) -> np.ndarray:
        """Give each error as a share of its tolerance. Shares up to `exact_above` may be overstated."""
        shares = np.zeros(computed.shape)
        with np.errstate(all="ignore"):
            for row, (reference, values) in enumerate(zip(self.references, computed, strict=True)):
                assert reference.value is not None
                error = np.nan_to_num(abs(values - reference.value), nan=np.inf, posinf=np.inf)
                error[~(abs(reference.value) <= 1e300)] = 0
                share = np.nan_to_num(error / tolerance(abs(reference.value), len(reference.u)), posinf=np.inf)
                if exact_above < share.max() < np.inf:  # The scale costs more than the value, so it waits until needed.
                    share = np.nan_to_num(error / tolerance(reference.scale, len(reference.u)))
                shares[row] = share
        return shares


@lru_cache(maxsize=16)
def probes(problem: Problem, thorough: bool, order: int = 2, /) -> Probes:
    """Choose points in the body, in the tails and at u = 0, the same on every run."""
    slots, rows, rng = len(problem.slots), data_rows(problem), random.Random(0)
    moved = slots if slots <= _MOST_FOR_ALL else _MOVED_AT_ONCE
    count = max(6, _EVALUATIONS[thorough] // (1 + slots + moved**2) // (1 if order == 2 else 4 * slots))
    points: list[Point]
    if problem.has_loops:
        points = _moderate_points(problem, rows, max(_LOOP_POINTS[problem.nesting][thorough] // (order - 1) ** 2, 1))
    elif slots == 1:
        is_exponentiated = any(part.has(*problem.slots) for part in problem.expression.atoms(sp.exp))
        more = _ONE_SLOT_MORE + _ONE_SLOT_FAR * (not is_exponentiated)
        grid: Any = [((u,), row) for u in _ONE_SLOT + more * thorough for row in rows]
        points = grid if len(grid) <= count // 2 else rng.sample(grid, count // 2)
    else:
        values = _MANY_SLOTS + _MANY_SLOTS_MORE * thorough
        points = [((0.0,) * slots, row) for row in rows[: min(4, count // 4)]]
        while len(points) < count:
            # Half of the points have one slot far out; in the rest, any may be.
            far = rng.randrange(slots) if len(points) % 2 else None
            u = tuple(rng.choice(values if far in (j, None) else values[:5]) for j in range(slots))
            row = rng.choice(rows)
            # Far out, the terms of two equal measurements cancel in millions of bits, and the kernel gives NaN.
            measured = [x for x, support in zip(row, problem.supports, strict=True) if not support.discrete]
            points.append((u if len(set(measured)) == len(measured) else tuple(np.clip(u, -2, 2).tolist()), row))
    if thorough or not problem.nesting:
        return Probes.at(problem, points, order)
    found = Probes()
    for number, point in enumerate(_moderate_points(problem, rows, _MOST_TRIES)):
        if number >= len(points) and (not found.divergent or any(x.has_terms for x in found.references)):
            break
        found += Probes.at(problem, [point], order, MOST_TERMS)
        if sum(reference.work for reference in (*found.references, *found.unreached)) > MOST_TERMS / 2:
            break
    return found


def _moderate_points(problem: Problem, rows: list[tuple[float, ...]], count: int) -> list[Point]:
    """A point takes the oracle up to seconds, and far longer where a series has millions of terms."""
    rng, values = random.Random(0), _IN_SUMS if problem.nesting else _IN_SUMS + _IN_SPECIAL_FUNCTIONS
    return [
        (tuple(rng.choice(values if k % 2 else values[:4]) for _ in problem.slots), rows[k % len(rows)])
        for k in range(count)
    ]


def scattered(problem: Problem, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give many rows of slots and of data, in the region of the probes, for searches that need no oracle."""
    rng, rows, slots = np.random.default_rng(0), np.array(data_rows(problem, limit=100)), len(problem.slots)
    u = rng.choice(_ONE_SLOT if slots == 1 else _MANY_SLOTS + _MANY_SLOTS_MORE, (count, slots))
    u[::2] *= rng.uniform(0.3, 1, u[::2].shape).round(2)
    return u, rows[rng.integers(len(rows), size=count)]


def data_rows(problem: Problem, limit: int = 24) -> list[tuple[float, ...]]:
    """Give typical and extreme rows of data that meet `where`."""
    columns, rng = [_typical_values(support) for support in problem.supports], random.Random(0)
    if math.prod(map(len, columns)) <= 400:
        rows = list(product(*columns))
        rng.shuffle(rows)
    else:
        rows = [tuple(map(rng.choice, columns)) for _ in range(2_000)]
    valid: list[tuple[float, ...]] = []
    for row in dict.fromkeys(rows):
        is_long = problem.is_costly and any(1e3 < abs(x) < math.inf for x in row)
        if len(valid) < limit and not is_long and holds(problem, row):
            valid.append(row)
    return valid or [tuple(column[0] for column in columns)]


def _typical_values(support: Support) -> list[float]:
    low, high, offsets = support.low, support.high, _OFFSETS[support.discrete]
    if support.values is not None:
        values = list(support.values)
    elif math.isfinite(high - low) and support.discrete:
        values = [*(low + offset for offset in (*offsets, 3, 4, 5)), high - 1, high]
    elif math.isfinite(high - low):
        values = [low + (high - low) * share for share in (0.5, 0.9, 0.02, 1e-9, 1 - 2**-30)] + [low, high]
    elif math.isfinite(low) or math.isfinite(high):
        values = [low + offset if math.isfinite(low) else high - offset for offset in (*offsets, 0)]
    else:
        values = [0, 1, -2, 12, -150] if support.discrete else [0.2, -1.5, 0.0, 12.0, -300.0]
    values += [end for end in (low, high) if math.isinf(end)]
    return [float(value) for value in dict.fromkeys(values) if support.contains(value)]

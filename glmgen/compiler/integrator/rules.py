"""The points and weights of one panel: Lobatto's for an integral, and Romberg's for a series.

Each also has *null rules*, which give 0 for any polynomial of a lower degree. What they give measures the error.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple, Protocol

import mpmath

from glmgen.compiler.ir.graph import Node, Table, floor, maximum, minimum, select, sqrt, total

_NODES = 24
# A table holds each number as the sum of four doubles, for the sake of more precise arithmetic.
_PARTS, _BITS = 4, 240
# A series' panel has 24 strides. Each divisor of 24 gives a trapezoid rule.
_STRIDES, _DIVISORS = 24, (1, 2, 3, 4, 6, 8, 12, 24)


class Sample(NamedTuple):
    """One point of a rule. `offset` is its distance from the panel's near end."""

    offset: Node
    weight: Node
    nulls: Sequence[Node]


class Rule(Protocol):
    """
    Attributes:
        length: How much of the axis it covers, which for a series may be less than was offered.
        count: Its number of points.
        is_exact: Whether it takes every term of a series.
    """

    length: Node
    count: Node
    is_exact: Node

    def sample(self, k: Node) -> Sample: ...

    def error(self, roughness: Node) -> Node:
        """The relative error, from the relative size of what the null rules give."""


class Lobatto:
    """Its points include both ends, so no step or spike hides beside a break point."""

    def __init__(self, length: Node) -> None:
        self.length, self.count, self.is_exact = length, length.graph.constant(_NODES), length.graph.constant(False)

    def sample(self, k: Node) -> Sample:
        offset, weight, *nulls = (self.length * k.graph.lookup(table, k) for table in _lobatto_tables())
        return Sample(offset, weight, nulls)

    def error(self, roughness: Node) -> Node:
        """The rule has twice the degree of its null rules, which about squares their error. This claims less."""
        return roughness * sqrt(roughness)


class Romberg:
    """Trapezoid sums with several steps h, as a polynomial in h², which is taken to h = 1.

    That is the sum of every term, by the Euler-Maclaurin formula, and all its points are whole numbers. The stride is
    odd, so that terms which differ by parity spoil the null rule. A short panel just takes every term.
    """

    def __init__(self, offered: Node, room: Node, takes_strides: bool) -> None:
        """`room` counts the terms up to the end of the series. A panel with strides reads one beyond its own."""
        graph = offered.graph
        longest = minimum(offered, room - 1) / _STRIDES
        self._stride = 2 * floor(0.5 * (longest - 1)) + 1
        self.is_exact = self._stride < 3 if takes_strides else graph.constant(True)
        self.length = select(self.is_exact, minimum(floor(offered), _STRIDES), _STRIDES * self._stride)
        self.count = select(self.is_exact, self.length, _STRIDES + 1)

        # Lagrange's weights, with each h² in units of the stride's square.
        target, squares = 1 / (self._stride * self._stride), [divisor**2 for divisor in _DIVISORS]
        self._shares = [
            math.prod(((target - other) / (own - other) for other in squares if other != own), start=self._stride)
            for own in map(float, squares)
        ]
        self._null_share = math.prod((1 - target / square for square in squares[1:]), start=self._stride)

    def sample(self, k: Node) -> Sample:
        *trapezoids, null, ends = (k.graph.lookup(table, k) for table in _romberg_tables())
        weight = total(share * each for share, each in zip(self._shares, trapezoids, strict=True)) + ends
        return Sample(
            offset=select(self.is_exact, k, k * self._stride),
            weight=select(self.is_exact, 1, weight),
            nulls=[select(self.is_exact, 0, self._null_share * null)],
        )

    def error(self, roughness: Node) -> Node:
        """The null rule is the change that the finest step made. Where that is small, the next would be smaller."""
        return roughness * sqrt(sqrt(maximum(roughness, 1e-12)))


@cache
def _lobatto_tables() -> list[list[Table]]:
    """On [0, 1]: the points, the weights, and the weights that give the last two Legendre coefficients."""
    mp, degree, columns = _context(), _NODES - 1, []
    for k in range(_NODES):
        x = -mp.cos(mp.pi * k / degree)
        for _ in range(9):  # Newton's method, on (1 - x²) times the slope of the last polynomial.
            before, last = _legendre(degree, x)
            x -= (x * last - before) / (_NODES * last)
        before, last = _legendre(degree, x)
        weight = 1 / (_NODES * degree * last**2)
        nulls = weight * last * mp.sqrt(2 * degree + 1), weight * before * mp.sqrt(2 * degree - 1)
        columns.append(((1 + x) / 2, weight, *nulls))
    names = ("lobatto_point", "lobatto_weight", "lobatto_odd", "lobatto_even")
    return [_in_parts(name, row) for name, row in zip(names, zip(*columns, strict=True), strict=True)]


def _legendre(degree: int, x: Any) -> tuple[Any, Any]:
    """The polynomials of one degree less, and of this one."""
    before, last = 1, x
    for n in range(1, degree):
        before, last = last, ((2 * n + 1) * x * last - n * before) / (n + 1)
    return before, last


@cache
def _romberg_tables() -> list[list[Table]]:
    """The weights of each trapezoid rule and of the null rule, and the halves that move one end to the next panel."""
    mp, points = _context(), range(_STRIDES + 1)
    trapezoids = {
        step: [0 if k % step else step / 2 if k in (0, _STRIDES) else step for k in points] for step in _DIVISORS
    }
    # The divided difference of all the sums, in h². The finest one's weight is made about 1.
    size = math.prod(step**2 for step in _DIVISORS)
    shares = {own: size / mp.fprod(own**2 - other**2 for other in _DIVISORS if other != own) for own in _DIVISORS}
    null = [mp.fsum(shares[step] * trapezoids[step][k] for step in _DIVISORS) for k in points]
    ends = [0.5 if k == 0 else -0.5 if k == _STRIDES else 0.0 for k in points]
    return [
        *([Table(f"trapezoid_{step}", tuple(map(float, weights)))] for step, weights in trapezoids.items()),
        _in_parts("romberg_null", null),
        [Table("romberg_ends", tuple(ends))],
    ]


def _context() -> Any:
    mp = mpmath.MPContext()
    mp.prec = _BITS
    return mp


def _in_parts(name: str, numbers: Sequence[Any]) -> list[Table]:
    parts = []
    for place in range(_PARTS):
        leading = tuple(map(float, numbers))
        parts.append(Table(f"{name}_{place}" if place else name, leading))
        numbers = [number - part for number, part in zip(numbers, leading, strict=True)]
    return parts

"""A spline of any kind as a polynomial between each pair of its knots, which is read off the spline itself."""

import copy
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from glmgen.arrays import Array
from glmgen.formula.transforms import transform

_ROUNDING = 1e-12


class Pieces(NamedTuple):
    """A piece on each side of the knots reaches to infinity.

    Attributes:
        edges: The knots, with one more at each end.
        series: Chebyshev's, on each piece's own interval: (pieces, columns, degree + 1).
    """

    edges: Array
    series: Array
    is_cyclic: bool

    def slopes(self, x: Array) -> Array:
        """A row for each column."""
        knots = self.edges[1:-1]
        x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0]) if self.is_cyclic else x
        numbers = np.where(x == knots[-1], len(knots) - 1, np.searchsorted(knots, x, "right"))
        found = np.zeros((self.series.shape[1], len(x)))
        for number in np.unique(numbers):
            low, high = self.edges[number : number + 2]
            derivative = chebyshev.chebder(self.series[number].T) * 2 / (high - low)
            found[:, numbers == number] = chebyshev.chebval(
                2 * (x[numbers == number] - low) / (high - low) - 1, derivative
            )
        return found


def pieces_of(basis: Callable[[Array], Array], knots: Array, degree: int, is_cyclic: bool) -> Pieces:
    span = knots[-1] - knots[0]
    edges, pieces = np.r_[knots[0] - span, knots, knots[-1] + span], []
    for low, high in pairwise(edges):
        points = low + (high - low) * (1 + chebyshev.chebpts1(degree + 1)) / 2
        series = chebyshev.chebfit(2 * (points - low) / (high - low) - 1, basis(points).T, degree).T
        # Far out, the rounding error of a term that should be 0 would grow.
        is_outer = low < knots[0] or high > knots[-1]
        pieces.append(np.where(is_outer & (abs(series) < _ROUNDING * abs(series).max()), 0.0, series))
    return Pieces(edges, np.array(pieces), is_cyclic)


def pieces_of_transform(name: str, options: Mapping[str, Any], state: Mapping[str, Any]) -> Pieces:
    """As if it were extended beyond its bounds."""
    lenient = {**options, "extrapolation": "extend"} if "extrapolation" in options else options

    def basis(points: Array) -> Array:
        return np.array(list(transform(name, points, dict(lenient), copy.deepcopy(dict(state))).values()))

    return pieces_of(basis, np.unique(state["knots"]), int(options.get("degree", 3)), state.get("cyclic", False))

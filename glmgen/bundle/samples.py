"""Numbers for a bundle's programs: high-precision values for its self-test, and rows for its example."""

from itertools import product
from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array
from glmgen.compiler.oracle.probes import probes, tolerance
from glmgen.compiler.oracle.reference import Reference
from glmgen.distributions.distribution import distribution
from glmgen.errors import DeclarationError, GlmgenError
from glmgen.model.family import Family, problem_of

_EXAMPLE_ROWS, _MOST_TRIES = 48, 4


class Case(NamedTuple):
    """f, g and the lower triangle of h at a point, with the error that the accuracy standard allows."""

    u: tuple[float, ...]
    data: tuple[float, ...]
    value: Array
    allowed: Array


class Example(NamedTuple):
    """Responses at evenly spaced quantiles of the distribution that `u` and `known` give."""

    u: tuple[float, ...]
    known: tuple[float, ...]
    y: list[float]


def cases(family: Family) -> list[Case]:
    found = []
    for point in _references(family):
        value = np.asarray(point.value)
        allowed = np.where(abs(value) < 1e300, tolerance(point.scale, len(point.u)), np.inf)
        found.append(
            Case(
                point.u, point.data, np.where(np.isnan(value), 0, value), np.array([float(f"{x:.3g}") for x in allowed])
            )
        )
    return found


def example(family: Family) -> Example:
    """A density that omits its constants has no quantiles, so its example has the responses that were probed."""
    points = sorted(_references(family), key=lambda point: max(abs(x - 0.5) for x in point.u))
    rows = sorted(dict.fromkeys(point.data[1:] for point in points), key=_extremity)[:_MOST_TRIES]
    shares = (np.arange(_EXAMPLE_ROWS) * 19 % _EXAMPLE_ROWS + 0.5) / _EXAMPLE_ROWS
    for u, known in product(list(dict.fromkeys(point.u for point in points))[:_MOST_TRIES], rows):
        columns = {name: np.full(len(shares), value) for name, value in zip(family.known_names, known, strict=True)}
        try:
            exact = distribution(family).quantile(shares, np.tile(u, (len(shares), 1)), columns)
            y = exact if family.support.discrete else np.array([float(f"{value:.5g}") for value in exact])
            family.check_data(y, columns)
        except GlmgenError:
            continue
        if np.ptp(y) > 0:
            return Example(u, known, y.tolist())
    first = points[0]
    return Example(first.u, first.data[1:], sorted({p.data[0] for p in points if p.data[1:] == first.data[1:]}))


def _extremity(known: tuple[float, ...]) -> float:
    return sum(abs(np.log(abs(x) / 5)) if x else 3 for x in known)


def _references(family: Family) -> tuple[Reference, ...]:
    if not (references := probes(problem_of(family), False).references):
        raise DeclarationError(f"the density of {family.name!r} is negative, zero or undefined wherever it was tried")
    return references

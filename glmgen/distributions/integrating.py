"""Run the compiler's integrator in NumPy, on densities that Python functions give."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

import numpy as np

from glmgen.arrays import Array, Indices
from glmgen.codegen.backends import numpy_values_source
from glmgen.compiler.integrator import hosted
from glmgen.compiler.integrator.hosted import Hosted
from glmgen.kernels.stored import stored

# From the pieces' numbers and a response in each, to the log-density and then any statistics.
Density = Callable[[Indices, Array], Sequence[Array]]


class Pieces(NamedTuple):
    """Open intervals, or the whole numbers in closed ones. `breaks` has a row of places for each."""

    low: Array
    high: Array
    breaks: Array


class Totals(NamedTuple):
    """For each piece: the mass and then each statistic's total, in a unit, and an estimate of their errors.

    `peak` is the response at which the density is highest, and `beside` is about a standard deviation above it.
    """

    log_unit: Array
    sums: Array
    doubts: Array
    peak: Array
    beside: Array

    @property
    def log_mass(self) -> Array:
        return self.log_unit + np.log(self.sums[:, 0])


def integrate(
    kind: Hosted, pieces: Pieces, density: Density, moments: Density | None = None, between: Any = (-np.inf, np.inf)
) -> Totals:
    """`between` has the first and last responses to be counted, where those are not a piece's own."""
    log_unit, *columns, peak, beside = _run(_code(kind, "totals"), pieces, between, density, moments)
    sums, doubts = np.hsplit(np.column_stack(columns), 2)
    return Totals(log_unit, sums, doubts, peak, beside)


def crossing(kind: Hosted, pieces: Pieces, density: Density, side: Array, log_mass: Array) -> Array:
    """The response at which each piece's lower tail (-1) or upper tail (1) has a given mass."""
    return _run(_code(kind, "crossing"), pieces, (side, log_mass), density, None)[0]


def _run(code: CodeType, pieces: Pieces, own: Sequence[Any], density: Density, moments: Density | None) -> list[Array]:
    def hosting(function: Any) -> Any:
        return lambda rows, y: function(rows.astype(np.intp), y)

    names: dict[str, Any] = {"density": hosting(density), "moments": hosting(moments)}
    exec(code, names)
    rows = np.arange(len(pieces.low), dtype=float)
    given = (np.broadcast_to(np.asarray(column, float), len(rows)) for column in own)
    return names["values"](rows, pieces.low, pieces.high, *given, *pieces.breaks.T)


@lru_cache(maxsize=128)
def _code(kind: Hosted, question: str) -> CodeType:
    def source() -> str:
        if question == "totals":
            return numpy_values_source(kind.inputs(*hosted.TOTALS_INPUTS), list(hosted.totals(kind).values()))
        return numpy_values_source(kind.inputs(*hosted.CROSSING_INPUTS), list(hosted.crossing(kind).values()))

    return compile(stored(("integrator", question, repr(kind)), source), "<glmgen integrator>", "exec")

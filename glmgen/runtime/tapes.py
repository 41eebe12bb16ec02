"""Run a tape in as many bits as each row needs: in C, from double-double up, or else in mpmath."""

import math
from collections.abc import Collection, Mapping
from fractions import Fraction
from functools import cache, cached_property
from typing import Any

import numpy as np

from glmgen.arrays import Array
from glmgen.runtime.build import ffi, load_library
from glmgen.runtime.threads import map_chunks
from glmgen.templating import render

OPERATIONS = (
    *("input", "constant", "output", "pi", "add", "sub", "mul", "div", "neg", "less", "equal", "select", "floor"),
    *("round", "exp", "expm1", "log", "log1p", "sqrt", "atan", "sin", "mills", "bessel0", "bessel1"),
    *("binet0", "binet1", "binet2", "binet3", "move", "leave", "repeat", "settled", "widened", "depth", "lookup"),
)
# The precisions that are tried in turn, in limbs of 32 bits.
_LADDER = (6, 12, 24, 48)
# Two distances from a singularity, as powers of 2. Both are far below the rounding of a predictor.
_NUDGES = (-80, -100)
_CHUNK_ROWS, _MOST_KEPT = 256, 1_000
# The instructions that a row's loops may repeat, times the square of the limbs: a few seconds in C.
_MOST_WORK = 2e8
_INTERFACE = """
int glmgen_precise(const int *code, const double *constants, int steps, int registers, int slots, double floor,
    size_t n, int width, const double *in, int count, double *out);
"""


def error_floor(slots: int) -> float:
    """The binary log of an error that the standard allows in any value, with some to spare."""
    return -205.0 if slots == 1 else -40.0


def interpreter_context(operations: Collection[str]) -> dict[str, Any]:
    """What `c/tape.c.j2` needs, to interpret these operations."""
    from mpmath.libmp import ln2_fixed, pi_fixed

    def limbs(fixed: int) -> list[str]:
        return [f"0x{fixed >> 32 * place & 0xFFFFFFFF:08x}" for place in range(_LADDER[-1], -1, -1)]

    return {
        "all_operations": OPERATIONS,
        "operations": operations,
        "functions": [
            "exp",
            "expm1",
            "log",
            "log1p",
            "sqrt",
            *(f for f in ("atan", "sin", "mills") if f in operations),
        ],
        "ball_constants": {"pi": limbs(pi_fixed(32 * _LADDER[-1])), "log_two": limbs(ln2_fixed(32 * _LADDER[-1]))},
        "ladder": _LADDER,
        "nudges": _NUDGES,
        "most_work": _MOST_WORK,
    }


def encoded(record: Mapping[str, Any]) -> list[int]:
    return [number for name, *numbers in record["code"] for number in (OPERATIONS.index(name), *numbers)]


@cache
def _library() -> Any:
    source = render("c/tapes.c.j2", **interpreter_context(OPERATIONS), pair_tables=_pair_tables())
    return load_library(source, _INTERFACE)


def _pair_tables() -> dict[str, list[tuple[float, float]]]:
    """The series of the double-double functions, with each coefficient as the sum of two doubles."""
    from mpmath import bernfrac

    tables = {"exprel_series": [Fraction(1, math.factorial(k + 1)) for k in range(13)]}
    tables["sine_series"] = [Fraction((-1) ** k, math.factorial(2 * k + 1)) for k in range(18)]
    series = [Fraction(*map(int, bernfrac(2 * k + 2))) / ((2 * k + 2) * (2 * k + 1)) for k in range(20)]
    for order in range(4):
        tables[f"binet{order}_series"] = series
        series = [-(2 * k + 1 + order) * coefficient for k, coefficient in enumerate(series)]
    return {name: [(float(x), float(x - Fraction(float(x)))) for x in numbers] for name, numbers in tables.items()}


class Tape:
    def __init__(self, record: Mapping[str, Any], slots: int, backend: str) -> None:
        self._record, self._slots, self._backend = record, slots, backend
        self.has_loops = any(name == "repeat" for name, *_ in record["code"])
        self._outputs = sum(name == "output" for name, *_ in record["code"]) - 1
        self._recent: dict[tuple[float, ...], Array] = {}

    def __call__(self, rows: Array, count: int) -> Array:
        """The first `count` results for each row of inputs, or NaN where they are beyond reach."""
        if not self.has_loops:
            return self._run(rows, count)
        # Such a tape takes as long for f as for all, and a caller often comes back for the rest.
        keys, known = list(map(tuple, rows.tolist())), self._recent
        if lacking := [key for key in dict.fromkeys(keys) if key not in known]:
            known = known | dict(zip(lacking, self._run(np.array(lacking), self._outputs), strict=True))
        self._recent = known if len(known) < _MOST_KEPT else {}
        return np.array([known[key][:count] for key in keys])

    def _run(self, rows: Array, count: int) -> Array:
        rows, out = np.ascontiguousarray(rows, np.float64), np.empty((len(rows), 2 * count))
        if self._backend == "c":
            size = 1 if self.has_loops else _CHUNK_ROWS
            map_chunks(lambda k: self._in_c(rows[k : k + size], out[k : k + size]), range(0, len(rows), size))
        else:
            out[:, :count] = np.reshape([self._in_mpmath(row, count) for row in rows.tolist()], (-1, count))
        return out[:, :count]

    @cached_property
    def _arrays(self) -> tuple[Any, Any]:
        return ffi.new("int[]", encoded(self._record)), ffi.new("double[]", [*self._record["constants"], 0.0])

    def _in_c(self, rows: Array, out: Array) -> None:
        given, results = (ffi.from_buffer("double[]", array) for array in (rows, out))
        sizes = (len(self._record["code"]), self._record["registers"], self._slots, error_floor(self._slots))
        if not _library().glmgen_precise(*self._arrays, *sizes, *rows.shape, given, out.shape[1] // 2, results):
            raise MemoryError("no memory is left to work in high precision")

    def _in_mpmath(self, row: list[float], count: int) -> Array:
        from glmgen.runtime.balls import Outcome, run_tape

        def climbed(nudge: int) -> Any:
            for limbs in _LADDER:
                found = run_tape(
                    self._record,
                    32 * limbs,
                    row,
                    count,
                    self._slots,
                    nudge,
                    error_floor(self._slots),
                    _MOST_WORK / 4 / limbs**2,
                )
                if found is not Outcome.CANCELLED:
                    break
            return found

        if not isinstance(found := climbed(0), Outcome):
            return np.array(found)
        beside = [] if found is Outcome.OUTSIDE else list(map(climbed, _NUDGES))
        is_removable = beside and not any(isinstance(side, Outcome) for side in beside)
        is_removable = is_removable and np.allclose(beside[0], beside[1], rtol=2.0**-30, atol=2.0**-30)
        return np.array(beside[1]) if is_removable else np.full(count, np.nan)

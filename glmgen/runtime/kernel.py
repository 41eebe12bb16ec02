"""The Kernel: a family's base function, loaded from generated source."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array
from glmgen.derivatives import indices, thirds_among
from glmgen.errors import DataError, RowError
from glmgen.pickling import Reduction, recorded
from glmgen.runtime.build import ffi, load_library
from glmgen.runtime.reserve import EVERY_ROW, Need, Reserve
from glmgen.runtime.threads import map_chunks

# Modes 0, 1 and 2 of a block function are the orders, with f less its data-only constant.
CONSTANT_MODE = 3
_STRICT = 4  # Added to the order, it makes f NaN where the rounding of a large constant may spoil it.
# Rows for each task: enough to hide the hand-over to a thread in C, few enough to stay in cache in NumPy.
_CHUNK_ROWS = {"c": 65_536, "numpy": 8_192}
_C_INTERFACE = """
void glmgen_block(size_t n, int mode, const double *const *in, double *const *out);
size_t glmgen_rows(size_t n, int order, const double *u, const double *const *data, double *f, double *g, double *h);
"""


class Kernel:
    """A base function: for each row, the log-density f and its derivatives g and h in the slots.

    Attributes:
        name: The family's name.
        backend: "c" or "numpy".
        source: The generated code.
        slots: The number of linear predictors.
        known_names: The names of the known columns, in order.
    """

    def __init__(
        self,
        name: str,
        backend: str,
        source: str,
        slots: int,
        known_names: Sequence[str],
        origin: Reduction | None = None,
        reserve: Reserve | None = None,
    ) -> None:
        """With an `origin`, a pickle holds that in place of the source, and another machine compiles it again.

        With no `reserve`, a row that the source cannot do to the standard is NaN.
        """
        self.name, self.backend, self.source, self.slots, self._origin = name, backend, source, slots, origin
        self.known_names, self._reserve = tuple(known_names), reserve
        # For glmgen's own layers. A Reserve describes them.
        self.is_guarded = reserve is not None and reserve.is_guarded
        self.has_loops = reserve is not None and reserve.has_loops
        self.kinks = reserve.kinks if reserve else None
        self.cusps = reserve.cusps if reserve else ()
        self.linked, self.poles = (reserve.linked, reserve.poles) if reserve else (list, list)
        self.is_quick = reserve.is_quick if reserve else bool
        self.completed = reserve.completed if reserve else list
        if backend == "c":
            self._library = load_library(source, _C_INTERFACE)
            self.block = self._library.glmgen_block
        else:
            self._module = load_module(source)
            self.block = None

    def __call__(
        self, u: ArrayLike, y: ArrayLike, known: Mapping[str, ArrayLike] | None = None, order: int = 2
    ) -> tuple[Any, ...]:
        """Give (f, g, h), with None above `order`. With order=3, the third derivatives are a fourth result.

        For `u` of shape (n, J) they have shapes (n,), (n, J), (n, J, J) and (n, J, J, J); a 1-D `u` gives 1-D results.
        They are NaN in a row whose predictors put a parameter outside its range.
        """
        if order not in (0, 1, 2, 3):
            raise DataError(f"order must be 0, 1, 2 or 3, not {order!r}")
        if order == 3 and self._reserve is None:
            raise DataError("third derivatives need a kernel from glmgen.compile")
        return self._evaluate(u, y, known, order, is_strict=self._reserve is not None)

    def for_sums(
        self, u: ArrayLike, y: ArrayLike, known: Mapping[str, ArrayLike] | None = None, order: int = 2
    ) -> tuple[Any, ...]:
        """The same, but f may have the rounding error of its data-only constant, and a drift gets no more bits."""
        return self._evaluate(u, y, known, order, is_strict=False)

    def in_haste(self) -> "Kernel":
        """For a search among starts, in which no row is worth more bits."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _reserve=self._reserve and replace(self._reserve, is_hasty=True))
        return twin

    def thirds_for_sums(self, u: Array, y: Array, known: Mapping[str, Array], varied: tuple[int, ...]) -> Array:
        """Of shape (n, J, J, J). Only those with two indices among the `varied` slots need be there.

        That saves any series which those slots have no part in. Thirds that are finite and sure get no second look.
        """
        assert self._reserve is not None
        places = thirds_among(self.slots, varied)
        found = self._reserve.thirds(varied)(*self.completed([*u.T, y, *known.values()]))
        columns, verdicts = found[: len(places)], found[len(places) :]
        if not all(map(_is_finite, columns)) or not all(map(np.all, verdicts)):
            return self.for_sums(u, y, known, 3)[3]
        thirds = np.zeros((*[self.slots] * 3, len(u)))
        for place, column in zip(places, columns, strict=True):
            for other in set(permutations(place)):
                thirds[other] = column
        return thirds.T

    def _evaluate(self, u: ArrayLike, y: ArrayLike, known: Any, order: int, is_strict: bool) -> tuple[Any, ...]:
        u = _numbers(u, "u")
        is_flat = u.ndim == 1 and self.slots == 1
        if not is_flat and u.shape[1:] != (self.slots,):
            raise DataError(f"u has shape {u.shape}, but the family {self.name!r} needs (rows, {self.slots})")
        n = len(u)
        data = self._read_data(n, y, known or {})
        results = [np.empty((n, *[self.slots] * rank)) for rank in range(order + 1)]
        run = self._run_c if self.backend == "c" else self._run_numpy
        predictors, size = u.reshape(n, self.slots), _CHUNK_ROWS[self.backend]

        def run_chunk(start: int) -> int | None:
            rows = slice(start, start + size)
            columns, parts = [column[rows] for column in data], [result[rows] for result in results]
            every = self.completed([*predictors[rows].T, *columns])[self.slots :]
            if (bad_row := run(predictors[rows], every, parts[:3], is_strict)) is not None:
                return start + bad_row
            if order == 3 or ((is_strict or self.is_guarded) and not all(map(_is_finite, parts))):
                self._finish([*predictors[rows].T, *columns], parts, is_strict)
            return None

        for row in map_chunks(run_chunk, range(0, n, size)):
            if row is not None:
                shown = ", ".join(f"{k} = {v[row]}" for k, v in zip(("y", *self.known_names), data, strict=True))
                raise RowError("", row, f" ({shown}) is outside the support of the family {self.name!r}")
        return (*(result.reshape(n) if is_flat else result for result in results), *[None] * (2 - order))

    def _finish(self, inputs: list[Array], results: list[Array], is_strict: bool) -> None:
        assert self._reserve is not None
        order = len(results) - 1
        places = indices(self.slots, order)
        if order == 3:
            results[3][...] = np.nan
        outputs = [results[len(place)].T[place] for place in places]
        constant = self.columns(CONSTANT_MODE, inputs)[0]
        if order < 3:
            self._reserve.bridge(self._undone, inputs, outputs, constant)
        is_open = ~np.logical_and.reduce(np.isfinite(outputs))
        self._reserve.finish(inputs, outputs, order, is_strict, Need(is_lenient=not is_strict))
        with np.errstate(invalid="ignore"):
            outputs[0] += np.where(is_open & (not is_strict), constant, 0.0)
        for place, output in zip(places, outputs, strict=True):
            for other in set(permutations(place)) - {place}:
                results[len(place)].T[other] = output

    def columns(self, mode: int, inputs: Sequence[Array], need: Need | None = EVERY_ROW) -> list[Array]:
        """Run the block function, which checks no support: the slots, y and the known columns go in.

        Out come f less its data-only constant, each g, and the lower triangle of h by rows, as far as the order
        `mode` goes. In CONSTANT_MODE the constant alone comes out. With no `need`, doubtful rows stay NaN.
        """
        n = len(inputs[-1])
        inputs = [np.ascontiguousarray(column, np.float64) for column in inputs]
        if len(inputs) != self.slots + 1 + len(self.known_names) or any(column.shape != (n,) for column in inputs):
            raise DataError("a block function needs one column of the same length for each slot and datum")
        count = (1, 1 + self.slots, (self.slots + 1) * (self.slots + 2) // 2, 1)[mode]
        every = self.completed(inputs)
        if self.backend == "numpy":
            outputs = self._module["block"](mode, *every)
        else:
            outputs = list(np.empty((count, n)))
            self.block(n, mode, [_pointer(column) for column in every], [_pointer(column) for column in outputs])
        may_be_unfinished = self.is_guarded and mode != CONSTANT_MODE
        if need and self._reserve and may_be_unfinished and not all(map(_is_finite, outputs)):
            self._reserve.bridge(self._undone, inputs, outputs, None)
            self._reserve.finish(inputs, outputs, mode, False, need)
        return outputs

    def _undone(self, inputs: Sequence[Array]) -> list[Array]:
        return self.columns(2, inputs, None)

    def whole_columns(self, order: int, inputs: Sequence[Array], need: Need) -> list[Array]:
        """As `columns`, but with the whole of f, to the standard. It is slow, and for where the constant is huge."""
        outputs = self.columns(order, inputs, None)
        if self._reserve is None:
            return [outputs[0] + self.columns(CONSTANT_MODE, inputs)[0], *outputs[1:]]
        outputs[0][np.isfinite(outputs[0])] = np.nan
        self._reserve.finish(inputs, outputs, order, True, need)
        return outputs

    def _read_data(self, n: int, y: ArrayLike, known: Mapping[Any, ArrayLike]) -> list[Array]:
        known = {str(key): values for key, values in known.items()}
        if set(known) != set(self.known_names):
            raise DataError(f"the family {self.name!r} needs known={list(self.known_names)}, but got {list(known)}")
        data = []
        for name, given in [("y", y), *((name, known[name]) for name in self.known_names)]:
            values = _numbers(given, name)
            if values.shape not in ((), (n,), (n, 1)):
                raise DataError(f"{name} has shape {values.shape}, but u has {n} rows")
            data.append(values.reshape(n) if values.ndim else np.full(n, values))
        return data

    def _run_c(self, u: Array, data: list[Array], results: list[Array], is_strict: bool) -> int | None:
        outputs = [_pointer(result) for result in results] + [ffi.NULL] * (3 - len(results))
        order = len(results) - 1 + _STRICT * is_strict
        done = self._library.glmgen_rows(len(u), order, _pointer(u), list(map(_pointer, data)), *outputs)
        return done if done < len(u) else None

    def _run_numpy(self, u: Array, data: list[Array], results: list[Array], is_strict: bool) -> int | None:
        valid = self._module["valid_rows"](*data)
        if not valid.all():
            return int(np.argmin(valid))
        found = self._module["evaluate"](u, *data, order=len(results) - 1, **({"strict": True} if is_strict else {}))
        for result, values in zip(results, found, strict=False):
            result[...] = values
        return None

    def __reduce__(self) -> Reduction:
        names = ("name", "backend", "source", "slots", "known_names")
        return self._origin or recorded("Kernel", **{name: getattr(self, name) for name in names})

    def __repr__(self) -> str:
        return f"<Kernel {self.name} ({self.backend})>"


def load_module(source: str) -> dict[str, Any]:
    """Run generated NumPy source, which holds none of the user's text, and give its names."""
    names: dict[str, Any] = {}
    exec(compile(source, "<glmgen kernel>", "exec"), names)
    return names


def _numbers(given: ArrayLike, name: str) -> Array:
    try:
        return np.asarray(given).astype(np.float64, order="C", casting="same_kind", copy=False)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be an array of real numbers: {error}") from None


def _is_finite(values: Array) -> bool:
    return bool(np.isfinite(values).all())


def _pointer(array: Array) -> Any:
    return ffi.from_buffer("double[]", array)

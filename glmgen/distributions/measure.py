"""A family's distribution for some rows, found numerically from its kernel: pieces, point masses and expectations."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from glmgen.arrays import Array, Indices
from glmgen.compiler.vocabulary import gaps
from glmgen.distributions.quadrature import Axis, integrate, reaching
from glmgen.kernels.compiling import compile_values
from glmgen.model.family import Family, declared_expression, meets_where, problem_of
from glmgen.model.links import quick_solutions
from glmgen.runtime.kernel import CONSTANT_MODE, Kernel
from glmgen.runtime.reserve import Need

# Takes the rows (m, 1), the responses (m, nodes), and g and h's lower triangle there. Gives functions to average.
Statistics = Callable[[Indices, Array, list[Array]], list[Any]]
# Below this log-density, a value that is in doubt is not worth more precision.
_NO_MASS = -2000.0


def thresholds(family: Family, moving: bool) -> list[sp.Expr]:
    """The responses at which the density or `where` switches: those that move with the parameters, or the rest."""
    y, both = family.response, sp.Tuple(declared_expression(family), sp.true if family.where is None else family.where)
    zeros = [*gaps(both), *(r.lhs - r.rhs for r in both.atoms(sp.Eq, sp.Ne))]
    own = {y, *family.parameters, *family.known}
    zeros = [e for e in zeros if e.has(y) and e.free_symbols <= own and e.has(*family.parameters) == moving]
    zeros = [e.xreplace({size: sign * size.args[0] for size in e.atoms(sp.Abs)}) for e in zeros for sign in (1, -1)]
    straight = [e for e in map(sp.expand_mul, zeros) if e.is_polynomial(y) and e.has(y) and not e.diff(y).has(y)]
    roots = {sp.expand(y - e / e.diff(y)) for e in straight}
    roots |= {
        x for e in zeros if moving and not e.is_polynomial(y) for x in quick_solutions(e, y) if not x.has(sp.I, y)
    }
    return sorted((root for root in roots if not root.has(sp.oo, -sp.oo, sp.nan, sp.zoo, y)), key=str)


@lru_cache(maxsize=256)
def _thresholds(family: Family, moving: bool) -> Callable[..., list[Any]]:
    symbols = [*family.parameters, *family.known]
    return sp.lambdify(symbols, thresholds(family, moving), ["scipy", "numpy"], dummify=True)


@lru_cache(maxsize=256)
def _parameters(family: Family) -> Callable[..., list[Array]]:
    return compile_values(family, family.parameters)


class Measure:
    """Use it under np.errstate(all="ignore"): it evaluates the density far outside where it matters."""

    def __init__(self, family: Family, kernel: Kernel, u: Array, known: Mapping[str, Array], cut: Any = None) -> None:
        """No piece straddles `cut`, so that the mass on each side of it is a sum over pieces."""
        self._family, self._kernel, self._count = family, kernel, len(u)
        columns = [np.broadcast_to(np.asarray(known[name], float), len(u)) for name in family.known_names]
        self._table = np.column_stack([u, *columns])
        support, everyone = family.support, np.arange(len(u))
        switches, kinks = (
            [
                np.broadcast_to(np.asarray(x, float), len(u))
                for x in _thresholds(family, moving)(*_parameters(family)(u, None, {}), *columns)
            ]
            for moving in (False, True)
        )
        if support.values:
            switches = [np.full(len(u), value) for value in support.values]
        breaks = switches + [np.where(abs(x) < 1e100, x, support.low) for x in kinks] + ([] if cut is None else [cut])
        low = support.low - support.discrete
        if support.discrete:
            breaks = [np.floor(x) for x in breaks] + [np.ceil(x) - 1 for x in switches]
        ends = np.sort(
            np.clip([np.full(len(u), low), *breaks, np.full(len(u), support.high)], low, support.high), axis=0
        ).T
        self.rows, position = np.nonzero((ends[:, 1:] > ends[:, :-1]) & (not support.values))
        self.axis = Axis(
            ends[self.rows, position], ends[self.rows, position + 1], support.discrete,
            lambda pieces, y: self.log_density(self.rows[pieces], y),
            is_costly=problem_of(family).is_costly,
        )  # fmt: skip
        self.atoms = np.sort(np.reshape(switches, (-1, len(u))).T, axis=1)
        self._is_atom = support.contains(self.atoms) & (np.diff(self.atoms, axis=1, prepend=np.nan) != 0)
        for sign in () if support.values else (1, -1):
            # A point mass is a switch at which the density continues neither of its sides.
            nearby = self.atoms + sign * 1e-11 * np.maximum(abs(self.atoms), 1e-9)
            is_level = abs(self.log_density(everyone, nearby) - self.log_density(everyone, self.atoms)) < 1e-5
            self._is_atom &= ~(is_level & support.contains(nearby)) & (not support.discrete)

    def log_density(self, rows: Indices, y: Array) -> Array:
        return self._evaluate(rows, y, 0)[0]

    def expect(self, statistics: Statistics, order: int = 0) -> tuple[Array, Array]:
        """Give ∫ p and ∫ p·statistic for each row, and a bound on the error of each. `order` 2 supplies g and h."""
        panels = integrate(self.axis, lambda pieces, y: self._integrand(statistics, order, self.rows[pieces], y))
        totals = self._atom_sums(statistics, order).sum(axis=1)
        doubt = np.zeros_like(totals)
        np.add.at(totals, self.rows[panels.pieces], panels.sums)
        np.add.at(doubt, self.rows, panels.doubt)
        return totals, doubt

    def quantile(self, q: Array) -> tuple[Array, Array]:
        """Give the least y whose cumulative probability reaches q, and the total probability, for each row."""

        def integrand(pieces: Indices, y: Array) -> tuple[Array, Array]:
            return self._integrand(lambda *_: [], 0, self.rows[pieces], y)

        axis, panels = self.axis, integrate(self.axis, integrand)
        atom_rows, _ = np.nonzero(self._is_atom)
        tops = np.minimum(axis.response(panels.pieces, panels.stop[:, None])[0][:, 0], axis.high[panels.pieces])
        rows, tops = np.concatenate([self.rows[panels.pieces], atom_rows]), np.append(tops, self.atoms[self._is_atom])
        masses = np.append(panels.sums, self._atom_sums(lambda *_: [], 0)[self._is_atom])
        order = np.lexsort((tops, rows))
        order = order[masses[order] > 0]
        before = np.cumsum(masses[order]) - masses[order]
        first, after = (np.searchsorted(rows[order], np.arange(self._count), side) for side in ("left", "right"))
        totals: Any = np.bincount(rows, masses, self._count)
        if not (totals > 0).all():
            return np.full(self._count, np.nan), totals
        if axis.discrete and np.isfinite(self._family.support.low):
            is_short = (q < totals) & (totals < 1 - 1e-7)
            totals[is_short.any() and is_short & (1 - totals < self._out_of_reach(tops[order[after - 1]]))] = 1
        target = before[first] + q * totals
        found = np.clip(np.searchsorted(before, target) - 1, first, after - 1)
        result, inside = tops[order[found]], order[found] < len(panels.pieces)
        panel, needed = order[found][inside], (target - before[found])[inside]
        pieces, start, stop = panels.pieces[panel], panels.start[panel], panels.stop[panel]
        ends = reaching(axis, integrand, pieces, start, stop, np.maximum(needed, 1e-300))
        result[inside] = axis.response(pieces, ends[:, None])[0][:, 0]
        return result, totals

    def _out_of_reach(self, tops: Array) -> Array:
        """A bound on the mass of counts so large that the kernel has no value for them, from the tail below those."""
        y = np.floor(tops[:, None] * 2.0 ** np.arange(-12, 7))
        masses = np.exp(self.log_density(np.arange(self._count), y)) * y
        last = np.where(np.isnan(masses[:, 1:]), masses[:, :-1], 0.0)
        return np.minimum(10 * np.fmax.reduce(last, axis=1), 1e-3)

    def _atom_sums(self, statistics: Statistics, order: int) -> Array:
        log_density, values = self._integrand(statistics, order, np.arange(self._count), self.atoms)
        masses = np.where(self._is_atom, np.nan_to_num(np.exp(log_density)), 0)[..., None]
        return np.where(masses > 0, masses * values, 0)

    def _integrand(self, statistics: Statistics, order: int, rows: Indices, y: Array) -> tuple[Array, Array]:
        log_density, *derivatives = self._evaluate(rows, y, order)
        return log_density, np.stack(
            np.broadcast_arrays(1.0, *statistics(rows[:, None], y, derivatives), y)[:-1], axis=-1
        )

    def _evaluate(self, rows: Indices, y: Array, order: int) -> list[Array]:
        return evaluate_at(self._family, self._kernel, self._table[rows], y, order)


def evaluate_at(family: Family, kernel: Kernel, table: Array, y: Array, order: int) -> list[Array]:
    """The log-density and its derivatives at several responses for each row of a table of slots and known values."""
    columns = [np.repeat(column, y.shape[1]) for column in table.T]
    slots, known = columns[: kernel.slots], columns[kernel.slots :]
    is_inside = family.where is None or meets_where(
        family, y.ravel(), dict(zip(family.known_names, known, strict=True))
    )
    inputs = [*slots, np.where(is_inside, y.ravel(), np.nan), *known]
    f, *derivatives = kernel.columns(order, inputs, Need(least=_NO_MASS))
    f = np.where(is_inside, f + kernel.columns(CONSTANT_MODE, inputs)[0], -np.inf)
    return [column.reshape(y.shape) for column in (f, *derivatives)]

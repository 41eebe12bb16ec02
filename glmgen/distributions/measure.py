"""A family's distribution for some rows, found numerically from its kernel: pieces, point masses and expectations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from glmgen.arrays import Array, Indices, Mask
from glmgen.compiler.integrator.hosted import Hosted
from glmgen.compiler.primitives.base import Symbolic
from glmgen.compiler.problem import substitute
from glmgen.compiler.rewriting.ranges import Ranges
from glmgen.compiler.rewriting.shapes import peak_offsets, slope_in
from glmgen.compiler.rewriting.spelling import respell
from glmgen.compiler.vocabulary import gaps, uses_loops
from glmgen.distributions.integrating import Pieces, crossing, integrate
from glmgen.kernels.compiling import compile_values
from glmgen.model.family import Family, declared_expression, meets_where, problem_of, split_where
from glmgen.model.links import quick_solutions
from glmgen.runtime.kernel import CONSTANT_MODE, Kernel
from glmgen.runtime.reserve import Need

# From some rows' numbers, a response for each, and g and h's lower triangle there, to the functions to average.
Statistics = Callable[[Indices, Array, list[Array]], list[Any]]
# A support with no more values than this is added up one by one.
_MOST_CLASSES = 200
_MOST_CENTRES = 8
# Below this log-density, a value that is in doubt is not worth more precision.
_NO_MASS = -2000.0
# SymPy finds a function of a count exactly, as for bell(y), which would never end far out. The tail is carried on.
_LARGEST_FOR_SYMPY = 500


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


def centres(family: Family) -> list[sp.Expr]:
    """The responses at which a factor of the density peaks, as each component of a normal mixture does."""
    y, own = family.response, {*family.parameters, *family.known}
    stand_in, declared = sp.Dummy(), respell(substitute(declared_expression(family), {}))
    found = set()
    for offset in peak_offsets(declared, y, Ranges(frozenset(), frozenset(), {})):
        for variable, inverse in ((y, sp.Id), (sp.log(y), sp.exp)):
            line = offset.xreplace({variable: stand_in})
            slope = slope_in(line, stand_in)
            if slope is not None and slope != 0:
                found.add(inverse(-line.xreplace({stand_in: sp.S.Zero}) / slope))
    plain = (x for x in found if x.free_symbols and x.free_symbols <= own and not uses_loops(x) and not x.has(Symbolic))
    return sorted(plain, key=str)[:_MOST_CENTRES]


@lru_cache(maxsize=256)
def kind_of(family: Family) -> Hosted:
    """How its density is to be added up, with no statistics."""
    periodic = declared_expression(family).atoms(sp.floor, sp.ceiling, sp.Mod, sp.sin, sp.cos)
    takes_strides = not any(part.has(family.response) for part in periodic)
    return Hosted(family.support.discrete, breaks=len(centres(family)), takes_strides=takes_strides)


@lru_cache(maxsize=256)
def _landmarks(family: Family) -> list[Callable[..., list[Any]]]:
    groups = thresholds(family, moving=False), thresholds(family, moving=True), centres(family)
    return [sp.lambdify([*family.parameters, *family.known], x, ["scipy", "numpy"], dummify=True) for x in groups]


@lru_cache(maxsize=256)
def _parameters(family: Family) -> Callable[..., list[Array]]:
    return compile_values(family, family.parameters)


class Tails(NamedTuple):
    """The logs of each row's mass at or below a value and above it, and the relative error of their total."""

    log_below: Array
    log_above: Array
    doubt: Array


class Measure:
    """Use it under np.errstate(all="ignore"): it evaluates the density far outside where it matters.

    Each row's support is cut into pieces in which the density does not switch, and into atoms, which are single values.
    """

    def __init__(
        self, family: Family, kernel: Kernel, u: Array, known: Mapping[str, Array], as_it_stands: bool = False
    ) -> None:
        """With `as_it_stands`, the log-density is taken for the density, as a user may have mistaken it."""
        self._as_it_stands = as_it_stands
        self._family, self._kernel, self._count, self._kind = family, kernel, len(u), kind_of(family)
        columns = [np.broadcast_to(np.asarray(known[name], float), len(u)) for name in family.known_names]
        self._table = np.column_stack([u, *columns])
        arguments = [*_parameters(family)(u, None, {}), *columns]
        switches, kinks, peaks = (self._as_table(places(*arguments)) for places in _landmarks(family))

        if classes := family.support.values or family.support.classes(_MOST_CLASSES):
            self._rows, self._pieces = np.zeros(0, int), Pieces(np.zeros(0), np.zeros(0), peaks[:0])
            self._atoms = self._as_table(classes)
            self._is_atom = np.ones(self._atoms.shape, bool)
        else:
            self._rows, low, high = self._cut_at(switches, kinks)
            self._pieces = Pieces(low, high, peaks[self._rows])
            self._atoms = np.sort(switches[:, :0] if family.support.discrete else switches, axis=1)
            self._is_atom = self._are_point_masses(self._atoms)

    def _as_table(self, columns: Sequence[Any]) -> Array:
        table = np.empty((self._count, len(columns)))
        for number, column in enumerate(columns):
            table[:, number] = column
        return table

    def _cut_at(self, switches: Array, kinks: Array) -> tuple[Indices, Array, Array]:
        """The pieces' rows, and their two ends."""
        support = self._family.support
        cuts = np.hstack([switches, np.where(abs(kinks) < 1e100, kinks, support.low)])
        if support.discrete:  # A switch may hold for one count alone.
            cuts = np.hstack([np.floor(cuts), np.ceil(switches) - 1])
        before_all = support.low - support.discrete
        ends = np.hstack([cuts, self._as_table([before_all, support.high])])
        ends = np.sort(np.clip(ends, before_all, support.high), axis=1)
        rows, place = np.nonzero(ends[:, 1:] > ends[:, :-1])
        low, high = ends[rows, place] + support.discrete, ends[rows, place + 1]
        is_allowed = self._meets_where(rows, _inside(low, high, support.discrete))
        return rows[is_allowed], low[is_allowed], high[is_allowed]

    def _meets_where(self, rows: Indices, y: Array) -> Mask:
        """A piece is dropped only if every switch of `where` is among its ends."""
        family = self._family
        if family.where is None or not _has_straight_where(family):
            return np.ones(len(rows), bool)
        known = dict(zip(family.known_names, self._table[rows, self._kernel.slots :].T, strict=True))
        return np.broadcast_to(meets_where(family, y, known), len(rows))

    def _are_point_masses(self, places: Array) -> Mask:
        """A point mass is a switch at which the density continues neither of its sides."""
        support, everyone = self._family.support, np.arange(self._count)
        is_mass = support.contains(places) & (np.diff(places, axis=1, prepend=np.nan) != 0)
        if not is_mass.any():
            return is_mass
        here = self.log_density(everyone, places)
        for sign in (1, -1):
            nearby = places + sign * 1e-11 * np.maximum(abs(places), 1e-9)
            is_level = abs(self.log_density(everyone, nearby) - here) < 1e-5
            is_mass &= ~(is_level & support.contains(nearby))
        return is_mass

    def log_density(self, rows: Indices, y: Array) -> Array:
        """At several responses for each row."""
        return evaluate_at(self._family, self._kernel, self._table[rows], y, 0)[0]

    def expect(self, statistics: Statistics, order: int = 0) -> tuple[Array, Array]:
        """Give ∫ p and ∫ p·statistic for each row, and an estimate of each one's error. `order` 2 supplies g and h."""

        def moments(rows: Indices, y: Array) -> list[Array]:
            log_density, *derivatives = self._columns(rows, y, order)
            return list(np.broadcast_arrays(log_density, *statistics(rows, y, derivatives)))

        rows = np.nonzero(self._is_atom)[0]
        log_masses, *values = moments(rows, self._atoms[self._is_atom])
        masses = np.nan_to_num(np.exp(log_masses))[:, None]
        totals = self._by_row(rows, np.where(masses > 0, masses * np.column_stack([np.ones(len(rows)), *values]), 0))
        if not len(self._rows):
            return totals, np.zeros_like(totals)

        kind = replace(self._kind, statistics=len(values))
        found = integrate(kind, self._pieces, self._density, lambda pieces, y: moments(self._rows[pieces], y))
        units = np.exp(found.log_unit)[:, None]
        return totals + self._by_row(self._rows, units * found.sums), self._by_row(self._rows, units * found.doubts)

    def rough_totals(self) -> tuple[Array, Array]:
        """Each row's ∫ p to about seven digits, and an estimate of its error."""
        totals, doubts = np.exp(self._atom_logs()).sum(axis=1), np.zeros(self._count)
        if len(self._rows):
            found = integrate(replace(self._kind, is_rough=True), self._pieces, self._density)
            np.add.at(totals, self._rows, np.exp(found.log_unit) * found.sums[:, 0])
            np.add.at(doubts, self._rows, np.exp(found.log_unit) * found.doubts[:, 0])
        return totals, doubts

    def tails(self, y: Array) -> Tails:
        """Each side is added up by itself, so that a far tail keeps its digits."""
        cut, atom_logs = y[self._rows], self._atom_logs()
        above = np.floor(cut) + 1 if self._kind.is_discrete else cut
        below = np.floor(cut) if self._kind.is_discrete else cut
        logs, doubts = [], np.zeros(self._count)
        for is_counted, between in (
            (self._atoms <= y[:, None], (-np.inf, below)),
            (self._atoms > y[:, None], (above, np.inf)),
        ):
            total = np.logaddexp.reduce(np.where(is_counted, atom_logs, -np.inf), axis=1, initial=-np.inf)
            if len(self._rows):
                found = integrate(self._kind, self._pieces, self._density, between=between)
                np.logaddexp.at(total, self._rows, found.log_mass)
                np.add.at(doubts, self._rows, np.exp(found.log_unit) * found.doubts[:, 0])
            logs.append(total)
        return Tails(logs[0], logs[1], doubts)

    def quantile(self, q: Array) -> tuple[Array, Array]:
        """Give the least y whose cumulative probability reaches q, and the total probability, for each row."""
        atom_rows, atoms = np.nonzero(self._is_atom)[0], self._atoms[self._is_atom]
        log_masses = integrate(self._kind, self._pieces, self._density).log_mass if len(self._rows) else atoms[:0]
        masses = np.exp(np.r_[log_masses, self._atom_logs()[self._is_atom]])
        rows, lows = np.r_[self._rows, atom_rows], np.r_[self._pieces.low, atoms]

        # A table of each row's pieces and atoms, in order. An atom comes before the piece that starts at it.
        order = np.lexsort((-np.arange(len(rows)), lows, rows))
        columns = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
        shape = self._count, columns.max(initial=0) + 1
        table, parts = np.zeros(shape), np.zeros(shape, int)
        table[rows[order], columns], parts[rows[order], columns] = masses[order], order
        totals = table.sum(axis=1)
        if not ((totals > 0) & (totals < np.inf)).all():
            return np.full(self._count, np.nan), totals

        side, part, needed = _from_the_nearer_end(table, parts, q)
        result, is_piece = lows[part], part < len(self._rows)
        if is_piece.any():
            chosen = part[is_piece]
            pieces = Pieces(*(column[chosen] for column in self._pieces))
            log_needed = np.log(needed[is_piece])
            result[is_piece] = crossing(
                self._kind, pieces, lambda some, y: self._density(chosen[some], y), side[is_piece], log_needed
            )
        return result, totals

    def is_packed(self, share: float) -> Mask:
        """Whether a continuous density's peak is narrower than this share of its place."""
        if self._kind.is_discrete or not len(self._rows):
            return np.zeros(self._count, bool)
        found = integrate(self._kind, self._pieces, self._density)
        is_packed = (abs(found.beside - found.peak) < share * abs(found.peak)) & (found.sums[:, 0] > 0)
        return np.bincount(self._rows, is_packed, self._count) > 0

    def _atom_logs(self) -> Array:
        logs = np.full(self._atoms.shape, -np.inf)
        logs[self._is_atom] = self._columns(np.nonzero(self._is_atom)[0], self._atoms[self._is_atom], 0)[0]
        return np.where(np.isnan(logs), -np.inf, logs)

    def _by_row(self, rows: Indices, values: Array) -> Array:
        totals = np.zeros((self._count, values.shape[1]))
        np.add.at(totals, rows, values)
        return totals

    def _density(self, pieces: Indices, y: Array) -> list[Array]:
        return self._columns(self._rows[pieces], y, 0)

    def _columns(self, rows: Indices, y: Array, order: int) -> list[Array]:
        f, *derivatives = _evaluated(self._family, self._kernel, [column[rows] for column in self._table.T], y, order)
        return [np.log(np.where(f == -np.inf, 0, f)) if self._as_it_stands else f, *derivatives]


def _inside(low: Array, high: Array, is_discrete: bool) -> Array:
    """A response in each piece."""
    middle = np.where(
        np.isinf(high), low + 1 + abs(low), np.where(np.isinf(low), high - 1 - abs(high), (low + high) / 2)
    )
    return np.nan_to_num(np.floor(middle) if is_discrete else middle)


@lru_cache(maxsize=256)
def _has_straight_where(family: Family) -> bool:
    relations = split_where(family)[0].atoms(Relational)
    return all(slope_in(relation.lhs - relation.rhs, family.response) is not None for relation in relations)


def _from_the_nearer_end(masses: Array, parts: Indices, q: Array) -> tuple[Array, Indices, Array]:
    """For each row: that end, the part in which the quantile lies, and how much of that part's mass is needed."""
    is_upper, rows = q > 0.5, np.arange(len(q))
    masses, parts = (np.where(is_upper[:, None], table[:, ::-1], table) for table in (masses, parts))
    running = masses.cumsum(axis=1)
    target = np.minimum(q, 1 - q) * running[:, -1]
    # The cdf may equal q, but for rounding.
    place = (running > (target * np.where(is_upper, 1 + 1e-12, 1 - 1e-12))[:, None]).argmax(axis=1)
    before = np.where(place > 0, running[rows, place - 1], 0)
    return np.where(is_upper, 1.0, -1.0), parts[rows, place], np.maximum(target - before, 1e-300)


def evaluate_at(family: Family, kernel: Kernel, table: Array, y: Array, order: int) -> list[Array]:
    """The log-density and its derivatives at several responses for each row of a table of slots and known values."""
    columns = [np.repeat(column, y.shape[1]) for column in table.T]
    return [column.reshape(y.shape) for column in _evaluated(family, kernel, columns, y.ravel(), order)]


def _evaluated(family: Family, kernel: Kernel, columns: list[Array], y: Array, order: int) -> list[Array]:
    slots, known = columns[: kernel.slots], columns[kernel.slots :]
    is_inside = family.where is None or meets_where(family, y, dict(zip(family.known_names, known, strict=True)))
    is_reached = abs(y) <= _LARGEST_FOR_SYMPY if family.support.discrete and problem_of(family).foreign else True
    inputs = [*slots, np.where(is_inside & is_reached, y, np.nan), *known]
    f, *derivatives = kernel.columns(order, inputs, Need(least=_NO_MASS))
    return [np.where(is_inside, f + kernel.columns(CONSTANT_MODE, inputs)[0], -np.inf), *derivatives]

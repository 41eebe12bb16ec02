"""Absorbed factors: the levels that need no fitting, and what to say of them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array, Mask
from glmgen.expander import Expansion, Likelihood
from glmgen.formula.roles import Role
from glmgen.inference.estimate import FAR, sides_of_rows
from glmgen.inputs.recipe import Recipe
from glmgen.runtime.kernel import CONSTANT_MODE
from glmgen.solve.aliasing import Aliases
from glmgen.solve.ending import Maximum
from glmgen.wording import counted

_CERTAIN = 1e-13


class Levels(NamedTuple):
    """
    Attributes:
        sides: For each column, 1 or -1 if its rows are certain once its effect is infinite on that side; or else 0.
        fitted: The other columns, less one reference level in each factor but the first of its slot.
        remarks: A sentence for each factor.
    """

    sides: Array
    fitted: Mask
    remarks: tuple[str, ...]

    def for_the_fit(self, model: Likelihood) -> Likelihood:
        return model.map(partial(_without_rows, self.sides)) if self.sides.any() else model

    def restored(self, found: Maximum) -> Maximum:
        """With all the columns. Every row has a level of each factor, so a reference level needs no relation."""
        from scipy.sparse import csc_array

        keep, places = self.fitted.copy(), np.flatnonzero(self.fitted)
        keep[places] = found.kept
        aliased = np.flatnonzero(~keep & (self.sides == 0))
        relations, slack = csc_array((len(keep), len(aliased))), np.zeros(len(aliased))
        if found.aliases is not None:
            own, numbers = found.aliases.relations.tocoo(), np.searchsorted(aliased, places[~found.aliases.keep])
            relations = csc_array((own.data, (places[own.row], numbers[own.col])), shape=relations.shape)
            slack[numbers] = found.aliases.slack
        return found._replace(aliases=Aliases(keep, relations, slack), remarks=self.remarks + found.remarks)


def absorbed_levels(recipe: Recipe, model: Likelihood, are_finite: bool) -> Levels | None:
    """If the effects `are_finite` whatever the rows say, no level is separated."""
    placed = [(slot, term, span) for slot, term, span in recipe.placed_terms if term.role is Role.ABSORBED]
    if not placed:
        return None
    sides = np.zeros(model.size)
    counts = left = model.total(_counts)
    # With effects in several slots, one level's may drift in any direction, which the solver then finds.
    if not are_finite and all(slot == 0 for slot, _, _ in placed):
        sides, left = _separated(model, recipe.of_role(Role.ABSORBED))
    fitted, slots_seen, remarks = sides == 0, set(), []
    for slot, term, span in placed:
        if slot in slots_seen and left[span].any():
            fitted[span.start + left[span].argmax()] = False
        slots_seen.add(slot)
        if slot == 0:
            remarks.append(_remark(term.label, counts[span], sides[span]))
    return Levels(sides, fitted, tuple(remarks))


def _counts(part: Expansion) -> Array:
    return part.replace(counts=part.data.observations, precision=None).assemble(1.0)[0]


def _separated(model: Likelihood, is_level: Mask) -> tuple[Array, Array]:
    """Each column's side, and its observations once the rows of the separated levels are gone."""
    sides = np.zeros(model.size)
    # Without the rows of some levels, those of another factor may be certain too.
    while True:
        left, doubts_below, doubts_above = model.total(partial(_doubts, sides))
        found = is_level & (left > 0) & (np.minimum(doubts_below, doubts_above) == 0)
        if not found.any():
            return sides, left
        sides[found] = np.where(doubts_below == 0, -1, 1)[found]


def _remark(label: str, counts: Array, sides: Array) -> str:
    facts = [counted(len(counts), "level")]
    if singles := np.count_nonzero(counts == 1):
        facts.append(f"{singles:,} with a single row")
    if separated := np.count_nonzero(sides):
        facts.append(f"{separated:,} separated, with an infinite effect")
    return f"{label}: {', '.join(facts)}."


def _doubts(sides: Array, part: Expansion) -> Array:
    """For each column of the first slot: its observations, and those that are not certain far below, and far above."""
    kernel, slots = part.kernel, len(part.slices)
    part = _without_rows(sides, part) if sides.any() else part
    counted_rows = part.replace(counts=part.data.observations, precision=None)
    inputs = [*np.zeros((slots, part.n_rows)), part.y, *part.known.values()]
    constant, flags = kernel.columns(CONSTANT_MODE, inputs)[0], [np.ones(part.n_rows)]
    for far in (-FAR, FAR):
        with np.errstate(invalid="ignore"):
            f = kernel.columns(0, [np.full(part.n_rows, far), *inputs[1:]], None)[0] + constant
        flags.append(np.where(np.abs(f) < _CERTAIN, 0.0, 1.0))
    return np.array([counted_rows.assemble(flag[:, None])[0] for flag in flags])


def _without_rows(sides: Array, part: Expansion) -> Expansion:
    is_left = part.moves(np.abs(sides))[:, 0] == 0
    return part.replace(precision=part.data.or_ones(part.data.precision) * is_left)


def at_limits(model: Likelihood, sides: Array | None, keep: Mask, beta: Array) -> Likelihood:
    """The likelihood whose offsets put the rows of separated levels where they are certain."""
    if sides is None or not sides.any():
        return model
    whole = np.zeros(model.size)
    whole[keep] = beta
    return model.map(partial(_moved_far, sides, whole))


def _moved_far(sides: Array, beta: Array, part: Expansion) -> Expansion:
    side, offset = sides_of_rows(part.designs[0], sides[part.slices[0]]), part.offsets[0]
    # A row of levels on both sides was certain by the one that was found first.
    if (is_torn := np.isnan(side)).any():
        slopes = part.take(is_torn).kernel_columns(np.zeros((is_torn.sum(), len(part.slices))), 1)[1]
        side[is_torn] = np.sign(slopes)
    move = np.where(side == 0, 0.0, FAR * side - part.predictors(beta)[:, 0])
    return part.replace(offsets=[move if offset is None else offset + move, *part.offsets[1:]])

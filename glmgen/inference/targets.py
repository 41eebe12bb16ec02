"""Whom a prediction is for, where there are random effects: the fitted groups, a typical group, or a new one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array, Indices
from glmgen.errors import DataError
from glmgen.expander import Design, Sparse, Stacked
from glmgen.formula.roles import Role
from glmgen.inference.estimate import Estimate
from glmgen.inference.random_terms import RandomTerm, random_terms
from glmgen.inputs.new_rows import NewRows
from glmgen.inputs.recipe import Recipe


class Target(Enum):
    """Among the fitted groups, one that the fit did not see is typical in its mean, and new in its distribution."""

    FITTED_GROUPS = auto()
    TYPICAL_GROUP = auto()
    NEW_GROUP = auto()

    @staticmethod
    def of(random: object) -> "Target":
        if isinstance(random, str) and random == "average":
            return Target.NEW_GROUP
        if isinstance(random, str) or random not in (True, False, None):
            raise DataError(f"random must be True, False or 'average', not {random!r}")
        return Target.FITTED_GROUPS if random else Target.TYPICAL_GROUP


class NewEffects(NamedTuple):
    """Of one random term.

    Attributes:
        columns: What a new group's effects multiply in each row. It is 0 in the rows of a group that the fit saw.
        groups: A number for each row's group.
    """

    term: RandomTerm
    columns: Array
    groups: Indices


def variances_of(effects: Sequence[NewEffects], shape: tuple[int, ...]) -> Array:
    """Of each row's predictors."""
    found = np.zeros(shape)
    for term, columns, _ in effects:
        found[:, term.slot] += np.einsum("nj,nj->n", columns @ term.covariance, columns)
    return np.maximum(found, 0.0)


def drawn(effects: Sequence[NewEffects], shape: tuple[int, ...], count: int, random: np.random.Generator) -> Array:
    """So many draws of what the effects add to the predictors. The rows of one group share theirs."""
    found = np.zeros((count, *shape))
    for term, columns, groups in effects:
        labels, groups = np.unique(groups, return_inverse=True)
        values = term.draw(count * len(labels), random).reshape(count, len(labels), -1)
        found[:, :, term.slot] += np.einsum("dnk,nk->dn", values[:, groups], columns)
    return found


def rows_for(
    estimate: Estimate, target: Target, read: Callable[[Recipe], NewRows], has_column: Callable[[str], bool]
) -> tuple[NewRows, Callable[[], list[NewEffects]]]:
    """New rows, whose designs have every column, and a function for their new effects.

    Only the fitted groups need a grouping column. Without one, each row is a new group of its own.
    """
    recipe = estimate.recipe
    if target is Target.FITTED_GROUPS:
        rows = read(recipe)
        return rows, lambda: _effects_in(estimate, rows, are_all_new=False, has_groups=True)
    if target is Target.TYPICAL_GROUP:
        return without_effects(recipe, read(_without_groups(recipe, keeps_columns=False))), list
    has_groups = all(has_column(name) for terms in recipe.terms or () for name in terms.inputs)
    rows = read(recipe if has_groups else _without_groups(recipe, keeps_columns=True))
    return without_effects(recipe, rows), lambda: _effects_in(estimate, rows, are_all_new=True, has_groups=has_groups)


def fitted_rows_for(
    estimate: Estimate, target: Target, rows: NewRows
) -> tuple[NewRows, Callable[[], list[NewEffects]]]:
    """The same for the fitted rows, whose designs say all that is needed."""
    if target is Target.FITTED_GROUPS:
        return rows, list
    bare = without_effects(estimate.recipe, rows)
    if target is Target.TYPICAL_GROUP:
        return bare, list
    return bare, lambda: [_effects_of_design(term, Stacked(rows.designs)) for term in random_terms(estimate)]


def without_effects(recipe: Recipe, rows: NewRows) -> NewRows:
    """With empty columns for the random terms, which are the last of each slot."""
    from scipy.sparse import csr_array

    designs: list[Design] = []
    for design, is_random in zip(
        rows.designs, np.split(recipe.of_role(Role.RANDOM), np.cumsum(recipe.widths)), strict=False
    ):
        if is_random.any():
            empty = Sparse(csr_array((design.shape[0], int(is_random.sum()))))
            design = Stacked([design.select(range(np.count_nonzero(~is_random))), empty])
        designs.append(design)
    return rows._replace(designs=designs)


def _without_groups(recipe: Recipe, keeps_columns: bool) -> Recipe:
    """Less the random terms; or with each as the fixed columns that its effects multiply."""
    slots = []
    for terms in recipe.terms or ():
        own = [terms.within_groups(k) if term.role is Role.RANDOM else term for k, term in enumerate(terms.terms)]
        numbers = [k for k, term in enumerate(terms.terms) if keeps_columns or term.role is not Role.RANDOM]
        slots.append(replace(terms, terms=tuple(own)).only(numbers, range(len(terms.offsets))))
    return replace(recipe, terms=slots, widths=[len(terms.names) for terms in slots])


def _effects_in(estimate: Estimate, rows: NewRows, are_all_new: bool, has_groups: bool) -> list[NewEffects]:
    from glmgen.formula.values import label_column

    frame, found = rows.frame, []
    for term in random_terms(estimate) if frame is not None else ():
        assert frame is not None
        terms = (estimate.recipe.terms or ())[term.slot]
        within = replace(terms, terms=(terms.within_groups(term.number),)).only([0], [])
        columns = within.design(within.values(frame)[0], frame.n_rows).design.dense_rows(0, frame.n_rows)
        groups = np.arange(frame.n_rows)
        if has_groups:
            own = terms.only([term.number], [])
            grouping, value = (
                own.variables[own.terms[0].variables[-1]],
                own.values(frame)[0][own.terms[0].variables[-1]],
            )
            labels = label_column(value, frame.n_rows, grouping.name)
            is_new = labels.places_among(grouping.index().tolist(), grouping.name, is_open=True)[labels.values] < 0
            columns, groups = columns * (is_new | are_all_new)[:, None], labels.values
        found.append(NewEffects(term, columns, groups))
    return found


def _effects_of_design(term: RandomTerm, design: Stacked) -> NewEffects:
    def columns(values: Array) -> Array:
        """If each group had one value for all its effects."""
        return np.column_stack([design.matvec(np.bincount(own, values, design.shape[1])) for own in term.places.T])

    z, times_group = columns(np.ones(len(term.places))), columns(np.arange(float(len(term.places))))
    groups = (times_group * np.sign(z)).sum(axis=1) / np.maximum(np.abs(z).sum(axis=1), 1e-300)
    return NewEffects(term, z, np.round(groups).astype(np.intp))

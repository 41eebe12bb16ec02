"""Where a model's smooths and random terms stand among its columns, and their penalties."""

from functools import partial
from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array, Indices
from glmgen.errors import DataError
from glmgen.expander import Expansion, Likelihood
from glmgen.fitting.estimators.base import Task
from glmgen.formula.limits import MOST_SMOOTH_COLUMNS, MOST_SMOOTHS, MOST_VARIANCE_PARAMETERS, check_limit
from glmgen.formula.roles import Role
from glmgen.formula.smooths import penalty_diagonals
from glmgen.formula.terms import Term, Terms
from glmgen.formula.tree import Transform
from glmgen.penalties.weights import Effects, Given, Grouped, Independent, Weighted, Wiggliness, weight_at
from glmgen.solve.curvature.dense import Cholesky


class PlacedSmooth(NamedTuple):
    """`diagonals` are its penalties', with a row for each of its variables.

    Attributes:
        sp_units: For each of those, its weight where sp is 1 and so is the dispersion.
        sp: The user's, if the smoothness is fixed.
    """

    name: str
    slot: int
    places: Indices
    diagonals: Array
    sp_units: Array
    sp: Array | None

    @property
    def penalised(self) -> Indices:
        return self.places[(self.diagonals if self.sp is None else self.diagonals[self.sp > 0]).any(axis=0)]

    def among(self, columns: Indices) -> "PlacedSmooth":
        """Its straight part may be aliased, and is then left out."""
        is_kept = np.isin(self.places, columns)
        places = np.searchsorted(columns, self.places[is_kept])
        return self._replace(places=places, diagonals=self.diagonals[:, is_kept])

    def weighted(self, model: Likelihood, beta: Array, dispersion: float) -> Wiggliness | Given:
        if self.sp is not None:
            return Given(self.places, (self.sp * self.sp_units / dispersion) @ self.diagonals)
        return Wiggliness(self.places, self.diagonals, model.total(partial(_squares, beta))[self.places])

    def fitted_sp(self, weighted: Weighted, theta: Array, dispersion: float) -> Array:
        if isinstance(weighted, Wiggliness):
            return weight_at(theta) * weighted.units * dispersion / self.sp_units
        assert self.sp is not None
        return self.sp


class PlacedRandom(NamedTuple):
    """`places` has a row for each group, and a column for each of its `effects`."""

    name: str
    slot: int
    places: Indices
    parameter: str
    grouping: str
    effects: list[str]
    are_independent: bool

    @property
    def n_parameters(self) -> int:
        width = len(self.effects)
        return width if self.are_independent else width * (width + 1) // 2

    def among(self, columns: Indices) -> "PlacedRandom":
        return self._replace(places=np.searchsorted(columns, self.places))

    def weighted(self, model: Likelihood, beta: Array) -> Effects:
        information, count = model.total(partial(self._information, beta)), len(self.places)
        needed = np.diag(information.diagonal()) if self.are_independent else information
        if not Cholesky(-needed).rcond > 1e-13:
            problem = f"the effects in {self.name} are combinations of each other, or of nothing"
            raise DataError(f"{problem}. Remove one, or centre them.")
        kind = Independent if self.are_independent else Grouped
        return kind(self.places, information / count, model.n_rows / count)

    def _information(self, beta: Array, part: Expansion) -> Array:
        indicators = (np.bincount(own, minlength=len(beta)).astype(float) for own in self.places.T)
        columns = np.array([part.moves(indicator)[:, self.slot] for indicator in indicators])
        return (columns * part.weighted(np.abs(part.rows(beta)[2][:, self.slot, self.slot]))) @ columns.T


def _squares(beta: Array, part: Expansion) -> Array:
    return part.squares(np.abs(part.rows(beta)[2].diagonal(axis1=1, axis2=2)))


def placed_terms(task: Task) -> tuple[list[PlacedSmooth], list[PlacedRandom]]:
    """Each smooth, once for each level of its `by`; and each random term. Their places are among the recipe's."""
    smooths, randoms = [], []
    for slot, term, span in task.recipe.placed_terms:
        terms, parameter = (task.recipe.terms or ())[slot], task.family.parameter_names[slot]
        columns = np.arange(span.start, span.stop)
        if term.role is Role.SMOOTH:
            smooths += _smooths(terms, term, slot, columns, f"{parameter}." if slot else "")
        elif term.role is Role.RANDOM:
            effects, places = terms.by_group(term)
            if len(places) < 2:
                raise DataError(f"{term.label} needs at least two groups")
            grouping = terms.variables[term.variables[-1]].name
            randoms.append(
                PlacedRandom(term.label, slot, columns[places], parameter, grouping, effects, term.are_independent)
            )
    _check_sizes(smooths, randoms)
    return smooths, randoms


def _smooths(terms: Terms, term: Term, slot: int, columns: Indices, prefix: str) -> list[PlacedSmooth]:
    node, by = terms.variables[term.variables[0]].node, terms.variables[term.variables[-1]].codings
    assert isinstance(node, Transform) and node.state and by
    is_centred = term.blocks[0].factors[0][1]
    diagonals = penalty_diagonals(node.state)[:, terms.variables[term.variables[0]].coding(is_centred).columns]
    given = node.state.get("sp")
    units, sp = (
        np.array(node.state.get("sp_units", [np.nan] * len(diagonals))),
        None if given is None else np.array(given),
    )
    labels = [f": {level}" for level in by.levels] if by.levels else [""]
    if len(columns) != len(labels) * diagonals.shape[1]:
        raise DataError(f"in {term.label}, by= must be one column of numbers, or a factor")
    each = zip(labels, columns.reshape(len(labels), -1), strict=True)
    return [PlacedSmooth(prefix + term.label + label, slot, places, diagonals, units, sp) for label, places in each]


def _check_sizes(smooths: list[PlacedSmooth], randoms: list[PlacedRandom]) -> None:
    advice = "Each level of a by= factor is one. For many groups, write s(x) + (x | g)."
    check_limit(len(smooths), MOST_SMOOTHS, "the smooths", advice)
    check_limit(sum(len(each.places) for each in smooths), MOST_SMOOTH_COLUMNS, "the smooths' columns", "Lower k.")
    advice = "For an effect of each level of a factor f in each group g, write (1 | g:f)."
    count = sum(each.n_parameters for each in randoms)
    check_limit(count, MOST_VARIANCE_PARAMETERS, "the random effects' variances and correlations", advice)

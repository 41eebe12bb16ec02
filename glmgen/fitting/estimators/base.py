"""What an estimator is given, and what it gives back."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from glmgen.arrays import Array, Mask
from glmgen.errors import DataError
from glmgen.expander import Penalised
from glmgen.inference.methods import Conventions, Method
from glmgen.inputs.recipe import Recipe
from glmgen.model.family import Family
from glmgen.solve.aliasing import Aliases
from glmgen.solve.curvature.base import Curvature
from glmgen.solve.ending import Maximum
from glmgen.solve.maximum import maximum_of_any_rank
from glmgen.solve.settings import LINEAR_SOLVERS, METHODS, Settings


class Task(NamedTuple):
    """
    Attributes:
        objective: The likelihood, with any prior.
        columns: Those of the recipe that the objective has.
        start: The user's, in those columns.
        typical_weight: Of a row, in which the tolerance is measured. The default is the mean.
        dispersion: That at which a classical fit holds its likelihood.
    """

    family: Family
    recipe: Recipe
    names: list[tuple[str, str]]
    objective: Penalised
    columns: Mask
    settings: Settings
    start: Array | None = None
    conventions: Conventions = Conventions.LIKELIHOOD
    typical_weight: float | None = None
    dispersion: float = 1.0

    @property
    def has_prior(self) -> bool:
        return bool(self.objective.penalties)

    @property
    def constants(self) -> Mask:
        """The objective's columns that are the whole of a later slot, as a dispersion's is."""
        is_constant = [slot > 0 and flag for slot, flag in enumerate(self.recipe.constant)]
        return np.repeat(is_constant, self.recipe.widths)[self.columns]


class Solved(NamedTuple):
    """
    Attributes:
        loglik: Where it is not the rows' log-likelihood at the maximum.
        covariance: Of the shown coefficients that are not aliased, where the information does not give it.
        smooth_precision: The smooths' penalty, as a sparse matrix on all the recipe's columns.
        random_precision: That of the random effects.
        sides: Among all the columns, 1 or -1 for those whose coefficients are infinite, if any were looked for.
    """

    maximum: Maximum
    method: Method
    loglik: float | None = None
    covariance: Array | None = None
    smooth_precision: Any = None
    random_precision: Any = None
    sides: Array | None = None


class Estimator(ABC):
    """
    Attributes:
        subject: What to call it in a message.
        methods: The values of `method=` that it honours, and likewise for the next two.
        keeps_effects_finite: Whether its penalty holds even an absorbed level that predicts its rows with certainty.
    """

    subject: ClassVar[str]
    methods: ClassVar[tuple[str, ...]] = METHODS
    linear_solvers: ClassVar[tuple[str, ...]] = LINEAR_SOLVERS
    takes_block_diagonal: ClassVar[bool] = True
    keeps_effects_finite: ClassVar[bool] = False

    @abstractmethod
    def solve(self, task: Task) -> Solved: ...

    def check_options(self, settings: Settings) -> None:
        """An option is honoured or refused, never ignored."""
        for name, allowed in (("method", self.methods), ("linear_solver", self.linear_solvers)):
            if (given := getattr(settings, name)) not in allowed:
                choices = " or ".join(map(repr, allowed))
                raise DataError(f"{self.subject} has a solver of its own, so {name} must be {choices}, not {given!r}")
        if settings.block_diagonal and not self.takes_block_diagonal:
            raise DataError(f"{self.subject} has a solver of its own, which does not take block_diagonal=True")


class FreeFit(NamedTuple):
    """The maximum over the columns that no penalty holds.

    Attributes:
        keep: The columns that are not aliased, among all. The next two are in those.
        drifting: The free columns that separate the rows alone, and so do in the whole model too.
    """

    maximum: Maximum | None
    aliases: Aliases | None
    keep: Mask
    beta: Array
    drifting: Mask


def free_fit(task: Task, is_free: Mask) -> FreeFit:
    from scipy.sparse import csc_array

    beta, keep, drifting = np.zeros(len(is_free)), np.ones(len(is_free), bool), np.zeros(len(is_free), bool)
    if not is_free.any():
        return FreeFit(None, None, keep, beta, drifting)
    settings = replace(task.settings, method="auto", max_iter=None, tolerance=None)
    found = maximum_of_any_rank(task.objective.with_columns(is_free), None, settings)
    places, aliases = np.flatnonzero(is_free), None
    keep[places] = found.kept
    beta[is_free & keep] = found.coef
    drifting[is_free & keep] = found.at_edge & (found.status == "separated")
    if found.aliases is not None:
        own = found.aliases.relations.tocoo()
        relations = csc_array((own.data, (places[own.row], own.col)), shape=(len(keep), own.shape[1]))
        aliases = found.aliases._replace(keep=keep, relations=relations)
    return FreeFit(found, aliases, keep, beta[keep], drifting[keep])


def effective_counts(objective: Penalised, beta: Array, curvature: Curvature) -> Array:
    """For each column, the diagonal of (P - H)⁻¹(-H): 1, less what the penalties P take from it."""
    hessians = [term.sparse_hessian(beta) for term in objective.penalties]
    entries = sum(hessians[1:], hessians[0]).tocoo()
    taken = -entries.data * curvature.entries(entries.row, entries.col)
    return np.ones(len(beta)) - np.bincount(entries.row, taken, len(beta))

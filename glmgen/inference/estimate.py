"""The plain record of a fitted model, from which everything else follows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from glmgen.arrays import Array, Indices, Mask
from glmgen.errors import DataError, GlmgenWarning, warn
from glmgen.expander import Design, Likelihood, Objective, Penalised
from glmgen.formula.roles import Role
from glmgen.inference.methods import Marginal, Method, Question, Smooth, Variance
from glmgen.inputs.recipe import Recipe
from glmgen.model.family import Family
from glmgen.penalties.quadratic import Quadratic
from glmgen.solve.aliasing import Aliases
from glmgen.solve.loop import Iteration

if TYPE_CHECKING:
    from glmgen.data.frame import Frame
    from glmgen.solve.curvature.base import Curvature

STATISTICS = ("dispersion", "deviance", "null_deviance", "null_loglik", "events", "censored", "at_masses", "null_df")
_WITNESS_ROWS = 256
# The first predictor of a row whose absorbed level has an infinite effect.
FAR = 40.0


def sides_of_rows(design: Design, sides: Array) -> Array:
    """From 1, -1 or 0 for each column to the same for each row, or NaN for one that has both."""
    above, below = design.matvec(sides > 0) > 0, design.matvec(sides < 0) > 0
    return np.where(above & below, np.nan, 1.0 * above - below)


class Covariance(NamedTuple):
    """`root` is S, with SS' equal to the matrix, where x'Vx would lose its digits.

    Attributes:
        matrix: Of the shown coefficients.
        kind: Its name, or None if it is the fit's default.
        clusters: The number of clusters in each way of clustering.
        whole: A sandwich of all the finite coefficients, absorbed and random ones included, where it is kept.
    """

    matrix: Array
    root: Array | None = None
    kind: str | None = None
    clusters: tuple[int, ...] = ()
    whole: Array | None = None


class Information(NamedTuple):
    """The inverse of the covariance of all the finite coefficients, absorbed and random ones included.

    Attributes:
        upper: Its upper triangle, as one of SciPy's sparse matrices.
        layout: For each column, the number of its large factor, or -1.
    """

    upper: Any
    layout: Indices


class Spread(NamedTuple):
    """Of a column of numbers, in the fitted rows."""

    low: float
    mean: float
    high: float


class Fingerprint(NamedTuple):
    """Hashes by which two fits are seen to have the same observations.

    Attributes:
        responses: Of the responses with their weights, in any order.
        known: Likewise with each known column.
        order: Of the responses in their order, or None if they are in partitions.
        dropped: Of the places of the incomplete rows, or None if there are none.
        masses: Of the rows whose likelihood is a probability and not a density. Older models do not say.
        is_weighted: Whether some row's precision is neither 0 nor 1.
    """

    responses: str
    known: Mapping[str, str]
    order: str | None
    dropped: str | None
    masses: str | None = None
    is_weighted: bool = False


class Witness(NamedTuple):
    """The training arrays are not copied. Their log-likelihood at one point shows whether they have been changed."""

    beta: Array
    value: float
    order: int
    responses: bytes

    @staticmethod
    def of(model: Likelihood, beta: Array, value: float, order: int) -> "Witness":
        """`value` is from a pass of that order."""
        return Witness(beta, value, order, _some_responses(model))

    def holds(self, model: Likelihood) -> bool:
        # Passes of different orders may round differently, so the dearer one has the last word.
        values = (model(self.beta, order)[0] for order in dict.fromkeys((0, self.order)))
        is_same = any(np.isclose(value, self.value, rtol=1e-12, atol=0, equal_nan=True) for value in values)
        return is_same and self.responses == _some_responses(model)


def _some_responses(model: Likelihood) -> bytes:
    return model.in_memory.y[:: 1 + model.n_rows // _WITNESS_ROWS].tobytes()


@dataclass(frozen=True, eq=False)
class Training:
    """The rows that a model was fitted to.

    Attributes:
        whole: Their likelihood, aliased columns included.
        keep: The other columns.
        beta: The coefficients of those.
        prior: The user's, on all the columns.
        n_given: The number of rows, incomplete ones included.
        unit: In a classical fit, the dispersion that the likelihood is held at.
        frame: The data, for its other columns.
        witness: None if nothing else holds the arrays.
        smooth_precision: The smooths' penalty, as a sparse matrix on all the columns.
        random_precision: That of the random effects.
        curvatures: The informations that are kept, by kind, where the covariance holds only a part of their inverse.
    """

    whole: Likelihood
    keep: Mask
    beta: Array
    prior: Objective | None
    n_given: int
    unit: float = 1.0
    frame: "Frame | None" = None
    witness: Witness | None = None
    smooth_precision: Any = None
    random_precision: Any = None
    curvatures: dict[str, "Curvature"] = field(default_factory=dict)

    @cached_property
    def objective(self) -> Penalised:
        return self.with_penalties(self.smooth_precision, self.random_precision)

    def with_penalties(self, *precisions: Any) -> Penalised:
        """The likelihood and the prior, with some quadratic penalties, in the columns that are kept."""
        terms: list[Objective] = [self.whole] if self.prior is None else [self.whole, self.prior]
        terms += [Quadratic(precision) for precision in precisions if precision is not None]
        return Penalised.of(sum(terms[1:], terms[0])).with_columns(self.keep)

    @property
    def model(self) -> Likelihood:
        return self.objective.model

    @property
    def backend(self) -> str:
        return self.whole.in_memory.kernel.backend


@dataclass(frozen=True, eq=False)
class Estimate:
    """The first fields are as `Fit` describes them, but `names` and `coef` have the absorbed and random terms too.

    Attributes:
        at_edge: The numbers of the coefficients whose tests are withheld.
        aliases: What relates the aliased columns to the others. None if there are none, or if a file did not say.
        covariance: The default kind. It and the next two are filled in from the training rows when first needed.
        statistics: Some of STATISTICS.
        lower_maxima: How far below this maximum lie the others that were found.
        remarks: Sentences for the summary.
        has_wrong_total: Whether the density was found not to total 1. A remark then says how.
        spreads: Of the columns that the formulas read, or their levels. It and the next two are filled in when needed.
        information: What gives errors that involve absorbed or random effects, once the training rows are gone.
        plan: Lines that say which solver was used, and why.
    """

    family: Family
    method: Method
    recipe: Recipe
    names: list[tuple[str, str]]
    coef: Array
    loglik: float
    nobs: float
    n_dropped: int
    status: str
    is_global: bool
    trace: list[Iteration]
    at_edge: list[int]
    aliases: Aliases | None
    covariance: Covariance | None = None
    statistics: Mapping[str, float | None] = field(default_factory=dict)
    fingerprint: Fingerprint | None = None
    training: Training | None = None
    lower_maxima: tuple[float, ...] = ()
    remarks: tuple[str, ...] = ()
    has_wrong_total: bool = False
    spreads: Mapping[str, Spread | list[Any]] | None = None
    information: Information | None = None
    plan: tuple[str, ...] | None = None

    @property
    def has_random_effects(self) -> bool:
        return self.recipe.has_role(Role.RANDOM)

    @property
    def smooths(self) -> tuple[Smooth, ...]:
        return self.method.smooths if isinstance(self.method, Marginal) else ()

    @property
    def variances(self) -> tuple[Variance, ...]:
        return self.method.variances if isinstance(self.method, Marginal) else ()

    @property
    def edf(self) -> float:
        return int(np.count_nonzero(~np.isnan(self.coef))) if self.method.edf is None else self.method.edf

    @cached_property
    def shown(self) -> Mask:
        return self.recipe.shown

    @property
    def shown_coef(self) -> Array:
        return self.coef if self.shown.all() else self.coef[self.shown]

    @property
    def shown_names(self) -> list[tuple[str, str]]:
        return self.names if self.shown.all() else [self.names[place] for place in np.flatnonzero(self.shown)]

    @property
    def n_parameters(self) -> float:
        return self.method.n_parameters(self.edf) + self.method.estimates_dispersion

    @property
    def df_resid(self) -> float:
        return self.nobs - self.method.n_parameters(self.edf)

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(self.nobs) * self.n_parameters - 2 * self.loglik

    def rows(self, purpose: str) -> Training:
        """The training rows, as they were in the fit."""
        if (rows := self.training) is None:
            raise DataError(f"{purpose} needs the training rows, which this model does not hold. Fit it again.")
        if rows.witness is not None and not rows.witness.holds(rows.model):
            raise DataError(
                f"{purpose} needs the training rows, but their arrays have been changed in place since the fit. Fit "
                "again, or fit a copy of them."
            )
        return rows

    def local_rows(self, purpose: str) -> Training:
        if not (rows := self.rows(purpose)).whole.is_local:
            raise DataError(f"{purpose} needs the training rows in memory, but they are in Dask's partitions")
        return rows

    def without_rows(self) -> "Estimate":
        return replace(self, training=None)

    def answers(self, question: Question) -> bool:
        return self.method.refusal(question) is None

    def require(self, question: Question) -> None:
        if refusal := self.method.refusal(question):
            raise DataError(f"{refusal}.")

    def require_distribution(self, purpose: str, warns: bool = True) -> None:
        """A working density may happen to be the true one, so it gets a warning."""
        if refusal := self.method.refusal(Question.DISTRIBUTION):
            raise DataError(f"{refusal}, so it has no {purpose}")
        if warns and self.family.working:
            problem = f"the density of {self.family.name!r} is only a loss"
            warn(
                GlmgenWarning(f"{problem}, so its {purpose} cannot be trusted unless the rows truly have that density")
            )

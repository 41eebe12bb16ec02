"""The plain record of a fitted model, from which everything else follows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from glmgen.arrays import Array, Mask
from glmgen.errors import DataError
from glmgen.expander import Design, Likelihood, Objective, Penalised
from glmgen.inference.penalisation import Penalisation
from glmgen.inputs.recipe import Recipe
from glmgen.model.family import Family
from glmgen.solve.aliasing import Aliases
from glmgen.solve.loop import Iteration

if TYPE_CHECKING:
    from glmgen.data.frame import Frame
    from glmgen.solve.curvature.base import Curvature

STATISTICS = ("dispersion", "deviance", "null_deviance", "null_loglik", "events")
_WITNESS_ROWS = 256
# The first predictor of a row whose absorbed level has an infinite effect.
FAR = 40.0


def sides_of_rows(design: Design, sides: Array) -> Array:
    """From 1, -1 or 0 for each column to the same for each row, or NaN for one that has both."""
    above, below = design.matvec(sides > 0) > 0, design.matvec(sides < 0) > 0
    return np.where(above & below, np.nan, 1.0 * above - below)


class Kind(StrEnum):
    """How a model was fitted."""

    MAXIMUM_LIKELIHOOD = "maximum likelihood"
    POSTERIOR_MODE = "posterior mode"
    CLASSICAL = "classical"
    CLASSICAL_WITH_DISPERSION = "classical with a dispersion"
    QUASI = "quasi"

    @property
    def is_classical(self) -> bool:
        return self not in (Kind.MAXIMUM_LIKELIHOOD, Kind.POSTERIOR_MODE)

    @property
    def estimates_dispersion(self) -> bool:
        return self in (Kind.CLASSICAL_WITH_DISPERSION, Kind.QUASI)


class Covariance(NamedTuple):
    """`root` is S, with SS' equal to the matrix, where x'Vx would lose its digits.

    Attributes:
        matrix: Of the shown coefficients.
        kind: Its name, or None if it is the fit's default.
        clusters: The number of clusters in each way of clustering.
    """

    matrix: Array
    root: Array | None = None
    kind: str | None = None
    clusters: tuple[int, ...] = ()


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
    """

    responses: str
    known: Mapping[str, str]
    order: str | None
    dropped: str | None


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
        n_given: The number of rows, incomplete ones included.
        unit: In a classical fit, the dispersion that the likelihood is held at.
        frame: The data, for its other columns.
        witness: None if nothing else holds the arrays.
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
    curvatures: dict[str, "Curvature"] = field(default_factory=dict)

    @cached_property
    def objective(self) -> Penalised:
        return Penalised.of(self.whole if self.prior is None else self.whole + self.prior).with_columns(self.keep)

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
        spreads: Of the columns that the formulas read, or their levels. Filled in when first needed.
    """

    family: Family
    kind: Kind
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
    spreads: Mapping[str, Spread | list[Any]] | None = None
    penalty: Penalisation | None = None

    @property
    def has_random_effects(self) -> bool:
        return self.recipe.has_role("random")

    @property
    def is_selected(self) -> bool:
        return self.penalty is not None and self.penalty.method == "elastic net"

    @property
    def edf(self) -> float:
        return self.penalty.edf if self.penalty else int(np.count_nonzero(~np.isnan(self.coef)))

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
        return (self.penalty.n_parameters if self.penalty else self.edf) + self.kind.estimates_dispersion

    @property
    def df_resid(self) -> float:
        return self.nobs - (self.penalty.n_parameters if self.penalty else self.edf)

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

    def require_errors(self) -> None:
        if self.is_selected:
            raise DataError(
                "an elastic net shrinks and selects its coefficients, so the usual errors and tests do not hold. "
                "Judge it by cross-validation, with fit_path, or by log_score on new rows."
            )

    def require_distribution(self, purpose: str) -> None:
        if self.kind is Kind.QUASI:
            raise DataError(f"a quasi family has no distribution, so it has no {purpose}")

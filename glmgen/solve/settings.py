"""How to climb."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmgen.errors import DataError
from glmgen.expander.chunked import Base

METHODS = ("auto", "newton", "newton-cg", "irls", "subsampled", "bfgs", "lbfgs", "gradient")
LINEAR_SOLVERS = ("auto", "cholesky", "qr", "lu", "sparse", "cg")
# The Newton decrement g'(-H)⁻¹g is the squared distance to the maximum in standard errors, whatever the units.
TOLERANCE, LOOSEST_TOLERANCE = 1e-14, 1e-8


def tolerance_for(n_rows: int) -> float:
    """The error left in the standard errors is about √(decrement / rows), so large fits may stop sooner."""
    return min(max(1e-20 * n_rows**2, TOLERANCE), LOOSEST_TOLERANCE)


@dataclass(frozen=True)
class Settings:
    """The user's options, as `fit` describes them, and then what is known of the objective.

    Attributes:
        default_tolerance: A decrement this small needs no other evidence that the point is a maximum.
        scoring_base: A base function whose h is E[h].
        is_concave: The objective is proved concave, so any finite start will do.
        is_concave_in_each_slot: With the others held. Other maxima are then not looked for.
        is_least_squares: f is -(residual/scale)²/2 and a function of the scale.
        predictor_of_variance: For such an f with a scale in its second slot, that slot's predictor at a variance.
        has_full_rank: No column is aliased.
        needs_errors: If not, a wide fit that is proved to have one maximum forms no Hessian.
    """

    method: str = "auto"
    linear_solver: str = "auto"
    max_iter: int | None = None
    tolerance: float | None = None
    seed: int | None = 0
    block_diagonal: bool = False
    default_tolerance: float = TOLERANCE
    scoring_base: Base | None = None
    is_concave: bool = False
    is_concave_in_each_slot: bool = False
    is_least_squares: bool = False
    predictor_of_variance: Callable[[float], float] | None = None
    has_full_rank: bool = False
    needs_errors: bool = True

    @property
    def is_automatic(self) -> bool:
        """Whether the user has left the way to the maximum to glmgen."""
        return self.method == self.linear_solver == "auto" and self.max_iter is None and not self.block_diagonal

    def __post_init__(self) -> None:
        for name, allowed in (("method", METHODS), ("linear_solver", LINEAR_SOLVERS)):
            if (given := getattr(self, name)) not in allowed:
                raise DataError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {given!r}")
        if self.max_iter is not None and not (isinstance(self.max_iter, int | np.integer) and self.max_iter >= 0):
            raise DataError(f"max_iter must be a whole number, 0 or more, not {self.max_iter!r}")
        if self.tolerance is not None and not 0 < self.tolerance < np.inf:
            raise DataError(f"tolerance must be a positive number, not {self.tolerance!r}")

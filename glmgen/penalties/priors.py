"""Log-priors of the coefficients."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array, readable
from glmgen.errors import DataError
from glmgen.expander import Penalty
from glmgen.expander.objectives import Evaluation, HessianOperator
from glmgen.pickling import recorded

if TYPE_CHECKING:
    from scipy.sparse import sparray


class NormalPrior(Penalty):
    """The log-density of independent normal coefficients.

    `mean` and `sd` are scalars, or have a value for each coefficient. An infinite `sd` leaves a coefficient free.
    """

    is_concave = True

    def __init__(self, mean: ArrayLike = 0.0, sd: ArrayLike = 1.0) -> None:
        self.mean = readable(mean, "the prior's mean").astype(np.float64)
        self.sd = readable(sd, "the prior's sd").astype(np.float64)
        shapes = {self.mean.shape, self.sd.shape} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise DataError(
                f"a prior's mean and sd must be scalars or vectors of one length, not of shapes {self.mean.shape} "
                f"and {self.sd.shape}"
            )
        if not np.isfinite(self.mean).all():
            raise DataError(f"a prior's mean must be finite, not {self.mean}")
        if not (self.sd > 0).all():
            raise DataError(f"a prior's sd must be positive, not {self.sd}")
        self.size = shapes.pop()[0] if shapes else None

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        beta = self._coefficients(beta, order)
        sd = np.broadcast_to(self.sd, beta.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            z = (beta - self.mean) / sd
            value = -0.5 * (z @ z) - np.sum(np.log(sd[np.isfinite(sd)]) + 0.5 * math.log(2 * math.pi))
            return float(value), -z / sd if order >= 1 else None, np.diag(-(sd**-2.0)) if order == 2 else None

    def hessian_operator(self, beta: ArrayLike) -> HessianOperator:
        diagonal = -(np.broadcast_to(self.sd, self._coefficients(beta).shape) ** -2.0)
        return HessianOperator(diagonal.__mul__, diagonal.copy)

    def sparse_hessian(self, beta: Array) -> "sparray":
        from scipy.sparse import diags_array

        return diags_array(self.hessian_operator(beta).diagonal())

    def __reduce__(self) -> str | tuple[Any, ...]:
        is_own = type(self) is NormalPrior  # A user's subclass has a state of its own.
        return recorded("NormalPrior", mean=self.mean, sd=self.sd) if is_own else super().__reduce__()

    def __repr__(self) -> str:
        return f"NormalPrior(mean={self.mean}, sd={self.sd})"

"""A prior that is for some of the coefficients."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array, Mask
from glmgen.expander import Objective, Penalty
from glmgen.expander.objectives import Evaluation, HessianOperator
from glmgen.expander.penalised import as_penalties
from glmgen.pickling import Reduction, recorded


def on_shown(prior: Any, shown: Mask) -> Any:
    """A user's prior is for the coefficients that a Fit shows."""
    return prior if prior is None or shown.all() else Partial(prior, shown)


class Partial(Penalty):
    def __init__(self, objective: Objective, chosen: Mask) -> None:
        from scipy.sparse import eye_array

        self._penalty, self._chosen, self.size = as_penalties([objective])[0], chosen, len(chosen)
        self._objective, self.is_concave = objective, self._penalty.is_concave
        self._spread = eye_array(self.size, format="csc")[:, np.flatnonzero(chosen)]

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        beta = self._coefficients(beta, order)
        value, gradient, _ = self._penalty(beta[self._chosen], min(order, 1))
        return (
            value,
            self._spread @ gradient if order else None,
            self.sparse_hessian(beta).toarray() if order == 2 else None,
        )

    def hessian_operator(self, beta: ArrayLike) -> HessianOperator:
        hessian = self.sparse_hessian(self._coefficients(beta))
        return HessianOperator(hessian.dot, hessian.diagonal)

    def sparse_hessian(self, beta: Array) -> Any:
        return self._spread @ self._penalty.sparse_hessian(beta[self._chosen]) @ self._spread.T

    def __repr__(self) -> str:
        return repr(self._objective)

    def __reduce__(self) -> Reduction:
        return recorded("Partial", objective=self._objective, chosen=self._chosen)

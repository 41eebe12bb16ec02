"""Quadratic penalties."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from glmgen.arrays import Array
from glmgen.expander import Penalty
from glmgen.expander.objectives import Evaluation, HessianOperator
from glmgen.pickling import Reduction, recorded

if TYPE_CHECKING:
    from scipy.sparse import sparray


class Quadratic(Penalty):
    """-β'Pβ / 2, for a sparse, positive semi-definite precision P."""

    is_concave = True

    def __init__(self, precision: "sparray") -> None:
        self._hessian, self.size = -precision.tocsr(), precision.shape[0]

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        gradient = self._hessian @ (beta := self._coefficients(beta, order))
        return float(gradient @ beta) / 2, gradient if order else None, self._hessian.toarray() if order == 2 else None

    def hessian_operator(self, beta: ArrayLike) -> HessianOperator:
        return HessianOperator(self._hessian.dot, self._hessian.diagonal)

    def sparse_hessian(self, beta: Array) -> "sparray":
        return self._hessian

    def __reduce__(self) -> Reduction:
        return recorded("Quadratic", precision=-self._hessian)

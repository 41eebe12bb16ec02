"""What the solvers maximise: a likelihood, whose rows they can use, and penalties."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array, Mask
from glmgen.expander.likelihood import Likelihood
from glmgen.expander.objectives import Evaluation, HessianOperator, Objective, Sum

if TYPE_CHECKING:
    from scipy.sparse import sparray


class Penalty(Objective):
    """A term that is added to a likelihood, such as a log-prior. Override what its structure does better.

    Attributes:
        is_concave: Whether it is known to be so.
    """

    is_concave = False

    def curved(self, beta: Array) -> Mask:
        """The coefficients that it identifies, whatever the design."""
        return self.hessian_operator(beta).diagonal() != 0

    def sparse_hessian(self, beta: Array) -> "sparray":
        from scipy.sparse import csr_array

        return csr_array(self(beta)[2])


class _AnyObjective(Penalty):
    def __init__(self, objective: Objective) -> None:
        self._objective, self.size = objective, objective.size

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        return self._objective(beta, order)

    def hessian_operator(self, beta: ArrayLike) -> HessianOperator:
        return self._objective.hessian_operator(beta)


class _Held(Penalty):
    """A penalty of the `free` coefficients, with the others held as they are in `beta`."""

    def __init__(self, penalty: Penalty, free: Mask, beta: Array) -> None:
        self._penalty, self._free, self._beta = penalty, np.flatnonzero(free), beta
        self.size, self.is_concave = len(self._free), penalty.is_concave

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        value, gradient, hessian = self._penalty(self._within(self._beta, beta), order)
        free = self._free
        return value, gradient[free] if order else None, hessian[np.ix_(free, free)] if order == 2 else None

    def hessian_operator(self, beta: ArrayLike) -> HessianOperator:
        whole, zeros = self._penalty.hessian_operator(self._within(self._beta, beta)), np.zeros_like(self._beta)
        return HessianOperator(
            lambda vector: (whole @ self._within(zeros, vector))[self._free], lambda: whole.diagonal()[self._free]
        )

    def sparse_hessian(self, beta: Array) -> "sparray":
        return self._penalty.sparse_hessian(self._within(self._beta, beta)).tocsr()[self._free][:, self._free]

    def _within(self, whole: Array, part: ArrayLike) -> Array:
        whole = whole.copy()
        whole[self._free] = part
        return whole


class Penalised(Sum):
    """A function with no rows, such as a user's own, is penalties alone."""

    def __init__(self, likelihood: Likelihood | None, penalties: Sequence[Penalty] = ()) -> None:
        super().__init__(penalties if likelihood is None else (likelihood, *penalties))
        self.likelihood, self.penalties = likelihood, tuple(penalties)

    @staticmethod
    def of(objective: Objective) -> "Penalised":
        """Sort a user's terms. The rows are those of the first likelihood, and any other acts as a prior."""
        terms = list(objective.terms)
        likelihood = next((term for term in terms if isinstance(term, Likelihood)), None)
        if likelihood is not None:
            terms.remove(likelihood)
        return Penalised(likelihood, as_penalties(terms))

    @property
    def model(self) -> Likelihood:
        """The likelihood, where there must be one."""
        assert self.likelihood is not None
        return self.likelihood

    def on(self, likelihood: Likelihood) -> "Penalised":
        return Penalised(likelihood, self.penalties)

    def with_columns(self, keep: Mask) -> "Penalised":
        if keep.all():
            return self
        held = [_Held(penalty, keep, np.zeros(len(keep))) for penalty in self.penalties]
        return Penalised(self.model.with_columns(keep), held)

    def conditional(self, free: Mask) -> Callable[[Array], "Penalised"]:
        """A function from values for the coefficients to the objective of the `free` ones, with the others held."""
        given = None if self.likelihood is None else self.likelihood.conditional(free)
        return lambda beta: Penalised(
            None if given is None else given(beta), [_Held(penalty, free, beta.copy()) for penalty in self.penalties]
        )


def as_penalties(terms: Sequence[Objective]) -> list[Penalty]:
    return [term if isinstance(term, Penalty) else _AnyObjective(term) for term in terms]

"""Objectives for users' own algorithms: build one, maximise it, or hand it to SciPy."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array, Mask
from glmgen.errors import ConvergenceWarning, DataError, SeparationWarning, warn
from glmgen.expander import Expansion, Likelihood, Objective, Penalised
from glmgen.expander.chunked import Base
from glmgen.expander.likelihood import Result
from glmgen.expander.matrices import expansion
from glmgen.expander.objectives import Evaluation, HessianOperator
from glmgen.fitting.estimators.choosing import for_family
from glmgen.fitting.maximum_likelihood import compiled
from glmgen.fitting.specification import Specification
from glmgen.inputs.arguments import Data, RowValues, as_matrices, is_partitioned
from glmgen.inputs.matrices import check_one_order
from glmgen.kernels.concavity import Concavity, concavity
from glmgen.model.catalogue import as_family
from glmgen.model.family import Family
from glmgen.pickling import Reduction, recorded
from glmgen.runtime.kernel import Kernel
from glmgen.solve.aliasing import find_aliases
from glmgen.solve.loop import Solution
from glmgen.solve.maximum import from_best_start, maximum_from, read_start
from glmgen.solve.settings import Settings
from glmgen.solve.start import starts
from glmgen.solve.status import describe_status


class FamilyLikelihood(Likelihood):
    """The likelihood of a family, which knows more than its base function does."""

    def __init__(self, family: Family, likelihood: Likelihood) -> None:
        self.family, self._likelihood = family, likelihood
        self.size, self.n_rows, self.slices = likelihood.size, likelihood.n_rows, likelihood.slices
        self.is_local = likelihood.is_local

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        return self._likelihood(beta, order)

    def hessian_operator(self, beta: ArrayLike) -> HessianOperator:
        return self._likelihood.hessian_operator(beta)

    @property
    def in_memory(self) -> Expansion:
        return self._likelihood.in_memory

    def each(self, function: Callable[[Expansion], Result]) -> list[Result]:
        return self._likelihood.each(function)

    def map(self, change: Callable[[Expansion], Expansion]) -> Likelihood:
        return self._likelihood.map(change)

    def conditional(self, free: Mask) -> Callable[[Array], Likelihood]:
        return self._likelihood.conditional(free)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_likelihood"), name)

    def __reduce__(self) -> Reduction:
        return recorded("FamilyLikelihood", family=self.family, likelihood=self._likelihood)

    def __repr__(self) -> str:
        return repr(self._likelihood)

    def concavity(self) -> Concavity:
        """What is known of the rows, carried to the coefficients. It stays strict if every design has full rank."""
        rows = concavity(self.family)
        if rows.verdict == "not concave":
            reason = f"{rows.reason}\nThat does not carry to the coefficients: the sum over these rows may be either."
            return replace(rows, verdict="unknown", reason=reason)
        if rows.verdict != "concave":
            return rows
        with np.errstate(all="ignore"):
            aliases = find_aliases(Penalised(self._likelihood), np.zeros(self.size))[0]
        slots = zip(self.family.parameter_names, self.slices, strict=True)
        if deficient := ", ".join(name for name, span in slots if aliases and not aliases.keep[span].all()):
            reason = f"The design of {deficient} lacks full rank, so the objective is flat in some direction."
        else:
            reason = f"Every design has full rank, so the objective is {'strictly ' * rows.strict}concave too."
        return replace(rows, strict=rows.strict and not deficient, reason=f"{rows.reason} {reason}")


def expand(
    base: Family | str | Callable[..., Any],
    X: Data,
    y: ArrayLike,
    *,
    known: Mapping[Any, ArrayLike] | None = None,
    freq_weights: ArrayLike | None = None,
    offset: RowValues = None,
    block_diagonal: bool = False,
    backend: str = "auto",
) -> Any:
    """The log-likelihood of the coefficients, as an objective: `objective(beta)` is (L, gradient, Hessian).

    Args:
        base: A family, a catalogue name, a kernel, or a function of a kernel's signature.
        X: A matrix, or a list with one for each slot. A slot with none gets an intercept.
        y: The response.
        known: An array or a number for each known symbol.
        freq_weights: How many times each row counts.
        offset: Added to the first predictor; or a dict by parameter, or by slot number if `base` is not a family.
        block_diagonal: Leave the Hessian's blocks between different slots at zero.
        backend: "auto", "c" or "numpy", for a family.
    """
    if isinstance(base, Family | str):
        family = as_family(base)
        specification = Specification("fit_matrix", family, X, y=y, offset=offset, freq_weights=freq_weights)
        model = compiled(family, specification.read(family, known, None), backend)
        return FamilyLikelihood(family, model.replace(block_diagonal=bool(block_diagonal)))
    if any(map(is_partitioned, (*as_matrices(X), y))):
        from glmgen.inputs.partitions.arrays import expand_arrays

        return expand_arrays(partial(_expand_base, base, block_diagonal), X, y, known, freq_weights, offset)[0]
    return _expand_base(base, block_diagonal, X, y, known, freq_weights, offset)


def _expand_base(
    base: Base,
    block_diagonal: bool,
    X: Data,
    y: RowValues,
    known: Mapping[Any, RowValues] | None,
    freq_weights: RowValues,
    offset: RowValues,
) -> Expansion:
    by_slot = offset if isinstance(offset, Mapping) else {0: offset}
    if not all(isinstance(slot, int) and slot >= 0 for slot in by_slot):
        raise DataError(f"only a family names its slots, so give offset= by slot number, not by {list(by_slot)}")
    offsets = [by_slot.get(slot) for slot in range(max(by_slot, default=0) + 1)]
    others = [("y", y), ("freq_weights", freq_weights), *(("offset", o) for o in offsets), *(known or {}).items()]
    check_one_order([*(("X", matrix) for matrix in as_matrices(X)), *others])
    plain = expansion(base, as_matrices(X), y, known, freq_weights, offsets).replace(
        block_diagonal=bool(block_diagonal)
    )
    if isinstance(base, Kernel):
        base(np.zeros((plain.n_rows, base.slots)), plain.y, plain.known, order=0)  # Refuses data outside the support.
    return plain


class _Function(Objective):
    size = None

    def __init__(self, function: Callable[..., Evaluation]) -> None:
        self._function = function

    def __call__(self, beta: ArrayLike, order: int = 2) -> Evaluation:
        value, *derivatives = self._function(beta, order)
        gradient, hessian = (np.asarray(part, float) if rank < order else None for rank, part in enumerate(derivatives))
        return float(value), gradient, hessian


def as_penalised(given: Objective | Callable[..., Evaluation]) -> Penalised:
    if not callable(given):
        raise DataError(f"an objective comes from expand(…), or is a function of (beta, order), not {given!r}")
    return Penalised.of(given if isinstance(given, Objective) else _Function(given))


def maximize(
    objective: Objective | Callable[..., Evaluation],
    start: ArrayLike | None = None,
    *,
    method: str = "auto",
    linear_solver: str = "auto",
    block_diagonal: bool = False,
    max_iter: int | None = None,
    tolerance: float | None = None,
    seed: int | None = 0,
) -> Solution:
    """Maximise an objective, or any function of (beta, order) that gives (L, gradient, Hessian).

    The options are those of `fit`. Without `start`, a kernel's expansion finds its own; anything else starts at 0.
    """
    settings = Settings(method, linear_solver, max_iter, tolerance, seed, block_diagonal)
    solution = find_maximum(as_penalised(objective), start, settings)
    if not solution.converged:
        category = SeparationWarning if solution.status == "separated" else ConvergenceWarning
        warn(category(describe_status(solution.status, len(solution.trace) - 1)))
    return solution


def find_maximum(objective: Penalised, start: ArrayLike | None, settings: Settings) -> Solution:
    model = objective.likelihood
    if isinstance(model, FamilyLikelihood):
        settings = for_family(settings, model.family, model.in_memory.kernel.backend, objective.penalties)
        objective = objective.on(model.in_memory if model.is_local else model)
    if start is None and model is not None and isinstance(model.in_memory.base, Kernel):
        return from_best_start(objective, starts(objective, None, settings), settings).solution()
    if start is None and objective.size is None:
        raise DataError("this objective does not say how many coefficients it has, so give start=")
    beta = np.zeros(objective.size or 0) if start is None else read_start(start, objective.size)
    return maximum_from(objective, beta, settings).solution()


def to_scipy(objective: Objective, hessian: bool = True) -> dict[str, Any]:
    """Arguments for `scipy.optimize.minimize(x0=…, method=…, **to_scipy(objective))`: the objective, negated."""

    def value_and_gradient(beta: Array) -> tuple[float, Array]:
        value, gradient, _ = objective(beta, 1)
        return np.inf if np.isnan(value) else -value, -gradient

    return {"fun": value_and_gradient, "jac": True} | ({"hess": lambda beta: -objective(beta)[2]} if hessian else {})

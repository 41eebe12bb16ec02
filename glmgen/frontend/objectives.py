"""Objectives for users' own algorithms: build one, maximise it, or hand it to SciPy."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glmgen.errors import ConvergenceWarning, DataError, SeparationWarning, warn
from glmgen.expander import Expansion, Objective
from glmgen.expander.arrays import Array
from glmgen.expander.objective import Evaluation
from glmgen.expander.partitioned import Partitioned
from glmgen.frontend.data import has_partitions, read_matrices
from glmgen.frontend.fitting import for_family
from glmgen.kernels.compile import compile
from glmgen.kernels.concavity import Concavity, concavity
from glmgen.model.catalogue import as_family
from glmgen.model.family import Family
from glmgen.results.recipe import as_matrices
from glmgen.runtime.kernel import Kernel
from glmgen.solve.estimate import Settings, from_best_start, read_start, solve
from glmgen.solve.loop import Solution, describe_status
from glmgen.solve.parts import split
from glmgen.solve.rank import full_rank_columns


class OfFamily:
    """The expansion of a family knows more than its base function does."""

    family: Family

    def concavity(self: Any) -> Concavity:
        """What is known of the rows, carried to the coefficients. It stays strict if every design has full rank."""
        rows, keep = concavity(self.family), full_rank_columns(self)[0]
        if rows.verdict == "not concave":
            reason = f"{rows.reason}\nThat does not carry to the coefficients: the sum over these rows may be either."
            return replace(rows, verdict="unknown", reason=reason)
        if rows.verdict != "concave":
            return rows
        deficient = [
            name for name, span in zip(self.family.parameter_names, self.slices, strict=True) if not keep[span].all()
        ]
        if deficient:
            reason = (
                f"The design of {', '.join(deficient)} lacks full rank, so the objective is flat in some direction."
            )
        else:
            reason = f"Every design has full rank, so the objective is {'strictly ' * rows.strict}concave too."
        return replace(rows, strict=rows.strict and not deficient, reason=f"{rows.reason} {reason}")


class FamilyExpansion(OfFamily, Expansion):
    pass


class PartitionedFamilyExpansion(OfFamily, Partitioned):
    pass


def expand(
    base: Family | str | Callable[..., Any],
    X: Any,
    y: ArrayLike,
    *,
    known: Mapping[Any, ArrayLike] | None = None,
    freq_weights: ArrayLike | None = None,
    offset: Any = None,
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
        inputs = read_matrices(family, X, y, known, offset, {"freq_weights": freq_weights})
        checked: Any = inputs.expansion(family, compile(family, backend), inputs.read_weights("freq_weights"))
        arguments = checked.arguments() | {"block_diagonal": block_diagonal}
        is_local = not isinstance(checked, Partitioned)
        model = FamilyExpansion(**arguments) if is_local else PartitionedFamilyExpansion(checked.source, **arguments)
        model.family = family
        return model
    if has_partitions(X, y):
        from glmgen.frontend.partitions.arrays import expand_arrays

        return expand_arrays(partial(_expand_base, base, block_diagonal), X, y, known, freq_weights, offset)
    return _expand_base(base, block_diagonal, X, y, known, freq_weights, offset)


def _expand_base(
    base: Any, block_diagonal: bool, X: Any, y: Any, known: Any, freq_weights: Any, offset: Any
) -> Expansion:
    by_slot = offset if isinstance(offset, Mapping) else {0: offset}
    if not all(isinstance(slot, int) and slot >= 0 for slot in by_slot):
        raise DataError(f"only a family names its slots, so give offset= by slot number, not by {list(by_slot)}")
    offsets = [by_slot.get(slot) for slot in range(max(by_slot, default=0) + 1)]
    plain = Expansion(base, as_matrices(X), y, known, freq_weights, offsets, block_diagonal)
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


def as_objective(given: Objective | Callable[..., Evaluation]) -> Objective:
    if not callable(given):
        raise DataError(f"an objective comes from expand(…), or is a function of (beta, order), not {given!r}")
    return given if isinstance(given, Objective) else _Function(given)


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
    solution = find_maximum(as_objective(objective), start, settings)
    if not solution.converged:
        category = SeparationWarning if solution.status == "separated" else ConvergenceWarning
        warn(category(describe_status(solution.status, len(solution.trace) - 1)))
    return solution


def find_maximum(objective: Objective, start: ArrayLike | None, settings: Settings) -> Solution:
    model, others = split(objective)
    if hasattr(model, "family"):
        settings = for_family(settings, model.family, model.base.backend, others)
    if start is not None:
        return solve(objective, read_start(start, objective.size), settings).solution
    if model is not None and isinstance(model.base, Kernel):
        return from_best_start(objective, None, settings).solution
    if objective.size is None:
        raise DataError("this objective does not say how many coefficients it has, so give start=")
    return solve(objective, np.zeros(objective.size), settings).solution


def to_scipy(objective: Objective, hessian: bool = True) -> dict[str, Any]:
    """Arguments for `scipy.optimize.minimize(x0=…, method=…, **to_scipy(objective))`: the objective, negated."""

    def value_and_gradient(beta: Array) -> tuple[float, Array]:
        value, gradient, _ = objective(beta, 1)
        return np.inf if np.isnan(value) else -value, -gradient

    return {"fun": value_and_gradient, "jac": True} | ({"hess": lambda beta: -objective(beta)[2]} if hessian else {})

"""Work on an objective's rows, a part at a time, so that it needs little memory and can be distributed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from glmgen.expander import Expansion, NormalPrior, Objective, Stacked
from glmgen.expander.arrays import Array

_BLOCK_ENTRIES = 1 << 18
_SAMPLE_ROWS, _SAMPLE_ROWS_PER_COEFFICIENT = 1000, 40
# A pilot fit to about one row in this many leaves a large fit two or three passes.
_PILOT_STRIDE, _LEAST_PILOT_ROWS = 24, 4000


def split(objective: Objective) -> tuple[Any, list[Objective]]:
    """The objective's expansion, or None unless it has exactly one, and its other terms."""
    models = [term for term in objective.terms if hasattr(term, "reduce")]
    if len(models) != 1:
        return None, list(objective.terms)
    return models[0], [term for term in objective.terms if term is not models[0]]


def blocks(part: Expansion) -> Iterator[Expansion]:
    """A part in pieces that are small enough to be made dense."""
    height = max(_BLOCK_ENTRIES // max(part.size, 1), 2 * part.size)
    if part.n_rows <= height:
        yield part
    else:
        yield from (part.take(slice(start, start + height)) for start in range(0, part.n_rows, height))


def thinned(model: Expansion, n_rows: int) -> Expansion:
    """Evenly spaced rows, about `n_rows` of them or more. An odd stride is less apt to match a period in the data."""
    model = model.in_memory
    stride = (model.n_rows // n_rows - 1) | 1
    return model if stride <= 1 else model.take(slice(None, None, stride))


def sample_size(coefficients: int) -> int:
    """How many rows give a useful estimate of a Hessian."""
    return max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_COEFFICIENT * coefficients)


def pilot_size(model: Expansion) -> int:
    return max(model.n_rows // _PILOT_STRIDE, _LEAST_PILOT_ROWS, sample_size(model.size))


def pilot_rows(model: Expansion) -> Expansion:
    return thinned(model, pilot_size(model))


def hessian_cost(model: Expansion) -> float:
    """Roughly, a pass with the Hessian as a multiple of one without. It is never timed, so results are repeatable."""
    if model.in_memory is not model:
        return 1.0  # Reading the partitions outweighs the rest.
    entries, is_sparse = row_width(model)
    return 1 + entries / (12 if is_sparse else 32)


def total_weight(model: Expansion) -> float:
    return model.n_rows if model.weights is None else model.total(lambda part: row_weights(part).sum())


def row_weights(part: Expansion) -> Array:
    return np.ones(part.n_rows) if part.weights is None else part.weights


def counted(part: Expansion, values: Array) -> Array:
    """Each row's values times its weight. A row of weight 0 gives 0, whatever it holds."""
    if part.weights is None:
        return values
    weights = part.weights.reshape(-1, *[1] * (values.ndim - 1))
    return weights * np.where(weights > 0, values, 0.0)


def moves(part: Expansion, step: Array) -> Array:
    """How a step in the coefficients changes each row's predictors."""
    return part.replace(offsets=None).predictors(step)


def base_rows(part: Expansion, u: Array, order: int) -> list[Array]:
    """f less its data-only constant, g and h's lower triangle, at any predictors `u` of shape (n, J)."""
    kernel: Any = part.base
    return kernel.columns(order, [*u.T, part.y, *part.known.values()])


def row_width(model: Expansion) -> tuple[float, bool]:
    """The mean number of values stored for a row, and whether any are sparse."""
    design = Stacked(thinned(model, 64).designs)
    return design.entries_per_row(), design.is_sparse


def sparse_hessian(objective: Objective, beta: Array) -> Any:
    """The Hessian as a SciPy sparse matrix, with no dense one made on the way."""
    from scipy.sparse import block_array, csr_array, diags_array, hstack

    def of_part(part: Expansion) -> Any:
        h = counted(part, part.rows(beta)[2])
        X = [hstack([csr_array(matrix) for matrix in design.matrices()], "csr") for design in part.designs]
        slots = range(len(X))
        return block_array([[X[j].T @ diags_array(h[:, j, k]) @ X[k] for k in slots] for j in slots], format="csr")

    def of_term(term: Objective) -> Any:
        if isinstance(term, NormalPrior):
            return diags_array(term.hessian_operator(beta).diagonal())
        return csr_array(term(beta)[2])

    model, others = split(objective)
    first, *rest = [*map(of_term, others), *([] if model is None else [model.total(of_part)])]
    return sum(rest, first)

"""Whether a smooth's basis is large enough to follow the data."""

from typing import Any

import numpy as np
from scipy.special import chdtrc

from glmgen.errors import GlmgenWarning, warn
from glmgen.formula.evaluation import evaluate
from glmgen.formula.roles import Role
from glmgen.formula.tree import inputs
from glmgen.formula.values import as_column
from glmgen.inference.estimate import Estimate
from glmgen.inference.typical import fitted_frame


def warn_of_small_bases(estimate: Estimate) -> None:
    """A basis is too small if its scores still follow the variable. On Dask, if the penalty leaves nearly all of it."""
    rows, recipe = estimate.training, estimate.recipe
    assert rows is not None
    for slot, term, span in (placed for placed in recipe.placed_terms if placed[1].role is Role.SMOOTH):
        edfs = [own.edf for own in estimate.smooths if span.start <= own.first < span.stop]
        width = (span.stop - span.start) / len(edfs)
        if rows.frame is None:
            is_small = max(edfs) > width - 0.2
        else:
            is_small = _pattern(estimate, slot, term, width, sum(edfs)) < 1e-4
        if is_small:
            warn(
                GlmgenWarning(
                    f"the basis of {term.label} seems too small to follow the data. Fit again with a larger k."
                )
            )


def _pattern(estimate: Estimate, slot: int, term: Any, width: float, edf: float) -> float:
    """The p-value of the scores' sums, in four times as many cells as the basis has columns."""
    rows, terms = estimate.training, (estimate.recipe.terms or ())[slot]
    assert rows is not None
    model = rows.model.in_memory
    frame = fitted_frame(estimate.recipe, rows)
    node = terms.variables[term.variables[0]].node
    scores, cells = model.weighted(model.rows(rows.beta, 1)[1][:, slot]), np.zeros(model.n_rows, np.intp)
    variables = [as_column(evaluate(x, frame), frame.n_rows, "").doubles("") for x in node.arguments if inputs(x)]
    count = int(min(4 * width, model.n_rows / 8) ** (1 / len(variables))) + 1
    for x in variables:
        cells = cells * count + np.searchsorted(np.quantile(x[:: 1 + len(x) // 5000], np.arange(1, count) / count), x)
    for by in (as_column(terms.variables[k].value(frame), frame.n_rows, "") for k in term.variables[1:]):
        cells, scores = (
            (cells * len(by.declared_levels) + by.values, scores) if by.is_labels else (cells, scores * by.doubles(""))
        )
    counts = model.data.or_ones(model.data.counts)
    sums, squares = np.bincount(cells, scores), np.bincount(cells, scores**2 / np.where(counts > 0, counts, 1))
    # Where a cell's scores are few or skewed, their own squares are too small, so the information bounds them.
    bends = np.abs(model.weighted(model.rows(rows.beta)[2][:, slot, slot]))
    squares = np.maximum(squares, np.bincount(cells, bends) if len(term.variables) == 1 or by.is_labels else 0)
    df = np.count_nonzero(squares) - edf - 1
    return float(chdtrc(df, (sums[squares > 0] ** 2 / squares[squares > 0]).sum())) if df > 2 else 1.0

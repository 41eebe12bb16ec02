"""Which rows a design with aliased columns can predict for."""

import numpy as np

from glmgen.arrays import Mask
from glmgen.errors import RankWarning, warn
from glmgen.expander import Stacked
from glmgen.inference.estimate import Estimate
from glmgen.inputs.new_rows import NewRows
from glmgen.wording import counted, joined

_ROUNDING = 1e-9


def inestimable_rows(estimate: Estimate, rows: NewRows) -> Mask | None:
    """Those that break a relation which held among the fitted rows' columns, with a warning; or None."""
    aliased = np.flatnonzero(np.isnan(estimate.coef))
    if estimate.aliases is not None and estimate.aliases.relations.nnz == 0:
        aliased = aliased[:0]
    if len(aliased) == 0 and rows.unseen is None:
        return None
    is_lost, causes = np.zeros(len(rows.data), bool), []
    if len(aliased):
        is_lost, broken = _breaches(estimate, Stacked(rows.designs), aliased)
        if (is_infinite := np.isinf(estimate.coef)).any():
            is_lost &= Stacked(rows.designs).matvec(is_infinite) == 0
        causes = [estimate.names[place][1] for place in aliased[broken]]
    if causes and estimate.aliases is None:
        warn(
            RankWarning(
                f"the coefficients of {joined(causes, 5)} are aliased and count as 0. That is right only for rows in "
                "which the same columns are still collinear, which this older model does not say. Fit it again."
            )
        )
        return None
    if rows.unseen is not None and rows.unseen.any():
        is_lost, causes = is_lost | rows.unseen, [*causes, "a cell that had no rows"]
    if not is_lost.any():
        return None
    warn(
        RankWarning(
            f"the fitted rows cannot estimate {counted(is_lost.sum(), 'row')} (the first is row "
            f"{rows.data.numbers[is_lost.argmax()]}), for want of a coefficient for {joined(causes, 5)}"
        )
    )
    return is_lost


def _breaches(estimate: Estimate, design: Stacked, aliased: np.ndarray) -> tuple[Mask, Mask]:
    """The rows that break some relation, and the relations that some row breaks."""
    from scipy.sparse import csr_array, eye_array, hstack

    if estimate.aliases is None:
        relations, slack = eye_array(design.shape[1], format="csc")[:, aliased], np.zeros(len(aliased))
    else:
        relations, slack = estimate.aliases.relations, estimate.aliases.slack
    is_lost, is_broken = np.zeros(design.shape[0], bool), np.zeros(len(aliased), bool)
    for chunk in design.chunks():
        X = hstack([csr_array(matrix) for matrix in design.take(chunk).matrices()], "csr")
        excess = (abs(X @ relations) - _ROUNDING * (abs(X) @ abs(relations))).tocoo()
        is_breach = excess.data > slack[excess.col]
        is_lost[chunk.start + excess.row[is_breach]], is_broken[excess.col[is_breach]] = True, True
    return is_lost, is_broken

"""The information at an estimate, and each row's share of it. Neither depends on the solver."""

from collections.abc import Callable

import numpy as np

from glmgen.arrays import Array
from glmgen.data.rows import weighted
from glmgen.distributions.dispersion import for_the_mean
from glmgen.distributions.distribution import expected_base
from glmgen.expander import Expansion, Penalised
from glmgen.expander.bordered import Bordered, layout_of
from glmgen.expander.chunked import Base
from glmgen.inference.estimate import Estimate, Information, Training
from glmgen.inference.methods import Question
from glmgen.kernels.scoring import scoring_kernel
from glmgen.solve.curvature.base import Curvature
from glmgen.solve.curvature.blocks import Blocks, bordered_hessian, exact_curvature
from glmgen.solve.kinks import with_spread_kinks

# Cholesky's inverse keeps about seven digits down to here.
LEAST_RCOND = 1e-9
# About 100 MB in a saved model.
MOST_KEPT_ENTRIES = 4_000_000


def _objective(estimate: Estimate, rows: Training, kind: str) -> Penalised:
    if kind == "observed":
        return with_spread_kinks(rows.objective, rows.beta)
    family = for_the_mean(estimate.family) if estimate.method.is_classical else estimate.family
    return rows.objective.on(rows.model.replace(base=expected_base(family, rows.backend)))


def information(estimate: Estimate, rows: Training, kind: str) -> Curvature:
    if (found := rows.curvatures.get(kind)) is None:
        with np.errstate(all="ignore"):
            found = exact_curvature(_objective(estimate, rows, kind), rows.beta, LEAST_RCOND)
        if not estimate.shown.all():
            rows.curvatures[kind] = found
    return found


def kept_information(estimate: Estimate, rows: Training) -> Information | None:
    """What a model with absorbed or random effects keeps for their errors, unless that is too much."""
    from scipy.sparse import triu

    kind = (estimate.covariance and estimate.covariance.kind) or estimate.method.information
    if estimate.shown.all() or not estimate.answers(Question.ERRORS) or kind not in ("observed", "expected"):
        return None
    layout = layout_of(rows.model.in_memory.designs)
    if np.count_nonzero(layout < 0) * len(layout) > MOST_KEPT_ENTRIES:
        return None
    with np.errstate(all="ignore"):
        hessian, layout = bordered_hessian(_objective(estimate, rows, kind), rows.beta)
        upper = triu(-hessian.whole(layout >= 0) / np.float64(dispersion_ratio(estimate, rows)), format="csr")
    return Information(upper, layout) if upper.nnz <= MOST_KEPT_ENTRIES and np.isfinite(upper.data).all() else None


def factorised(kept: Information) -> Curvature:
    from scipy.sparse import triu

    return Blocks(Bordered.of(-(kept.upper + triu(kept.upper, 1).T), kept.layout >= 0), kept.layout)


def base_for_scores(rows: Training) -> Base:
    """A row's own score has no bound on a cusp, and two values on a kink."""
    return with_spread_kinks(rows.objective, rows.beta).model.in_memory.base


def dispersion_ratio(estimate: Estimate, rows: Training) -> float:
    """What turns the inverse of the information into a covariance."""
    return (estimate.statistics["dispersion"] or 0.0) / rows.unit if estimate.method.estimates_dispersion else 1.0


def hat_matrices(estimate: Estimate, rows: Training) -> Callable[[Expansion], tuple[Array, Array]]:
    """A function from some rows to WV and V, each of shape (n, J, J).

    V is the covariance of a row's predictors, and W is one observation's information: the expected one if that has a
    closed form. A slot with no terms, such as a dispersion's, is held, so a GLM has its classical leverages.
    """
    recipe = estimate.recipe
    is_expected = estimate.method.is_classical or scoring_kernel(estimate.family, rows.backend) is not None
    objective = _objective(estimate, rows, "expected" if is_expected else "observed")
    free = np.repeat([slot == 0 or not flag for slot, flag in enumerate(recipe.constant)], recipe.widths)[rows.keep]
    varying = objective if free.all() else objective.conditional(free)(rows.beta)
    with np.errstate(all="ignore"):
        curvature = exact_curvature(varying, rows.beta[free], LEAST_RCOND)
    base, beta = objective.model.in_memory.base, rows.beta

    def of_part(part: Expansion) -> tuple[Array, Array]:
        covariances = curvature.row_covariances(part.with_columns(free).in_memory.designs)
        return -weighted(part.data.weight_of_one, part.replace(base=base).rows(beta)[2]) @ covariances, covariances

    return of_part


def inflated(scores: Array, hats: Array, power: float) -> Array:
    """(I - WV)⁻ᵖ g for each row. With the power 1, it is the score that the row would have if it were left out."""
    with np.errstate(all="ignore"):
        if scores.shape[1] == 1:
            return scores * np.where(hats[:, 0] < 1 - 1e-10, 1 - hats[:, 0], np.nan) ** -power
        values, vectors = np.linalg.eig(np.nan_to_num(hats))
        factors = np.where(values.real < 1 - 1e-10, 1 - values, np.nan) ** -power
        return (vectors @ (factors[..., None] * np.linalg.solve(vectors, scores[..., None])))[..., 0].real

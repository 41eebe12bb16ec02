"""What is said of each smooth and each random term once they are fitted."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from glmgen.arrays import Array
from glmgen.errors import GlmgenWarning, warn
from glmgen.expander import Penalised
from glmgen.formula.evaluation import evaluate
from glmgen.formula.tree import inputs
from glmgen.formula.values import as_column
from glmgen.inference.estimate import Estimate
from glmgen.inference.penalisation import Smooth, Variance
from glmgen.inference.typical import fitted_frame
from glmgen.solve.curvature.base import Curvature

# A standard deviation below this share of what one group's rows can resolve is 0.
_NEGLIGIBLE = 3e-3


class Placed(NamedTuple):
    """A smooth, with its penalties' `diagonals`; or a random term, with a row of `places` for each group.

    Attributes:
        labels: Of a random term: its parameter, its grouping and its effects.
    """

    name: str
    slot: int
    places: Any
    diagonals: Array | None
    labels: tuple[str, str, list[str]] = ("", "", [])

    def among(self, columns: Any) -> "Placed":
        """A smooth's straight part may be aliased, and is then left out."""
        if self.diagonals is None:
            return self._replace(places=np.searchsorted(columns, self.places))
        is_kept = np.isin(self.places, columns)
        return self._replace(
            places=np.searchsorted(columns, self.places[is_kept]), diagonals=self.diagonals[:, is_kept]
        )


def smooth_record(
    placed: Placed, columns: Any, beta: Array, curvature: Curvature, precision: Any, objective: Penalised
) -> Smooth:
    """Wood's (2013) test: Wald's, on as many leading components of the fitted curve as it has degrees of freedom."""
    own, size = placed.places, len(beta)
    inverse = curvature.solve(1.0 * (np.arange(size)[:, None] == own))
    covariance, lost = inverse[own], (precision @ inverse).T[:, own]
    edf = len(own) - lost.trace()
    wider = len(own) - np.einsum("ij,ij->", precision @ inverse, curvature.solve(precision[:, own].toarray()))
    rank = int(np.clip(np.ceil(wider - 0.05), 1, len(own)))
    model = objective.model.with_columns(np.isin(np.arange(size), own))
    gram = model.total(lambda part: part.assemble(0.0, np.eye(len(part.slices)))[1])
    sizes, vectors = np.linalg.eigh(gram)
    root = (vectors * np.sqrt(np.maximum(sizes, 0))).T
    sizes, vectors = np.linalg.eigh(root @ covariance @ root.T)
    statistic = float(((root @ beta[own]) @ vectors[:, -rank:]) ** 2 @ (1 / sizes[-rank:]))
    return Smooth(placed.name, int(columns[own[0]]), float(edf), (rank, statistic, float(chdtrc(rank, statistic))))


def variance_records(
    groups: Sequence[tuple[Placed, Any, Array]], covariances: Sequence[Array]
) -> tuple[tuple[Variance, ...], tuple[str, ...]]:
    """With Wald's limits for each log standard deviation, and remarks on those at an edge."""
    found, remarks = [], []
    for (placed, grouped, theta), covariance in zip(groups, covariances, strict=True):
        matrix, resolved = grouped.covariance(theta), grouped.covariance(np.arcsinh(1.0 * (grouped.start != 0)))
        sd, (parameter, group, names) = np.sqrt(matrix.diagonal()), placed.labels
        changes = [
            grouped.covariance(theta + step) - grouped.covariance(theta - step) for step in 1e-5 * np.eye(len(theta))
        ]
        slopes = np.array([change.diagonal() for change in changes]) / (4e-5 * sd**2)
        factors = np.exp(ndtri(0.975) * np.sqrt(np.einsum("ak,ab,bk->k", slopes, covariance, slopes)))
        is_zero = sd < _NEGLIGIBLE * np.sqrt(resolved.diagonal())
        remarks.append(f"{placed.name} has {len(placed.places):,} groups.")
        for k, name in enumerate(names):
            limits = (0.0, 0.0, np.nan) if is_zero[k] else (sd[k], sd[k] / factors[k], sd[k] * factors[k])
            correlations = np.where(is_zero[k] | is_zero[:k], np.nan, matrix[k, :k] / (sd[k] * sd[:k]))
            found.append(Variance(parameter, group, name, *map(float, limits), tuple(correlations.tolist())))  # type: ignore[call-arg, arg-type]
        if is_zero.any():
            remarks.append(
                f"In {placed.name}, the variance of {', '.join(np.array(names)[is_zero])} is estimated as 0."
            )
        elif np.linalg.svd(grouped.root(theta))[1].min() < _NEGLIGIBLE:
            remarks.append(f"In {placed.name}, the effects are estimated as perfectly correlated.")
    return tuple(found), tuple(remarks)


def warn_of_small_bases(estimate: Estimate) -> None:
    """A basis is too small if its scores still follow the variable. On Dask, if the penalty leaves nearly all of it."""
    rows, recipe = estimate.training, estimate.recipe
    assert rows is not None and estimate.penalty is not None
    for slot, term, span in (placed for placed in recipe.placed_terms if placed[1].role == "smooth"):
        edfs = [own.edf for own in estimate.penalty.smooths if span.start <= own.first < span.stop]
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

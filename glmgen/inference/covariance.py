"""The covariance of the coefficients: from either information, or a sandwich. None depends on the solver."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from glmgen.data.arrays import Array
from glmgen.data.order import check_order
from glmgen.data.rows import as_index, weighted
from glmgen.distributions.dispersion import for_the_mean
from glmgen.distributions.distribution import expected_base
from glmgen.errors import DataError, RankWarning, warn
from glmgen.expander import Categorical, Expansion
from glmgen.expander.subsets import is_too_wide
from glmgen.inference.estimate import Covariance, Estimate, Training
from glmgen.inputs.arguments import RowValues
from glmgen.model.features import has_kinks
from glmgen.solve.curvature.base import Curvature
from glmgen.solve.curvature.dense import Cholesky
from glmgen.solve.curvature.qr import factorise, in_basis
from glmgen.solve.kinks import with_spread_kinks

_INFORMATIONS, _SANDWICHES = ("observed", "expected"), ("HC0", "HC1")
# Cholesky's inverse keeps about seven digits down to here.
_LEAST_RCOND = 1e-9
_RCOND_TO_KEEP_ROOT = 1e-7


def default_kind(estimate: Estimate) -> str:
    """A density with a kink is seldom meant as the truth, as that of quantile regression is not."""
    return "HC0" if has_kinks(estimate.family) else _own_information(estimate)


def _own_information(estimate: Estimate) -> str:
    return "expected" if estimate.kind.is_classical else "observed"


def read_kind(estimate: Estimate, kind: str | None, is_clustered: bool) -> str:
    allowed = _SANDWICHES if is_clustered else (*_INFORMATIONS, *_SANDWICHES)
    if kind and kind not in allowed:
        raise DataError(f"kind must be one of {', '.join(map(repr, allowed))}, not {kind!r}")
    return kind or ("HC0" if is_clustered else default_kind(estimate))


def is_affordable(rows: Training) -> bool:
    """Whether to compute the default covariance without being asked."""
    return not is_too_wide(rows.whole, len(rows.beta))


def default_covariance(estimate: Estimate, rows: Training, at_hand: Curvature | None = None) -> Covariance:
    """The solver's last curvature is used if it is accurate enough."""
    if has_kinks(estimate.family):
        return Covariance(_sandwich(estimate, rows, "HC0", None))
    is_usable = at_hand is not None and at_hand.is_dense and at_hand.rcond >= _LEAST_RCOND
    curvature = at_hand if at_hand and is_usable else _information(estimate, rows, default_kind(estimate))
    if estimate.status == "converged" and not curvature.definite:
        warn(RankWarning("the information is singular, so there are no standard errors. Look for aliased columns."))
    root = None
    if curvature.basis is not None or curvature.rcond < _RCOND_TO_KEEP_ROOT:
        root = _padded(estimate, rows, curvature, curvature.root() * math.sqrt(_dispersion_ratio(estimate, rows)))
    return Covariance(_inverse(estimate, rows, curvature), root)


def covariance(estimate: Estimate, kind: str, cluster: RowValues) -> Array:
    rows = estimate.rows(f"the {kind} covariance") if cluster is None else estimate.local_rows("a clustered covariance")
    if kind in _INFORMATIONS:
        return _inverse(estimate, rows, _information(estimate, rows, kind))
    return _sandwich(estimate, rows, kind, None if cluster is None else _cluster_codes(rows, cluster))


def _sandwich(estimate: Estimate, rows: Training, kind: str, codes: NDArray[np.intp] | None) -> Array:
    bread = _information(estimate, rows, _own_information(estimate))
    matrix = bread.sandwich(_meat(rows, bread) if codes is None else _clustered_meat(rows, bread, codes))
    if kind == "HC1":
        matrix *= (estimate.nobs - (codes is not None)) / estimate.df_resid if estimate.df_resid > 0 else math.nan
    return _padded(estimate, rows, bread, (matrix + matrix.T) / 2)


def standard_errors(estimate: Estimate, matrix: Array) -> Array:
    errors = np.sqrt(np.abs(matrix.diagonal()))
    errors[estimate.at_edge] = np.nan
    return errors


def _information(estimate: Estimate, rows: Training, kind: str) -> Curvature:
    if kind == "expected":
        family = for_the_mean(estimate.family) if estimate.kind.is_classical else estimate.family
        objective = rows.objective.on(rows.model.replace(base=expected_base(family, rows.backend)))
    else:
        objective = with_spread_kinks(rows.objective, rows.beta)
    with np.errstate(all="ignore"):
        hessian = objective(rows.beta)[2]
        if not np.isfinite(hessian).all():
            return Cholesky(np.zeros_like(hessian))
        return factorise(objective, rows.beta, hessian, _LEAST_RCOND)


def _dispersion_ratio(estimate: Estimate, rows: Training) -> float:
    return (estimate.statistics["dispersion"] or 0.0) / rows.unit if estimate.kind.estimates_dispersion else 1.0


def _inverse(estimate: Estimate, rows: Training, curvature: Curvature) -> Array:
    matrix = curvature.solve(np.eye(len(rows.beta)))
    return _padded(estimate, rows, curvature, (matrix + matrix.T) * (_dispersion_ratio(estimate, rows) / 2))


def _padded(estimate: Estimate, rows: Training, curvature: Curvature, matrix: Array) -> Array:
    """With NaN for the aliased columns, and everywhere if the information gives no covariance."""
    if not curvature.definite and not estimate.at_edge:
        matrix = np.full_like(matrix, np.nan)
    if len(matrix) == len(rows.keep):
        return matrix
    full = np.full((len(rows.keep),) * 2, np.nan)
    full[np.ix_(rows.keep, rows.keep)] = matrix
    return full


def _scores(part: Expansion, beta: Array, bread: Curvature) -> Iterator[tuple[Expansion, Array]]:
    """Blocks of rows in the bread's basis, weighted by their counts alone, with the scores of one observation each."""
    for block, twin in in_basis(part, bread.basis):
        yield twin.replace(precision=None), weighted(block.data.precision, block.rows(beta, 1)[1])


def _meat(rows: Training, bread: Curvature) -> Array:
    beta = rows.beta

    def outer_products(part: Expansion) -> Array:
        return np.sum(
            [X.assemble(0.0, g[:, :, None] * g[:, None, :])[1] for X, g in _scores(part, beta, bread)], axis=0
        )

    return rows.model.total(outer_products)


def _clustered_meat(rows: Training, bread: Curvature, codes: NDArray[np.intp]) -> Array:
    """Of the scores summed within each of G clusters, times G / (G - 1). `codes` are for all the rows given."""
    n_clusters, data = int(codes.max()) + 1, rows.model.in_memory.data

    def cluster_sums(part: Expansion) -> Array:
        sums = np.zeros((n_clusters, part.size))
        for block, g in _scores(part, rows.beta, bread):
            groups = Categorical(codes[as_index(block.data.numbers)], n_clusters)
            sums += np.hstack(
                [groups.cross(X, column) for X, column in zip(block.designs, block.weighted(g).T, strict=True)]
            )
        return sums

    if (count := np.count_nonzero(np.bincount(codes[as_index(data.numbers)], data.observations))) < 2:
        raise DataError("a clustered covariance needs at least two clusters")
    sums = rows.model.total(cluster_sums)
    return sums.T @ sums * (count / (count - 1))


def _cluster_codes(rows: Training, clusters: RowValues) -> NDArray[np.intp]:
    from glmgen.data.reading import read_column

    fitted, index = as_index(rows.model.in_memory.data.numbers), None if rows.frame is None else rows.frame.index
    if not isinstance(clusters, str):
        column = read_column(clusters, "cluster")
    elif rows.frame is None:
        raise DataError("this fit holds no data frame, so give cluster= an array with a label for each row")
    else:
        column = rows.frame[clusters]
    if len(column) not in (rows.n_given, rows.model.n_rows):
        raise DataError(f"cluster has {len(column)} labels, but the fit has {rows.model.n_rows} rows")
    check_order(index if index is None or len(column) == rows.n_given else index[fitted], clusters, "cluster")
    labels = (column.take(fitted) if len(column) == rows.n_given else column).as_factor()
    if labels.missing is not None:
        raise DataError(f"cluster is missing in {np.count_nonzero(labels.missing)} of the fitted rows")
    codes = np.zeros(rows.n_given, np.intp)
    codes[fitted] = labels.values
    return codes

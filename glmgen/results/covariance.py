"""The covariance of the coefficients: from either information, or a sandwich. None depends on the solver."""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from glmgen.errors import DataError
from glmgen.expander import Categorical, Expansion
from glmgen.expander.arrays import Array
from glmgen.kernels.compile import compile
from glmgen.kernels.distribution import distribution
from glmgen.kernels.scoring import scoring_kernel
from glmgen.model.family import Family
from glmgen.results.training import Training
from glmgen.solve.linear import Cholesky, Curvature
from glmgen.solve.orthogonal import QR, factorise, in_basis
from glmgen.solve.parts import counted, row_weights

# Cholesky's inverse keeps about seven digits down to here.
_LEAST_RCOND = 1e-9
_CLUSTER = " cluster"


def scoring_base(family: Family, backend: str) -> Any:
    """A base function with E[h] in place of h: compiled where there is a closed form, else summed or integrated."""
    return scoring_kernel(family, backend) or partial(_scoring_numerically, family, compile(family, backend))


def _scoring_numerically(family: Family, kernel: Any, u: Array, y: Array, known: Any, order: int) -> tuple[Any, ...]:
    u = u.reshape(len(u), -1)
    f, g, _ = kernel(u, y, known, min(order, 1))
    return f, g, distribution(family).expected_hessian(u, known) if order == 2 else None


def information(family: Family, rows: Training, expected: bool, at_hand: Curvature | None = None) -> Curvature:
    """The factorised information, which is the solver's last one if that is accurate enough."""
    if not expected and isinstance(at_hand, Cholesky | QR) and at_hand.rcond >= _LEAST_RCOND:
        return at_hand
    model = rows.model
    if expected:
        model = model.replace(base=scoring_base(family, model.base.backend))  # type: ignore[attr-defined]
    objective = rows.objective(model)
    with np.errstate(all="ignore"):
        hessian = objective(rows.beta)[2]
        if not np.isfinite(hessian).all():
            return Cholesky(np.zeros_like(hessian))
        return factorise(objective, rows.beta, hessian, _LEAST_RCOND)


def inverse(curvature: Curvature, size: int) -> Array:
    matrix = curvature.solve(np.eye(size))
    return (matrix + matrix.T) / 2


def sandwich(rows: Training, bread: Curvature, clusters: Any = None) -> Array:
    """HC0; or, with each row's cluster, its clustered form times G / (G - 1)."""
    R, beta = bread.basis, rows.beta

    def scores(part: Expansion) -> Any:
        return ((block, twin, block.rows(beta, 1)[1]) for block, twin in in_basis(part, R))

    def outer_products(part: Expansion) -> Array:
        return sum(twin.assemble(0.0, g[:, :, None] * g[:, None, :])[1] for _, twin, g in scores(part))

    def cluster_sums(part: Expansion) -> Array:
        sums = np.zeros((n_clusters, 1 + part.size))
        for block, twin, g in scores(part):
            groups, g = Categorical(block.known[_CLUSTER].astype(np.int64), n_clusters), counted(block, g)
            crossed = [groups.cross(design, column) for design, column in zip(twin.designs, g.T, strict=True)]
            sums += np.hstack([groups.rmatvec(row_weights(block))[:, None], *crossed])
        return sums

    if clusters is None:
        meat = rows.by_observation().total(outer_products)
    else:
        codes = _cluster_codes(rows, clusters)
        n_clusters = int(codes.max()) + 1
        sums = rows.by_observation(**{_CLUSTER: codes}).total(cluster_sums)
        if (count := np.count_nonzero(sums[:, 0])) < 2:
            raise DataError("a clustered covariance needs at least two clusters")
        meat = sums[:, 1:].T @ sums[:, 1:] * (count / (count - 1))
    if not isinstance(bread, QR):
        return bread.solve(bread.solve(meat).T)
    rotated = bread.rotated.solve(bread.rotated.solve(meat).T)
    return solve_triangular(bread.basis, solve_triangular(bread.basis, rotated).T)


def _cluster_codes(rows: Training, clusters: Any) -> Any:
    from glmgen.results.frames import as_column, as_labels

    if rows.model.in_memory is not rows.model:
        raise DataError("a clustered covariance needs the training rows in memory, but they are in Dask's partitions")
    if isinstance(clusters, str):
        if rows.frame is None or not rows.frame.names:
            raise DataError("this fit holds no data frame, so give cluster= an array with a label for each row")
        labels = rows.frame[clusters]
    else:
        labels = as_column(clusters, "cluster")
    if rows.used is not None and len(labels) == len(rows.used):
        labels = labels[rows.used]
    if len(labels) != rows.model.n_rows:
        raise DataError(f"cluster has {len(labels)} labels, but the fit has {rows.model.n_rows} rows")
    codes = as_labels(labels).codes
    if codes.min() < 0:
        raise DataError(f"cluster is missing in {np.count_nonzero(codes < 0)} of the fitted rows")
    return codes

"""Designs as users have them: our whole pass against tabmat's three products, which leave out the base function."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse
import tabmat
from sklearn.linear_model import LogisticRegression

import glmgen as gg
from benchmarks.timing import best_time, duration, print_table, ratio
from benchmarks.workloads import Array, claims, design, response
from glmgen.expander import Categorical, Stacked
from glmgen.expander.matrices import as_design, expansion


def random_sparse(n: int, width: int, density: float) -> Any:
    return sparse.random_array((n, width), density=density, format="csr", rng=np.random.default_rng(0))


def cases() -> Iterator[tuple[str, Any, Any]]:
    """A name, our design and tabmat's."""
    X = design(1_000_000, 50)[0]
    for name, matrix in [("row-major", X), ("column-major", np.asfortranarray(X)), ("float32", X.astype(np.float32))]:
        yield f"1,000,000 × 50, {name}", matrix, tabmat.DenseMatrix(matrix)
    frame = pd.DataFrame(X)
    yield "1,000,000 × 50, data frame", frame, tabmat.from_df(frame)
    frame = claims(600_000)[0].drop(columns="y")
    factors = [Categorical(frame[name].cat.codes, len(frame[name].cat.categories)) for name in frame.columns[1:]]
    yield "600,000 rows, 8 factors and a number", Stacked([as_design(frame["age"]), *factors]), tabmat.from_df(frame)
    for density in (0.01, 0.05, 0.25):
        matrix = random_sparse(2000, 1000, density)
        yield f"2,000 × 1,000 at {density:.0%}", matrix, tabmat.SparseMatrix(matrix.tocsc())


def products(matrix: Any, beta: Array, weights: Array) -> None:
    matrix.matvec(beta), matrix.transpose_matvec(weights), matrix.sandwich(weights)


def measure_passes() -> Iterator[list[str]]:
    for name, ours, theirs in cases():
        n, width = theirs.shape
        model = expansion(gg.compile("bernoulli"), [ours], np.arange(n) % 2)
        beta, weights = np.zeros(width, theirs.dtype), np.full(n, 0.25, theirs.dtype)
        seconds, peer = best_time(partial(model, beta)), best_time(partial(products, theirs, beta, weights))
        yield [name, duration(seconds), duration(peer), ratio(peer / seconds)]


def measure_wide() -> Iterator[list[str]]:
    X = random_sparse(1_000_000, 10_000, 0.001)
    beta = np.random.default_rng(2).normal(size=X.shape[1]) / 2
    y = response("bernoulli", X @ beta)
    model = expansion(gg.compile("bernoulli"), [X], y)
    operator, h = model.hessian_operator(beta), model.rows(beta)[2].ravel()
    seconds, peer = best_time(lambda: operator @ beta), best_time(lambda: X.T @ (h * (X @ beta)))
    yield ["Hessian times a vector", duration(seconds), f"SciPy, {duration(peer)}", ratio(peer / seconds)]

    ours = partial(gg.fit_matrix, "bernoulli", X, y)
    coef, peers = ours().coef, []
    for solver in ("newton-cg", "lbfgs"):
        # A standard error is about 0.13, so this is the agreement that whole fits ask of their peers.
        estimators = (
            LogisticRegression(C=np.inf, fit_intercept=False, solver=solver, tol=10.0**-k) for k in range(4, 12)
        )
        loosest = next(each for each in estimators if np.abs(each.fit(X, y).coef_[0] - coef).max() < 1.3e-3)
        peers.append((best_time(partial(loosest.fit, X, y)), solver))
    seconds, (peer, solver) = best_time(ours), min(peers)
    yield [
        "logistic coefficients",
        duration(seconds),
        f"scikit-learn {solver}, {duration(peer)}",
        ratio(peer / seconds),
    ]


def run() -> None:
    print_table("One logistic pass, by design", ["design", "glmgen", "tabmat", "gain"], measure_passes())
    print_table("Sparse, 1,000,000 × 10,000 at 0.1%", ["task", "glmgen", "peer", "gain"], measure_wide())

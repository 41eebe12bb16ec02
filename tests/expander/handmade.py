"""A two-slot model written by hand, its dense textbook expansion, and a design of every kind.

The model is normal with mean u0 and log variance u1; the known k only enters the data-only constant.
"""

from functools import cache

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from glmgen.expander import Categorical, Columns, Intercept, Stacked
from glmgen.expander.matrices import as_design, expansion
from glmgen.runtime.kernel import Kernel

C_SOURCE = """
#include <math.h>
#include <stddef.h>
void glmgen_block(size_t n, int mode, const double *const *in, double *const *out) {
    for (size_t i = 0; i < n; i++) {
        if (mode == 3) { out[0][i] = -in[3][i]; continue; }
        double r = in[2][i] - in[0][i], p = exp(-in[1][i]);
        out[0][i] = -(r * r * p + in[1][i]) / 2;
        if (mode > 0) out[1][i] = r * p, out[2][i] = (r * r * p - 1) / 2;
        if (mode > 1) out[3][i] = -p, out[4][i] = -r * p, out[5][i] = -r * r * p / 2;
    }
}
size_t glmgen_rows(size_t n, int order, const double *u, const double *const *data, double *f, double *g, double *h) {
    for (size_t i = 0; i < n; i++) {
        double v[6];
        const double *in[] = {u + 2 * i, u + 2 * i + 1, data[0] + i, data[1] + i};
        glmgen_block(1, 2, in, (double *[]){v, v + 1, v + 2, v + 3, v + 4, v + 5});
        f[i] = v[0] - data[1][i];
        if (order > 0) g[2 * i] = v[1], g[2 * i + 1] = v[2];
        if (order > 1) h[4 * i] = v[3], h[4 * i + 1] = h[4 * i + 2] = v[4], h[4 * i + 3] = v[5];
    }
    return n;
}
"""


def normal_base(u, y, known=None, order=2):
    r, p = y - u[:, 0], np.exp(-u[:, 1])
    h = np.array([[-p, -r * p], [-r * p, -r * r * p / 2]]).transpose(2, 0, 1)
    return -(r * r * p + u[:, 1]) / 2 - known["k"], np.stack([r * p, (r * r * p - 1) / 2], axis=1), h


@cache
def normal_kernel():
    return Kernel("normal", "c", C_SOURCE, 2, ["k"])


def textbook(matrices, y, k, weights, offsets, beta):
    """(L, gradient, Hessian) by the definition, on dense matrices."""
    parts = np.split(beta, [matrices[0].shape[1]])
    u = np.stack([X @ b + offset for X, b, offset in zip(matrices, parts, offsets, strict=True)], axis=1)
    f, g, h = normal_base(u, y, {"k": k})
    gradient = np.concatenate([X.T @ (weights * g[:, j]) for j, X in enumerate(matrices)])
    blocks = [[(X.T * weights * h[:, j, i]) @ Z for i, Z in enumerate(matrices)] for j, X in enumerate(matrices)]
    return weights @ f, gradient, np.block(blocks)


def every_design(n, seed=0):
    """Name -> (a design as a user has it, the same as a dense matrix of doubles)."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 29))
    single, whole = X.astype(np.float32), rng.integers(-3, 4, (n, 3))
    thin = X * (rng.random(X.shape) < 0.2)
    codes, values = rng.integers(-1, 6, n), rng.normal(size=n)
    indicators = 1.0 * (codes[:, None] == np.arange(6))
    frame = pd.DataFrame({"a": X[:, 0], "b": single[:, 1], "c": whole[:, 0], "d": X[:, 2] > 0})
    long_indices = sparse.csr_array(thin.astype(np.float32))
    long_indices.indices, long_indices.indptr = np.int64(long_indices.indices), np.int64(long_indices.indptr)
    twice = sparse.csr_array((np.tile([1.0, 2, 4], n), np.tile([2, 0, 2], n), 3 * np.arange(n + 1)), shape=(n, 3))
    plain = {
        "row-major": X,
        "narrow": X[:, :3].copy(),
        "some columns": X[:, 2:12],
        "column-major": np.asfortranarray(X),
        "strided": np.repeat(X, 2, axis=0)[::2, ::2],
        "reversed": X[::-1, ::-1],
        "float32": single,
        "integers": whole,
        "big-endian": X[:, :4].astype(">f8"),
        "no columns": X[:, :0],
    }
    designs = {name: (matrix, matrix.astype(float)) for name, matrix in plain.items()} | {
        "frame": (frame, frame.to_numpy(float)),
        "columns": (Columns([X[:, 0], np.int16(whole[:, 1])]), np.c_[X[:, 0], whole[:, 1]]),
        "intercept": (Intercept(n), np.ones((n, 1))),
        "factor": (Categorical(codes.astype(np.int8), 6), indicators),
        "factor by number": (Categorical(codes[::-1], 6, values), indicators[::-1] * values[:, None]),
        "csr": (sparse.csr_matrix(thin), thin),
        "csc": (sparse.csc_array(thin), thin),
        "csr of long indices": (long_indices, long_indices.toarray().astype(float)),
        "csr with repeats": (twice, np.tile([2.0, 0, 5], (n, 1))),
    }
    parts = [designs[name] for name in ("factor", "intercept", "csr", "some columns", "factor by number", "csc")]
    designs["stacked"] = (Stacked([as_design(part[0]) for part in parts]), np.hstack([part[1] for part in parts]))
    return designs


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-12 * (1 + np.abs(expected).max(initial=0)))


def check_expansion(base, first, second):
    """Everything that an expansion of two designs computes agrees with the textbook."""
    designs, matrices = zip(first, second, strict=True)
    n, rng = len(matrices[0]), np.random.default_rng(1)
    y, k, offset = rng.normal(size=(3, n))
    weights = rng.integers(0, 3, n) * 0.7
    model = expansion(base, designs, y, known={"k": k}, counts=weights, offsets=[offset, 0.25])
    beta, vector = rng.normal(size=(2, model.size)) / 20
    expected = textbook(matrices, y, k, weights, [offset, 0.25], beta)
    for order in range(3):
        results = model(beta, order)
        for rank in range(order + 1):
            assert_close(results[rank], expected[rank])
        assert all(result is None for result in results[order + 1 :])
    assert np.array_equal(results[2], results[2].T)
    assert_close(model.predictors(beta)[:, 0], matrices[0] @ beta[model.slices[0]] + offset)
    for actual, wanted in zip(model.assemble(*model.rows(beta)[1:]), expected[1:], strict=True):
        assert_close(actual, wanted)
    operator = model.hessian_operator(beta)
    assert_close(operator @ vector, expected[2] @ vector)
    assert_close(operator.diagonal(), expected[2].diagonal())


def check_every_design(n):
    designs = every_design(n)
    for design in designs.values():
        check_expansion(normal_kernel(), design, designs["stacked"])

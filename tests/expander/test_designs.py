"""One suite for every kind of design."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sparse
from handmade import assert_close, every_design

from glmgen import DataError
from glmgen.expander import Categorical, Columns, Stacked
from glmgen.expander.matrices import as_design

N = 203
DESIGNS = every_design(N)


@pytest.fixture(params=DESIGNS)
def case(request):
    given, matrix = DESIGNS[request.param]
    return as_design(given), matrix


def test_products(case):
    design, X = case
    rng = np.random.default_rng(0)
    b, w = rng.normal(size=X.shape[1]), rng.normal(size=N)
    other, Z = DESIGNS["stacked"]
    assert design.shape == X.shape
    assert_close(design.matvec(b), X @ b)
    assert_close(design.rmatvec(w), X.T @ w)
    assert_close(design.cross(other, w), (X.T * w) @ Z)
    assert_close(design.cross(design), X.T @ X)
    assert_close(design.squares(w), w @ X**2)


@pytest.mark.parametrize("rows", [slice(5, None, 3), np.array([7, 0, 7]), np.arange(N) % 2 == 0, slice(0)])
def test_take(case, rows):
    design, X = case
    assert np.array_equal(design.take(rows).dense_rows(0, N), X[rows])


def test_select(case):
    design, X = case
    numbers = np.arange(X.shape[1])
    for columns in ([], numbers[1:], numbers[::-2], np.repeat(numbers, 2), numbers % 3 != 1):
        assert np.array_equal(design.select(columns).dense_rows(3, 50), X[3:50, columns])


def test_pickle(case):
    design, X = case
    assert np.array_equal(pickle.loads(pickle.dumps(design)).dense_rows(0, N), X)


@pytest.mark.parametrize("name", ["row-major", "column-major", "strided", "reversed", "float32", "csr"])
def test_matrices_are_read_in_place(name):
    given = DESIGNS[name][0]
    assert np.shares_memory(as_design(given).pieces()[0].values, given.data if name == "csr" else given)


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_are_read_in_place(library):
    frame = library.DataFrame({"a": np.arange(4.0), "b": np.arange(4)})
    for piece, name in zip(as_design(frame).pieces(), "ab", strict=True):
        assert np.shares_memory(piece.values, frame[name].to_numpy())


@pytest.mark.parametrize("store", [np.asarray, pd.DataFrame, sparse.csc_array, np.ma.masked_invalid])
def test_the_first_value_that_is_not_finite_is_found(store):
    X = np.ones((40_000, 3))
    assert as_design(store(X)).first_nonfinite() is None
    X[30_000, 2], X[35_000, 0] = np.inf, np.nan
    assert as_design(store(X)).first_nonfinite() == (30_000, 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: as_design(np.ones((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (lambda: as_design(np.ones((2, 2), complex)), "real numbers"),
        (lambda: as_design(pd.DataFrame({"town": ["a", "b"]})), "'town'"),
        (lambda: as_design(sparse.csr_array(([1.0], [5], [0, 1]), shape=(1, 2))), "malformed"),
        (lambda: Categorical([0, 3], 3), r"-1\.\.2"),
        (lambda: Categorical([0.5], 3), "integers"),
        (lambda: Categorical([0, 1], 2, [1.0]), "2 codes"),
        (lambda: Columns([[1, 2], [3]]), "one length"),
        (lambda: Stacked([as_design(np.ones(2)), as_design(np.ones(3))]), "same number of rows"),
    ],
)
def test_bad_designs_are_refused(make, message):
    with pytest.raises(DataError, match=message):
        make()

"""Fits on a real cluster of two processes equal local ones."""

import os
import pickle
import signal
from itertools import pairwise

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from samples import mixed

import glmgen as gg

pytestmark = pytest.mark.slow

CUTS = (0, 2500, 2500, 2510, 6000, 9000)


@pytest.fixture(scope="module", autouse=True)
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(processes=True, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def data():
    """The first partition lacks the reference level, the second is empty, and the third has no complete row."""
    data = mixed(9000).sort_values("g", ascending=False, ignore_index=True)
    data.loc[2500:2509, "x"] = np.nan
    data.loc[::97, "x"] = np.nan
    return data.assign(answer=np.where(data.event == 1, "yes", "no"))


def partitioned(data, load=lambda part: part):
    parts = [dask.delayed(load)(data.iloc[start:stop]) for start, stop in pairwise(CUTS)]
    return dd.from_delayed(parts, meta=data.iloc[:0], verify_meta=False)


def assert_same(found, local):
    assert (found.names, found.nobs, found.n_dropped, found.status) == (
        local.names,
        local.nobs,
        local.n_dropped,
        local.status,
    )
    for key in ("coef", "stderr", "loglik"):
        assert_allclose(getattr(found, key), getattr(local, key), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    ("family", "formula", "options"),
    [
        ("poisson", "count ~ x*g + C(w) + offset(log(exposure))", {"freq_weights": "w"}),
        ("bernoulli", "answer ~ scale(x) + poly(z, 2) + C(g, contr.sum)", {"prior": gg.NormalPrior(0, 1)}),
        ("gaussian", "real ~ bs(x, knots=[-1, 0, 1]) + center(np.exp(standardize(z)))", {"formulas": "~ z + h"}),
        ("gaussian", "real - mean(real) ~ I((x - x.min()) / x.std()) + ns(z, knots=[2]) + C(w % 2):g", {}),
        ("binomial", "cbind(event, w) ~ sqrt(z) + factor(h)", {}),
        ("poisson", "count ~ x + g", {"method": "lbfgs"}),
        ("poisson", "count ~ x + g", {"method": "irls", "linear_solver": "qr"}),
    ],
)
def test_fit_equals_the_local_fit(data, family, formula, options):
    found, local = (gg.fit(family, formula, frame, **options) for frame in (partitioned(data), data))
    assert_same(found, local)
    assert_allclose(found.predict(data, "parameters"), local.predict(data, "parameters"), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("family", "response"), [("gaussian", "real"), ("binomial", "share"), ("quasipoisson", "count")]
)
def test_glm_equals_the_local_fit(data, family, response):
    found, local = (
        gg.glm(f"{response} ~ x + g", frame, family=family, weights="w") for frame in (partitioned(data), data)
    )
    assert_same(found, local)
    for key in ("deviance", "null_deviance", "dispersion"):
        assert getattr(found, key) == pytest.approx(getattr(local, key), rel=1e-8)
    assert_allclose(found.cov("HC1"), local.cov("HC1"), rtol=1e-7)


def test_parquet_a_series_as_offset_and_lazy_predictions(data, tmp_path):
    partitioned(data).to_parquet(tmp_path / "rows")
    frame = dd.read_parquet(tmp_path / "rows")
    found = gg.fit("poisson", "count ~ x + g", frame, offset=np.log(frame.exposure))
    local = gg.fit("poisson", "count ~ x + g", data, offset=np.log(data.exposure))
    assert_same(found, local)
    lazy = found.predict(frame, offset=0.5, stderr=True)
    for ours, theirs in zip(dask.compute(*lazy), local.predict(data, offset=0.5, stderr=True), strict=True):
        assert_allclose(ours, theirs, rtol=1e-7)
    found.save(tmp_path / "model.json")
    assert_allclose(gg.load(tmp_path / "model.json").coef, local.coef, rtol=1e-8)
    with pytest.raises(gg.DataError, match="partitions"):
        found.residuals()


def test_aliasing_and_separation_are_found_across_partitions(data):
    data = data.assign(twin=2 * data.x, count=data["count"].where(data.g != "c", 0))
    with pytest.warns(gg.RankWarning, match="twin"), pytest.warns(gg.SeparationWarning, match=r"g\[T.c\]"):
        found = gg.fit("poisson", "count ~ x + twin + g", partitioned(data))
    assert found.status == "separated"


def test_arrays(data):
    rows = data.dropna()
    X, y, w = np.c_[np.ones(len(rows)), rows.x, rows.z], rows["count"].to_numpy(), rows.w.to_numpy()
    lazy_X, lazy_y = da.from_array(X, ((3000, 0, len(X) - 3000), 2)), da.from_array(y, 1700)
    found = gg.fit_matrix("poisson", lazy_X, lazy_y, freq_weights=w, offset=0.1)
    local = gg.fit_matrix("poisson", X, y, freq_weights=w, offset=0.1)
    assert_same(found, local)
    assert_allclose(found.predict(lazy_X).compute(), local.predict(X), rtol=1e-8)
    frame = dd.from_pandas(rows[["x", "z", "count"]], npartitions=3)
    assert_same(
        gg.fit_matrix("poisson", frame[["x", "z"]], frame["count"]), gg.fit_matrix("poisson", rows[["x", "z"]], y)
    )
    for base in ("poisson", gg.compile("poisson")):
        ours, theirs = gg.expand(base, lazy_X, lazy_y), gg.expand(base, X, y)
        for got, want in zip(ours(local.coef), theirs(local.coef), strict=True):
            assert_allclose(got, want, rtol=1e-10)
        assert_allclose(
            gg.maximize(ours + gg.NormalPrior()).coef, gg.maximize(theirs + gg.NormalPrior()).coef, rtol=1e-8
        )
    assert gg.expand("poisson", lazy_X, lazy_y).concavity().strict


@pytest.mark.parametrize("term", ["bs(x, df=6)", "I(x - x.median())", "lag(x)", "cr(z, df=4)"])
def test_a_transform_that_cannot_be_settled_is_refused_by_name(data, term):
    with pytest.raises(gg.DataError) as refusal:
        gg.fit("poisson", f"count ~ {term}", partitioned(data))
    assert term in str(refusal.value)


@pytest.mark.parametrize(("column", "value"), [("count", -1), ("z", np.inf), ("w", -2)])
def test_a_bad_value_is_named_by_its_row_in_the_whole_frame(data, column, value):
    data = data.copy()
    data.loc[7001, column] = value
    with pytest.raises(gg.DataError, match="row 7001"):
        gg.fit("poisson", "count ~ x + z", partitioned(data), freq_weights="w")


def test_a_kernel_travels_as_its_declaration():
    kernel = gg.compile("poisson")
    assert kernel.source[-200:].encode() not in pickle.dumps(kernel)
    assert pickle.loads(pickle.dumps(kernel)).source == kernel.source


def test_a_worker_is_killed_during_the_fit(client, data, tmp_path):
    def load(part):
        """The first partition's fourth reading is in the first pass of Newton's method."""
        if len(part) and part.index[0] == 0:
            with open(tmp_path / "readers", "a") as readers:
                print(os.getpid(), file=readers)
            if len((tmp_path / "readers").read_text().split()) == 4:
                os.kill(os.getpid(), signal.SIGKILL)
        return part

    found = gg.fit("poisson", "count ~ x + g", partitioned(data, load))
    readers = (tmp_path / "readers").read_text().split()
    assert len(readers) > 5
    assert int(readers[3]) not in client.run(os.getpid).values()
    assert_same(found, gg.fit("poisson", "count ~ x + g", data))


@pytest.fixture(params=["threads", "synchronous"])
def shuffled(request):
    """A shuffle on disk gives its rows in another order each time that it is run."""
    rows = mixed(3000).assign(one=1.0, id=np.arange(3000))
    with dask.config.set(scheduler=request.param):
        yield rows, dd.from_pandas(rows, npartitions=4).shuffle("id", shuffle_method="disk")


def test_arguments_from_one_frame_stay_in_the_same_rows(shuffled):
    rows, frame = shuffled
    for each in (frame, frame.reset_index(drop=True), frame.categorize(["g"])):
        found = gg.fit_matrix("poisson", each[["one", "x"]], each["count"], offset=np.log(each.exposure))
        assert_same(found, gg.fit_matrix("poisson", rows[["one", "x"]], rows["count"], offset=np.log(rows.exposure)))
        assert_same(gg.glm("real ~ x + h", each, weights=2 * each.z), gg.glm("real ~ x + h", rows, weights=2 * rows.z))


def test_other_arguments_are_aligned_or_refused(shuffled):
    rows, frame = shuffled
    plain, local = dd.from_pandas(rows, npartitions=4), gg.glm("real ~ x", rows, weights="z")
    assert_same(gg.glm("real ~ x", plain, weights=dd.from_pandas(rows.z, npartitions=7)), local)
    assert_same(gg.glm("real ~ x", frame, weights=plain.shuffle("id", shuffle_method="disk").z), local)
    for refused in (
        lambda: gg.glm("real ~ x", frame, weights=plain.z),
        lambda: gg.glm("real ~ x", plain, weights=dd.from_pandas(rows.z[5:], npartitions=4)),
        lambda: gg.fit_matrix("poisson", frame[["one", "x"]], rows["count"].to_numpy()),
        lambda: gg.fit_matrix("poisson", frame[["one", "x"]].to_dask_array(), frame["count"].to_dask_array()),
    ):
        with pytest.raises(gg.DataError, match="columns of one frame"):
            refused()


def test_only_the_cells_of_all_partitions_get_columns(data):
    cell = np.arange(len(data)) // 150
    data = data.assign(a=cell, b=cell * 7 % 60)
    with pytest.warns(gg.RankWarning, match="no rows"):
        found, local = (gg.fit("poisson", "count ~ 0 + x + C(a):C(b)", frame) for frame in (partitioned(data), data))
    assert_same(found, local)


def test_a_pickle_keeps_its_partitions(data):
    found = gg.glm("real ~ x + g", partitioned(data), weights="w")
    assert_allclose(pickle.loads(pickle.dumps(found)).cov("HC1"), found.cov("HC1"))

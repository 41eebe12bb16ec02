import pickle

import lightgbm
import numpy as np
import pytest
import sympy as sp
import xgboost
from numpy.testing import assert_allclose
from samples import mixed
from scipy import stats

import glmgen as gg

DATA = mixed(1000)
X, Y, WEIGHTS = DATA[["x", "z"]].to_numpy(), DATA["count"].to_numpy(), DATA.w.to_numpy(float)
SAFEGUARD = 0.7


def test_poisson_matches_xgboosts_own():
    loss = gg.boosting.for_xgboost("poisson", damping=np.exp(SAFEGUARD))
    rows, start, history = xgboost.DMatrix(X, Y, weight=WEIGHTS), loss.start(Y, WEIGHTS), {}
    assert start == pytest.approx(np.log(np.average(Y, weights=WEIGHTS)))
    shared = {"max_depth": 3, "max_delta_step": SAFEGUARD, "nthread": 1}
    theirs = xgboost.train(shared | {"objective": "count:poisson", "base_score": np.exp(start)}, rows, 20).predict(rows)
    ours = xgboost.train(
        shared | {"base_score": start, "disable_default_eval_metric": True}, rows, 20, obj=loss.objective,
        custom_metric=loss.metric, evals=[(rows, "train")], evals_result=history, verbose_eval=False,
    )  # fmt: skip
    assert_allclose(loss.mean(ours.predict(rows, output_margin=True)), theirs, rtol=1e-4)
    expected = -np.average(stats.poisson.logpmf(Y, theirs), weights=WEIGHTS)
    assert history["train"]["neg_loglik"][-1] == pytest.approx(expected, rel=1e-5)

    wrapped = xgboost.XGBRegressor(
        objective=loss.objective, eval_metric=loss.metric, n_estimators=20, base_score=start, **shared
    )
    wrapped.fit(X, Y, sample_weight=WEIGHTS, eval_set=[(X, Y)], verbose=False)
    assert_allclose(loss.mean(pickle.loads(pickle.dumps(wrapped)).predict(X)), theirs, rtol=1e-4)


def test_poisson_matches_lightgbms_own():
    loss = gg.boosting.for_lightgbm("poisson", damping=np.exp(SAFEGUARD))
    start, shared, history = loss.start(Y, WEIGHTS), {"num_leaves": 7, "verbose": -1, "num_threads": 1}, {}
    own = shared | {"objective": "poisson", "poisson_max_delta_step": SAFEGUARD}
    theirs = lightgbm.train(own, lightgbm.Dataset(X, Y, weight=WEIGHTS), 20).predict(X)
    rows = lightgbm.Dataset(X, Y, weight=WEIGHTS, init_score=np.full(len(Y), start))
    recorder = lightgbm.record_evaluation(history)
    ours = lightgbm.train(
        shared | {"objective": loss.objective}, rows, 20, [rows], feval=loss.metric, callbacks=[recorder]
    )
    assert_allclose(loss.mean(start + ours.predict(X)), theirs, rtol=1e-5)
    expected = -np.average(stats.poisson.logpmf(Y, theirs), weights=WEIGHTS)
    assert history["training"]["neg_loglik"][-1] == pytest.approx(expected, rel=1e-6)

    wrapped = lightgbm.LGBMRegressor(objective=loss.objective, n_estimators=20, **shared)
    wrapped.fit(X, Y, sample_weight=WEIGHTS, init_score=np.full(len(Y), start))
    assert_allclose(loss.mean(start + wrapped.booster_.predict(X)), theirs, rtol=1e-5)


def test_a_family_that_is_not_concave_gets_a_positive_curvature_and_learns():
    y, m, s = sp.symbols("y m s")
    density = s / (sp.pi * (s**2 + (y - m) ** 2))
    cauchy = gg.Family(
        "cauchy", density=density, response=y, support="real", links={m: "identity"}, known={s: "positive"}
    )
    loss, truth = gg.boosting.for_xgboost(cauchy, known={"s": 0.3}), np.sin(X[:, 0])
    noisy = truth + 0.3 * np.random.default_rng(0).standard_cauchy(len(X))
    assert (gg.compile(cauchy)(np.zeros(len(X)), noisy, {"s": 0.3})[2] > 0).any()
    assert (loss.objective(noisy, np.zeros(len(X)))[1] > 0).all()
    rows = xgboost.DMatrix(X, noisy)
    model = xgboost.train({"max_depth": 2, "base_score": loss.start(noisy), "nthread": 1}, rows, 40, obj=loss.objective)
    assert np.abs(model.predict(rows) - truth).mean() < 0.1


def test_mistakes_are_named():
    with pytest.raises(gg.DataError, match="one score"):
        gg.boosting.for_xgboost("gaussian")
    with pytest.raises(gg.DataError, match="outside the support"):
        gg.boosting.for_lightgbm("poisson").objective([0.5], [0.0])
    with pytest.raises(gg.DataError, match="outside the range"):
        gg.boosting.for_lightgbm(gg.families.poisson("identity")).objective([1.0], [-1.0])


@pytest.mark.parametrize("y", [50 * Y, (Y > 6) * 1.0])
def test_a_start_that_is_far_off_is_remarked_on(y):
    loss = gg.boosting.for_lightgbm("poisson")
    model = lightgbm.LGBMRegressor(objective=loss.objective, n_estimators=5, n_jobs=1, verbose=-1)
    with pytest.warns(gg.GlmgenWarning, match="loss.start"):
        model.fit(X, y)
    model.fit(X, y, init_score=np.full(len(y), loss.start(y)))


def test_the_training_rows_known_values_serve_no_other_set():
    loss, k = gg.boosting.for_lightgbm("binomial", known={"n": WEIGHTS + 4}), (DATA.share * WEIGHTS).round()
    training, other = (
        lightgbm.Dataset(X, labels, init_score=np.full(len(k), loss.start(k))) for labels in (k, k[::-1])
    )
    options = {"objective": loss.objective, "verbose": -1, "num_threads": 1}
    lightgbm.train(options, training, 2, [training], feval=loss.metric)
    with pytest.raises(gg.DataError, match="other labels"):
        lightgbm.train(options, training, 2, [other], feval=loss.metric)

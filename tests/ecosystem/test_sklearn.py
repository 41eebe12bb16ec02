import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sympy as sp
from numpy.testing import assert_allclose
from samples import mixed, wdbc
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import glmgen as gg
from glmgen.sklearn import GLMClassifier, GLMRegressor

DATA = mixed()
X, WEIGHTS = DATA[["x", "z", "exposure"]].to_numpy(), DATA.w.to_numpy()


# scikit-learn's toy data are often separated, or wider than they are long.
@pytest.mark.filterwarnings("ignore::glmgen.errors.GlmgenWarning")
@parametrize_with_checks(
    [GLMRegressor(), GLMRegressor("poisson", alpha=0.01), GLMClassifier(), GLMClassifier("bernoulli", alpha=0.01)]
)
def test_the_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    ("family", "y", "power"),
    [("gaussian", DATA.real, 0), ("poisson", DATA["count"] / DATA.w, 1), ("gamma", DATA.positive, 2)],
)
def test_a_ridge_fit_is_scikit_learns(family, y, power, fit_intercept):
    options = {"alpha": 0.3, "fit_intercept": fit_intercept}
    peer = linear_model.TweedieRegressor(power=power, solver="newton-cholesky", tol=1e-12, **options).fit(X, y, WEIGHTS)
    for matrix in (X, scipy.sparse.csc_array(X)):
        ours = GLMRegressor(family, **options).fit(matrix, y, WEIGHTS)
        assert_allclose([ours.intercept_, *ours.coef_], [peer.intercept_, *peer.coef_], rtol=1e-6)
        assert_allclose(ours.predict(matrix), peer.predict(X), rtol=1e-6)


@pytest.mark.parametrize("column", ["h", "g"])
def test_class_probabilities_are_scikit_learns(column):
    peer = linear_model.LogisticRegression(C=np.inf, solver="newton-cg", tol=1e-12).fit(X, DATA[column], WEIGHTS)
    ours = GLMClassifier().fit(X, DATA[column], WEIGHTS)
    assert list(ours.classes_) == list(peer.classes_)
    assert_allclose(ours.predict_proba(X), peer.predict_proba(X), rtol=1e-6)


def test_several_parameters_may_vary():
    ours = GLMRegressor("gaussian", varying=["mu", "phi"]).fit(X, DATA.real)
    fit = gg.fit("gaussian", "real ~ x + z + exposure", DATA, formulas="~ x + z + exposure")
    assert_allclose(np.c_[ours.intercept_, ours.coef_].ravel(), fit.coef, rtol=1e-7)
    assert_allclose(ours.predict_parameters(X), fit.predict(kind="parameters"), rtol=1e-7)


def test_a_declared_family_in_a_parallel_search():
    y, p = sp.symbols("y p")
    probit = gg.Family("mine", density=p**y * (1 - p) ** (1 - y), response=y, support="binary", links={p: "probit"})
    features, malignant = wdbc()
    grid = {"glmclassifier__family": [probit, "bernoulli"], "glmclassifier__alpha": [1e-3, 100]}
    pipeline = make_pipeline(StandardScaler(), GLMClassifier())
    search = GridSearchCV(pipeline, grid, scoring="neg_log_loss", cv=3, n_jobs=2, error_score="raise")
    search.fit(features[:, 1:], malignant)
    assert search.best_params_["glmclassifier__alpha"] == 1e-3
    assert search.best_estimator_.score(features[:, 1:], malignant) > 0.93


def test_an_ordered_categorical_keeps_its_order():
    grades = pd.cut(DATA.real, [-99, 0, 1, 99], labels=["low", "mid", "high"])
    ours, fit = GLMClassifier("ordinal").fit(X[:, :1], grades), gg.fit("ordinal", "y ~ x", {"y": grades, "x": DATA.x})
    assert_allclose(ours.predict_proba(X[:, :1]), fit.predict(kind="probabilities")[ours.classes_], rtol=1e-7)


def test_on_separated_data_a_shift_changes_no_prediction():
    with pytest.warns(gg.SeparationWarning):
        near, far = (GLMClassifier().fit(X + shift, X[:, 0] > 0).predict_proba(X + shift) for shift in (0, 2000))
    assert_allclose(near, far, atol=1e-4)


def test_a_multinomial_ridge_is_scikit_learns():
    peer = linear_model.LogisticRegression(C=1 / (0.1 * WEIGHTS.sum()), solver="newton-cg", tol=1e-12)
    peer.fit(X, DATA.firm % 4, WEIGHTS)
    ours = GLMClassifier(alpha=0.1).fit(X, DATA.firm % 4, WEIGHTS)
    assert_allclose(ours.predict_proba(X), peer.predict_proba(X), rtol=1e-6)
    assert_allclose(ours.coef_, peer.coef_[1:] - peer.coef_[0], rtol=1e-5)


@pytest.mark.parametrize("column", ["h", "g"])
def test_the_order_of_a_categorical_does_not_turn_the_slopes(column):
    backwards = DATA[column].astype(pd.CategoricalDtype(sorted(set(DATA[column]), reverse=True), ordered=True))
    assert_allclose(GLMClassifier().fit(X, backwards).coef_, GLMClassifier().fit(X, DATA[column]).coef_)


def test_a_row_that_the_design_cannot_estimate_is_remarked_on_but_keeps_its_number():
    with pytest.warns(gg.RankWarning):
        model = GLMRegressor().fit(np.c_[X, np.zeros(len(X))], DATA.real)
    with pytest.warns(gg.RankWarning, match="cannot estimate"):
        assert_allclose(model.predict(np.c_[X, np.ones(len(X))]), GLMRegressor().fit(X, DATA.real).predict(X))


@pytest.mark.parametrize("unit", [1e-8, 1e15])
@pytest.mark.parametrize("family", ["poisson", gg.families.gaussian("log")])
def test_slopes_do_not_depend_on_the_units_of_the_response(family, unit):
    random = np.random.default_rng(0)
    X = random.normal(size=(300, 3))
    y = random.poisson(np.exp(1 + X[:, 0] / 2)) + 1
    scaled = GLMRegressor(family).fit(X, y * unit)
    assert scaled.status_ == "converged"
    assert_allclose(scaled.coef_, GLMRegressor(family).fit(X, y).coef_, rtol=1e-5)

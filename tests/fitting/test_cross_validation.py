"""The scores of a path, against folds that are fitted one by one; and what the path holds fixed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import mixed
from scipy import stats

import glmgen as gg

DATA = mixed(240).assign(fold=np.r_[np.arange(200) % 4, np.zeros(40, int)])
ALPHAS = [0.3, 0.1, 0.03, 0.001]


def test_scores_are_those_of_folds_fitted_one_by_one():
    formula = "count ~ x + z + g"
    path = gg.fit_path("poisson", formula, DATA, alphas=ALPHAS, cv="fold", standardize=False)
    scores, gaps = np.zeros((2, 4, len(ALPHAS)))
    for fold, held in DATA.groupby("fold"):
        for number, alpha in enumerate(ALPHAS):
            fit = gg.fit("poisson", formula, DATA.drop(held.index), penalty=gg.ElasticNet(alpha, standardize=False))
            scores[fold, number] = stats.poisson.logpmf(held["count"], fit.predict(held)).mean()
        gaps[fold] = scores[fold] - stats.poisson.logpmf(held["count"], held["count"]).mean()
    shares = np.bincount(DATA.fold) / len(DATA)
    errors = np.sqrt(shares @ (gaps - shares @ gaps) ** 2 / 3)
    assert_allclose(path.scores, np.c_[shares @ scores, errors], rtol=1e-5)
    best = np.argmax(shares @ scores)
    assert path.best_alpha == ALPHAS[best]
    assert path.sparse_alpha == max(np.compress(shares @ scores >= (shares @ scores - errors)[best], ALPHAS))
    assert_allclose(path.fit.coef, path.coef[best], atol=1e-6)


def test_the_observations_of_a_counted_row_are_dealt_among_the_folds():
    """Were whole rows held out, no fold could learn of a cell that it lacks."""
    cells = DATA.groupby(["g", "h", "event"]).size().mul(50).rename("n").reset_index()
    options = {"alphas": [1e-4], "cv": 5}
    counted = gg.fit_path("bernoulli", "event ~ g * h", cells, freq_weights="n", **options)
    repeated = gg.fit_path("bernoulli", "event ~ g * h", cells.loc[cells.index.repeat(cells.n)], **options)
    assert_allclose(counted.scores[0, 0], repeated.scores[0, 0], atol=1e-3)


def test_rows_that_a_fold_cannot_predict_are_left_out_with_a_warning():
    data = DATA.assign(rare=DATA.index < 8, event=np.r_[1, np.zeros(7, int), DATA.event[8:]])
    with pytest.warns(gg.SeparationWarning, match="cannot predict 2 of them"):
        path = gg.fit_path("bernoulli", "event ~ x + rare", data, alphas=ALPHAS, cv="fold", penalty_weights={"rare": 0})
    assert (path.scores[:, 0] > -0.75).all()


def test_a_gaussian_path_has_the_slopes_of_least_squares_and_then_estimates_the_variance():
    from sklearn.linear_model import Lasso

    X, y = DATA[["x", "z", "exposure"]].to_numpy(), 1000 * DATA.real
    path = gg.fit_path("gaussian", np.c_[np.ones(240), X], y, n_alphas=6, min_ratio=0.01, standardize=False)
    assert_allclose(path.alphas[0], np.abs((X - X.mean(axis=0)).T @ y).max() / 240, rtol=1e-7)
    for alpha, coef in zip(path.alphas, path.coef, strict=True):
        peer = Lasso(alpha, tol=1e-12).fit(X, y)
        assert_allclose(coef[1:4], peer.coef_, atol=1e-3)
        assert_allclose(np.exp(coef[4]), np.mean((y - peer.predict(X)) ** 2), rtol=1e-6)


def test_a_ridges_degrees_of_freedom_are_the_trace_of_its_hat_matrix():
    X = DATA[["x", "z"]].to_numpy() - DATA[["x", "z"]].to_numpy().mean(axis=0)
    fit = gg.fit("gaussian", "real ~ x + z", DATA, penalty=gg.ElasticNet(0.5, 0, standardize=False))
    assert_allclose(fit.edf, 2 + np.linalg.solve(X.T @ X + 240 * 0.5 * np.eye(2), X.T @ X).trace(), rtol=1e-7)


def test_a_multinomial_lasso_does_not_depend_on_which_class_is_first():
    renamed = DATA.assign(g=DATA.g.map({"a": "z", "b": "b", "c": "c"}))
    first, second = (
        gg.fit("multinomial", "g ~ x + z + count", data, penalty=gg.ElasticNet(0.01)).predict(kind="probabilities")
        for data in (DATA, renamed)
    )
    assert_allclose(first[["a", "b", "c"]], second[["z", "b", "c"]], atol=1e-6)

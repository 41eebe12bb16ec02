"""A mistaken call gets an error that names the cause."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from samples import mixed

import glmgen as gg

DATA = mixed(200).assign(one="a", same=1.0, day=pd.date_range("2020-01-01", periods=200))
X = np.c_[np.ones(200), DATA.x]
NET = gg.ElasticNet(0.1)


@cache
def fit(formula="count ~ x + g", family="poisson"):
    return gg.fit(family, formula, DATA)


def classical(family="gaussian", formula="positive ~ x", **options):
    return gg.glm(formula, DATA, family=family, **options)


def on_matrices():
    return gg.fit_matrix("poisson", X, DATA["count"])


def path(formula="count ~ x + z", **options):
    return gg.fit_path("poisson", formula, DATA, **options)


def aliased():
    with pytest.warns(gg.RankWarning):
        return gg.fit("poisson", "count ~ x + twin", DATA.assign(twin=2 * DATA.x))


MISTAKES = {
    "dispersion must be None or 'estimate'": lambda: classical(dispersion=2),
    "glm has one predictor": lambda: classical(offset={"mu": "x"}),
    "give the trials as weights=": lambda: classical("binomial", "share ~ x", known={"n": "w"}),
    "compare takes fits": lambda: gg.compare(fit(), 3),
    "prior must be an objective": lambda: gg.fit("poisson", "count ~ x", DATA, prior=2.0),
    "a prior's mean must be finite": lambda: gg.NormalPrior(np.inf),
    "a prior's sd must be positive": lambda: gg.NormalPrior(0, 0),
    "alpha must be a number, 0 or more": lambda: gg.ElasticNet(-0.5),
    "l1_ratio must lie between 0 and 1": lambda: gg.ElasticNet(1, 1.5),
    "no lower bound may exceed": lambda: path(lower=1, upper=0),
    "weights of an elastic net must be 0 or more": lambda: path(penalty_weights=-1),
    r"weights= has shape \(2,\)": lambda: path(penalty_weights=[1, 2]),
    "cv must be from 2": lambda: path(cv=1),
    "to the number of rows, not 201": lambda: path(cv=201),
    "cv needs at least two folds": lambda: path(cv="one"),
    "does not go with smooths": lambda: path("count ~ s(x)"),
    "n_alphas must be a positive whole number": lambda: path(n_alphas=0),
    "min_ratio must lie between 0 and 1": lambda: path(min_ratio=1),
    "no slope that a penalty could shrink": lambda: path("count ~ 1"),
    "each 0 or more": lambda: path(alphas=[0.1, -0.1]),
    "x1 is inf in row 0": lambda: gg.fit_path("poisson", X * [1, np.inf], DATA["count"]),
    "has a kink": lambda: gg.fit("laplace", "real ~ x", DATA, penalty="jeffreys"),
    "needs at least two groups": lambda: fit("count ~ (1 | one)"),
    "combinations of each other": lambda: fit("count ~ (same | g)"),
    "by= must be one column": lambda: fit("count ~ s(x, by=poly(z, 2))"),
    "method must be 'wald' or 'profile'": lambda: fit().conf_int(method="score"),
    "level must lie between 0 and 1": lambda: fit().table(level=1),
    "holds no data to fit again": lambda: fit().without_rows().update(family="geometric"),
    "kind must be one of 'mean'": lambda: fit().predict(kind="response"),
    "with kind='mean', 'prediction'": lambda: fit().predict(kind="link", interval="prediction"),
    "interval must be None or 'confidence'": lambda: fit().cdf(1, interval="prediction"),
    "labels have no errors": lambda: fit().quantile(0.5, labels=True, stderr=True),
    "labels=True needs a family of classes": lambda: fit().simulate(labels=True),
    "needs a few classes": lambda: fit().predict(kind="probabilities"),
    "there is no parameter 'phi'": lambda: fit().design(parameter="phi"),
    "weights= go with new data": lambda: fit().predict(offset=1.0),
    "weights= is for a fit by glm": lambda: fit().predict(DATA, weights="w"),
    "a predicted variance has no standard error": lambda: fit().predict(kind="variance", stderr=True),
    "q must be a probability": lambda: fit().quantile([0.5, 1]),
    "a number, a list or a column": lambda: fit().cdf(np.ones((2, 2))),
    "the column of values has 5 rows": lambda: fit().cdf(DATA["count"][:5]),
    "no complete row to score": lambda: fit().log_score(DATA.assign(x=np.nan)),
    "needs y= for its log score": lambda: on_matrices().log_score(X),
    r"y has shape \(2,\)": lambda: fit().log_score(DATA, [1, 2]),
    "depends on all the rows": lambda: fit("scale(real) ~ x", "gaussian").log_score(DATA),
    "kind must be 'drop' or 'sequential'": lambda: fit().anova("III"),
    "test must be 'lr', 'F' or 'wald'": lambda: fit().anova(test="score"),
    "an F test needs a dispersion": lambda: fit().anova(test="F"),
    "may have from 1 to 5": lambda: fit().cov(cluster=np.zeros((200, 6))),
    "at least two clusters": lambda: fit().cov(cluster="one"),
    "cluster has 7 labels": lambda: fit().cov(cluster=np.arange(7)),
    "cluster is missing in 1 of": lambda: fit().cov(cluster=np.r_[np.nan, DATA.firm[1:]]),
    "give text in the coefficients' names": lambda: fit().estimate(3),
    "Put an awkward name in `backticks`": lambda: fit().estimate("x +"),
    "there is no coefficient 'y'": lambda: fit().estimate("y"),
    "twin is aliased": lambda: aliased().estimate("twin"),
    "uses a column that is aliased": lambda: aliased().test([0, 0, 1]),
    "needs finite numbers in 4 columns": lambda: fit().test([0, 1]),
    "one for each of the 1 equations": lambda: fit().test("x = 0", [1, 2]),
    "uses no coefficient": lambda: fit().test(np.zeros(4)),
    "only be compared with another such fit": lambda: classical().lr_test(fit("positive ~ x + z + g", "gaussian")),
    "the deviances of 'gaussian' and 'gamma'": lambda: classical().lr_test(classical("gamma", "positive ~ x + z")),
    "it has no posterior": lambda: gg.sample(classical()),
    "no complete row to average over": lambda: fit().marginal_effects(data=DATA.assign(x=np.nan)),
    "offset= go with new data": lambda: fit().marginal_effects(offset=1.0),
    "no variable whose effect": lambda: fit("count ~ 1").marginal_effects(),
    "the model has no variable 'z'": lambda: fit().marginal_effects("z"),
    "day is a time": lambda: fit("count ~ day.dt.dayofyear").marginal_effects("day"),
    "or one of the parameters": lambda: fit().marginal_effects(kind="phi"),
    "contrast must be None": lambda: fit().marginal_means("g", contrast="all"),
    "the model has no variable 'h'": lambda: fit().marginal_means("h"),
    "the model has no variable 'w'": lambda: fit().marginal_means("g", at={"w": 1}),
    "there would be 2,001 means": lambda: fit().marginal_means("x", at={"x": np.arange(2001)}),
    "a contrast needs at least two levels": lambda: fit().marginal_means("g", contrast="pairwise", at={"g": "a"}),
    "day has no typical value": lambda: fit("count ~ g + day.dt.dayofyear").marginal_means("g"),
    "fitted by a formula": lambda: on_matrices().marginal_means("x"),
    "kind must be one of 'response'": lambda: fit().residuals("working"),
    "an objective comes from expand": lambda: gg.maximize(3),
    "so give start=": lambda: gg.maximize(lambda beta, order: (0.0, None, None)),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(words):
    with pytest.raises(gg.DataError, match=words):
        MISTAKES[words]()


DOUBTS = {
    "times its trials is not a whole number": lambda: classical("binomial", "share ~ x"),
    "smooths have no sequential tests": lambda: fit("count ~ s(x) + s(z)").anova("sequential"),
    "has the leverage 1": lambda: gg.fit("gaussian", "real ~ alone", DATA.assign(alone=DATA.index == 0)).cov("HC3"),
    "a Wald test is NaN": lambda: fit().test("x = 0, `g[T.b]` = 0", cluster="h"),
}


@pytest.mark.parametrize("words", DOUBTS)
@pytest.mark.filterwarnings("ignore::glmgen.errors.AccuracyWarning")
def test_a_doubt_is_warned_of(words):
    with pytest.warns(gg.GlmgenWarning, match=words):
        DOUBTS[words]()

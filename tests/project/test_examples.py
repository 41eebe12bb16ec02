"""The examples run, and show what they claim."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_demo(capsys):
    run("demo")
    # With p = 1 / (1 + mean), the geometric is the negative binomial of shape 1.
    visits, family = pd.read_csv(EXAMPLES / "rand_visits.csv"), sm.families.NegativeBinomial(alpha=1)
    peer = smf.glm("visits ~ coinsurance + deductible + diseases + health", visits, family=family).fit()
    printed = capsys.readouterr().out
    assert f"{peer.llf:.3f}" in printed and f"{-peer.params['diseases']:.6g}" in printed


def test_bayesian_logistic():
    names = run("bayesian_logistic")
    assert_allclose(names["posterior"].table().sd, names["mode"].stderr, rtol=0.1)


def test_the_hierarchical_model_shrinks_and_gains():
    names = run("hierarchical_logistic")
    pooled, separate, truth = names["pooled"], names["separate"], names["truth"]
    assert (pooled.std(axis=0) < separate.std(axis=0)).all()
    assert np.linalg.norm(pooled - truth) < 0.8 * np.linalg.norm(separate - truth)


def test_varying_variance():
    fit = run("varying_variance")["varying"]
    assert (abs(fit.coef - [1, 2, -1, 1.5]) < 3 * fit.stderr).all()


def test_new_family():
    fit = run("new_family")["fit"]
    assert fit.is_global and (abs(fit.coef - [-1.5, 1]) < 3 * fit.stderr).all()


def test_solvers():
    assert max(run("solvers")["distances"]) < 1e-5


def test_counts():
    names = run("counts")
    peer = smf.negativebinomial(names["formula"], names["training"]).fit(disp=0, maxiter=200)
    assert_allclose(names["fit"].loglik, peer.llf, rtol=1e-8)


def test_lifetimes():
    names = run("lifetimes")
    strikes = names["strikes"]  # Censored exponential lives have the estimates of Poisson counts of their ends.
    peer = sm.GLM(strikes.ended * 1, sm.add_constant(strikes.production), sm.families.Poisson(), exposure=strikes.days)
    assert_allclose(abs(names["fits"]["exponential"].coef), abs(peer.fit().params), rtol=1e-6)

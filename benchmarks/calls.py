"""The calls that users make, each against the quickest other way to its answer. Columns are independent normals."""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import glmgen as gg
from benchmarks.fits import AGREEMENT
from benchmarks.timing import best_time, duration, print_table, ratio
from benchmarks.workloads import Array, independent, response
from glmgen.sklearn import GLMClassifier

# The work, the peer's name, the gain aimed at, our call and the peer's.
Case = tuple[str, str, float, Callable[[], object], Callable[[], object]]
_TOLERANCES = 10.0 ** -np.arange(2, 11)


def loosest(peer: Callable[[float], Array], coef: Array, stderr: Array) -> Callable[[], Array]:
    """The peer at the loosest tolerance that reaches our coefficients."""
    agreeing = (tolerance for tolerance in _TOLERANCES if (np.abs(peer(tolerance) - coef) <= AGREEMENT * stderr).all())
    return partial(peer, next(agreeing))


def as_frame(X: Array, y: Array) -> tuple[pd.DataFrame, str]:
    names = [f"x{column}" for column in range(1, X.shape[1])]
    return pd.DataFrame(dict(zip(names, X.T[1:], strict=True)) | {"y": y}), f"y ~ {' + '.join(names)}"


def gamma() -> Iterator[Case]:
    from glum import GeneralizedLinearRegressor

    X, u = independent(1_000_000, 21)
    frame, formula = as_frame(X, response("gamma", u))
    ours = partial(gg.glm, formula, frame, family="gamma", link="log")

    def glum(tolerance: float) -> Array:
        model = GeneralizedLinearRegressor(family="gamma", link="log", alpha=0, gradient_tol=tolerance)
        model.fit(frame.drop(columns="y"), frame["y"])
        return np.r_[model.intercept_, model.coef_]

    peer = loosest(glum, ours().coef, ours().stderr)
    yield "`glm`, gamma with log link, a frame of 1,000,000 × 20", "glum", 5, ours, peer
    yield "the same, with `summary()`", "glum's fit alone", 3, lambda: ours().summary(), peer


def lbfgs(X: Array, y: Array, tolerance: float) -> Array:
    """A row of coefficients for each class but the first."""
    model = LogisticRegression(C=np.inf, tol=tolerance, max_iter=1000).fit(X, y)
    coef = np.c_[model.intercept_, model.coef_]
    return (coef if len(coef) == 1 else coef[1:] - coef[0]).ravel()


def logistic(n: int, width: int, aim: float, with_classifier: bool = False) -> Iterator[Case]:
    X, u = independent(n, width)
    y, slopes = response("bernoulli", u), np.ascontiguousarray(X[:, 1:])
    fit = gg.fit_matrix("bernoulli", X, y)
    peer = loosest(partial(lbfgs, slopes, y), fit.coef, fit.stderr)

    def with_errors() -> Array:
        p = expit(X @ peer())
        weighted = X * np.sqrt(p * (1 - p))[:, None]
        return np.linalg.inv(weighted.T @ weighted)

    name, peer_name = f"logistic {n:,} × {width:,}, with standard errors", "L-BFGS, then X'WX and its inverse"
    yield name, peer_name, aim, lambda: gg.fit_matrix("bernoulli", X, y).stderr, with_errors
    if with_classifier:
        model = GLMClassifier().fit(slopes, y)
        assert (np.abs(np.r_[model.intercept_, model.coef_[0]] - fit.coef) <= AGREEMENT * fit.stderr).all()
        yield "the same through `GLMClassifier`", "L-BFGS alone", 1, partial(model.fit, slopes, y), peer


def wide() -> Iterator[Case]:
    yield from logistic(100_000, 300, 1.3)
    yield from logistic(50_000, 550, 1)
    yield from logistic(20_000, 1000, 1, with_classifier=True)


def gaussian() -> Iterator[Case]:
    X, u = independent(1_000_000, 20)
    y = u + np.random.default_rng(1).normal(size=len(u))

    def normal_equations() -> Array:
        inverse = np.linalg.inv(X.T @ X)
        residuals = y - X @ (inverse @ (X.T @ y))
        return inverse * (residuals @ residuals) / len(y)

    ours = partial(gg.fit_matrix, "gaussian", X, y)
    yield "Gaussian 1,000,000 × 20", "NumPy's normal equations and residuals", 1.5, ours, normal_equations


def multinomial() -> Iterator[Case]:
    X, random = independent(100_000, 31)[0], np.random.default_rng(1)
    y = (X @ random.normal(0, 31**-0.5, (31, 10)) + random.gumbel(size=(len(X), 10))).argmax(axis=1)
    ours = partial(gg.fit_matrix, "multinomial", X, y)
    peer = loosest(partial(lbfgs, np.ascontiguousarray(X[:, 1:]), y), ours().coef, ours().stderr)
    yield "multinomial 100,000 × 30, 10 classes, with errors", "L-BFGS alone", 2, ours, peer


def absorbed() -> Iterator[Case]:
    import pyfixest

    (X, u), random = independent(500_000, 6), np.random.default_rng(1)
    firm, year = random.integers(20_000, size=len(u)), random.integers(1000, size=len(u))
    u = u + random.normal(size=20_000)[firm] + random.normal(size=1000)[year]
    frame, formula = as_frame(X, response("poisson", u))
    frame = frame.assign(firm=firm, year=year)

    def ours() -> Any:
        return gg.fit("poisson", formula, frame, absorb="firm + year").table(cluster="firm")

    def fixest(tolerance: float) -> Array:
        options = {"vcov": {"CRV1": "firm"}, "iwls_tol": tolerance, "lean": True}
        return pyfixest.fepois(f"{formula} | firm + year", frame, **options).coef().to_numpy()

    name = "Poisson, 500,000 rows, 20,000 + 1,000 absorbed levels, clustered errors"
    yield name, "pyfixest", 3, ours, loosest(fixest, *ours()[["coef", "stderr"]].to_numpy().T)


def quantile() -> Iterator[Case]:
    X, u = independent(200_000, 6)
    frame, formula = as_frame(X, response("gamma", u))
    fit = gg.fit("gamma", formula, frame)

    def ppf() -> Array:
        mean, dispersion = fit.predict(frame, "parameters").to_numpy().T
        return stats.gamma.ppf(0.9, 1 / dispersion, scale=mean * dispersion)

    ours = partial(fit.quantile, 0.9, frame)
    np.testing.assert_allclose(ours(), ppf(), rtol=1e-9)
    yield "`quantile` of a gamma fit, 200,000 rows", "`predict`, then SciPy's `ppf`", 1, ours, ppf


def command_line() -> Iterator[Case]:
    X, u = independent(1_000_000, 6)
    frame, formula = as_frame(X.round(4), response("poisson", u))
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "counts.csv", index=False)
        script = f"import glmgen, pandas; print(glmgen.fit('poisson', {formula!r}, pandas.read_csv({str(path)!r})).summary())"  # noqa: E501
        commands = (["-m", "glmgen", "fit", str(path), formula, "--family", "poisson"], ["-c", script])
        ours, peer = (partial(subprocess.check_output, [sys.executable, *command]) for command in commands)
        yield "`glmgen fit` on a CSV of 1,000,000 rows", "`read_csv`, then the same fit and summary", 0.8, ours, peer


GROUPS = (gamma, wide, gaussian, multinomial, absorbed, quantile, command_line)


def compare(groups: tuple[Callable[[], Iterator[Case]], ...]) -> Iterator[list[str]]:
    """GLMGEN_CASES may name some of the groups."""
    wanted = os.environ.get("GLMGEN_CASES", "").split()
    with warnings.catch_warnings(action="ignore"):
        for group in groups:
            for name, peer_name, aim, ours, peer in group() if not wanted or group.__name__ in wanted else ():
                seconds, theirs = best_time(ours), best_time(peer)
                yield [name, duration(seconds), f"{peer_name}, {duration(theirs)}", ratio(theirs / seconds), ratio(aim)]


def run() -> None:
    print_table("Everyday calls", ["work", "glmgen", "peer", "gain", "aim"], compare(GROUPS))

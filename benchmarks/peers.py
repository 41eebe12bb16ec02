"""Other libraries' fits. Each takes a tolerance, and gives the coefficients of the mean with the intercept first."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.preprocessing import OneHotEncoder

from benchmarks.workloads import Array

Peers = dict[str, Callable[[float], Array]]

# A run that needs more is far behind the others already.
_MOST_ITERATIONS = 200
_SOLVERS = ("newton-cholesky", "lbfgs")


def _scikit_learn(family: str, solver: str, X: Array, y: Array, tolerance: float) -> Array:
    make = partial(LogisticRegression, C=np.inf) if family == "bernoulli" else partial(PoissonRegressor, alpha=0)
    model = make(solver=solver, tol=tolerance, max_iter=_MOST_ITERATIONS).fit(X, y)
    return np.r_[model.intercept_, model.coef_.ravel()]


def _standardised(family: str, X: Array, y: Array, tolerance: float) -> Array:
    """L-BFGS is at its best on standardised columns. The time to make them counts."""
    means, scales = X.mean(axis=0), X.std(axis=0)
    coef = _scikit_learn(family, "lbfgs", (X - means) / scales, y, tolerance)
    return np.r_[coef[0] - coef[1:] @ (means / scales), coef[1:] / scales]


def _glum(family: str, X: Array | pd.DataFrame, y: Array, tolerance: float) -> Array:
    name = {"bernoulli": "binomial"}.get(family, family)
    model = GeneralizedLinearRegressor(family=name, alpha=0, gradient_tol=tolerance, drop_first=True).fit(X, y)
    return np.r_[model.intercept_, model.coef_]


def _statsmodels(family: str, method: str, X: Array, y: Array, tolerance: float) -> Array:
    """Its discrete models, which are quicker than its GLM."""
    make = {"bernoulli": sm.Logit, "poisson": sm.Poisson, "negative_binomial": sm.NegativeBinomial}[family]
    stopping = {"tol" if method == "newton" else "gtol": tolerance}
    return (
        make(y, X, check_rank=False)
        .fit(method=method, maxiter=_MOST_ITERATIONS, disp=0, **stopping)
        .params[: X.shape[1]]
    )


def matrix_peers(family: str, X: Array, y: Array) -> Peers:
    if family == "negative_binomial":  # The others cannot fit θ.
        return {f"statsmodels {method}": partial(_statsmodels, family, method, X, y) for method in ("newton", "bfgs")}
    slopes = np.ascontiguousarray(X[:, 1:])
    return {
        "scikit-learn newton-cholesky": partial(_scikit_learn, family, "newton-cholesky", slopes, y),
        "scikit-learn lbfgs, standardised": partial(_standardised, family, slopes, y),
        "glum": partial(_glum, family, slopes, y),
        "statsmodels": partial(_statsmodels, family, "newton", X, y),
    }


def frame_peers(family: str, frame: pd.DataFrame) -> Peers:
    """statsmodels is left out: it would make the factors dense, in gigabytes."""
    factors, y = list(frame.select_dtypes("category")), frame["y"].to_numpy()
    features = frame[[*factors, *frame.columns.drop([*factors, "y"])]]
    encoder = make_column_transformer((OneHotEncoder(drop="first"), factors), remainder="passthrough")

    def encode_and_fit(solver: str, tolerance: float) -> Array:
        return _scikit_learn(family, solver, encoder.fit_transform(features), y, tolerance)

    return {
        **{f"scikit-learn {solver}": partial(encode_and_fit, solver) for solver in _SOLVERS},
        "glum": partial(_glum, family, features, y),
    }

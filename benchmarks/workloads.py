"""Seeded data. Columns are correlated, off centre and in unequal units, as real ones are."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[np.float64]

CORRELATION = 0.35
FACTOR_LEVELS = (3, 6, 10, 15, 25, 40, 75, 150)
_FILL_ROWS = 10_000


def design(n: int, width: int) -> tuple[Array, Array]:
    """A row-major matrix with an intercept first, and coefficients that give a predictor of about unit spread."""
    rng = np.random.default_rng(0)
    scales, centres = 10 ** rng.uniform(-1, 1, width), rng.uniform(-2, 2, width)
    effects = rng.normal(size=width)
    effects[0] = 0
    effects /= np.sqrt((1 - CORRELATION) * effects @ effects + CORRELATION * effects.sum() ** 2)
    X = np.empty((n, width))
    for start in range(0, n, _FILL_ROWS):  # In pieces, so that making the data never sets the peak of memory.
        rows = X[start : start + _FILL_ROWS]
        shared, own = rng.normal(size=(len(rows), 1)), rng.normal(size=rows.shape)
        rows[:] = scales * (centres + np.sqrt(CORRELATION) * shared + np.sqrt(1 - CORRELATION) * own)
    X[:, 0] = 1
    beta = effects / scales
    beta[0] = -effects @ centres
    return X, beta


def independent(n: int, width: int) -> tuple[Array, Array]:
    """An intercept and standard normal columns, which suit L-BFGS best, and a predictor of about unit spread."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, width))
    X[:, 0] = 1
    return X, X @ rng.normal(0, width**-0.5, width)


def response(family: str, u: Array) -> Array:
    """Draws for a predictor of unit spread. Means under a log link vary half as much."""
    rng, mean = np.random.default_rng(1), np.exp(u / 2)
    draw = {
        "bernoulli": lambda: u + rng.logistic(size=len(u)) > 0,
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.negative_binomial(2, 1 / (1 + mean)),
        "gamma": lambda: rng.gamma(2, mean / 2),
    }
    return draw[family]().astype(np.float64)


def regression(family: str, n: int, width: int) -> tuple[Array, Array, Array]:
    """X, y, and coefficients at which to time a pass."""
    X, beta = design(n, width)
    return X, response(family, X @ beta), beta


def claims(n: int) -> tuple[pd.DataFrame, str]:
    """Counts that depend on factors with unevenly filled levels and on one number, and their formula."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.normal(45, 12, n)})
    u = (frame["age"].to_numpy() - 45) / 24
    for index, levels in enumerate(FACTOR_LEVELS):
        shares = 1 / np.arange(3, levels + 3)
        codes = rng.choice(levels, n, p=shares / shares.sum())
        frame[f"f{index}"] = pd.Categorical.from_codes(codes, [f"level{code:03}" for code in range(levels)])
        u = u + rng.normal(0, 0.3, levels)[codes]
    formula = "y ~ " + " + ".join([*frame.columns[1:], "age"])
    return frame.assign(y=response("poisson", u)), formula

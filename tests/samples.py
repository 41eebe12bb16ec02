"""Data sets that several test files fit."""

import numpy as np
import pandas as pd


def wdbc():
    """The first ten features of the Wisconsin breast cancer data, standardised, after an intercept; and malignancy."""
    from sklearn.datasets import load_breast_cancer

    features, benign = load_breast_cancer(return_X_y=True)
    features = features[:, :10]
    return np.c_[np.ones(len(benign)), (features - features.mean(0)) / features.std(0, ddof=1)], 1.0 - benign


def mixed(n=300, seed=0):
    """Two numbers, two factors, weights, an exposure, and a response of each kind."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"x": random.normal(size=n), "z": random.uniform(1, 3, n)})
    data["g"], data["h"] = random.choice(list("abc"), n), random.choice(["low", "high"], n)
    data["w"], data["exposure"] = random.integers(1, 5, n), random.uniform(0.5, 2, n)
    data["firm"] = random.integers(0, 20, n)
    u = 0.3 + 0.5 * data.x + 0.4 * (data.g == "b")
    data["count"] = random.poisson(np.exp(u) * data.exposure)
    data["event"] = (random.random(n) < 1 / (1 + np.exp(-u))).astype(int)
    data["share"] = random.binomial(data.w, 1 / (1 + np.exp(-u))) / data.w
    data["real"] = u + np.exp(0.3 * data.z) * random.normal(size=n)
    data["positive"] = random.gamma(4, np.exp(0.3 * u) / 4)
    return data

"""The solvers compared on the Wisconsin breast cancer data, and on a degree-6 polynomial Poisson model.

It needs scikit-learn, which ships the data.
"""

import time

import numpy as np
from sklearn.datasets import load_breast_cancer

import glmgen as gg

METHODS = ("newton", "irls", "subsampled", "bfgs", "lbfgs", "gradient")


def compare(title, family, X, y):
    """Print what each method took, and give its distance from Newton's answer in standard errors."""
    print(f"{title}\n{'method':12}{'iterations':>11}{'ms':>9}{'log-likelihood':>17}")
    newton, distances = gg.fit_matrix(family, X, y, method="newton"), []
    for method in METHODS:
        start = time.perf_counter()
        fit = gg.fit_matrix(family, X, y, method=method)
        print(f"{method:12}{len(fit.trace) - 1:11}{1e3 * (time.perf_counter() - start):9.1f}{fit.loglik:17.6f}")
        distances.append(np.max(np.abs(fit.coef - newton.coef) / newton.stderr))
    print()
    return distances


features, benign = load_breast_cancer(return_X_y=True)
features = (features[:, :10] - features[:, :10].mean(axis=0)) / features[:, :10].std(axis=0, ddof=1)
distances = compare("WDBC, logistic", "bernoulli", np.c_[np.ones(len(benign)), features], 1 - benign)

random = np.random.default_rng(0)
powers = np.vander(random.uniform(-1, 1, 100_000), 7, increasing=True)
counts = random.poisson(np.exp(powers @ [1.0, 0.5, -1.0, 0.3, 0.8, -0.4, 0.2]))
distances += compare("Degree 6, Poisson, 100,000 rows", "poisson", powers, counts)

"""A hierarchical logistic model by Gibbs sampling: 20 groups, each with 1,000 rows and 5 coefficients.

Coefficient k of each group is normal, with mean mu[k] and variance tau2[k]. The groups take Stochastic Newton steps;
the hyperparameters have conjugate draws.
"""

import numpy as np

import glmgen as gg

GROUPS, ROWS, SIZE, SWEEPS, WARMUP = 20, 1000, 5, 400, 100
random = np.random.default_rng(0)

truth = random.normal(random.uniform(-1, 1, SIZE), 0.15, (GROUPS, SIZE))
likelihoods = []
for coefficients in truth:
    X = np.c_[np.ones(ROWS), random.uniform(-0.5, 0.5, (ROWS, SIZE - 1))]
    likelihoods.append(gg.expand("bernoulli", X, random.logistic(size=ROWS) < X @ coefficients))

separate = np.array([gg.maximize(likelihood).coef for likelihood in likelihoods])
beta, tau2, kept = separate.copy(), np.ones(SIZE), []
for _ in range(SWEEPS):
    mu = random.normal(beta.mean(axis=0), np.sqrt(tau2 / GROUPS))  # Under a flat prior.
    tau2 = ((beta - mu) ** 2).sum(axis=0) / random.chisquare(GROUPS - 1, SIZE)  # Under a flat prior on tau.
    prior = gg.NormalPrior(mu, np.sqrt(tau2))
    beta = np.array([gg.sample_step(each + prior, b, random).beta for each, b in zip(likelihoods, beta, strict=True)])
    kept.append(beta)
pooled = np.mean(kept[WARMUP:], axis=0)

for name, estimates in (("separate fits", separate), ("hierarchical", pooled)):
    spread, error = estimates.std(axis=0).mean(), np.sqrt(np.mean((estimates - truth) ** 2))
    print(f"{name:14} spread between groups {spread:.3f}, error {error:.3f}")

"""A Gaussian with covariates on its variance as well as on its mean."""

import numpy as np

import glmgen as gg

random = np.random.default_rng(0)
dose = random.uniform(0, 2, 2000)
data = {"dose": dose, "y": random.normal(1 + 2 * dose, np.exp((-1 + 1.5 * dose) / 2))}

varying = gg.fit("gaussian", "y ~ dose", data, formulas={"phi": "~ dose"})
print(varying.summary(), end="\n\n")
print(varying.lr_test(gg.fit("gaussian", "y ~ dose", data)), end="\n\n")

# It is concave in each slot but not in both together, so the sampler takes one slot at a time.
print(gg.concavity("gaussian"), end="\n\n")
print(gg.sample(varying, 500, chains=2, blocks="slots", seed=1).table().round(3))

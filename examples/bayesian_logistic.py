"""Bayesian logistic regression: who sees a doctor at all? The posterior beside its mode."""

from pathlib import Path

import pandas as pd

import glmgen as gg

visits = pd.read_csv(Path(__file__).with_name("rand_visits.csv")).sample(500, random_state=0)
mode = gg.fit("bernoulli", "I(visits > 0) ~ scale(coinsurance) + scale(diseases)", visits, prior=gg.NormalPrior(0, 2.5))
posterior = gg.sample(mode, 1000, seed=1)

print(posterior)
print(posterior.table().assign(mode=mode.coef).round(3))

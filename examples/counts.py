"""Visits to a doctor: choose a family, test the terms, and say what they mean."""

from pathlib import Path

import pandas as pd

import glmgen as gg

visits = pd.read_csv(Path(__file__).with_name("rand_visits.csv"))
visits["health"] = pd.Categorical(visits.health, ["excellent", "good", "fair", "poor"])
training, held_out = visits.iloc[::2], visits.iloc[1::2]
formula = "visits ~ coinsurance + deductible + diseases + health"

poisson = gg.fit("poisson", formula, training)
fit = poisson.update(family="negative_binomial")
print(gg.compare(poisson=poisson, negative_binomial=fit))
print(f"Log scores on other people: {poisson.log_score(held_out):.3f} and {fit.log_score(held_out):.3f}")
zeros = (training.visits == 0).sum()
print(f"Zeros: {zeros} seen, {poisson.density(0).sum():.0f} and {fit.density(0).sum():.0f} expected")

print(fit.summary(exponentiate=True))
print(fit.anova())
print(fit.marginal_effects(cov="HC1"))
print(fit.marginal_means("health", contrast="pairwise"))
print(fit.estimate("exp(25 * coinsurance)", method="profile"))  # The rate ratio of a plan that pays 75%.

person = {"coinsurance": [25], "deductible": [0], "diseases": [10.0], "health": ["good"]}
print(fit.predict(person, interval="prediction"))
print(f"The chance of more than 10 visits: {fit.survival(10, person)[0]:.3f}")

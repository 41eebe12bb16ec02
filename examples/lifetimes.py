"""How long strikes last, as a study would see it that followed each for 80 days."""

from pathlib import Path

import pandas as pd

import glmgen as gg

strikes = pd.read_csv(Path(__file__).with_name("strikes.csv"))
strikes = strikes.assign(ended=strikes.days <= 80, days=strikes.days.clip(upper=80))
fits = {
    name: gg.fit(gg.censored(name), "days ~ production", strikes, known={"event": "ended"})
    for name in ("exponential", "weibull", "log_logistic")
}
print(gg.compare(**fits))

fit = fits["weibull"]
print(fit.summary())
print(fit.lr_test(fits["exponential"]))  # Is the hazard constant?
print(fit.anova())
print(fit.estimate("exp(0.05 * production)", method="profile"))  # What 5% more production multiplies a length by.

slump_and_boom = {"production": [-0.05, 0.05]}
print(fit.quantile(0.5, slump_and_boom, interval="confidence"))  # The median length, in days.
print(fit.survival(30, slump_and_boom, interval="confidence"))
print(fit.influence().nlargest(3, "cooks_distance").join(strikes))

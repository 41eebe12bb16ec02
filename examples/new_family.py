"""A family that no library lists, from declaration to proof to fit: the Borel distribution.

It is the total size of an outbreak in which each case infects a Poisson number of others, with mean r below 1.
"""

import numpy as np
import sympy as sp

import glmgen as gg

y, r = sp.symbols("y r")
density = sp.exp(-r * y) * (r * y) ** (y - 1) / sp.factorial(y)
borel = gg.Family("borel", density=density, response=y, support="positive count", links={r: "log"})
bounded = borel.replace(links={r: "logit"})  # With r above 1 an outbreak may never end, and the total is below 1.

for report in (borel.derivation(), gg.exponential_form(borel), gg.concavity(borel), gg.verify(bounded)):
    print(report, end="\n\n")

random = np.random.default_rng(0)
crowding = random.uniform(0, 1, 3000)
active, size = np.ones(3000, int), np.zeros(3000, int)
while active.any():
    size, active = size + active, random.poisson(active * np.exp(-1.5 + crowding))

fit = gg.fit(borel, "size ~ crowding", {"size": size, "crowding": crowding})
print(fit.summary())

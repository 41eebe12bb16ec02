"""Declare geometric-logit, compile it, and fit it to counts of visits to a doctor."""

from pathlib import Path

import pandas as pd
import sympy as sp

import glmgen as gg

y, p = sp.symbols("y p")
geometric = gg.Family("geometric", density=p * (1 - p) ** y, response=y, support="count", links={p: "logit"})

print(geometric.derivation(), end="\n\n")
print(gg.compile(geometric), end="\n\n")

visits = pd.read_csv(Path(__file__).with_name("rand_visits.csv"))
print(gg.fit(geometric, "visits ~ coinsurance + deductible + diseases + health", visits).summary())

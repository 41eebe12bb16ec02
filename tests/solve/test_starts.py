"""A sample of the convergence study, whose whole is in `benchmarks`."""

import numpy as np
import pytest
import sympy as sp

import glmgen as gg
from benchmarks.convergence import study

SAMPLE = ["negative_binomial", "student_t", "gev", "skew_normal", "power_exponential", "burr"]


@pytest.mark.parametrize("name", SAMPLE)
def test_the_default_start_reaches_a_maximum_above_the_truth(name):
    successes, failures = study(name, 3)
    assert successes == 3, failures


@pytest.mark.parametrize(("midpoint", "unit"), [(2e-7, 0.03), (3.0, 100), (8e3, 4)])
def test_a_dose_response_curve_is_found_in_any_units(midpoint, unit):
    y, low, high, half, hill, sd, dose = sp.symbols("y low high half hill sd dose")
    mean = low + (high - low) / (1 + (dose / half) ** hill)
    links = {high: "identity", low: "identity", half: "log", hill: "identity", sd: "log"}
    family = gg.Family(
        "curve", log_density=-(((y - mean) / sd) ** 2) / 2 - sp.log(sd), response=y, support="real", links=links,
        known={dose: "positive"},
    )  # fmt: skip
    for seed in range(4):
        random = np.random.default_rng(seed)
        log_doses = random.uniform(-5, 9, 2_000)
        values = unit * (0.04 + 1.15 / (1 + np.exp(-1.5 * log_doses)) + 0.15 * random.normal(size=2_000))
        fit = gg.fit(family, "y ~ 1", {"y": values}, known={"dose": midpoint * np.exp(log_doses)})
        assert fit.converged and fit.coef[2] == pytest.approx(np.log(midpoint), abs=0.15)

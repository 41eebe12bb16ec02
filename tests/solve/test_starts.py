"""A sample of the convergence study, whose whole is in `benchmarks`."""

import pytest

from benchmarks.convergence import study

SAMPLE = ["negative_binomial", "student_t", "gev", "skew_normal", "power_exponential", "burr"]


@pytest.mark.parametrize("name", SAMPLE)
def test_the_default_start_reaches_a_maximum_above_the_truth(name):
    successes, failures = study(name, 3)
    assert successes == 3, failures

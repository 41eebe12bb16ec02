"""A sample of the calibration table: no question about any kind of fit is wrong much more often than it says."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.calibration import LEVEL, outcomes
from benchmarks.kinds import KINDS

# A right method fails one cell with about this chance, so with these seeds none of some 250 cells does.
CHANCE = 1e-4
QUICK = {"counts": 60, "linear glm": 60}


def sample():
    for kind in KINDS:
        runs = QUICK.get(kind.name, 8 if kind.name.startswith("quantile ") else 25)
        yield pytest.param(kind, runs, id=kind.name, marks=() if kind.name in QUICK else pytest.mark.slow)


@pytest.mark.parametrize(("kind", "runs"), list(sample()))
def test_intervals_cover_and_tests_hold_their_level(kind, runs):
    """A share of misses varies no more than a single miss does, so the binomial bound holds for it too."""
    found = outcomes(kind, runs)
    too_many = {name: sum(own) for name, own in found.items() if sum(own) > stats.binom.isf(CHANCE, len(own), LEVEL)}
    assert too_many == {}
    assert len(found["quantile residuals"]) > runs / 2 or len(found["coefficient"]) > runs / 2 or kind.lasso
    if kind.name in QUICK:  # Intervals that are too wide are wrong too.
        assert LEVEL / 2 < np.mean([np.mean(own) for own in found.values() if own]) < 1.5 * LEVEL

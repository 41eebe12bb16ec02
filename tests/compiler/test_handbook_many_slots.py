"""The same for densities with several slots."""

import pytest
import sympy as sp
from handbook import MANY_SLOTS, VERDICTS, declare
from judging import assert_accurate, assert_verdict_holds

import glmgen as gg

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", MANY_SLOTS)
def test_accuracy_and_concavity(name):
    assert_accurate(declare(name))
    assert_verdict_holds(declare(name), VERDICTS[name])


@pytest.mark.parametrize(("tilt", "verdict"), [(0, "concave"), (1, "not concave")])
def test_a_natural_exponential_family_is_proved_concave_only_if_it_totals_one(tilt, verdict):
    """Conway and Maxwell's binomial. A wrong normaliser spoils the proof, and here the concavity too."""
    y, k, odds, nu = sp.symbols("y k odds nu")
    term = sp.binomial(6, k) ** nu * odds**k
    density = term.subs(k, y) / sp.Sum(term, (k, 0, 6)) * odds ** (tilt * sp.log(odds))
    family = gg.Family("cmb", density=density, response=y, support=sp.Range(7), links={odds: "log", nu: "identity"})
    assert gg.concavity(family).verdict == verdict

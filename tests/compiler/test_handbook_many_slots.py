"""The same for densities with several slots."""

import pytest
from handbook import MANY_SLOTS, VERDICTS, declare
from judging import assert_accurate, assert_verdict_holds

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", MANY_SLOTS)
def test_accuracy_and_concavity(name):
    assert_accurate(declare(name))
    assert_verdict_holds(declare(name), VERDICTS[name])

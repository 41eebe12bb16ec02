"""A handbook's densities meet the standard on both back ends, and are judged rightly."""

import pytest
from handbook import ONE_SLOT, VERDICTS, declare
from judging import assert_accurate, assert_verdict_holds


@pytest.mark.parametrize("name", ONE_SLOT)
def test_accuracy_and_concavity(name):
    assert_accurate(declare(name))
    assert_verdict_holds(declare(name), VERDICTS[name])

"""The pool keeps order, and can be nested, failed and configured."""

import threading

import numpy as np
import pytest

from glmgen import DataError, set_threads
from glmgen.runtime.threads import map_chunks, thread_count


@pytest.fixture(autouse=True)
def three_threads():
    set_threads(3)
    yield
    set_threads(None)


def test_the_chosen_number_of_threads_work_at_once():
    meeting = threading.Barrier(3, timeout=60)
    assert sorted(map_chunks(lambda _: meeting.wait(), range(3))) == [0, 1, 2]
    assert set_threads(1) == 3
    assert set(map_chunks(lambda _: threading.get_ident(), range(9))) == {threading.get_ident()}


def test_nested_maps_keep_their_order():
    table = map_chunks(lambda i: map_chunks(lambda j: 20 * i + j, range(20)), range(20))
    assert table == np.arange(400).reshape(20, 20).tolist()


def test_an_error_in_another_thread_reaches_the_caller():
    meeting, caller = threading.Barrier(2, timeout=60), threading.get_ident()

    def fail_elsewhere(_):
        meeting.wait()
        return np.float64(1) / (threading.get_ident() == caller)

    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        map_chunks(fail_elsewhere, range(2))


@pytest.mark.parametrize("count", [0, -1, 1.5, "2"])
def test_a_bad_count_is_refused(count):
    with pytest.raises(DataError, match="at least 1"):
        set_threads(count)


def test_the_environment_sets_the_default(monkeypatch):
    set_threads(None)
    monkeypatch.setenv("GLMGEN_THREADS", "5")
    assert thread_count() == 5
    monkeypatch.setenv("GLMGEN_THREADS", "many")
    with pytest.raises(DataError, match="GLMGEN_THREADS"):
        thread_count()

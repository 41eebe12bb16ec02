"""Whole fits are safe from several threads, in a forked child, and under Ctrl-C."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import glmgen as gg


@pytest.fixture(scope="module")
def fit_bits():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150_001, 12))
    y = X[:, 0] + rng.logistic(size=len(X)) > 0

    def run():
        fit = gg.fit_matrix("bernoulli", X, y)
        return fit.coef.tobytes() + fit.stderr.tobytes() + np.float64(fit.loglik).tobytes()

    return run


@pytest.fixture(autouse=True)
def two_threads():
    gg.set_threads(2)
    yield
    gg.set_threads(None)


def test_the_same_bits_for_any_number_of_threads(fit_bits):
    expected = fit_bits()
    for count in (1, 5):
        gg.set_threads(count)
        assert fit_bits() == expected


def test_fits_from_several_threads_at_once(fit_bits):
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda _: fit_bits(), range(8))) == {fit_bits()}


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fit_in_a_forked_child(fit_bits):
    expected = fit_bits()  # The parent's pool now has threads, which the child will not.
    context = multiprocessing.get_context("fork")
    results = context.Queue()
    child = context.Process(target=lambda: results.put((fit_bits(), threading.active_count())), daemon=True)
    child.start()
    bits, n_threads = results.get(timeout=120)
    child.join()
    assert bits == expected
    assert n_threads > 1


def test_ctrl_c_stops_a_long_fit_and_the_next_one_works(fit_bits):
    expected = fit_bits()
    # Overlapping windows make a design of 12 GB, and minutes of work, out of 8 MB.
    rng = np.random.default_rng(1)
    X = np.lib.stride_tricks.sliding_window_view(rng.normal(size=1_000_000), 1500)
    y = rng.integers(0, 2, len(X))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            gg.fit_matrix("bernoulli", X, y)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)
    assert fit_bits() == expected

"""One pool of threads that is safe to fork, to nest and to interrupt."""

import contextvars
import numbers
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from glmgen.errors import DataError

Item = TypeVar("Item")
Result = TypeVar("Result")

_chosen_count: int | None = None
_is_alone = contextvars.ContextVar("is_alone", default=False)


def set_threads(count: int | None) -> int:
    """Set how many threads glmgen uses, and return the number before. Results do not depend on it.

    None restores the default: GLMGEN_THREADS if that is set, else the number of cores that the process may use.
    """
    global _chosen_count
    if count is not None and (not isinstance(count, numbers.Integral) or count < 1):
        raise DataError(f"the number of threads must be a whole number of at least 1, or None, not {count!r}")
    before, _chosen_count = thread_count(), count
    return before


@contextmanager
def one_thread() -> Iterator[None]:
    """For work that a scheduler has already spread over the cores."""
    token = _is_alone.set(True)
    try:
        yield
    finally:
        _is_alone.reset(token)


def thread_count() -> int:
    if _is_alone.get():
        return 1
    if _chosen_count is not None:
        return _chosen_count
    if text := os.environ.get("GLMGEN_THREADS"):
        if not text.isdecimal() or int(text) < 1:
            raise DataError(f"GLMGEN_THREADS must be a whole number of at least 1, not {text!r}")
        return int(text)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, thread_name_prefix="glmgen")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def map_chunks(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply a function to each item on the pool, and give the results in order.

    The caller works too, so a busy pool never blocks it, and Ctrl-C reaches it between two items.
    """
    pending = deque(enumerate(items))
    if len(pending) < 2 or (threads := thread_count()) == 1:
        return [function(item) for _, item in pending]
    results: list[Any] = [None] * len(pending)

    def work() -> None:
        try:
            while True:
                try:
                    index, item = pending.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            pending.clear()

    helpers: list[Future[None]] = []
    try:
        for _ in range(min(threads, len(results)) - 1):
            try:
                helpers.append(_pool(threads - 1).submit(contextvars.copy_context().run, work))
            except RuntimeError:  # The interpreter is closing, or has no thread to spare.
                break
        work()
    finally:
        pending.clear()
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results

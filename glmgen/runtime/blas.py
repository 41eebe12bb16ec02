"""After each threaded call, BLAS's threads spin for a tenth of a second, on the cores that a pass needs."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock, _users = threading.Lock(), 0
_limit: Any = None


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so the last of any concurrent fits restores it."""
    global _users, _limit
    with _lock:
        _limit = _limit or _controller().limit(limits=1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            if not (_users := max(_users - 1, 0)):
                _restore()


def _restore() -> None:
    global _limit
    if _limit is not None:
        _limit.restore_original_limits()
    _limit = None


def _after_fork() -> None:
    global _lock, _users
    _lock, _users = threading.Lock(), 0
    _restore()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)

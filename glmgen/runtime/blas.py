"""After each threaded call, BLAS's threads spin for a tenth of a second, on the cores that a pass needs."""

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager[Any]:
    """The setting is the whole process's, so only the main thread changes it. Two that overlapped could lose it."""
    return _controller().limit(limits=1) if threading.current_thread() is threading.main_thread() else nullcontext()

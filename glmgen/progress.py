"""One line of progress for long work, on a terminal only."""

import sys
import threading
import time

_QUIET_SECONDS, _REFRESH_SECONDS = 2.0, 0.2


class Progress:
    def __init__(self) -> None:
        self._due, self._width = time.monotonic() + _QUIET_SECONDS, 0

    def show(self, pattern: str, *values: object) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _REFRESH_SECONDS
        if sys.stderr is not None and sys.stderr.isatty():
            self._write("glmgen: " + pattern.format(*values))

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            self._write("")

    def _write(self, line: str) -> None:
        print(line.ljust(self._width), end="\r", file=sys.stderr, flush=True)
        self._width = len(line)


class Ticking(Progress):
    """For work that cannot report as it goes. Set `stage` to say what it is doing."""

    def __init__(self, task: str) -> None:
        super().__init__()
        self._task, self.stage, self._done = task, "", threading.Event()
        self._thread = threading.Thread(target=self._tick, daemon=True)

    def __enter__(self) -> "Ticking":
        if sys.stderr is not None and sys.stderr.isatty():
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        if self._thread.is_alive():
            self._thread.join()
        super().__exit__()

    def _tick(self) -> None:
        start = time.monotonic()
        while not self._done.wait(_REFRESH_SECONDS):
            self.show("{}: {}, {:.0f} s", self._task, self.stage, time.monotonic() - start)

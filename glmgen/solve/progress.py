"""One line of progress for a long fit, on a terminal only."""

import sys
import time

_QUIET_SECONDS, _REFRESH_SECONDS = 2.0, 0.2


class Progress:
    def __init__(self) -> None:
        self._due, self._width = time.monotonic() + _QUIET_SECONDS, 0

    def show(self, iteration: int, value: float, decrement: float) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _REFRESH_SECONDS
        if sys.stderr is not None and sys.stderr.isatty():
            self._write(f"glmgen: iteration {iteration}, objective {value:.10g}, about {decrement / 2:.2g} to gain")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            self._write("")

    def _write(self, line: str) -> None:
        print(line.ljust(self._width), end="\r", file=sys.stderr, flush=True)
        self._width = len(line)

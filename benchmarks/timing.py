"""Timing, and tables in Markdown."""

import json
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from glmgen.runtime.threads import thread_count

# BLAS threads spin for a while after their work, and would take a core from whatever is timed next.
_SETTLING_SECONDS = 0.2
_SLOW_SECONDS = 5.0


def best_time(function: Callable[[], object], budget: float = 1.0) -> float:
    """The shortest of the calls that fit in the budget: at least three, unless they are slow."""
    time.sleep(_SETTLING_SECONDS)
    times: list[float] = []
    spent = 0.0
    while spent < budget or (len(times) < 3 and spent < _SLOW_SECONDS):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
        spent += times[-1]
    return min(times)


def in_new_process(function: Callable[..., Any], *arguments: object, **environment: str) -> Any:
    """The result of a module's function in a fresh interpreter."""
    name = function.__name__
    code = f"import json; from {function.__module__} import {name}; print(json.dumps({name}(*{arguments!r})))"
    root = Path(__file__).parents[1]
    return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=root, env=os.environ | environment))


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def ratio(value: float) -> str:
    return f"{value:.1f}×"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def describe_machine() -> str:
    cpu_file = Path("/proc/cpuinfo")
    text = cpu_file.read_text() if cpu_file.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    vectors = [flag for flag in ("avx512f", "avx2", "asimd") if flag in text][:1]
    parts = [name[1] if name else platform.machine(), *vectors, f"{thread_count()} threads"]
    return f"{', '.join(parts)}, Python {platform.python_version()}"

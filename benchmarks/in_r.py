"""Time a fit in R, on the same data."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd


def timed_in_r(
    package: str, fit: str, result: str, frame: pd.DataFrame, setup: str = ""
) -> tuple[float, np.ndarray] | None:
    """The seconds that `m <- fit` takes on the data `d`, and the numbers of `result`. None if the package is absent."""
    if not shutil.which("Rscript"):
        return None
    script = (
        f"if (!suppressMessages(require({package}))) quit(status = 3); d <- read.csv('d.csv'); {setup}\n"
        f"cat(system.time(m <- {fit})[['elapsed']], format({result}, digits = 15))"
    )
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder, "d.csv"), index=False)
        done = subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, text=True)
    if done.returncode == 3:
        return None
    done.check_returncode()
    seconds, *numbers = map(float, done.stdout.split())
    return seconds, np.array(numbers)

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
    """The seconds that `m <- fit` takes on the data `d`, and the numbers of `result`. None if the package is absent.

    It is timed as often as `best_time` would time it.
    """
    if not shutil.which("Rscript"):
        return None
    script = (
        f"if (!suppressMessages(require({package}))) quit(status = 3); d <- read.csv('d.csv'); {setup}\n"
        "times <- c()\n"
        "while (sum(times) < 1 || (length(times) < 3 && sum(times) < 5)) {\n"
        f"  start <- Sys.time(); m <- {fit}; times <- c(times, as.numeric(Sys.time() - start, units = 'secs'))\n"
        "}\n"
        f"cat(min(times), format({result}, digits = 15))"
    )
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder, "d.csv"), index=False)
        Path(folder, "fit.R").write_text(script)
        done = subprocess.run(["Rscript", "fit.R"], cwd=folder, capture_output=True, text=True)
    if done.returncode == 3:
        return None
    done.check_returncode()
    seconds, *numbers = map(float, done.stdout.split())
    return seconds, np.array(numbers)

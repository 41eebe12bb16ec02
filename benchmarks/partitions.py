"""A fit to Parquet files that are several times larger than the Dask workers' combined memory limit."""

import logging
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import glmgen as gg
from benchmarks.timing import duration, print_table, ratio

WORKERS, WORKER_LIMIT = 2, 700_000_000
FILES, ROWS, COLUMNS = 140, 200_000, 20
SLOPES = np.linspace(-0.1, 0.1, COLUMNS)
NAMES = [f"x{column}" for column in range(COLUMNS)]


def write(folder: Path) -> int:
    """Write the files, and give the bytes that their rows take in memory."""
    rng, size = np.random.default_rng(0), 0
    for index in range(FILES):
        X = rng.normal(size=(ROWS, COLUMNS))
        frame = pd.DataFrame(X, columns=NAMES).assign(y=rng.poisson(np.exp(X @ SLOPES)))
        frame.to_parquet(folder / f"{index:04}.parquet", compression=None, use_dictionary=False)
        size += frame.memory_usage().sum()
    return size


def peak_bytes() -> int:
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def measure() -> Iterator[list[str]]:
    options = {"n_workers": WORKERS, "threads_per_worker": 1, "memory_limit": WORKER_LIMIT, "dashboard_address": None}
    with tempfile.TemporaryDirectory() as folder:
        size = write(Path(folder))
        with (
            LocalCluster(host="127.0.0.1", silence_logs=logging.ERROR, **options) as cluster,
            Client(cluster) as client,
        ):
            frame = dd.read_parquet(folder)
            gg.fit("poisson", "y ~ x0", frame.partitions[:2])  # Loads the code.
            start = time.perf_counter()
            frame.sum().compute()
            one_reading, start = time.perf_counter() - start, time.perf_counter()
            fit = gg.fit("poisson", f"y ~ {' + '.join(NAMES)}", frame)
            seconds = time.perf_counter() - start
            peak = max(client.run(peak_bytes).values())
    np.testing.assert_array_less(np.abs(fit.coef - np.r_[0, SLOPES]), 5 * fit.stderr)
    data = f"{size / 1e9:.1f} GB, {ratio(size / (WORKERS * WORKER_LIMIT))} the limit"
    yield [
        f"{fit.nobs:,} × {COLUMNS + 1}",
        data,
        duration(seconds),
        ratio(seconds / one_reading),
        f"{peak / 1e6:.0f} MB",
    ]


def run() -> None:
    header = ["rows × columns", "data", "whole fit", "multiple of `frame.sum()`", "a worker's peak"]
    print_table(f"Poisson on Dask, {WORKERS} workers of {WORKER_LIMIT / 1e6:.0f} MB", header, measure())

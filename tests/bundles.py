"""Build a bundle, and call it as a host would."""

import ctypes
import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import glmgen as gg

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2"]


def run(*command, cwd, **options):
    if shutil.which(command[0]) is None and not (cwd / command[0]).exists():
        pytest.skip(f"needs {command[0]}")
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def library(folder, name, *flags):
    run("cc", *STRICT, *flags, "-shared", "-fPIC", f"{name}.c", "-o", f"{name}.so", "-lm", cwd=folder)
    return ctypes.CDLL(str(folder / f"{name}.so"))


def addresses(*arrays):
    return [None if array is None else ctypes.c_void_p(array.ctypes.data) for array in arrays]


class Exported:
    """A fit's bundle, which has passed its self-test."""

    def __init__(self, fit, folder):
        gg.export(fit, folder, name="model")
        self.library, self.slots = library(folder, "model", "-O0"), len(fit.family.links)
        run("cc", *STRICT, "model_selftest.c", folder / "model.so", "-o", "selftest", "-lm", cwd=folder)
        run("./selftest", cwd=folder)
        self.fields = json.loads((folder / "model_manifest.json").read_text())["row"]

    def _rows(self, data):
        kinds = {"text": ctypes.c_char_p, "number": ctypes.c_double}
        row = type("Row", (ctypes.Structure,), {"_fields_": [(member, kinds[kind]) for _, member, kind in self.fields]})

        def cell(value, kind):
            if pd.isna(value):
                return None if kind == "text" else np.nan
            if isinstance(value, pd.Timestamp | pd.Timedelta) and kind == "number":
                return value.timestamp() if isinstance(value, pd.Timestamp) else value.total_seconds()
            return str(value).encode() if kind == "text" else float(value)

        columns = [[cell(value, kind) for value in data[name].tolist()] for name, _, kind in self.fields]
        return ctypes.c_size_t(len(data)), (row * len(data))(*zip(*columns, strict=True))

    def score(self, data, function="model_score"):
        results = np.zeros((len(data), self.slots)), np.zeros((len(data), self.slots)), np.zeros(len(data))
        return getattr(self.library, function)(*self._rows(data), *addresses(*results)), *results

    def quantile(self, q, data):
        found = np.zeros(len(data))
        return self.library.model_score_quantile(*self._rows(data), ctypes.c_double(q), *addresses(found)), found

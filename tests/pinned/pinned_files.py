"""The data and the values that make_values.R wrote."""

import json
from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).parent
VALUES = json.loads((FOLDER / "values.json").read_text())

# Predictions and residuals are pinned for this many leading rows.
ROWS = 12


def read_data(name):
    return pd.read_csv(FOLDER / "data" / f"{name}.csv")

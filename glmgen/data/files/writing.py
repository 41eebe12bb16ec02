"""CSV in which text stays text."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_NUMBER = re.compile(r"[-+]?[0-9.,]+([eE][-+]?[0-9]+)?")


def as_csv(columns: Sequence[tuple[str, Iterable[Any]]]) -> str:
    """Numbers keep every digit, and a missing value is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_cell(name) for name, _ in columns)
    writer.writerows(zip(*(map(_cell, values) for _, values in columns), strict=True))
    return text.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value))
    text = "" if value is None or value is pd.NA else str(value).replace("\r\n", "\n").replace("\r", "\n")
    # An apostrophe keeps a spreadsheet from running the cell. One that parts cells at ; or a tab would see others.
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return re.sub(r"(?<=[;\t])(?=\s*[=+\-@])", "'", text)

"""Dates that come as labels: Python's own, or ISO text. They are factors until a term computes with them."""

import datetime
import re
from typing import Any

import pandas as pd

from glmgen.data.column import Column, Kind

_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:[\d.]+)?)?")


def _is_date(value: object) -> bool:
    return isinstance(value, datetime.date) or (isinstance(value, str) and _ISO.fullmatch(value) is not None)


def holds_dates(value: object) -> bool:
    levels = value.levels if isinstance(value, Column) and not value.is_ordered else None
    return levels is not None and len(levels) > 0 and all(map(_is_date, levels))


def as_times(value: Any) -> Any:
    """Of a column or a constant. What is no date stays as it is."""
    if not holds_dates(value):
        return pd.Timestamp(value) if _is_date(value) else value
    times = pd.DatetimeIndex([pd.Timestamp(level) for level in value.levels]).array
    return Column(Kind.TIME, times.take(value.values, allow_fill=True))

"""Levels, labels and transforms' state as strict JSON. What JSON lacks is an object with one key, its tag."""

import datetime
import math
from typing import Any

import numpy as np
import pandas as pd

from glmgen.errors import DataError


def encode(value: Any) -> Any:
    match value:
        case np.ndarray() if value.dtype.kind in "biufU":
            return {"array": encode(value.tolist())}
        case np.bool_() | np.integer() | np.floating() | np.str_():
            return encode(value.item())
        case float() if not math.isfinite(value):
            return {"float": repr(value)}
        case None | bool() | int() | float() | str():
            return value
        case list():
            return list(map(encode, value))
        case tuple():
            return {"tuple": list(map(encode, value))}
        case dict():
            return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
        case pd.Interval():
            return {"interval": [encode(value.left), encode(value.right), value.closed]}
        case datetime.datetime():
            return {"timestamp": value.isoformat()}
        case datetime.date():
            return {"date": value.isoformat()}
    raise DataError(f"the value {value!r} cannot be saved, for it is a {type(value).__name__}. Use text or numbers.")


def decode(data: Any) -> Any:
    match data:
        case None | bool() | int() | float() | str():
            return data
        case list():
            return list(map(decode, data))
        case {"array": items}:
            return np.array(decode(items))
        case {"float": "nan" | "inf" | "-inf" as text}:
            return float(text)
        case {"tuple": list(items)}:
            return tuple(map(decode, items))
        case {"dict": list(pairs)}:
            return {decode(key): decode(item) for key, item in pairs}
        case {"interval": [left, right, str(closed)]}:
            return pd.Interval(decode(left), decode(right), closed)
        case {"timestamp": str(text)}:
            return pd.Timestamp(text)
        case {"date": str(text)}:
            return datetime.date.fromisoformat(text)
    raise ValueError(f"{repr(data)[:80]} is not a value")

"""Levels, labels and transforms' state as strict JSON. What JSON lacks is an object with one key, its tag."""

import datetime
import math
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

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
    return _encode_time_or_interval(value)


def _encode_time_or_interval(value: Any) -> Any:
    import pandas as pd

    match value:
        case pd.Interval():
            return {"interval": [encode(value.left), encode(value.right), value.closed]}
        case datetime.datetime():
            return {"timestamp": value.isoformat()}
        case datetime.date():
            return {"date": value.isoformat()}
        case datetime.timedelta():
            return {"duration": pd.Timedelta(value).isoformat()}
    raise DataError(
        f"the value {repr(value)[:80]} cannot be saved, for it is a {type(value).__name__}. Use text or numbers."
    )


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
    return _decode_time_or_interval(data)


def _decode_time_or_interval(data: Any) -> Any:
    import pandas as pd

    match data:
        case {"duration": str(text)}:
            return pd.Timedelta(text)
        case {"interval": [left, right, str(closed)]}:
            return pd.Interval(decode(left), decode(right), closed)
        case {"timestamp": str(text)}:
            return pd.Timestamp(text)
        case {"date": str(text)}:
            return datetime.date.fromisoformat(text)
    raise ValueError(f"{repr(data)[:80]} is not a value")


def expect(value: Any, kind: Any) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"it has {repr(value)[:80]} in place of {getattr(kind, '__name__', kind)}")
    return value


class Medium(NamedTuple):
    """Where a record goes. A pickle runs code anyway, so it may hold any object; a file holds only data."""

    is_pickle: bool

    def encode(self, value: Any) -> Any:
        if not self.is_pickle:
            return encode(value)
        return {"module": value.__name__} if isinstance(value, ModuleType) else {"object": value}

    def decode(self, data: Any) -> Any:
        if not self.is_pickle:
            return decode(data)
        return import_module(data["module"]) if "module" in data else data["object"]


FILE, PICKLE = Medium(is_pickle=False), Medium(is_pickle=True)

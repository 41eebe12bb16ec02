"""Saved models: one versioned JSON file, which docs/saved-models.md describes. Loading runs no code from it."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from glmgen.atomic import write_atomically
from glmgen.errors import DataError, GlmgenError
from glmgen.inference.estimate import Estimate
from glmgen.pickling import VERSION
from glmgen.storage import version_2
from glmgen.storage.records import estimate_record, read_estimate
from glmgen.storage.values import FILE
from glmgen.version import __version__

FORMAT = "glmgen model"
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)


def write_file(estimate: Estimate, path: str | os.PathLike[str]) -> None:
    try:
        record = json.loads(json.dumps(estimate_record(estimate, FILE), default=_numbers))
        read_estimate(record, FILE)  # What could not be loaded is refused now.
    except GlmgenError as error:
        raise DataError(f"this model cannot be saved: {error}") from None
    record = {"format": FORMAT, "version": VERSION, "written_by": f"glmgen {__version__}", **record}
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in sealed(record).items())
    write_atomically(Path(path), ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_file(path: str | os.PathLike[str]) -> Estimate:
    content = Path(path).read_bytes()
    try:
        record = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is damaged or is not a saved model: it is not JSON ({error})") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise DataError(f'{path} is not a saved model: it lacks "format": "{FORMAT}"')
    if isinstance(version := record.get("version"), int) and version > VERSION:
        raise DataError(
            f"{path} has the format version {version}, newer than this glmgen reads ({VERSION}). Upgrade glmgen."
        )
    try:
        if version not in range(1, VERSION + 1):
            raise ValueError(f"its format version is {version!r}")
        if sealed(record)["sha256"] != record["sha256"]:
            raise ValueError("its content does not match its checksum")
        if version == 1:
            from glmgen.storage.version_1 import upgraded

            record = upgraded(record, FILE)
        elif version == 2:
            record = version_2.upgraded(record)
        return read_estimate(record, FILE)
    except _MALFORMED as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise DataError(f"{path} is damaged: {cause}") from None


def sealed(record: dict[str, Any]) -> dict[str, Any]:
    """Add a checksum of the content, which does not depend on how the JSON is laid out."""
    content = {key: value for key, value in record.items() if key != "sha256"}
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return content | {"sha256": hashlib.sha256(text.encode()).hexdigest()}


def _numbers(array: Any) -> Any:
    return np.where(np.isfinite(array), array, np.array(None)).tolist()

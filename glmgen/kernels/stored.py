"""Results of symbolic work, kept on disk so that no later process repeats it."""

import hashlib
import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import sympy as sp

from glmgen.runtime.cache import read_entry, write_entry
from glmgen.templating import TEMPLATES
from glmgen.version import __version__


def stored(key: tuple[str, ...], compute: Callable[[], Any]) -> Any:
    """Give the JSON value kept under a key, computing it first if need be."""
    digest = hashlib.sha256(repr((_compiler_fingerprint(), key)).encode()).hexdigest()
    text = read_entry(digest)
    if text is None:
        write_entry(digest, text := json.dumps(compute()))
    return json.loads(text)


@cache
def _compiler_fingerprint() -> str:
    """Any change to the compiler, even within one version, makes its old results stale."""
    package = Path(__file__).parent.parent
    paths = [path for layer in ("compiler", "codegen", "model", "kernels") for path in (package / layer).rglob("*.py")]
    paths += [path for language in ("c", "numpy") for path in (TEMPLATES / language).iterdir()]
    digest = hashlib.sha256(f"{__version__} {sp.__version__}".encode())
    for path in sorted(paths):
        digest.update(path.read_bytes())
    return digest.hexdigest()

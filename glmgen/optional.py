"""Optional dependencies, imported when they are first needed."""

from importlib import import_module
from typing import Any

from glmgen.errors import GlmgenError


class MissingExtraError(GlmgenError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str) -> Any:
    """Import a module, or say which of glmgen's extras brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f'Install glmgen with its {extra!r} extra: pip install ".[{extra}]" in its source folder.'
        ) from error

"""Errors and warnings. Each message says what is wrong, where, and what to do."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import SupportsInt

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class GlmgenError(Exception):
    """The base of every error that glmgen raises on purpose."""


class DeclarationError(GlmgenError, ValueError):
    """A family or link is declared wrongly, or cannot be differentiated in closed form."""


class DataError(GlmgenError, ValueError):
    """The data or the arguments do not suit the model."""


class RowError(DataError):
    """A fault in one row. Its number is kept apart from the words, since each layer counts rows in its own way."""

    def __init__(self, before: str, row: SupportsInt, after: str = "") -> None:
        super().__init__(before, int(row), after)
        self.row = int(row)

    def at(self, place: str) -> str:
        return f"{self.args[0]}{place}{self.args[2]}"

    def __str__(self) -> str:
        return self.at(f"row {self.row}")


class CompileError(GlmgenError):
    """Generated code could not be built or loaded."""


class GlmgenWarning(UserWarning):
    """The base of every warning that glmgen gives."""


class AccuracyWarning(GlmgenWarning):
    """A compiled kernel misses the accuracy standard in some region."""


class ConvergenceWarning(GlmgenWarning):
    """A fit stopped short of an interior maximum."""


class SeparationWarning(ConvergenceWarning):
    """The likelihood keeps rising as some coefficients go to infinity."""


class RankWarning(GlmgenWarning):
    """Some columns of a design are combinations of others."""


def warn(warning: GlmgenWarning) -> None:
    """Give a warning that points at the caller's own line, however deep in glmgen it arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def renumbered(number: Callable[[int], SupportsInt]) -> Iterator[None]:
    """Make an error name a row by its number in the data from which these rows were taken."""
    try:
        yield
    except RowError as error:
        raise RowError(error.args[0], number(error.row), error.args[2]) from None

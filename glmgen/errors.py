"""Errors and warnings. Each message says what is wrong, where, and what to do."""

import inspect
import os
import warnings

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class GlmgenError(Exception):
    """The base of every error that glmgen raises on purpose."""


class DeclarationError(GlmgenError, ValueError):
    """A family or link is declared wrongly, or cannot be differentiated in closed form."""


class DataError(GlmgenError, ValueError):
    """The data or the arguments do not suit the model."""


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

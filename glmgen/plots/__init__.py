"""Matplotlib pictures of fits and families. Each function gives a new Figure."""

from glmgen.plots.checks import leverage, residuals, rootogram
from glmgen.plots.effects import centiles, survival
from glmgen.plots.families import base_function
from glmgen.plots.fits import coefficients, path, trace
from glmgen.plots.shares import terms

__all__ = [
    "base_function", "centiles", "coefficients", "leverage", "path", "residuals", "rootogram", "survival", "terms",
    "trace",
]  # fmt: skip

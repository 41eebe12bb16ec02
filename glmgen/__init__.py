"""A compiler for regression models: from a SymPy density to a stable, verified, fast fit."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from glmgen.errors import (
    AccuracyWarning,
    CompileError,
    ConvergenceWarning,
    DataError,
    DeclarationError,
    GlmgenError,
    GlmgenWarning,
    RankWarning,
    SeparationWarning,
)

if _TYPE_CHECKING:
    from glmgen import boosting, families, plots
    from glmgen.bundle.writing import export
    from glmgen.expander.objective import NormalPrior, Objective
    from glmgen.frontend.classical import glm
    from glmgen.frontend.fitting import fit, fit_matrix
    from glmgen.frontend.objectives import expand, maximize, to_scipy
    from glmgen.frontend.sampling import sample, sample_step
    from glmgen.kernels.compile import compile
    from glmgen.kernels.concavity import concavity
    from glmgen.kernels.verify import verify
    from glmgen.model.combinators import censored, hurdle, truncated, zero_inflated
    from glmgen.model.exponential import exponential_form
    from glmgen.model.family import Family
    from glmgen.model.links import Link
    from glmgen.results.fit import Fit
    from glmgen.results.saved import load
    from glmgen.runtime.kernel import Kernel
    from glmgen.runtime.threads import set_threads

__version__ = "0.1.0"

# Names load on first use, so that the command line starts without SymPy or pandas.
_MODULES = ("boosting", "families", "plots")
_HOMES = {
    "bundle.writing": ("export",),
    "expander.objective": ("NormalPrior", "Objective"),
    "frontend.classical": ("glm",),
    "frontend.fitting": ("fit", "fit_matrix"),
    "frontend.objectives": ("expand", "maximize", "to_scipy"),
    "frontend.sampling": ("sample", "sample_step"),
    "kernels.compile": ("compile",),
    "kernels.concavity": ("concavity",),
    "kernels.verify": ("verify",),
    "model.combinators": ("censored", "hurdle", "truncated", "zero_inflated"),
    "model.exponential": ("exponential_form",),
    "model.family": ("Family",),
    "model.links": ("Link",),
    "results.fit": ("Fit",),
    "results.saved": ("load",),
    "runtime.kernel": ("Kernel",),
    "runtime.threads": ("set_threads",),
}

__all__ = [
    "AccuracyWarning", "CompileError", "ConvergenceWarning", "DataError", "DeclarationError", "Family", "Fit",
    "GlmgenError", "GlmgenWarning", "Kernel", "Link", "NormalPrior", "Objective", "RankWarning", "SeparationWarning",
    "boosting", "censored", "compile", "concavity", "expand", "exponential_form", "export", "families", "fit",
    "fit_matrix", "glm", "hurdle", "load", "maximize", "plots", "sample", "sample_step", "set_threads", "to_scipy",
    "truncated", "verify", "zero_inflated",
]  # fmt: skip


def __getattr__(name: str) -> object:
    if name in (*_MODULES, "sklearn"):
        return _import_module(f"glmgen.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = value = getattr(_import_module(f"glmgen.{home}"), name)
            return value
    raise AttributeError(f"module 'glmgen' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

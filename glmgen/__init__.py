"""A compiler for regression models: from a SymPy density to a stable, verified, fast fit."""

from importlib import import_module as _import_module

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

__version__ = "0.1.0"

# Names load on first use, so that the command line starts without SymPy or pandas.
_HOMES = {
    "Family": "model.family",
    "Link": "model.links",
    "censored": "model.combinators",
    "hurdle": "model.combinators",
    "truncated": "model.combinators",
    "zero_inflated": "model.combinators",
    "exponential_form": "model.exponential",
    "Kernel": "runtime.kernel",
    "set_threads": "runtime.threads",
    "NormalPrior": "expander.objective",
    "Objective": "expander.objective",
    "compile": "kernels.compile",
    "concavity": "kernels.concavity",
    "expand": "frontend.objectives",
    "maximize": "frontend.objectives",
    "to_scipy": "frontend.objectives",
    "fit": "frontend.fitting",
    "fit_matrix": "frontend.fitting",
    "glm": "frontend.classical",
    "Fit": "results.fit",
    "verify": "kernels.verify",
}


def __getattr__(name: str) -> object:
    if name == "families":
        return _import_module("glmgen.families")
    if name not in _HOMES:
        raise AttributeError(f"module 'glmgen' has no attribute {name!r}")
    globals()[name] = value = getattr(_import_module(f"glmgen.{_HOMES[name]}"), name)
    return value

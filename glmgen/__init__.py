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
from glmgen.old_pickles import install as _install
from glmgen.version import __version__ as __version__

if _TYPE_CHECKING:
    from glmgen import boosting, families, plots, special
    from glmgen.bundle.writing import export
    from glmgen.expander.objectives import Objective
    from glmgen.fitting.calls import fit, fit_matrix, glm
    from glmgen.fitting.comparing import compare
    from glmgen.fitting.fit import Fit, load
    from glmgen.fitting.objectives import expand, maximize, to_scipy
    from glmgen.fitting.paths import fit_path
    from glmgen.kernels.compiling import compile
    from glmgen.kernels.concavity import concavity
    from glmgen.mcmc.sampling import sample, sample_step
    from glmgen.model.combinators import censored, hurdle, truncated, zero_inflated
    from glmgen.model.exponential import exponential_form
    from glmgen.model.family import Family
    from glmgen.model.links import Link
    from glmgen.model.mixtures import mixture
    from glmgen.penalties.elastic_net import ElasticNet
    from glmgen.penalties.priors import NormalPrior
    from glmgen.runtime.kernel import Kernel
    from glmgen.runtime.threads import set_threads
    from glmgen.verification.report import verify

_install()

# Names load on first use, so that the command line starts without SymPy or pandas.
_MODULES = ("boosting", "families", "plots", "special")
_HOMES = {
    "bundle.writing": ("export",),
    "expander.objectives": ("Objective",),
    "fitting.calls": ("fit", "fit_matrix", "glm"),
    "fitting.comparing": ("compare",),
    "fitting.fit": ("Fit", "load"),
    "fitting.objectives": ("expand", "maximize", "to_scipy"),
    "fitting.paths": ("fit_path",),
    "penalties.elastic_net": ("ElasticNet",),
    "kernels.compiling": ("compile",),
    "kernels.concavity": ("concavity",),
    "mcmc.sampling": ("sample", "sample_step"),
    "model.combinators": ("censored", "hurdle", "truncated", "zero_inflated"),
    "model.exponential": ("exponential_form",),
    "model.family": ("Family",),
    "model.links": ("Link",),
    "model.mixtures": ("mixture",),
    "penalties.priors": ("NormalPrior",),
    "runtime.kernel": ("Kernel",),
    "runtime.threads": ("set_threads",),
    "verification.report": ("verify",),
}

__all__ = [
    "AccuracyWarning", "CompileError", "ConvergenceWarning", "DataError", "DeclarationError", "ElasticNet", "Family",
    "Fit", "GlmgenError", "GlmgenWarning", "Kernel", "Link", "NormalPrior", "Objective", "RankWarning",
    "SeparationWarning", "boosting", "censored", "compare", "compile", "concavity", "expand", "exponential_form",
    "export", "families", "fit", "fit_matrix", "fit_path", "glm", "hurdle", "load", "maximize", "mixture", "plots",
    "sample", "sample_step", "set_threads", "special", "to_scipy", "truncated", "verify", "zero_inflated",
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

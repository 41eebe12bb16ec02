"""Pickles of format version 1 name private classes. This stands in for the modules that held them and are gone.

A module that such a pickle names and that still exists keeps its class. Before it moves, list it here.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_GONE = (
    *("results", "frontend", "expander.expansion", "expander.objective", "expander.deferred"),
    *("kernels.compile", "kernels.verify", "kernels.identities", "solve.search", "solve.linear", "solve.orthogonal"),
)
_RELICS = "fitting.relics"
# What takes the place of each name. Any other only holds its fields.
_NOW = {
    "NormalPrior": "penalties.priors.NormalPrior",
    "Sum": "expander.objectives.Sum",
    "Draws": "mcmc.draws.Draws",
    "Summary": "inference.summary.Summary",
    "RatioTest": "inference.likelihood_ratio.RatioTest",
    "Verification": "verification.report.Verification",
    "Check": "verification.identities.Check",
    "_family_kernel": "kernels.compiling.declared_kernel",
    "_pair": "inputs.partitions.gathering.pair",
    "_Place": f"{_RELICS}.OldPlace",
    "Fit": f"{_RELICS}.OldFit",
    **dict.fromkeys(("Expansion", "FamilyExpansion"), f"{_RELICS}.OldExpansion"),
    **{f"_{name}": f"{_RELICS}.{name}" for name in ("remade", "field", "after", "applied")},
}


class _Finder:
    """Python asks it only for a module that it has found nowhere else."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        is_gone = any(f"{name}.".startswith(f"glmgen.{gone}.") for gone in _GONE)
        return ModuleSpec(name, self, is_package=True) if is_gone else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _successor


def _successor(name: str) -> object:
    if name.startswith("__"):
        raise AttributeError(name)
    home, _, attribute = _NOW.get(name, f"{_RELICS}.Relic").rpartition(".")
    return getattr(import_module(f"glmgen.{home}"), attribute)


def install() -> None:
    sys.meta_path.append(_Finder())

"""Pickles hold a kind, a version and plain fields, so that they name no module of glmgen's but this one."""

from collections.abc import Callable
from dataclasses import fields
from importlib import import_module
from typing import Any

from glmgen.errors import DataError

# Of pickles and of saved files alike.
VERSION = 3

# What makes each kind from its fields. A kind keeps its name for good; when its maker moves, only this table changes.
_MAKERS = {
    "Family": "model.family.Family",
    "Link": "model.links.Link",
    "Support": "compiler.support.Support",
    "Kernel": "runtime.kernel.Kernel",
    "declared kernel": "kernels.compiling.declared_kernel",
    "scoring kernel": "kernels.scoring.declared_scoring_kernel",
    "Fit": "fitting.fit.from_record",
    "Rows": "data.rows.Rows",
    "Dense": "expander.design.Dense",
    "Columns": "expander.design.Columns",
    "Intercept": "expander.design.Intercept",
    "Stacked": "expander.design.Stacked",
    "Categorical": "expander.sparse.Categorical",
    "Sparse": "expander.sparse.Sparse",
    "Expansion": "expander.likelihood.Expansion",
    "FamilyLikelihood": "fitting.objectives.FamilyLikelihood",
    "Sum": "expander.objectives.Sum",
    "NormalPrior": "penalties.priors.NormalPrior",
    "Quadratic": "penalties.quadratic.Quadratic",
    "ElasticNet": "penalties.elastic_net.ElasticNet",
    "Path": "fitting.paths.Path",
    "Partial": "penalties.partial.Partial",
    "WaldTest": "inference.wald.WaldTest",
    "Solution": "solve.loop.Solution",
    "Iteration": "solve.loop.Iteration",
    "Draws": "mcmc.draws.Draws",
    "Summary": "inference.summary.Summary",
    "RatioTest": "inference.likelihood_ratio.RatioTest",
}

Reduction = tuple[Callable[..., Any], tuple[Any, ...]]


def recorded(kind: str, /, **arguments: Any) -> Reduction:
    """What a `__reduce__` returns."""
    return restore, (kind, VERSION, arguments)


def recorded_fields(instance: Any) -> Reduction:
    """The `__reduce__` of a dataclass."""
    return recorded(
        type(instance).__name__, **{field.name: getattr(instance, field.name) for field in fields(instance)}
    )


def restore(kind: str, version: int, arguments: dict[str, Any]) -> Any:
    if version > VERSION:
        raise DataError(f"this pickle has the format version {version}, newer than this glmgen reads. Upgrade glmgen.")
    module, _, name = _MAKERS[kind].rpartition(".")
    return getattr(import_module(f"glmgen.{module}"), name)(**arguments)

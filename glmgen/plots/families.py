"""Pictures of a family."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glmgen.distributions.distribution import distribution
from glmgen.inputs.arguments import by_known_name, by_parameter, require_known
from glmgen.kernels.compiling import compile
from glmgen.model.catalogue import as_family
from glmgen.model.family import Family
from glmgen.plots.figures import GUIDE, new_figure, plain_legend


def base_function(
    family: Family | str,
    y: float | Sequence[float] | None = None,
    *,
    known: Mapping[Any, float] | None = None,
    at: Mapping[Any, float] | None = None,
    span: tuple[float, float] = (-5, 5),
) -> Any:
    """f, g and h along each slot, for some responses. Red marks where the log-density is not concave.

    Args:
        y: The responses. The default is a low, a middle and a high one.
        known: A number for each known symbol.
        at: By parameter, the predictor at which a slot stays while another moves. The default is 0.
        span: The range of the predictor.
    """
    family = as_family(family)
    kernel, names, known = compile(family), family.parameter_names, require_known(family, by_known_name(family, known))
    held = np.array([by_parameter(family, at, "at").get(name, 0.0) for name in names])
    if y is None:
        rows = np.tile(np.where(np.isfinite(distribution(family).parameters(held[None])[0]), held, 0.5), (3, 1))
        typical = distribution(family).quantile([0.1, 0.5, 0.95], rows, known)
        typical = np.where(np.abs(typical) < 1e-9 * np.ptp(typical), 0.0, typical)
        y = family.support.classes(4) or [
            value if family.support.discrete else float(f"{value:.2g}") for value in typical
        ]
    line = np.linspace(*span, 400)
    figure, panels = new_figure(len(names), 3, (11, 0.7 + 2.6 * len(names)), family.name)
    for slot, (name, row) in enumerate(zip(names, panels.reshape(-1, 3), strict=True)):
        u = np.where(np.arange(len(names)) == slot, line[:, None], held)
        alone = jointly = np.zeros(len(line), bool)
        for value in np.unique(y):
            f, g, h = kernel(u, value, known)
            for axes, curve in zip(row, (f, g[:, slot], h[:, slot, slot]), strict=True):
                axes.plot(line, curve, label=f"{family.response} = {value:g}")
            eigenvalues = np.linalg.eigvalsh(np.nan_to_num(h, posinf=0, neginf=0))
            jointly = jointly | (eigenvalues[:, -1] > 1e-9 * np.abs(eigenvalues).max(axis=1))
            alone = alone | (h[:, slot, slot] > 0)
        regions = ((alone, "C3", 0.18, "not concave"), (jointly & ~alone, "0.5", 0.12, "not jointly concave"))
        for axes, label in zip(row, ("f", "g", "h"), strict=True):
            for where, colour, alpha, meaning in (region for region in regions if region[0].any()):
                shading = {"color": colour, "alpha": alpha, "linewidth": 0, "label": meaning}
                axes.fill_between(line, 0, 1, where, transform=axes.get_xaxis_transform(), **shading)
            axes.axhline(0, **GUIDE)
            axes.set(ylabel=label, xlim=span)
            axes.set_xlabel(f"predictor of {name}", parse_math=False)
        plain_legend(row[0])
    return figure

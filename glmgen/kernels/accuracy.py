"""Hold a loaded kernel to the accuracy standard."""

from dataclasses import dataclass

import numpy as np

from glmgen.compiler.accuracy import probes
from glmgen.compiler.ir import triangle
from glmgen.compiler.pipeline import choose
from glmgen.model.family import Family, problem_of
from glmgen.runtime.kernel import Kernel

_SMALLEST_SHARE_TO_REFINE = 0.05


@dataclass(frozen=True)
class AccuracyCheck:
    """`worst` is the largest error as a share of its tolerance, and `finding` says where it is."""

    backend: str
    worst: float
    points: int
    skipped: int
    finding: str

    @property
    def ok(self) -> bool:
        return self.points > 0 and self.worst <= 1


def check_accuracy(family: Family, kernel: Kernel, thorough: bool) -> AccuracyCheck:
    """Compare f, g and h, at every order that gives them, with high-precision values of the declared density."""
    points = probes(problem_of(family), thorough) + choose(problem_of(family)).suspects
    if not points.references:
        finding = "could not be checked: the density is negative, zero or undefined at every point that was tried"
        return AccuracyCheck(kernel.backend, np.inf, 0, points.skipped, finding)
    u, data, pairs = points.u, points.data, triangle(kernel.slots)
    known = dict(zip(family.known_names, data.T[1:], strict=True))
    f, g, h = kernel(u, data[:, 0], known)
    (f1, g1, _), f0 = kernel(u, data[:, 0], known, order=1), kernel(u, data[:, 0], known, order=0)[0]
    lower, upper = (np.column_stack([side[:, j, k] for j, k in pairs]) for side in (h, h.transpose(0, 2, 1)))
    versions = np.array([np.column_stack(parts) for parts in ((f, g, lower), (f1, g1, upper), (f0, g, lower))])
    all_shares = np.array([points.errors(v, _SMALLEST_SHARE_TO_REFINE if thorough else 1) for v in versions])
    version, row, column = np.unravel_index(all_shares.argmax(), all_shares.shape)
    shares, truth = all_shares.max(axis=(0, 2)), points.references[row].value
    assert truth is not None

    names = ["f", *(f"g[{j}]" for j in range(kernel.slots)), *(f"h[{j}, {k}]" for j, k in pairs)]
    place = [f"u = {_numbers(u[row])}", *map("{} = {:.10g}".format, ("y", *family.known_names), data[row])]
    finding = (
        f"{names[column]} at {', '.join(place)} is {versions[version, row, column]:.16g} (true: {truth[column]:.16g})"
    )
    if (failed := shares > 1).any():
        region = ", ".join(f"{x.min():g} ≤ u[{j}] ≤ {x.max():g}" for j, x in enumerate(u[failed].T))
        finding = f"is inaccurate at {failed.sum()} of {len(u)} points, within {region}: {finding}"
    return AccuracyCheck(kernel.backend, float(shares.max()), len(u), points.skipped, finding)


def _numbers(values: np.ndarray) -> str:
    text = ", ".join(f"{value:g}" for value in values)
    return text if len(values) == 1 else f"({text})"

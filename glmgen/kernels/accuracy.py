"""Hold a loaded kernel to the accuracy standard."""

from dataclasses import dataclass

import numpy as np

from glmgen.compiler.ir import indices
from glmgen.compiler.oracle.probes import MOST_TERMS, Probes, probes
from glmgen.compiler.oracle.reference import Reference
from glmgen.compiler.pipeline import choose
from glmgen.model.family import Family, problem_of
from glmgen.runtime.kernel import Kernel

_SMALLEST_SHARE_TO_REFINE = 0.05
_SAMPLED_ROWS = 40


@dataclass(frozen=True)
class AccuracyCheck:
    """`worst` is the largest error as a share of its tolerance, and `finding` says where it is."""

    backend: str
    worst: float
    points: int
    skipped: int
    finding: str
    unreached: tuple[str, ...] = ()  # Where the oracle itself failed.

    @property
    def ok(self) -> bool:
        return self.points > 0 and self.worst <= 1


def check_accuracy(family: Family, kernel: Kernel, thorough: bool, order: int = 2) -> AccuracyCheck:
    """Compare f and its derivatives, at every order that gives them, with true values of the declared density."""
    problem = problem_of(family)
    points = probes(problem, thorough) + choose(problem).suspects if order == 2 else probes(problem, thorough, order)
    return check_points(family, kernel, points, order, _SMALLEST_SHARE_TO_REFINE if thorough else 1)


def check_points(family: Family, kernel: Kernel, points: Probes, order: int, exact_above: float) -> AccuracyCheck:
    unreached = tuple(_place(family, point) for point in points.unreached)
    if not points.references:
        cause = "its true values take too long to find" if unreached else "the density is negative, zero or undefined"
        finding = f"could not be checked: {cause} at every point that was tried"
        return AccuracyCheck(kernel.backend, np.inf, 0, points.skipped, finding, unreached)
    u, data, places = points.u, points.data, indices(kernel.slots, order)
    known = dict(zip(family.known_names, data.T[1:], strict=True))
    results = [kernel(u, data[:, 0], known, order=each) for each in range(order + 1)]

    def columns(lower_order: int) -> np.ndarray:
        """What a lower order gives, and the rest from the highest, from either side of the diagonal."""
        sources = [results[lower_order if len(place) <= lower_order else order][len(place)] for place in places]
        side = 1 if lower_order % 2 else -1
        return np.column_stack([s[(slice(None), *place[::side])] for s, place in zip(sources, places, strict=True)])

    versions = np.array(list(map(columns, range(order + 1))))
    all_shares = np.array([points.errors(version, exact_above) for version in versions])
    version, row, column = np.unravel_index(all_shares.argmax(), all_shares.shape)
    shares, point, place = all_shares.max(axis=(0, 2)), points.references[row], places[column]
    assert point.value is not None
    name = "fght"[len(place)] + (str(list(place)) if place else "")
    finding = (
        f"{name} at {_place(family, point)} is {versions[version, row, column]:.16g} (true: {point.value[column]:.16g})"
    )
    if (failed := shares > 1).any():
        region = ", ".join(f"{x.min():g} ≤ u[{j}] ≤ {x.max():g}" for j, x in enumerate(u[failed].T))
        finding = f"is inaccurate at {failed.sum()} of {len(u)} points, within {region}: {finding}"
    return AccuracyCheck(kernel.backend, float(shares.max()), len(u), points.skipped, finding, unreached)


def _place(family: Family, point: Reference) -> str:
    data = map("{} = {:.10g}".format, ("y", *family.known_names), point.data)
    return ", ".join([f"u = {_numbers(point.u)}", *data])


def _numbers(values: tuple[float, ...]) -> str:
    text = ", ".join(f"{value:g}" for value in values)
    return text if len(values) == 1 else f"({text})"


def effect_on_rows(family: Family, kernel: Kernel, u: np.ndarray, data: np.ndarray) -> str:
    """Say whether a weak kernel is weak in these rows, of which the extremes and an even sample are checked."""
    table = np.hstack([u, data])
    rows = table[
        np.unique(np.r_[table.argmin(0), table.argmax(0), np.linspace(0, len(table) - 1, _SAMPLED_ROWS, dtype=int)])
    ]
    places = [(tuple(row[: kernel.slots]), tuple(row[kernel.slots :])) for row in rows.tolist()]
    points = Probes.at(problem_of(family), places, most_terms=MOST_TERMS / 4)
    if not points.references:
        return "None of this fit's own rows could be checked"
    check = check_points(family, kernel, points, 2, 1)
    if not check.ok:
        return f"This fit IS affected: in its own rows the kernel {check.finding}"
    return f"This fit is not affected at any of the {check.points} rows that were checked, its extremes among them"

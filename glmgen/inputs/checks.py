"""Checks of a likelihood's rows against the family. The designs are checked by the first pass."""

from contextlib import suppress
from functools import partial

import numpy as np

from glmgen.arrays import Array
from glmgen.errors import DataError, GlmgenWarning, RowError, renumbered, warn
from glmgen.expander import Expansion, Likelihood
from glmgen.inputs.recipe import Recipe
from glmgen.model.family import Family
from glmgen.model.features import has_a_slot_for_each_class, point_masses
from glmgen.wording import listed

# A limit that was written to three digits is missed by up to the first share of it. At 0, the second applies.
_SHARE_OF_A_LIMIT, _SHARE_OF_THE_RANGE = 5e-3, 1e-7
_WIDE_GAP = 1e6


def checked(family: Family, likelihood: Likelihood, response: str) -> Likelihood:
    """Partitions are checked whenever they are read, which costs less than a reading of its own."""
    if not likelihood.is_local and not point_masses(family):
        with suppress(DataError):  # Their sample has a fault, whose true row a reading will name.
            return likelihood.map(partial(_passed, family, response))
    _check_rows(family, likelihood, response)
    return likelihood


def _passed(family: Family, response: str, part: Expansion) -> Expansion:
    _check_part(family, response, part)
    return part


def _check_rows(family: Family, likelihood: Likelihood, response: str) -> None:
    gaps = likelihood.each(partial(_check_part, family, response))
    for mass, gap in zip(point_masses(family), map(min, zip(*gaps, strict=True)), strict=True):
        if 0 < gap < np.inf:
            warn(
                GlmgenWarning(
                    f"the family {family.name!r} has a point mass, such as a censoring limit, at {mass}, but no row of "
                    f"{response} equals that; the nearest misses it by {gap:.3g}. If some rows are meant to, round "
                    "them to it."
                )
            )


def _check_part(family: Family, response: str, part: Expansion) -> list[float]:
    """Gives the distance from each point mass to the nearest response, if rounding could explain it."""
    with renumbered(part.data.numbers.__getitem__):
        family.check_data(part.y, part.known, response)
        for offset in part.offsets:
            if offset is not None and not (is_finite := np.isfinite(offset)).all():
                row = is_finite.argmin()
                raise RowError(f"the offset is {offset[row]} in ", row, ". Correct that row, or leave it out.")
    return [_near_miss(part.y, part.known[at] if isinstance(at, str) else at) for at in point_masses(family)]


def _near_miss(y: Array, mass: Array | float) -> float:
    gaps = np.abs(y - mass)
    is_near = gaps <= np.maximum(_SHARE_OF_A_LIMIT * np.abs(mass), _SHARE_OF_THE_RANGE * gaps.max())
    nearest = float(gaps[is_near].min(initial=np.inf))
    # A density may itself pile up at 0, as a Tweedie's does. Rounding leaves ties, or a wide gap before the other rows.
    is_pile = not np.any(mass) and np.count_nonzero(gaps == nearest) == 1
    if is_pile and gaps[~is_near].min(initial=np.inf) < _WIDE_GAP * gaps[is_near].max():
        return np.inf
    return nearest


def warn_of_empty_classes(family: Family, likelihood: Likelihood, recipe: Recipe) -> None:
    if not has_a_slot_for_each_class(family):
        return
    codes = family.support.classes()
    counts = likelihood.total(partial(_class_counts, codes))
    if empty := [label for label, count in zip(recipe.classes or codes, counts, strict=True) if count == 0]:
        coded = "" if recipe.classes else f" Its classes are {listed(codes)}."
        warn(
            GlmgenWarning(
                f"{recipe.response} has no row in the class {listed(empty)} of the family {family.name!r}, so the data "
                f"cannot estimate that probability.{coded} Recode the response, or use fewer classes."
            )
        )


def _class_counts(codes: list[float], part: Expansion) -> Array:
    return np.bincount(np.searchsorted(codes, part.y), part.weights, len(codes)).astype(float)

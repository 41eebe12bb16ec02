"""The thresholds of a cumulative model of ordered classes, however it was declared."""

from itertools import pairwise

import numpy as np

from glmgen.arrays import Array, Indices
from glmgen.distributions.inversion import least_double
from glmgen.inference.estimate import Estimate
from glmgen.kernels.compiling import compile
from glmgen.model.family import Family
from glmgen.model.links import as_link

_FARTHEST = 200.0
_OF_PROBABILITIES = ("logit", "probit", "cauchit", "cloglog", "loglog")
_TRIED = (-1.3, 0.4, 2.1)


def link_name(family: Family, slot: int) -> str:
    """A cumulative model's first predictor stands in its density as it is, and its true link is that of the classes."""
    own, codes = family.links[family.parameters[slot]].name, family.support.classes()
    if slot or own != "identity" or len(codes) != len(family.links) + 1 or family.known:
        return own
    u = np.zeros((len(_TRIED), len(family.links)))
    u[:, 0] = _TRIED
    lowest = np.exp(compile(family)(u, codes[0], order=0)[0])
    for name in _OF_PROBABILITIES:
        if np.allclose(lowest, [float(as_link(name).inverse(-x)) for x in _TRIED], rtol=1e-9):
            return f"cumulative {name}"
    return own


def thresholds(estimate: Estimate) -> tuple[list[str], Array, Array] | None:
    """The cₖ of P(y ≤ k) = F(cₖ - x'β), with no intercept: their names, their values and their slopes in all columns.

    They are the shifts of the first predictor that make each cumulative probability what the first one is at 0. None
    unless the same shifts do that at another point too, and the other slots are constant.
    """
    family, recipe = estimate.family, estimate.recipe
    codes, slots = np.array(family.support.classes(), float), len(family.links)
    is_constant = (
        all(recipe.constant[1:]) and set(recipe.widths[1:]) == {1} and np.isfinite(estimate.coef[1 - slots :]).all()
    )
    if len(codes) != slots + 1 or slots < 2 or family.known or not is_constant:
        return None
    kernel, count, others = compile(family), len(codes), estimate.coef[1 - slots :]

    def cumulative(shifts: Array, order: int = 0) -> tuple[Array, Array]:
        """For each k, the probability up to it at its own shift, and the slopes of that."""
        u = np.c_[shifts.repeat(count), np.tile(others, (slots * count, 1))]
        f, g, _ = kernel(u, np.tile(codes, slots), order=order)
        masses = np.tril(np.exp(f).reshape(slots, count))
        return masses.sum(axis=1), np.einsum("kc,kcj->kj", masses, g.reshape(slots, count, -1)) if order else masses

    def has_fallen(rows: Indices, tried: Array) -> Array:
        shifts = np.zeros(slots)
        shifts[rows] = tried - 1
        return cumulative(shifts)[0][rows] <= target

    target = cumulative(np.zeros(slots))[0][0]
    shifts = np.r_[0, (least_double(has_fallen, np.full(slots, 0.5), np.full(slots, _FARTHEST)) - 1)[1:]]
    if not all(np.ptp(cumulative(shifts + move)[0]) < 1e-8 for move in (0, 0.7)):
        return None
    own, slopes = cumulative(shifts, 1)[1], np.zeros((slots, len(estimate.coef)))
    slopes[:, 1 - slots :] = (own[0, 1:] - own[:, 1:]) / own[:, :1]
    if (intercept := (family.parameter_names[0], "Intercept")) in estimate.names:
        place = estimate.names.index(intercept)
        slopes[:, place], shifts = -1, shifts - estimate.coef[place]
    labels = recipe.classes or [f"{code:g}" for code in codes]
    return [f"{a}|{b}" for a, b in pairwise(labels)], shifts, slopes

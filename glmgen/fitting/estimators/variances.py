"""What is said of the random terms once they are fitted: their variances, and whether to trust those."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from glmgen.arrays import Array, Indices, Mask
from glmgen.expander import Likelihood
from glmgen.fitting.estimators.placed import PlacedRandom
from glmgen.fitting.estimators.weight_search import Integral, Summit
from glmgen.inference.methods import Variance, VarianceErrors
from glmgen.penalties.laplace_error import laplace_shift
from glmgen.penalties.weights import Effects
from glmgen.solve.curvature.base import unit_scale
from glmgen.solve.curvature.dense import Cholesky

# A standard deviation below this share of what one group's rows can resolve is 0.
_NEGLIGIBLE = 3e-3
_STEP = 1e-5
# Limits this many times the estimate only say that its logarithm is far from normal.
_WIDEST, _ROUGH = 10, 3
# Of the information with a unit diagonal: an eigenvalue that gets a closer look, and one that is then taken for 0.
_SUSPECT, _SINGULAR = 1e-2, 1e-5
# In standard errors.
_LARGE_SHIFT = 0.5
# A change of the effects that the fixed terms can undo but for this share of its squares is not identified.
_UNDONE = 1e-9
# That is not looked for among more fixed columns than this, whose Gram matrix is dense.
_MOST_FIXED = 2_000
_PROFILE = "variance_intervals() gives profile limits."


class FittedRandom(NamedTuple):
    """`span` is where its θ lies, among the outer coefficients and all θ."""

    placed: PlacedRandom
    effects: Effects
    span: slice
    theta: Array

    def changes(self) -> Array:
        """The covariance's derivative in each θ."""
        covariance, steps = self.effects.covariance, _STEP * np.eye(len(self.theta))
        return np.array([covariance(self.theta + step) - covariance(self.theta - step) for step in steps]) / (2 * _STEP)

    @property
    def sd(self) -> Array:
        """Exactly 0 where it is negligible."""
        sd = np.sqrt(self.effects.covariance(self.theta).diagonal())
        return np.where(sd < _NEGLIGIBLE * self.effects.resolution, 0.0, sd)


def variances_of(term: FittedRandom, covariance: Array) -> list[Variance]:
    """With Wald's limits for each log sd, unless it is near 0. `covariance` is of the outer coefficients and all θ."""
    placed, sd, found = term.placed, term.sd, []
    slopes = term.changes().diagonal(axis1=1, axis2=2) / (2 * sd**2)
    factors = np.exp(ndtri(0.975) * np.sqrt(np.einsum("ak,ab,bk->k", slopes, covariance[term.span, term.span], slopes)))
    correlations = np.where(np.outer(sd, sd) > 0, term.effects.covariance(term.theta) / np.outer(sd, sd), np.nan)
    for k, name in enumerate(placed.effects):
        lower, upper = (sd[k] / factors[k], sd[k] * factors[k]) if factors[k] < _WIDEST else (0.0, np.nan)
        earlier = () if placed.are_independent else tuple(correlations[k, :k].tolist())
        found.append(
            Variance(placed.parameter, placed.grouping, name, float(sd[k]), float(lower), float(upper), earlier)
        )
    return found


def remarks_on(term: FittedRandom, variances: Sequence[Variance]) -> list[str]:
    name, is_zero = term.placed.name, term.sd == 0
    remarks = [f"{name} has {len(term.placed.places):,} groups."]
    if is_zero.any():
        effects = ", ".join(np.array(term.placed.effects)[is_zero])
        remarks.append(f"In {name}, the variance of {effects} is estimated as 0. {_PROFILE}")
    elif near_zero := [each.term for each in variances if np.isnan(each.upper)]:
        remarks.append(f"In {name}, the variance of {', '.join(near_zero)} is too near 0 for Wald's limits. {_PROFILE}")
    elif rough := [each.term for each in variances if each.upper > _ROUGH * each.sd]:
        remarks.append(f"In {name}, Wald's limits for {', '.join(rough)} are rough. {_PROFILE}")
    if not is_zero.any() and np.linalg.svd(term.effects.root(term.theta))[1].min() < _NEGLIGIBLE:
        remarks.append(f"In {name}, the effects are estimated as perfectly correlated.")
    return remarks


def variance_errors(terms: Sequence[FittedRandom], covariance: Array, places: Indices, size: int) -> VarianceErrors:
    """The outer coefficients have these `places` among the `size` that are not random."""
    own = np.r_[tuple(term.span for term in terms)]
    whitening = Cholesky(-covariance[np.ix_(own, own)]).root()
    moves = covariance[:, own] @ whitening  # How each standard normal moves the outer coefficients and θ.
    coupling = np.zeros((size, len(own)))
    coupling[places] = moves[: len(places)]
    return VarianceErrors([np.einsum("am,ajk->mjk", moves[term.span], term.changes()) for term in terms], coupling)


def confounded(model: Likelihood, is_fixed: Mask, terms: Sequence[FittedRandom], hessian: Array) -> list[str]:
    """A caution for each effect that the fixed terms can stand in for, in every group.

    Its variance is then 0 by maximum likelihood, and anything at all by REML.
    """
    cautions, random = [], np.random.default_rng(0)
    for term in terms:
        is_suspect = (term.sd == 0).any() or np.abs(hessian.diagonal()[term.span]).min() < _SUSPECT
        if not is_suspect or not len(term.placed.places) <= is_fixed.sum() <= _MOST_FIXED:
            continue
        gram = model.with_columns(is_fixed).total(lambda part: part.assemble(0.0, np.eye(len(part.slices)))[1])
        for name, places in zip(term.placed.effects, term.placed.places.T, strict=True):
            effects = np.bincount(places, random.normal(size=len(places)), model.size).astype(float)
            products = model.gram_product(effects)
            explained = products[is_fixed] @ Cholesky(-gram).solve(products[is_fixed])
            if explained > (1 - _UNDONE) * (effects @ products):
                cautions.append(
                    f"In {term.placed.name}, the variance of {name} is not identified, for the fixed terms already "
                    f"give each {term.placed.grouping} its own. Remove one or the other."
                )
    return cautions


def unidentified(integral: Integral, summit: Summit, terms: Sequence[FittedRandom], hessian: Array) -> list[str]:
    """A caution, if the marginal likelihood is flat along some change of the variances and the dispersions."""
    if not terms:
        return []
    constants = np.flatnonzero(integral.constants[~integral.inner])
    places = np.r_[constants, *(term.span for term in terms)]
    scale = unit_scale(hessian.diagonal()[places])
    sizes, vectors = np.linalg.eigh(-hessian[np.ix_(places, places)] * np.outer(scale, scale))
    if sizes[0] > _SUSPECT:
        return []
    direction = np.zeros(len(hessian))
    direction[places] = scale * vectors[:, 0]
    length = np.abs(direction).max()
    direction /= length
    if not abs(direction @ summit.laplace.slope_change(summit.state, direction)) * length**2 < _SINGULAR:
        return []
    # Where a variance is 0, θ has directions that change nothing.
    moved = [term.placed.name for term in terms if _is_moved(term, direction[term.span])]
    if not moved:
        return []
    rivals = "the dispersion" if np.abs(direction[constants]).max(initial=0) > 0.01 else "each other"
    return [
        f"The variances of {' and '.join(moved)} cannot be told from {rivals}, so only a sum of them is identified."
    ]


def _is_moved(term: FittedRandom, direction: Array) -> bool:
    sizes = np.hypot(term.sd, term.effects.resolution)
    change = np.tensordot(direction, term.changes(), 1) / np.outer(sizes, sizes)
    return bool(np.abs(change).max() > 0.01)


def poor_approximation(integral: Integral, summit: Summit, covariance: Array) -> list[str]:
    """A caution, if Laplace's approximation moves the maximum by much."""
    if integral.points > 1:
        return _too_few_points(integral, summit, covariance)
    model, laplace = integral.objective.model, summit.laplace
    shift = laplace_shift(laplace, model, integral.weights, integral.inner, summit.state, covariance)
    if not shift > _LARGE_SHIFT:
        return []
    cure = "With one grouping, give quadrature=25. glmgen.sample does not rest on it either."
    return [
        f"Laplace's approximation is poor here, since each group says little about its own effect. It moves a variance "
        f"by roughly {shift:.2g} standard errors, and the coefficients with it. {cure}"
    ]


def _too_few_points(integral: Integral, summit: Summit, covariance: Array) -> list[str]:
    """By Newton's step on a rule with about twice the nodes."""
    width = sum(part.places.shape[1] for part in integral.weights.parts if isinstance(part, Effects))
    finer = integral._replace(points=math.ceil(integral.points * 2 ** (1 / width)) + 1)
    state = finer.laplace(summit.state.beta).solved(summit.state.x)
    shift = 0.0 if state is None else math.sqrt(abs(state.gradient @ covariance @ state.gradient))
    if not shift > _LARGE_SHIFT:
        return []
    return [
        f"{integral.points} points of quadrature are too few: more would move the estimates by roughly {shift:.2g} "
        "standard errors."
    ]

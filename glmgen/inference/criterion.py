"""Which likelihood a fit's `loglik` is, and whether two of them can be set side by side."""

from typing import NamedTuple

import numpy as np

from glmgen.distributions.measure import evaluate_at
from glmgen.distributions.trial_rows import trial_rows
from glmgen.errors import DataError, GlmgenWarning, warn
from glmgen.formula.roles import Role
from glmgen.inference.estimate import Estimate
from glmgen.inference.methods import Conventions, Marginal
from glmgen.kernels.compiling import compile
from glmgen.model.exponential import weights_repeat
from glmgen.model.family import Family
from glmgen.model.features import late_entry, open_ends, seen_flag


class Criterion(NamedTuple):
    """
    Attributes:
        likelihood: "plain"; "marginal", over random effects; "restricted", over the fixed ones too; "working", if it is
            only a loss; or "quasi", if it is NaN.
        is_discrete: Whether the response is counted.
        masses: A hash of the rows that have a probability and not a density, or None if that is not known.
        weights: What the weights of `glm` mean in it: "precisions" or "repeats". None if there are none.
    """

    likelihood: str
    is_discrete: bool
    masses: str | None
    weights: str | None


def criterion_of(estimate: Estimate) -> Criterion:
    family, fingerprint = estimate.family, estimate.fingerprint
    if estimate.method.conventions is Conventions.QUASI:
        likelihood = "quasi"
    elif family.working:
        likelihood = "working"
    elif isinstance(estimate.method, Marginal) and estimate.method.is_restricted:
        likelihood = "restricted"
    else:
        likelihood = "marginal" if estimate.has_random_effects else "plain"
    weights = None
    if fingerprint and fingerprint.is_weighted:
        weights = "repeats" if weights_repeat(family) else "precisions"
    masses = None
    # A censoring flag in a density of the user's own may make a row a probability, and nothing shows which rows.
    if fingerprint and (seen_flag(family) or not _flags(estimate)):
        masses = fingerprint.masses
    return Criterion(likelihood, family.support.discrete, masses, weights)


def require_comparable(one: Estimate, other: Estimate) -> None:
    """Each has its fingerprint, if it can have one."""
    first, second = criterion_of(one), criterion_of(other)
    names = f"{one.family.name!r} and {other.family.name!r}"
    _check_same_observations(one, other)
    if first.is_discrete != second.is_discrete:
        raise DataError("a probability cannot be compared with a density, but only some of these families are discrete")
    if None not in (first.masses, second.masses) and first.masses != second.masses:
        raise DataError(
            f"a probability cannot be compared with a density, but some rows have one under each of {names}, as "
            "censored rows and those at a point mass do. The result would depend on the response's units."
        )
    if None not in (first.weights, second.weights) and first.weights != second.weights:
        raise DataError(
            f"as in R, weights= divides the variance in the likelihood of one of {names}, and repeats the row in that "
            "of the other, so they cannot be compared"
        )
    if seen_flag(one.family) and seen_flag(other.family) and _censoring(one.family) != _censoring(other.family):
        raise DataError("the fits must have the same observations, but they differ in their censoring or late entry")
    if "restricted" in (first.likelihood, second.likelihood):
        _check_same_restriction(one, other)
    if one.variances and other.variances and _points(one) != _points(other):
        warn(GlmgenWarning("the fits differ in quadrature=, so a part of their difference is the approximation's"))
    if "working" in (first.likelihood, second.likelihood) and one.family != other.family:
        warn(GlmgenWarning(f"a working density is only a loss, so {names} need not be fits of the same thing"))


def _censoring(family: Family) -> tuple[bool, bool]:
    """Whether rows enter late, and whether a censored row's probability rises with its response, as on the left."""
    flag, (u, known) = seen_flag(family), trial_rows(family)
    if flag is None or open_ends(family) or late_entry(family):
        return bool(late_entry(family)), False
    known[:, family.known_names.index(flag[0])] = 1 - flag[1]
    tried = np.arange(-8.0, 9) if family.support.discrete else np.r_[-3, -1, 0.2, 0.7, 1.5, 4]
    y = np.tile(tried[family.support.contains(tried)], (len(u), 1))
    with np.errstate(all="ignore"):
        rises = np.diff(evaluate_at(family, compile(family), np.c_[u, known], y, 0)[0])
    return False, bool(np.sign(rises[np.isfinite(rises)]).sum() > 0)


def _check_same_restriction(one: Estimate, other: Estimate) -> None:
    """A restricted likelihood is that of what the fixed effects leave, so it changes with their columns."""
    advice = "Compare fits by maximum likelihood, which update(reml=False) gives."
    if criterion_of(one).likelihood != criterion_of(other).likelihood:
        raise DataError(f"a likelihood by REML cannot be compared with one that is not. {advice}")
    if _integrated_columns(one) != _integrated_columns(other):
        raise DataError(f"likelihoods by REML can be compared only if the fixed effects are the same. {advice}")


def _integrated_columns(estimate: Estimate) -> tuple[str, set[str]]:
    """With the link, which sets their units."""
    is_fixed = ~estimate.recipe.of_role(Role.RANDOM) & ~np.isnan(estimate.coef)
    places = np.flatnonzero(is_fixed[: estimate.recipe.widths[0]])
    return next(iter(estimate.family.links.values())).name, {estimate.names[place][1] for place in places}


def _points(estimate: Estimate) -> int:
    return estimate.method.points if isinstance(estimate.method, Marginal) else 1


def _check_same_observations(one: Estimate, other: Estimate) -> None:
    a, b = one.fingerprint, other.fingerprint
    if not np.isclose(one.nobs, other.nobs, rtol=1e-12, atol=0) or (
        (a is None or b is None) and one.recipe.response != other.recipe.response
    ):
        shown = " and ".join(f"{fit.nobs} of {fit.recipe.response}" for fit in (one, other))
        raise DataError(f"the fits must have the same observations, but they have {shown}. Drop missing values first.")
    if a is None or b is None:
        warn(GlmgenWarning("a model in the first saved format does not say which rows it had, so they are not checked"))
    elif None not in (a.dropped, b.dropped) and one.n_dropped == other.n_dropped and a.dropped != b.dropped:
        raise DataError(
            "the fits must have the same observations, but they left out other rows. Drop missing values first."
        )
    elif a.responses != b.responses or any(b.known.get(name, value) != value for name, value in a.known.items()):
        raise DataError("the fits must have the same observations, but their responses, weights or known values differ")
    elif (flags := _flags(one) ^ _flags(other)) and None in (criterion_of(one).masses, criterion_of(other).masses):
        warn(GlmgenWarning(f"only one fit has the column {min(flags)}. If it censors rows, the test does not hold."))
    elif None not in (a.order, b.order) and a.order != b.order:
        warn(
            GlmgenWarning(
                "the fits have the same responses in another order. The test holds if they are the same rows."
            )
        )


def _flags(estimate: Estimate) -> set[str]:
    """The known columns that can make a row's density a probability."""
    known = estimate.family.known.items()
    return {symbol.name for symbol, support in known if support.name == "binary" or support.has_open_end}

"""A fit's random terms, with their fitted covariances."""

from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array, Indices
from glmgen.formula.roles import Role
from glmgen.inference.estimate import Estimate
from glmgen.inference.methods import Variance


class RandomTerm(NamedTuple):
    """
    Attributes:
        number: Its place among its slot's terms.
        places: Among all the columns: a row for each group, and a column for each effect.
        variances: A record for each effect.
    """

    slot: int
    number: int
    places: Indices
    variances: list[Variance]
    are_independent: bool

    @property
    def covariance(self) -> Array:
        sd, correlations = np.array([each.sd for each in self.variances]), np.eye(len(self.variances))
        for k, each in enumerate(self.variances):
            count = len(each.correlations)
            correlations[k, :count] = correlations[:count, k] = np.nan_to_num(each.correlations)
        return correlations * np.outer(sd, sd)

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """The effects of so many new groups."""
        return random.normal(size=(count, len(self.variances))) @ _root(self.covariance).T


def _root(covariance: Array) -> Array:
    """It may be singular, and its effects may have very different units."""
    sd = np.sqrt(covariance.diagonal())
    divisors = np.where(sd > 0, sd, 1.0)
    sizes, vectors = np.linalg.eigh(covariance / np.outer(divisors, divisors))
    return sd[:, None] * (vectors * np.sqrt(np.maximum(sizes, 0))) @ vectors.T


def random_terms(estimate: Estimate) -> list[RandomTerm]:
    recipe, variances, found = estimate.recipe, iter(estimate.variances), []
    for slot, terms in enumerate(recipe.terms or ()):
        for number, (term, span) in enumerate(zip(terms.terms, terms.term_spans, strict=True)):
            if term.role is Role.RANDOM:
                places = sum(recipe.widths[:slot]) + span.start + terms.by_group(term)[1]
                own = [next(variances) for _ in places.T]
                found.append(RandomTerm(slot, number, places, own, term.are_independent))
    return found

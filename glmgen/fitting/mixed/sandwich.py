"""The sandwich of a marginal likelihood, whose independent parts are the outermost groups, or clusters of those."""

import numpy as np

from glmgen.arrays import Array, Indices
from glmgen.data.rows import as_index
from glmgen.errors import DataError
from glmgen.expander import Categorical, Expansion
from glmgen.fitting.estimators.marginal import Surface
from glmgen.fitting.mixed.surface import surface_of
from glmgen.inference.clusters import read_clusters
from glmgen.inference.covariance import MOST_IN_A_WHOLE_SANDWICH
from glmgen.inference.estimate import Covariance, Estimate
from glmgen.inputs.arguments import RowValues
from glmgen.penalties.groups import effect_columns

_KINDS = ("HC0", "HC1", "HC0-t", "HC1-t")
_STEP = 1e-6


def sandwich_by_groups(estimate: Estimate, kind: str | None, cluster: RowValues) -> Covariance:
    if (kind := kind or "HC0") not in _KINDS:
        raise DataError(
            "the rows of a model with random effects are not independent, so its only other covariances are sandwiches "
            f"by groups: {', '.join(map(repr, _KINDS))}"
        )
    rows = estimate.local_rows("a sandwich by groups")
    surface = surface_of(estimate, "a sandwich")
    model = surface.integral.objective.model.in_memory
    groups = [effect_columns(model, term.placed.places)[0] for term in surface.terms]
    if cluster is None:
        clusters = _outermost(groups)
    elif len(ways := read_clusters(rows, cluster)) == 1:
        clusters = ways[0][as_index(model.data.numbers)]
    else:
        raise DataError("a model with random effects can be clustered in one way only")
    if (count := len(np.unique(clusters[model.weights > 0]))) < 2:
        raise DataError("a clustered covariance needs at least two clusters")

    scores = np.hstack([_coefficient_scores(surface, model, clusters), _variance_scores(surface, groups, clusters)])
    influences = scores @ surface.covariance()
    matrix = influences.T @ influences * (count / (count - 1))
    if kind.startswith("HC1"):
        matrix *= (estimate.nobs - 1) / estimate.df_resid
    return Covariance(_of_shown(estimate, surface, matrix), None, kind, (count,), _whole(surface, matrix))


def _outermost(groups: list[Indices]) -> Indices:
    outermost = min(groups, key=lambda own: (own.min() < 0, own.max()))
    if outermost.min() < 0:
        raise DataError("some rows have no random effect, so say how to cluster them, with cluster=")
    return outermost


def _coefficient_scores(surface: Surface, model: Expansion, clusters: Indices) -> Array:
    """Each cluster's share of the gradient in the outer coefficients."""
    state, inner = surface.summit.state, surface.integral.inner
    assert state.sensitivity is not None
    shift = np.zeros(model.size)
    shift[inner] = state.sensitivity.shift
    slopes = state.sensitivity.row_slopes(model)
    slopes += np.einsum("njk,nk->nj", model.rows(state.beta)[2], model.moves(shift))
    summing, designs = Categorical(clusters, int(clusters.max()) + 1), model.with_columns(~inner).in_memory.designs
    return np.hstack([summing.cross(X, own) for X, own in zip(designs, model.weighted(slopes).T, strict=True)])


def _variance_scores(surface: Surface, groups: list[Indices], clusters: Indices) -> Array:
    """Each cluster's share of the gradient in θ. A group's is a constant, less tr(M ∂P)/2 for its own moments M."""
    state, weights = surface.summit.state, surface.integral.weights
    assert state.sensitivity is not None
    products = weights.changes(weights.theta_in(state.x), _STEP) * state.sensitivity.moments / 2
    scores, first = np.zeros((int(clusters.max()) + 1, len(weights.start))), 0
    for term, span, own in zip(surface.terms, weights.spans, groups, strict=True):
        count, entries = len(term.placed.places), slice(first, first + len(term.effects.rows))
        of_groups = -products[span, entries].reshape(len(term.theta), count, -1).sum(axis=2).T
        of_groups += (state.gradient[term.span] - of_groups.sum(axis=0)) / count

        cluster_of, is_touched = np.zeros(count, np.intp), own >= 0
        cluster_of[own[is_touched]] = clusters[is_touched]
        if (cluster_of[own] != clusters)[is_touched].any():
            raise DataError(
                f"a sandwich needs clusters that hold whole groups, but those of {term.placed.grouping} cross them"
            )
        np.add.at(scores[:, span], cluster_of, of_groups)
        first = entries.stop
    return scores


def _of_shown(estimate: Estimate, surface: Surface, matrix: Array) -> Array:
    outer = surface.places[~surface.integral.inner]
    numbers = np.flatnonzero(estimate.shown[outer])
    places = (estimate.shown.cumsum() - 1)[outer[numbers]]
    found = np.full((int(estimate.shown.sum()),) * 2, np.nan)
    found[np.ix_(places, places)] = matrix[np.ix_(numbers, numbers)]
    return found


def _whole(surface: Surface, matrix: Array) -> Array | None:
    """With the effects, each of which has its error given the rest, and also moves with the outer coefficients."""
    inner, state = surface.integral.inner, surface.summit.state
    if len(inner) > MOST_IN_A_WHOLE_SANDWICH:
        return None
    count = int((~inner).sum())
    moves = np.zeros((len(inner), count))
    moves[~inner], moves[inner] = np.eye(count), surface.summit.laplace.mode_slopes(state)[:, :count]
    whole = moves @ matrix[:count, :count] @ moves.T
    whole[np.ix_(inner, inner)] += state.curvature.inverse()
    return whole

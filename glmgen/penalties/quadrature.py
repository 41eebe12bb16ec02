"""The marginal likelihood of one grouping, by adaptive Gauss-Hermite quadrature, with its exact gradient.

Let G be a group's log-likelihood plus the log-density of its effects, with the mode m and the curvature A, and let
CC' = A⁻¹. The group adds to Laplace's value

    log Σ w exp(G(m + Ct) - G(m) + t't/2)

over the nodes t and weights w of a standard normal. The gradient is Laplace's, with two changes. Slopes and moments are
averaged over the nodes. And A⁻¹ becomes W = CMC', where M is the lower triangle of I + E[C'∇G t'], made symmetric. W
allows for the nodes' own movement, and vanishes where the rule is exact.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from glmgen.arrays import Array, Indices, Mask
from glmgen.expander import Expansion, Penalised
from glmgen.penalties.groups import effect_columns
from glmgen.penalties.laplace import Laplace, State, determinant_slopes
from glmgen.penalties.weights import Effects, Weights
from glmgen.runtime.reserve import Need

# The rows times the nodes that the kernel is given at once.
_VALUES_AT_ONCE = 1 << 18


class _Nodes(NamedTuple):
    """`steps` lead from each group's mode to each node, and have the shape (nodes, groups, effects)."""

    beta: Array
    places: Indices
    steps: Array


class Quadrature(Laplace):
    """Every inner coefficient is an effect of the same grouping. Each is integrated by so many `points`."""

    def __init__(
        self, objective: Penalised, weights: Weights, inner: Mask, constants: Mask, beta: Array, points: int
    ) -> None:
        super().__init__(objective, weights, inner, constants, beta)
        self._places = np.hstack([part.places for part in weights.parts if isinstance(part, Effects)])
        nodes, shares = np.polynomial.hermite_e.hermegauss(points)
        grid = np.array(list(product(range(points), repeat=self._places.shape[1])))
        self._nodes = nodes[grid]
        self._log_weights = (np.log(shares / shares.sum()) + nodes**2 / 2)[grid].sum(axis=1)

    def _completed(self, state: State, precision: Any, needs_gradient: bool) -> State | None:
        within, modes = self._within[self._places], state.beta[self._places]
        own_precision, roots = precision[within[0]][:, within[0]].toarray(), self._roots(state)
        if roots is None:
            return None
        nodes = _Nodes(state.beta, self._places, np.einsum("gjk,qk->qgj", roots, self._nodes))

        sums = self._objective.model.total(partial(_group_sums, nodes, int(needs_gradient)))
        pulls = (modes + nodes.steps / 2) @ own_precision
        logs = sums[..., 0] - (pulls * nodes.steps).sum(axis=2) + self._log_weights[:, None]
        corrections = logsumexp(logs, axis=0)
        state = state._replace(value=state.value + corrections.sum())
        if not np.isfinite(state.value):
            return None
        if not needs_gradient:
            return state

        shares, effects = np.exp(logs - corrections), modes + nodes.steps
        slopes = sums[..., 1:] - effects @ own_precision
        covariances = _for_moving_nodes(roots, np.einsum("qg,qgj,qk->gjk", shares, slopes, self._nodes))
        moments = covariances + np.einsum("qg,qgj,qgk->gjk", shares, effects, effects)
        means = np.zeros(len(state.beta))
        means[self._places] = np.einsum("qg,qgj->gj", shares, effects)
        row_slopes = partial(_row_slopes, nodes, shares, covariances)
        return self._with_gradient(state, row_slopes, precision @ means[self._inner], self._at_entries(moments))

    def _roots(self, state: State) -> Array | None:
        """Each group's C."""
        within, width = self._within[self._places], self._places.shape[1]
        entries = state.curvature.entries(within.repeat(width, axis=1).ravel(), np.tile(within, width).ravel())
        try:
            return np.linalg.cholesky(entries.reshape(-1, width, width)).astype(float)
        except np.linalg.LinAlgError:
            return None

    def _at_entries(self, blocks: Array) -> Array:
        """From a matrix for each group, to the entries of P."""
        groups, effects = np.zeros((2, len(self._inner)), np.intp)
        groups[self._places], effects[self._places] = np.indices(self._places.shape)
        rows, columns = self._weights.rows, self._weights.columns
        return blocks[groups[rows], effects[rows], effects[columns]]


def _for_moving_nodes(roots: Array, products: Array) -> Array:
    """Each group's W, from its C and its E[∇G t']."""
    lower = np.tril(roots.swapaxes(1, 2) @ products + np.eye(roots.shape[1]))
    return roots @ (lower + np.tril(lower, -1).swapaxes(1, 2)) @ roots.swapaxes(1, 2)


def _at_nodes(
    nodes: _Nodes, order: int, part: Expansion, groups: Indices, columns: Array
) -> Iterator[tuple[slice, Array, Array]]:
    """For some nodes at a time: which they are, and each row's gain in f and its g. A node with no f has no mass."""
    u, count = part.predictors(nodes.beta), max(_VALUES_AT_ONCE // max(part.n_rows, 1), 1)
    at_mode = part.kernel_columns(u, 0)[0]
    for first in range(0, len(nodes.steps), count):
        some = slice(first, first + count)
        moved = u + np.einsum("njk,qnk->qnj", columns, nodes.steps[some][:, groups])
        data = [np.tile(column, len(moved)) for column in (part.y, *part.known.values())]
        inputs = [*moved.reshape(-1, u.shape[1]).T, *data]
        found = np.stack(part.kernel.columns(order, inputs, Need(is_lenient=True)), axis=1)
        found = found.reshape(len(moved), part.n_rows, -1)
        is_lost = np.asarray(~np.isfinite(found).all(axis=2))
        gains = np.where(is_lost, -np.inf, found[..., 0] - at_mode)
        yield some, np.where(part.weights > 0, gains, 0), np.where(is_lost[..., None], 0, found[..., 1:])


def _group_sums(nodes: _Nodes, order: int, part: Expansion) -> Array:
    """For each node and group: the gain in its rows' log-likelihood, and at the order 1 the slope in each effect."""
    groups, columns = effect_columns(part, nodes.places)
    groups, (count, width) = groups.clip(0), nodes.places.shape
    sums = np.zeros((len(nodes.steps), count, 1 + order * width))
    for some, gains, g in _at_nodes(nodes, order, part, groups, columns):
        cells = (count * np.arange(len(gains))[:, None] + groups).ravel()
        slopes = np.einsum("qnj,njk->kqn", g, columns) if order else []
        for number, values in enumerate([gains, *slopes]):
            totals = np.bincount(cells, (part.weights * values).ravel(), len(gains) * count)
            sums[some, :, number] = totals.reshape(-1, count)
    return sums


def _row_slopes(nodes: _Nodes, shares: Array, covariances: Array, part: Expansion) -> Array:
    groups, columns = effect_columns(part, nodes.places)
    of_rows = columns @ covariances[groups] @ columns.swapaxes(1, 2)
    slopes = determinant_slopes(part, part.predictors(nodes.beta), of_rows)
    for some, _, g in _at_nodes(nodes, 1, part, groups, columns):
        slopes += np.einsum("qn,qnj->nj", shares[some][:, groups], g)
    return slopes

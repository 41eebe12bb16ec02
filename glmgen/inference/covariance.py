"""The covariance of the coefficients, or of any combinations of them: from either information, or a sandwich."""

import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from glmgen.arrays import Array
from glmgen.data.rows import as_index, weighted
from glmgen.errors import DataError, GlmgenWarning, RankWarning, warn
from glmgen.expander import Categorical, Dense, Expansion
from glmgen.expander.subsets import cores_for_passes
from glmgen.inference.clusters import Codes, count_clusters, intersections, read_clusters
from glmgen.inference.estimate import Covariance, Estimate, Training
from glmgen.inference.information import (
    LEAST_RCOND,
    base_for_scores,
    dispersion_ratio,
    hat_matrices,
    inflated,
    information,
)
from glmgen.inference.methods import Marginal, Question
from glmgen.inputs.arguments import RowValues
from glmgen.model.features import is_loss
from glmgen.solve.curvature.base import Curvature
from glmgen.solve.curvature.qr import in_basis
from glmgen.solve.plan import Plan
from glmgen.wording import counted

INFORMATIONS, _CLUSTERED = ("observed", "expected"), ("HC0", "HC1", "HC0-t", "HC1-t")
_UNCLUSTERED = (*INFORMATIONS, "HC0", "HC1", "HC2", "HC3")
KINDS = tuple(dict.fromkeys(_UNCLUSTERED + _CLUSTERED))
_RCOND_TO_KEEP_ROOT = 1e-7
# A whole sandwich is dense, and so are the sums of its scores in each cluster. A saved model holds the former.
MOST_IN_A_WHOLE_SANDWICH, _MOST_CLUSTER_SUMS = 1000, 20_000_000
# From some rows to blocks of them, each with its rows' scores and the designs that those multiply.
Scores = Callable[[Expansion], Iterator[tuple[Expansion, Array]]]


def default_kind(estimate: Estimate) -> str:
    return "HC0" if is_loss(estimate.family) else estimate.method.information


def read_kind(estimate: Estimate, kind: str | None, is_clustered: bool) -> str:
    allowed = _CLUSTERED if is_clustered else _UNCLUSTERED
    if kind and kind not in allowed:
        scope = f"{'with' if is_clustered else 'without'} cluster=, " * (kind in KINDS)
        raise DataError(f"{scope}kind must be one of {', '.join(map(repr, allowed))}, not {kind!r}")
    kind = kind or ("HC0" if is_clustered else default_kind(estimate))
    if is_clustered or kind != default_kind(estimate):
        estimate.require(Question.OTHER_COVARIANCE)
    return kind


def is_affordable(estimate: Estimate, rows: Training) -> bool:
    """Whether to compute the default covariance without being asked."""
    return Plan(None, int(estimate.shown.sum())).is_narrow or not Plan(rows.whole).is_too_wide


def default_covariance(estimate: Estimate, rows: Training, at_hand: Curvature | None = None) -> Covariance:
    """The solver's last curvature is used if it is accurate enough."""
    if not estimate.answers(Question.ERRORS):
        return Covariance(np.full((int(estimate.shown.sum()),) * 2, np.nan))
    if is_loss(estimate.family):
        return with_whole(estimate, covariance(estimate, "HC0", None), None)._replace(kind=None)
    is_usable = at_hand is not None and at_hand.is_dense and at_hand.rcond >= LEAST_RCOND
    curvature = at_hand if at_hand and is_usable else information(estimate, rows, default_kind(estimate))
    if estimate.status == "converged" and not curvature.definite:
        warn(RankWarning("the information is singular, so there are no standard errors. Look for aliased columns."))
    root = None
    if not estimate.shown.all():
        rows.curvatures[default_kind(estimate)] = curvature
    elif curvature.basis is not None or (curvature.rcond < _RCOND_TO_KEEP_ROOT and curvature.diagonal is None):
        root = _padded(estimate, rows, curvature, curvature.root() * math.sqrt(dispersion_ratio(estimate, rows)))
    return Covariance(
        _padded(estimate, rows, curvature, _inverse(estimate, rows, curvature, _picker(estimate, rows))), root
    )


def covariance(estimate: Estimate, kind: str, cluster: RowValues, jacobian: Array | None = None) -> Covariance:
    """Of the shown coefficients; or, with a `jacobian` in all the columns, of its rows' combinations."""
    rows = estimate.rows(f"the {kind} covariance") if cluster is None else estimate.local_rows("a clustered covariance")
    estimate.require(Question.ERRORS)
    ways = [] if cluster is None else read_clusters(rows, cluster)
    counts = tuple(count_clusters(rows, codes) for codes in ways)
    picker = _picker(estimate, rows) if jacobian is None else jacobian[:, rows.keep].T
    with cores_for_passes(rows.whole):
        bread = information(estimate, rows, kind if kind in INFORMATIONS else estimate.method.information)
        if kind in INFORMATIONS:
            matrix = _inverse(estimate, rows, bread, picker)
        else:
            matrix = _sandwich(estimate, rows, bread, kind, ways, picker)
    if jacobian is None and len(ways) > 1 and len(negative := np.flatnonzero(matrix.diagonal() < 0)):
        warn_of_negative_variances(len(negative))
        matrix[negative, negative] = np.nan
    return Covariance(_padded(estimate, rows, bread, matrix, jacobian is None), None, kind, counts)


def warn_of_negative_variances(count: int) -> None:
    warn(GlmgenWarning(f"clustering in several ways gives {counted(count, 'negative variance')}, for which NaN stands"))


def with_whole(estimate: Estimate, shown: Covariance, cluster: RowValues) -> Covariance:
    """A sandwich with that of the absorbed and random effects too, unless those are too many."""
    rows, kind = estimate.rows("a sandwich"), shown.kind or default_kind(estimate)
    size = len(rows.beta)
    if estimate.shown.all() or kind in INFORMATIONS or size > MOST_IN_A_WHOLE_SANDWICH:
        return shown
    if max(shown.clusters, default=0) * size > _MOST_CLUSTER_SUMS:
        return shown
    ways = [] if cluster is None else read_clusters(rows, cluster)
    bread = information(estimate, rows, estimate.method.information)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GlmgenWarning)  # Those of the shown coefficients have been given.
        return shown._replace(whole=_sandwich(estimate, rows, bread, kind, ways, None))


def _picker(estimate: Estimate, rows: Training) -> Array | None:
    """The identity's columns for the shown coefficients, or None if that is all of them."""
    if estimate.shown.all():
        return None
    places = np.flatnonzero(estimate.shown[rows.keep])
    return 1.0 * (np.arange(len(rows.beta))[:, None] == places)


def _inverse(estimate: Estimate, rows: Training, curvature: Curvature, picker: Array | None) -> Array:
    with cores_for_passes(rows.whole):
        matrix = curvature.inverse() if picker is None else picker.T @ curvature.solve(picker)
    return (matrix + matrix.T) * (dispersion_ratio(estimate, rows) / 2)


def _sandwich(
    estimate: Estimate, rows: Training, bread: Curvature, kind: str, ways: list[Codes], picker: Array | None
) -> Array:
    power, beta, basis = {"HC2": 0.5, "HC3": 1.0}.get(kind), rows.beta, bread.basis
    hats, steps = hat_matrices(estimate, rows) if power else None, None if picker is None else bread.solve(picker)
    base = base_for_scores(rows)

    def scores(part: Expansion) -> Iterator[tuple[Expansion, Array]]:
        """The blocks are weighted by their counts alone, and the scores are those of one observation each."""
        for block, twin in in_basis(part, basis if steps is None else None):
            g = weighted(block.data.weight_of_one, block.replace(base=base).rows(beta, 1)[1])
            g = inflated(g, hats(block)[0], power) if hats and power else g
            if steps is not None:  # Each row's influence on the combinations is a design of its own.
                moves = np.array([np.einsum("nj,nj->n", g, block.moves(step)) for step in steps.T]).reshape(-1, len(g))
                twin = block.replace(designs=[Dense(moves.T.copy()), *block.bare().designs[1:]])
                g = np.eye(1, g.shape[1])
            yield twin.replace(precision=None), np.broadcast_to(g, (block.n_rows, g.shape[1]))

    if ways:
        meat = np.sum([sign * _clustered_meat(rows, scores, codes) for sign, codes in intersections(ways)], axis=0)
    else:
        meat = rows.model.total(
            lambda part: np.sum([X.assemble(0.0, g[:, :, None] * g[:, None, :])[1] for X, g in scores(part)], axis=0)
        )
    if power and np.isnan(meat).any():
        warn(GlmgenWarning(f"a row has the leverage 1, as the only row of a level has, so {kind} does not exist"))
    matrix = bread.sandwich(meat) if steps is None else meat
    if kind.startswith("HC1"):
        matrix = matrix * ((estimate.nobs - bool(ways)) / estimate.df_resid if estimate.df_resid > 0 else math.nan)
    matrix = matrix + _from_the_penalties(estimate, rows, bread, picker)
    return (matrix + matrix.T) / 2


def _from_the_penalties(estimate: Estimate, rows: Training, bread: Curvature, picker: Array | None) -> Array | float:
    """A smooth is taken as a draw from its penalty, like a random effect, so shrinking it is an error too."""
    if not isinstance(estimate.method, Marginal):
        return 0.0
    steps = bread.solve(np.eye(len(rows.beta)) if picker is None else picker)
    precision = (rows.smooth_precision + rows.random_precision).tocsr()[rows.keep][:, rows.keep]
    return estimate.method.temperature * steps.T @ (precision @ steps)


def _clustered_meat(rows: Training, scores: Scores, codes: Codes) -> Array:
    """Of the scores summed within each of G clusters, times G / (G - 1)."""

    def cluster_sums(block: Expansion, g: Array) -> Array:
        groups = Categorical(codes[as_index(block.data.numbers)], size)
        return np.hstack([groups.cross(X, own) for X, own in zip(block.designs, block.weighted(g).T, strict=True)])

    size, count = int(codes.max()) + 1, count_clusters(rows, codes)
    sums = rows.model.total(lambda part: sum(cluster_sums(*pair) for pair in scores(part)))
    return sums.T @ sums * (count / (count - 1))


def _padded(estimate: Estimate, rows: Training, curvature: Curvature, matrix: Array, pads: bool = True) -> Array:
    """With NaN for the aliased columns, and everywhere if the information gives no covariance."""
    if not curvature.definite and not estimate.at_edge:
        matrix = np.full_like(matrix, np.nan)
    if not pads or (keep := rows.keep[estimate.shown]).all():
        return matrix
    full = np.full((len(keep),) * 2, np.nan)
    full[np.ix_(keep, keep)] = matrix
    return full

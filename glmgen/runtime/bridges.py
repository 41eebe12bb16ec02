"""Cross a removable singularity at u = 0 by interpolation, from points on both sides where the guard passes."""

from collections.abc import Callable

import numpy as np

from glmgen.arrays import Array

Block = Callable[[list[Array]], list[Array]]

# The points, outermost last, in units of the nearest distance that is sure.
_PIERS = np.outer([1.25, 1.8, 2.4, 3.0, 3.6, 4.2, 4.8], [1, -1]).ravel()
_DISTANCES = 2.0 ** np.arange(-14, -2.9, 0.5)
# The polynomials with and without the outermost pair must agree to this share of the tolerance.
_AGREEMENT = 0.1


def bridged(block: Block, columns: list[Array], slot: int, standard: tuple[float, float]) -> Array:
    """A row of results for each of the block's outputs. They are NaN where a pole or a kink may be in the way."""
    distance = _sure_distance(block, columns, slot)
    rows = np.flatnonzero(distance > 0)
    chosen, unit = [column[rows] for column in columns], distance[rows]
    at_piers = np.array([_moved(block, chosen, slot, pier * unit) for pier in _PIERS])
    fine, coarse = (
        np.einsum("pr,por->or", _lagrange(_PIERS[:count], chosen[slot] / unit), at_piers[:count])
        for count in (len(_PIERS), len(_PIERS) - 2)
    )
    share, floor = standard
    found = np.full((len(fine), len(distance)), np.nan)
    found[:, rows] = np.where((abs(fine - coarse) <= _AGREEMENT * share * (abs(fine) + floor)).all(0), fine, np.nan)
    return found


def _sure_distance(block: Block, columns: list[Array], slot: int) -> Array:
    """Or 0 if there is none. A few rows tell where to begin for all."""
    size, distance = abs(columns[slot]), np.zeros(len(columns[slot]))
    least = _sure_distance(block, [column[:8] for column in columns], slot).min() if len(size) > 8 else 0
    for each in _DISTANCES[least <= _DISTANCES]:
        if len(rows := np.flatnonzero((distance == 0) & (size < each))):
            found = _moved(block, [column[rows] for column in columns], slot, np.full(len(rows), each))
            distance[rows] = each * np.isfinite(found).all(axis=0)
    return distance


def _moved(block: Block, columns: list[Array], slot: int, to: Array) -> Array:
    return np.array(block([*columns[:slot], to, *columns[slot + 1 :]]))


def _lagrange(points: Array, x: Array) -> Array:
    others = [np.delete(points, k)[:, None] for k in range(len(points))]
    return np.array([((x - rest) / (point - rest)).prod(axis=0) for point, rest in zip(points, others, strict=True)])

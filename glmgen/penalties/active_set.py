"""The maximum of a concave quadratic less a weighted sum of absolute values, within bounds."""

import numpy as np
from scipy.linalg import lapack

from glmgen.arrays import Array, Mask

# Added to a unit diagonal, so that more columns than rows leave each system solvable.
_RIDGE = 1e-11


def best_point(matrix: Array, gradient: Array, start: Array, costs: Array, lower: Array, upper: Array) -> Array:
    """Maximise g'd - d'Bd/2 - Σ cost·|start + d|.

    Between its kinks and bounds that is a quadratic, so each step solves for the coefficients that are at neither, and
    for some that would gain by leaving theirs. The step ends where the first of them meets one.
    """
    x, slope, units = start.copy(), gradient.copy(), np.sqrt(matrix.diagonal())
    noise = 1e-13 * (np.abs(gradient) + costs)
    is_settled, most = False, max(8, np.count_nonzero(x) // 4)
    for _ in range(100 + 20 * len(x)):
        rises = np.where(x < upper, slope - np.where(x < 0, -costs, costs), -np.inf)
        falls = np.where(x > lower, np.where(x > 0, costs, -costs) - slope, -np.inf)
        is_loose = ((x != 0) | (costs == 0)) & (x > lower) & (x < upper)
        ways = np.where(rises > falls, 1.0, -1.0)
        gains = np.where(is_loose | (np.maximum(rises, falls) <= noise), 0.0, np.maximum(rises, falls) / units)
        if is_settled and not gains.any():
            break
        entering = np.zeros(len(x), bool)
        entering[np.argsort(-gains)[: min(most, np.count_nonzero(gains))]] = True
        signs = np.where(x == 0, ways, np.sign(x))
        step = _step(matrix, slope - costs * signs, units, is_loose, entering, ways)
        low = np.where((costs > 0) & (signs > 0), np.maximum(lower, 0), lower)
        high = np.where((costs > 0) & (signs < 0), np.minimum(upper, 0), upper)
        clipped = np.clip(x + step, low, high)
        if (stays := np.array_equal(clipped, x + step)) and is_settled and not step[entering].any():
            if most == 1:
                break
            most = 1
        is_settled = stays
        if not stays:
            is_cut = clipped != x + step
            shares = np.where(is_cut, (clipped - x) / np.where(is_cut, step, 1.0), np.inf)
            first = np.where(shares == shares.min(), clipped, np.clip(x + shares.min() * step, low, high))
            moves = np.array([clipped, first]) - x
            worth = moves @ (slope - costs * signs) - np.einsum("ij,ij->i", moves @ matrix, moves) / 2
            clipped = clipped if worth[0] > worth[1] else first
        x, slope = clipped, slope - matrix @ (clipped - x)
    return x


def _step(matrix: Array, slope: Array, units: Array, is_loose: Mask, entering: Mask, ways: Array) -> Array:
    """Those that would enter on the wrong side are left out."""
    while len(places := np.flatnonzero(is_loose | entering)):
        step, scale = np.zeros(len(slope)), units[places]
        system = matrix[np.ix_(places, places)] / scale / scale[:, None]
        system.flat[:: len(places) + 1] += _RIDGE
        *_, solution, failed = lapack.dposv(system, slope[places] / scale)
        step[places] = (np.linalg.lstsq(system, slope[places] / scale)[0] if failed else solution) / scale
        if not (is_wrong := entering & (step * ways <= 0)).any():
            return step
        entering = entering & ~is_wrong
    return np.zeros(len(slope))

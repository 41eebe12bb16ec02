"""Look for other maxima of the marginal likelihood, along each smooth's weight in turn.

A trend with a short season has two: one that follows the trend alone, and one that follows both. With the rows'
curvature held, let a weight change by δ on the diagonal S, and let λ and b be the eigenvalues of S^½ A⁻¹ S^½ and the
coordinates of S^½ β. The penalised likelihood changes by -½ Σ δb²/(1 + δλ), and log |A| by Σ log(1 + δλ). So one
factorisation gives the whole curve.
"""

from collections.abc import Iterator

import numpy as np

from glmgen.arrays import Array, Indices, Mask
from glmgen.penalties.laplace import Held
from glmgen.penalties.weights import Weights, Wiggliness, weight_at

# In θ, which is about the logarithm of a standard deviation: the grid's step, and its reach beyond the first guess.
_STEP, _REACH = 0.25, 8.0
# The curve is only approximate, so a peak that seems lower by less than this is tried too.
_DOUBT = 1.0


def rival_weights(held: Held, weights: Weights, theta: Array, inner: Mask, nobs: float | None) -> Iterator[Array]:
    """Values of θ near other peaks. With `nobs`, a dispersion may also move with the weight."""
    within = inner.cumsum() - 1
    for part, span in zip(weights.parts, weights.spans, strict=True):
        if not isinstance(part, Wiggliness):
            continue
        for margin, place in enumerate(range(span.start, span.stop)):
            grid = np.arange(0, part.start[margin] + _REACH, _STEP)
            here = int(np.abs(grid - abs(theta[place])).argmin())
            grid[here] = abs(theta[place])
            # At a huge weight the eigenvalues would lose their digits, so they are taken at a moderate one.
            moderate = theta.copy()
            moderate[place] = part.start[margin]
            fits, determinants = _curves(held, part, margin, moderate, span, within, grid)
            gains = fits - fits[here]
            curves = [gains + determinants]
            if nobs is not None:
                curves.append(determinants - nobs / 2 * np.log(np.maximum(1 - 2 * gains / nobs, 1e-3)))
            peaks = [peak for curve in curves if (peak := _other_peak(curve, here)) is not None]
            if peaks:
                moderate[place] = grid[peaks[-1]]
                yield moderate


def _curves(
    held: Held, part: Wiggliness, margin: int, theta: Array, span: slice, within: Indices, grid: Array
) -> tuple[Array, Array]:
    """Along the grid: the change in the penalised likelihood, and that in (log |P| - log |A|) / 2."""
    mode, curvature = held.mode(theta)
    places, diagonal = within[part.rows], part.diagonals[margin]
    root = np.sqrt(diagonal)
    covariance = curvature.solve(1.0 * (np.arange(len(mode))[:, None] == places))[places]
    sizes, vectors = np.linalg.eigh(covariance * np.outer(root, root))
    changes = (weight_at(grid) - weight_at(theta[span][margin]))[:, None]
    factors = np.maximum(1 + changes * np.maximum(sizes, 0), 1e-15)
    fits = -(changes * ((root * mode[places]) @ vectors) ** 2 / factors).sum(axis=1) / 2
    precisions = np.log(np.maximum(1 + changes * diagonal / part.precision(theta[span])[0], 1e-15))
    return fits, (precisions - np.log(factors)).sum(axis=1) / 2


def _other_peak(curve: Array, here: int) -> int | None:
    """The highest point beyond a valley, if it is high enough."""
    best = None
    for side in (np.arange(here, len(curve)), np.arange(here, -1, -1)):
        heights = curve[side]
        has_fallen = np.maximum.accumulate(heights) - heights > 1e-3
        rises_again = np.flatnonzero(has_fallen[:-1] & (np.diff(heights) > 1e-3))
        if len(rises_again):
            beyond = side[rises_again[0] :]
            peak = int(beyond[curve[beyond].argmax()])
            best = peak if best is None or curve[peak] > curve[best] else best
    return best if best is not None and curve[best] > curve[here] - _DOUBT else None

"""A one-slot family as a custom objective and metric for XGBoost and LightGBM. Neither library is imported."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glmgen.arrays import Array, per_row
from glmgen.distributions.distribution import distribution
from glmgen.errors import DataError, GlmgenWarning, warn
from glmgen.fitting.calls import fit_matrix
from glmgen.inputs.arguments import by_known_name, require_known
from glmgen.kernels.compiling import compile
from glmgen.kernels.concavity import proved_concavity
from glmgen.kernels.scoring import scoring_kernel
from glmgen.model.catalogue import as_family
from glmgen.model.family import Family

__all__ = ["for_lightgbm", "for_xgboost"]

_LEAST_CURVATURE = 1e-16
# Scores are far off if one shift of them all would gain this much, as a Newton decrement for each row; and, once they
# vary, if that shift is also this share of the gradients' squares.
_FAR_OFF, _SHARE_IN_COMMON = 0.8, 0.25


@dataclass(frozen=True)
class Loss:
    """The negative log-likelihood of a booster's raw score, which is the family's linear predictor.

    `objective` and `metric` suit both the native and the scikit-learn interface of their library.
    """

    family: Family
    known: Mapping[str, Any]
    damping: float
    is_for_lightgbm: bool

    def __post_init__(self) -> None:
        if len(self.family.links) != 1:
            raise DataError(
                f"a booster has one score, but {self.family.name!r} has {len(self.family.links)} parameters. "
                "Move all but one from links to known, and give their values."
            )
        if not 0 < self.damping < np.inf:
            raise DataError(f"damping must be a positive number, not {self.damping!r}")

    def objective(self, first: Any, second: Any, sample_weight: Any = None) -> tuple[Array, Array]:
        """The gradient, and a curvature that is always positive."""
        u, y, weights, known = self._rows(first, second, sample_weight)
        self._check_labels(y, is_training=True)
        _, g, h = compile(self.family).for_sums(u, y, known)
        if not np.isfinite(g + h).all():
            row = int(np.argmin(np.isfinite(g + h)))
            raise DataError(
                f"the score {u[row]:g} of row {row} is outside the range of {self.family.name!r}. Start from "
                "loss.start(y), take smaller steps, or use a link that cannot leave the range."
            )
        curvature = -h
        if proved_concavity(self.family).verdict != "concave":
            # The information, or else one row's estimate of it, keeps a step uphill and of a fair length.
            scoring = scoring_kernel(self.family)
            curvature = np.maximum(np.abs(h), -scoring(u, y, known)[2] if scoring else g * g)
        _warn_if_far_off(u, g, curvature, weights)
        return -g * weights, np.maximum(self.damping * curvature, _LEAST_CURVATURE) * weights

    def metric(self, first: Any, second: Any, sample_weight: Any = None) -> Any:
        """The mean negative log-likelihood, so lower is better."""
        u, y, weights, known = self._rows(first, second, sample_weight)
        self._check_labels(y, is_training=False)
        value = float(np.average(-compile(self.family).for_sums(u, y, known, order=0)[0], weights=weights))
        if self.is_for_lightgbm:
            return "neg_loglik", value, False
        return ("neg_loglik", value) if hasattr(second, "get_label") else value

    def start(self, y: ArrayLike, sample_weight: ArrayLike | None = None, known: Any = None) -> float:
        """The best constant score, for XGBoost's `base_score` or LightGBM's `init_score`."""
        if not known:
            self._check_labels(np.asarray(y, float), is_training=False)
        return float(fit_matrix(self.family, [None], y, known=self._known(known), freq_weights=sample_weight).coef[0])

    def mean(self, score: ArrayLike, known: Any = None) -> Array:
        """Turn raw scores into means."""
        u, given = np.asarray(score, float).reshape(-1, 1), self._known(known)
        return distribution(self.family).mean(
            u, {name: per_row(values, len(u), name) for name, values in given.items()}
        )

    def __deepcopy__(self, memo: object) -> "Loss":
        return self  # LightGBM copies its parameters, and the metric must know the rows that the objective was given.

    def _check_labels(self, y: Array, is_training: bool) -> None:
        """An array of known values belongs to the training rows, which only their labels can tell from others."""
        if not (arrays := [name for name, values in self.known.items() if np.ndim(values)]):
            return
        labels = hashlib.sha256(y.astype(np.float32).tobytes()).digest()
        if vars(self).get("_labels", labels) != labels:
            problem = (
                f"known= has an array for {arrays[0]}, which was used for rows with other labels. Give it as a "
                "function of the data set, or make a loss for each set."
            )
            if not is_training:
                raise DataError(problem)
            warn(GlmgenWarning(problem))
        if is_training:
            vars(self)["_labels"] = labels

    def _rows(self, first: Any, second: Any, weights: Any) -> tuple[Array, Array, Array, dict[str, Any]]:
        """A native interface gives the scores and then its data set; scikit-learn's gives y and then the scores."""
        u, y = second, first
        if hasattr(second, "get_label"):
            u, y, weights = first, second.get_label(), second.get_weight()
        u = np.asarray(u, float).ravel()
        weights = per_row(1.0 if weights is None or not len(weights) else weights, len(u), "the weights")
        return u, np.asarray(y, float), weights, self._known(None, second if hasattr(second, "get_label") else None)

    def _known(self, given: Any, data_set: Any = None) -> dict[str, Any]:
        known = _all_known(self.family, given or self.known)
        if data_set is None and any(map(callable, known.values())):
            raise DataError("a known value that is a function needs a native data set. Here, give known= values.")
        return {name: value(data_set) if callable(value) else value for name, value in known.items()}


def _all_known(family: Family, given: object) -> Mapping[str, Any]:
    return require_known(family, by_known_name(family, given))


def _warn_if_far_off(u: Array, g: Array, curvature: Array, weights: Array) -> None:
    """From far off, Newton's steps overshoot or crawl, and the rounds can end before they are near."""
    slope, squares, bend = (np.average(values, weights=weights) for values in (g, g * g, curvature))
    if slope**2 > _FAR_OFF * bend and (np.ptp(u) == 0 or slope**2 > _SHARE_IN_COMMON * squares):
        warn(
            GlmgenWarning(
                "the scores are far from the data's level, so boosting may end far off. Start from loss.start(y): as "
                "base_score in XGBoost, or as init_score in LightGBM, whose predictions then need it added."
            )
        )


def for_xgboost(family: Family | str, *, known: Mapping[Any, Any] | None = None, damping: float = 1.0) -> Loss:
    """Pass the result's `objective` as `obj=` and its `metric` as `custom_metric=`.

    Args:
        family: A family with one slot.
        known: For each known symbol, a number, an array for the training rows, or a function of the library's data set.
        damping: Multiplies the curvature. Both libraries' own Poisson models use exp(0.7).
    """
    return Loss(as_family(family), _all_known(as_family(family), known), damping, is_for_lightgbm=False)


def for_lightgbm(family: Family | str, *, known: Mapping[Any, Any] | None = None, damping: float = 1.0) -> Loss:
    """Pass the result's `objective` as that parameter and its `metric` as `feval=`. See `for_xgboost`."""
    return Loss(as_family(family), _all_known(as_family(family), known), damping, is_for_lightgbm=True)

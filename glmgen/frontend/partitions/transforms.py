"""Settle the state of `scale`, `poly` and their like for all partitions, from sums that each partition returns."""

import inspect
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import TRANSFORMS

from glmgen.errors import DataError
from glmgen.results.allowed import SPLINES

_SO_FAR, FOUND = "recurrence so far", "found in this partition"


class Unsettled(Exception):
    """A transform cannot be evaluated yet."""


class Sums(NamedTuple):
    """Σp² and Σxp², where p is the next of the polynomials that are orthogonal on the data; and the range of x."""

    name: str
    options: dict[str, Any]
    norm: float
    moment: float
    low: float
    high: float


class Probe:
    """Stands in for a transform. Until that is settled, it leaves Sums in the transform's state."""

    __is_stateful_transform__ = True

    def __init__(self, name: str) -> None:
        self._name = name

    def __call__(self, x: Any, *arguments: Any, _state: dict[str, Any], **keywords: Any) -> Any:
        transform = TRANSFORMS[self._name]
        own = {key: value for key, value in keywords.items() if not key.startswith("_")}
        bound = inspect.signature(transform).bind(x, *arguments, **own)
        bound.apply_defaults()
        options = {key: value for key, value in list(bound.arguments.items())[1:] if not key.startswith("_")}
        if (_state and _SO_FAR not in _state) or options.get("raw"):
            return transform(x, *arguments, _state=_state, **keywords)
        x = np.asarray(x, float)
        if x.ndim != 1:
            raise DataError(f"with Dask, {self._name} takes one column")
        alpha, norms = _state.get(_SO_FAR, ([], []))
        before, p = np.zeros_like(x), np.ones_like(x)
        for k, centre in enumerate(alpha):
            before, p = p, (x - centre) * p - (norms[k] / norms[k - 1] * before if k else 0)
        _state[FOUND] = Sums(self._name, options, p @ p, (x * p) @ p, x.min(), x.max())
        raise Unsettled


def advanced(term: str, state: dict[str, Any], parts: list[Sums]) -> dict[str, Any]:
    """The state after one more pass: the transform's own once enough is known, and otherwise the recurrence so far."""
    name, options = parts[0][:2]
    norm, moment = np.sum([part[2:4] for part in parts], axis=0)
    alpha, norms = state.get(_SO_FAR, ([], []))
    alpha, norms = [*alpha, moment / norm if norm else 0.0], [*norms, norm]
    if name in SPLINES:
        return _spline_state(term, name, options, min(part.low for part in parts), max(part.high for part in parts))
    if len(norms) <= {"center": 0, "poly": options.get("degree", 1)}.get(name, 1):
        return {_SO_FAR: (alpha, norms)}
    if name == "poly":
        return {"alpha": dict(enumerate(alpha[:-1])), "norms2": dict(enumerate(norms))}
    centre, spread = options.get("center", True), options.get("scale", options.get("rescale", False))
    centre, ddof = alpha[0] if centre is True else None if centre is False else centre, options.get("ddof", 1)
    if spread is True:
        spread = np.sqrt((norms[1] + norms[0] * (alpha[0] - (centre or 0)) ** 2) / (norms[0] - ddof))
    return {"ddof": ddof, "center": centre, "scale": None if spread is False else spread}


def _spline_state(term: str, name: str, options: dict[str, Any], low: float, high: float) -> dict[str, Any]:
    """A spline can be settled if its state depends on the range alone, so that two spreads of x give the same."""
    states: list[dict[str, Any]] = [{}, {}]
    for power, state in enumerate(states, 1):
        x = np.r_[low + (high - low) * np.linspace(0, 1, 2_000, endpoint=False) ** power, high]
        try:
            TRANSFORMS[name](x, _state=state, **options)
        except ValueError as error:
            raise DataError(f"cannot evaluate {term}: {error}") from None
    if not all(np.array_equal(value, states[1][key]) for key, value in states[0].items()):
        raise DataError(
            f"the transform {term} cannot be settled across Dask's partitions, because it depends on quantiles or sums "
            "of all the rows. Give it knots=[…] instead of df=, and no constraints='center'."
        )
    return states[0]

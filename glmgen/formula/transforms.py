"""Transforms that learn from the fitted rows: formulaic's, and R's natural splines."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS as FORMULAIC

from glmgen.arrays import Array
from glmgen.errors import DataError
from glmgen.formula.limits import MOST_TRANSFORM_COLUMNS, check_limit, check_room
from glmgen.formula.smooths import SMOOTHS

SPLINES = frozenset({"bs", "cr", "cc", "cs", "ns"})
_TAKING_TEXT = ("extrapolation", "constraints", "bs")


def natural_spline(
    x: Array,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    *,
    _state: dict[str, Any],
) -> dict[int, Array]:
    """The basis of R's `ns`: cubic B-splines, held to no curvature at the ends, and straight beyond them."""
    from scipy.interpolate import BSpline

    if "knots" not in _state:
        low = np.nanmin(x) if lower_bound is None else lower_bound
        high = np.nanmax(x) if upper_bound is None else upper_bound
        if knots is None:
            knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, (df or 1) + 1)[1:-1]).tolist()
        ends = [float(low), *sorted(np.ravel(knots).tolist()), float(high)]
        if not (ends[0] < ends[1] and ends[-2] < ends[-1]):
            raise DataError(
                f"its knots {ends[1:-1]} must lie inside the range {low} to {high}. Lower df, or give knots=."
            )
        _state["knots"] = ends
    ends = _state["knots"]
    splines = BSpline(np.pad(ends, 3, "edge"), np.eye(len(ends) + 2)[:, 1:], 3)
    inside = np.clip(x, ends[0], ends[-1])
    free = np.linalg.qr(splines([ends[0], ends[-1]], nu=2).T, mode="complete")[0][:, 2:]
    basis = (splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)) @ free
    return dict(enumerate(basis.T, 1))


TRANSFORMS: dict[str, Callable[..., Any]] = {
    **{name: FORMULAIC[name] for name in ("scale", "center", "standardize", "poly", "bs", "cr", "cc", "cs")},
    "ns": natural_spline,
    **SMOOTHS,
}


def options_of(name: str, arguments: Sequence[object], keywords: Mapping[str, object]) -> dict[str, Any]:
    """Every argument after the column, by name. Those that are known are checked."""
    if private := [key for key in keywords if key.startswith("_")]:
        raise DataError(f"{name} takes no {private[0]}=")
    try:
        bound = inspect.signature(TRANSFORMS[name]).bind(*arguments, **keywords, _state=None)
    except TypeError as error:
        advice = " For two variables, write poly(x, 2) * poly(z, 2)." * (name == "poly")
        raise DataError(f"the arguments do not suit {name}: {error}.{advice}") from None
    bound.apply_defaults()
    options = {key: value for key, value in list(bound.arguments.items())[1:] if key != "_state"}
    if texts := [key for key, value in options.items() if isinstance(value, str) and key not in _TAKING_TEXT]:
        raise DataError(f"{texts[0]} must be a number, not text")
    check_limit(_width(options), MOST_TRANSFORM_COLUMNS, f"the columns of {name}", "Use fewer.")
    return options


def _width(options: Mapping[str, Any]) -> int:
    sizes = [
        options.get("df"),
        options.get("degree"),
        len(knots)
        if isinstance(knots := options.get("knots"), list | tuple)
        else np.size(0 if knots is None else knots),
    ]
    return int(max(size for size in sizes if isinstance(size, int | float | np.number)))


def transform(name: str, x: Any, options: dict[str, Any], state: dict[str, Any]) -> Any:
    """An empty `state` is filled."""
    for key in {"df", "degree"} & set(options):
        if (size := options[key]) is not None:
            if not isinstance(size, int | float | np.number) or float(size) % 1 or size < (name != "bs" or key == "df"):
                advice = " For two variables, write poly(x, 2) * poly(z, 2)." * (name == "poly")
                raise DataError(f"{key} must be a positive whole number.{advice}")
            options[key] = int(size)
    if options.get("knots") is not None and name not in SMOOTHS:
        options["knots"] = np.ravel(options["knots"]).tolist()
    if isinstance(x, np.ndarray):
        check_room(len(x), _width(options), name)
    # Past the number of distinct values, an orthogonal polynomial is rounding error scaled up.
    is_learning = name == "poly" and not state and not options["raw"]
    if is_learning and all(len(np.unique(part)) <= options["degree"] for part in (x[:10_000], x)):
        raise DataError(f"the degree must be less than the number of distinct values, which is {len(np.unique(x))}")
    return TRANSFORMS[name](x, **options, _state=state)

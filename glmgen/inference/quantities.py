"""What can be predicted for a row, each as a function of the row's predictors."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from glmgen.arrays import Array, Indices
from glmgen.data.rows import Rows
from glmgen.distributions.averaging import Average
from glmgen.distributions.distribution import distribution
from glmgen.errors import DataError, GlmgenWarning, warn
from glmgen.inference.estimate import Estimate
from glmgen.kernels.compiling import compile
from glmgen.wording import listed


class Quantity(NamedTuple):
    """`slopes` are in each predictor. `low` and `high` bound the values."""

    label: Any
    values: Callable[[Array], Array]
    slopes: Callable[[Array], Array]
    low: Any = -np.inf
    high: Any = np.inf


def quantities(estimate: Estimate, data: Rows, kind: str) -> list[Quantity]:
    """The "mean"; or for each parameter its "link" or the "parameters"; or the classes' "probabilities"."""
    family, known = estimate.family, data.known
    law, units, trials = distribution(family), np.eye(len(family.links)), data.or_ones(data.trials)

    def link(slot: int, name: str) -> Quantity:
        return Quantity(name, lambda u: u[:, slot].copy(), lambda u: np.broadcast_to(units[slot], u.shape))

    def parameter(slot: int, name: str) -> Quantity:
        return Quantity(name, lambda u: law.parameters(u)[:, slot], lambda u: law.parameter_slopes(u) * units[slot])

    def of_class(code: float, label: Any) -> Quantity:
        def slopes(u: Array) -> Array:
            f, g, _ = compile(family)(u, code, known, 1)
            return np.exp(f)[:, None] * g

        return Quantity(label, lambda u: np.exp(compile(family)(u, code, known, 0)[0]), slopes, 0.0, 1.0)

    if kind == "mean":
        _warn_of_codes(estimate)
        high = 1.0 if "trials" in estimate.recipe.weights else family.support.high
        return [
            Quantity(
                "mean",
                lambda u: law.mean(u, known) / trials,
                lambda u: law.mean_gradient(u, known) / trials[:, None],
                family.support.low,
                high,
            )
        ]
    if kind != "probabilities":
        return [(link if kind == "link" else parameter)(*pair) for pair in enumerate(family.parameter_names)]
    estimate.require_distribution("predicted probabilities")
    if not (codes := family.support.classes()):
        raise DataError(f"kind='probabilities' needs a few classes, but {family.name!r} has {family.support.name!r}")
    return list(map(of_class, codes, estimate.recipe.classes or codes))


def averaged_quantities(estimate: Estimate, data: Rows, kind: str) -> list[Quantity]:
    """Over new groups. Each is a function of the predictors and then the variances of the effects in them."""

    def average(point: Array) -> Average:
        found = Average(*np.hsplit(point, 2))
        found.allow_for_growth(compile(estimate.family).linked())
        return found

    def values(number: int, point: Array) -> Array:
        return average(point).of(lambda rows, u: quantities(estimate, data.take(rows), kind)[number].values(u))[:, 0]

    def slopes(number: int, point: Array) -> Array:
        centres, variances = np.hsplit(point, 2)

        def given(rows: Indices, u: Array) -> Array:
            own = quantities(estimate, data.take(rows), kind)[number].slopes(u)
            # With u = centre + √v·z, the slope in v is that in u times (u - centre) / 2v.
            return np.c_[own, own * (u - centres[rows]) / (2 * np.where(variances[rows] > 0, variances[rows], 1.0))]

        return average(point).of(given)

    return [
        quantity._replace(values=partial(values, number), slopes=partial(slopes, number))
        for number, quantity in enumerate(quantities(estimate, data, kind))
    ]


def chosen_quantities(estimate: Estimate, data: Rows, kind: str) -> list[Quantity]:
    """As `quantities`, but "link" is the first predictor, and a parameter may be named."""
    names = estimate.family.parameter_names
    if kind in ("mean", "link", "probabilities"):
        return quantities(estimate, data, kind)[: 1 if kind == "link" else None]
    if kind not in names:
        raise DataError(
            f"kind must be 'mean', 'link', 'probabilities' or one of the parameters {list(names)}, not {kind!r}"
        )
    return [quantities(estimate, data, "parameters")[names.index(kind)]]


def _warn_of_codes(estimate: Estimate) -> None:
    labels, codes = estimate.recipe.classes or [], estimate.family.support.classes()
    if len(labels) > 2 and _as_numbers(labels) not in (None, codes):
        problem = f"a mean of {estimate.recipe.response} is that of its codes {listed(codes, 5)}, not of its labels"
        warn(GlmgenWarning(f"{problem}. Ask for kind='probabilities', or give the response as plain numbers."))


def _as_numbers(labels: list[Any]) -> list[float] | None:
    try:
        return [float(label) for label in labels]
    except (TypeError, ValueError):
        return None


def are_numbers(labels: list[Any]) -> bool:
    return all(isinstance(label, Real) and not isinstance(label, bool) for label in labels)


def differences(function: Callable[[Array], Array], u: Array, errors: Array) -> Array:
    """A function's derivative in each predictor, as a last axis. `errors` give the predictors' own scale."""
    steps = np.fmin(0.01 * errors, 1e-3 * (1 + np.abs(u)))
    columns: list[Array | None] = []
    for step, unit in zip(np.broadcast_to(steps, u.shape).T, np.eye(u.shape[1]), strict=True):
        if not (is_moved := step > 0).any():
            columns.append(None)
            continue
        change = function(u + step[:, None] * unit) - function(u - step[:, None] * unit)
        columns.append((change.T / np.where(is_moved, 2 * step, 1.0)).T)
    zeros = np.zeros_like(next((x for x in columns if x is not None), None) if steps.any() else function(u))
    return np.stack([zeros if x is None else x for x in columns], axis=-1)

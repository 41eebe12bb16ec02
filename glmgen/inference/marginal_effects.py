"""Average marginal effects, through transforms, interactions and every slot."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from glmgen.arrays import Array
from glmgen.data.frame import Frame
from glmgen.data.reading import read_column
from glmgen.data.rows import as_index
from glmgen.errors import DataError, GlmgenWarning, warn
from glmgen.expander import Design, Expansion
from glmgen.expander.partitioned import over_partitions
from glmgen.formula.slopes import slopes_of
from glmgen.formula.tree import Name, inputs
from glmgen.inference.estimate import Estimate, Spread
from glmgen.inference.fitted_rows import over_fitted_rows, weights_in_averages
from glmgen.inference.jumps import shape_of
from glmgen.inference.methods import Question
from glmgen.inference.prediction import Prediction, rows_to_predict
from glmgen.inference.quantities import Quantity, chosen_quantities
from glmgen.inference.typical import (
    Part,
    Typical,
    columns_of,
    explanatory,
    part_of,
    reference_level,
)
from glmgen.inference.uncertainty import Uncertainty
from glmgen.inputs.arguments import Data, Given, RowValues, is_partitioned
from glmgen.inputs.new_rows import NewRows
from glmgen.kernels.compiling import compile
from glmgen.wording import counted, suggestion

if TYPE_CHECKING:
    import pandas as pd

# Each effect has a gradient in all the coefficients, and a factor's takes a pass over the rows for each level.
_MOST_EFFECTS = 2000


class _Effect(NamedTuple):
    """A slope, or with two `levels` the difference between them. `places` are its columns if it is a plain term."""

    name: str
    label: str
    levels: tuple[Any, Any] | None = None
    spread: Spread | None = None
    places: tuple[int, ...] = ()


class _Sums(NamedTuple):
    """Over some rows. `values` has a sum and its gradient for each effect on each quantity that `labels` names."""

    weight: float
    values: Array
    labels: list[Any]


def marginal_effects(
    errors: Uncertainty,
    variables: str | Sequence[str] | None,
    data: Data,
    given: Given[RowValues],
    kind: str,
    level: float,
) -> "pd.DataFrame":
    import pandas as pd

    estimate = errors.estimate
    effects = _effects(estimate, [variables] if isinstance(variables, str) else variables)
    estimate.require(Question.ERRORS)
    small = estimate.without_rows()
    if data is None:
        if given.values():
            raise DataError("known= and offset= go with new data, but none was given")
        parts = over_fitted_rows(estimate, partial(_of_fitted, small, effects, kind), "an average over the fitted rows")
    elif is_partitioned(data):
        parts = over_partitions(partial(_of_new, small, effects, given, kind), list(data.to_delayed()))
    else:
        parts = [_of_new(small, effects, given, kind, data)]
    if not (parts := [part for part in parts if part.weight]):
        raise DataError("the data has no complete row to average over")
    means = np.sum([part.values for part in parts], axis=0) / sum(part.weight for part in parts)
    means = means.reshape(-1, means.shape[-1])
    index = pd.Index([effect.label for effect in effects], name="variable")
    if kind == "probabilities":
        index = pd.MultiIndex.from_product([parts[0].labels, index], names=["class", "variable"])
    return errors.table(means[:, 0], errors.stderr_of_averages(means[:, 1:]), level, index)


def _effects(estimate: Estimate, wanted: Sequence[str] | None) -> list[_Effect]:
    recipe = estimate.recipe
    if recipe.terms is None:
        varies = np.repeat(np.logical_not(recipe.constant), recipe.widths)
        places = {
            name: tuple(k for k, (_, x) in enumerate(estimate.names) if x == name and varies[k])
            for _, name in estimate.names
        }
        every = {name: [_Effect(name, name, places=own)] for name, own in places.items() if own}
    else:
        typical = Typical(estimate)
        names = explanatory(recipe)
        every = {name: _of_variable(estimate, typical, name) if name in (wanted or names) else [] for name in names}
    for name in wanted or ():
        if name not in every:
            raise DataError(f"the model has no variable {name!r}. {suggestion(name, every)}")
        if not every[name]:
            raise DataError(f"{name} is a time, or has one value, so it has no average effect")
    if not (effects := [effect for name in wanted or every for effect in every[name]]):
        raise DataError("the model has no variable whose effect could be averaged")
    if len(effects) > _MOST_EFFECTS:
        raise DataError(f"there are {len(effects):,} effects, and the limit is {_MOST_EFFECTS:,}. Name some variables.")
    return effects


def _of_variable(estimate: Estimate, typical: Typical, name: str) -> list[_Effect]:
    recipe, spread = estimate.recipe, typical.spreads.get(name)
    if name in typical.factors:
        reference = reference_level(recipe, name, levels := typical.values[name])
        return [
            _Effect(name, f"{name}: {level} - {reference}", (reference, level))
            for level in levels
            if level != reference
        ]
    if not isinstance(spread, Spread):
        return []
    parts = _parts(estimate, name)
    is_plain = all(
        [v.node for v in part.terms.variables] in ([], [Name(name)])
        and all(t.scale == 1 for t in part.terms.terms)
        and not part.terms.offsets
        for part in parts
    )
    if is_plain:
        return [_Effect(name, name, places=tuple(k for part in parts for k in part.places))]
    if spread.low == spread.high:
        return []
    has_slope, jumps = shape_of([part.terms for part in parts], name, spread, typical)
    found = [_Effect(name, name, spread=spread)] if has_slope else []
    if jumps is None and has_slope:
        warn(
            GlmgenWarning(
                f"the model also moves by steps with {name}, which its slope leaves out. Compare predictions."
            )
        )
    elif jumps is None:
        found.append(_Effect(name, f"{name}: {spread.high:g} - {spread.low:g}", (spread.low, spread.high)))
    return found + [_Effect(name, f"{name}: {_across(*pair)}", pair) for pair in jumps or ()]


def _across(below: float, above: float) -> str:
    """The threshold is whichever of the two doubles is written more briefly."""
    if len(repr(below)) <= len(repr(above)):
        return f"above {below:.12g} - {below:.12g}"
    return f"{above:.12g} - below {above:.12g}"


def _parts(estimate: Estimate, name: str) -> list[Part]:
    """In each slot, the terms and offsets that use a column."""
    return [
        part_of(
            estimate.recipe, slot, [k for k in range(len(terms.terms)) if name in columns_of(terms, k)],
            [k for k, offset in enumerate(terms.offsets) if name in inputs(offset.node)],
        )
        for slot, terms in enumerate(estimate.recipe.terms or ())
    ]  # fmt: skip


def _of_fitted(
    estimate: Estimate, effects: list[_Effect], kind: str, part: Expansion, columns: Callable[[], Frame]
) -> _Sums:
    data = replace(part.data, counts=weights_in_averages(part.data), precision=None)
    frame = None if all(effect.places for effect in effects) else columns()
    return _sums(estimate, effects, kind, NewRows(part.designs, data, part.n_rows, frame=frame))


def _of_new(estimate: Estimate, effects: list[_Effect], given: Given[RowValues], kind: str, data: Data) -> _Sums:
    rows = rows_to_predict(estimate, data, given, kind if kind in ("mean", "probabilities") else "link")
    return _sums(estimate, effects, kind, rows) if len(rows.data) else _Sums(0.0, np.zeros(0), [])


def _sums(estimate: Estimate, effects: list[_Effect], kind: str, rows: NewRows) -> _Sums:
    prediction, quantities = Prediction(estimate, rows), chosen_quantities(estimate, rows.data, kind)
    if prediction.sides is not None and kind != "link":
        _require_finite(prediction, quantities)
    model = Expansion(compile(estimate.family), rows.designs, rows.data).replace(numbers=range(len(rows.data)))
    parts = {effect.name: _parts(estimate, effect.name) for effect in effects if not effect.places}
    u = prediction.u
    usual = np.nan_to_num(u[:: 1 + len(u) // 1000].std(axis=0)) + 1e-3 * np.abs(u[0]) + 1e-12
    scale = np.minimum(usual, 1 + np.abs(u[0]))

    def of_part(part: Expansion) -> Array:
        some = as_index(part.data.numbers)
        frame = None if rows.frame is None else rows.frame.take(some, _inputs(estimate))
        every = chosen_quantities(estimate, part.data, kind)
        return np.array([list(_Averager(estimate, part, u[some], frame, q, scale).sums(effects, parts)) for q in every])

    return _Sums(model.total_weight(), model.total(of_part), [quantity.label for quantity in quantities])


def _require_finite(prediction: Prediction, quantities: list[Quantity]) -> None:
    for quantity in quantities:
        if count := int(np.isinf(prediction.at_limits(quantity.values)).sum()):
            raise DataError(
                f"an absorbed level's infinite effect makes the {quantity.label} infinite in {counted(count, 'row')}, "
                "so no effect on it has an average. Give kind='link', or data= without those rows."
            )


def _inputs(estimate: Estimate) -> list[str]:
    return [name for terms in estimate.recipe.terms or () for name in terms.inputs]


class _Averager:
    """Sums over some rows, each as its value and then its gradient in all the coefficients."""

    def __init__(
        self, estimate: Estimate, part: Expansion, u: Array, frame: Frame | None, quantity: Quantity, scale: Array
    ) -> None:
        self._part, self._u, self._frame, self._quantity, self._scale = part, u, frame, quantity, scale
        self._coef, self._weights = np.where(np.isfinite(estimate.coef), estimate.coef, 0.0), part.weights
        self._slots = np.repeat(range(u.shape[1]), estimate.recipe.widths)

    def sums(self, effects: list[_Effect], parts: dict[str, list[Part]]) -> Iterator[Array]:
        slopes, bends = cache(lambda: self._quantity.slopes(self._u)), cache(self._bend)
        totals = cache(lambda: np.einsum("n,nj->j", self._weights, slopes()))
        pulled = cache(lambda slot: self._part.assemble(bends(slot))[0])
        at_level = cache(lambda name, level: self._at_level(name, level, parts[name]))
        for effect in effects:
            if effect.levels is not None:
                yield at_level(effect.name, effect.levels[1]) - at_level(effect.name, effect.levels[0])
            elif effect.places:
                found = np.zeros(1 + len(self._coef))
                for place in effect.places:
                    slot = int(self._slots[place])
                    found += self._coef[place] * np.r_[totals()[slot], pulled(slot)]
                    found[1 + place] += totals()[slot]
                yield found
            else:
                yield self._slope(effect, parts[effect.name], slopes(), bends)

    def _bend(self, slot: int) -> Array:
        """How the quantity's slopes change with one predictor."""
        step = 1e-4 * self._scale * np.eye(len(self._scale))[slot]
        return (self._quantity.slopes(self._u + step) - self._quantity.slopes(self._u - step)) / (2 * step[slot])

    def _at_level(self, name: str, level: Any, parts: list[Part]) -> Array:
        assert self._frame is not None
        column = read_column([level], name).take(np.zeros(self._frame.n_rows, np.intp))
        moved, moved_shares = self._designs(parts, self._frame.with_column(name, column))
        own, own_shares = self._designs(parts, self._frame)
        u = self._u + moved_shares - own_shares
        slopes = self._quantity.slopes(u)
        gradient = self._part.assemble(slopes)[0]
        for part, new, old, weights in zip(parts, moved, own, self._weights * slopes.T, strict=True):
            gradient[part.places] += new.rmatvec(weights) - old.rmatvec(weights)
        return np.r_[(self._weights * self._quantity.values(u)).sum(), gradient]

    def _slope(self, effect: _Effect, parts: list[Part], slopes: Array, bends: Callable[[int], Array]) -> Array:
        """By the chain rule, through each slot's predictor."""
        assert self._frame is not None and effect.spread is not None
        moves, gradient = np.zeros_like(self._u), np.zeros(len(self._coef))
        for slot, part in enumerate(parts):
            found = slopes_of(part.terms, self._frame, effect.name, (effect.spread.low, effect.spread.high))
            moves[:, slot] = 0.0 if found.offset is None else found.offset
            with np.errstate(all="ignore"):
                for design, columns in found.designs:
                    moves[:, slot] += design.matvec(self._coef[part.places] * columns)
                    gradient[part.places] += design.rmatvec(self._weights * slopes[:, slot]) * columns
        if not np.isfinite(moves).all():
            raise DataError(
                f"the model jumps or is infinitely steep at some row's {effect.name}, so it has no average slope. "
                "Compare predictions, or give data= without those rows."
            )
        curved = sum((bends(slot) * moves[:, [slot]] for slot in np.flatnonzero(moves.any(axis=0)).tolist()), 0 * moves)
        return np.r_[np.einsum("n,nj,nj->", self._weights, slopes, moves), gradient + self._part.assemble(curved)[0]]

    def _designs(self, parts: list[Part], frame: Frame) -> tuple[list[Design], Array]:
        """The parts' columns, and their share of the predictors."""
        designs, shares = [], np.zeros_like(self._u)
        for slot, part in enumerate(parts):
            values, offset = part.terms.values(frame)
            designs.append(design := part.terms.design(values, frame.n_rows).design)
            shares[:, slot] = design.matvec(self._coef[part.places]) + (0.0 if offset is None else offset)
        return designs, shares

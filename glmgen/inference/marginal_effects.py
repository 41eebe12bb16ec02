"""Average marginal effects, through transforms, interactions and every slot."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from glmgen.arrays import Array
from glmgen.data.column import Column, Kind
from glmgen.data.frame import Frame
from glmgen.data.reading import read_column
from glmgen.data.rows import as_index
from glmgen.errors import DataError
from glmgen.expander import Design, Expansion
from glmgen.expander.partitioned import over_partitions
from glmgen.formula.arithmetic import is_boolean
from glmgen.formula.tree import Name, inputs
from glmgen.formula.values import is_labels
from glmgen.inference.estimate import Estimate, Spread
from glmgen.inference.prediction import Prediction, rows_to_predict
from glmgen.inference.quantities import Quantity, chosen_quantities
from glmgen.inference.typical import (
    Part,
    Typical,
    columns_of,
    explanatory,
    fitted_frame,
    part_of,
    reference_level,
    with_column,
)
from glmgen.inference.uncertainty import Uncertainty
from glmgen.inputs.arguments import Data, Given, RowValues, is_partitioned
from glmgen.kernels.compiling import compile
from glmgen.wording import suggestion

if TYPE_CHECKING:
    import pandas as pd

_STEP = 1e-5


class _Effect(NamedTuple):
    """A slope, or with two `levels` the difference between them. `places` are its columns if it is a plain term."""

    name: str
    levels: tuple[Any, Any] | None = None
    spread: Spread | None = None
    places: tuple[int, ...] = ()

    @property
    def label(self) -> str:
        return self.name if self.levels is None else f"{self.name}: {self.levels[1]} - {self.levels[0]}"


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
    if is_partitioned(data):
        small = estimate.without_rows()
        parts = over_partitions(partial(_sums, small, effects, given, kind), list(data.to_delayed()))
    else:
        parts = [_sums(estimate, effects, given, kind, data)]
    if not (weight := sum(part[0] for part in parts)):
        raise DataError("the data has no complete row to average over")
    labels = next(part[2] for part in parts if part[0])
    found = np.sum([part[1] for part in parts if part[0]], axis=0).reshape(len(labels) * len(effects), -1) / weight
    index = pd.Index([effect.label for effect in effects], name="variable")
    if kind == "probabilities":
        index = pd.MultiIndex.from_product([labels, index], names=["class", "variable"])
    return errors.table(found[:, 0], np.sqrt(np.abs(errors.of(found[:, 1:]).diagonal())), level, index)


def _effects(estimate: Estimate, wanted: Sequence[str] | None) -> list[_Effect]:
    recipe = estimate.recipe
    if recipe.terms is None:
        varies = np.repeat(np.logical_not(recipe.constant), recipe.widths)
        places = {
            name: tuple(k for k, (_, x) in enumerate(estimate.names) if x == name and varies[k])
            for _, name in estimate.names
        }
        every = {name: [_Effect(name, places=own)] for name, own in places.items() if own}
    else:
        typical = Typical(estimate)
        every = {name: _of_variable(estimate, typical, name) for name in explanatory(recipe)}
    for name in wanted or ():
        if name not in every:
            raise DataError(f"the model has no variable {name!r}. {suggestion(name, every)}")
        if not every[name]:
            raise DataError(f"{name} is a time, or has one value, so it has no average effect")
    if not (effects := [effect for name in wanted or every for effect in every[name]]):
        raise DataError("the model has no variable whose effect could be averaged")
    return effects


def _of_variable(estimate: Estimate, typical: Typical, name: str) -> list[_Effect]:
    recipe, spread = estimate.recipe, typical.spreads.get(name)
    if name in typical.factors:
        reference = reference_level(recipe, name, levels := typical.values[name])
        return [_Effect(name, (reference, level)) for level in levels if level != reference]
    if not isinstance(spread, Spread):
        return []
    parts = _parts(estimate, name)
    is_plain = all(
        [v.node for v in part.terms.variables] in ([], [Name(name)])
        and all(t.scale == 1 for t in part.terms.terms)
        and not part.terms.offsets
        for part in parts
    )
    return [_Effect(name, None, spread, tuple(k for part in parts for k in part.places) if is_plain else ())]


def _parts(estimate: Estimate, name: str) -> list[Part]:
    """In each slot, the terms and offsets that use a column."""
    return [
        part_of(
            estimate.recipe, slot, [k for k in range(len(terms.terms)) if name in columns_of(terms, k)],
            [k for k, offset in enumerate(terms.offsets) if name in inputs(offset.node)],
        )
        for slot, terms in enumerate(estimate.recipe.terms or ())
    ]  # fmt: skip


def _sums(
    estimate: Estimate, effects: list[_Effect], given: Given[RowValues], kind: str, data: Data
) -> tuple[float, Any, Any]:
    """The rows' weight; for each quantity and effect, its sum and that of its gradient; and the quantities' labels."""
    rows = rows_to_predict(estimate, data, given, kind if kind in ("mean", "probabilities") else "link")
    if not len(rows.data):
        return 0.0, None, None
    frame = None
    if not all(effect.places for effect in effects):
        own = estimate.training if data is None else None
        frame = fitted_frame(estimate.recipe, own) if own else Frame.of(data)
        frame = frame if frame.n_rows == len(rows.data) else frame.take(as_index(rows.data.numbers), _inputs(estimate))
    counts = rows.data.or_ones(rows.data.counts)
    model = Expansion(compile(estimate.family), rows.designs, rows.data).replace(
        precision=None, numbers=range(len(counts))
    )
    parts = {effect.name: _parts(estimate, effect.name) for effect in effects if not effect.places}
    u = Prediction(estimate, rows).u
    scale = np.minimum(
        np.nan_to_num(u[:: 1 + len(u) // 1000].std(axis=0)) + 1e-3 * np.abs(u[0]) + 1e-12, 1 + np.abs(u[0])
    )

    def of_part(part: Expansion) -> Array:
        some = as_index(part.data.numbers)
        own = None if frame is None else frame.take(some, _inputs(estimate))
        every = chosen_quantities(estimate, part.data, kind)
        return np.array([list(_Averager(estimate, part, u[some], own, q, scale).sums(effects, parts)) for q in every])

    return counts.sum(), model.total(of_part), [q.label for q in chosen_quantities(estimate, rows.data, kind)]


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
        sides = [self._designs(parts, frame) for frame in (with_column(self._frame, name, column), self._frame)]
        u = self._u + sides[0][1] - sides[1][1]
        slopes = self._quantity.slopes(u)
        gradient = self._part.assemble(slopes)[0] + self._direct(parts, sides[0][0], sides[1][0], slopes)
        return np.r_[(self._weights * self._quantity.values(u)).sum(), gradient]

    def _slope(self, effect: _Effect, parts: list[Part], slopes: Array, bends: Callable[[int], Array]) -> Array:
        assert self._frame is not None and effect.spread is not None
        x, (low, _, high) = self._frame[effect.name].doubles(effect.name), effect.spread
        step = _STEP * (np.minimum(high - low, np.abs(x)) if low > 0 else high - low)
        step = np.maximum(step, 1e-11 * np.abs(x) + 1e-300)
        ends = [np.clip(x + side * step, np.minimum(x, low), np.maximum(x, high)) for side in (1, -1)]
        frames = [with_column(self._frame, effect.name, Column(Kind.NUMBER, end)) for end in ends]
        (above, higher), (below, lower) = (self._designs(parts, frame, self._frame) for frame in frames)
        own, width = self._designs(parts, self._frame)[1], (ends[0] - ends[1])[:, None]
        is_inner = ((ends[0] > x) & (ends[1] < x))[:, None]
        if (np.abs(higher + lower - 2 * own) * is_inner > 0.01 * np.abs(own).max() + 1e-300).any():
            raise DataError(f"the model jumps as {effect.name} moves, so it has no slope there. Compare predictions.")
        moves = (higher - lower) / width
        curved = sum((bends(slot) * moves[:, [slot]] for slot in np.flatnonzero(moves.any(axis=0)).tolist()), 0 * moves)
        gradient = self._part.assemble(curved)[0] + self._direct(parts, above, below, slopes / width)
        return np.r_[np.einsum("n,nj,nj->", self._weights, slopes, moves), gradient]

    def _designs(self, parts: list[Part], frame: Frame, held: Frame | None = None) -> tuple[list[Design], Array]:
        """The parts' columns, and their share of the predictors. A threshold stays as it is in the `held` frame."""
        designs, shares = [], np.zeros_like(self._u)
        for slot, part in enumerate(parts):
            values, offset = part.terms.values(frame)
            if held is not None:
                pairs = zip(values, part.terms.values(held)[0], strict=True)
                values = [own if is_labels(own) or is_boolean(own) else moved for moved, own in pairs]
            designs.append(design := part.terms.design(values, frame.n_rows).design)
            shares[:, slot] = design.matvec(self._coef[part.places]) + (0.0 if offset is None else offset)
        return designs, shares

    def _direct(self, parts: list[Part], plus: list[Design], minus: list[Design], slopes: Array) -> Array:
        """The part of a gradient that comes from the change in the columns themselves."""
        gradient = np.zeros(len(self._coef))
        for part, one, other, own in zip(parts, plus, minus, (self._weights[:, None] * slopes).T, strict=True):
            gradient[part.places] = one.rmatvec(own) - other.rmatvec(own)
        return gradient

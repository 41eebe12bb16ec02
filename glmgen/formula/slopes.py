"""How a slot's design changes with one column of the data, by differentiating its terms' trees."""

from typing import NamedTuple

import numpy as np

from glmgen.arrays import Array, Mask
from glmgen.data.column import Column, Kind
from glmgen.data.frame import Frame
from glmgen.expander import Design
from glmgen.formula.arithmetic import is_boolean
from glmgen.formula.derivatives import RULES, Dual, Slope, added, of_smooth, of_transform
from glmgen.formula.evaluation import apply, evaluate, evaluating
from glmgen.formula.schema import conformed
from glmgen.formula.smooths import SMOOTHS
from glmgen.formula.terms import Terms
from glmgen.formula.transforms import TRANSFORMS, options_of
from glmgen.formula.tree import Call, Elementwise, Name, Node, Transform, inputs
from glmgen.formula.values import Basis, Value, is_labels, number_columns

# A function of the user's own has no rule, so it gets differences. Each row's step shrinks until two agree.
_FIRST_STEP, _SHRINKINGS, _AGREEMENT = 1e-4, 9, 1e-5


class Slopes(NamedTuple):
    """
    Attributes:
        designs: By the product rule, one for each variable that moves, with the columns in which it counts.
        offset: That of the offsets' sum.
        steps: The parts of the terms that move only by steps.
    """

    designs: list[tuple[Design, Mask]]
    offset: Slope
    steps: list[Node]


def slopes_of(terms: Terms, frame: Frame, column: str, bounds: tuple[float, float]) -> Slopes:
    """A function of the user's own is not asked about values beyond the `bounds`, unless the rows have them."""
    values, _ = terms.values(frame)
    walk, designs = _Walk(conformed(frame, terms.schemas, terms.inputs), column, bounds), []
    blocks = [block for term in terms.terms for block in term.blocks]
    for number, variable in enumerate(terms.variables):
        with evaluating(variable.name):
            slope = walk.dual(variable.node).slope
        if slope is not None and variable.codings and variable.codings.levels is not None:
            walk.steps.append(variable.node)
        elif slope is not None:
            moved = [_as_value(slope, frame.n_rows) if k == number else value for k, value in enumerate(values)]
            has_it = [any(k == number for k, _ in block.factors) for block in blocks]
            designs.append(
                (terms.design(moved, frame.n_rows).design, np.repeat(has_it, list(map(terms.width, blocks))))
            )
    with evaluating("an offset"):
        offset = added(*(walk.dual(variable.node).slope for variable in terms.offsets))
    return Slopes(designs, offset, walk.steps)


def _as_value(slope: Array, n_rows: int) -> Value:
    rows = np.broadcast_to(slope, (len(np.atleast_2d(slope)), n_rows)).astype(float)
    return Basis(dict(enumerate(rows)), rows.T)


class _Walk:
    def __init__(self, frame: Frame, column: str, bounds: tuple[float, float]) -> None:
        self._frame, self._column, self._bounds = frame, column, bounds
        self.steps: list[Node] = []

    def dual(self, node: Node) -> Dual:
        if self._column not in inputs(node):
            return Dual(evaluate(node, self._frame))
        if isinstance(node, Name):
            return Dual(self._frame[node.column], np.ones(self._frame.n_rows))
        assert isinstance(node, Call)
        children = [self.dual(child) for child in node.children]
        state = dict(node.state or {}) if isinstance(node, Transform) else {}
        value = apply(node, [child.value for child in children], self._frame.n_rows, state)
        if all(child.slope is None for child in children):
            return Dual(value)
        slope = None if is_labels(value) or is_boolean(value) else self._slope(node, children)
        if slope is None:
            self.steps.append(node)
        return Dual(value, slope)

    def _slope(self, node: Call, children: list[Dual]) -> Slope:
        count = len(node.arguments)
        arguments, keywords = children[:count], dict(zip(node.keywords, children[count:], strict=True))
        if isinstance(node, Elementwise) and node.function in RULES:
            return RULES[node.function](*arguments, **keywords)
        if not (isinstance(node, Transform) and node.function in TRANSFORMS and node.state is not None):
            return self._by_differences(node)
        if node.function in SMOOTHS:
            return of_smooth([*arguments, *(keywords[key] for key in ("z", "w") if key in keywords)], node.state)
        values = {key: each.value for key, each in keywords.items()}
        options = options_of(node.function, [each.value for each in arguments], values)
        return of_transform(node.function, arguments[0], options, node.state)

    def _by_differences(self, node: Call) -> Slope:
        """NaN in a row where it jumps; or None if it does nothing else."""
        x, (low, high) = self._frame[self._column].doubles(self._column), self._bounds

        def at(moved: Array) -> Array:
            frame = self._frame.with_column(self._column, Column(Kind.NUMBER, moved))
            return np.array(number_columns(evaluate(node, frame), frame.n_rows, "it"), float)

        found = before = np.full(at(x).shape, np.nan)
        for step in _FIRST_STEP * (high - low) * 0.1 ** np.arange(_SHRINKINGS):
            step = np.maximum(step, 1e-11 * np.abs(x))
            below, above = np.maximum(x - step, np.minimum(x, low)), np.minimum(x + step, np.maximum(x, high))
            slope = (at(above) - at(below)) / (above - below)
            # Where the slope is about 0, its rounding is judged against the other rows'.
            slack = _AGREEMENT * (np.abs(slope) + 1e-3 * np.median(np.nan_to_num(np.abs(slope))))
            is_new = np.isnan(found) & (np.abs(slope - before) <= slack) & ((step > 2e-11 * np.abs(x)) | (slope == 0))
            found, before = np.where(is_new, slope, found), slope
            if not np.isnan(found).any():
                break
        return found if np.nan_to_num(found).any() or np.isnan(found).all() else None

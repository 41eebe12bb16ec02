"""A running bound on the rounding error of IR nodes, itself in the IR.

Most operations keep a small relative error, which is counted when the code is made and costs nothing when it runs.
Only a sum of terms that may cancel starts a bound that is computed for each row.
"""

import math
from collections.abc import Collection, Sequence
from enum import IntEnum
from typing import NamedTuple

from glmgen.compiler.ir.graph import CONDITIONS, Node, schedule, select, sum_of

_ROUNDING = 2.0**-53
_LEAST_NORMAL, _UNDERFLOW = 2.0**-1022, -745.0
# What underflows, or is divided by what overflows, is a false 0. This covers it, well clear of slow subnormals.
_FLOOR = 1e-200


class Form(IntEnum):
    """Sums of whole numbers are exact. So are their products with small ones, and any product with 0, ±1 or ±2."""

    ANY = 0
    WHOLE = 1
    SMALL = 2
    SWITCH = 3


class Error(NamedTuple):
    """It is at most `relative` times the value's size, plus `absolute`. `sign` is the value's, or 0 if unknown."""

    relative: float
    absolute: Node | None = None
    sign: int = 0
    form: Form = Form.ANY


class Bounds:
    def __init__(self, whole_inputs: Collection[str]) -> None:
        self._whole_inputs = whole_inputs
        self._errors: dict[Node, Error] = {}

    def of(self, nodes: Sequence[Node]) -> list[Error]:
        for node in schedule(nodes, self._errors):
            self._errors[node] = self._error(node)
        return [self._errors[node] for node in nodes]

    def error_of(self, node: Node) -> Node | None:
        self.of([node])
        return self.whole(node)

    def whole(self, node: Node) -> Node | None:
        """The absolute error of a node that `of` has seen, or None if it is exact."""
        error = self._errors[node]
        return sum_of(error.relative * self._size(node) if error.relative else None, error.absolute)

    def _size(self, node: Node) -> Node:
        return {1: node, -1: -node}.get(self._errors[node].sign) or abs(node)

    def _least(self, node: Node) -> Node:
        """The least that a divisor can truly be."""
        size, doubt = self._size(node), self._errors[node].absolute
        return size if doubt is None else select(doubt < 0.5 * size, size - doubt, 0)

    def _error(self, node: Node) -> Error:
        if node.op == "constant":
            is_exact = not math.isfinite(node.detail) or (math.frexp(node.detail)[0] * 2**40).is_integer()
            size = abs(node.detail)
            form = Form.SWITCH if size in (0, 1, 2) else Form.SMALL if size < 64 and 2 * size % 1 == 0 else Form.ANY
            return Error(0.0 if is_exact else _ROUNDING, None, -1 if node.detail < 0 else 1, form)
        if node.op == "given":
            return Error(0.0, node.detail.error(self.error_of))
        if node.op in ("result", "state"):
            return Error(0.0)
        if node.op in ("input", "floor", *CONDITIONS):
            return Error(0.0, form=Form.WHOLE if node.op == "floor" or node.detail in self._whole_inputs else Form.ANY)
        x, y = node.args[0], node.args[-1]
        a, b = self._errors[x], self._errors[y]
        match node.op:
            case "neg" | "abs":
                return a._replace(sign=1 if node.op == "abs" else -a.sign)
            case "select":
                return self._choice(node)
            case "add" | "sub":
                b_sign = b.sign if node.op == "add" else -b.sign
                if a.form and b.form:  # 1 - flag is a flag.
                    if x.op == "constant" and x.detail == 1 and node.op == "sub" and _is_flag(y):
                        return Error(0.0, None, 1, Form.SWITCH)
                    return Error(0.0, None, a.sign * (a.sign == b_sign), min(a.form, b.form, Form.SMALL))
                if a.sign * b_sign == 1:
                    return Error(max(a.relative, b.relative) + _ROUNDING, sum_of(a.absolute, b.absolute), a.sign)
                return Error(_ROUNDING, sum_of(self.whole(x), self.whole(y)))
            case "mul":
                from_a = a.absolute and a.absolute * (self._size(y) + b.absolute if b.absolute else self._size(y))
                absolute = sum_of(from_a, b.absolute and b.absolute * self._size(x))
                is_exact = Form.SWITCH in (a.form, b.form) or (x.op == "constant" and abs(x.detail) == 0.5)
                is_exact |= bool(a.form and b.form) and Form.SMALL in (a.form, b.form)
                form = min(a.form, b.form) if is_exact else Form.ANY
                relative = a.relative + b.relative + _ROUNDING * (not is_exact)
                return Error(
                    relative,
                    absolute and (absolute if is_exact else absolute + _FLOOR),
                    1 if x is y else a.sign * b.sign,
                    form,
                )
            case "div":
                top = sum_of(a.absolute, b.absolute and b.absolute * abs(node))
                absolute = sum_of(top and top / self._least(y), _FLOOR * (1 + abs(x) * 1e-100))
                return Error(a.relative + b.relative + _ROUNDING, absolute, a.sign * b.sign)
        return self._function(node, x, a)

    def _choice(self, node: Node) -> Error:
        condition, *sides = node.args
        a, b = (self._errors[side] for side in sides)
        signs = {self._errors[s].sign for s in sides if not (s.op == "constant" and not abs(s.detail) > 0)}
        if condition.op == "equal" and (doubt := self._errors[condition.args[0]].absolute):
            # A product is taken for 0 where its factor is, which holds only if that 0 is exact.
            a = a._replace(absolute=sum_of(a.absolute, select(doubt.equals(0), 0, b.absolute or 0)))
        absolute = select(condition, a.absolute or 0, b.absolute or 0) if a.absolute or b.absolute else None
        return Error(max(a.relative, b.relative), absolute, signs.pop() if len(signs) == 1 else 0, min(a.form, b.form))

    def _function(self, node: Node, x: Node, a: Error) -> Error:
        own = 2 * _ROUNDING
        match node.op:
            case "sqrt":
                return Error(a.relative / 2 + _ROUNDING, a.absolute and a.absolute / (node + _LEAST_NORMAL), 1)
            case "exp":
                if not (shift := self.whole(x)):
                    return Error(own, None, 1)
                beyond = select((x + shift < _UNDERFLOW) | x.equals(-math.inf), 0, math.inf)
                return Error(own, select(shift < 0.01, shift * node, beyond), 1)
            case "log" if a.relative or a.absolute:  # What has underflowed has lost its last digits.
                lost = select(x < _LEAST_NORMAL, math.inf, a.relative)
                return Error(own, sum_of(lost, a.absolute and a.absolute / self._least(x)))
            case "log":
                return Error(own)
            case "log1p" if a.sign == 1:
                return Error(a.relative + own, a.absolute and a.absolute / self._least_above(x, a.absolute), 1)
            case "log1p":
                return Error(own, (shift := self.whole(x)) and shift / self._least_above(x, shift), a.sign)
        # In its range a polynomial has no root, and changes its log about as fast as its argument changes.
        slack = node.graph.constant(node.detail.slack) if node.detail.slack else None
        return Error(2 * own + a.relative, sum_of(slack, a.absolute and a.absolute * abs(node)))

    def _least_above(self, x: Node, doubt: Node) -> Node:
        return select(doubt < 0.5 * (1 + x), 1 + x - doubt, 0)


def _is_flag(node: Node) -> bool:
    return node.op == "select" and all(side.op == "constant" and side.detail in (0, 1) for side in node.args[1:])

"""Curvature by the composition rules of convex analysis."""

import sympy as sp

from glmgen.compiler.interval import POSITIVE, REAL, Interval
from glmgen.compiler.primitives.base import Call, JointCall
from glmgen.compiler.primitives.elementary import Log
from glmgen.compiler.rewriting.algebra import Algebra, factors
from glmgen.compiler.rewriting.derivatives import Differentiator

CONVEX, CONCAVE = 1, -1


class Composition:
    """Curvature in the `moving` slots, with the other slots held fixed."""

    def __init__(self, algebra: Algebra, derivative: Differentiator, moving: frozenset[sp.Symbol]) -> None:
        self._algebra, self._ranges, self._derivative, self._moving = algebra, algebra.ranges, derivative, moving

    def moves(self, e: sp.Expr) -> bool:
        return bool(self._derivative.slots_in(e) & self._moving)

    def is_affine(self, e: sp.Expr) -> bool:
        if e.is_Symbol or not self.moves(e):
            return True
        moving = [argument for argument in e.args if self.moves(argument)]
        return (e.is_Add or (e.is_Mul and len(moving) == 1)) and all(map(self.is_affine, moving))

    def has(self, e: sp.Expr, curvature: int) -> bool:
        """Say whether the rules show `e` to be CONVEX or CONCAVE."""
        if self.is_affine(e):
            return True
        if e.is_Add:
            return all(self.term_has(c, key, curvature) for key, c in self._algebra.grouped(e).items())
        if e.is_Mul:
            return self.term_has(sp.S.One, e, curvature)
        if isinstance(e, JointCall):
            trends = zip(e.args, e.rules.trend(*e.args), strict=False)
            return e.rules.curvature == curvature and all(self.has(x, trend * curvature) for x, trend in trends)
        slope, bend = self._slope_and_bend(e)
        return _has_sign(bend, curvature) and self._scaled_has(slope, e.args[0], curvature)

    def term_has(self, coefficient: sp.Expr, key: sp.Expr, curvature: int) -> bool:
        moving, fixed = sp.sift(factors(key), self.moves, binary=True)
        weight = self._ranges(coefficient) * self._ranges(sp.Mul(*fixed))
        return not moving or (len(moving) == 1 and self._scaled_has(weight, moving[0], curvature))

    def _scaled_has(self, weight: Interval, e: sp.Expr, curvature: int) -> bool:
        return self.is_affine(e) or any(_has_sign(weight, sign) and self.has(e, sign * curvature) for sign in (1, -1))

    def _slope_and_bend(self, e: sp.Expr) -> tuple[Interval, Interval]:
        """Give the ranges of the outer function's first and second derivatives."""
        x = e.args[0]
        if e.is_Pow:
            return self._ranges(e.exp * x ** (e.exp - 1)), self._ranges(e.exp * (e.exp - 1) * x ** (e.exp - 2))
        if Log.matches(e):
            return self._ranges(x), -POSITIVE
        if isinstance(e, Call) and e.order == 0:
            return e.primitive.ranges[1], e.primitive.ranges[2]
        return REAL, REAL


def _has_sign(extent: Interval, sign: int) -> bool:
    return extent.nonnegative if sign > 0 else extent.nonpositive

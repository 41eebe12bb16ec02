"""Lower conditions on the data."""

import operator
from collections.abc import Callable
from functools import reduce

import sympy as sp
from sympy.logic.boolalg import ITE, BooleanAtom

from glmgen.compiler.ir import Graph, Node
from glmgen.compiler.rewriting.algebra import canonical_order

_COMPARISONS: dict[type, Callable[[Node, Node], Node]] = {
    sp.Lt: operator.lt,
    sp.Le: operator.le,
    sp.Gt: operator.gt,
    sp.Ge: operator.ge,
    sp.Eq: Node.equals,
    sp.Ne: lambda a, b: ~a.equals(b),
}


def lower_condition(condition: sp.Basic, graph: Graph, lower: Callable[[sp.Expr], Node]) -> Node:
    """A bare symbol is compared as it was given, even if it is infinite."""
    if isinstance(condition, BooleanAtom):
        return graph.constant(bool(condition))
    if type(condition) in _COMPARISONS:
        is_plain = all(x.is_Atom for x in condition.args)
        sides = (graph.input(x.name) if is_plain and x.is_Symbol else lower(x) for x in condition.args)
        return _COMPARISONS[type(condition)](*sides)
    if isinstance(condition, ITE):
        return lower_condition(condition.to_nnf(), graph, lower)
    parts = [lower_condition(part, graph, lower) for part in sorted(condition.args, key=canonical_order)]
    if isinstance(condition, sp.Not):
        return ~parts[0]
    return reduce(operator.and_ if isinstance(condition, sp.And) else operator.or_, parts)

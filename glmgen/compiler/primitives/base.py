"""How a primitive is defined, and the SymPy functions that stand for it in expressions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import sympy as sp

from glmgen.compiler.interval import REAL, Interval
from glmgen.compiler.ir import Node


class Symbolic(sp.Function):
    """A function that SymPy leaves alone: it evaluates nothing and asks no assumptions."""

    is_commutative = True

    def __new__(cls, *args: Any, **options: Any) -> "Symbolic":
        return sp.Expr.__new__(cls, *map(sp.S, args))

    @property
    def is_number(self) -> bool:
        return False


class Step(Symbolic):
    """1 where the argument is positive, otherwise 0. It only ever chooses between equal forms of a smooth function."""


class Holds(Symbolic):
    """1 where a condition on the data holds, otherwise 0."""


class Call(Symbolic):
    """A primitive's derivative of some `order` (0 for its value), or the tail of that derivative."""

    primitive: ClassVar["Primitive"]
    order: ClassVar[int]
    is_tail: ClassVar[bool]

    def derivative(self, times: int) -> sp.Expr:
        """Differentiate once or twice in the argument."""
        primitive, x = self.primitive, self.args[0]
        if primitive.derivatives:
            return primitive.derivatives(x)[times - 1]
        return (primitive.tail if self.is_tail else primitive.whole)[self.order + times](x)


class JointCall(Symbolic):
    """A primitive of several arguments, differentiated in those at the positions `taken`."""

    primitive: ClassVar["Primitive"]
    rules: ClassVar["Joint"]
    taken: ClassVar[tuple[int, ...]]

    def partial(self, *positions: int) -> sp.Expr:
        if self.rules.partial:
            return self.rules.partial(self, *positions)
        return self.primitive.partial(*self.taken, *positions)(*self.args)


@dataclass(frozen=True)
class Joint:
    """The rules of a primitive of several arguments.

    Attributes:
        lower: Its node in doubles, from the call and a function that lowers any expression.
        extent: Its range, from those of its arguments.
        partial: A first derivative, if that is another function. Otherwise `lower` gives the derivatives too.
        is_covariance: Whether its second derivatives are the covariance of its arguments, with the first as weights.
        plain: An equal form in other primitives, which is the one to differentiate symbolically.
        pieces: An equal form in other primitives, which is the one to compute.
        curvature: 1 if it is convex, -1 if concave, and 0 if that is not known.
        trend: For each argument that counts for that, 1 if it rises with it and -1 if it falls.
        curved: The functions of its arguments along which it curves strictly.
    """

    lower: Callable[[JointCall, Callable[[sp.Expr], Node]], Node] | None = None
    extent: Callable[..., Interval] = lambda *parts: REAL
    partial: Callable[..., sp.Expr] | None = None
    is_covariance: bool = False
    plain: Callable[..., sp.Expr] | None = None
    pieces: Callable[..., sp.Expr] | None = None
    curvature: int = 0
    trend: Callable[..., Sequence[int]] = lambda *args: ()
    curved: Callable[..., Sequence[sp.Expr]] = lambda *args: ()


@dataclass(eq=False)
class Primitive:
    """A smooth function of one real variable, or with `joint` rules of any number. Calling it gives an expression.

    One with a `head` is the sum of that, which is its asymptote on each side of a Step, and a tail that `numeric`
    computes to full relative accuracy. Heads are elementary, so those of different terms cancel symbolically.
    """

    name: str
    meaning: str
    exact: Callable[..., Any]  # Of an mpmath context, and the arguments.
    precise: Callable[..., Node]  # The value, in any precision.
    numeric: Callable[[Node], Sequence[Node]] = lambda x: ()  # The value, then the derivatives not in `derivatives`.
    ranges: Sequence[Interval] = (REAL, REAL, REAL)  # Of the value and its derivatives.
    derivatives: Callable[[sp.Expr], Sequence[sp.Expr]] | None = None
    head: Callable[[sp.Expr], sp.Expr] | None = None
    curvature_bounds: Callable[[sp.Expr], tuple[sp.Expr, sp.Expr]] | None = None  # Strict, on the second derivative.
    finite: bool = True  # Whether finite arguments never give an infinity.
    joint: Joint | None = None
    whole: list[type[Call]] = field(init=False)
    tail: list[type[Call]] = field(init=False)

    def __post_init__(self) -> None:
        self.whole, self.tail = ([self._function(order, is_tail) for order in range(4)] for is_tail in (False, True))
        self._partials: dict[tuple[int, ...], type[JointCall]] = {}
        PRIMITIVES.append(self)

    def partial(self, *positions: int) -> type[JointCall]:
        if (taken := tuple(sorted(positions))) not in self._partials:
            metaclass: Any = type(JointCall)
            name, fields = self.name + "".join(f"_d{k}" for k in taken), {"primitive": self, "rules": self.joint}
            self._partials[taken] = metaclass(name, (JointCall,), fields | {"taken": taken})
        return self._partials[taken]

    def _function(self, order: int, is_tail: bool) -> type[Call]:
        name = self.name + "_tail" * is_tail + (f"_d{order}" if order else "")
        metaclass: Any = type(Call)
        return metaclass(name, (Call,), {"primitive": self, "order": order, "is_tail": is_tail})

    def __call__(self, *args: sp.Expr) -> Symbolic:
        return (self.partial() if self.joint else self.whole[0])(*args)

    def matches(self, expression: sp.Basic) -> bool:
        return type(expression) is (self.partial() if self.joint else self.whole[0])


def sided(x: sp.Expr, left: sp.Expr | int, right: sp.Expr | int) -> sp.Expr:
    """Give a head that is `left` for x ≤ 0 and `right` for x > 0."""
    return (1 - Step(x)) * left + Step(x) * right


PRIMITIVES: list[Primitive] = []

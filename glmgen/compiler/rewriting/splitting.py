"""Split each primitive into its asymptote and its tail, so that the asymptotes cancel before any rounding.

With s = 1 for u > 0 and 0 otherwise, y·u - softplus(u) becomes (y - s)·u - tail(u). Each side of a step is an identity
of the same smooth function, so its derivatives are right on that side, and at the step itself.
"""

from functools import cache, reduce

import sympy as sp

from glmgen.compiler.primitives.base import Call, Holds, JointCall, Primitive, Step
from glmgen.compiler.primitives.elementary import Exp
from glmgen.compiler.primitives.logistic import LogSumExp, Softplus
from glmgen.compiler.primitives.reductions import Opaque
from glmgen.compiler.rewriting.algebra import Algebra, leads_with_minus, terms


class Splitter:
    def __init__(self, algebra: Algebra) -> None:
        self._algebra = algebra
        self.split = cache(self._split)

    def _split(self, e: sp.Expr) -> sp.Expr:
        algebra = self._algebra
        if e.is_Atom or isinstance(e, Holds | Opaque):
            return e
        if e.is_Add:
            return sp.Add(*map(self.split, e.args))
        if e.is_Mul:
            return algebra.product(*map(self.split, e.args))
        if e.is_Pow:
            return algebra.power(self.split(e.base), e.exp)
        if Exp.matches(e):
            return self._exp(e.args[0])
        if isinstance(e, JointCall) and e.rules.pieces:
            return self.split(e.rules.pieces(*e.args))
        # With many slots, a chain of pairs would have a far larger Hessian than the softmax has.
        if LogSumExp.matches(e) and (len(e.args) == 2 or len(algebra.ranges.slots) == 1):
            return self._pair(reduce(LogSumExp, e.args[:-1]), e.args[-1])
        if isinstance(e, Call) and e.primitive.head:
            return self._head_and_tail(e.primitive, e.args[0])
        return e.func(*map(self.split, e.args), evaluate=False)

    def _head_and_tail(self, primitive: Primitive, argument: sp.Expr) -> sp.Expr:
        assert primitive.head
        return self.split(primitive.head(argument)) + primitive.tail[0](self.split(argument))

    def _pair(self, a: sp.Expr, b: sp.Expr) -> sp.Expr:
        if leads_with_minus(self.split(a - b)):
            a, b = b, a
        return self.split(b) + self._head_and_tail(Softplus, a - b)

    def _exp(self, argument: sp.Expr) -> sp.Expr:
        """exp(-softplus(x)) is a sigmoid. Splitting that too lets σ(x) + σ(-x) cancel against 1."""
        sigmoids, rest = [], []
        for term in terms(self._algebra.absorb(argument)):
            k, atom = term.as_coeff_Mul()
            if k == -1 and LogSumExp.matches(atom) and len(atom.args) == 2 and 0 in atom.args:
                sigmoids.append(self._sigmoid(-self.split(sp.Add(*atom.args))))
            else:
                rest.append(self.split(term))
        return self._algebra.product(self._algebra.exp(sp.Add(*rest)), *sigmoids)

    def _sigmoid(self, x: sp.Expr) -> sp.Expr:
        return 1 - self._sigmoid(-x) if leads_with_minus(x) else Step(x) + Softplus.tail[1](x)

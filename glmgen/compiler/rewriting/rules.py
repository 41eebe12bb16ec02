"""What the rules for sums and differences may ask of the Rewriter that calls them."""

from collections.abc import Callable
from typing import Protocol

import sympy as sp

from glmgen.compiler.rewriting.algebra import Algebra
from glmgen.compiler.rewriting.ranges import Ranges
from glmgen.compiler.rewriting.signed import Signed


class Rewriting(Protocol):
    algebra: Algebra
    ranges: Ranges
    complements: bool
    requirements: dict[tuple[sp.Expr, tuple[sp.Expr, ...]], None]

    @property
    def value(self) -> Callable[[sp.Expr], sp.Expr]: ...

    @property
    def log_abs(self) -> Callable[[sp.Expr], Signed]: ...

    def log(self, e: sp.Expr) -> sp.Expr: ...

    def plain_log(self, value: sp.Expr, original: sp.Expr) -> Signed: ...

    def may_vanish(self, log: sp.Expr) -> bool: ...

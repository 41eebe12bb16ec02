"""The log of the normal distribution function, the inverse Mills ratio, and normal intervals."""

import math

import sympy as sp

from glmgen.compiler import ir
from glmgen.compiler.interval import NEGATIVE, POSITIVE, Interval
from glmgen.compiler.ir import Node, select, vanishing_product
from glmgen.compiler.primitives import coefficients
from glmgen.compiler.primitives.base import Primitive, Step, Symbolic, sided
from glmgen.compiler.primitives.elementary import Exp, Log, Log1p
from glmgen.compiler.primitives.logistic import Log1mExpExp

HALF_LOG_2PI = (Log(2) + Log(sp.pi)) / 2


def _log_ndtr_tails(x: Node) -> list[Node]:
    a = abs(x)
    inverse = 1 / (a + 4)
    fraction = coefficients.mills_fraction(1 - 8 * inverse) * inverse
    excess = (1 / (a + fraction)).named("mills_excess")
    mills = (a + excess).named("inverse_mills")
    density = (ir.exp(-0.5 * (a * a)) * (1 / math.sqrt(2 * math.pi))).named("normal_density")
    upper = density / mills
    slope = density / (1 - upper)
    return [
        select(x > 0, ir.log1p(-upper), -ir.log(math.sqrt(2 * math.pi) * mills)),
        select(x > 0, slope, excess),
        select(x > 0, -vanishing_product(slope, a + slope), excess * (fraction - excess)),
    ]


# Its first derivative is the inverse Mills ratio.
LogNdtr = Primitive(
    "log_ndtr",
    meaning="log Φ(x)",
    exact=lambda mp, x: mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x)),
    numeric=_log_ndtr_tails,
    ranges=(NEGATIVE, POSITIVE, Interval(-1, 0)),
    head=lambda x: sided(x, -(x**2) / 2, 0),
    curvature_bounds=lambda x: (sp.S.NegativeOne, sp.S.Zero),
)


class LogNdtrBetween(Symbolic):
    """log(Φ(b) - Φ(a)) for the arguments (a, b, log(b - a)). It is jointly concave in a and b."""

    def as_difference(self) -> sp.Expr:
        """The plain form, for proofs and for display."""
        return Log(Exp(LogNdtr(self.args[1])) - Exp(LogNdtr(self.args[0])))

    def in_pieces(self) -> sp.Expr:
        """Take a series where the interval is narrow, and otherwise a difference in the nearer tail."""
        a, b, log_width = self.args
        flip = Step(a + b)
        high, low = LogNdtr((1 - flip) * b - flip * a), LogNdtr((1 - flip) * a - flip * b)
        difference = high + Log1mExpExp(Log(high - low))
        middle_squared, half_squared = (a + b) ** 2 / 4, Exp(2 * log_width) / 4
        # With h²(1 + m²) < 0.01, the first term left out is under 1e-17.
        series = sum(
            sp.Rational((-1) ** i, math.factorial(i) * math.factorial(2 * (k - i)) * 2**i * (2 * k + 1))
            * half_squared**k
            * middle_squared ** (k - i)
            for k in range(1, 6)
            for i in range(k + 1)
        )
        narrow = Step(sp.Rational(1, 100) - half_squared * (1 + middle_squared))
        return narrow * (log_width - middle_squared / 2 - HALF_LOG_2PI + Log1p(series)) + (1 - narrow) * difference

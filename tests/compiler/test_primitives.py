"""Each primitive's numbers, derivative rules and sign facts against its own mpmath definition."""

import mpmath
import numpy as np
import pytest
import sympy as sp

from glmgen.compiler import candidates, ir  # noqa: F401  (It imports every primitive.)
from glmgen.compiler.oracle.evaluation import erfc_by_fraction
from glmgen.compiler.primitives.base import PRIMITIVES, Call, Near, Step
from glmgen.compiler.primitives.gamma import log_gamma, log_gamma_cdf, log_gamma_ratio

X = sp.Symbol("x")
POINTS = [
    sign * size for size in (1e-9, 0.01, 0.249, 0.251, 0.7, 0.999, 1.001, 2.2, 4.1, 5.9, 17.0, 33.0) for sign in (1, -1)
]
log_gamma_cdf(3)
each_primitive = pytest.mark.parametrize("primitive", list(PRIMITIVES), ids=lambda primitive: primitive.name)
mp = mpmath.MPContext()
mp.dps = 350


def exact(expression, x, side):
    """An expression in primitives, in high precision. Its steps are those at `side`."""
    if isinstance(expression, Near | Step):
        at = exact(expression.args[0], side, side)
        return int(abs(at) < 1 if isinstance(expression, Near) else at > 0)
    if expression.is_Atom:
        return mp.mpf(x) if expression.is_Symbol else mp.mpf(expression._as_mpf_val(mp.prec))
    parts = [exact(argument, x, side) for argument in expression.args]
    if isinstance(expression, Call):
        return expression.primitive.exact(mp, mp.mpf(parts[0]))
    return mp.fsum(parts) if expression.is_Add else mp.fprod(parts) if expression.is_Mul else parts[0] ** parts[1]


def jet(function, x):
    step = mp.mpf(10) ** -40
    low, middle, high = (function(mp.mpf(x) + k * step) for k in (-1, 0, 1))
    return [middle, (high - low) / (2 * step), (high - 2 * middle + low) / step**2]


def points(primitive):
    top = 6 if "gamma_cdf" in primitive.name else np.inf  # Beyond it the tail is below 1e-600.
    return [x for x in POINTS if (x > -1 or not primitive.name.startswith("log1p")) and x < top]


def run(function, *columns):
    graph = ir.Graph()
    nodes = function(*(graph.input(f"x{j}") for j in range(len(columns))))
    return ir.interpret(nodes, {f"x{j}": np.array(column, float) for j, column in enumerate(columns)})


@each_primitive
def test_values_and_derivatives(primitive):
    head = primitive.head(X) if primitive.head else sp.S.Zero
    for x, computed in zip(points(primitive), run(primitive.numeric, points(primitive)), strict=True):
        true = jet(lambda t, x=x: primitive.exact(mp, t) - exact(head, t, x), x)
        if primitive.derivatives:
            computed = [computed[0], *(exact(rule, x, x) for rule in primitive.derivatives(X))]
        # Rounding x, or eˣ, moves each value by about this share of itself.
        allowed = 2e-14 * (1 + x * x + (np.exp(x) if abs(true[0]) < 1e-20 else 0))
        for got, want in zip(computed, true, strict=False):
            assert abs(got - want) <= allowed * abs(want) + 1e-70, x


@each_primitive
def test_sign_facts(primitive):
    for x in points(primitive):
        true = jet(lambda t: primitive.exact(mp, t), x)
        slack = mp.mpf(10) ** -70
        for value, extent in zip(true, primitive.ranges, strict=False):
            assert float(extent.low) - slack <= value <= float(extent.high) + slack, x
        if primitive.curvature_bounds:
            low, high = (exact(bound, x, x) for bound in primitive.curvature_bounds(X))
            assert low - slack < true[2] < high + slack, x


def test_log_gamma_and_its_ratios():
    z = np.r_[np.geomspace(1e-12, 1e12, 60), 1, 2, 1.5, 2.001]
    assert run(lambda z: [log_gamma(z)], z)[:, 0] == pytest.approx(
        [float(mp.loggamma(v)) for v in z], rel=2e-14, abs=3e-16
    )
    want = [float(mp.loggamma(v + 3.5) - mp.loggamma(v)) for v in z]
    assert run(lambda a, b: [log_gamma_ratio(a, b)], z + 3.5, z)[:, 0] == pytest.approx(want, rel=1e-13)
    assert run(lambda y: [log_gamma(y + 1, y)], [1e-12])[0, 0] == pytest.approx(
        -np.euler_gamma * 1e-12, rel=1e-11, abs=0
    )


@pytest.mark.parametrize("bits", [128, 700, 3000])
def test_the_oracles_erfc_keeps_every_bit(bits):
    context = mpmath.MPContext()
    for share in (0.5, 0.75, 1):
        context.prec = bits
        value = erfc_by_fraction(context, x := context.sqrt(bits) * share)
        context.prec += 100
        assert abs(value / context.erfc(x) - 1) < context.ldexp(1, -bits)

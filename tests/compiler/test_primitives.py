"""Each primitive's numbers, derivative rules and sign facts against its own mpmath definition."""

import mpmath
import numpy as np
import pytest
import sympy as sp

import glmgen as gg
from glmgen.compiler import ir
from glmgen.compiler.ir.calculus import Calculus
from glmgen.compiler.ir.tape import ExactGraph, record_tape
from glmgen.compiler.lowering.fast import Lowering
from glmgen.compiler.lowering.precise import PreciseLowering
from glmgen.compiler.oracle.arithmetic import erfc_by_fraction
from glmgen.compiler.primitives.base import PRIMITIVES, Call, Step
from glmgen.compiler.primitives.elementary import Exp
from glmgen.compiler.primitives.gamma import log_gamma, log_gamma_cdf, log_gamma_ratio
from glmgen.compiler.primitives.logistic import LogSumExp
from glmgen.compiler.primitives.normal import LogNdtrBetween, LogNdtrShare
from glmgen.compiler.problem import slot_symbols
from glmgen.compiler.rewriting.algebra import Algebra
from glmgen.compiler.rewriting.derivatives import Differentiator
from glmgen.compiler.rewriting.ranges import Ranges
from glmgen.compiler.rewriting.splitting import Splitter
from glmgen.model.family import problem_of
from glmgen.runtime.tapes import Tape

X = sp.Symbol("x")
POINTS = [
    sign * size for size in (1e-9, 0.01, 0.249, 0.251, 0.7, 0.999, 1.001, 2.2, 4.1, 5.9, 17.0, 33.0) for sign in (1, -1)
]
log_gamma_cdf(3)
each_primitive = pytest.mark.parametrize("primitive", [p for p in PRIMITIVES if not p.joint], ids=lambda p: p.name)
mp = mpmath.MPContext()
mp.dps = 350


def exact(expression, x, side):
    """An expression in primitives, in high precision. Its steps are those at `side`."""
    if isinstance(expression, Step):
        at = exact(expression.args[0], side, side)
        return int(at > 0)
    if expression.is_Atom:
        return mp.mpf(x) if expression.is_Symbol else mp.mpf(expression._as_mpf_val(mp.prec))
    parts = [exact(argument, x, side) for argument in expression.args]
    if isinstance(expression, Call):
        return expression.primitive.exact(mp, mp.mpf(parts[0]))
    return mp.fsum(parts) if expression.is_Add else mp.fprod(parts) if expression.is_Mul else parts[0] ** parts[1]


def jet(function, x):
    step = mp.mpf(10) ** -40
    low, middle, high = (function(mp.mpf(x) + k * step) for k in (-1, 0, 1))
    third = (function(mp.mpf(x) + 2 * step) - 2 * high + 2 * low - function(mp.mpf(x) - 2 * step)) / (2 * step**3)
    return [middle, (high - low) / (2 * step), (high - 2 * middle + low) / step**2, third]


def points(primitive):
    top = 6 if "gamma_cdf" in primitive.name else np.inf  # Beyond it the tail is below 1e-600.
    domains = {"log1p": (-1, top), "log1p_ratio": (-1, top), "lambert_w": (-0.3, top), "lambert_w_lower": (-0.3, 0)}
    low, top = domains.get(primitive.name, (-np.inf, top))
    return [x for x in POINTS if low < x < top]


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
        for got, want in zip(computed, true[:3], strict=False):
            assert abs(got - want) <= allowed * abs(want) + 1e-70, x
        for got in computed[3:]:  # A third derivative may have a root, so it is held to the size of the second.
            assert abs(got - true[3]) <= allowed * abs(true[2]), x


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


def on_a_tape(function, rows, backend):
    """The value and the distinct derivatives up to the third."""
    graph, names = ExactGraph(), [f"x{j}" for j in range(len(rows[0]))]
    nodes = Calculus().extended([function(*map(graph.input, names))], names, 3)
    return Tape(record_tape(names, [graph.constant(1), *nodes]), 1, backend)(np.array(rows), len(nodes))


@each_primitive
@pytest.mark.parametrize("backend", ["c", "numpy"])
def test_three_derivatives_in_high_precision(primitive, backend):
    some = points(primitive)[:: 1 if backend == "c" else 3]
    for x, computed in zip(some, on_a_tape(primitive.precise, [[x] for x in some], backend), strict=True):
        want = [float(value) for value in jet(lambda t: primitive.exact(mp, t), x)]
        assert computed == pytest.approx(want, rel=1e-15, abs=1e-60), x


@pytest.mark.parametrize(
    ("primitive", "arguments"),
    [
        (LogSumExp, lambda a, b: (a, b, a - b)),
        (LogNdtrBetween, lambda a, b: (a, a + Exp(b), b)),
        (LogNdtrShare, lambda a, b: (-Exp(a / 4), b)),
    ],
    ids=["log-sum-exp", "interval", "share"],
)
def test_primitives_of_several_arguments(primitive, arguments):
    """Their derivative rules, their doubles and their tapes."""
    slots, algebra = slot_symbols(2), Algebra(Ranges.of_problem(problem_of(gg.families.gaussian())))
    call, derivative = primitive(*arguments(*slots)), Differentiator(algebra)
    f, lowering = Splitter(algebra).split(call), Lowering(ir.Graph(), algebra, sp.S, set(), None)
    expressions = [
        f,
        *(derivative.first(f, u) for u in slots),
        *(derivative.second(f, slots[j], slots[k]) for j, k in ir.triangle(2)),
    ]
    rows = np.array([(a, b) for a in (-9, -0.7, 6) for b in (-12, 0.4, 3)], float)
    doubles = ir.interpret(list(map(lowering.node, expressions)), {"u0": rows[:, 0], "u1": rows[:, 1]})
    precise = PreciseLowering(algebra, sp.S, set(), None)
    nodes = Calculus().extended([precise.node(call)], ["u0", "u1"], 3)
    tape = Tape(record_tape(["u0", "u1"], [precise.graph.constant(1), *nodes]), 1, "c")(rows, len(nodes))

    def true(*point):
        return value_at(call, point)

    def value_at(e, point):
        if e.is_Atom:
            return point[slots.index(e)] if e.is_Symbol else mp.mpf(e.p) / e.q
        parts = [value_at(part, point) for part in e.args]
        return mp.fsum(parts) if e.is_Add else mp.fprod(parts) if e.is_Mul else e.primitive.exact(mp, *parts)

    for row, fast, slow in zip(rows.tolist(), doubles, tape, strict=True):
        with mp.workdps(60):
            want = [float(mp.diff(true, row, (place.count(0), place.count(1)))) for place in ir.indices(2, 3)]
        assert slow == pytest.approx(want, rel=1e-14, abs=1e-40)
        assert fast == pytest.approx(want[:6], rel=1e-9, abs=1e-10)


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

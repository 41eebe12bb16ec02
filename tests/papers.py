"""Densities as the papers of several fields print them, each with parameters at which to draw data."""

import mpmath
import sympy as sp
from sympy import Abs, Integral, Piecewise, Sum, cos, erf, exp, factorial, gamma, log, oo, pi, sin, sqrt

import glmgen as gg
from glmgen.special import Phi

y, t, a, b, c, m, s, v, w = sp.symbols("y t a b c m s v w")
k = sp.Symbol("k", integer=True)
z = (y - m) / s
HALF = sp.S.Half
ONE_TO_TWO = gg.Link(inverse=sp.Lambda(t, 1 + 1 / (1 + exp(-t))))
ABOVE_ONE = gg.Link(inverse=sp.Lambda(t, 1 + exp(t)))
CIRCLE = sp.Interval(-pi, pi)


def phi(x):
    return exp(-(x**2) / 2) / sqrt(2 * pi)


def wiener():
    series = Sum(k * exp(-(k**2) * pi**2 * y / (2 * a**2)) * sin(k * pi * w), (k, 1, oo))
    reaches = (exp(-2 * v * a) - exp(-2 * v * a * w)) / (exp(-2 * v * a) - 1)
    return pi / a**2 * exp(-v * a * w - v**2 * y / 2) * series / reaches


def zolotarev():
    shape = (cos(t) / sin(a * t)) ** (a / (a - 1)) * cos((a - 1) * t) / cos(t)
    area = Integral(shape * exp(-(Abs(z) ** (a / (a - 1))) * shape), (t, 0, pi / 2))
    return a * Abs(z) ** (1 / (a - 1)) / (pi * (a - 1) * s) * area


def crystal_ball():
    tail = (b / a) ** b * exp(-(a**2) / 2) * (b / a - a - z) ** -b
    area = b / a / (b - 1) * exp(-(a**2) / 2) + sqrt(pi / 2) * (1 + erf(a / sqrt(2)))
    return Piecewise((exp(-(z**2) / 2), z > -a), (tail, True)) / (s * area)


def ex_wald():
    wald = a / sqrt(2 * pi * t**3) * exp(-((a - m * t) ** 2) / (2 * t))
    return Integral(wald * b * exp(-b * (y - t)), (t, 0, y))


def double_pareto_lognormal():
    above = exp(a * m + a**2 * s**2 / 2) * y ** (-a - 1) * Phi((log(y) - m - a * s**2) / s)
    below = exp(-b * m + b**2 * s**2 / 2) * y ** (b - 1) * (1 - Phi((log(y) - m + b * s**2) / s))
    return a * b / (a + b) * (above + below)


def gamma_count():
    def reached(n):
        return sp.lowergamma(a * n, a * m) / gamma(a * n)

    return Piecewise((1 - reached(1), sp.Eq(y, 0)), (reached(y) - reached(y + 1), True))


def variance_gamma():
    root = sqrt(2 * s**2 / v + b**2)
    front = 2 * exp(b * y / s**2) / (v ** (1 / v) * sqrt(2 * pi) * s * gamma(1 / v))
    return front * (Abs(y) / root) ** (1 / v - HALF) * sp.besselk(1 / v - HALF, Abs(y) * root / s**2)


def ballistic():
    """The first of two accumulators wins. Its drift is v, and the other's is w."""
    time, threshold = y - c, a + b

    def ends(drift, sd):
        return (threshold - a - time * drift) / (time * sd), (threshold - time * drift) / (time * sd)

    low, high = ends(v, 1)
    first = (-v * Phi(low) + phi(low) + v * Phi(high) - phi(high)) / a
    low, high = ends(w, s)
    finished = 1 + time * s / a * (low * Phi(low) - high * Phi(high) + phi(low) - phi(high))
    return first * (1 - finished)


def box_cox(kernel, below):
    """Of a standard density and its cdf, which are functions."""
    return y ** (v - 1) * kernel(((y / m) ** v - 1) / (v * s)) / (m**v * s * below(1 / (s * Abs(v))))


def box_cox_t():
    front = gamma((a + 1) / 2) / (sqrt(pi * a) * gamma(a / 2))
    return box_cox(
        lambda x: front * (1 + x**2 / a) ** (-(a + 1) / 2),
        lambda x: 1 - sp.betainc_regularized(a / 2, HALF, 0, a / (a + x**2)) / 2,
    )


def box_cox_power_exponential():
    width = sqrt(2 ** (-2 / a) * gamma(1 / a) / gamma(3 / a))
    return box_cox(
        lambda x: a / (width * 2 ** (1 + 1 / a) * gamma(1 / a)) * exp(-(Abs(x / width) ** a) / 2),
        lambda x: (1 + sp.lowergamma(1 / a, (x / width) ** a / 2) / gamma(1 / a)) / 2,
    )


# The form of the declaration, its formula, the support, and each parameter's link and predictor.
# fmt: off
PAPERS = {
    "wiener": ("density", wiener(), "positive", {v: ("identity", -1), a: ("log", 0.4), w: ("logit", 0.2)}),
    "stable_fourier": ("density", Integral(exp(-((s * t) ** a)) * cos(t * (y - m)), (t, 0, oo)) / pi, "real", {m: ("identity", 1), s: ("log", 0), a: (ONE_TO_TWO, 0.32)}),
    "stable_zolotarev": ("density", zolotarev(), "real", {m: ("identity", 1), s: ("log", 0), a: (ONE_TO_TWO, 0.32)}),
    "wrapped_normal": ("density", (1 + 2 * Sum(a ** (k**2) * cos(k * (y - m)), (k, 1, oo))) / (2 * pi), CIRCLE, {m: ("identity", 0.5), a: ("logit", 0.5)}),
    "landau": ("density", Integral(exp(-t * log(t) - z * t) * sin(pi * t), (t, 0, oo)) / (pi * s), "real", {m: ("identity", 2), s: ("log", 0)}),
    "crystal_ball": ("density", crystal_ball(), "real", {m: ("identity", 3), s: ("log", -1), a: ("log", 0), b: (ABOVE_ONE, 1)}),
    "ex_wald": ("density", ex_wald(), "positive", {m: ("log", 1), a: ("log", 0.5), b: ("log", 0.5)}),
    "two_dimensional_t": ("density", 2 * y * b / (a * (1 + y**2 / a) ** (b + 1)), "positive", {a: ("log", 5), b: ("log", 0.5)}),
    "jones_pewsey": ("density", (sp.cosh(a * b) + sp.sinh(a * b) * cos(y - m)) ** (1 / b) / Integral((sp.cosh(a * b) + sp.sinh(a * b) * cos(t)) ** (1 / b), (t, -pi, pi)), CIRCLE, {m: ("identity", 0.4), a: ("log", 0.7), b: ("identity", -0.6)}),
    "gamma_frontier": ("density", Integral(phi((y - m + t) / s) / s * b**a * t ** (a - 1) * exp(-b * t) / gamma(a), (t, 0, oo)), "real", {m: ("identity", 2), s: ("log", -1.5), a: ("log", 0.3), b: ("log", 0.3)}),
    "double_pareto_lognormal": ("density", double_pareto_lognormal(), "positive", {m: ("identity", 3), s: ("log", -1.2), a: ("log", 0.8), b: ("log", 0.3)}),
    "good": ("density", a**y * y**-b / Sum(a**k * k**-b, (k, 1, oo)), "positive count", {a: ("logit", 1.5), b: ("identity", -0.7)}),
    "neyman_a": ("density", exp(-a) * b**y / factorial(y) * Sum((a * exp(-b)) ** k * k**y / factorial(k), (k, 0, oo)), "count", {a: ("log", 0.8), b: ("log", 1.2)}),
    "gamma_count": ("density", gamma_count(), "count", {m: ("log", 1.5), a: ("log", 0.7)}),
    "kolmogorov": ("survival", 2 * Sum((-1) ** (k - 1) * exp(-2 * k**2 * (y / s) ** 2), (k, 1, oo)), "positive", {s: ("log", 1)}),
    "siler": ("hazard", a * exp(-b * y) + c + m * exp(s * y), "positive", {m: ("log", -8), s: ("log", -2.3), a: ("log", -1.5), b: ("log", 0), c: ("log", -4.5)}),
    "promotion_time": ("survival", exp(-a * (1 - exp(-((y / s) ** b)))), "positive", {a: ("log", 0.3), s: ("log", 1), b: ("log", 0.4)}),
    "hoyt": ("density", (1 + a**2) * y / (a * s) * exp(-((1 + a**2) ** 2) * y**2 / (4 * a**2 * s)) * sp.besseli(0, (1 - a**4) * y**2 / (4 * a**2 * s)), "positive", {s: ("log", 1), a: ("logit", -0.7)}),
    "variance_gamma": ("density", variance_gamma(), "real", {s: ("log", -1), v: ("log", -0.7), b: ("identity", -0.2)}),
    "schechter": ("density", (y / s) ** a * exp(-y / s) / (s * sp.uppergamma(a + 1, 1 / s)), sp.Interval(1, oo), {s: ("log", 3), a: ("identity", -1.25)}),
    "ballistic": ("density", ballistic(), "positive", {v: ("identity", 2), w: ("identity", 1), a: ("log", -0.5), b: ("log", 0), c: ("log", -2), s: ("log", 0)}),
    "box_cox_t": ("density", box_cox_t(), "positive", {m: ("log", 0.7), s: ("log", -1), v: ("identity", 0.5), a: ("log", 1.5)}),
    "box_cox_power_exponential": ("density", box_cox_power_exponential(), "positive", {m: ("log", 0.7), s: ("log", -1), v: ("identity", 0.5), a: ("log", 1)}),
}
# fmt: on


def declare(name):
    form, formula, support, parameters = PAPERS[name]
    links = {symbol: link for symbol, (link, _) in parameters.items()}
    return gg.Family(name, response=y, support=support, links=links, **{form: formula})


def true_predictors(name):
    return [float(predictor) for _, predictor in PAPERS[name][3].values()]


def true_log_density(family, u, value):
    """By mpmath: 300 terms of a series, and tanh-sinh quadrature in 200 pieces."""
    parameters = {
        symbol: link.inverse(sp.Float(x, 40)) for (symbol, link), x in zip(family.links.items(), u, strict=True)
    }
    density = family.density.xreplace(parameters | {y: sp.Rational(value)})
    with mpmath.workdps(30):
        return float(log(density.xreplace({part: _added_up(part) for part in density.atoms(Sum, Integral)}).evalf(30)))


def _added_up(part):
    variable, low, high = part.limits[0]
    term = sp.lambdify(variable, part.function, "mpmath")
    if isinstance(part, Sum):
        return sp.Float(mpmath.fsum(term(mpmath.mpf(n)) for n in range(low, 300)), 30)
    edges = mpmath.linspace(low.evalf(30), 40 if high is oo else high.evalf(30), 200)
    return sp.Float(mpmath.quad(term, edges, maxdegree=4).real, 30)

"""Seeded random densities that are sums or integrals, with several peaks and scales, and a hunt for wrong values.

The truth comes from a third method, which shares nothing with the kernel or the oracle: every term of a series, and
Gauss panels that shrink geometrically towards each place where this module knows that a factor peaks.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp
from random_densities import Hunt
from scipy.special import logsumexp
from sympy import exp, gamma, log, oo, pi, sqrt

import glmgen as gg

y, t, a, b, c = sp.symbols("y t a b c")
LINKS = {a: "identity", b: "log", c: "log"}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_TERMS = 60_000


class Case(NamedTuple):
    """The density is the sum of exp(log_terms), added up over t. `peaks` are in the symbols too."""

    log_terms: list[sp.Expr]
    low: sp.Expr
    high: sp.Expr
    is_discrete: bool
    support: str
    peaks: list[sp.Expr]


def log_shapes(random) -> Callable:
    """The log of a density of a location and a scale."""
    nu = sp.Integer(int(random.choice([1, 3, 11, 40])))
    shapes = [
        lambda z: -(z**2) / 2 - log(2 * pi) / 2,
        lambda z: -(z**2) / 2 - log(2 * pi) / 2,
        lambda z: log(gamma((nu + 1) / 2) / (sqrt(nu * pi) * gamma(nu / 2))) - (nu + 1) / 2 * log(1 + z**2 / nu),
        lambda z: -log(pi) - log(1 + z**2),
        lambda z: -z - 2 * log(1 + exp(-z)),
        lambda z: -z - exp(-z),
        lambda z: log(sqrt(2) / pi) - log(1 + z**4),
    ]
    shape = shapes[random.integers(len(shapes))]
    return lambda x, scale: shape(x / scale) - log(scale)


def log_positive(random, scale):
    """That of t, with its peak near the scale."""
    k = sp.Integer(int(random.choice([1, 2, 9, 100, 900])))
    return [
        (k - 1) * log(t) - k * t / scale + k * log(k / scale) - sp.Float(math.lgamma(k)),
        -k * log(t / scale) ** 2 / 2 - log(t) + log(k / (2 * pi)) / 2,
        log(3 / scale) + 2 * log(t / scale) - 2 * log(1 + (t / scale) ** 3),
    ][random.integers(3)]


def log_count(random, k, mean):
    size = sp.Integer(int(random.choice([1, 4, 50])))
    poisson = k * log(mean) - mean - sp.loggamma(k + 1)
    gammas = sp.loggamma(k + size) - sp.loggamma(k + 1) - log(gamma(size))
    return [poisson, gammas + k * log(mean) + size * log(size) - (k + size) * log(mean + size)][random.integers(2)]


def case(seed):
    random = np.random.default_rng([seed, 7])
    first, second, third = (log_shapes(random) for _ in range(3))
    far, narrow = sp.Integer(int(random.choice([7, 60, 900]))), sp.Rational(1, int(random.choice([1, 30, 5_000])))
    share = log(sp.Rational(1, int(random.choice([2, 100, 10**6]))))
    match seed % 7:
        case 0:  # A convolution.
            return Case([first(y - a - t, b) + second(t, c)], -oo, oo, False, "real", [y - a, 0])
        case 1:  # One with a mixture.
            mixed = [second(t, c), share + third(t - far, narrow)]
            return Case([first(y - a - t, b) + x for x in mixed], -oo, oo, False, "real", [y - a, 0, far])
        case 2:  # A positive delay.
            return Case([first(y - a - t, b) + log_positive(random, c)], 0, oo, False, "real", [y - a, c])
        case 3:  # A random scale, of two kinds.
            mixed = [log_positive(random, b), share + log_positive(random, far * c)]
            return Case([first(y - a, t) + x for x in mixed], 0, oo, False, "real", [abs(y - a), b, far * c])
        case 4:  # A count with a random rate.
            count = y * t - exp(t) - sp.loggamma(y + 1)
            return Case([count + first(t - a, b * c / (1 + c))], -oo, oo, False, "count", [log(y + 0.1), a])
        case 5:  # A random number of steps.
            return Case([log_count(random, t, 20 * c) + first(y - a - t, b)], 0, oo, True, "real", [])
    mixed = [log_count(random, t, b), share + log_count(random, t, far * b)]
    return Case([x + log_count(random, y - t, c * exp(a / 9)) for x in mixed], 0, y, True, "count", [])


def family_of(seed):
    own = case(seed)
    term = sp.Add(*(sp.Mul(*map(_as_printed, sp.Add.make_args(x))) for x in own.log_terms))
    density = (sp.Sum if own.is_discrete else sp.Integral)(sp.factor_terms(term), (t, own.low, own.high))
    return gg.Family(f"random_sum_{seed}", density=density, response=y, support=own.support, links=LINKS)


def _as_printed(part):
    """A term of a log, as a factor."""
    logs = [x for x in sp.Mul.make_args(part) if isinstance(x, sp.log | sp.loggamma)]
    if len(logs) != 1 or logs[0].is_number:
        return exp(part)
    base = logs[0].args[0] if isinstance(logs[0], sp.log) else gamma(logs[0].args[0])
    return base ** (part / logs[0])


def true_log_density(own, values):
    """In long doubles."""
    terms, peaks = (sp.lambdify((t, y, a, b, c), x, [_LONG, "numpy"]) for x in (own.log_terms, own.peaks))

    def at(*row):
        row = np.array(row, np.longdouble)
        if own.is_discrete:
            points = np.arange(_TERMS if own.high is oo else row[0] + 1, dtype=np.longdouble)
            weights = np.ones(len(points))
        else:
            centres = np.array([0, *peaks(0, *row)], np.longdouble)
            steps = 2.0 ** np.r_[-140:-30, -30:22:0.0625, 22:120]
            edges = np.unique((centres[:, None] + np.r_[-steps, 0, steps]).ravel())
            edges = edges[edges >= float(own.low)]
            halves = np.diff(edges)[:, None] / 2
            points, weights = (edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()
        logs = np.nan_to_num(np.concatenate(terms(points, *row)), nan=-np.inf)
        return float(logsumexp(logs, b=np.tile(weights, len(own.log_terms))))

    with np.errstate(all="ignore"):
        return np.array([at(*row) for row in values])


def _log_gamma(x):
    """Stirling's series, from 20 further on."""
    x = np.asarray(x, np.longdouble)
    z = x + 20
    series = sum(k / z ** (2 * n + 1) for n, k in enumerate(1 / np.array([12, -360, 1260, -1680, 1188], np.longdouble)))
    passed = np.log(np.prod([x + k for k in range(20)], axis=0))
    return (z - 0.5) * np.log(z) - z + np.log(2 * np.pi) / 2 + series - passed


_LONG = {"loggamma": _log_gamma, "log": lambda x: np.log(np.asarray(x, np.longdouble))}


def hunt(seed, backend, count=12):
    """It checks f, and that g is the slope of the kernel's own f, as h is of g."""
    own, random = case(seed), np.random.default_rng([seed, 99])
    u = random.normal(size=(count, 3)) * [3, 2, 2] - [0, 1, 1]
    sizes = 10 ** random.uniform(-1, 3, count)
    values = np.floor(sizes) if own.support == "count" else sizes * random.choice([-1, 1, 1], count)
    truth = true_log_density(own, np.column_stack([values, u[:, 0], np.exp(u[:, 1:])]))
    is_reached = truth > -2_000  # Further out, a peak can lie between the places that are known here.
    u, values, truth = u[is_reached], values[is_reached], truth[is_reached]

    with warnings.catch_warnings(action="ignore", category=gg.AccuracyWarning):
        kernel = gg.compile(family_of(seed), backend)
    f, g, h = kernel(u, values)
    scale = 1 + abs(truth) + ((1 + abs(u)) * abs(g)).sum(axis=1)
    is_wrong = (abs(f - truth) > 1e-9 * scale) | ~_slopes_agree(kernel, u, values, g, h)
    wrong = [
        f"seed {seed}: at {u[k].tolist()} and {values[k]}, f is {f[k]} and should be {truth[k]}"
        for k in np.flatnonzero(is_wrong)
    ]
    return Hunt(len(f), wrong, int((~np.isfinite(h).all(axis=(1, 2))).sum()), int((~is_reached).sum()))


def _slopes_agree(kernel, u, values, g, h):
    agree = np.ones(len(u), bool)
    for slot in range(3):
        step = 1e-4 / (1 + abs(g).max(axis=1) + np.sqrt(abs(h).max(axis=(1, 2))))
        move = np.outer(np.nan_to_num(step), np.eye(3)[slot])
        (f_up, g_up, _), (f_down, g_down, _) = kernel(u + move, values), kernel(u - move, values)
        size = 1e-4 / step
        agree &= ~(abs((f_up - f_down) / (2 * step) - g[:, slot]) > 1e-4 * size)
        agree &= ~(abs((g_up - g_down) / (2 * step[:, None]) - h[:, slot]).max(axis=1) > 1e-4 * size**2)
    return agree

"""Seeded random densities and links, each in several equal spellings, and a hunt for wrong values in their kernels."""

import warnings
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy import atan, erf, erfc, exp, gamma, log, pi, sqrt, tanh

import glmgen as gg
from glmgen.compiler.ir import indices
from glmgen.compiler.oracle.probes import Probes
from glmgen.model.family import problem_of

y, u, a, b, c = sp.symbols("y u a b c")
HALF = sp.S.Half

# Each entry lists equal spellings.
CDFS = [
    [lambda x: 1 / (1 + exp(-x)), lambda x: exp(x) / (1 + exp(x)), lambda x: (1 + tanh(x / 2)) / 2],
    [lambda x: (1 + erf(x / sqrt(2))) / 2, lambda x: erfc(-x / sqrt(2)) / 2, lambda x: 1 - erfc(x / sqrt(2)) / 2],
    [lambda x: 1 - exp(-exp(x)), lambda x: (exp(exp(x)) - 1) * exp(-exp(x))],
    [lambda x: exp(-exp(-x)), lambda x: 1 / exp(1 / exp(x))],
    [lambda x: HALF + atan(x) / pi, lambda x: (pi + 2 * atan(x)) / (2 * pi)],
    [lambda x: HALF + x / (2 * sqrt(1 + x**2)), lambda x: (x + sqrt(1 + x**2)) / (2 * sqrt(1 + x**2))],
]
POSITIVE_LINKS = [
    [exp, lambda x: sp.cosh(x) + sp.sinh(x)],
    [exp],
    [lambda x: log(1 + exp(x)), lambda x: x + log(1 + exp(-x))],
    [lambda x: x + sqrt(1 + x**2), lambda x: exp(sp.asinh(x))],
]
WARPS = [
    [lambda z, k: z],
    [lambda z, k: sp.sinh(k * sp.asinh(z)), lambda z, k: (exp(k * sp.asinh(z)) - exp(-k * sp.asinh(z))) / 2],
    [lambda z, k: z + k * z**3, lambda z, k: z * (1 + k * z**2)],
    [lambda z, k: sp.asinh(k * z) / k],
]
POWERS = [[lambda t, k: (t**k - 1) / k, lambda t, k: t**k / k - 1 / k, lambda t, k: (exp(k * log(t)) - 1) / k]]
COUNTS = [
    [lambda m, k: m**y * exp(-m) / sp.factorial(y), lambda m, k: exp(y * log(m) - m - sp.loggamma(y + 1))],
    [lambda m, k: m**y / (1 + m) ** (y + 1), lambda m, k: (1 - 1 / (1 + m)) ** y / (1 + m)],
    [
        lambda m, k: gamma(y + k) / (gamma(k) * gamma(y + 1)) * (k / (k + m)) ** k * (m / (k + m)) ** y,
        lambda m, k: sp.binomial(y + k - 1, y) * (1 + m / k) ** -k * (1 - k / (k + m)) ** y,
    ],
]


def declare(seed, spelling):
    """The seed chooses the density, and `spelling` how it is written."""
    random, style = np.random.default_rng(seed), np.random.default_rng([seed, spelling])

    def pick(options):
        equal = options[random.integers(len(options))]
        return equal[style.integers(len(equal))]

    def share():
        return sp.Rational(int(random.integers(1, 10)), 10)

    def cdf():
        first, second, weight, kind = pick(CDFS), pick(CDFS), share(), random.integers(6)
        return [
            lambda x: weight * first(x) + (1 - weight) * second(2 * x),
            lambda x: first(x) ** (1 + weight),
            lambda x: 1 - (1 - first(x)) ** weight,
            lambda x: first(x) * second(x),
            first,
            first,
        ][kind]

    def link(options):
        return gg.Link(inverse=sp.Lambda(u, pick(options)(u)))

    F, positive, kind = cdf(), [link(POSITIVE_LINKS) for _ in range(3)], random.integers(7)
    links = {a: "identity", b: positive[0], c: positive[1]}
    if kind == 0:
        p = F(a)
        density, support = p**y * (1 - p) ** (1 - y), "binary"
    elif kind == 1:
        density, support = F((y + 1 - a) / b) - F((y - a) / b), sp.S.Integers
    elif kind == 2:
        density, support = pick(CDFS)(pick(WARPS)((y - a) / b, c)).diff(y), "real"
    elif kind == 3:
        density, support, links[c] = pick(CDFS)((pick(POWERS)(y, c) - a) / b).diff(y), "positive", "identity"
    elif kind == 4:
        density, support = F(b * (log(y) - a)).diff(y), "positive"
    elif kind == 5:
        mass = pick(COUNTS)(b, c)
        density, support = mass / (1 - mass.subs(y, 0).doit()), "positive count"
    else:
        weight = pick(CDFS)(a)
        density, support = weight * pick(COUNTS)(b, c) + (1 - weight) * pick(COUNTS)(share() * b, c), "count"
    links = {symbol: each for symbol, each in links.items() if density.has(symbol)}
    return gg.Family(f"random_{seed}", density=density, response=y, support=support, links=links)


class Hunt(NamedTuple):
    checked: int
    wrong: list[str]
    not_finite: int
    unreached: int


def hunt(seed, spelling, backend, count=12):
    """At points from a generator of its own, which the compiler never sees."""
    family, random = declare(seed, spelling), np.random.default_rng([seed, 99])
    slots, name = len(family.links), family.support.name
    points = random.normal(size=(count, slots)) * random.choice([1e-6, 1, 1, 3, 10, 30], (count, slots))
    sizes = 10 ** random.uniform(-3, 4, count) * random.choice([1] if family.support.low >= 0 else [-1, 1], count)
    values = (
        random.integers(2, size=count) if name == "binary" else np.ceil(sizes) if family.support.discrete else sizes
    )
    truth = Probes.at(
        problem_of(family), [(tuple(p), (float(v),)) for p, v in zip(points.tolist(), values, strict=True)]
    )
    if not truth.references:
        return Hunt(0, [], 0, len(truth.unreached))
    with warnings.catch_warnings(action="ignore", category=gg.AccuracyWarning):
        results = gg.compile(family, backend)(truth.u, truth.data[:, 0])
    found = np.column_stack([results[len(place)].T[place] for place in indices(slots, 2)])
    is_wrong = (truth.errors(found) > 1) & np.isfinite(found)
    wrong = [
        f"seed {seed}, spelling {spelling}: at {point.u} and {point.data}, {got} is not {point.value}"
        for point, got, flags in zip(truth.references, found, is_wrong, strict=True)
        if flags.any()
    ]
    return Hunt(len(found), wrong, int((~np.isfinite(found)).any(axis=1).sum()), len(truth.unreached))

"""Base functions alone, on one thread, against SymPy's plain `diff` and `lambdify` of the same log-density."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

import glmgen as gg
from benchmarks.timing import best_time, print_table, ratio
from benchmarks.workloads import response

ROWS = 1_000_000


def lambdified(log_density: sp.Expr, slots: list[sp.Symbol], y: sp.Symbol) -> Callable[..., Any]:
    g = [log_density.diff(u) for u in slots]
    h = [g[j].diff(slots[k]) for j in range(len(slots)) for k in range(j + 1)]
    return sp.lambdify([*slots, y], [log_density, *g, *h], ["scipy", "numpy"], cse=True)


def measure() -> Iterator[list[str]]:
    u, v, y = sp.symbols("u v y", real=True)
    mu, theta = sp.exp(u), sp.exp(v)
    counts = sp.loggamma(y + theta) - sp.loggamma(theta) - sp.loggamma(y + 1)
    counts += theta * sp.log(theta / (theta + mu)) + y * sp.log(mu / (theta + mu))
    links = {"logit": 1 / (1 + sp.exp(-u)), "probit": (1 + sp.erf(u / sp.sqrt(2))) / 2}
    cases = [
        (name, gg.families.bernoulli(p=name), y * sp.log(p) + (1 - y) * sp.log(1 - p)) for name, p in links.items()
    ]
    for name, family, log_density in [*cases, ("negative binomial", gg.families.negative_binomial(), counts)]:
        kernel = gg.compile(family, backend="c")
        predictors = np.random.default_rng(0).normal(size=(ROWS, kernel.slots))
        data = response("bernoulli" if kernel.slots == 1 else "negative_binomial", predictors[:, 0])
        plain = partial(lambdified(log_density, [u, v][: kernel.slots], y), *predictors.T.copy(), data)
        np.testing.assert_allclose(plain()[0], kernel(predictors, data)[0], atol=1e-7)
        calls = [partial(each, predictors, data) for each in (kernel, gg.compile(family, backend="numpy"))]
        times = [best_time(call) for call in (*calls, plain)]
        yield [name, *[f"{1e9 * seconds / ROWS:.1f} ns" for seconds in times], ratio(times[2] / times[0])]


def run() -> None:
    threads = gg.set_threads(1)
    print_table("f, g and h of one row", ["family", "C", "NumPy back end", "`lambdify`", "C's gain"], measure())
    gg.set_threads(threads)

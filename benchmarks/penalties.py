"""Paths, smooths and random effects beside R on the same data, and average marginal effects beside a fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import glmgen as gg
from benchmarks.calls import as_frame
from benchmarks.in_r import timed_in_r
from benchmarks.timing import best_time, duration, print_table, ratio
from benchmarks.workloads import Array, independent, response


def _row(name: str, seconds: float, peer: str, found: tuple[float, Array] | None, aim: float, ours: Array) -> list[str]:
    if found is None:
        return [name, duration(seconds), f"{peer} is not installed", "", ratio(aim), ""]
    gap = f"{np.abs(found[1] - ours).max():.1g}"
    return [name, duration(seconds), f"{peer}, {duration(found[0])}", ratio(found[0] / seconds), ratio(aim), gap]


def lasso() -> list[str]:
    X, random = independent(100_000, 201)[0].round(3), np.random.default_rng(1)
    y = response("bernoulli", X @ (random.normal(0, 0.25, 201) * (random.random(201) < 0.1)))
    path, seconds = gg.fit_path("bernoulli", X, y), best_time(lambda: gg.fit_path("bernoulli", X, y))
    # glmnet is given our alphas, so that it too does all 100.
    setup = f"x <- as.matrix(d[, 1:200]); alphas <- {path.alphas[0]} * 1e-4^(0:99 / 99)"
    found = timed_in_r(
        "glmnet", "glmnet(x, d$y, 'binomial', lambda = alphas)", "coef(m)[, 40]", as_frame(X, y)[0], setup
    )
    return _row("logistic lasso path, 100 alphas, 100,000 × 200", seconds, "glmnet", found, 3, path.coef[39])


def smooths() -> list[str]:
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.random((200_000, 4)), columns=list("abcd"))
    u = np.sin(np.pi * frame.a) + np.exp(2 * frame.b) / 4 + np.sin(2 * np.pi * frame.c) * frame.c
    frame["y"], formula = response("poisson", u), "y ~ s(a, bs='cr') + s(b, bs='cr') + s(c, bs='cr') + s(d, bs='cr')"
    seconds = best_time(lambda: gg.fit("poisson", formula, frame))
    found = timed_in_r("mgcv", f"bam({formula}, poisson, d, discrete = TRUE, nthreads = 2)", "fitted(m)[1:50]", frame)
    ours = gg.fit("poisson", formula, frame).predict(frame.head(50))
    return _row("Poisson, four smooths, 200,000 rows", seconds, "`bam(discrete = TRUE)`", found, 1.5, ours)


def random_effects() -> list[str]:
    (X, u), random = independent(200_000, 4), np.random.default_rng(1)
    group = random.integers(2000, size=len(u))
    frame, formula = as_frame(X, response("poisson", u + random.normal(size=2000)[group]))
    frame, formula = frame.assign(g=group), f"{formula} + (1 | g)"
    seconds = best_time(lambda: gg.fit("poisson", formula, frame).stderr)
    found = timed_in_r("glmmTMB", f"glmmTMB({formula}, d, poisson)", "fixef(m)$cond", frame, "d$g <- factor(d$g)")
    ours = gg.fit("poisson", formula, frame).coef
    return _row("Poisson, 2,000 random intercepts, 200,000 rows", seconds, "glmmTMB", found, 20, ours)


def effects() -> Iterator[list[str]]:
    X, u = independent(1_000_000, 21)
    frame, formula = as_frame(X, response("bernoulli", u))
    fit = gg.fit("bernoulli", formula, frame)
    seconds, fitting = best_time(fit.marginal_effects), best_time(lambda: gg.fit("bernoulli", formula, frame))
    yield ["logistic, 1,000,000 × 20", duration(seconds), duration(fitting), f"{seconds / fitting:.1f}"]


def run() -> None:
    header = ["work", "glmgen", "peer", "gain", "aim", "largest gap"]
    print_table("Penalties", header, (case() for case in (lasso, smooths, random_effects)))
    print_table("Average marginal effects, with errors", ["model", "effects", "fit", "in fits"], effects())

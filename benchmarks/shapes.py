"""Each kind of fit on small, tall and wide shapes, beside the best peer, with the whole answer compared."""

import os
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import glmgen as gg
from benchmarks.in_r import timed_in_r
from benchmarks.timing import best_time, duration, print_table, ratio
from benchmarks.workloads import Array, response


class Case(NamedTuple):
    """`ours` fits the model, and gives the numbers that `peer` gives after its time."""

    shape: str
    ours: Callable[[], Array]
    peer: Callable[[], tuple[float, Array] | None]


def _columns(n: int, p: int) -> tuple[np.random.Generator, pd.DataFrame, Array]:
    """They are correlated at 0.3, and ten of them matter."""
    random = np.random.default_rng([n, p])
    X = (random.normal(size=(n, p)) + 0.65 * random.normal(size=(n, 1))).round(3)
    slopes = np.resize([0.35, -0.3], min(p, 10))
    return random, pd.DataFrame(X, columns=[f"x{k}" for k in range(p)]), 0.3 + X[:, : len(slopes)] @ slopes


def _path(family: str, n: int, p: int, folds: int | None = None) -> Case:
    """glmnet is given our alphas, so that both do all 100. Its default threshold is looser than ours."""
    random, frame, u = _columns(n, p)
    X, y = np.c_[np.ones(n), frame], u + random.normal(size=n) if family == "gaussian" else response(family, u)
    fold = np.arange(n) % folds if folds else None
    alphas = gg.fit_path(family, X, y).alphas

    def ours() -> Array:
        return gg.fit_path(family, X, y, cv=fold).coef[:, : p + 1].ravel()

    name = "binomial" if family == "bernoulli" else family
    setup = f"x <- as.matrix(d[, 1:{p}]); alphas <- c({', '.join(map(repr, alphas.tolist()))})"
    call = f"cv.glmnet(x, d$y, family = '{name}', lambda = alphas, foldid = d$fold + 1)$glmnet.fit"
    call = call if folds else f"glmnet(x, d$y, '{name}', lambda = alphas)"
    data = frame.assign(y=y, fold=fold)
    return Case(f"{n:,} × {p:,}", ours, partial(timed_in_r, "glmnet", call, "as.vector(coef(m))", data, setup))


def _quantile(n: int, p: int) -> Case:
    random, frame, u = _columns(n, p)
    formula, family = f"y ~ {' + '.join(frame)}", gg.families.asymmetric_laplace(0.73)
    frame["y"] = u + random.standard_t(4, n)
    call = f"coef(summary(rq({formula}, 0.73, d, method = 'fn'), se = 'ker'))"

    def ours() -> Array:
        fit = gg.fit(family, formula, frame)
        return (fit.coef + 0 * fit.stderr)[:-1]

    return Case(f"{n:,} × {p:,}", ours, partial(timed_in_r, "quantreg", call, "m[, 1]", frame))


def _mixed(n: int, groups: int, others: int = 0) -> Case:
    random, frame, u = _columns(n, 3)
    frame["g"], frame["h"] = random.integers(groups, size=n), random.integers(max(others, 1), size=n)
    effects = random.normal(size=(groups, 2))[frame.g]
    second = random.normal(size=others)[frame.h] if others else 0.5 * effects[:, 1] * frame.x0
    frame["y"] = u + effects[:, 0] + second + random.normal(size=n)
    formula = "y ~ x0 + x1 + x2 + " + ("(1 | g) + (1 | h)" if others else "(x0 | g)")
    call = f"lmer({formula}, d, control = lmerControl(calc.derivs = FALSE))"

    def ours() -> Array:
        fit = gg.fit("gaussian", formula, frame, reml=True)
        return np.r_[fit.coef[:4], fit.stderr[:4], fit.loglik]

    peer = partial(timed_in_r, "lme4", call, "c(coef(summary(m))[, 1:2], logLik(m))", frame)
    return Case(f"{n:,} rows, {groups:,}{f' by {others:,}' if others else ''} groups", ours, peer)


def _smooths(family: str, n: int) -> Case:
    random = np.random.default_rng(n)
    frame = pd.DataFrame(random.random((n, 3)), columns=list("abc"))
    mean = np.exp(np.sin(np.pi * frame.a) + np.exp(2 * frame.b) / 6 + np.sin(2 * np.pi * frame.c) * frame.c - 0.5)
    if family == "tweedie":
        frame["y"] = random.gamma(random.poisson(np.sqrt(mean) / 0.75), 0.75 * np.sqrt(mean))
    else:
        frame["y"] = random.poisson(mean * random.gamma(3, 1 / 3, n))
    formula = "y ~ s(a, bs='cr') + s(b, bs='cr') + s(c, bs='cr')"
    call = f"gam({formula}, {'tw' if family == 'tweedie' else 'nb'}(), d, method = 'REML')"
    peer = partial(timed_in_r, "mgcv", call, "predict(m)", frame)
    return Case(f"{n:,} rows", lambda: gg.fit(family, formula, frame).predict(kind="link")[:, 0], peer)


# Each kind's peer, its cases' maker, and their shapes.
KINDS: dict[str, tuple[str, Callable[..., Case], list[tuple[int, ...]]]] = {
    "logistic lasso path": (
        "glmnet", partial(_path, "bernoulli"), [(200, 20), (300, 4_000), (3_000, 100), (30_000, 100)],
    ),
    "Gaussian lasso path": ("glmnet", partial(_path, "gaussian"), [(200, 20), (200, 3_000), (5_000, 300)]),
    "Poisson lasso, 10 folds": ("`cv.glmnet`", partial(_path, "poisson"), [(300, 10, 10), (900, 40, 10)]),
    "quantile regression, with errors": ("quantreg's `fn`", _quantile, [(300, 3), (3_000, 20), (40_000, 8)]),
    "Gaussian random slopes": ("`lmer`", _mixed, [(300, 25), (10_000, 300), (150_000, 3_000)]),
    "Gaussian crossed intercepts": ("`lmer`", _mixed, [(2_000, 100, 20), (40_000, 2_000, 300)]),
    "three smooths, Tweedie": ("mgcv's `gam`", partial(_smooths, "tweedie"), [(600,), (5_000,)]),
    "three smooths, negative binomial": ("mgcv's `gam`", partial(_smooths, "negative_binomial"), [(600,), (5_000,)]),
}  # fmt: skip


def measure(gains: dict[str, list[float]]) -> Iterator[list[str]]:
    for kind, (peer, make, shapes) in KINDS.items():
        for shape in shapes if os.environ.get("GLMGEN_KINDS", "") in kind else ():
            case = make(*shape)
            ours, seconds, found = case.ours(), best_time(case.ours), case.peer()
            if found is None:
                yield [kind, case.shape, duration(seconds), f"{peer} is not installed", "", ""]
                continue
            gains.setdefault(kind, []).append(found[0] / seconds)
            gap = f"{np.abs(found[1] - ours).max():.1g}"
            yield [kind, case.shape, duration(seconds), f"{peer}, {duration(found[0])}", ratio(gains[kind][-1]), gap]


def run() -> None:
    gains: dict[str, list[float]] = {}
    print_table("Shapes", ["kind", "shape", "glmgen", "peer", "gain", "largest gap"], measure(gains))
    rows = [[kind, ratio(statistics.median(own)), ratio(min(own))] for kind, own in gains.items()]
    print_table("Gains by kind", ["kind", "median", "worst"], rows)

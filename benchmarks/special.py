"""Fits whose densities hold a series or a special function, against the packages that wrote them by hand."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import glmgen as gg
from benchmarks.in_r import timed_in_r
from benchmarks.timing import best_time, duration, print_table, ratio

ROWS, NAMES = 100_000, [f"x{k}" for k in range(9)]
TERMS = " + ".join(NAMES)


def _columns() -> tuple[np.random.Generator, pd.DataFrame, np.ndarray]:
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(ROWS, len(NAMES))), columns=NAMES)
    return random, frame, 0.5 + frame.to_numpy() @ random.normal(0, 0.1, len(NAMES))


def _row(name: str, ours: float, peer: str, found: tuple[float, np.ndarray] | None, fit: gg.Fit) -> list[str]:
    if found is None:
        return [name, duration(ours), f"{peer} is not installed", "", ""]
    gap = (abs(found[1] - fit.coef[: len(found[1])]) / fit.stderr[: len(found[1])]).max()
    return [name, duration(ours), f"{peer}, {duration(found[0])}", ratio(found[0] / ours), f"{gap:.2g}"]


def measure() -> Iterator[list[str]]:
    from lifelines import GeneralizedGammaRegressionFitter

    random, frame, u = _columns()
    frame["y"] = random.gamma(random.poisson(np.exp(u / 2) / 0.75), 0.75 * np.exp(u / 2))
    fit, ours = gg.fit("tweedie", f"y ~ {TERMS}", frame), best_time(lambda: gg.fit("tweedie", f"y ~ {TERMS}", frame), 2)
    for package, call, result in [
        ("mgcv", f"gam(y ~ {TERMS}, tw(), d)", "coef(m)"),
        ("glmmTMB", f"glmmTMB(y ~ {TERMS}, d, tweedie)", "fixef(m)$cond"),
    ]:
        yield _row("Tweedie with its power", ours, package, timed_in_r(package, call, result, frame), fit)

    random, frame, u = _columns()
    life, limit = np.exp(u + 1.6 * np.log(random.gamma(4, size=ROWS) / 4)), random.exponential(5, ROWS)
    frame, family = frame.assign(y=np.minimum(life, limit), seen=life < limit), gg.censored("generalized_gamma")

    def censored() -> gg.Fit:
        return gg.fit(family, f"y ~ {TERMS}", frame, known={"event": "seen"})

    fit, ours, start = censored(), best_time(censored, 2), time.perf_counter()
    peer = GeneralizedGammaRegressionFitter().fit(frame, "y", "seen", {"mu_": TERMS, "sigma_": "1", "lambda_": "1"})
    found = time.perf_counter() - start, peer.params_["mu_"].to_numpy()
    yield _row("censored generalised gamma", ours, "lifelines", found, fit)


def measure_nested() -> Iterator[list[str]]:
    """No peer fits these."""
    random, frame, u = _columns()
    frame, u = frame[:2_000], u[:2_000]
    responses = {
        "tweedie": random.gamma(random.poisson(np.exp(u / 2) / 0.75), 0.75 * np.exp(u / 2)),
        "sichel": random.poisson(3 * np.exp(u) * random.wald(1, 1.5, len(u))),
        "skew_t": u
        + (abs(random.normal(size=len(u))) + random.normal(size=len(u))) / np.sqrt(random.gamma(3, 1 / 3, len(u))),
    }
    for name, y in responses.items():
        limit = np.quantile(y, 0.8, method="nearest")
        data = frame.assign(y=y, time=np.minimum(y, limit), seen=y <= limit)
        fits = [partial(gg.fit, name, f"{left} ~ x0 + x1", data) for left in ("y", "Surv(time, seen)")]
        for fit in fits:  # To compile it.
            fit()
        plain, censored = map(best_time, fits)
        yield [name, duration(censored), ratio(censored / plain)]


def run() -> None:
    header = ["fit, 100,000 × 10", "glmgen", "peer", "gain", "largest gap, in standard errors"]
    print_table("Series and special functions", header, measure())
    print_table("A sum within a sum", ["censored, 2,000 rows", "glmgen", "times the uncensored fit"], measure_nested())
